"""Lay steps out as tables, so that a node's rate is one look-up for itself and one for each neighbour.

A node's *kind* is its sublattice and its species. Each kind has a row of *entries*: first the one for the node alone,
then one for each kind of neighbour, and then one for each kind of node beyond a fixed wall. An entry lists its
*channels*, the things that can happen there, in the order of the processes.

Trajectories depend on that order, on which node a step belongs to, and on the bounds. None of these may change.
"""

import itertools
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
OWN, OTHER, STEP, IS_SECOND, FACTS = range(5)
"""A channel's facts: the new species of both nodes, its step, and whether its node is the second of the change."""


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

    def places(self, step: Step) -> list[tuple[int, ...]]:
        """The sublattices that a step's nodes can lie on. Raises ValueError, with the reason, if there are none."""
        for name in step.on:
            if not self.sublattices:
                where = "a graph" if self.neighbours is None else "this lattice"
                raise ValueError(f"unknown sublattice '{name}': {where} has none. Leave `on` out")
            if name not in self.sublattices:
                raise ValueError(f"unknown sublattice '{name}'. {suggest(name, self.sublattices)}")
        named = tuple(map(self.sublattices.index, step.on))
        if len(step.before) == 1:
            return [named] if named else [(each,) for each in range(self.count)]
        bonds = sorted({(own, other) for own, others in enumerate(self.neighbours or [[0]]) for other in others})
        if named and named not in bonds:
            pair = f"two {step.on[0]} nodes" if named[0] == named[1] else " and ".join(step.on)
            raise ValueError(f"{pair} are never neighbours on this lattice. Mend `on`, or raise the cutoff or shells")
        return [named] if named else list(bonds)


class Channel(NamedTuple):
    """One thing that can happen to a node. It runs at `share` times the rate of its step."""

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


def _channels(
    number: int, step: Step, places: list[tuple[int, ...]], species: int, surroundings: Surroundings
) -> Iterator[tuple[int, int, Channel]]:
    """Each channel of a step, after its row and its column."""
    changing = [old != new for old, new in zip(step.before, step.after, strict=True)]
    is_symmetric = step.before == step.before[::-1] and step.after == step.after[::-1]
    known = set(places)
    for place in places:
        kinds = [sublattice * species + each for sublattice, each in zip(place, step.before, strict=True)]
        if len(place) == 1:
            yield kinds[0], 0, Channel(1.0, step.after[0], step.after[0], number, False)
            continue
        share = 0.5 if is_symmetric and place[::-1] in known else 1.0  # both ends find the same outcome
        for end in (0, 1):
            channel = Channel(share, step.after[end], step.after[1 - end], number, bool(end))
            if end == changing.index(True):
                yield kinds[end], 1 + kinds[1 - end], channel
            if changing[end] and surroundings.has_reservoir:  # a node beyond a wall never fires
                yield kinds[end], 1 + species * surroundings.count + kinds[1 - end], channel


def make_tables(
    steps: Sequence[Step], places: Sequence[list[tuple[int, ...]]], species: int, surroundings: Surroundings
) -> Tables:
    """The tables of steps between `species` species, each on its `places`. Raises ValueError if they are too large."""
    kinds = species * surroundings.count
    if kinds > MAX_KINDS:
        raise ValueError(f"species times sublattices come to {kinds:,}, and the limit is {MAX_KINDS:,}")
    if (count := sum(map(len, places))) > MAX_CHANNELS:
        raise ValueError(f"the processes apply in {count:,} ways, and the limit is {MAX_CHANNELS:,}. Give them `on`")
    totals = np.zeros((kinds, 1 + kinds * (1 + surroundings.has_reservoir)))
    entries: dict[int, list[Channel]] = defaultdict(list)
    for number, step in enumerate(steps):
        for row, column, channel in _channels(number, step, places[number], species, surroundings):
            entries[row * totals.shape[1] + column].append(channel)
            totals[row, column] += channel.share * step.rate
    lengths = np.zeros(totals.size + 1, np.int32)
    lengths[[entry + 1 for entry in entries]] = [len(channels) for channels in entries.values()]
    channels = list(itertools.chain.from_iterable(entries[entry] for entry in sorted(entries)))
    return Tables(
        totals,
        np.cumsum(lengths, dtype=np.int32),
        np.array([channel.share * steps[channel.step].rate for channel in channels], float),
        np.array([channel.share for channel in channels], float),
        np.array([channel[1:] for channel in channels], np.int32).ravel(),
    )


def lattice_bounds(totals: NDArray[np.float64], neighbours: Sequence[Sequence[int]]) -> NDArray[np.float64]:
    """The highest rate that a node of each sublattice can have."""
    count, species = len(neighbours), len(totals) // len(neighbours)
    bonds = totals[:, 1:].reshape(len(totals), -1, count, species).max(axis=(1, 3))
    highest = [
        math.fsum([totals[kind, 0], *bonds[kind, list(neighbours[kind // species])]]) for kind in range(len(totals))
    ]
    return np.reshape(highest, (count, species)).max(axis=1)
