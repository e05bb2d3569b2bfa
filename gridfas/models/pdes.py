"""Models of partial differential equations, by explicit finite differences of second order in space."""

import math
from collections.abc import Mapping
from typing import Literal

from gridfas.common.settings import NonNegative, Positive
from gridfas.rules.base import Field, StencilModel, observable
from gridfas.rules.node import Node


def _laplacian_of_u(node: Node) -> float:
    """Return the discrete Laplacian of u at a node, times dx²."""
    weights: float = 0
    total = -0.0  # adding to minus zero changes nothing, so the compiler leaves it out
    for other in node.neighbours:
        total += other.weight * other.u
        weights += other.weight
    return total - weights * node.u


class _Equation(StencilModel):
    """What the equations share: a field u of type `dtype`, on nodes that lie `dx` apart."""

    dx: Positive = 1.0
    dtype: Literal["float64", "float32"] = "float64"

    u = Field(lambda model: model.dtype)

    @observable
    def mean_u(self, node: Node) -> float:
        """Measure the mean of u."""
        return node.u


class Heat(_Equation):
    """The heat equation, ∂u/∂t = diffusivity·∇²u."""

    diffusivity: Positive = 1.0

    @property
    def spread(self) -> float:
        """The share of the difference between two neighbours that diffuses in one step."""
        return self.diffusivity * self.dt / (self.dx * self.dx)

    def step(self, old: Node, new: Node) -> None:
        """Advance u by one forward Euler step."""
        new.u = old.u + self.spread * _laplacian_of_u(old)

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        """Return the largest dt at which diffusion is stable."""
        return self.dx * self.dx / (degree * self.diffusivity)


class Wave(_Equation):
    """The wave equation, ∂²u/∂t² = speed²·∇²u. It is solved by leapfrog, from u and its initial `velocity`."""

    speed: Positive = 1.0

    velocity = Field(lambda model: model.dtype, constant=True)

    @property
    def courant_squared(self) -> float:
        """The square of the Courant number, which is how many nodes a wave crosses in one step."""
        courant = self.speed * self.dt / self.dx
        return courant * courant

    def step(self, old: Node, new: Node) -> None:
        """Advance u by one leapfrog step. The first step has no earlier u, and uses the initial velocity."""
        pull = self.courant_squared * _laplacian_of_u(old)
        if old.time == 0:
            new.u = old.u + self.dt * old.velocity + 0.5 * pull
        else:
            new.u = 2 * old.u - old.previous.u + pull

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        """Return the largest dt that meets the Courant condition."""
        return self.dx / self.speed * math.sqrt(2 / degree)


class Burgers(_Equation):
    """Burgers' equation, ∂u/∂t + u·∂u/∂x = viscosity·∇²u, in conservation form."""

    viscosity: Positive

    @property
    def spread(self) -> float:
        """The share of the difference between two neighbours that diffuses in one step."""
        return self.viscosity * self.dt / (self.dx * self.dx)

    @property
    def drift(self) -> float:
        """The factor of the central difference of u² in one step."""
        return self.dt / (4 * self.dx)

    def step(self, old: Node, new: Node) -> None:
        """Advance u by one forward Euler step."""
        ahead = old.at(1).u
        behind = old.at(-1).u
        diffusion = self.spread * _laplacian_of_u(old)
        advection = self.drift * (ahead * ahead - behind * behind)
        new.u = old.u + diffusion - advection

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        """Return the largest dt at which both diffusion, and advection at the highest initial speed, are stable."""
        diffusion_limit = self.dx * self.dx / (degree * self.viscosity)
        speed = peaks["u"]
        if not speed:
            return diffusion_limit
        advection_limit = 2 * self.viscosity / speed / speed
        return min(diffusion_limit, advection_limit)


class GrayScott(_Equation):
    """The Gray-Scott model of two chemicals that react and diffuse.

    ∂u/∂t = diffusivity_u·∇²u - uv² + feed·(1 - u), and ∂v/∂t = diffusivity_v·∇²v + uv² - (feed + kill)·v.
    """

    feed: NonNegative = 0.04
    kill: NonNegative = 0.06
    diffusivity_u: Positive = 0.16
    diffusivity_v: Positive = 0.08

    u = Field(lambda model: model.dtype, initial=1)
    v = Field(lambda model: model.dtype)

    @property
    def per_area(self) -> float:
        """The factor 1 / dx² of a Laplacian."""
        return 1 / (self.dx * self.dx)

    def step(self, old: Node, new: Node) -> None:
        """Advance u and v by one forward Euler step."""
        # The Laplacian of v is summed as `_laplacian_of_u` sums that of u.
        weights: float = 0
        total = -0.0
        for other in old.neighbours:
            total += other.weight * other.v
            weights += other.weight
        flow_u = self.diffusivity_u * self.per_area * _laplacian_of_u(old)
        flow_v = self.diffusivity_v * self.per_area * (total - weights * old.v)
        reaction = old.u * old.v * old.v
        new.u = old.u + self.dt * (flow_u - reaction + self.feed * (1 - old.u))
        new.v = old.v + self.dt * (flow_v + reaction - (self.feed + self.kill) * old.v)

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        """Return the largest dt at which the linear terms, and the reaction at its initial strength, are stable."""
        stiffness = 2 * degree * self.per_area
        decay_of_u = stiffness * self.diffusivity_u + self.feed + peaks["v"] * peaks["v"]
        decay_of_v = stiffness * self.diffusivity_v + self.feed + self.kill
        return 2 / max(decay_of_u, decay_of_v)

    @observable
    def mean_v(self, node: Node) -> float:
        """Measure the mean of v."""
        return node.v
