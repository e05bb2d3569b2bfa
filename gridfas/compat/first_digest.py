"""Work out the digest of a rule as gridfas 0.1.0 did, so that its stores still resume. No result here may change.

That release stored three digests: of a rule's source, of its bytecode, and of its constants. They covered what a
user's model inherits from gridfas too. `first_digest.json` holds that source, and the members that our classes had, so
that the classes themselves are free to change.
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
from typing import NamedTuple

import numpy as np

from gridfas.common.json_types import JsonTable
from gridfas.common.settings import Settings
from gridfas.rules import functions
from gridfas.rules.base import Model
from gridfas.rules.rule import Rule, as_constant

_HOOKS = ("step", "event", "wait", "max_rate", "rate")


class _MethodText(NamedTuple):
    """What one method adds to a digest."""

    parts: list[str]  # the method and all that it refers to, as text
    names: list[str]  # the attributes that it names


class _FirstDigests(NamedTuple):
    """The digests of a rule's code and of its constants."""

    code: str
    constants: str


@cache
def _released() -> JsonTable:
    """Read the members and the methods that our model classes had in gridfas 0.1.0."""
    return json.loads(Path(__file__).with_suffix(".json").read_bytes())


def _members(model: Model) -> dict[str, object]:
    """Return the members of a model's classes that gridfas 0.1.0 would have seen, by name."""
    members = {}
    for cls in reversed(type(model).__mro__):
        if not issubclass(cls, Model):
            continue
        names = list(vars(cls))
        if cls.__module__.startswith("gridfas."):
            names = _released()["members"].get(cls.__name__, [])
        for name in names:
            if name in vars(cls) and not hasattr(Settings, name):
                members[name] = vars(cls)[name]
    return members


def _value_text(value: object) -> str:
    """Write a value as text that is the same in every process."""
    if isinstance(value, np.ndarray):
        content = hashlib.sha256(value.tobytes()).hexdigest()
        return f"{value.dtype}{value.shape}{content}"
    if isinstance(value, tuple):
        field_names = getattr(value, "_fields", ())
        return repr((field_names, [_value_text(each) for each in value]))
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value)))
    if isinstance(value, ModuleType) or callable(value):
        name = getattr(value, "__name__", "")
        return f"{functions.home_of(value)}.{name}"
    return repr(value)


def _bytecode_text(outer: CodeType) -> str:
    """Write the bytecode of a function, and of those inside it, as text."""
    parts = []
    for code in functions.nested_code(outer):
        constants = [_value_text(each) for each in code.co_consts if not isinstance(each, CodeType)]
        parts.append((code.co_code, code.co_names, code.co_argcount, constants))
    return repr(parts)


def _source_text(function: FunctionType) -> str:
    """Return a function's source without its comments and layout, or its bytecode if the source cannot be had."""
    try:
        source = textwrap.dedent(inspect.getsource(function))
        return ast.unparse(ast.parse(source))
    except (OSError, SyntaxError):
        return _bytecode_text(function.__code__)


def _recompiled(part: str) -> str:
    """Turn one part of a released method from source into the text of its bytecode. A mere value stays as it is."""
    if not part.startswith(("def ", "@")):
        return part
    module = compile(part, "<released>", "exec", dont_inherit=True)
    function = next(each for each in module.co_consts if isinstance(each, CodeType))
    return _bytecode_text(function)


def _method_text(method: FunctionType, by_source: bool) -> _MethodText:
    """Write a method as text, from its source or its bytecode. One of ours is taken as it was released."""
    released = _released()["methods"].get(method.__qualname__)
    if released and functions.is_ours(method):
        if by_source:
            return _MethodText(list(released["parts"]), released["names"])
        return _MethodText([_recompiled(part) for part in released["parts"]], released["names"])
    detached = functions.detach(method)
    parts = []
    for each in functions.reachable(detached):
        if not functions.is_helper(each):
            parts.append(_value_text(each))
        elif by_source:
            parts.append(_source_text(each))
        else:
            parts.append(_bytecode_text(each.__code__))
    return _MethodText(parts, sorted(functions.attribute_names(detached)))


def _entry_points(rule: Rule, members: dict[str, object]) -> list[str]:
    """Name the members of a model that a kernel of gridfas 0.1.0 used directly."""
    if rule.is_stencil:
        return ["step", *rule.observables]
    names = ["event", "wait", "max_rate"]
    if isinstance(members.get("rate"), FunctionType):
        names.append("rate")
    return [*names, *rule.observables]


def _used_members(model: Model, rule: Rule, by_source: bool) -> tuple[dict[str, list[str]], dict[str, object]]:
    """Return the methods and the constants of a model that its rule uses, by name and in the order of discovery.

    The search begins at the hooks and observables, and follows each attribute that a method names. Methods come as
    text: from their source if `by_source`, and otherwise from their bytecode.
    """
    members = _members(model)
    wanted = _entry_points(rule, members)
    methods: dict[str, list[str]] = {}
    constants: dict[str, object] = {}
    for name in wanted:  # which grows meanwhile
        if name in methods or name in constants:
            continue
        member = members.get(name)
        if isinstance(member, FunctionType):
            text = _method_text(member, by_source)
            methods[name] = text.parts
            wanted += text.names
        elif name in members or name in type(model).model_fields:
            constant = as_constant(getattr(model, name))
            if constant is not None:
                constants[name] = float(constant) if name == "max_rate" else constant
    return methods, constants


def _digest(version: str, parts: list[str]) -> str:
    """Hash some texts, along with the version of Python that they hold for."""
    return hashlib.sha256(repr((version, parts)).encode()).hexdigest()[:24]


def _python_version() -> str:
    """Return the tag of this Python's bytecode, such as "cpython-312"."""
    return str(sys.implementation.cache_tag)


def _digests(model: Model, rule: Rule, by_source: bool) -> _FirstDigests | None:
    """Work out the digests of a rule's code and constants. Return None if gridfas 0.1.0 would have run another rule."""
    methods, constants = _used_members(model, rule, by_source)
    if any(hook in rule.functions and hook not in methods for hook in _HOOKS):
        return None  # the hook comes from a mixin, which that release ignored
    fields = tuple((field.name, field.dtype.name, field.constant) for field in rule.fields)
    declared = (fields, rule.observables, rule.reach, rule.write_reach, rule.moore, rule.starts_at_zero)
    parts = [_value_text(declared), _value_text(tuple(methods))]
    for method_parts in methods.values():
        parts += method_parts
    version = "" if by_source else _python_version()
    return _FirstDigests(
        code=_digest(version, parts),
        constants=_digest("", [_value_text(tuple(constants.items()))]),
    )


def first_digests(model: Model, rule: Rule) -> dict[str, str] | None:
    """Return the digests that gridfas 0.1.0 would have stored for a model, or None if it could not have run it."""
    with functions.blaming_the_user():
        source = _digests(model, rule, by_source=True)
        bytecode = _digests(model, rule, by_source=False)
    if source is None or bytecode is None:
        return None
    return {
        "python": _python_version(),
        "bytecode": bytecode.code,
        "source": source.code,
        "constants": source.constants,
    }


def is_first_digest(stored: dict[str, str]) -> bool:
    """Tell whether a store's digests were made by gridfas 0.1.0."""
    return "bytecode" in stored


def matches_first_digest(model: Model, rule: Rule, stored: dict[str, str]) -> bool:
    """Tell whether a model has the constants of a store of gridfas 0.1.0, and either its source or its bytecode."""
    with functions.blaming_the_user():
        if _digests(model, rule, by_source=True) == (stored["source"], stored["constants"]):
            return True
        return _digests(model, rule, by_source=False) == (stored["bytecode"], stored["constants"])
