"""The run-time checks that `guards` puts into a rule, each as an intrinsic that stops the run with a clear message.

A check is made for one place in the rule, and `line` names that place in its message.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridfas.rules.compiled.faults import I64, fail_if
from gridfas.rules.compiled.field_checks import is_beyond_integers
from gridfas.rules.compiled.node_type import NodeType

MOST_ITERATIONS = 10**9  # of one while loop


def without_none(kind: Any) -> Any:
    """Return the Numba type that a value has when it is not None."""
    return kind.type if isinstance(kind, types.Optional) else kind


def _is_whole(kind: Any) -> bool:
    """Tell whether a Numba type is one of whole numbers."""
    return isinstance(without_none(kind), types.Integer | types.IntEnumMember | types.Boolean)


def _lengths(context: Any, builder: Any, kind: Any, table: Any) -> list[Any]:
    """Emit the length of each axis of an array or a tuple. Anything else has no axes to check."""
    if isinstance(kind, types.Array):
        shape = context.make_helper(builder, kind, table).shape
        return list(cgutils.unpack_tuple(builder, shape))
    if isinstance(kind, types.NumpyFlatType):
        array = context.make_helper(builder, kind, table).array
        return [context.make_helper(builder, kind.array_type, array).nitems]
    if isinstance(kind, types.BaseTuple):
        return [I64(len(kind))]
    return []


def _whole_indices(builder: Any, index_type: Any, index: Any, axes: int) -> Iterator[tuple[int, Any, Any]]:
    """Yield the axis, the type and the value of each whole number in what stands between square brackets."""
    if isinstance(index_type, types.BaseTuple):
        values = cgutils.unpack_tuple(builder, index, len(index_type))
        parts = list(zip(index_type, values, strict=True))
    else:
        parts = [(index_type, index)]
    parts = [(kind, value) for kind, value in parts if kind != types.none]  # None applies to no axis
    skipped = 0  # the further axes that an ellipsis stands for
    for place, (kind, value) in enumerate(parts):
        axis = place + skipped
        if kind == types.ellipsis:
            skipped = axes - len(parts)
        elif _is_whole(kind) and axis < axes:
            yield axis, kind, value


def _is_outside_axis(builder: Any, index: Any, length: Any, is_signed: bool) -> Any:
    """Emit a test of whether an index misses an axis. As in Python, a negative one counts from the end."""
    from_end = builder.add(index, length) if is_signed else index
    is_negative = builder.icmp_signed("<", index, I64(0))
    wrapped = builder.select(is_negative, from_end, index)
    return builder.icmp_unsigned(">=", wrapped, length)


def index_check(name: str, line: str) -> Any:
    """Return a check (table, index) that stops at an index outside the table, which it calls `name`."""

    @intrinsic
    def check(_: Any, table: Any, index: Any) -> Any:
        """Stop the run if `table[index]` would lie outside the table."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit a test of each whole number in the index against the length of its axis."""
            table_type = without_none(table)
            table_value = context.cast(builder, args[0], table, table_type)
            lengths = _lengths(context, builder, table_type, table_value)
            for axis, kind, value in _whole_indices(builder, index, args[1], len(lengths)):
                at = context.cast(builder, value, kind, types.int64)
                is_signed = getattr(without_none(kind), "signed", True)
                is_outside = _is_outside_axis(builder, at, lengths[axis], is_signed)
                along = f" along axis {axis}" if len(lengths) > 1 else ""
                problem = (
                    f"uses index {{0}} {{where}}, outside the table {name}, which has {{1}} entries{along} "
                    f"({line}). Lengthen it, or limit the index."
                )
                fail_if(context, builder, is_outside, problem, at, lengths[axis])

        return types.void(table, index), emit

    return check


def divisor_check(line: str) -> Any:
    """Return a check (dividend, divisor) that stops if both are whole numbers and the divisor is 0."""

    @intrinsic
    def check(_: Any, dividend: Any, divisor: Any) -> Any:
        """Stop the run if a whole number is about to be divided by a whole 0."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit a test of the divisor, or nothing unless both types are whole numbers."""
            if _is_whole(dividend) and _is_whole(divisor):
                value = context.cast(builder, args[1], divisor, types.int64)
                is_zero = cgutils.is_null(builder, value)
                fail_if(context, builder, is_zero, f"divides a whole number by 0 {{where}} ({line}).")

        return types.void(dividend, divisor), emit

    return check


def conversion_check(line: str) -> Any:
    """Return a check (number) that stops at a float which cannot become a 64-bit integer."""

    @intrinsic
    def check(_: Any, number: Any) -> Any:
        """Stop the run if `number` is NaN, or a float too large for a 64-bit integer."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit a test of the number, or nothing if it is no float."""
            if isinstance(number, types.Float):
                value = context.cast(builder, args[0], number, types.float64)
                problem = f"cannot make a whole number of {{0}} {{where}} ({line})."
                fail_if(context, builder, is_beyond_integers(builder, value), problem, value)

        return types.void(number), emit

    return check


def assignment_check(name: str) -> Any:
    """Return a check (node, number) that stops if a number for the integer field `name` is beyond 64 signed bits.

    The field's own check comes too late for that: it sees a value only after Numba has converted it.
    """

    @intrinsic
    def check(_: Any, node: Any, number: Any) -> Any:
        """Stop the run if `number`, on its way into an integer field of `node`, does not fit in 64 signed bits."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit a test of the number, or nothing if the target is no integer field or the type always fits."""
            if not isinstance(node, NodeType) or name not in node.slots:
                return
            dtype = node.field(name).dtype
            may_not_fit = isinstance(without_none(number), types.Float) or number == types.uint64
            if may_not_fit and dtype.kind != "f":
                value = context.cast(builder, args[1], number, types.float64)
                problem = f"sets {name} to {{0}} {{where}}, which does not fit its type, {dtype}."
                fail_if(context, builder, is_beyond_integers(builder, value), problem, value)

        return types.void(node, number), emit

    return check


def iteration_counter(line: str) -> Any:
    """Return a function (iterations) that gives a loop's count of iterations plus one, and stops at MOST_ITERATIONS."""

    @intrinsic
    def count(_: Any, iterations: Any) -> Any:
        """Return `iterations` plus one, or stop the run if the loop has gone round MOST_ITERATIONS times."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            """Emit the test against the limit, and the addition."""
            is_endless = builder.icmp_signed(">=", args[0], I64(MOST_ITERATIONS))
            problem = f"never leaves a while loop {{where}} ({line}): it has gone round {MOST_ITERATIONS:,} times."
            fail_if(context, builder, is_endless, problem)
            return builder.add(args[0], I64(1))

        return types.int64(types.int64), emit

    return count
