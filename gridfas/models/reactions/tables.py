"""Lay steps out as tables, so that a node's rate is one look-up for itself and one for each neighbour.

A node's *kind* is its sublattice and its species. Each kind has a row of *entries*: first the one for the node alone,
then one for each kind of neighbour, and then one for each kind of node beyond a fixed wall. An entry lists its
*channels*, the things that can happen there, in the order of the processes.

Trajectories depend on that order, on which node a step belongs to, and on the bounds. None of these may change.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import suggest
from gridfas.models.reactions.processes import Step

MAX_KINDS = 1024
MAX_CHANNELS = 1_000_000

# Where `Tables.facts` keeps each fact of a `Channel`, and how many there are.
OWN = 0
OTHER = 1
STEP = 2
IS_SECOND = 3
FACTS = 4

Sublattices = tuple[int, ...]
"""The sublattice of each of a step's one or two nodes, by number."""


@dataclass(frozen=True)
class Surroundings:
    """What a model needs to know of the lattice or graph that it runs on.

    Attributes:
        sublattices: Their names. There are none on a plain lattice or a graph.
        neighbours: For each sublattice, the sublattice of each of a node's neighbours. None on a graph.
        has_reservoir: Whether some wall is fixed.
    """

    sublattices: tuple[str, ...]
    neighbours: tuple[tuple[int, ...], ...] | None
    has_reservoir: bool = False

    @property
    def count(self) -> int:
        """The number of sublattices, named or not."""
        return max(len(self.sublattices), 1)

    def places(self, step: Step) -> list[Sublattices]:
        """List the ways in which a step's nodes can lie on sublattices. Raises ValueError, with the reason, if none."""
        for name in step.on:
            if not self.sublattices:
                where = "a graph" if self.neighbours is None else "this lattice"
                raise ValueError(f"unknown sublattice '{name}': {where} has none. Leave `on` out")
            if name not in self.sublattices:
                raise ValueError(f"unknown sublattice '{name}'. {suggest(name, self.sublattices)}")
        named = tuple(map(self.sublattices.index, step.on))
        if len(step.before) == 1:
            possible: list[Sublattices] = [(each,) for each in range(self.count)]
        else:
            possible = self._bonds()
        if not named:
            return possible
        if named not in possible:
            pair = f"two {step.on[0]} nodes" if named[0] == named[1] else " and ".join(step.on)
            raise ValueError(f"{pair} are never neighbours on this lattice. Mend `on`, or raise the cutoff or shells")
        return [named]

    def _bonds(self) -> list[Sublattices]:
        """List the pairs of sublattices whose nodes can be neighbours, in order."""
        if not self.neighbours:
            return [(0, 0)]
        bonds: set[Sublattices] = set()
        for own, others in enumerate(self.neighbours):
            bonds.update((own, other) for other in others)
        return sorted(bonds)


class Channel(NamedTuple):
    """One thing that can happen to a node, alone or with a neighbour.

    Attributes:
        share: The share of its step's rate at which it runs.
        own: The species that the node becomes.
        other: The species that the neighbour becomes.
        step: The number of its step.
        is_second: Whether the node is the second of the step's change.
    """

    share: float
    own: int
    other: int
    step: int
    is_second: bool


class Tables(NamedTuple):
    """The tables of a model. Where a rate is a function, they hold its bound.

    Attributes:
        totals: The sum of each entry's rates, by kind and column.
        starts: Where each entry's channels begin, and then where the last one's end.
        rates: The rate of each channel.
        shares: Its share of its step's rate.
        facts: Its `FACTS`, one channel after another.
    """

    totals: NDArray[np.float64]
    starts: NDArray[np.int32]
    rates: NDArray[np.float64]
    shares: NDArray[np.float64]
    facts: NDArray[np.int32]


class _Placed(NamedTuple):
    """A channel with the row and the column of its entry."""

    row: int
    column: int
    channel: Channel


def _channels(
    number: int, step: Step, places: list[Sublattices], species: int, surroundings: Surroundings
) -> Iterator[_Placed]:
    """Yield each channel that a step gives, with the row and the column of the entry that it goes into.

    A step on a pair *belongs* to the first of its nodes that changes: it is in that node's row, so that node fires it.
    Beside a fixed wall it belongs to either node that changes, since the other may lie beyond the wall, where no node
    fires. A symmetric step, such as "A + A -> B + B", is found from both ends of a bond, and each has half its rate.

    Args:
        number: The step's number among all the model's steps.
        step: The step.
        places: Each way in which its nodes can lie on sublattices.
        species: How many species the model has.
        surroundings: The lattice or graph.
    """
    changes = [old != new for old, new in zip(step.before, step.after, strict=True)]
    owner = changes.index(True)
    is_symmetric = step.before == step.before[::-1] and step.after == step.after[::-1]
    first_wall_column = 1 + species * surroundings.count
    allowed = set(places)
    for place in places:
        kinds = [sublattice * species + each for sublattice, each in zip(place, step.before, strict=True)]
        if len(place) == 1:
            channel = Channel(share=1.0, own=step.after[0], other=step.after[0], step=number, is_second=False)
            yield _Placed(row=kinds[0], column=0, channel=channel)
            continue
        is_found_from_both_ends = is_symmetric and place[::-1] in allowed
        share = 0.5 if is_found_from_both_ends else 1.0
        for own, other in ((0, 1), (1, 0)):
            channel = Channel(share, own=step.after[own], other=step.after[other], step=number, is_second=own == 1)
            if own == owner:
                yield _Placed(row=kinds[own], column=1 + kinds[other], channel=channel)
            if changes[own] and surroundings.has_reservoir:
                yield _Placed(row=kinds[own], column=first_wall_column + kinds[other], channel=channel)


def _check_size(kinds: int, places: Sequence[list[Sublattices]]) -> None:
    """Raise ValueError if the tables would be too large."""
    if kinds > MAX_KINDS:
        raise ValueError(f"species times sublattices come to {kinds:,}, and the limit is {MAX_KINDS:,}")
    ways = sum(map(len, places))
    if ways > MAX_CHANNELS:
        raise ValueError(f"the processes apply in {ways:,} ways, and the limit is {MAX_CHANNELS:,}. Give them `on`")


def make_tables(
    steps: Sequence[Step], places: Sequence[list[Sublattices]], species: int, surroundings: Surroundings
) -> Tables:
    """Lay out steps between `species` species, each on its `places`. Raises ValueError if the tables are too large."""
    kinds = species * surroundings.count
    _check_size(kinds, places)
    row_length = 1 + kinds
    if surroundings.has_reservoir:
        row_length += kinds

    totals = np.zeros((kinds, row_length))
    entries: dict[int, list[Channel]] = defaultdict(list)
    for number, step in enumerate(steps):
        for row, column, channel in _channels(number, step, places[number], species, surroundings):
            entries[row * row_length + column].append(channel)
            totals[row, column] += channel.share * step.rate

    channels: list[Channel] = []
    lengths = np.zeros(totals.size + 1, np.int32)  # one place late, so that their running sum gives the starts
    for entry in sorted(entries):
        channels += entries[entry]
        lengths[entry + 1] = len(entries[entry])
    facts = [(channel.own, channel.other, channel.step, channel.is_second) for channel in channels]
    return Tables(
        totals=totals,
        starts=np.cumsum(lengths, dtype=np.int32),
        rates=np.array([channel.share * steps[channel.step].rate for channel in channels], float),
        shares=np.array([channel.share for channel in channels], float),
        facts=np.array(facts, np.int32).ravel(),
    )


def lattice_bounds(totals: NDArray[np.float64], neighbours: Sequence[Sequence[int]]) -> NDArray[np.float64]:
    """Return the highest rate that a node of each sublattice can have, from `Tables.totals`.

    `neighbours` gives, for each sublattice, the sublattice of each of a node's neighbours.
    """
    kinds = len(totals)
    sublattices = len(neighbours)
    species = kinds // sublattices
    # The axes are the node's kind, the side of a wall, and the neighbour's sublattice and species.
    with_neighbour = totals[:, 1:].reshape(kinds, -1, sublattices, species)
    highest_along_bond = with_neighbour.max(axis=(1, 3))
    highest = []
    for kind in range(kinds):
        around = list(neighbours[kind // species])
        highest.append(math.fsum([totals[kind, 0], *highest_along_bond[kind, around]]))
    return np.reshape(highest, (sublattices, species)).max(axis=1)
