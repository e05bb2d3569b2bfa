"""A compiler pass that makes a rule stop where Python would, and where Numba alone would go on with garbage.

It puts a check before each look-up in a table, integer division and conversion to an integer, and counts the
iterations of each `while` loop. The checks are in `guard_checks`, and LLVM removes those that it can prove. The pass
works on Numba's intermediate form (IR), in which a function is blocks of simple statements.
"""

from typing import Any, NamedTuple

from numba.core import compiler, ir, ir_utils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import InlineClosureLikes

from gridfas.rules.compiled import guard_checks
from gridfas.rules.compiled.faults import literal

_DIVISIONS = ("floordiv", "mod", "ifloordiv", "imod")
# The functions that make an integer of a float, each with its module.
_TO_INTEGER = {
    *((name, "builtins") for name in ("int", "round")),
    *((name, "math") for name in ("floor", "ceil", "trunc")),
    *((name, "numpy") for name in ("int8", "int16", "int32", "int64")),
    *((name, "numpy") for name in ("uint8", "uint16", "uint32", "uint64")),
}


class _Guard(NamedTuple):
    """A check, and the variables of the rule to call it with."""

    check: Any
    args: list[Any]


def _line(location: Any) -> str:
    """Name a location in the rule's source, for a check's message."""
    return literal(f"{location.filename}, line {location.line}")


def _table_name(function: Any, table: Any) -> str:
    """Return the name by which the user knows the table that a variable of the IR holds."""
    origin = ir_utils.guard(ir_utils.get_definition, function, table)
    if isinstance(origin, ir.Global | ir.FreeVar):
        return str(origin.name)
    operation = origin.op if isinstance(origin, ir.Expr) else None
    if operation == "getitem":  # a row of a table
        return _table_name(function, origin.value)
    if operation == "getattr":
        if origin.attr in ("flat", "T"):  # a view of a table
            return _table_name(function, origin.value)
        return str(origin.attr)
    if table.is_temp:
        return "on that line"
    return str(table.unversioned_name)


def _guard_for_expression(function: Any, expression: Any) -> _Guard | None:
    """Return the guard that must precede a look-up, a division or a conversion; or None for any other expression."""
    line = _line(expression.loc)
    if expression.op == "getitem":
        name = _table_name(function, expression.value)
        return _Guard(guard_checks.index_check(name, line), [expression.value, expression.index])
    if expression.op in ("binop", "inplace_binop") and expression.fn.__name__ in _DIVISIONS:
        return _Guard(guard_checks.divisor_check(line), [expression.lhs, expression.rhs])
    if expression.op == "call" and not expression.kws:
        called = ir_utils.guard(ir_utils.find_callname, function, expression)
        args = list(expression.args)
        if called in _TO_INTEGER and len(args) == 1:
            return _Guard(guard_checks.conversion_check(line), args)
        if called == ("divmod", "builtins") and len(args) == 2:
            return _Guard(guard_checks.divisor_check(line), args)
    return None


def _guard_for(function: Any, statement: Any) -> _Guard | None:
    """Return the guard that must precede a statement of the IR, or None if it needs none."""
    if isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr):
        return _guard_for_expression(function, statement.value)
    if isinstance(statement, ir.SetAttr):
        return _Guard(guard_checks.assignment_check(statement.attr), [statement.target, statement.value])
    return None


def _call_statements(guard: _Guard, scope: Any, location: Any, result: Any = None) -> list[Any]:
    """Return the statements of the IR that call a guard, and assign what it returns to `result` or to nothing."""
    callee = scope.redefine("$guard", location)
    if result is None:
        result = scope.redefine("$guarded", location)
    call = ir.Expr.call(callee, guard.args, (), location)
    return [
        ir.Assign(ir.Global("guard", guard.check, location), callee, location),
        ir.Assign(call, result, location),
    ]


def _guard_statements(function: Any) -> None:
    """Put a call of its guard before each statement that needs one."""
    for block in function.blocks.values():
        body = []
        for statement in block.body:
            guard = _guard_for(function, statement)
            if guard:
                body += _call_statements(guard, block.scope, statement.loc)
            body.append(statement)
        block.body = body


def _guard_while_loops(function: Any) -> None:
    """Give each `while` loop a count of its iterations, which starts at 0 in the function's first block."""
    blocks = function.blocks
    first = blocks[min(blocks)]
    for loop in compute_cfg_from_blocks(blocks).loops().values():
        header = blocks[loop.header]
        is_for_loop = any(header.find_exprs("iternext"))
        if header is first or is_for_loop:
            continue
        iterations = first.scope.redefine("guard_iterations", header.loc)
        start_at_zero = ir.Assign(ir.Const(0, header.loc), iterations, header.loc)
        first.body.insert(-1, start_at_zero)  # before the jump that ends the block
        guard = _Guard(guard_checks.iteration_counter(_line(header.loc)), [iterations])
        header.body[:0] = _call_statements(guard, header.scope, header.loc, result=iterations)


@register_pass(mutates_CFG=False, analysis_only=False)
class _AddGuards(FunctionPass):
    """The pass that adds the guards to one function."""

    _name = "gridfas_guards"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        """Add the guards, and return True to tell Numba that the function has changed."""
        function = state.func_ir
        _guard_statements(function)
        _guard_while_loops(function)
        function._definitions = ir_utils.build_definitions(function.blocks)
        state.typingctx.refresh()  # or Numba would not know the new checks
        return True


class GuardedPipeline(compiler.CompilerBase):
    """Compiles a function with Numba's usual passes, and the one that adds the guards."""

    def define_pipelines(self) -> list[Any]:
        """Return the one pipeline for Numba to run, in which the guards are added once inner functions are inlined."""
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_AddGuards, InlineClosureLikes)
        passes.finalize()
        return [passes]
