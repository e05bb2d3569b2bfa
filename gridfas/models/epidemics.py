"""Models of infections that spread from neighbour to neighbour."""

from gridfas.common.settings import NonNegative
from gridfas.rules.base import EventModel, Field, observable
from gridfas.rules.node import Node

SUSCEPTIBLE = 0
INFECTED = 1
RECOVERED = 2
_ONE_PERCENT_INFECTED = {"choice": [SUSCEPTIBLE, INFECTED], "weights": [99, 1]}


class Contact(EventModel):
    """The contact process, in which each node is active or not.

    An active node recovers at rate 1, and activates each of its 2d neighbours at rate infection / 2d.
    """

    infection: NonNegative

    active = Field(values=(0, 1), initial=1)

    @property
    def max_rate(self) -> float:
        """The higher of the rates at which a node can recover and be activated."""
        return max(self.infection, 1.0)

    def rate(self, node: Node) -> float:
        """Return the rate at which the node recovers if it is active, or else at which it is activated."""
        active = 0
        for other in node.neighbours:
            active += other.active
        if node.active:
            return 1.0
        directions = max(2 * node.ndim, node.degree, 1)  # a node beside a wall still has 2d
        return self.infection * active / directions

    def event(self, node: Node) -> None:
        """Make an active node inactive, or an inactive one active."""
        node.active = 1 - node.active

    @observable
    def density(self, node: Node) -> float:
        """Measure the share of nodes that are active."""
        return node.active


class _Epidemic(EventModel):
    """The rates and observables that SIS and SIR share. A subclass says what an infected node becomes."""

    infection: NonNegative
    recovery: NonNegative = 1.0

    def max_rate(self, node: Node) -> float:
        """Return the node's highest rate: that of recovery, or of infection when every neighbour is infected."""
        contacts: float = 0
        for other in node.neighbours:
            contacts += other.weight
        most = max(self.infection * contacts, self.recovery)
        return most if most > 0 else 1.0

    def rate(self, node: Node) -> float:
        """Return the rate at which the node is infected, or at which it recovers."""
        if node.state != SUSCEPTIBLE:
            return self.recovery if node.state == INFECTED else 0.0
        exposure = 0
        for other in node.neighbours:
            exposure += other.weight * (other.state == INFECTED)  # times 0 or 1, which needs no branch
        return self.infection * exposure

    @observable
    def susceptible(self, node: Node) -> float:
        """Measure the share of nodes that are susceptible."""
        return node.state == SUSCEPTIBLE

    @observable
    def infected(self, node: Node) -> float:
        """Measure the share of nodes that are infected."""
        return node.state == INFECTED


class SIS(_Epidemic):
    """An epidemic in which a node that recovers is susceptible again.

    State 0 is susceptible and 1 infected. `infection` is the rate along each edge.
    """

    state = Field(values=(SUSCEPTIBLE, INFECTED), initial=_ONE_PERCENT_INFECTED)

    def event(self, node: Node) -> None:
        """Infect a susceptible node, or make an infected one susceptible."""
        node.state = 1 - node.state


class SIR(_Epidemic):
    """An epidemic in which a node that recovers stays immune.

    State 0 is susceptible, 1 infected and 2 recovered. `infection` is the rate along each edge.
    """

    state = Field(values=(SUSCEPTIBLE, INFECTED, RECOVERED), initial=_ONE_PERCENT_INFECTED)

    def event(self, node: Node) -> None:
        """Infect a susceptible node, or let an infected one recover."""
        node.state += 1

    @observable
    def recovered(self, node: Node) -> float:
        """Measure the share of nodes that have recovered."""
        return node.state == RECOVERED
