"""The compiled part of a stencil: one span of cells, and spans in an order that stays in cache."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from gridfas.kernels.lattice.padded_tile import SEGMENT, STRIDES
from gridfas.kernels.recording import frame_recorder
from gridfas.kernels.stencils.ghosts import ghost_puller
from gridfas.kernels.stencils.shares import Share
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.faults import I64, DeferredFault
from gridfas.rules.compiled.field_checks import is_not_finite, not_finite_problem
from gridfas.rules.compiled.fragments import INLINE, prefetch, stand_apart
from gridfas.rules.compiled.node_type import NEW, OLD, PREVIOUS, EmittedNode, KernelSpec, NodeType, new_node
from gridfas.rules.functions import is_ours
from gridfas.rules.rule import Rule

BAND = 4  # rows; `step_band` spells each one out
u64 = np.uint64


def _target(emitted: EmittedNode, field: str) -> Any:
    """Where the cell's next level goes, over the one before `old`."""
    return emitted.builder.gep(emitted.part(1, emitted.kind.slots[field]), [emitted.node.index], inbounds=True)


def _begin_and_finish(spec: KernelSpec) -> tuple[Any, Any]:
    """Compiled functions that make a cell's `old` and `new`, and that store `new`.

    `new` lives in registers until the rule returns. So a field that is not assigned keeps its value.
    `old.previous` is fetched there first: reading it under a branch would keep the loop from being vectorised.
    """

    @intrinsic
    def begin(_: Any, cells: Any, index: Any, time: Any, position: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            old = new_node(context, builder, signature.return_type[0], *args[:3])
            old.node.place = cgutils.pack_array(
                builder, cgutils.unpack_tuple(builder, args[3])[-len(old.node.place.type) :]
            )
            new, previous = (
                EmittedNode(context, builder, NodeType(spec, role, cells), old.node._getvalue())
                for role in (NEW, PREVIOUS)
            )
            for field in spec.rule.fields:
                builder.store(builder.load(old.address(field.name)[0]), new.address(field.name)[0])
                builder.store(builder.load(_target(new, field.name)), previous.address(field.name)[0])
            builder.store(I64(0), new.flag)
            return context.make_tuple(builder, signature.return_type, [old.node._getvalue()] * 2)

        nodes = types.Tuple([NodeType(spec, role, cells) for role in (OLD, NEW)])
        return nodes(cells, types.int64, types.float64, position), emit

    @intrinsic
    def finish(_: Any, node: NodeType) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            new = EmittedNode(context, builder, node, args[0])
            for field in spec.rule.changing:
                address, stored = new.address(field.name)
                value = builder.load(address)
                if field.dtype.kind == "f" and not is_ours(spec.rule.functions["step"]):  # see `advance_checked`
                    shown = context.cast(builder, value, stored, types.float64)
                    new.refuse_if(is_not_finite(builder, value), not_finite_problem(field), shown, hook="step")
                builder.store(value, _target(new, field.name))
            return builder.load(new.flag)

        return types.int64(node), emit

    return begin, finish


def cell_stepper(compiler: Compiler) -> Any:
    """A compiled function (model, cells, index, time, position) that writes a cell's next level.

    It returns 1 if a deferred check has failed, and else 0.
    """
    step, (begin, finish) = compiler.hook("step"), _begin_and_finish(compiler.spec)

    @compiler.inline
    def step_cell(model: Any, cells: Any, index: int, time: float, position: Any) -> int:
        old, new = begin(cells, index, time, position)
        step(model, old, new)
        return finish(new)

    return step_cell


class Axes(NamedTuple):
    """A tile as three axes: (1, 1, n) in 1D and (n, 1, m) in 2D. `first` is the padded index of node 0."""

    shape: tuple[int, int, int]
    first: tuple[int, int, int]
    strides: tuple[int, int]
    origin: tuple[int, int, int]
    extent: tuple[int, int, int]


@register_jitable(**INLINE)
def _row_start(axes: Axes, x: int, y: int) -> int:
    return SEGMENT + (x + axes.first[0]) * axes.strides[0] + (y + axes.first[1]) * axes.strides[1] + axes.first[2]


@register_jitable(**INLINE)
def _wrapped(axes: Axes, axis: int, at: int) -> int:
    place = axes.origin[axis] + at
    return place - axes.extent[axis] if place >= axes.extent[axis] else place


def _positioner(compiler: Compiler) -> Any:
    """The last `ndim` of its three coordinates are the node's."""
    if compiler.spec.topology.ndim == 3:
        return compiler.inline(lambda axes, x, y, z: (_wrapped(axes, 0, x), _wrapped(axes, 1, y), _wrapped(axes, 2, z)))
    return compiler.inline(lambda axes, x, y, z: (0, _wrapped(axes, 0, x), _wrapped(axes, 2, z)))


def _span_stepper(compiler: Compiler) -> Any:
    step_cell, position = cell_stepper(compiler), _positioner(compiler)

    @compiler.inline
    def step_span(model: Any, cells: Any, axes: Axes, time: float, x: int, y: int, low: int, high: int) -> None:
        row, failed = _row_start(axes, x, y), 0
        for z in range(low, high):
            failed |= step_cell(model, cells, row + z, time, position(axes, x, y, z))
        if failed:
            raise DeferredFault

    return step_span


def _band_stepper(compiler: Compiler) -> Any:
    """`BAND` rows in one loop share their loads."""
    step_cell, position = cell_stepper(compiler), _positioner(compiler)

    @compiler.inline
    def step_band(model: Any, cells: Any, axes: Axes, time: float, x: int, y: int, low: int, high: int) -> None:
        row, down = _row_start(axes, x, y), cells[2][STRIDES]  # the rule's own stride, so that LLVM sees them meet
        failed = 0
        for z in range(low, high):
            failed |= step_cell(model, cells, row + z, time, position(axes, x, y, z))
            failed |= step_cell(model, cells, row + z + down, time, position(axes, x + 1, y, z))
            failed |= step_cell(model, cells, row + z + 2 * down, time, position(axes, x + 2, y, z))
            failed |= step_cell(model, cells, row + z + 3 * down, time, position(axes, x + 3, y, z))
        if failed:
            raise DeferredFault

    return step_band


def step_whole(compiler: Compiler) -> Any:
    """One step of every node, for the serial reference."""
    as_model, step_span = compiler.model_maker(), _span_stepper(compiler)

    @compiler.inline
    def kernel(constants: Any, cells: Any, axes: Axes, time: float) -> None:
        for x in range(axes.shape[0]):
            for y in range(axes.shape[1]):
                step_span(as_model(constants), cells, axes, time, x, y, 0, axes.shape[2])

    return kernel


class Round(NamedTuple):
    """The `levels` above `base`. Blocks of `depth` levels lean back by `skew` cells a level, on each axis."""

    base: int
    levels: tuple[int, int]
    times: Array  # by level, as is the next
    frame_after: Array  # or -1
    heads: Array
    spans: Array
    band: Array  # scratch: from, to and next span, by row
    pulls: bool  # some ghosts follow the nodes
    depth: int
    strip: tuple[int, int]  # of the second and third axes
    skew: tuple[int, int, int]
    shares: tuple[Share, ...]  # of each block, by axis


@register_jitable(**INLINE)
def _fronts(todo: Round, axis: int, width: int, depth: int) -> range:
    share = todo.shares[axis]
    return range(share.low, share.high + (share.high_slope + todo.skew[axis]) * (depth - 1), width)


@register_jitable(**INLINE)
def _cells_behind(shape: Any, todo: Round, axis: int, front: int, width: int, lag: int, lap: int) -> tuple[int, int]:
    """The range along an axis that a block covers `lag` levels up, on its first or second lap."""
    share, low, passed = todo.shares[axis], front - todo.skew[axis] * lag, lap * shape[axis]
    high = min(low + width, share.high + share.high_slope * lag)
    return max(max(low, share.low + share.low_slope * lag) - passed, 0), min(high - passed, shape[axis])


def step_skewed(compiler: Compiler) -> Any:
    """The kernel that steps the spans of a `Round`, in blocks that lean back in time."""
    as_model, step_span, step_band = compiler.model_maker(), _span_stepper(compiler), _band_stepper(compiler)
    pull, record, reach = ghost_puller(compiler), frame_recorder(compiler), compiler.rule.reach
    line = line_cells(compiler.rule)
    rows = BAND if compiler.spec.topology.ndim > 1 else 1

    @compiler.inline
    def first_spans(todo: Round, level: int, x: int, y: int, x_range: Any) -> int:
        last, pending = len(todo.heads) - 1, 0
        for row in range(rows):
            prefetch(todo.heads[min(x + row + 2 * BAND, last), y], level)  # the list is far larger than the cache
            prefetch(todo.spans[todo.heads[min(x + row + BAND, last), y, level]], 0)
            todo.band[row, 2] = todo.heads[x + row, y, level] if x_range[0] <= x + row < x_range[1] else 0
            pending |= todo.band[row, 2]
        return pending

    @compiler.inline
    def step_rows(
        model: Any, cells: Any, frames: Any, ghosts: Any, axes: Axes, todo: Round, level: int, x: int, block: Any
    ) -> None:
        """One level of a block's band of rows: together where their spans overlap, and alone at the ends."""
        stand_apart()
        (x_range, (from_y, to_y), (from_z, to_z)), band, spans, time = block, todo.band, todo.spans, todo.times[level]
        for y in range(from_y, to_y):
            pending = first_spans(todo, level, x, y, x_range)
            while pending:
                start, stop, pending = from_z, to_z, 0
                for row in range(rows):
                    span = u64(band[row, 2])
                    low, high = max(spans[span, 0], from_z), min(spans[span, 1], to_z)
                    band[row, 0], band[row, 1], band[row, 2] = low, high, spans[span, 2]
                    start, stop, pending = max(start, low), min(stop, high), pending | spans[span, 2]
                start += -start & (line - 1)
                stop = start + (max(stop - start, 0) & -line if rows > 1 else 0)
                for row in range(rows):
                    low, high = band[row, 0], band[row, 1]
                    if low < high and todo.pulls:
                        at_x, at_y = x + row + axes.first[0], y + axes.first[1]
                        pull(cells[0], ghosts, axes.strides, at_x, at_y, low + reach, high + reach)
                    for side in range(2 if low < start or stop < high else 0):
                        end = (max(stop, low), high) if side else (low, min(start, high))
                        step_span(model, cells, axes, time, x + row, y, end[0], end[1])
                if rows > 1:
                    step_band(model, cells, axes, time, x, y, start, stop)
                for row in range(rows if todo.frame_after[level] >= 0 else 0):
                    for z in range(band[row, 0], band[row, 1]):
                        record(frames, cells[1], todo.frame_after[level], _row_start(axes, x + row, y) + z)

    @compiler.inline
    def kernel(
        constants: Any, even: Any, odd: Any, links: Any, frames: Any, ghosts: Any, axes: Axes, todo: Round
    ) -> None:
        model, shape, skew = as_model(constants), axes.shape, todo.skew
        crosses_seams = max(todo.shares[0].high_slope, todo.shares[1].high_slope, todo.shares[2].high_slope) > 0
        for first in range(todo.levels[0], todo.levels[1], todo.depth):
            depth = min(todo.depth, todo.levels[1] - first)
            for strip_y in _fronts(todo, 1, todo.strip[0], depth):
                for strip_z in _fronts(todo, 2, todo.strip[1], depth):
                    for front in _fronts(todo, 0, rows, depth):
                        for lag in range(depth):
                            level = first + lag
                            cells = (odd, even, links) if (todo.base + level) & 1 else (even, odd, links)
                            for laps in range(8 if crosses_seams else 1):
                                xs = _cells_behind(shape, todo, 0, front, rows, lag, laps & 1)
                                ys = _cells_behind(shape, todo, 1, strip_y, todo.strip[0], lag, laps >> 1 & 1)
                                zs = _cells_behind(shape, todo, 2, strip_z, todo.strip[1], lag, laps >> 2)
                                if xs[0] < xs[1] and ys[0] < ys[1] and zs[0] < zs[1]:
                                    x = front - skew[0] * lag - shape[0] * (laps & 1)
                                    step_rows(model, cells, frames, ghosts, axes, todo, level, x, (xs, ys, zs))

    return kernel


def line_cells(rule: Rule) -> int:
    """In a cache line. A vector that straddles two lines is slow."""
    return 64 // rule.changing[0].dtype.itemsize


def as_three(values: Any, filler: Any) -> Any:
    """One value for each axis of a lattice, spread over the three of `Axes`."""
    values = tuple(values)
    return ((filler, filler, *values), (values[0], filler, values[-1]), values)[len(values) - 1]


def three_axes(array: np.ndarray) -> np.ndarray:
    """A view of a tile's array with the three axes of `Axes`."""
    return array.reshape(as_three(array.shape, 1))
