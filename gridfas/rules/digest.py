"""Compute digests of a rule. They change with anything that it computes from, and with nothing else.

Each part of a rule is first put in a *canonical form*: nested lists, tuples and text whose `repr` is the same in every
process. Stores keep hashes of that `repr`, so no form may change, not even from a list to a tuple.
"""

import ast
import dis
import enum
import hashlib
import inspect
import sys
from bisect import bisect_left
from collections.abc import Callable, Iterable
from types import CodeType, FunctionType, ModuleType, SimpleNamespace

import numpy as np

from gridfas.rules.functions import detach, is_helper, is_ours, named_values, package_of
from gridfas.rules.rule import Rule

_FILLERS = ("NOP", "EXTENDED_ARG")
_WRAPPED = ("py_func", "_dispatcher", "_pyfunc", "__wrapped__")  # where Numba's decorators keep the Python function

BodyForm = Callable[[FunctionType], object]
"""Gives the canonical form of a function's own code, or None if the function counts by its name alone."""


def _argument_form(step: dis.Instruction, code: CodeType, offsets: list[int]) -> object:
    """Return the canonical form of an instruction's argument. `offsets` are those of the instructions that count."""
    if step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
        return bisect_left(offsets, step.argval)
    if step.opcode in dis.hasconst:
        constant = code.co_consts[step.arg or 0]
        if isinstance(constant, CodeType):
            return _code_form(constant)
        return _canonical(constant, _bytecode_form)
    if step.opcode in dis.hasname:
        return step.argval, step.argrepr
    return step.arg


def _code_form(code: CodeType) -> object:
    """Return a code object's argument names and instructions.

    Constants appear by value and jumps by rank, so that a docstring or a line break moves nothing.
    """
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
    offsets = [step.offset for step in steps]
    return arguments, [(step.opname, _argument_form(step, code, offsets)) for step in steps]


def _bytecode_form(function: FunctionType) -> object:
    """Return the canonical form of a function's bytecode."""
    return _code_form(function.__code__)


def _source_form(function: FunctionType) -> object:
    """Return a function's source without its comments, docstrings and layout; or its bytecode, if it has no source."""
    try:
        text = inspect.getsource(function)
        # A method is indented, so it parses only inside a block.
        header = "if 1:" if text[0].isspace() else "if 1: pass"
        tree = ast.parse(f"{header}\n{text}")
    except (OSError, SyntaxError):
        return _bytecode_form(function)
    for part in ast.walk(tree):
        if isinstance(part, ast.FunctionDef) and ast.get_docstring(part) is not None:
            part.body = part.body[1:] or [ast.Pass()]
    return ast.unparse(tree)


def _canonical_items(items: Iterable[tuple[str, object]], body_form: BodyForm) -> object:
    """Return the canonical form of some named values, in their order."""
    return [(name, _canonical(value, body_form)) for name, value in items]


def _canonical(value: object, body_form: BodyForm) -> object:
    """Return the canonical form of a function or a constant.

    That of a function is the form that `body_form` gives its own code, with the forms of the helpers and constants that
    it names. If `body_form` gives None, it is only the function's name.
    """
    if is_helper(value):
        body = body_form(value)
        if body is None:
            return f"gridfas:{value.__name__}"
        return body, _canonical_items(named_values(value).items(), body_form)
    if isinstance(value, enum.Enum):
        return _canonical(value.value, body_form), isinstance(value, int)
    if isinstance(value, enum.EnumMeta):
        return _canonical_items(value.__members__.items(), body_form)
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, np.generic):
        return str(value.dtype), value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_canonical(each, body_form) for each in value]
    if isinstance(value, SimpleNamespace):
        return _canonical(vars(value), body_form)
    if isinstance(value, dict):
        return [(repr(key), _canonical(each, body_form)) for key, each in value.items()]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, ModuleType):
        return f":{value.__name__}"
    if callable(value):
        return _callable_form(value, body_form)
    return repr(value)


def _callable_form(value: object, body_form: BodyForm) -> object:
    """Return the canonical form of a class, of something that Numba has compiled, or of a library's function."""
    if isinstance(value, type) and issubclass(value, tuple):
        defaults = getattr(value, "_field_defaults", {})
        return getattr(value, "_fields", ()), _canonical(defaults, body_form)
    wrapped = _unwrapped(value)
    if wrapped:
        return type(value).__name__, _canonical(detach(wrapped), body_form)
    name = getattr(value, "__name__", repr(value))
    return f"{package_of(value)}:{name}"


def _unwrapped(value: object) -> FunctionType | None:
    """Return the user's Python function inside something that Numba has compiled, or None if there is none."""
    inner = next((getattr(value, name) for name in _WRAPPED if hasattr(value, name)), None)
    if inner is None:
        return None
    if not isinstance(inner, FunctionType):
        return _unwrapped(inner)
    if package_of(inner) in ("numpy", "numba"):
        return None
    return inner


def _digest(*parts: object) -> str:
    """Hash some canonical forms to 24 hexadecimal digits."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _declarations(rule: Rule) -> object:
    """Return the canonical form of what a model declares: its fields, its observables and how far it reaches."""
    fields = []
    for field in rule.fields:
        values = field.has_limits or field.values  # limits follow from the parameters, which are compared apart
        fields.append((field.name, field.dtype.name, field.constant, values))
    return fields, rule.observables, rule.reach, rule.write_reach, rule.moore, rule.starts_at_zero


def compiled_digest(rule: Rule) -> str:
    """Return a digest that names the machine code of a rule. The parameters' values are no part of that."""
    functions = _canonical_items(rule.functions.items(), _bytecode_form)
    return _digest(sys.implementation.cache_tag, _declarations(rule), functions, rule.hooks, rule.rejection_free)


def _users_code_digest(rule: Rule, body_form: BodyForm) -> str:
    """Return a digest of a rule's declarations, and of those of its functions that the user wrote."""

    def users_body_form(function: FunctionType) -> object:
        """Return the form of a user's function, or None for one of gridfas's, which counts by its name alone."""
        return None if is_ours(function) else body_form(function)

    users_functions = {name: function for name, function in rule.functions.items() if not is_ours(function)}
    functions = _canonical_items(sorted(users_functions.items()), users_body_form)
    return _digest(_declarations(rule), functions)


def stored_digests(rule: Rule) -> dict[str, str]:
    """Return the digests that a store keeps to recognise a user's rule.

    There are two of the code: bytecode is what runs, and source outlives a Python version. What the rule inherits
    from gridfas counts by name alone, since every release keeps its results.
    """
    constants = [(name, rule.constants[name]) for name in sorted(rule.users_constants)]
    return {
        "python": str(sys.implementation.cache_tag),
        "instructions": _users_code_digest(rule, _bytecode_form),
        "text": _users_code_digest(rule, _source_form),
        "values": _digest(_canonical_items(constants, _bytecode_form)),
    }


def is_same_rule(rule: Rule, stored: dict[str, str]) -> bool:
    """Tell whether `rule` is the one that `stored_digests` gave `stored` for."""
    now = stored_digests(rule)
    code_key = "instructions" if stored["python"] == now["python"] else "text"
    return now[code_key] == stored[code_key] and now["values"] == stored["values"]
