"""Sum a rule's observables over nodes, in an order that no tiling or CPU changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.node_type import LOOK, node_maker
from gridfas.rules.rule import Rule

_BATCH_BYTES = 4_000_000  # of frames that are laid out at once, so that they are still in cache when read


@dataclass(frozen=True)
class LaidOut:
    """A region as compiled code sees it.

    Attributes:
        fields: One flat array for each field, with any ghost cells.
        links: What the topology reads.
        nodes: From a flat array, or a stack of them, to a view in the region's shape.
        indices: The flat index of each node, in the region's shape.
        near_edge: By flat index, whether a node needs the topology's tables to find its neighbours. None if that
            makes no difference.
        refresh: Brings the ghosts of one flat array up to date, if they are copies.
    """

    fields: tuple[Array, ...]
    links: tuple[Any, ...]
    nodes: Callable[[Array], Array]
    indices: Array
    near_edge: Array | None = None
    refresh: Callable[[Array], None] | None = None

    def batches(self, rule: Rule, frames: dict[str, Array], wanted: Array) -> Iterator[tuple[slice, tuple[Array, ...]]]:
        """Lay out the `wanted` frames, a few at a time. Yields their span in `wanted`, and a stack a changing field."""
        changing = [flat for field, flat in zip(rule.fields, self.fields, strict=True) if not field.constant]
        at_once = min(max(_BATCH_BYTES // max(sum(flat.nbytes for flat in changing), 1), 1), max(len(wanted), 1))
        stacks = tuple(np.tile(flat, (at_once, 1)) for flat in changing)  # with the values of fixed walls
        for start in range(0, len(wanted), at_once):
            rows = wanted[start : start + at_once]
            is_span = rows[-1] - rows[0] == len(rows) - 1
            for field, stack in zip(rule.changing, stacks, strict=True):
                self.nodes(stack)[: len(rows)] = frames[field.name][slice(rows[0], rows[-1] + 1) if is_span else rows]
                if self.refresh:
                    for flat in stack[: len(rows)]:
                        self.refresh(flat)
            yield slice(start, start + len(rows)), stacks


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
        measure = compiler.function(compiler.rule.observables[slot])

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
    indices, kernel = laid.indices[part], compiler.entry(sum_observables)
    rows, sums = indices[..., :1].flatten(), np.zeros((len(wanted), len(compiler.rule.observables)))
    for span, stacks in laid.batches(compiler.rule, frames, wanted):
        cells = (laid.fields, (), laid.links)
        kernel(compiler.constants, cells, stacks, np.array(times[span]), rows, indices.shape[-1], sums[span])
    return sums
