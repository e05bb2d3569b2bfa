"""Find the cells that may fire among a segment of 64 at once. The vectors are LLVM's own, so any CPU runs them.

A segment is compared a vector at a time, which gives a mask with a bit for each lane. The indices of the lanes that are
set are then packed together and appended to a list.

The scan for minima reads a float32 *shadow* of the clocks, which doubles its lanes. Rounding keeps order, so the shadow
misses no minimum; where two shadows are equal, the caller asks the real clocks.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridfas.kernels.lattice.padded_tile import SEGMENT

_I1 = ir.IntType(1)
_I8 = ir.IntType(8)
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
LATEST_SHADOW = float(np.finfo(np.float32).max)  # a node that has reached the end has an infinite shadow


def _lanes_of_bytes() -> list[int]:
    """List eight lanes for each mask of eight bits: first those that are set, and then the others."""
    table = []
    for mask in range(256):
        table += [lane for lane in range(8) if mask >> lane & 1]
        table += [lane for lane in range(8) if not mask >> lane & 1]
    return table


_LANES_OF_BYTES = _lanes_of_bytes()


class _Packed(NamedTuple):
    """An emitted vector of flat indices, of which the first `found` are those of cells that were found."""

    indices: Any
    found: Any


def _lanes(context: Any) -> int:
    """Return how many cells the target CPU compares at a time."""
    _, _, features = context.codegen().magic_tuple()
    return 16 if "+avx512f" in features.split(",") else 8


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Emit the address of an array's first item."""
    return context.make_helper(builder, array_type, array).data


def _splat(builder: Any, value: Any, vector: Any) -> Any:
    """Emit a vector of the type `vector` that has `value` in every lane."""
    first = builder.insert_element(vector(None), value, _I32(0))
    all_from_first = ir.VectorType(_I32, vector.count)(None)
    return builder.shuffle_vector(first, vector(None), all_from_first)


def _pointer(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    """Emit the address of `data[index]`, as a pointer to the type `kind`."""
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    """Emit the lesser of two vectors of floats, lane by lane."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _as_mask(builder: Any, compared: Any) -> Any:
    """Emit a comparison as an integer with a bit for each lane.

    Masks stay integers from then on: without AVX-512, the way back takes several instructions a lane.
    """
    return builder.bitcast(compared, ir.IntType(compared.type.count))


def _packed(context: Any, builder: Any, mask: Any, start: Any, skip: int) -> _Packed:
    """Emit the flat indices of the lanes that are set in `mask`. Lane 0 is the cell `start + skip`."""
    lanes = mask.type.width
    bits = builder.zext(mask, _I64)
    ints = ir.VectorType(_I32, lanes)
    starts = _splat(builder, builder.trunc(start, _I32), ints)
    first = builder.add(starts, ints([skip] * lanes))
    if lanes == 16:  # AVX-512 has an instruction for this
        flags = ir.VectorType(_I1, lanes)
        signature = ir.FunctionType(ints, [ints, ints, flags])
        compress = cgutils.get_or_insert_function(builder.module, signature, "llvm.x86.avx512.mask.compress.v16i32")
        every_index = builder.add(first, ints(list(range(lanes))))
        indices = builder.call(compress, [every_index, every_index, builder.bitcast(mask, flags)])
    else:
        constant = ir.ArrayType(_I8, len(_LANES_OF_BYTES))(_LANES_OF_BYTES)
        table = context.insert_unique_const(builder.module, "lanes_of_byte", constant)
        row = builder.gep(table, [_I64(0), builder.mul(bits, _I64(8))])
        set_lanes = builder.load(builder.bitcast(row, ir.VectorType(_I8, 8).as_pointer()), align=1)
        indices = builder.add(first, builder.zext(set_lanes, ints))
    return _Packed(indices, builder.ctpop(bits))


def _append(builder: Any, out: Any, total: Any, parts: list[_Packed]) -> Any:
    """Store the indices that were found in `out`, from `total` on, and emit the new total.

    Call this after every load, so that none waits for a store's address.
    """
    for part in parts:
        builder.store(part.indices, _pointer(builder, out, total, part.indices.type), align=4)
        total = builder.add(total, part.found)
    return total


class _EmittedSegment:
    """The shadows of one segment as a few vectors, each with the earliest shadows of its conflicts so far."""

    def __init__(self, builder: Any, shadow: Any, start: Any, lanes: int) -> None:
        self._builder = builder
        self._shadow = shadow
        self._vector = ir.VectorType(ir.FloatType(), lanes)
        latest = self._vector([LATEST_SHADOW] * lanes)
        self._starts = [builder.add(start, _I64(skip)) for skip in range(0, SEGMENT, lanes)]
        self._earliest = [cgutils.alloca_once_value(builder, latest) for _ in self._starts]

    def shadows(self, vector: int, step: Any) -> Any:
        """Emit the shadows that lie at the flat offset `step` from the cells of one vector."""
        builder = self._builder
        first = builder.add(self._starts[vector], step)
        return builder.load(_pointer(builder, self._shadow, first, self._vector), align=4)

    def earliest_conflicts(self, vector: int) -> Any:
        """Emit, for each cell of one vector, the earliest shadow of the conflicts that have been included."""
        return self._builder.load(self._earliest[vector])

    def include(self, steps: list[Any]) -> None:
        """Include the conflicts at these flat offsets, for every cell."""
        for vector, slot in enumerate(self._earliest):
            earliest = self.earliest_conflicts(vector)
            for step in steps:
                earliest = _lesser(self._builder, earliest, self.shadows(vector, step))
            self._builder.store(earliest, slot)


@intrinsic
def append_minima(_: Any, shadow: Any, start: Any, conflicts: Any, interior: Any, ready: Any, count: Any) -> Any:
    """Append to `ready[count:]` each interior cell of a segment whose shadow no conflicting cell's precedes.

    `conflicts` are flat offsets, and `interior` has a bit a cell. Returns the new count, and whether a cell
    that was appended ties with a conflict.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit the comparison of each vector of shadows with its conflicts, and the stores of the minima's indices."""
        shadow_value, first_cell, steps, interior_value, ready_value, old_count = args
        lanes = _lanes(context)
        segment = _EmittedSegment(builder, _data(context, builder, shadow, shadow_value), first_cell, lanes)
        if isinstance(conflicts, types.Array):
            listed = context.make_helper(builder, conflicts, steps)
            with cgutils.for_range(builder, listed.nitems) as loop:
                step = builder.load(builder.gep(listed.data, [loop.index]))
                segment.include([step])
        else:
            segment.include(cgutils.unpack_tuple(builder, steps))

        mask = ir.IntType(lanes)
        interior_bits = _data(context, builder, interior, interior_value)
        first_byte = builder.gep(interior_bits, [builder.lshr(first_cell, _I64(3))])
        tied = mask(0)
        parts = []
        for vector, skip in enumerate(range(0, SEGMENT, lanes)):
            own = segment.shadows(vector, _I64(0))
            conflict = segment.earliest_conflicts(vector)
            inside = builder.load(_pointer(builder, first_byte, _I64(skip // 8), mask), align=1)
            is_minimum = _as_mask(builder, builder.fcmp_ordered("<=", own, conflict))
            is_equal = _as_mask(builder, builder.fcmp_ordered("==", own, conflict))
            tied = builder.or_(tied, builder.and_(inside, is_equal))
            parts.append(_packed(context, builder, builder.and_(inside, is_minimum), first_cell, skip))
        total = _append(builder, _data(context, builder, ready, ready_value), old_count, parts)
        any_tied = builder.icmp_unsigned("!=", tied, mask(0))
        return context.make_tuple(builder, signature.return_type, [total, any_tied])

    result = types.Tuple([types.int64, types.boolean])
    return result(shadow, types.int64, conflicts, interior, ready, types.int64), emit


@intrinsic
def append_earlier(_: Any, clock: Any, start: Any, stop: Any, ready: Any, count: Any) -> Any:
    """Append to `ready[count:]` each cell of a segment whose clock is from 0 up to `stop`. Returns the new count."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit the comparison of each vector of clocks with `stop`, and the stores of the earlier cells' indices."""
        clock_value, first_cell, stop_time, ready_value, old_count = args
        clocks = _data(context, builder, clock, clock_value)
        lanes = _lanes(context)
        bits = ir.VectorType(_I64, lanes)  # as unsigned bits, a negative clock is later than any other
        limit = _splat(builder, builder.bitcast(stop_time, _I64), bits)
        parts = []
        for skip in range(0, SEGMENT, lanes):
            first = builder.add(first_cell, _I64(skip))
            times = builder.load(_pointer(builder, clocks, first, bits), align=8)
            is_earlier = _as_mask(builder, builder.icmp_unsigned("<", times, limit))
            parts.append(_packed(context, builder, is_earlier, first_cell, skip))
        return _append(builder, _data(context, builder, ready, ready_value), old_count, parts)

    return types.int64(clock, types.int64, types.float64, ready, types.int64), emit


@intrinsic
def flag_bits(_: Any, flags: Any, start: Any) -> Any:
    """Return the 64 booleans from `flags[start]` on, as the bits of one word."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit one load of 64 bytes, and a test of each against 0."""
        flags_value, first = args
        vector = ir.VectorType(_I8, 64)
        address = _pointer(builder, _data(context, builder, flags, flags_value), first, vector)
        is_set = builder.icmp_unsigned("!=", builder.load(address, align=1), vector(None))
        return builder.bitcast(is_set, _I64)

    return types.uint64(flags, types.int64), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the place of the lowest bit that is set in a word, which must not be 0."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit a count of the word's trailing zeros."""
        return builder.cttz(args[0], _I1(1))

    return types.uint64(types.uint64), emit
