"""The bare clocks of Shchur and Novotny: no state, only a time horizon."""

from typing import Literal

from gridfas.rules.base import EventModel
from gridfas.rules.node import Node


class Horizon(EventModel):
    """A model of clocks alone, with no fields.

    Every clock starts at 0 and advances by `noise` of mean 1. "gaussian" is the half-normal.
    """

    noise: Literal["exponential", "uniform", "gaussian", "constant"] = "exponential"

    starts_at_zero = True

    def event(self, node: Node) -> None:
        """Do nothing, since there is no state to change."""

    def wait(self, node: Node) -> float:
        """Draw the time to the node's next event."""
        if self.noise == "exponential":
            return node.exponential()
        if self.noise == "uniform":
            return 2 * node.random()
        if self.noise == "gaussian":
            return abs(node.normal()) * 1.2533141373155003  # √(π/2)
        return 1.0
