"""Copy a node's fields into a frame or a ghost, from compiled code.

Fields differ in type, so Numba cannot loop over them. These functions emit a load and a store for each.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridfas.rules.compiled.compiler import Compiler


def _changing_slots(compiler: Compiler) -> list[int]:
    """List the places, among a rule's fields, of those that are not constant."""
    return [slot for slot, field in enumerate(compiler.rule.fields) if not field.constant]


class _EmittedArrays:
    """A tuple of flat arrays, or of stacks of them, while code is being emitted. `kinds` is its Numba type."""

    def __init__(self, context: Any, builder: Any, kinds: Any, arrays: Any) -> None:
        self._context = context
        self._builder = builder
        self._kinds = kinds
        self._arrays = arrays

    def address(self, slot: int, index: Any, frame: Any = None) -> Any:
        """Emit the address of a cell of array number `slot`. In a stack, `frame` picks the row."""
        builder = self._builder
        array = self._context.make_helper(builder, self._kinds[slot], builder.extract_value(self._arrays, slot))
        if frame is not None:
            row_length = builder.extract_value(array.shape, 1)
            index = builder.add(builder.mul(frame, row_length), index)
        return builder.gep(array.data, [index])


def frame_recorder(compiler: Compiler) -> Any:
    """Build the function (frames, fields, frame, index) that saves one node's changing fields into one frame."""

    @intrinsic
    def record(_: Any, frames: Any, fields: Any, frame: Any, index: Any) -> Any:
        """Save the changing fields of the node at `index` into row `frame` of their stacks."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit a load from each changing field, and a store into its stack."""
            frames_value, fields_value, row, cell = args
            stacks = _EmittedArrays(context, builder, frames, frames_value)
            live = _EmittedArrays(context, builder, fields, fields_value)
            for stack, slot in enumerate(_changing_slots(compiler)):
                value = builder.load(live.address(slot, cell))
                builder.store(value, stacks.address(stack, cell, row))

        return types.void(frames, fields, types.int64, types.int64), emit

    return record


def cell_copier(compiler: Compiler) -> Any:
    """Build the function (fields, source, target) that copies the changing fields from one cell to another."""

    @intrinsic
    def copy(_: Any, fields: Any, source: Any, target: Any) -> Any:
        """Copy the changing fields from the flat index `source` to the flat index `target`."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit a load and a store for each changing field."""
            fields_value, source_cell, target_cell = args
            live = _EmittedArrays(context, builder, fields, fields_value)
            for slot in _changing_slots(compiler):
                value = builder.load(live.address(slot, source_cell))
                builder.store(value, live.address(slot, target_cell))

        return types.void(fields, types.int64, types.int64), emit

    return copy


def change_recorder(compiler: Compiler) -> Any:
    """Build the function (frames, fields, before, frame, index) that saves the values that differ from `before`."""

    @intrinsic
    def record(_: Any, frames: Any, fields: Any, before: Any, frame: Any, index: Any) -> Any:
        """Save into one frame each field of a node whose bits differ from those in `before`."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit, for each changing field, a store of either its new value or what the frame holds already."""
            frames_value, fields_value, before_value, row, cell = args
            stacks = _EmittedArrays(context, builder, frames, frames_value)
            live = _EmittedArrays(context, builder, fields, fields_value)
            earlier = _EmittedArrays(context, builder, before, before_value)
            for stack, slot in enumerate(_changing_slots(compiler)):
                now = builder.load(live.address(slot, cell))
                then = builder.load(earlier.address(stack, cell))
                bits = ir.IntType(8 * context.get_abi_sizeof(now.type))  # 0.0 and -0.0 differ
                differs = builder.icmp_unsigned("!=", builder.bitcast(now, bits), builder.bitcast(then, bits))
                target = stacks.address(stack, cell, row)
                kept = builder.select(differs, now, builder.load(target))
                builder.store(kept, target)

        return types.void(frames, fields, before, types.int64, types.int64), emit

    return record
