"""A box of the lattice laid out flat for kernels, with ghost cells around it."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid, Wall, offsets
from gridfas.geometry.lattice.crystal import Crystal, Step

SEGMENT = 64  # cells; kernels scan whole segments, so this much slack lies at both ends of an array
OUTSIDE, MISSING, NEAR_SEAM, NEAR_WALL, LOSES_WRITES = 1, 2, 4, 8, 16
HOME, FLAGS, STRIDES = 0, 1, 2  # slots of `PaddedTile.links`; strides, origin and period follow by axis
BONDS = -2  # with several sublattices, the flat offset of each bond
AT_EDGE = -1  # the last slot: 0 while no node at hand is near a seam or a wall, so that the tables can be skipped


def aligned(count: int, dtype: np.dtype, at: int = 0) -> np.ndarray:
    """Zeros, of which number `at` starts a cache line."""
    raw = np.zeros(count * dtype.itemsize + 64, np.uint8)
    skip = -(raw.ctypes.data + at * dtype.itemsize) % 64
    return raw[skip : skip + count * dtype.itemsize].view(dtype)


def reciprocal(stride: int) -> tuple[int, int]:
    """A factor and a shift that divide a flat index by `stride`, exactly below 2³⁰ cells."""
    shift = 30 + (stride - 1).bit_length()
    return -(-(1 << shift) // stride), shift


class PaddedTile:
    """A box with its ghost cells, and the ways between its own shape and a flat array.

    Each side of the box is a cut (its rim is frozen), a wall, or a seam (the box spans a periodic axis).
    """

    def __init__(self, grid: Grid, box: Box, rim: int, nodes_aligned: bool = False) -> None:
        self.grid, self.box, self.rim = grid, box, rim
        self._aligned_at = rim if nodes_aligned else 0  # a row's first node starts a cache line, or its first ghost
        # The scan tries one sublattice's offsets on all, which may lead one cell further.
        self.pads = (rim + 1,) * grid.axes + (0,) if grid.sublattices > 1 else (rim,) * grid.ndim
        padded = [length + 2 * pad for length, pad in zip(box.shape, self.pads, strict=True)]
        if grid.axes == grid.ndim > 1 and padded[-1] > 32:
            padded[-1] += -padded[-1] % 16  # rows are whole cache lines, for items of 4 bytes or more
        self.shape = tuple(padded)
        self.strides = tuple(math.prod(padded[axis + 1 :]) for axis in range(grid.ndim))
        self.cells = (math.prod(padded) // SEGMENT + 3) * SEGMENT
        self.everything = tuple(slice(0, length) for length in box.shape)
        self.inner = tuple(slice(pad, pad + length) for length, pad in zip(box.shape, self.pads, strict=True))

    def is_seam(self, axis: int) -> bool:
        span = self.box.slices[axis]
        return not self.grid.walls[axis] and (span.start, span.stop) == (0, self.grid.shape[axis])

    def wall(self, axis: int, high: bool) -> Wall | None:
        walls, span = self.grid.walls[axis], self.box.slices[axis]
        touches = span.stop == self.grid.shape[axis] if high else span.start == 0
        return walls[high] if walls and touches else None

    def padded(self, flat: np.ndarray) -> np.ndarray:
        return flat[..., SEGMENT : SEGMENT + math.prod(self.shape)].reshape(*flat.shape[:-1], *self.shape)

    def nodes(self, flat: np.ndarray) -> np.ndarray:
        """A view of the box's own nodes."""
        return self.padded(flat)[(slice(None),) * (flat.ndim - 1) + self.inner]

    def indices(self, part: tuple[slice, ...]) -> np.ndarray:
        """The flat indices of a part of the box."""
        along = (
            (np.arange(s.start, s.stop) + pad) * n for s, pad, n in zip(part, self.pads, self.strides, strict=True)
        )
        return sum(np.ix_(*along), start=np.array(SEGMENT)).ravel()

    def blank(self, dtype: Any) -> np.ndarray:
        return aligned(self.cells, np.dtype(dtype), self._aligned_at)

    def ghosts(self, flat: np.ndarray, axis: int, high: bool) -> np.ndarray:
        span = slice(self.inner[axis].stop, None) if high else slice(0, self.pads[axis])
        return self.padded(flat)[(slice(None),) * axis + (span,)]

    def _sides(self) -> list[tuple[int, bool, Wall | None]]:
        return [(axis, high, self.wall(axis, high)) for axis in range(self.grid.axes) for high in (False, True)]

    def lay(self, values: np.ndarray, field: str = "", beyond: float = 0) -> np.ndarray:
        """`values` laid out flat. Ghosts hold the field's value on a fixed wall, and else `beyond`."""
        flat = self.blank(values.dtype)
        self.nodes(flat)[...] = values
        for axis, high, wall in self._sides():
            if wall or beyond:
                self.ghosts(flat, axis, high)[...] = dict(wall.values if wall else ()).get(field, beyond)
        return flat

    @cached_property
    def interior(self) -> tuple[slice, ...]:
        """The nodes that may fire, as slices of the box."""

        def frozen(axis: int, high: bool) -> int:
            return 0 if self.is_seam(axis) or self.wall(axis, high) else self.rim

        return tuple(
            slice(frozen(axis, False), max(length - frozen(axis, True), 0))
            for axis, length in enumerate(self.box.shape)
        )

    def _flat(self, steps: list[Step], own: int) -> np.ndarray:
        cells = np.array([cells for cells, _ in steps], np.int64).reshape(-1, self.grid.axes)
        targets = np.array([target for _, target in steps], np.int64)
        return cells @ np.array(self.strides[: self.grid.axes]) + targets - own

    def offsets_within(self, radius: int, moore: bool) -> list[np.ndarray]:
        """For each sublattice, the flat offsets of the other nodes that are at most `radius` steps away."""
        crystal = self.grid.crystal
        balls = (
            crystal.within(radius) if crystal else [[(cells, 0) for cells in offsets(self.grid.ndim, radius, moore)]]
        )
        return [self._flat(steps, own) for own, steps in enumerate(balls)]

    def folds(self, axis: int) -> np.ndarray:
        """For each padded coordinate, the one whose value it shows: wrapped, mirrored or itself."""
        length, pad = self.box.shape[axis], self.pads[axis]
        at = np.arange(self.shape[axis]) - pad
        if self.is_seam(axis):
            return at % length + pad
        mirrored = np.minimum(at % (2 * length), 2 * length - 1 - at % (2 * length))
        for high, ghost in ((False, at < 0), (True, at >= length)):
            # Only at() sees a mirror image. On a crystal it would not even be a neighbour.
            if (wall := self.wall(axis, high)) and wall.kind == "no-flux" and not self.grid.crystal:
                at = np.where(ghost, mirrored, at)
        return at + pad

    def _ways_home(self) -> np.ndarray:
        """What `emit_home` reads: three numbers for each axis in space, and then a table for each.

        The numbers are a `reciprocal` of the stride and the start of the table. That holds the flat offset from each
        padded coordinate to its fold. One table over all cells would seldom be in the cache.
        """
        axes = range(self.grid.axes)
        tables = [(self.folds(axis) - np.arange(self.shape[axis])) * self.strides[axis] for axis in axes]
        starts = np.cumsum([3 * len(tables), *map(len, tables)])
        return np.concatenate([*((*reciprocal(self.strides[axis]), starts[axis]) for axis in axes), *tables])

    def _flags(self) -> np.ndarray:
        flags = self.blank(np.uint8)
        for axis, high, wall in self._sides():
            if wall:
                kinds = {"fixed": LOSES_WRITES, "open": LOSES_WRITES | MISSING, "no-flux": MISSING}
                self.ghosts(flags, axis, high)[...] |= kinds[wall.kind] | OUTSIDE * wall.is_real
            if wall or self.is_seam(axis):
                edge = slice(-self.rim, None) if high else slice(0, self.rim)
                self.nodes(flags)[(slice(None),) * axis + (edge,)] |= NEAR_WALL if wall else NEAR_SEAM
        return flags

    def links(self, folded: bool, stencil: bool) -> tuple[Any, ...]:
        """What `LatticeTopology` reads."""
        homes = self._ways_home() if folded and not stencil else np.zeros(1, np.int64)
        flags = self._flags() if folded else np.zeros(1, np.uint8)
        origin = (start - pad for start, pad in zip(self.box.start, self.pads, strict=True))
        bonds = (self._bond_offsets(self.grid.crystal),) if self.grid.crystal and self.grid.sublattices > 1 else ()
        return (homes, flags, *self.strides, *origin, *self._periods(), *bonds, 1)

    def _periods(self) -> list[int]:
        """List the size at which positions wrap around on each axis. Between walls they do not, and it is -1."""
        axes = zip(self.grid.shape, self.grid.walls, strict=True)
        return [-1 if walls and walls[0].is_real else size for size, walls in axes]

    def _bond_offsets(self, crystal: Crystal) -> np.ndarray:
        table = np.zeros((len(crystal.bonds), crystal.most_neighbours), np.int64)
        for own, bonds in enumerate(crystal.bonds):
            table[own, : len(bonds)] = self._flat([(bond.cells, bond.target) for bond in bonds], own)
        return table.ravel()
