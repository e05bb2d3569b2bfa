"""Step one cell of a stencil, on a lattice or a graph: make the rule's `old` and `new`, run it, and store `new`."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.faults import I64
from gridfas.rules.compiled.field_checks import is_not_finite, not_finite_problem
from gridfas.rules.compiled.node_type import (
    KERNEL_ARRAYS,
    NEW,
    OLD,
    PREVIOUS,
    EmittedNode,
    KernelSpec,
    NodeType,
    new_node,
)
from gridfas.rules.functions import is_ours


def _target(emitted: EmittedNode, field: str) -> Any:
    """Emit the address for a cell's next level. Until that is stored, it holds the level before `old`."""
    buffer = emitted.part(KERNEL_ARRAYS, emitted.kind.slots[field])
    return emitted.builder.gep(buffer, [emitted.node.index], inbounds=True)


def _node_maker(spec: KernelSpec) -> Any:
    """Build the function (cells, index, time, position) that makes a cell's `old` and `new`.

    `new` starts as a copy of `old`, and lives in registers until the rule returns. So a field that is not assigned
    keeps its value. `old.previous` is fetched there too: a read under a branch would stop the loop being vectorised.
    """

    @intrinsic
    def begin(_: Any, cells: Any, index: Any, time: Any, position: Any) -> Any:
        """Return the `old` and the `new` node of the cell at `index`."""
        old_type = NodeType(spec, OLD, cells)
        new_type = NodeType(spec, NEW, cells)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            """Emit the node, and copy each field's present and previous value into its scratch space."""
            cells_value, cell, now, coordinates = args
            old = new_node(context, builder, old_type, cells_value, cell, now)
            axes = len(old.node.place.type)
            old.node.place = cgutils.pack_array(builder, cgutils.unpack_tuple(builder, coordinates)[-axes:])
            node = old.node._getvalue()  # all three are this one node, in different roles
            new = EmittedNode(context, builder, new_type, node)
            previous = EmittedNode(context, builder, NodeType(spec, PREVIOUS, cells), node)
            for field in spec.rule.fields:
                in_old, _ = old.address(field.name)
                in_new, _ = new.address(field.name)
                in_previous, _ = previous.address(field.name)
                builder.store(builder.load(in_old), in_new)
                builder.store(builder.load(_target(new, field.name)), in_previous)
            builder.store(I64(0), new.flag)
            return context.make_tuple(builder, signature.return_type, [node, node])

        return types.Tuple([old_type, new_type])(cells, types.int64, types.float64, position), emit

    return begin


def _node_storer(spec: KernelSpec) -> Any:
    """Build the function that stores a cell's `new`. It returns 1 if a deferred check has failed, and else 0."""
    checks_floats = not is_ours(spec.rule.functions["step"])  # see `advance_checked`

    @intrinsic
    def finish(_: Any, node: NodeType) -> Any:
        """Store the changing fields of a `new` node as its cell's next level, and return its flag of failure."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            """Emit a store for each changing field, after a check if it is a float that a user's rule has set."""
            new = EmittedNode(context, builder, node, args[0])
            for field in spec.rule.changing:
                address, stored = new.address(field.name)
                value = builder.load(address)
                if checks_floats and field.dtype.kind == "f":
                    shown = context.cast(builder, value, stored, types.float64)
                    new.refuse_if(is_not_finite(builder, value), not_finite_problem(field), shown, hook="step")
                builder.store(value, _target(new, field.name))
            return builder.load(new.flag)

        return types.int64(node), emit

    return finish


def cell_stepper(compiler: Compiler) -> Any:
    """Build the function that steps one cell."""
    step = compiler.hook("step")
    begin = _node_maker(compiler.spec)
    finish = _node_storer(compiler.spec)

    @compiler.inline
    def step_cell(model: Any, cells: Any, index: int, time: float, position: Any) -> int:
        """Write a cell's next level. Return 1 if a deferred check has failed, and else 0."""
        old, new = begin(cells, index, time, position)
        step(model, old, new)
        return finish(new)

    return step_cell
