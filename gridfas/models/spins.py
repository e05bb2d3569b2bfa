"""Spin models, with coupling J = 1 and one attempt per node per unit time."""

import math
from typing import Annotated, Literal

import numpy as np
import pydantic

from gridfas.common.settings import NonNegative, Number, Whole
from gridfas.maths import exp
from gridfas.rules.base import EventModel, Field, observable
from gridfas.rules.node import Node

_COLDEST = 5e-324  # the least float stands for temperature 0: a cost is then forbidding, and 0 / T is still 0
_MOST_PULL = 26  # that the table covers: a 3D Moore neighbourhood


def _pull(node: Node) -> float:
    total: float = 0
    for other in node.neighbours:
        total += other.weight * other.spin
    return total


def _bond_share(other: Node) -> float:
    """A bond is shared by its two nodes, unless one of them is a wall."""
    return other.weight * (1.0 if other.outside else 0.5)


def _bond_energy(node: Node) -> float:
    pull = 0.0
    for other in node.neighbours:
        pull += _bond_share(other) * other.spin
    return -node.spin * pull


def _acceptance(cost: float, temperature: float) -> float:
    """The chance that Metropolis accepts a move."""
    return 1.0 if cost <= 0 else exp(-cost / max(temperature, _COLDEST))


def _bonds(node: Node, spin: int) -> float:
    """The weight of the node's edges to neighbours that have `spin`."""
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
    """The spin of one of those neighbours, which are numbered from 0."""
    spin = int(node.spin)
    for other in node.neighbours:
        spin = other.spin if number >= 0 else spin
        number -= other.spin != node.spin
    return spin


def _cost(node: Node, spin: int) -> float:
    """What the Potts energy would gain if the node took `spin`."""
    cost: float = 0
    for other in node.neighbours:
        cost += other.weight * (int(other.spin == node.spin) - int(other.spin == spin))
    return cost


def _least_cost(node: Node) -> float:
    """No change of the node's spin costs less than this."""
    cost: float = 0
    for other in node.neighbours:
        cost += other.weight if other.spin == node.spin else -max(other.weight, 0)
    return cost


def _grow(node: Node, temperature: float) -> None:
    """The move of grain growth. Most nodes lie in a grain or on a flat face, and are turned down at once."""
    least = _least_cost(node)
    unlike = 0 if least > 0 and temperature == 0 else _unlike(node)
    if unlike == 0:
        return
    number = node.integer(unlike)
    allowed = temperature * node.exponential() if temperature else 0.0
    if least <= 0 or least < allowed:
        proposal = _unlike_spin(node, number)
        cost = _cost(node, proposal)
        if cost <= 0 or cost < allowed:
            node.spin = proposal


def _is_new(node: Node, spin: int, count: int) -> bool:
    """Whether `spin` differs from the node's own and from those of its first `count` neighbours."""
    for other in node.neighbours:
        if count > 0 and other.spin == spin:
            return False
        count -= 1
    return bool(spin != node.spin)


class _Spins(EventModel):
    temperature: NonNegative
    neighbourhood: Literal["nearest", "moore"] = "nearest"

    spin = Field(values=(-1, 1))

    @observable
    def magnetisation(self, node: Node) -> float:
        return node.spin


class Ising(_Spins):
    """E = -Σ sᵢsⱼ - field·Σ sᵢ, with heat-bath ("glauber") or Metropolis flips."""

    field: Number = 0.0
    dynamics: Literal["glauber", "metropolis"] = "glauber"

    def chance_up(self, spin: int, pull: float) -> float:
        """The chance that an attempt leaves a `spin` up, where its neighbours' spins sum to `pull`."""
        gain = 2 * (pull + self.field) / max(self.temperature, _COLDEST)
        if self.dynamics == "glauber":
            return 1 / (1 + exp(-gain))
        return exp(gain) if spin < 0 else 1 - exp(-gain)

    @property
    def chances_up(self) -> np.ndarray:
        pulls = range(-_MOST_PULL, _MOST_PULL + 1)
        return np.array([self.chance_up(spin, pull) for pull in pulls for spin in (-1, 1)])

    def event(self, node: Node) -> None:
        pull = _pull(node)
        if abs(pull) <= _MOST_PULL and pull == int(pull):
            chance = self.chances_up[2 * (int(pull) + _MOST_PULL) + (node.spin > 0)]
        else:
            chance = self.chance_up(node.spin, pull)
        node.spin = 1 if node.random() < chance else -1

    def flip_rate(self, spin: int, pull: float) -> float:
        """The chance that an attempt flips a `spin`, to full precision however small it is."""
        cost = 2 * spin * (pull + self.field)
        if self.dynamics == "glauber":
            return 1 / (1 + exp(cost / max(self.temperature, _COLDEST)))
        return _acceptance(cost, self.temperature)

    @property
    def flip_rates(self) -> np.ndarray:
        pulls = range(-_MOST_PULL, _MOST_PULL + 1)
        return np.array([self.flip_rate(spin, pull) for pull in pulls for spin in (-1, 1)])

    def real_rate(self, node: Node) -> float:
        pull = _pull(node)
        if abs(pull) <= _MOST_PULL and pull == int(pull):
            return float(self.flip_rates[2 * (int(pull) + _MOST_PULL) + (node.spin > 0)])
        return self.flip_rate(node.spin, pull)

    def real_event(self, node: Node) -> None:
        node.spin = -node.spin

    @observable
    def energy(self, node: Node) -> float:
        return _bond_energy(node) - self.field * node.spin


class Kawasaki(_Spins):
    """Ising spins that trade places with a random neighbour, by the Metropolis rule."""

    reach = 2
    write_reach = 1

    def event(self, node: Node) -> None:
        other = node.random_neighbour()
        if other.spin != node.spin and not other.outside:
            before = node.spin * _pull(node) + other.spin * _pull(other)
            node.spin, other.spin = other.spin, node.spin
            cost = before - node.spin * _pull(node) - other.spin * _pull(other)
            if cost > self.temperature * node.exponential():
                node.spin, other.spin = other.spin, node.spin

    def swap_chance(self, node: Node, other: Node) -> float:
        """The chance that an attempt which picks the neighbour `other` swaps the two."""
        if other.spin == node.spin or other.outside:
            return 0.0
        return _acceptance(2 * node.spin * (_pull(node) - _pull(other)) + 4 * other.weight, self.temperature)

    def real_rate(self, node: Node) -> float:
        total = 0.0
        for other in node.neighbours:
            total += self.swap_chance(node, other)
        return total / max(node.degree, 1)

    def real_event(self, node: Node) -> None:
        left, chosen = node.random() * self.real_rate(node) * node.degree, node
        for other in node.neighbours:
            chance = self.swap_chance(node, other)
            if chance > 0 and left >= 0:
                chosen, left = other, left - chance
        node.spin, chosen.spin = chosen.spin, node.spin

    @observable
    def energy(self, node: Node) -> float:
        return _bond_energy(node)


class Potts(EventModel):
    """E = -Σ δ(sᵢ, sⱼ) with spins from 0 to q - 1. Each move is accepted by the Metropolis rule.

    A `move` proposes "any" other spin; or that of a "neighbour" whose spin differs, which is grain growth.
    """

    q: Annotated[Whole, pydantic.Field(ge=2, le=2**31 - 1)] = 3
    temperature: NonNegative
    neighbourhood: Literal["nearest", "moore"] = "nearest"
    move: Literal["any", "neighbour"] = "any"

    spin = Field(values=lambda model: range(model.q))

    def event(self, node: Node) -> None:
        if self.move == "neighbour":
            return _grow(node, self.temperature)
        proposal = node.integer(self.q - 1)
        proposal += proposal >= node.spin
        cost = _cost(node, proposal)
        if cost <= 0 or cost < self.temperature * node.exponential():
            node.spin = proposal

    def sum_moves(self, node: Node, enough: float) -> tuple[float, int]:
        """Add up the proposals' acceptances until they exceed `enough`. Returns the sum, and the last spin added.

        Where there are more spins than neighbours, those that no neighbour has come last, together, as -1.
        """
        total, last, bonds = 0.0, -1, _bonds(node, node.spin)
        if self.move == "neighbour":
            chance = 0.0
            for other in node.neighbours:
                if other.spin != node.spin and total <= enough:
                    if other.spin != last:
                        chance = _acceptance(bonds - _bonds(node, other.spin), self.temperature)
                    total, last = total + chance, other.spin
            return total, last
        if self.q <= node.degree + 1:
            for spin in range(self.q):
                if spin != node.spin and total <= enough:
                    total, last = total + _acceptance(bonds - _bonds(node, spin), self.temperature), spin
            return total, last
        unseen = self.q - 1
        for count, other in enumerate(node.neighbours):
            if _is_new(node, other.spin, count) and total <= enough:
                total += _acceptance(bonds - _bonds(node, other.spin), self.temperature)
                last, unseen = other.spin, unseen - 1
        chance = unseen * _acceptance(bonds, self.temperature)
        return (total + chance, -1) if total <= enough and chance > 0 else (total, last)

    def real_rate(self, node: Node) -> float:
        proposals = _unlike(node) if self.move == "neighbour" else self.q - 1
        return self.sum_moves(node, math.inf)[0] / proposals if proposals else 0.0

    def real_event(self, node: Node) -> None:
        spin = self.sum_moves(node, node.random() * self.sum_moves(node, math.inf)[0])[1]
        while spin < 0:
            spin = node.integer(self.q)
            spin = spin if _is_new(node, spin, node.degree) else -1
        node.spin = spin

    @observable
    def energy(self, node: Node) -> float:
        energy = 0.0
        for other in node.neighbours:
            energy -= _bond_share(other) * (other.spin == node.spin)
        return energy
