"""A lattice's shape, and rectangular sets of its nodes, which may run over a periodic edge."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gridfas.geometry.lattice.crystal import Crystal
from gridfas.geometry.lattice.walls import Wall

SUBLATTICE = "sublattice"
Slices = tuple[slice, ...]


@dataclass(frozen=True)
class Box:
    """A rectangular set of nodes. On a periodic axis it may pass either end of the lattice.

    Attributes:
        start: The lattice coordinates of its first node.
        shape: Its length along each axis.
    """

    start: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of nodes in the box."""
        return math.prod(self.shape)

    @property
    def slices(self) -> Slices:
        """The box's span of lattice coordinates along each axis, not wrapped around."""
        return tuple(slice(low, low + length) for low, length in zip(self.start, self.shape, strict=True))


@dataclass(frozen=True)
class Grid:
    """The geometry of a whole lattice.

    Attributes:
        shape: The nodes along each axis; on a crystal, the cells. With several nodes in a cell there is one more axis,
            of sublattices, which is never cut and has nothing beyond its ends.
        walls: For each axis, its low and its high wall, or None if it is periodic.
        crystal: The unit cell and its bonds, or None for a plain lattice.
    """

    shape: tuple[int, ...]
    walls: tuple[tuple[Wall, Wall] | None, ...]
    crystal: Crystal | None = None

    @property
    def ndim(self) -> int:
        """The number of axes of the lattice's arrays, with that of the sublattices."""
        return len(self.shape)

    @property
    def axes(self) -> int:
        """The number of axes that run through space."""
        if self.sublattices > 1:
            return self.ndim - 1
        return self.ndim

    @property
    def dims(self) -> tuple[str, ...]:
        """The name of each axis in the dataset."""
        names = ("x", "y", "z")[: self.axes]
        if self.sublattices > 1:
            return (*names, SUBLATTICE)
        return names

    @property
    def size(self) -> int:
        """The number of nodes in the lattice."""
        return math.prod(self.shape)

    @property
    def sublattices(self) -> int:
        """The number of nodes in a unit cell."""
        return len(self.crystal.names) if self.crystal else 1

    @property
    def span(self) -> int:
        """The most cells that a step to a neighbour crosses along one axis."""
        return self.crystal.span if self.crystal else 1

    @property
    def whole(self) -> Box:
        """The box of all the nodes."""
        return Box((0,) * self.ndim, self.shape)

    def whole_cells(self, sides: Iterable[int]) -> tuple[int, ...]:
        """Return the shape of a box that has these sides in space, and every sublattice."""
        in_space = tuple(sides)[: self.axes]
        return in_space + self.shape[self.axes :]

    def coordinates(self, box: Box) -> tuple[np.ndarray, ...]:
        """Return the lattice coordinates of a box's nodes, as one array for each axis. They broadcast to its shape."""
        along_axes = []
        for span, size in zip(box.slices, self.shape, strict=True):
            along_axes.append(np.arange(span.start, span.stop) % size)
        return np.ix_(*along_axes)

    def node_ids(self, box: Box) -> np.ndarray:
        """Return the number of each node of a box. The lattice's nodes are numbered in row-major order."""
        ids = np.zeros((), np.uint64)
        for coordinate, size in zip(self.coordinates(box), self.shape, strict=True):
            ids = ids * np.uint64(size) + coordinate.astype(np.uint64)
        return ids

    def around(self, box: Box, reach: int) -> tuple[Box, Slices]:
        """Return a box grown by the nodes that it reads within `reach` steps, and its own place in the grown one."""
        margin = reach * self.span
        spans = []
        place = []
        for span, size, walls in zip(box.slices, self.shape, self.walls, strict=True):
            low = span.start - margin
            high = span.stop + margin
            if walls:
                low = max(low, 0)
                high = min(high, size)
            spans.append((low, high))
            place.append(slice(span.start - low, span.stop - low))
        return box_of(spans), tuple(place)


def box_of(spans: list[tuple[int, int]]) -> Box:
    """Return the box that runs from low up to high on each axis."""
    start = tuple(low for low, _ in spans)
    shape = tuple(high - low for low, high in spans)
    return Box(start, shape)


def span_overlaps(source: slice, target: slice, period: int) -> Iterator[tuple[slice, slice]]:
    """Yield each stretch in which two spans of a ring overlap, as a slice of the first and a slice of the second."""
    first_lap = (target.start - source.stop) // period + 1
    for shift in range(first_lap * period, target.stop - source.start, period):
        shifted_start = source.start + shift
        low = max(shifted_start, target.start)
        high = min(source.stop + shift, target.stop)
        in_source = slice(low - shifted_start, high - shifted_start)
        in_target = slice(low - target.start, high - target.start)
        yield in_source, in_target


def offsets(ndim: int, radius: int, moore: bool) -> list[tuple[int, ...]]:
    """List every displacement of 1 to `radius` steps, in lexicographic order. With `moore`, a step may be diagonal."""
    found = []
    for offset in itertools.product(range(-radius, radius + 1), repeat=ndim):
        lengths = [abs(step) for step in offset]
        steps = max(lengths, default=0) if moore else sum(lengths)
        if 0 < steps <= radius:
            found.append(offset)
    return found
