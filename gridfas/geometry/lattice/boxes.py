"""Rectangular sets of lattice nodes, which may run over a periodic edge."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gridfas.geometry.lattice.crystal import Crystal

SUBLATTICE = "sublattice"
Slices = tuple[slice, ...]


@dataclass(frozen=True)
class Box:
    """`start` is in lattice coordinates; on a periodic axis the box may pass either end."""

    start: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> Slices:
        return tuple(slice(low, low + length) for low, length in zip(self.start, self.shape, strict=True))


@dataclass(frozen=True)
class Wall:
    """What lies beyond one end of an axis: "fixed" `values` by field, "no-flux" or "open"."""

    kind: str
    values: tuple[tuple[str, float], ...] = ()
    is_real: bool = True  # False where it only closes a periodic axis of one node


@dataclass(frozen=True)
class Grid:
    """A lattice's shape, and for each axis its two walls, or None if it is periodic.

    On a `crystal` the shape counts cells. With several nodes in a cell it has one more axis, of sublattices, which is
    never cut and has nothing beyond its ends.
    """

    shape: tuple[int, ...]
    walls: tuple[tuple[Wall, Wall] | None, ...]
    crystal: Crystal | None = None

    @property
    def sublattices(self) -> int:
        return len(self.crystal.names) if self.crystal else 1

    @property
    def axes(self) -> int:
        """How many axes run through space."""
        return self.ndim - (self.sublattices > 1)

    @property
    def span(self) -> int:
        """The most cells that a step to a neighbour crosses along one axis."""
        return self.crystal.span if self.crystal else 1

    def whole_cells(self, sides: Iterable[int]) -> tuple[int, ...]:
        """The shape of a box with these sides in space, and with every sublattice."""
        return (*tuple(sides)[: self.axes], *self.shape[self.axes :])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> Box:
        return Box((0,) * self.ndim, self.shape)

    def coordinates(self, box: Box) -> tuple[np.ndarray, ...]:
        """The box's lattice coordinates, one broadcastable array an axis."""
        axes = zip(box.slices, self.shape, strict=True)
        return np.ix_(*(np.arange(span.start, span.stop) % size for span, size in axes))

    def node_ids(self, box: Box) -> np.ndarray:
        ids = np.zeros((), np.uint64)
        for coordinate, size in zip(self.coordinates(box), self.shape, strict=True):
            ids = ids * np.uint64(size) + coordinate.astype(np.uint64)
        return ids

    @property
    def dims(self) -> tuple[str, ...]:
        return (*("x", "y", "z")[: self.axes], SUBLATTICE)[: self.ndim]

    def around(self, box: Box, reach: int) -> tuple[Box, Slices]:
        """`box` with the nodes that it reads, and its place among them."""
        spans = []
        for span, size, walls in zip(box.slices, self.shape, self.walls, strict=True):
            low, high = span.start - reach * self.span, span.stop + reach * self.span
            spans.append((max(low, 0), min(high, size)) if walls else (low, high))
        grown = box_of(spans)
        skips = (start - low for start, low in zip(box.start, grown.start, strict=True))
        return grown, tuple(slice(skip, skip + length) for skip, length in zip(skips, box.shape, strict=True))


def box_of(spans: list[tuple[int, int]]) -> Box:
    """The box that runs from low up to high on each axis."""
    return Box(tuple(low for low, _ in spans), tuple(high - low for low, high in spans))


def span_overlaps(source: slice, target: slice, period: int) -> Iterator[tuple[slice, slice]]:
    """Where two spans of a ring meet: as a slice of the first, and of the second."""
    first_lap = (target.start - source.stop) // period + 1
    for shift in range(first_lap * period, target.stop - source.start, period):
        low, high = max(source.start + shift, target.start), min(source.stop + shift, target.stop)
        offset = source.start + shift
        yield slice(low - offset, high - offset), slice(low - target.start, high - target.start)


def offsets(ndim: int, radius: int, moore: bool) -> list[tuple[int, ...]]:
    """Every displacement within `radius` steps but the zero one, in lexicographic order."""
    norm = max if moore else sum
    candidates = itertools.product(range(-radius, radius + 1), repeat=ndim)
    return [offset for offset in candidates if 0 < norm((0, *map(abs, offset))) <= radius]
