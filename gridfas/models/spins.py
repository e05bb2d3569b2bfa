"""Spin models, with coupling J = 1 and one attempt per node per unit time.

A node's *pull* is the sum of its neighbours' spins, each times the weight of its edge. A move's *cost* is the energy
that it adds. Loops over neighbours add or multiply by a comparison, as 0 or 1, where a branch would be mispredicted.
"""

import math
from typing import Annotated, Literal

import numpy as np
import pydantic

from gridfas.common.settings import NonNegative, Number, Whole
from gridfas.maths import exp
from gridfas.rules.base import EventModel, Field, observable
from gridfas.rules.node import Node

_COLDEST = 5e-324  # the least float stands for temperature 0: a cost is then forbidding, and 0 / T is still 0
_MOST_PULL = 26  # the largest that Ising's tables cover, which is that of a 3D Moore neighbourhood


def _pull(node: Node) -> float:
    # Sum the neighbours' spins, each times the weight of its edge.
    total: float = 0
    for other in node.neighbours:
        total += other.weight * other.spin
    return total


def _bond_share(other: Node) -> float:
    """Return a node's share of the weight of its bond to `other`: half, or all of it if `other` is beyond a wall."""
    return other.weight * (1.0 if other.outside else 0.5)


def _bond_energy(node: Node) -> float:
    """Return a node's share of the Ising energy of its bonds."""
    pull = 0.0
    for other in node.neighbours:
        pull += _bond_share(other) * other.spin
    return -node.spin * pull


def _acceptance(cost: float, temperature: float) -> float:
    """Return the chance that the Metropolis rule accepts a move."""
    if cost <= 0:
        return 1.0
    return exp(-cost / max(temperature, _COLDEST))


def _bonds(node: Node, spin: int) -> float:
    """Return the total weight of the node's edges to neighbours that have `spin`."""
    total: float = 0
    for other in node.neighbours:
        total += other.weight * (other.spin == spin)
    return total


def _unlike(node: Node) -> int:
    """How many neighbours have another spin."""
    count = 0
    for other in node.neighbours:
        count += other.spin != node.spin
    return count


def _unlike_spin(node: Node, number: int) -> int:
    """Return the spin of one of the neighbours whose spin differs from the node's. They are numbered from 0."""
    spin = int(node.spin)
    for other in node.neighbours:
        # The last spin taken is that of the neighbour at which `number` falls below 0.
        spin = other.spin if number >= 0 else spin
        number -= other.spin != node.spin
    return spin


def _energy_change(node: Node, spin: int) -> float:
    """Return what the Potts energy would gain if the node took `spin`."""
    cost: float = 0
    for other in node.neighbours:
        broken = int(other.spin == node.spin)
        made = int(other.spin == spin)
        cost += other.weight * (broken - made)
    return cost


def _least_energy_change(node: Node) -> float:
    """Return a lower bound on the cost of any change of the node's spin."""
    cost: float = 0
    for other in node.neighbours:
        # A bond to a like spin is sure to break, and any other can at best be made.
        cost += other.weight if other.spin == node.spin else -max(other.weight, 0)
    return cost


def _grow(node: Node, temperature: float) -> None:
    """Attempt a move of grain growth: take the spin of a random neighbour that differs, by the Metropolis rule.

    Most nodes lie in a grain or on a flat face, and are turned down at once, by the bound on the cost.
    """
    least = _least_energy_change(node)
    if least > 0 and temperature == 0:
        return
    unlike = _unlike(node)
    if unlike == 0:
        return
    number = node.integer(unlike)
    allowed = temperature * node.exponential() if temperature else 0.0  # the cost that this attempt can pay
    if least <= 0 or least < allowed:
        proposal = _unlike_spin(node, number)
        cost = _energy_change(node, proposal)
        if cost <= 0 or cost < allowed:
            node.spin = proposal


def _is_new(node: Node, spin: int, count: int) -> bool:
    """Whether `spin` differs from the node's own and from those of its first `count` neighbours."""
    for other in node.neighbours:
        if count > 0 and other.spin == spin:
            return False
        count -= 1
    return bool(spin != node.spin)


def _sum_over_neighbours(node: Node, own_bonds: float, temperature: float, enough: float) -> tuple[float, int]:
    """Do `Potts.sum_moves` for grain growth, where each neighbour whose spin differs is one proposal.

    `own_bonds` is the weight of the node's edges to its like, which any move breaks.
    """
    total = 0.0
    last = -1
    chance = 0.0
    for other in node.neighbours:
        if other.spin != node.spin and total <= enough:
            if other.spin != last:  # otherwise the chance is that of the neighbour before
                chance = _acceptance(own_bonds - _bonds(node, other.spin), temperature)
            total += chance
            last = other.spin
    return total, last


def _sum_over_spins(node: Node, own_bonds: float, temperature: float, enough: float, q: int) -> tuple[float, int]:
    """Do `Potts.sum_moves` by going through all `q` spins, which is the faster way when they are few."""
    total = 0.0
    last = -1
    for spin in range(q):
        if spin != node.spin and total <= enough:
            total += _acceptance(own_bonds - _bonds(node, spin), temperature)
            last = spin
    return total, last


# As in the two functions above, `own_bonds` is the weight of the node's edges to its like, and the sum of acceptances
# stops once it exceeds `enough`. The spin returned is the last one added, or -1 for those that no neighbour has.
def _sum_over_spins_nearby(
    node: Node, own_bonds: float, temperature: float, enough: float, q: int
) -> tuple[float, int]:
    """Do `Potts.sum_moves` by going through the spins that neighbours have. All the rest of the `q` cost the same."""
    total = 0.0
    last = -1
    unseen = q - 1
    for count, other in enumerate(node.neighbours):
        if _is_new(node, other.spin, count) and total <= enough:
            total += _acceptance(own_bonds - _bonds(node, other.spin), temperature)
            last = other.spin
            unseen -= 1
    chance = unseen * _acceptance(own_bonds, temperature)
    if total <= enough and chance > 0:
        return total + chance, -1
    return total, last


class _Spins(EventModel):
    """What the Ising and Kawasaki models share: a spin of -1 or 1 on each node, at a temperature."""

    temperature: NonNegative
    neighbourhood: Literal["nearest", "moore"] = "nearest"

    spin = Field(values=(-1, 1))

    @observable
    def magnetisation(self, node: Node) -> float:
        """Measure the mean spin."""
        return node.spin


class Ising(_Spins):
    """The Ising model, E = -Σ sᵢsⱼ - field·Σ sᵢ, with heat-bath ("glauber") or Metropolis flips."""

    field: Number = 0.0
    dynamics: Literal["glauber", "metropolis"] = "glauber"

    def chance_up(self, spin: int, pull: float) -> float:
        """Return the chance that an attempt leaves a `spin` up, where its neighbours' spins sum to `pull`.

        With Metropolis dynamics it is not clipped: above 1 means always, and below 0 never.
        """
        gain = 2 * (pull + self.field) / max(self.temperature, _COLDEST)
        if self.dynamics == "glauber":
            return 1 / (1 + exp(-gain))
        if spin < 0:
            return exp(gain)
        return 1 - exp(-gain)

    @property
    def chances_up(self) -> np.ndarray:
        """A table of `chance_up` for each whole pull, first for a spin that is down and then for one that is up."""
        pulls = range(-_MOST_PULL, _MOST_PULL + 1)
        return np.array([self.chance_up(spin, pull) for pull in pulls for spin in (-1, 1)])

    def event(self, node: Node) -> None:
        """Draw the node's spin anew. Its chance comes from the table, if that covers the pull."""
        pull = _pull(node)
        if abs(pull) <= _MOST_PULL and pull == int(pull):
            row = int(pull) + _MOST_PULL
            chance = self.chances_up[2 * row + (node.spin > 0)]  # a spin that is up adds 1, with no branch
        else:
            chance = self.chance_up(node.spin, pull)
        node.spin = 1 if node.random() < chance else -1

    def flip_rate(self, spin: int, pull: float) -> float:
        """Return the chance that an attempt flips a `spin`, to full precision however small it is."""
        cost = 2 * spin * (pull + self.field)
        if self.dynamics == "glauber":
            return 1 / (1 + exp(cost / max(self.temperature, _COLDEST)))
        return _acceptance(cost, self.temperature)

    @property
    def flip_rates(self) -> np.ndarray:
        """A table of `flip_rate`, laid out as `chances_up` is."""
        pulls = range(-_MOST_PULL, _MOST_PULL + 1)
        return np.array([self.flip_rate(spin, pull) for pull in pulls for spin in (-1, 1)])

    def real_rate(self, node: Node) -> float:
        # Give the rate at which the spin flips: from the table, if that covers the pull.
        pull = _pull(node)
        if abs(pull) <= _MOST_PULL and pull == int(pull):
            return float(self.flip_rates[2 * (int(pull) + _MOST_PULL) + (node.spin > 0)])
        return self.flip_rate(node.spin, pull)

    def real_event(self, node: Node) -> None:
        node.spin = -node.spin

    @observable
    def energy(self, node: Node) -> float:
        """Measure the energy per node."""
        return _bond_energy(node) - self.field * node.spin


class Kawasaki(_Spins):
    """A model of Ising spins that trade places with a random neighbour, by the Metropolis rule."""

    reach = 2
    write_reach = 1

    def event(self, node: Node) -> None:
        """Swap spins with a random neighbour, and swap back if the Metropolis rule refuses the cost."""
        other = node.random_neighbour()
        if other.spin != node.spin and not other.outside:
            before = node.spin * _pull(node) + other.spin * _pull(other)
            node.spin, other.spin = other.spin, node.spin
            cost = before - node.spin * _pull(node) - other.spin * _pull(other)
            if cost > self.temperature * node.exponential():
                node.spin, other.spin = other.spin, node.spin

    def swap_chance(self, node: Node, other: Node) -> float:
        """Return the chance that an attempt which picks the neighbour `other` swaps the two."""
        if other.spin == node.spin or other.outside:
            return 0.0
        # Each pull counts the bond between the two, which a swap leaves as it is. The last term takes that out.
        cost = 2 * node.spin * (_pull(node) - _pull(other)) + 4 * other.weight
        return _acceptance(cost, self.temperature)

    def real_rate(self, node: Node) -> float:
        # Give the rate at which the node swaps, which is the mean of the chances over its neighbours.
        total = 0.0
        for other in node.neighbours:
            total += self.swap_chance(node, other)
        return total / max(node.degree, 1)

    def real_event(self, node: Node) -> None:
        # Swap with a neighbour that is drawn in proportion to its chance. `left` starts as a uniform share of the sum
        # of the chances, and the neighbour whose chance uses it up is chosen.
        left, chosen = node.random() * self.real_rate(node) * node.degree, node
        for other in node.neighbours:
            chance = self.swap_chance(node, other)
            if chance > 0 and left >= 0:
                chosen, left = other, left - chance
        node.spin, chosen.spin = chosen.spin, node.spin

    @observable
    def energy(self, node: Node) -> float:
        """Measure the energy per node."""
        return _bond_energy(node)


class Potts(EventModel):
    """The Potts model, E = -Σ δ(sᵢ, sⱼ), with spins from 0 to q - 1.

    A `move` proposes "any" other spin; or that of a "neighbour" whose spin differs, which is grain growth. Each move is
    accepted by the Metropolis rule.
    """

    q: Annotated[Whole, pydantic.Field(ge=2, le=2**31 - 1)] = 3
    temperature: NonNegative
    neighbourhood: Literal["nearest", "moore"] = "nearest"
    move: Literal["any", "neighbour"] = "any"

    spin = Field(values=lambda model: range(model.q))

    def event(self, node: Node) -> None:
        """Propose another spin for the node, and accept it by the Metropolis rule."""
        if self.move == "neighbour":
            return _grow(node, self.temperature)
        proposal = node.integer(self.q - 1)
        proposal += proposal >= node.spin  # skips the node's own spin, with no branch
        cost = _energy_change(node, proposal)
        if cost <= 0 or cost < self.temperature * node.exponential():
            node.spin = proposal

    def sum_moves(self, node: Node, enough: float) -> tuple[float, int]:
        """Add up the proposals' acceptances until they exceed `enough`. Return the sum, and the last spin added.

        Where any spin may be proposed and q exceeds the degree plus one, those that no neighbour has come last,
        together, as -1.
        """
        own_bonds = _bonds(node, node.spin)
        if self.move == "neighbour":
            return _sum_over_neighbours(node, own_bonds, self.temperature, enough)
        if self.q <= node.degree + 1:
            return _sum_over_spins(node, own_bonds, self.temperature, enough, self.q)
        return _sum_over_spins_nearby(node, own_bonds, self.temperature, enough, self.q)

    def real_rate(self, node: Node) -> float:
        # Give the rate at which the spin changes, which is the mean acceptance over all proposals.
        proposals = _unlike(node) if self.move == "neighbour" else self.q - 1
        return self.sum_moves(node, math.inf)[0] / proposals if proposals else 0.0

    def real_event(self, node: Node) -> None:
        # Draw a proposal in proportion to its acceptance: sum them all, and then again up to a uniform share of that.
        spin = self.sum_moves(node, node.random() * self.sum_moves(node, math.inf)[0])[1]
        while spin < 0:  # it is one of the spins that no neighbour has, so draw until one turns up
            spin = node.integer(self.q)
            spin = spin if _is_new(node, spin, node.degree) else -1
        node.spin = spin

    @observable
    def energy(self, node: Node) -> float:
        """Measure the energy per node."""
        energy = 0.0
        for other in node.neighbours:
            energy -= _bond_share(other) * (other.spin == node.spin)
        return energy
