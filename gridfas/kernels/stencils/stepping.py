"""The compiled loop that steps a lattice's tile, in an order that stays in cache.

The tile is cut into *blocks*: a gang of rows along x, by a strip along y and z. A block is taken through many levels
before the next is begun. With each level it leans back by the rule's reach, so all that it reads has been stepped far
enough by the blocks before it. Around a seam, what leans out at one end of an axis comes in at the other, as a second
*lap*. Within a block, only the spans that `spans.py` has listed are stepped.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gridfas.kernels.cell_copies import frame_recorder
from gridfas.kernels.stencils.ghosts import ghost_refresher
from gridfas.kernels.stencils.rows import GANG, Axes, X, Y, Z, gang_stepper, row_start, span_stepper
from gridfas.kernels.stencils.shares import Share
from gridfas.kernels.stencils.spans import HIGH, LOW, NEXT
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.fragments import INLINE, prefetch, stand_apart
from gridfas.rules.compiled.node_type import FIELDS, KERNEL_ARRAYS
from gridfas.rules.rule import Rule

u64 = np.uint64


class Blocking(NamedTuple):
    """How a tile is cut into blocks."""

    depth: int  # how many levels a block is taken through
    strip: tuple[int, int]  # a block's width along y and z
    skew: tuple[int, int, int]  # how many cells it leans back with each level, along each axis
    shares: tuple[Share, ...]  # the cells that the blocks cover between them, along each axis


class Round(NamedTuple):
    """The work of one call of the kernel. Levels count from `base`."""

    base: int
    levels: tuple[int, int]  # the call steps from the first up to the second
    times: Array  # by level, the time at which its step starts
    frame_after: Array  # by level, the frame that its step ends in, or -1
    heads: Array  # as in `SpanLists`
    spans: Array  # as in `SpanLists`
    gang: Array  # scratch: the LOW, HIGH and NEXT of the current span in each row of a gang
    has_live_ghosts: bool  # whether some ghosts follow the nodes
    blocking: Blocking


def line_cells(rule: Rule) -> int:
    """Count the cells in a cache line. Spans start at whole lines, since a vector that straddles two is slow."""
    return 64 // rule.changing[0].dtype.itemsize


def _gang_rows(compiler: Compiler) -> int:
    """Return how many rows a gang has. A 1D tile is one row."""
    return GANG if compiler.spec.topology.ndim > 1 else 1


@register_jitable(**INLINE)
def _fronts(blocking: Blocking, axis: int, width: int, depth: int) -> range:
    """Return where along an axis each block of this `width` starts, at the first of its `depth` levels."""
    share = blocking.shares[axis]
    lost_by_leaning = (share.high_slope + blocking.skew[axis]) * (depth - 1)
    return range(share.low, share.high + lost_by_leaning, width)


@register_jitable(**INLINE)
def _covered(shape: Any, blocking: Blocking, axis: int, front: int, width: int, lag: int, lap: int) -> tuple[int, int]:
    """Return the range of coordinates along an axis that the block at `front` covers, `lag` levels above its first.

    With `lap` 0, that is the part before the end of the axis. With `lap` 1, it is the part that has crossed the seam.
    """
    share = blocking.shares[axis]
    start = front - blocking.skew[axis] * lag
    low = max(start, share.low + share.low_slope * lag)
    high = min(start + width, share.high + share.high_slope * lag)
    passed = lap * shape[axis]
    return max(low - passed, 0), min(high - passed, shape[axis])


def _span_walkers(compiler: Compiler) -> tuple[Any, Any]:
    """Build the functions that walk the lists of spans of a gang's rows side by side, in `Round.gang`."""
    rows = _gang_rows(compiler)
    line = line_cells(compiler.rule)

    @compiler.inline
    def open_lists(todo: Round, level: int, x: int, y: int, x_range: Any) -> int:
        """Point each row of the gang from `x` on at its first span, if it is in `x_range`. Return 0 if none has one."""
        from_x, to_x = x_range
        last = len(todo.heads) - 1
        pending = 0
        for row in range(rows):
            prefetch(todo.heads[min(x + row + 2 * GANG, last), y], level)  # the list is far larger than the cache
            prefetch(todo.spans[todo.heads[min(x + row + GANG, last), y, level]], 0)
            todo.gang[row, NEXT] = todo.heads[x + row, y, level] if from_x <= x + row < to_x else 0
            pending |= todo.gang[row, NEXT]
        return pending

    @compiler.inline
    def next_spans(gang: Array, spans: Array, from_z: int, to_z: int) -> tuple[int, int, int]:
        """Move each row on to its next span, clipped to the block.

        Returns the start and the stop of the whole cache lines that all rows have, and 0 if no row has a further span.
        """
        start = from_z
        stop = to_z
        pending = 0
        for row in range(rows):
            span = u64(gang[row, NEXT])
            low = max(spans[span, LOW], from_z)
            high = min(spans[span, HIGH], to_z)
            following = spans[span, NEXT]
            gang[row, LOW] = low
            gang[row, HIGH] = high
            gang[row, NEXT] = following
            start = max(start, low)
            stop = min(stop, high)
            pending |= following
        start += -start & (line - 1)  # rounded up to a whole line
        shared = max(stop - start, 0) & -line if rows > 1 else 0  # and this is rounded down
        return start, start + shared, pending

    return open_lists, next_spans


def _block_stepper(compiler: Compiler) -> Any:
    """Build the function that takes one block through one level."""
    open_lists, next_spans = _span_walkers(compiler)
    step_span = span_stepper(compiler)
    step_gang = gang_stepper(compiler)
    refresh_ghosts = ghost_refresher(compiler)
    record = frame_recorder(compiler)
    rows = _gang_rows(compiler)
    reach = compiler.rule.reach

    @compiler.inline
    def step_block(
        model: Any, cells: Any, frames: Any, ghosts: Any, axes: Axes, todo: Round, level: int, x: int, block: Any
    ) -> None:
        """Step the gang of rows from `x` on by one level, within `block`, and save it if the step ends in a frame.

        `block` is a range along each of x, y and z. The rows are stepped in one loop where all their spans overlap, and
        each alone elsewhere.
        """
        stand_apart()
        x_range, (from_y, to_y), (from_z, to_z) = block
        gang = todo.gang
        time = todo.times[level]
        for y in range(from_y, to_y):
            pending = open_lists(todo, level, x, y, x_range)
            while pending:
                start, stop, pending = next_spans(gang, todo.spans, from_z, to_z)
                for row in range(rows):
                    low = gang[row, LOW]
                    high = gang[row, HIGH]
                    if low < high and todo.has_live_ghosts:
                        at_x = x + row + axes.first[X]
                        at_y = y + axes.first[Y]
                        refresh_ghosts(cells[FIELDS], ghosts, axes.strides, at_x, at_y, low + reach, high + reach)
                    if low < start or stop < high:
                        for is_after in range(2):  # a loop compiles the rule only once for both ends of the span
                            begin, end = (max(stop, low), high) if is_after else (low, min(start, high))
                            step_span(model, cells, axes, time, x + row, y, begin, end)
                if rows > 1:
                    step_gang(model, cells, axes, time, x, y, start, stop)
                frame = todo.frame_after[level]
                if frame >= 0:
                    for row in range(rows):
                        for z in range(gang[row, LOW], gang[row, HIGH]):
                            record(frames, cells[KERNEL_ARRAYS], frame, row_start(axes, x + row, y) + z)

    return step_block


def step_skewed(compiler: Compiler) -> Any:
    """Build the kernel that steps the spans of a `Round`, in blocks that lean back in time."""
    as_model = compiler.model_maker()
    step_block = _block_stepper(compiler)
    rows = _gang_rows(compiler)

    @compiler.inline
    def kernel(
        constants: Any, even: Any, odd: Any, links: Any, frames: Any, ghosts: Any, axes: Axes, todo: Round
    ) -> None:
        """Step the buffers `even` and `odd` in place. `ghosts` holds the ghost table of each axis."""
        model = as_model(constants)
        shape = axes.shape
        blocking = todo.blocking
        width_y, width_z = blocking.strip
        first_level, last_level = todo.levels
        shares = blocking.shares
        crosses_seams = max(shares[X].high_slope, shares[Y].high_slope, shares[Z].high_slope) > 0
        for first in range(first_level, last_level, blocking.depth):
            depth = min(blocking.depth, last_level - first)
            for front_y in _fronts(blocking, Y, width_y, depth):
                for front_z in _fronts(blocking, Z, width_z, depth):
                    for front_x in _fronts(blocking, X, rows, depth):
                        for lag in range(depth):
                            level = first + lag
                            cells = (odd, even, links) if (todo.base + level) & 1 else (even, odd, links)
                            for laps in range(8 if crosses_seams else 1):  # a bit for the lap of each axis
                                lap_x = laps & 1
                                xs = _covered(shape, blocking, X, front_x, rows, lag, lap_x)
                                ys = _covered(shape, blocking, Y, front_y, width_y, lag, laps >> 1 & 1)
                                zs = _covered(shape, blocking, Z, front_z, width_z, lag, laps >> 2)
                                if xs[LOW] < xs[HIGH] and ys[LOW] < ys[HIGH] and zs[LOW] < zs[HIGH]:
                                    x = front_x - blocking.skew[X] * lag - shape[X] * lap_x
                                    step_block(model, cells, frames, ghosts, axes, todo, level, x, (xs, ys, zs))

    return kernel
