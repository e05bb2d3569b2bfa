"""Copy a node's fields into a frame, from compiled code."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from gridfas.rules.compiled.compiler import Compiler


def frame_recorder(compiler: Compiler) -> Any:
    """A compiled function (frames, fields, frame, index) that saves one node into one frame."""
    slots = [slot for slot, field in enumerate(compiler.rule.fields) if not field.constant]

    @intrinsic
    def record(_: Any, frames: Any, fields: Any, frame: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            for place, slot in enumerate(slots):
                stack = context.make_helper(builder, frames[place], builder.extract_value(args[0], place))
                values = context.make_helper(builder, fields[slot], builder.extract_value(args[1], slot))
                target = builder.add(builder.mul(args[2], builder.extract_value(stack.shape, 1)), args[3])
                builder.store(builder.load(builder.gep(values.data, [args[3]])), builder.gep(stack.data, [target]))

        return types.void(frames, fields, types.int64, types.int64), emit

    return record
