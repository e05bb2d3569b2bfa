"""The digest of a rule as gridfas 0.1.0 worked it out, so that its stores still resume. Nothing here may change.

That digest covered the source of what a user's model inherits from gridfas. `first_digest.json` holds that source, and
the members that our classes had, so that the classes themselves are free to change.
"""

import ast
import hashlib
import inspect
import json
import sys
import textwrap
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from gridfas.common.settings import Settings
from gridfas.rules import functions
from gridfas.rules.base import Model
from gridfas.rules.rule import Rule, as_constant

_HOOKS = ("step", "event", "wait", "max_rate", "rate")


@cache
def _released() -> dict[str, Any]:
    return dict(json.loads(Path(__file__).with_suffix(".json").read_bytes()))


def _members(model: Model) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for cls in (cls for cls in reversed(type(model).__mro__) if issubclass(cls, Model)):
        ours = cls.__module__.startswith("gridfas.")
        known = _released()["members"].get(cls.__name__, ()) if ours else vars(cls)
        members |= {name: vars(cls)[name] for name in known if name in vars(cls) and not hasattr(Settings, name)}
    return members


def _spelled(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return repr((getattr(value, "_fields", ()), [_spelled(each) for each in value]))
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value)))
    if isinstance(value, ModuleType) or callable(value):
        return f"{functions.home_of(value)}.{getattr(value, '__name__', '')}"
    return repr(value)


def _bytecode(function: FunctionType) -> str:
    return _spelled_code(function.__code__)


def _recompiled(part: str) -> str:
    """One part of a released method's source, as it was spelled in bytecode."""
    if not part.startswith(("def ", "@")):
        return part
    constants = compile(part, "<released>", "exec", dont_inherit=True).co_consts
    return _spelled_code(next(each for each in constants if isinstance(each, CodeType)))


def _spelled_code(outer: CodeType) -> str:
    parts = []
    for code in functions.nested_code(outer):
        constants = [_spelled(each) for each in code.co_consts if not isinstance(each, CodeType)]
        parts.append((code.co_code, code.co_names, code.co_argcount, constants))
    return repr(parts)


def _source(function: FunctionType) -> str:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        return _bytecode(function)


def _method(method: FunctionType, by_source: bool) -> tuple[list[str], list[str]]:
    """A method's share of the digest, and the attributes that it names."""
    if functions.is_ours(method) and (released := _released()["methods"].get(method.__qualname__)):
        return [part if by_source else _recompiled(part) for part in released["parts"]], released["names"]
    detached, spell = functions.detach(method), _source if by_source else _bytecode
    parts = [spell(each) if functions.is_helper(each) else _spelled(each) for each in functions.reachable(detached)]
    return parts, sorted(functions.attribute_names(detached))


def _digest(version: str, parts: list[str]) -> str:
    return hashlib.sha256(repr((version, parts)).encode()).hexdigest()[:24]


def _digests(model: Model, rule: Rule, by_source: bool) -> tuple[str, str] | None:
    """Of the code and of the constants. None if that release would have run another rule."""
    members = _members(model)
    wanted = ["step"] if rule.is_stencil else ["event", "wait", "max_rate"]
    wanted += ["rate"] * (not rule.is_stencil and isinstance(members.get("rate"), FunctionType))
    wanted += rule.observables
    methods: dict[str, list[str]] = {}
    constants: dict[str, Any] = {}
    for name in wanted:  # which grows meanwhile
        if name in methods or name in constants or not (name in members or name in type(model).model_fields):
            continue
        if isinstance(members.get(name), FunctionType):
            methods[name], names = _method(members[name], by_source)
            wanted += names
        elif (constant := as_constant(getattr(model, name))) is not None:
            constants[name] = float(constant) if name == "max_rate" else constant
    if any(hook in rule.functions and hook not in methods for hook in _HOOKS):
        return None  # it comes from a mixin, and was ignored
    fields = tuple((field.name, field.dtype.name, field.constant) for field in rule.fields)
    shape = (fields, rule.observables, rule.reach, rule.write_reach, rule.moore, rule.starts_at_zero)
    parts = [_spelled(shape), _spelled(tuple(methods)), *(part for each in methods.values() for part in each)]
    code = _digest("", parts) if by_source else _digest(str(sys.implementation.cache_tag), parts)
    values = _digest("", [_spelled(tuple(constants.items()))])
    return code, values


def first_digests(model: Model, rule: Rule) -> dict[str, str] | None:
    """What gridfas 0.1.0 would have stored for `model`, if it could have run it."""
    with functions.blaming_the_user():
        source, bytecode = (_digests(model, rule, by_source) for by_source in (True, False))
    python = str(sys.implementation.cache_tag)
    return (
        source and bytecode and {"python": python, "bytecode": bytecode[0], "source": source[0], "constants": source[1]}
    )


def is_first_digest(stored: dict[str, str]) -> bool:
    """Whether a store's digests are those of gridfas 0.1.0."""
    return "bytecode" in stored


def matches_first_digest(model: Model, rule: Rule, stored: dict[str, str]) -> bool:
    """Whether gridfas 0.1.0 would have stored these digests for `model`."""
    with functions.blaming_the_user():
        kinds = ("source", "bytecode")
        return any(_digests(model, rule, kind == "source") == (stored[kind], stored["constants"]) for kind in kinds)
