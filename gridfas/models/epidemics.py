"""Infections that spread from neighbour to neighbour."""

from gridfas.common.settings import NonNegative
from gridfas.rules.base import EventModel, Field, observable
from gridfas.rules.node import Node

SUSCEPTIBLE, INFECTED, RECOVERED = 0, 1, 2
_ONE_PERCENT = {"choice": [SUSCEPTIBLE, INFECTED], "weights": [99, 1]}


class Contact(EventModel):
    """An active node recovers at rate 1, and activates each of its 2d neighbours at rate infection / 2d."""

    infection: NonNegative

    active = Field(values=(0, 1), initial=1)

    @property
    def max_rate(self) -> float:
        return max(self.infection, 1.0)

    def rate(self, node: Node) -> float:
        active = 0
        for other in node.neighbours:
            active += other.active
        return 1.0 if node.active else self.infection * active / max(2 * node.ndim, node.degree, 1)

    def event(self, node: Node) -> None:
        node.active = 1 - node.active

    @observable
    def density(self, node: Node) -> float:
        return node.active


class _Epidemic(EventModel):
    infection: NonNegative
    recovery: NonNegative = 1.0

    def max_rate(self, node: Node) -> float:
        contacts: float = 0
        for other in node.neighbours:
            contacts += other.weight
        most = max(self.infection * contacts, self.recovery)
        return most if most > 0 else 1.0

    def rate(self, node: Node) -> float:
        if node.state != SUSCEPTIBLE:
            return self.recovery if node.state == INFECTED else 0.0
        exposure = 0
        for other in node.neighbours:
            exposure += other.weight * (other.state == INFECTED)
        return self.infection * exposure

    @observable
    def susceptible(self, node: Node) -> float:
        return node.state == SUSCEPTIBLE

    @observable
    def infected(self, node: Node) -> float:
        return node.state == INFECTED


class SIS(_Epidemic):
    """State 0 is susceptible and 1 infected. `infection` is the rate along each edge."""

    state = Field(values=(SUSCEPTIBLE, INFECTED), initial=_ONE_PERCENT)

    def event(self, node: Node) -> None:
        node.state = 1 - node.state


class SIR(_Epidemic):
    """State 0 is susceptible, 1 infected and 2 recovered. `infection` is the rate along each edge."""

    state = Field(values=(SUSCEPTIBLE, INFECTED, RECOVERED), initial=_ONE_PERCENT)

    def event(self, node: Node) -> None:
        node.state += 1

    @observable
    def recovered(self, node: Node) -> float:
        return node.state == RECOVERED
