"""The users' rules that wrote the stores beside this file. Never edit them: each store holds a digest of its rule."""

from enum import IntEnum

import gridfas


class Site(IntEnum):
    EMPTY = 0
    FULL = 1


def crowd(node):
    """How many neighbours are occupied."""
    total = 0
    for other in node.neighbours:
        total += other.occupied
    return total


class StickyGas(gridfas.EventModel):
    """Particles hop to empty neighbours, more slowly out of a crowd."""

    binding: float = 0.5

    occupied = gridfas.Field(values=(0, 1))
    write_reach = 1

    def rate(self, node):
        """The Arrhenius rate of leaving."""
        return node.occupied * gridfas.exp(-self.binding * crowd(node))

    def event(self, node):
        """Hop, if there is room."""
        other = node.random_neighbour()
        if other.occupied == Site.EMPTY:
            node.occupied, other.occupied = Site.EMPTY, Site.FULL

    @gridfas.observable
    def bonds(self, node):
        """Occupied pairs a node."""
        return node.occupied * crowd(node) / 2


class Fisher(gridfas.StencilModel):
    """Logistic growth with diffusion."""

    growth: float = 0.5
    weights = (1.0, -2.0, 1.0)

    u = gridfas.Field(initial="random")

    def step(self, old, new):
        """One explicit step."""
        flow = 0.0
        for k in range(3):
            flow += self.weights[k] * (old.at(k - 1, 0).u + old.at(0, k - 1).u)
        new.u = old.u + self.dt * (flow + self.growth * old.u * (1 - old.u))


class Staggered(gridfas.models.Ising):
    """A built-in model with one more observable, so its digest covers inherited methods."""

    @gridfas.observable
    def staggered(self, node):
        return node.spin * (1 - 2 * (sum(node.position) % 2))
