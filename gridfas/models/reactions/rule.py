"""The rule that runs the tables of any `Reactions`, as mixins. Its code does not grow with the processes.

An event makes one draw, which picks among the node's own channels and then those of each neighbour in turn. `tables`
explains kinds, rows, entries and channels. A rule calls only what compiles, so the tables are flat arrays.
"""

from collections.abc import Callable, Sequence
from types import FunctionType
from typing import TYPE_CHECKING, NamedTuple, cast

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
        row_length: int  # the number of entries in a row
        beyond_wall: int  # how many columns further on a kind stands if its node lies beyond a fixed wall
        has_bonds: NDArray[np.bool_]  # by kind, whether any of its processes involves a neighbour
        entry_totals: NDArray[np.float64]  # `Tables.totals`, row after row
        entry_starts: NDArray[np.int32]  # `Tables.starts`
        channel_rates: NDArray[np.float64]  # `Tables.rates`
        channel_facts: NDArray[np.int32]  # `Tables.facts`
        step_counters: NDArray[np.int32]  # by step, the number of the counter that counts it

    def kind_of(self, node: Node) -> int:
        """Return a node's kind, which is the number of its row."""
        return node.state

    def column_of(self, other: Node) -> int:
        """Return the column of the entry for processes with the neighbour `other`."""
        return 1 + self.kind_of(other)

    def entry_rate(self, entry: int, node: Node, other: Node) -> float:
        """Return the sum of the rates of an entry's channels, at `node` and its neighbour `other`."""
        return self.entry_totals[entry]

    def channel_rate(self, channel: int, node: Node, other: Node) -> float:
        """Return the rate of one channel, at `node` and its neighbour `other`."""
        return self.channel_rates[channel]

    def rate(self, node: Node) -> float:
        """Return the sum of the rates of all that can happen to a node, alone or with a neighbour."""
        kind = self.kind_of(node)
        row = kind * self.row_length
        total = self.entry_rate(row, node, node)
        if self.has_bonds[kind]:
            for other in node.neighbours:
                total += other.weight * self.entry_rate(row + self.column_of(other), node, other)
        return total

    def event(self, node: Node) -> int:
        """Carry out one of a node's channels, drawn in proportion to its rate.

        Returns:
            The number of the counter that the event adds to, or -1 if nothing happened.
        """
        row = self.kind_of(node) * self.row_length
        pick = node.random() * self.rate(node)

        # Find the entry in which the running sum of rates passes the pick: the node's own, or one with a neighbour.
        entry = row
        partner = node
        passed = 0.0  # the sum before that entry
        reached = self.entry_rate(row, node, node)
        if reached <= pick:
            for other in node.neighbours:  # the sums are those of `rate`, so one of them is above the pick
                entry = row + self.column_of(other)
                partner = other
                passed = reached
                reached += other.weight * self.entry_rate(entry, node, other)
                if pick < reached:
                    break

        # Find the channel of that entry in the same way. If rounding leaves some over, the last with a rate is chosen.
        left = (pick - passed) / partner.weight
        chosen = -1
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
    """Adapts the rule to a crystal with several nodes in a cell."""

    if TYPE_CHECKING:
        sublattice_bounds: NDArray[np.float64]  # by sublattice, the highest rate of a node

    def kind_of(self, node: Node) -> int:
        return node.sublattice * self.species_count + node.state

    def max_rate(self, node: Node) -> float:
        """Return the highest rate that a node of this sublattice can have."""
        return self.sublattice_bounds[node.sublattice]


class BesideReservoirs(TableRule):
    """Adapts the rule to a lattice with a fixed wall, whose nodes have columns of their own."""

    def column_of(self, other: Node) -> int:
        return 1 + self.kind_of(other) + other.outside * self.beyond_wall  # times 0 or 1, with no branch


class OnGraphs(TableRule):
    """Adapts the rule to a graph, where a node's highest rate depends on its edges."""

    if TYPE_CHECKING:
        bond_bounds: NDArray[np.float64]  # by kind, the highest rate along one edge of weight 1

    def max_rate(self, node: Node) -> float:
        """Return a bound on a node's rate, whatever species it and its neighbours hold."""
        strength = 0.0
        for other in node.neighbours:
            strength += other.weight
        most = 0.0
        for kind in range(self.species_count):
            rate_alone = self.entry_totals[kind * self.row_length]
            most = max(most, rate_alone + strength * self.bond_bounds[kind])
        return most * _MARGIN


class WithFunctions(TableRule):
    """Adapts the rule to a model in which some rates are functions, so that an entry's sum is not known ahead."""

    if TYPE_CHECKING:
        channel_shares: NDArray[np.float64]  # `Tables.shares`
        step_rates: NDArray[np.float64]  # by step, its rate, or the most that its function may give
        step_functions: NDArray[np.int32]  # by step, the number of its function, or -1 if it has none
        call_function: Callable[[int, float, Node, Node], float]  # made by `function_caller`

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


class RateMethod(NamedTuple):
    """A user's rate function, as a method of the model.

    Attributes:
        name: The name of the method.
        nodes: How many nodes it takes, 1 or 2.
        title: What a message calls it.
    """

    name: str
    nodes: int
    title: str


def function_caller(methods: Sequence[RateMethod]) -> FunctionType:
    """Make the method `call_function`, which calls one of `methods` by its number, and checks the rate that it gives.

    Compiled code cannot pick from a list of functions, so the choice is written out. No text of the user's is in it.
    """
    lines = ["def call_function(self, number, bound, first, second):", "    rate = 0.0"]
    namespace: dict[str, object] = {"__name__": __name__, "RunError": RunError}
    for number, method in enumerate(methods):
        namespace[f"HIGH_{number}"] = f"{method.title} gives more than its max_rate. Raise that"
        namespace[f"LOW_{number}"] = f"{method.title} gives a rate that is negative or not a number"
        arguments = "first" if method.nodes == 1 else "first, second"
        lines += [
            f"    if number == {number}:",
            f"        rate = self.{method.name}({arguments}) + 0.0",
            f"        if rate > bound * (1 + 1e-13): raise RunError(HIGH_{number})",
            f"        if not rate >= 0: raise RunError(LOW_{number})",
        ]
    lines.append("    return rate")
    exec(compile("\n".join(lines), __file__, "exec"), namespace)
    return cast(FunctionType, namespace["call_function"])
