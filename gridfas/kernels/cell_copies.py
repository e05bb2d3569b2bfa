"""Copy a node's fields into a frame or a ghost, from compiled code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridfas.rules.compiled.compiler import Compiler


def _changing_slots(compiler: Compiler) -> list[int]:
    return [slot for slot, field in enumerate(compiler.rule.fields) if not field.constant]


def _cell(context: Any, builder: Any, kinds: Any, arrays: Any, slot: int, index: Any, frame: Any = None) -> Any:
    """The address of a cell in one of a tuple of flat arrays, or of stacks of them."""
    array = context.make_helper(builder, kinds[slot], builder.extract_value(arrays, slot))
    if frame is not None:
        index = builder.add(builder.mul(frame, builder.extract_value(array.shape, 1)), index)
    return builder.gep(array.data, [index])


def frame_recorder(compiler: Compiler) -> Any:
    """A compiled function (frames, fields, frame, index) that saves one node into one frame."""

    @intrinsic
    def record(_: Any, frames: Any, fields: Any, frame: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            for place, slot in enumerate(_changing_slots(compiler)):
                value = builder.load(_cell(context, builder, fields, args[1], slot, args[3]))
                builder.store(value, _cell(context, builder, frames, args[0], place, args[3], args[2]))

        return types.void(frames, fields, types.int64, types.int64), emit

    return record


def cell_copier(compiler: Compiler) -> Any:
    """A compiled function (fields, source, target) that copies the changing fields from one cell to another."""

    @intrinsic
    def copy(_: Any, fields: Any, source: Any, target: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            for slot in _changing_slots(compiler):
                origin, copied = (_cell(context, builder, fields, args[0], slot, index) for index in args[1:])
                builder.store(builder.load(origin), copied)

        return types.void(fields, types.int64, types.int64), emit

    return copy


def change_recorder(compiler: Compiler) -> Any:
    """A compiled function (frames, fields, before, frame, index) that saves only values that differ from `before`."""

    @intrinsic
    def record(_: Any, frames: Any, fields: Any, before: Any, frame: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            for place, slot in enumerate(_changing_slots(compiler)):
                now = builder.load(_cell(context, builder, fields, args[1], slot, args[4]))
                then = builder.load(_cell(context, builder, before, args[2], place, args[4]))
                bits = ir.IntType(8 * context.get_abi_sizeof(now.type))  # 0.0 and -0.0 differ
                differs = builder.icmp_unsigned("!=", builder.bitcast(now, bits), builder.bitcast(then, bits))
                target = _cell(context, builder, frames, args[0], place, args[4], args[3])
                builder.store(builder.select(differs, now, builder.load(target)), target)

        return types.void(frames, fields, before, types.int64, types.int64), emit

    return record
