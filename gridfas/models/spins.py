"""Spin models, with coupling J = 1 and one attempt per node per unit time."""

from typing import Literal

import numpy as np

from gridfas.maths import exp
from gridfas.models.base import EventModel, Field, Node, observable
from gridfas.settings import Number, Positive

_MOST_NEIGHBOURS = 6


def _pull(node: Node) -> float:
    total = 0
    for other in node.neighbours:
        total += other.weight * other.spin
    return total


def _bond_share(other: Node) -> float:
    """A bond is shared by its two nodes, unless one of them is a wall."""
    return other.weight * (1.0 if other.outside else 0.5)


class Ising(EventModel):
    """E = -Σ sᵢsⱼ - field·Σ sᵢ, with heat-bath ("glauber") or Metropolis flips."""

    temperature: Positive
    field: Number = 0.0
    dynamics: Literal["glauber", "metropolis"] = "glauber"

    spin = Field(values=(-1, 1))

    def chance_up(self, spin: int, pull: float) -> float:
        gain = 2 * (pull + self.field) / self.temperature
        if self.dynamics == "glauber":
            return 1 / (1 + exp(-gain))
        return exp(gain) if spin < 0 else 1 - exp(-gain)

    @property
    def chances_up(self) -> np.ndarray:
        pulls = range(-_MOST_NEIGHBOURS, _MOST_NEIGHBOURS + 1)
        return np.array([self.chance_up(spin, pull) for pull in pulls for spin in (-1, 1)])

    def event(self, node: Node) -> None:
        chance = self.chances_up[2 * (_pull(node) + _MOST_NEIGHBOURS) + (node.spin > 0)]
        node.spin = 1 if node.random() < chance else -1

    @observable
    def magnetisation(self, node: Node) -> float:
        return node.spin

    @observable
    def energy(self, node: Node) -> float:
        pull = self.field
        for other in node.neighbours:
            pull += _bond_share(other) * other.spin
        return -node.spin * pull
