"""A box of the lattice laid out flat for kernels, with ghost cells around it.

A *padded coordinate* counts from the first ghost of an axis. A ghost's *home* is the node that it stands for: the one
across a seam, or its image in a wall.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from gridfas.geometry.lattice.boxes import Box, Grid, offsets
from gridfas.geometry.lattice.crystal import Crystal, Step
from gridfas.geometry.lattice.walls import Wall
from gridfas.kernels.laid_out import LinkTables

SEGMENT = 64  # cells; kernels scan whole segments, so this much slack lies at both ends of an array
_LINE_BYTES = 64  # in a cache line

# The bits of a cell's flags
OUTSIDE = 1  # a ghost beyond a real wall
MISSING = 2  # a ghost that is not among an event's neighbours
NEAR_SEAM = 4  # a node within a rim's width of a seam
NEAR_WALL = 8  # a node within a rim's width of a wall
LOSES_WRITES = 16  # a ghost beyond a wall that shows no node there

# The slots of `PaddedTile.links`
HOME = 0  # the table that leads from a ghost to its home
FLAGS = 1  # the flags of each cell
STRIDES = 2  # from here on: the stride of each axis, then the origin of each, and then the period of each
BONDS = -2  # with several sublattices, the flat offset of each bond
AT_EDGE = -1  # 0 while no node at hand is near a seam or a wall, so that the tables can be skipped


def aligned(count: int, dtype: npt.DTypeLike, at: int = 0) -> np.ndarray:
    """Make an array of zeros in which item number `at` starts a cache line."""
    itemsize = np.dtype(dtype).itemsize
    raw = np.zeros(count * itemsize + _LINE_BYTES, np.uint8)
    skip = -(raw.ctypes.data + at * itemsize) % _LINE_BYTES
    return raw[skip : skip + count * itemsize].view(dtype)


def reciprocal(stride: int) -> tuple[int, int]:
    """Return a factor and a shift with which `index * factor >> shift` is `index // stride`, below 2³⁰ cells."""
    shift = 30 + (stride - 1).bit_length()
    factor = ((1 << shift) + stride - 1) // stride
    return factor, shift


class Side(NamedTuple):
    """One end of a tile along an axis, with the wall that is there, if any."""

    axis: int
    is_high: bool
    wall: Wall | None


class PaddedTile:
    """A box with its ghost cells, and the ways between its own shape and a flat array.

    Each side of the box is a cut (its rim is frozen), a wall, or a seam (the box spans a periodic axis).

    Attributes:
        grid: The whole lattice.
        box: The tile's own nodes.
        rim: How many cells the rule reaches along an axis, in reading and writing together.
        pads: The number of ghosts before the first node of each axis.
        shape: The shape with the ghosts.
        strides: The flat offset of a step along each axis.
        cells: The length of a flat array.
        everything: The slices of the box that hold all its nodes.
        inner: The slices of the padded shape that hold the nodes.
    """

    def __init__(self, grid: Grid, box: Box, rim: int, nodes_aligned: bool = False) -> None:
        self.grid = grid
        self.box = box
        self.rim = rim
        self._aligned_at = rim if nodes_aligned else 0  # a row's first node starts a cache line, or its first ghost
        self.pads = (rim,) * grid.ndim
        if grid.sublattices > 1:
            # The scan tries one sublattice's offsets on all, which may lead one cell further.
            self.pads = (rim + 1,) * grid.axes + (0,)
        padded = [length + 2 * pad for length, pad in zip(box.shape, self.pads, strict=True)]
        if grid.sublattices == 1 and grid.ndim > 1 and padded[-1] > 32:
            padded[-1] += -padded[-1] % 16  # rows are whole cache lines, for items of 4 bytes or more
        self.shape = tuple(padded)
        self.strides = tuple(math.prod(padded[axis + 1 :]) for axis in range(grid.ndim))
        self.cells = (math.prod(padded) // SEGMENT + 3) * SEGMENT
        self.everything = tuple(slice(0, length) for length in box.shape)
        self.inner = tuple(slice(pad, pad + length) for length, pad in zip(box.shape, self.pads, strict=True))

    def is_seam(self, axis: int) -> bool:
        """Tell whether the box spans a periodic axis, and so meets itself across it."""
        is_whole = self.box.start[axis] == 0 and self.box.shape[axis] == self.grid.shape[axis]
        return is_whole and not self.grid.walls[axis]

    def ends(self, axis: int) -> tuple[Side, Side]:
        """Return the low and the high side of the box along an axis."""
        low_wall, high_wall = self.grid.walls[axis] or (None, None)
        span = self.box.slices[axis]
        if span.start != 0:
            low_wall = None
        if span.stop != self.grid.shape[axis]:
            high_wall = None
        return Side(axis, False, low_wall), Side(axis, True, high_wall)

    def sides(self) -> Iterator[Side]:
        """Yield both sides of the box along each axis in space."""
        for axis in range(self.grid.axes):
            yield from self.ends(axis)

    def from_side(self, side: Side, inwards: int) -> int:
        """Return the padded coordinate that lies so many cells in from a side's last node. Ghosts lie at -1, -2, …"""
        nodes = self.inner[side.axis]
        if side.is_high:
            return nodes.stop - 1 - inwards
        return nodes.start + inwards

    @cached_property
    def interior(self) -> tuple[slice, ...]:
        """The nodes that may fire, as slices of the box."""
        spans = []
        for axis, length in enumerate(self.box.shape):
            low, high = self.ends(axis)
            stop = max(length - self._frozen_depth(high), 0)
            spans.append(slice(self._frozen_depth(low), stop))
        return tuple(spans)

    def _frozen_depth(self, side: Side) -> int:
        """Count the layers of nodes that are frozen at a side. Only a cut has any."""
        if side.wall or self.is_seam(side.axis):
            return 0
        return self.rim

    def blank(self, dtype: npt.DTypeLike) -> np.ndarray:
        """Make a flat array of zeros."""
        return aligned(self.cells, dtype, self._aligned_at)

    def padded(self, flat: np.ndarray) -> np.ndarray:
        """Return a view of a flat array, or of a stack of them, in the padded shape."""
        used = flat[..., SEGMENT : SEGMENT + math.prod(self.shape)]
        return used.reshape(*flat.shape[:-1], *self.shape)

    def nodes(self, flat: np.ndarray) -> np.ndarray:
        """Return a view of the box's own nodes in a flat array, or in a stack of them."""
        whole_stack = (slice(None),) * (flat.ndim - 1)
        return self.padded(flat)[whole_stack + self.inner]

    def _ghosts(self, flat: np.ndarray, side: Side) -> np.ndarray:
        """Return a view of the ghosts beyond one side."""
        nodes = self.inner[side.axis]
        span = slice(nodes.stop, None) if side.is_high else slice(0, nodes.start)
        return _along(self.padded(flat), side.axis, span)

    def indices(self, part: tuple[slice, ...]) -> np.ndarray:
        """Return the flat index of each node in a part of the box."""
        along_axes = []
        for span, pad, stride in zip(part, self.pads, self.strides, strict=True):
            along_axes.append((np.arange(span.start, span.stop) + pad) * stride)
        return sum(np.ix_(*along_axes), start=np.array(SEGMENT)).ravel()

    def lay(self, values: np.ndarray, field: str = "", beyond: float = 0) -> np.ndarray:
        """Copy the nodes' values into a flat array. Ghosts hold the value that a wall gives `field`, or `beyond`."""
        flat = self.blank(values.dtype)
        self.nodes(flat)[...] = values
        for side in self.sides():
            if side.wall:
                self._ghosts(flat, side)[...] = side.wall.value_of(field, beyond)
            elif beyond:
                self._ghosts(flat, side)[...] = beyond
        return flat

    def offsets_within(self, radius: int, moore: bool) -> list[np.ndarray]:
        """List, for each sublattice, the flat offsets of the other nodes that are at most `radius` steps away."""
        if self.grid.crystal:
            by_sublattice = self.grid.crystal.within(radius)
        else:
            steps = [(cells, 0) for cells in offsets(self.grid.ndim, radius, moore)]
            by_sublattice = [steps]
        return [self._flat_offsets(steps, own) for own, steps in enumerate(by_sublattice)]

    def _flat_offsets(self, steps: list[Step], own: int) -> np.ndarray:
        """Turn steps that start on the sublattice `own` into flat offsets."""
        cells = np.array([cells for cells, _ in steps], np.int64).reshape(-1, self.grid.axes)
        targets = np.array([target for _, target in steps], np.int64)
        return cells @ np.array(self.strides[: self.grid.axes]) + targets - own

    def wrapped(self, axis: int) -> np.ndarray:
        """Return each padded coordinate of an axis; but for a ghost across a seam, that of its node."""
        coordinates = np.arange(self.shape[axis])
        if not self.is_seam(axis):
            return coordinates
        pad = self.pads[axis]
        return (coordinates - pad) % self.box.shape[axis] + pad

    def _homes(self, axis: int) -> np.ndarray:
        """Return, for each padded coordinate of an axis, the one that an event finds there."""
        homes = self.wrapped(axis)
        if self.grid.crystal:  # only at() sees an image in a wall, and on a crystal it would not even be a neighbour
            return homes
        for side in self.ends(axis):
            if side.wall is None:
                continue
            for depth in range(1, self.rim + 1):
                image = side.wall.image(depth, self.box.shape[axis])
                if image is not None:
                    homes[self.from_side(side, -depth)] = self.from_side(side, image)
        return homes

    def _home_table(self) -> np.ndarray:
        """Make the array that `emit_home` reads: three numbers for each axis in space, and then a table for each.

        The numbers are the `reciprocal` of the stride and the start of the table. That holds the flat offset from each
        padded coordinate to its home. One table over all cells would seldom be in the cache.
        """
        header: list[int] = []
        tables = []
        start = 3 * self.grid.axes
        for axis in range(self.grid.axes):
            stride = self.strides[axis]
            header += [*reciprocal(stride), start]
            steps_home = self._homes(axis) - np.arange(self.shape[axis])
            tables.append(steps_home * stride)
            start += self.shape[axis]
        return np.concatenate([header, *tables])

    @cached_property
    def flags(self) -> np.ndarray:
        """The flags of each cell, which tell the ghosts of walls, and the nodes that are near a wall or a seam."""
        flags = self.blank(np.uint8)
        for side in self.sides():
            span = slice(-self.rim, None) if side.is_high else slice(0, self.rim)
            near_side = _along(self.nodes(flags), side.axis, span)
            if side.wall:
                self._ghosts(flags, side)[...] |= _flags_beyond(side.wall, self.box.shape[side.axis])
                near_side |= NEAR_WALL
            elif self.is_seam(side.axis):
                near_side |= NEAR_SEAM
        return flags

    def links(self, folded: bool, is_stencil: bool) -> LinkTables:
        """Return the tables and numbers that `LatticeTopology` reads. One that it will not read is a single zero."""
        homes = np.zeros(1, np.int64)
        flags = np.zeros(1, np.uint8)
        if folded:
            flags = self.flags
            if not is_stencil:
                homes = self._home_table()
        origin = [start - pad for start, pad in zip(self.box.start, self.pads, strict=True)]
        links: list[np.ndarray | int] = [homes, flags, *self.strides, *origin, *self._periods()]
        if self.grid.crystal and self.grid.sublattices > 1:
            links.append(self._bond_offsets(self.grid.crystal))
        links.append(1)  # AT_EDGE: the tables start switched on
        return tuple(links)

    def _periods(self) -> list[int]:
        """List the size at which positions wrap around on each axis. Between walls they do not, and it is -1."""
        periods = []
        for size, walls in zip(self.grid.shape, self.grid.walls, strict=True):
            has_walls = walls is not None and walls[0].is_real
            periods.append(-1 if has_walls else size)
        return periods

    def _bond_offsets(self, crystal: Crystal) -> np.ndarray:
        """Return the flat offset of each bond, in a row of `most_neighbours` for each sublattice."""
        table = np.zeros((len(crystal.bonds), crystal.most_neighbours), np.int64)
        for own, bonds in enumerate(crystal.bonds):
            steps = [(bond.cells, bond.target) for bond in bonds]
            table[own, : len(bonds)] = self._flat_offsets(steps, own)
        return table.ravel()


def _along(array: np.ndarray, axis: int, span: slice) -> np.ndarray:
    """Return a view of an array that is sliced along one axis."""
    earlier_axes = (slice(None),) * axis
    return array[*earlier_axes, span]


def _flags_beyond(wall: Wall, length: int) -> int:
    """Return the flags of the ghosts beyond a wall, on an axis of `length` nodes."""
    flags = 0
    if wall.is_real:
        flags |= OUTSIDE
    if not wall.is_reservoir:
        flags |= MISSING
    if wall.image(1, length) is None:
        flags |= LOSES_WRITES
    return flags
