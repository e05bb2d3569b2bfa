"""Step the cells of a lattice's stencil along rows. Compiled code sees every tile as having the axes x, y and z."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba.extending import register_jitable

from gridfas.kernels.lattice.padded_tile import SEGMENT, STRIDES, PaddedTile
from gridfas.kernels.stencils.cells import cell_stepper
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.faults import DeferredFault
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.node_type import LINKS

X, Y, Z = range(3)
GANG = 4  # a *gang* is so many rows that are stepped in one loop; `step_gang` spells each one out

T = TypeVar("T")


def as_three(values: Iterable[T], filler: T) -> tuple[T, T, T]:
    """Spread one value for each axis of a lattice over x, y and z. A 1D lattice has only z, and a 2D one x and z."""
    given = tuple(values)
    if len(given) == 1:
        return filler, filler, given[0]
    if len(given) == 2:
        return given[0], filler, given[1]
    x, y, z = given
    return x, y, z


def three_axes(array: np.ndarray) -> np.ndarray:
    """Return a view of a tile's array with the axes x, y and z."""
    return array.reshape(as_three(array.shape, 1))


class Axes(NamedTuple):
    """A tile along x, y and z. Its shape is (1, 1, n) in 1D, and (n, 1, m) in 2D."""

    shape: tuple[int, int, int]
    first: tuple[int, int, int]  # the padded coordinates of its first node
    strides: tuple[int, int]  # of x and y; that of z is 1
    origin: tuple[int, int, int]  # the lattice coordinates of its first node
    extent: tuple[int, int, int]  # the shape of the whole lattice

    @classmethod
    def of(cls, tile: PaddedTile) -> "Axes":
        """Describe a padded tile."""
        origin = [start % size for start, size in zip(tile.box.start, tile.grid.shape, strict=True)]
        stride_x, stride_y, _ = as_three(tile.strides, 0)
        return cls(
            shape=as_three(tile.box.shape, 1),
            first=as_three(tile.pads, 0),
            strides=(stride_x, stride_y),
            origin=as_three(origin, 0),
            extent=as_three(tile.grid.shape, 1),
        )


@register_jitable(**INLINE)
def row_start(axes: Axes, x: int, y: int) -> int:
    """Return the flat index of the first node of a row."""
    return SEGMENT + (x + axes.first[X]) * axes.strides[X] + (y + axes.first[Y]) * axes.strides[Y] + axes.first[Z]


@register_jitable(**INLINE)
def _wrapped(axes: Axes, axis: int, at: int) -> int:
    """Turn a coordinate in the tile into one in the lattice, wrapped around its end."""
    place = axes.origin[axis] + at
    return place - axes.extent[axis] if place >= axes.extent[axis] else place


def _position_finder(compiler: Compiler) -> Any:
    """Build the function (axes, x, y, z) that gives three numbers, of which the last `ndim` are a node's position."""
    if compiler.spec.topology.ndim == 3:
        return compiler.inline(lambda axes, x, y, z: (_wrapped(axes, X, x), _wrapped(axes, Y, y), _wrapped(axes, Z, z)))
    return compiler.inline(lambda axes, x, y, z: (0, _wrapped(axes, X, x), _wrapped(axes, Z, z)))


def span_stepper(compiler: Compiler) -> Any:
    """Build the function that steps a span of one row."""
    step_cell = cell_stepper(compiler)
    position = _position_finder(compiler)

    @compiler.inline
    def step_span(model: Any, cells: Any, axes: Axes, time: float, x: int, y: int, low: int, high: int) -> None:
        """Step the cells from `low` up to `high` of the row (x, y)."""
        row = row_start(axes, x, y)
        failed = 0
        for z in range(low, high):
            failed |= step_cell(model, cells, row + z, time, position(axes, x, y, z))
        if failed:
            raise DeferredFault

    return step_span


def gang_stepper(compiler: Compiler) -> Any:
    """Build the function that steps the same span of `GANG` rows in one loop, where they share their loads."""
    step_cell = cell_stepper(compiler)
    position = _position_finder(compiler)

    @compiler.inline
    def step_gang(model: Any, cells: Any, axes: Axes, time: float, x: int, y: int, low: int, high: int) -> None:
        """Step the cells from `low` up to `high` of the rows (x, y) to (x + 3, y)."""
        row = row_start(axes, x, y)
        down = cells[LINKS][STRIDES]  # the rule's own stride, so that LLVM sees the rows' loads meet
        failed = 0
        for z in range(low, high):
            failed |= step_cell(model, cells, row + z, time, position(axes, x, y, z))
            failed |= step_cell(model, cells, row + z + down, time, position(axes, x + 1, y, z))
            failed |= step_cell(model, cells, row + z + 2 * down, time, position(axes, x + 2, y, z))
            failed |= step_cell(model, cells, row + z + 3 * down, time, position(axes, x + 3, y, z))
        if failed:
            raise DeferredFault

    return step_gang
