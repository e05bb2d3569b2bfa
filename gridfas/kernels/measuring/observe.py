"""Sum a rule's observables over nodes, in an order that no tiling or CPU changes.

A sum of floats depends on its order. So each row of nodes is summed from its first node to its last, and then the rows
are added in turn. `tally.py` has the faster way, for values whose sums are never rounded.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.node_type import OBSERVABLE, node_maker


def frame_viewer(compiler: Compiler) -> Any:
    """Return a compiled function (fields, stacks, frame) that gives the fields as they are in one frame.

    There is a stack for each changing field. The function points that field's array at a row of its stack, and so
    copies no value and counts no reference.
    """
    changing_slots = [slot for slot, field in enumerate(compiler.rule.fields) if not field.constant]

    @intrinsic
    def view(_: Any, fields: Any, stacks: Any, frame: Any) -> Any:
        """Return `fields`, with each changing one replaced by row `frame` of its stack."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            """Emit a copy of the tuple of fields, with the changing ones' data pointers moved."""
            fields_value, stacks_value, frame_value = args
            result = fields_value
            for place, slot in enumerate(changing_slots):
                stack = context.make_helper(builder, stacks[place], builder.extract_value(stacks_value, place))
                flat = context.make_helper(builder, fields[slot], builder.extract_value(fields_value, slot))
                row_length = builder.extract_value(stack.shape, 1)
                flat.data = builder.gep(stack.data, [builder.mul(frame_value, row_length)])
                result = builder.insert_value(result, flat._getvalue(), slot)
            return result

        return fields(fields, stacks, types.int64), emit

    return view


def sum_observables(compiler: Compiler) -> Any:
    """Return the compiled function that sums every observable in every frame."""
    as_model = compiler.model_maker()
    make_node = node_maker(compiler.spec, OBSERVABLE)
    in_frame = frame_viewer(compiler)

    # Numba cannot loop over functions, so each observable's code calls that of the observables before it.
    def adding(slot: int, add_earlier: Any) -> Any:
        """Return a function that sums the observable in `slot`, after it has called `add_earlier`."""
        measure = compiler.hook(compiler.rule.observables[slot])

        @compiler.inline
        def add(model: Any, cells: Any, time: float, rows: Array, length: int, sums: Array, frame: int) -> None:
            """Sum the earlier observables and then this one over all `rows`, and put the totals in `sums[frame]`."""
            add_earlier(model, cells, time, rows, length, sums, frame)
            total = 0.0
            for first in rows:
                row = 0.0
                for index in range(first, first + length):
                    row += measure(model, make_node(cells, index, time, 0, 0))
                total += row
            sums[frame, slot] = total

        return add

    add_all = compiler.inline(lambda model, cells, time, rows, length, sums, frame: None)
    for slot in range(len(compiler.rule.observables)):
        add_all = adding(slot, add_all)

    @compiler.inline
    def kernel(constants: Any, cells: Any, stacks: Any, times: Array, rows: Array, length: int, sums: Array) -> None:
        """Fill `sums` for each frame. Each of the `rows` is the index at which a row of `length` nodes starts."""
        fields, other_level, links = cells
        for frame in range(len(times)):
            shown = (in_frame(fields, stacks, frame), other_level, links)
            add_all(as_model(constants), shown, times[frame], rows, length, sums, frame)

    return kernel


def ordered_sums(
    compiler: Compiler, laid: LaidOut, part: tuple[slice, ...], frames: dict[str, Array], wanted: Array, times: Array
) -> Array:
    """Return each observable's sum over a part of a region, with a row for each measurement.

    Args:
        compiler: The rule's compiler.
        laid: The region.
        part: The nodes of it that are summed.
        frames: The region's frames.
        wanted: For each measurement, its index in the stacks of `frames`.
        times: For each measurement, its simulated time.
    """
    rows, length = laid.rows(part)
    kernel = compiler.entry(sum_observables)
    sums = np.zeros((len(wanted), len(compiler.rule.observables)))
    for span, stacks in laid.batches(compiler.rule, frames, wanted):
        kernel(compiler.constants, laid.cells, stacks, np.array(times[span]), rows, length, sums[span])
    return sums
