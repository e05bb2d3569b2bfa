"""Find the cells that may fire among 64 at once. The vectors are LLVM's own, so any CPU runs them.

The scan for minima reads a float32 shadow of the clocks, which doubles its lanes. Rounding keeps order, so
the shadow misses no minimum; where two shadows are equal, the caller asks the real clocks.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridfas.kernels.lattice.padded_tile import SEGMENT

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_LANES_OF_BYTE = [lane for byte in range(256) for lane in sorted(range(8), key=lambda bit: not byte >> bit & 1)]
LATEST_SHADOW = float(np.finfo(np.float32).max)  # a node that has reached the end has an infinite shadow


def _splat(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), value, _I32(0))
    return builder.shuffle_vector(first, vector(None), ir.VectorType(_I32, vector.count)(None))


def _pointer(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _lanes(context: Any) -> int:
    """How many cells are compared at a time."""
    return 16 if "+avx512f" in context.codegen().magic_tuple()[2].split(",") else 8


def _as_mask(builder: Any, compared: Any) -> Any:
    """A comparison as a bit a lane. Masks stay so: without AVX-512, the way back takes several instructions a lane."""
    return builder.bitcast(compared, ir.IntType(compared.type.count))


def _compressed(context: Any, builder: Any, mask: Any, start: Any, skip: int) -> tuple[Any, Any]:
    """A vector that starts with the indices of the lanes set in `mask`, and their count. Lane 0 is `start + skip`."""
    lanes, bits = mask.type.width, builder.zext(mask, _I64)
    ints, flags = ir.VectorType(_I32, lanes), ir.VectorType(_I1, lanes)
    first = builder.add(_splat(builder, builder.trunc(start, _I32), ints), ints([skip] * lanes))
    if lanes == 16:
        kind = ir.FunctionType(ints, [ints, ints, flags])
        compress = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.mask.compress.v16i32")
        indices = builder.add(first, ints(list(range(lanes))))
        return builder.call(compress, [indices, indices, builder.bitcast(mask, flags)]), builder.ctpop(bits)
    table = context.insert_unique_const(builder.module, "lanes_of_byte", ir.ArrayType(_I8, 2048)(_LANES_OF_BYTE))
    row = builder.gep(table, [_I64(0), builder.mul(bits, _I64(8))])
    found = builder.load(builder.bitcast(row, ir.VectorType(_I8, 8).as_pointer()), align=1)
    return builder.add(first, builder.zext(found, ints)), builder.ctpop(bits)


def _append(builder: Any, out: Any, total: Any, parts: list[tuple[Any, Any]]) -> Any:
    """Store what `_compressed` gave. That comes after every load, so that none waits for a store's address."""
    for indices, count in parts:
        builder.store(indices, _pointer(builder, out, total, indices.type), align=4)
        total = builder.add(total, count)
    return total


@intrinsic
def append_minima(_: Any, shadow: Any, start: Any, conflicts: Any, interior: Any, ready: Any, count: Any) -> Any:
    """Append to `ready[count:]` each interior cell of a segment whose shadow no conflicting cell's precedes.

    `conflicts` are flat offsets, and `interior` has a bit a cell. Returns the new count, and whether a cell
    that was appended ties with a conflict.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        clocks, allowed, out = (context.make_helper(builder, signature.args[i], args[i]).data for i in (0, 3, 4))

        def least(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered("<", a, b), a, b)

        lanes = _lanes(context)
        reals, mask = ir.VectorType(ir.FloatType(), lanes), ir.IntType(lanes)
        starts = [builder.add(args[1], _I64(first)) for first in range(0, SEGMENT, lanes)]
        earliest = [cgutils.alloca_once_value(builder, reals([LATEST_SHADOW] * lanes)) for _ in starts]

        def shadows(at: Any, step: Any) -> Any:
            return builder.load(_pointer(builder, clocks, builder.add(at, step), reals), align=4)

        def include(steps: list[Any]) -> None:
            for at, so_far in zip(starts, earliest, strict=True):
                builder.store(reduce(least, (shadows(at, step) for step in steps), builder.load(so_far)), so_far)

        if isinstance(conflicts, types.Array):
            listed = context.make_helper(builder, conflicts, args[2])
            with cgutils.for_range(builder, listed.nitems) as loop:
                include([builder.load(builder.gep(listed.data, [loop.index]))])
        else:
            include(cgutils.unpack_tuple(builder, args[2]))
        tied, parts, first_byte = mask(0), [], builder.gep(allowed, [builder.lshr(args[1], _I64(3))])
        for skip, at, so_far in zip(range(0, SEGMENT, lanes), starts, earliest, strict=True):
            own, conflict = shadows(at, _I64(0)), builder.load(so_far)
            inside = builder.load(_pointer(builder, first_byte, _I64(skip // 8), mask), align=1)
            found, equal = (_as_mask(builder, builder.fcmp_ordered(test, own, conflict)) for test in ("<=", "=="))
            tied = builder.or_(tied, builder.and_(inside, equal))
            parts.append(_compressed(context, builder, builder.and_(inside, found), args[1], skip))
        total = _append(builder, out, args[5], parts)
        any_tied = builder.icmp_unsigned("!=", tied, mask(0))
        return context.make_tuple(builder, signature.return_type, [total, any_tied])

    return types.Tuple([types.int64, types.boolean])(shadow, types.int64, conflicts, interior, ready, types.int64), emit


@intrinsic
def append_earlier(_: Any, clock: Any, start: Any, stop: Any, ready: Any, count: Any) -> Any:
    """Append to `ready[count:]` each cell of a segment whose clock is from 0 up to `stop`. Returns the new count."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        clocks, out = (context.make_helper(builder, signature.args[i], args[i]).data for i in (0, 3))
        bits, parts = ir.VectorType(_I64, _lanes(context)), []
        limit = _splat(builder, builder.bitcast(args[2], _I64), bits)
        for skip in range(0, SEGMENT, bits.count):
            times = builder.load(_pointer(builder, clocks, builder.add(args[1], _I64(skip)), bits), align=8)
            found = _as_mask(builder, builder.icmp_unsigned("<", times, limit))
            parts.append(_compressed(context, builder, found, args[1], skip))
        return _append(builder, out, args[4], parts)

    return types.int64(clock, types.int64, types.float64, ready, types.int64), emit


@intrinsic
def flag_bits(_: Any, flags: Any, start: Any) -> Any:
    """64 booleans from `flags[start]` on, as the bits of one word."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data, vector = context.make_helper(builder, flags, args[0]).data, ir.VectorType(_I8, 64)
        values = builder.load(_pointer(builder, data, args[1], vector), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", values, vector(None)), _I64)

    return types.uint64(flags, types.int64), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.uint64(types.uint64), lambda _c, builder, _s, args: builder.cttz(args[0], _I1(1))
