"""Compile a rule's assignment to a field of a node, with the checks that precede it."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import lower_setattr_generic

from gridfas.rules.compiled import field_checks
from gridfas.rules.compiled.node_type import EVENT, KERNEL_ARRAYS, EmittedNode, NodeType
from gridfas.rules.rule import FieldSpec


def _limits_of(emitted: EmittedNode, field: FieldSpec) -> list[Any]:
    """Emit the least and the greatest value of a field that has limits. For any other field, the list is empty."""
    if not field.has_limits:
        return []
    limited_fields = [each.name for each in emitted.rule.fields if each.has_limits]
    first = 2 * limited_fields.index(field.name)
    return cgutils.unpack_tuple(emitted.builder, emitted.node.limits)[first : first + 2]


def _check_value(emitted: EmittedNode, field: FieldSpec, value: Any, rounded: Any) -> None:
    """Emit a stop at a 64-bit `value` that `field` cannot hold. `rounded` is the same in the field's type."""
    if field.values or field.dtype.kind != "f":
        limits = _limits_of(emitted, field)
        is_unfit = field_checks.is_out_of_range(emitted.builder, field, value, limits)
        emitted.refuse_if(is_unfit, field_checks.range_problem(field), value, *limits)
    elif not emitted.rule.is_stencil:  # a stencil's floats are checked when its step is over
        is_unfit = field_checks.is_not_finite(emitted.builder, rounded)
        emitted.refuse_if(is_unfit, field_checks.not_finite_problem(field), value)


def _mark_if_changed(emitted: EmittedNode, address: Any, value: Any) -> None:
    """Emit code that sets CHANGED in the node's word, if the bits of `value` differ from those at `address`."""
    builder = emitted.builder
    words = emitted.part(KERNEL_ARRAYS, 0)
    word = builder.gep(words, [emitted.topology.home(emitted)])
    as_integer = ir.IntType(8 * emitted.context.get_abi_sizeof(value.type))
    old_bits = builder.bitcast(builder.load(address), as_integer)
    new_bits = builder.bitcast(value, as_integer)
    differs = builder.icmp_unsigned("!=", old_bits, new_bits)
    # CHANGED is the lowest bit, so the result of the test goes in as it is, with no branch.
    marked = builder.or_(builder.load(word), builder.zext(differs, ir.IntType(32)))
    builder.store(marked, word)


@lower_setattr_generic(NodeType)
def _assign(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    """Emit `node.name = value`, after checks that the node is within the write reach and that the field can hold it.

    Numba has made the value a 64-bit number already. A write beyond a wall that shows no node is dropped. Where a
    rejection-free event may write to others, each node that it changes is marked CHANGED, for the kernel to see.
    """
    kind, value_type = signature.args
    node, value = args
    if name not in kind.slots or kind.field(name).constant or not kind.role.writes:
        raise TypingError(f"'{name}' cannot be assigned here: it is constant, or this is a {kind.role.name} node.")
    emitted = EmittedNode(context, builder, kind, node)
    rule = emitted.rule
    emitted.refuse_beyond(rule.write_reach, "writes to a node")
    address, stored = emitted.address(name)
    rounded = context.cast(builder, value, value_type, stored)

    writes_to_others = rule.write_reach > 0
    is_kept = cgutils.true_bit
    if writes_to_others:  # which may lie beyond a wall
        is_kept = builder.not_(emitted.topology.loses_writes(emitted))
    with builder.if_then(is_kept):
        _check_value(emitted, kind.field(name), value, rounded)
        if writes_to_others and rule.rejection_free and kind.role is EVENT:
            _mark_if_changed(emitted, address, rounded)
        builder.store(rounded, address)
