"""Particles that hop and cannot share a node."""

from gridfas.common.settings import NonNegative
from gridfas.rules.base import EventModel, Field, observable
from gridfas.rules.node import Node


class ASEP(EventModel):
    """A particle hops along x to an empty node, at the rates `right` and `left`.

    A fixed wall is a reservoir: one that is occupied feeds particles in, and an empty one takes them.
    """

    right: NonNegative = 1.0
    left: NonNegative = 0.0

    occupied = Field(values=(0, 1))
    write_reach = 1

    @property
    def max_rate(self) -> float:
        return self.right + self.left

    def event(self, node: Node) -> None:
        way = 1 if node.random() * self.max_rate < self.right else -1
        ahead, behind = node.at(way), node.at(-way)
        if node.occupied and not ahead.occupied:
            node.occupied, ahead.occupied = 0, 1
        elif not node.occupied and behind.outside and behind.occupied:
            node.occupied = 1

    def can_move(self, node: Node, way: int) -> bool:
        """Whether a particle can hop `way`: from the node, or onto it from a reservoir."""
        behind = node.at(-way)
        return bool(not node.at(way).occupied if node.occupied else behind.outside and behind.occupied)

    def real_rate(self, node: Node) -> float:
        return self.right * self.can_move(node, 1) + self.left * self.can_move(node, -1)

    def real_event(self, node: Node) -> None:
        way = 1 if node.random() * self.real_rate(node) < self.right * self.can_move(node, 1) else -1
        if node.occupied:
            node.at(way).occupied = 1
        node.occupied = 1 - node.occupied

    @observable
    def density(self, node: Node) -> float:
        return node.occupied

    @observable
    def current(self, node: Node) -> float:
        """The mean rate of hops across the bond to the right, given the state."""
        here, there = node.occupied, node.at(1).occupied
        return self.right * here * (1 - there) - self.left * there * (1 - here)
