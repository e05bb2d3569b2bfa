"""The compiled part of a stencil: one span of cells, and spans in an order that stays in cache."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from gridfas.kernels.canvas import SEGMENT
from gridfas.kernels.compiler import Compiler
from gridfas.kernels.fragments import INLINE
from gridfas.kernels.firing import Array, frame_recorder
from gridfas.kernels.ghosts import ghost_puller
from gridfas.kernels.node import NEW, OLD, NodeType, Site, Traits, new_site


def _begin_and_finish(traits: Traits) -> tuple[Any, Any]:
    """Compiled functions that make a cell's `old` and `new`, and that store `new`.

    `new` lives in registers until the rule returns. So a field that is not assigned keeps its value, and
    `old.previous` can still read the level that is about to be overwritten.
    """

    @intrinsic
    def begin(_: Any, cells: Any, index: Any, time: Any, position: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            old = new_site(context, builder, signature.return_type[0], *args[:3])
            old.node.place = cgutils.pack_array(
                builder, cgutils.unpack_tuple(builder, args[3])[-len(old.node.place.type) :]
            )
            new = Site(context, builder, signature.return_type[1], old.node._getvalue())
            for field in traits.rule.fields:
                builder.store(builder.load(old.address(field.name)[0]), new.address(field.name)[0])
            return context.make_tuple(builder, signature.return_type, [old.node._getvalue()] * 2)

        nodes = types.Tuple([NodeType(traits, role, cells) for role in (OLD, NEW)])
        return nodes(cells, types.int64, types.float64, position), emit

    @intrinsic
    def finish(_: Any, node: NodeType) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            new = Site(context, builder, node, args[0])
            for field in traits.rule.changing:
                target = builder.gep(new.part(1, node.slots[field.name]), [new.node.index], inbounds=True)
                builder.store(builder.load(new.address(field.name)[0]), target)

        return types.void(node), emit

    return begin, finish


def cell_stepper(compiler: Compiler) -> Any:
    """A compiled function (model, cells, index, time, position) that writes a cell's next level."""
    step, (begin, finish) = compiler.function("step"), _begin_and_finish(compiler.traits)

    @compiler.inline
    def step_cell(model: Any, cells: Any, index: int, time: float, position: Any) -> None:
        old, new = begin(cells, index, time, position)
        step(model, old, new)
        finish(new)

    return step_cell


class Frame(NamedTuple):
    """A canvas as three axes: (1, 1, n) in 1D and (n, 1, m) in 2D. `first` is the padded index of node 0."""

    shape: tuple[int, int, int]
    first: tuple[int, int, int]
    strides: tuple[int, int]
    origin: tuple[int, int, int]
    extent: tuple[int, int, int]


@register_jitable(**INLINE)
def _row_start(frame: Frame, x: int, y: int) -> int:
    return SEGMENT + (x + frame.first[0]) * frame.strides[0] + (y + frame.first[1]) * frame.strides[1] + frame.first[2]


@register_jitable(**INLINE)
def _wrapped(frame: Frame, axis: int, at: int) -> int:
    place = frame.origin[axis] + at
    return place - frame.extent[axis] if place >= frame.extent[axis] else place


def _positioner(compiler: Compiler) -> Any:
    """The last `ndim` of its three coordinates are the node's."""
    if compiler.traits.topology.ndim == 3:
        return compiler.inline(
            lambda frame, x, y, z: (_wrapped(frame, 0, x), _wrapped(frame, 1, y), _wrapped(frame, 2, z))
        )
    return compiler.inline(lambda frame, x, y, z: (0, _wrapped(frame, 0, x), _wrapped(frame, 2, z)))


def _span_stepper(compiler: Compiler) -> Any:
    step_cell, position = cell_stepper(compiler), _positioner(compiler)

    @compiler.inline
    def step_span(model: Any, cells: Any, frame: Frame, time: float, x: int, y: int, low: int, high: int) -> None:
        row = _row_start(frame, x, y)
        for z in range(low, high):
            step_cell(model, cells, row + z, time, position(frame, x, y, z))

    return step_span


def _pair_stepper(compiler: Compiler) -> Any:
    """Two rows in one loop share their loads."""
    step, (begin, finish), position = (
        compiler.function("step"),
        _begin_and_finish(compiler.traits),
        _positioner(compiler),
    )

    @compiler.inline
    def step_pair(model: Any, cells: Any, frame: Frame, time: float, x: int, y: int, low: int, high: int) -> None:
        row = _row_start(frame, x, y)
        for z in range(low, high):
            old, new = begin(cells, row + z, time, position(frame, x, y, z))
            next_old, next_new = begin(cells, row + z + frame.strides[0], time, position(frame, x + 1, y, z))
            step(model, old, new)
            step(model, next_old, next_new)
            finish(new)
            finish(next_new)

    return step_pair


def step_whole(compiler: Compiler) -> Any:
    """One step of every node, for the serial reference."""
    as_model, step_span = compiler.model_maker(), _span_stepper(compiler)

    @compiler.inline
    def kernel(constants: Any, cells: Any, frame: Frame, time: float) -> None:
        for x in range(frame.shape[0]):
            for y in range(frame.shape[1]):
                step_span(as_model(constants), cells, frame, time, x, y, 0, frame.shape[2])

    return kernel


@intrinsic
def _prefetch(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        address = builder.bitcast(context.make_helper(builder, array, args[0]).data, cgutils.voidptr_t)
        to_read_soon = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *to_read_soon])

    return types.void(array), emit


class Round(NamedTuple):
    """Some levels from `base` on. Blocks of `depth` levels lean back by `skew` cells a level, on each axis."""

    base: int
    times: Array  # by level, as is the next
    frame_after: Array  # or -1
    heads: Array
    spans: Array
    depth: int
    strip: tuple[int, int]  # of the second and third axes
    skew: tuple[int, int, int]


def step_skewed(compiler: Compiler) -> Any:
    as_model, step_span, step_pair = compiler.model_maker(), _span_stepper(compiler), _pair_stepper(compiler)
    pull, record, reach = ghost_puller(compiler), frame_recorder(compiler), compiler.rule.reach
    line = 64 // compiler.rule.changing[0].dtype.itemsize  # cells; a vector that straddles two lines is slow
    has_rows = compiler.traits.topology.ndim > 1

    @compiler.inline
    def first_span(todo: Round, level: int, x: int, y: int) -> int:
        rows = len(todo.heads)
        _prefetch(todo.heads[min(x + 4, rows - 1), y, level:])  # the list is far larger than the cache
        _prefetch(todo.spans[todo.heads[min(x + 2, rows - 1), y, level]])
        return todo.heads[x, y, level] if 0 <= x < rows else 0

    @compiler.inline
    def step_rows(
        model: Any,
        cells: Any,
        frames: Any,
        ghosts: Any,
        frame: Frame,
        todo: Round,
        level: int,
        x: int,
        y: int,
        strip: int,
    ) -> None:
        """Rows x and x + 1: together where their spans overlap, and alone at the ends."""
        spans, time, end = todo.spans, todo.times[level], strip + todo.strip[1]
        a, b = first_span(todo, level, x, y), first_span(todo, level, x + 1, y)
        while a or b:
            lows, highs = (
                (max(spans[a, 0], strip), max(spans[b, 0], strip)),
                (min(spans[a, 1], end), min(spans[b, 1], end)),
            )
            a, b = spans[a, 2], spans[b, 2]
            start = max(lows[0], lows[1])
            start += -(_row_start(frame, x, y) + start) & (line - 1)
            stop = start + max(min(highs[0], highs[1]) - start, 0) // line * line
            for row in range(2):
                low, high = lows[row], highs[row]
                if low < high:
                    pull(
                        cells[0],
                        ghosts,
                        frame.strides,
                        x + row + frame.first[0],
                        y + frame.first[1],
                        low + reach,
                        high + reach,
                    )
                    for side in range(2):
                        span = (max(stop, low), high) if side else (low, min(start, high))
                        step_span(model, cells, frame, time, x + row, y, span[0], span[1])
            if has_rows:
                step_pair(model, cells, frame, time, x, y, start, stop)
            for row in range(2 if todo.frame_after[level] >= 0 else 0):
                for z in range(lows[row], highs[row]):
                    record(frames, cells[1], todo.frame_after[level], _row_start(frame, x + row, y) + z)

    @compiler.inline
    def kernel(
        constants: Any, even: Any, odd: Any, links: Any, frames: Any, ghosts: Any, frame: Frame, todo: Round
    ) -> None:
        model, (nx, ny, nz), levels = as_model(constants), frame.shape, len(todo.times)
        for block in range(0, levels, todo.depth):
            depth = min(todo.depth, levels - block)
            for strip_y in range(0, ny + todo.skew[1] * depth, todo.strip[0]):
                for strip_z in range(0, nz + todo.skew[2] * depth, todo.strip[1]):
                    for front in range(0, nx + todo.skew[0] * (depth - 1), 2):
                        for lag in range(depth):
                            x, from_y = front - todo.skew[0] * lag, strip_y - todo.skew[1] * lag
                            if -1 <= x < nx:
                                level = block + lag
                                cells = (odd, even, links) if (todo.base + level) & 1 else (even, odd, links)
                                from_z = strip_z - todo.skew[2] * lag
                                for y in range(max(from_y, 0), min(from_y + todo.strip[0], ny)):
                                    step_rows(model, cells, frames, ghosts, frame, todo, level, x, y, from_z)

    return kernel


def as_three(values: Any, filler: Any) -> Any:
    values = tuple(values)
    return ((filler, filler, *values), (values[0], filler, values[-1]), values)[len(values) - 1]


def three_axes(array: np.ndarray) -> np.ndarray:
    return array.reshape(as_three(array.shape, 1))
