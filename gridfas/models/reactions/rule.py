"""The rule that runs the tables of any `Reactions`, as mixins. Its code does not grow with the processes.

An event makes one draw, which picks among the node's own channels and then those of each neighbour in turn.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import RunError
from gridfas.models.reactions.pairs import turned
from gridfas.models.reactions.tables import FACTS, IS_SECOND, OTHER, OWN, STEP
from gridfas.rules.node import Node

_MARGIN = 1 + 2.0**-20  # more than the rounding of a sum over any hub's edges


class TableRule:
    """The rule for one sublattice and constant rates. The other mixins replace parts of it."""

    if TYPE_CHECKING:  # `with_rule` supplies them
        species_count: int
        row_length: int
        beyond_wall: int
        has_bonds: NDArray[np.bool_]
        entry_totals: NDArray[np.float64]
        entry_starts: NDArray[np.int32]
        channel_rates: NDArray[np.float64]
        channel_facts: NDArray[np.int32]
        step_counters: NDArray[np.int32]

    def kind_of(self, node: Node) -> int:
        return node.state

    def column_of(self, other: Node) -> int:
        return 1 + self.kind_of(other)

    def entry_rate(self, entry: int, node: Node, other: Node) -> float:
        return self.entry_totals[entry]

    def channel_rate(self, channel: int, node: Node, other: Node) -> float:
        return self.channel_rates[channel]

    def rate(self, node: Node) -> float:
        kind = self.kind_of(node)
        row = kind * self.row_length
        total = self.entry_rate(row, node, node)
        if self.has_bonds[kind]:
            for other in node.neighbours:
                total += other.weight * self.entry_rate(row + self.column_of(other), node, other)
        return total

    def event(self, node: Node) -> int:
        """Returns the number of the counter that the event adds to."""
        row, pick = self.kind_of(node) * self.row_length, node.random() * self.rate(node)
        entry, partner, passed = row, node, 0.0
        reached = self.entry_rate(row, node, node)
        if reached <= pick:
            for other in node.neighbours:  # the sums are those of `rate`, so one of them is above the pick
                entry, partner, passed = row + self.column_of(other), other, reached
                reached += other.weight * self.entry_rate(entry, node, other)
                if pick < reached:
                    break
        left, chosen = (pick - passed) / partner.weight, -1
        for channel in range(self.entry_starts[entry], self.entry_starts[entry + 1]):
            share = self.channel_rate(channel, node, partner)
            if share > 0 and left >= 0:
                chosen = channel
            left -= share
        if chosen < 0:  # the rate is 0, or too small to draw from
            return -1
        facts = chosen * FACTS
        if entry != row and partner.state != self.channel_facts[facts + OTHER]:
            partner.state = self.channel_facts[facts + OTHER]
        node.state = self.channel_facts[facts + OWN]
        return self.step_counters[self.channel_facts[facts + STEP]]


class OnSublattices(TableRule):
    """For a crystal with several nodes in a cell."""

    if TYPE_CHECKING:
        sublattice_bounds: NDArray[np.float64]

    def kind_of(self, node: Node) -> int:
        return node.sublattice * self.species_count + node.state

    def max_rate(self, node: Node) -> float:
        return self.sublattice_bounds[node.sublattice]


class BesideReservoirs(TableRule):
    """For a lattice with a fixed wall."""

    def column_of(self, other: Node) -> int:
        return 1 + self.kind_of(other) + other.outside * self.beyond_wall


class OnGraphs(TableRule):
    """For a graph, where a node's highest rate depends on its edges."""

    if TYPE_CHECKING:
        bond_bounds: NDArray[np.float64]

    def max_rate(self, node: Node) -> float:
        strength = most = 0.0
        for other in node.neighbours:
            strength += other.weight
        for kind in range(self.species_count):
            most = max(most, self.entry_totals[kind * self.row_length] + strength * self.bond_bounds[kind])
        return most * _MARGIN


class WithFunctions(TableRule):
    """For a model in which some rates are functions."""

    if TYPE_CHECKING:
        channel_shares: NDArray[np.float64]
        step_rates: NDArray[np.float64]
        step_functions: NDArray[np.int32]
        call_function: Callable[[int, float, Node, Node], float]

    def entry_rate(self, entry: int, node: Node, other: Node) -> float:
        total = 0.0
        for channel in range(self.entry_starts[entry], self.entry_starts[entry + 1]):
            total += self.channel_rate(channel, node, other)
        return total

    def channel_rate(self, channel: int, node: Node, other: Node) -> float:
        step = self.channel_facts[channel * FACTS + STEP]
        if self.step_functions[step] < 0:
            return self.channel_rates[channel]
        first = node
        second = other
        if self.channel_facts[channel * FACTS + IS_SECOND]:
            first, second = turned(node, other)
        rate = self.call_function(self.step_functions[step], self.step_rates[step], first, second)
        return self.channel_shares[channel] * rate


def function_caller(methods: Mapping[str, tuple[int, str]]) -> Callable[..., float]:
    """The method `call_function`, which calls one of the user's functions by its number, and checks what it gives.

    Compiled code cannot pick from a list of functions, so the choice is written out. No text of the user's is in it.

    Args:
        methods: By the name of each function as a method, its number of nodes, and what a message calls it.
    """
    lines = ["def call_function(self, number, bound, first, second):", "    rate = 0.0"]
    known: dict[str, object] = {"__name__": __name__, "RunError": RunError}
    for number, (method, (nodes, title)) in enumerate(methods.items()):
        known[f"HIGH_{number}"] = f"{title} gives more than its max_rate. Raise that"
        known[f"LOW_{number}"] = f"{title} gives a rate that is negative or not a number"
        lines += [
            f"    if number == {number}:",
            f"        rate = self.{method}({', '.join(('first', 'second')[:nodes])}) + 0.0",
            f"        if rate > bound * (1 + 1e-13): raise RunError(HIGH_{number})",
            f"        if not rate >= 0: raise RunError(LOW_{number})",
        ]
    exec(compile("\n".join([*lines, "    return rate"]), __file__, "exec"), known)
    return known["call_function"]  # type: ignore[return-value]
