"""A compiler pass that makes a rule stop where Python would, and where Numba alone would go on with garbage.

It puts a check before each look-up in a table, integer division and conversion to an integer, and counts the turns of
each `while` loop. LLVM removes the checks that it can prove.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils, compiler, ir, ir_utils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import intrinsic

from gridfas.rules.compiled.faults import I64, fail_if, literal
from gridfas.rules.compiled.field_checks import is_beyond_integers
from gridfas.rules.compiled.node_type import NodeType

MOST_TURNS = 10**9
_DIVISIONS = ("floordiv", "mod", "ifloordiv", "imod")
_TO_INTEGER = {
    *((name, "builtins") for name in ("int", "round")),
    *((name, "math") for name in ("floor", "ceil", "trunc")),
    *((f"{sign}int{bits}", "numpy") for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def _plain(kind: Any) -> Any:
    return kind.type if isinstance(kind, types.Optional) else kind


def _is_whole(kind: Any) -> bool:
    return isinstance(_plain(kind), types.Integer | types.IntEnumMember | types.Boolean)


def _lengths(context: Any, builder: Any, kind: Any, table: Any) -> list[Any]:
    if isinstance(kind, types.Array):
        return list(cgutils.unpack_tuple(builder, context.make_helper(builder, kind, table).shape))
    if isinstance(kind, types.NumpyFlatType):
        array = context.make_helper(builder, kind, table).array
        return [context.make_helper(builder, kind.array_type, array).nitems]
    return [I64(len(kind))] if isinstance(kind, types.BaseTuple) else []


def _by_axis(indices: list[tuple[Any, Any]], axes: int) -> Iterator[tuple[int, Any, Any]]:
    """Each whole-number index with the axis that it applies to."""
    indices = [(kind, value) for kind, value in indices if kind != types.none]
    skipped = 0
    for place, (kind, value) in enumerate(indices):
        if kind == types.ellipsis:
            skipped = axes - len(indices)
        elif _is_whole(kind) and place + skipped < axes:
            yield place + skipped, kind, value


def _index_check(name: str, line: str) -> Any:
    @intrinsic
    def check(_: Any, table: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            lengths = _lengths(context, builder, _plain(table), context.cast(builder, args[0], table, _plain(table)))
            indices = [(index, args[1])]
            if isinstance(index, types.BaseTuple):
                indices = list(zip(index, cgutils.unpack_tuple(builder, args[1], len(index)), strict=True))
            for axis, kind, value in _by_axis(indices, len(lengths)):
                at, length = context.cast(builder, value, kind, types.int64), lengths[axis]
                # As in Python, a negative index counts from the end.
                back = builder.add(at, length) if getattr(_plain(kind), "signed", True) else at
                wrapped = builder.select(builder.icmp_signed("<", at, I64(0)), back, at)
                along = f" along axis {axis}" if len(lengths) > 1 else ""
                problem = f"uses index {{0}} {{where}}, outside the table {name}, which has {{1}} entries{along}"
                outside = builder.icmp_unsigned(">=", wrapped, length)
                fail_if(context, builder, outside, f"{problem} ({line}). Lengthen it, or limit the index.", at, length)

        return types.void(table, index), emit

    return check


def _divisor_check(line: str) -> Any:
    @intrinsic
    def check(_: Any, dividend: Any, divisor: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            if _is_whole(dividend) and _is_whole(divisor):
                zero = cgutils.is_null(builder, context.cast(builder, args[1], divisor, types.int64))
                fail_if(context, builder, zero, f"divides a whole number by 0 {{where}} ({line}).")

        return types.void(dividend, divisor), emit

    return check


def _conversion_check(line: str) -> Any:
    @intrinsic
    def check(_: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            if isinstance(number, types.Float):
                value = context.cast(builder, args[0], number, types.float64)
                problem = f"cannot make a whole number of {{0}} {{where}} ({line})."
                fail_if(context, builder, is_beyond_integers(builder, value), problem, value)

        return types.void(number), emit

    return check


def _assignment_check(name: str) -> Any:
    """A field's own check sees a value only after Numba has converted it to a signed integer."""

    @intrinsic
    def check(_: Any, node: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            field = (
                node.spec.rule.fields[node.slots[name]] if isinstance(node, NodeType) and name in node.slots else None
            )
            if (
                field
                and field.dtype.kind != "f"
                and (isinstance(_plain(number), types.Float) or number == types.uint64)
            ):
                value = context.cast(builder, args[1], number, types.float64)
                problem = f"sets {name} to {{0}} {{where}}, which does not fit its type, {field.dtype}."
                fail_if(context, builder, is_beyond_integers(builder, value), problem, value)

        return types.void(node, number), emit

    return check


def _turn_counter(line: str) -> Any:
    @intrinsic
    def count(_: Any, turns: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            problem = f"never leaves a while loop {{where}} ({line}): it has gone round {MOST_TURNS:,} times."
            fail_if(context, builder, builder.icmp_signed(">=", args[0], I64(MOST_TURNS)), problem)
            return builder.add(args[0], I64(1))

        return types.int64(types.int64), emit

    return count


def _line(loc: Any) -> str:
    return literal(f"{loc.filename}, line {loc.line}")


def _table_name(function: Any, table: Any) -> str:
    origin = ir_utils.guard(ir_utils.get_definition, function, table)
    if isinstance(origin, ir.Global | ir.FreeVar):
        return str(origin.name)
    operation = origin.op if isinstance(origin, ir.Expr) else ""
    if operation == "getitem" or (operation == "getattr" and origin.attr in ("flat", "T")):
        return _table_name(function, origin.value)
    return str(origin.attr if operation == "getattr" else "on that line" if table.is_temp else table.unversioned_name)


def _check_for(function: Any, expression: Any) -> tuple[Any, list[Any]] | None:
    """The check that must precede `expression`, with its arguments."""
    line = _line(expression.loc)
    if expression.op == "getitem":
        return _index_check(_table_name(function, expression.value), line), [expression.value, expression.index]
    if expression.op in ("binop", "inplace_binop") and expression.fn.__name__ in _DIVISIONS:
        return _divisor_check(line), [expression.lhs, expression.rhs]
    if expression.op == "call" and not expression.kws:
        called = ir_utils.guard(ir_utils.find_callname, function, expression)
        if called in _TO_INTEGER and len(expression.args) == 1:
            return _conversion_check(line), list(expression.args)
        if called == ("divmod", "builtins") and len(expression.args) == 2:
            return _divisor_check(line), list(expression.args)
    return None


def _call(scope: Any, loc: Any, check: Any, args: list[Any], target: Any = None) -> list[Any]:
    callee = scope.redefine("$guard", loc)
    return [
        ir.Assign(ir.Global("guard", check, loc), callee, loc),
        ir.Assign(ir.Expr.call(callee, args, (), loc), target or scope.redefine("$guarded", loc), loc),
    ]


def _count_turns(blocks: dict[int, Any]) -> None:
    first = blocks[min(blocks)]
    for header in (blocks[loop.header] for loop in compute_cfg_from_blocks(blocks).loops().values()):
        if header is not first and not any(header.find_exprs("iternext")):
            turns = first.scope.redefine("guard_turns", header.loc)
            first.body.insert(-1, ir.Assign(ir.Const(0, header.loc), turns, header.loc))
            header.body[:0] = _call(header.scope, header.loc, _turn_counter(_line(header.loc)), [turns], turns)


@register_pass(mutates_CFG=False, analysis_only=False)
class _AddGuards(FunctionPass):
    _name = "gridfas_guards"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            body = []
            for statement in block.body:
                is_expression = isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr)
                if is_expression and (found := _check_for(function, statement.value)):
                    body += _call(block.scope, statement.loc, *found)
                elif isinstance(statement, ir.SetAttr):
                    args = [statement.target, statement.value]
                    body += _call(block.scope, statement.loc, _assignment_check(statement.attr), args)
                body.append(statement)
            block.body = body
        _count_turns(function.blocks)
        function._definitions = ir_utils.build_definitions(function.blocks)
        state.typingctx.refresh()  # or Numba would not know the new checks
        return True


class GuardedPipeline(compiler.CompilerBase):
    """Numba's usual passes, with the guards."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_AddGuards, InlineClosureLikes)
        passes.finalize()
        return [passes]
