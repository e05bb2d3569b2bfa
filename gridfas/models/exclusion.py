"""A model of particles that hop and cannot share a node."""

from gridfas.common.settings import NonNegative
from gridfas.rules.base import EventModel, Field, observable
from gridfas.rules.node import Node


class ASEP(EventModel):
    """The asymmetric simple exclusion process.

    A particle hops along x to an empty node, at the rates `right` and `left`. A fixed wall is a reservoir: one that is
    occupied feeds particles in, and an empty one takes them.
    """

    right: NonNegative = 1.0
    left: NonNegative = 0.0

    occupied = Field(values=(0, 1))
    write_reach = 1

    @property
    def max_rate(self) -> float:
        """The rate at which a node attempts a hop, either way."""
        return self.right + self.left

    def event(self, node: Node) -> None:
        """Draw a way, and make a particle hop that way if one can: from the node, or onto it from a reservoir."""
        way = 1 if node.random() * self.max_rate < self.right else -1
        ahead = node.at(way)
        behind = node.at(-way)
        if node.occupied and not ahead.occupied:
            node.occupied = 0
            ahead.occupied = 1
        elif not node.occupied and behind.outside and behind.occupied:
            node.occupied = 1

    def can_move(self, node: Node, way: int) -> bool:
        """Tell whether a particle can hop `way`: from the node, or onto it from a reservoir."""
        behind = node.at(-way)
        if node.occupied:
            return not node.at(way).occupied
        return bool(behind.outside and behind.occupied)

    def real_rate(self, node: Node) -> float:
        # Sum the rates of the hops that can happen. `can_move` counts as 0 or 1.
        return self.right * self.can_move(node, 1) + self.left * self.can_move(node, -1)

    def real_event(self, node: Node) -> None:
        # Make one of those hops, drawn in proportion to its rate.
        way = 1 if node.random() * self.real_rate(node) < self.right * self.can_move(node, 1) else -1
        if node.occupied:
            node.at(way).occupied = 1
        node.occupied = 1 - node.occupied

    @observable
    def density(self, node: Node) -> float:
        """Measure the share of nodes that hold a particle."""
        return node.occupied

    @observable
    def current(self, node: Node) -> float:
        """Measure the mean net rate of hops across the bond to the right, given the state."""
        here = node.occupied
        there = node.at(1).occupied
        rightwards = self.right * here * (1 - there)
        leftwards = self.left * there * (1 - here)
        return rightwards - leftwards
