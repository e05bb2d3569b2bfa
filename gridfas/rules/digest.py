"""Digests of a rule: they change with anything that it computes from, and with nothing else."""

import ast
import dis
import enum
import hashlib
import inspect
import sys
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType, SimpleNamespace

import numpy as np

from gridfas.rules.functions import detach, home_of, is_helper, is_ours, named_values
from gridfas.rules.rule import Rule

_FILLERS = ("NOP", "EXTENDED_ARG")
_WRAPPED = ("py_func", "_dispatcher", "_pyfunc", "__wrapped__")  # where Numba's decorators keep the Python function
Speller = Callable[[FunctionType], object]


def _instructions(code: CodeType) -> object:
    """Constants appear by value and jumps by rank, so that a docstring or a line break moves nothing."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
    offsets = [step.offset for step in steps]

    def argument(step: dis.Instruction) -> object:
        if step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
            return int(np.searchsorted(offsets, step.argval))
        if step.opcode in dis.hasconst:
            value = code.co_consts[step.arg or 0]
            return _instructions(value) if isinstance(value, CodeType) else _spelled(value, _bytecode)
        return (step.argval, step.argrepr) if step.opcode in dis.hasname else step.arg

    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return arguments, [(step.opname, argument(step)) for step in steps]


def _bytecode(function: FunctionType) -> object:
    return _instructions(function.__code__)


def _source(function: FunctionType) -> object:
    try:
        text = inspect.getsource(function)
        tree = ast.parse(f"if 1:\n{text}" if text[0].isspace() else f"if 1: pass\n{text}")  # a method is indented
    except (OSError, SyntaxError):
        return _bytecode(function)
    for part in ast.walk(tree):
        if isinstance(part, ast.FunctionDef) and ast.get_docstring(part) is not None:
            part.body = part.body[1:] or [ast.Pass()]
    return ast.unparse(tree)


def _by_name_if_ours(spell: Speller) -> Speller:
    return lambda function: None if is_ours(function) else spell(function)


def _spelled(value: object, spell: Speller) -> object:
    if isinstance(value, FunctionType) and is_helper(value):
        if (body := spell(value)) is None:
            return f"gridfas:{value.__name__}"
        return body, [(name, _spelled(each, spell)) for name, each in named_values(value).items()]
    if isinstance(value, enum.Enum):
        return _spelled(value.value, spell), isinstance(value, int)
    if isinstance(value, enum.EnumMeta):
        return [(name, _spelled(member, spell)) for name, member in value.__members__.items()]  # type: ignore[var-annotated]
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, np.generic):
        return str(value.dtype), value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_spelled(each, spell) for each in value]
    if isinstance(value, SimpleNamespace | dict):
        members = value if isinstance(value, dict) else vars(value)
        return [(repr(name), _spelled(each, spell)) for name, each in members.items()]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, type) and issubclass(value, tuple):
        return getattr(value, "_fields", ()), _spelled(getattr(value, "_field_defaults", {}), spell)
    if callable(value) and (wrapped := _unwrapped(value)):
        return type(value).__name__, _spelled(detach(wrapped), spell)
    if isinstance(value, ModuleType) or callable(value):
        package = "" if isinstance(value, ModuleType) else home_of(value).partition(".")[0]
        return f"{package}:{getattr(value, '__name__', repr(value))}"
    return repr(value)


def _unwrapped(value: object) -> FunctionType | None:
    """The user's Python function inside something that Numba has compiled."""
    inner = next((getattr(value, name) for name in _WRAPPED if hasattr(value, name)), None)
    if isinstance(inner, FunctionType):
        return None if inner.__module__.partition(".")[0] in ("numpy", "numba") else inner
    return None if inner is None else _unwrapped(inner)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _declarations(rule: Rule) -> object:
    fields = [(field.name, field.dtype.name, field.constant, field.has_limits or field.values) for field in rule.fields]
    return fields, rule.observables, rule.reach, rule.write_reach, rule.moore, rule.starts_at_zero


def compiled_digest(rule: Rule) -> str:
    """Names the machine code of a rule. The parameters' values are no part of that."""
    functions = [(name, _spelled(function, _bytecode)) for name, function in rule.functions.items()]
    return _digest(sys.implementation.cache_tag, _declarations(rule), functions, rule.hooks, rule.rejection_free)


def stored_digests(rule: Rule) -> dict[str, str]:
    """What a store keeps to recognise a user's rule. Bytecode is what runs, and source outlives a Python version.

    What the rule inherits from gridfas counts by name alone, since every release keeps its results.
    """
    theirs = sorted((name, function) for name, function in rule.functions.items() if not is_ours(function))

    def code(spell: Speller) -> str:
        return _digest(_declarations(rule), [(name, _spelled(each, _by_name_if_ours(spell))) for name, each in theirs])

    values = [(name, _spelled(rule.constants[name], _bytecode)) for name in sorted(rule.users_constants)]
    return {
        "python": str(sys.implementation.cache_tag),
        "instructions": code(_bytecode),
        "text": code(_source),
        "values": _digest(values),
    }


def is_same_rule(rule: Rule, stored: dict[str, str]) -> bool:
    """Whether `rule` is the one that `stored_digests` gave `stored` for."""
    now = stored_digests(rule)
    code = "instructions" if stored["python"] == now["python"] else "text"
    return all(now[part] == stored[part] for part in (code, "values"))
