"""Sum a rule's observables over nodes, in an order that no tiling or CPU changes."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.node_type import LOOK, node_maker


def frame_viewer(compiler: Compiler) -> Any:
    """A compiled function (fields, stacks, frame) that gives the fields as they are in one frame of the stacks."""
    slots = [slot for slot, field in enumerate(compiler.rule.fields) if not field.constant]

    @intrinsic
    def view(_: Any, fields: Any, stacks: Any, frame: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            result = args[0]
            for place, slot in enumerate(slots):
                stack = context.make_helper(builder, stacks[place], builder.extract_value(args[1], place))
                flat = context.make_helper(builder, fields[slot], builder.extract_value(args[0], slot))
                flat.data = builder.gep(stack.data, [builder.mul(args[2], builder.extract_value(stack.shape, 1))])
                result = builder.insert_value(result, flat._getvalue(), slot)
            return result

        return fields(fields, stacks, types.int64), emit

    return view


def sum_observables(compiler: Compiler) -> Any:
    """The kernel that sums each row from its first node to its last, and then the rows in turn."""
    as_model, look_node, in_frame = compiler.model_maker(), node_maker(compiler.spec, LOOK), frame_viewer(compiler)

    def adding(slot: int, add_earlier: Any) -> Any:
        measure = compiler.hook(compiler.rule.observables[slot])

        @compiler.inline
        def add(model: Any, cells: Any, time: float, rows: Array, length: int, sums: Array, frame: int) -> None:
            add_earlier(model, cells, time, rows, length, sums, frame)
            total = 0.0
            for first in rows:
                row = 0.0
                for index in range(first, first + length):
                    row += measure(model, look_node(cells, index, time, 0, 0))
                total += row
            sums[frame, slot] = total

        return add

    add_all = compiler.inline(lambda model, cells, time, rows, length, sums, frame: None)
    for slot in range(len(compiler.rule.observables)):
        add_all = adding(slot, add_all)

    @compiler.inline
    def kernel(constants: Any, cells: Any, stacks: Any, times: Array, rows: Array, length: int, sums: Array) -> None:
        """Over `length` cells from each of `rows`, in each frame."""
        for frame in range(len(times)):
            shown = (in_frame(cells[0], stacks, frame), cells[1], cells[2])
            add_all(as_model(constants), shown, times[frame], rows, length, sums, frame)

    return kernel


def ordered_sums(
    compiler: Compiler, laid: LaidOut, part: tuple[slice, ...], frames: dict[str, Array], wanted: Array, times: Array
) -> Array:
    """Each observable's sum over `part` of a region, in the `wanted` frames, whose times are `times`."""
    (rows, length), kernel = laid.rows(part), compiler.entry(sum_observables)
    sums = np.zeros((len(wanted), len(compiler.rule.observables)))
    for span, stacks in laid.batches(compiler.rule, frames, wanted):
        kernel(compiler.constants, laid.cells, stacks, np.array(times[span]), rows, length, sums[span])
    return sums
