"""Explicit finite differences, second order in space."""

import math
from collections.abc import Mapping
from typing import Literal

from gridfas.common.settings import NonNegative, Positive
from gridfas.rules.base import Field, StencilModel, observable
from gridfas.rules.node import Node


def _laplacian_of_u(node: Node) -> float:
    """Times dx²."""
    weights: float = 0
    total = -0.0  # adding to minus zero changes nothing, so the compiler leaves it out
    for other in node.neighbours:
        total += other.weight * other.u
        weights += other.weight
    return total - weights * node.u


class _Equation(StencilModel):
    dx: Positive = 1.0
    dtype: Literal["float64", "float32"] = "float64"

    u = Field(lambda model: model.dtype)

    @observable
    def mean_u(self, node: Node) -> float:
        return node.u


class Heat(_Equation):
    """∂u/∂t = diffusivity·∇²u."""

    diffusivity: Positive = 1.0

    @property
    def spread(self) -> float:
        return self.diffusivity * self.dt / (self.dx * self.dx)

    def step(self, old: Node, new: Node) -> None:
        new.u = old.u + self.spread * _laplacian_of_u(old)

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        return self.dx * self.dx / (degree * self.diffusivity)


class Wave(_Equation):
    """∂²u/∂t² = speed²·∇²u, by leapfrog, from u and its initial `velocity`."""

    speed: Positive = 1.0

    velocity = Field(lambda model: model.dtype, constant=True)

    @property
    def courant_squared(self) -> float:
        courant = self.speed * self.dt / self.dx
        return courant * courant

    def step(self, old: Node, new: Node) -> None:
        pull = self.courant_squared * _laplacian_of_u(old)
        if old.time == 0:
            new.u = old.u + self.dt * old.velocity + 0.5 * pull
        else:
            new.u = 2 * old.u - old.previous.u + pull

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        return self.dx / self.speed * math.sqrt(2 / degree)


class Burgers(_Equation):
    """∂u/∂t + u·∂u/∂x = viscosity·∇²u, in conservation form."""

    viscosity: Positive

    @property
    def spread(self) -> float:
        return self.viscosity * self.dt / (self.dx * self.dx)

    @property
    def drift(self) -> float:
        return self.dt / (4 * self.dx)

    def step(self, old: Node, new: Node) -> None:
        ahead, behind = old.at(1).u, old.at(-1).u
        new.u = old.u + self.spread * _laplacian_of_u(old) - self.drift * (ahead * ahead - behind * behind)

    def largest_stable_dt(self, degree: float, peaks: Mapping[str, float]) -> float:
        advection = 2 * self.viscosity / peaks["u"] / peaks["u"] if peaks["u"] else math.inf
        return min(self.dx * self.dx / (degree * self.viscosity), advection)


class GrayScott(_Equation):
    """∂u/∂t = diffusivity_u·∇²u - uv² + feed·(1 - u), and ∂v/∂t = diffusivity_v·∇²v + uv² - (feed + kill)·v."""

    feed: NonNegative = 0.04
    kill: NonNegative = 0.06
    diffusivity_u: Positive = 0.16
    diffusivity_v: Positive = 0.08

    u = Field(lambda model: model.dtype, initial=1)
    v = Field(lambda model: model.dtype)

    @property
    def per_area(self) -> float:
        return 1 / (self.dx * self.dx)

    def step(self, old: Node, new: Node) -> None:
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
        """For the linear terms, and the reaction at its initial strength."""
        stiffness = 2 * degree * self.per_area
        of_u = stiffness * self.diffusivity_u + self.feed + peaks["v"] * peaks["v"]
        return 2 / max(of_u, stiffness * self.diffusivity_v + self.feed + self.kill)

    @observable
    def mean_v(self, node: Node) -> float:
        return node.v
