"""Make a digest of a user's Python object, such as a latency policy, with the code and the data that it reaches.

Sweep folders hold these digests, so a change to what goes into one makes users' finished runs be done again.
"""

import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# Where methods, decorated functions, properties and partial functions keep what they wrap.
_WRAPPED = ("__func__", "__wrapped__", "fget", "func", "args", "keywords")


def code_digest(value: object) -> str:
    """Return a digest that changes with an object's state, its class's code, and the helpers and constants these name.

    Installed libraries count by name. A file that the code opens only once it is called is not seen.
    """
    spelling = b"\0".join(_spelled(value, seen={}, is_root=True))
    return hashlib.sha256(spelling).hexdigest()[:16]


def _spelled(value: object, seen: dict[int, object], is_root: bool = False) -> Iterator[bytes]:
    """Yield bytes that stand for a value and all that it holds. An object that has been `seen` is left out."""
    if value is None or isinstance(value, int | float | complex | str | bytes | Path):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode()
        if value.dtype.hasobject:
            yield from _spelled(value.tolist(), seen)
        else:
            yield value.tobytes()
    elif isinstance(value, set | frozenset):
        # A set's order differs between processes, so no member's spelling may depend on those before it.
        yield from sorted(b"".join(_spelled(member, dict(seen))) for member in value)
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that its id is not used again
        parts = _parts(value, is_root)
        yield b"(%d" % len(parts)
        for part in parts:
            yield from _spelled(part, seen)


def _parts(value: object, is_root: bool) -> list[object]:
    """List the keys and values of a mapping, the items of a sequence, or else the contents of an object."""
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        return list(value)
    return [_contents(value, is_root)]


def _contents(value: object, is_root: bool) -> object:
    """Return the values that stand for code, a module, a class or another object, for `_spelled` to spell.

    A library's module, class or function counts by its name, and an instance of its classes by how it looks from
    outside. The root, which is the object that `code_digest` was given, is looked into even then, unless it is a
    module.
    """
    if isinstance(value, CodeType):
        return (value.co_code, value.co_names, value.co_consts)
    if isinstance(value, ModuleType):
        if _is_library(value.__name__):
            return value.__name__
        return _without_metadata(vars(value))
    if isinstance(value, type | FunctionType) and _is_library(value.__module__) and not is_root:
        return (value.__module__, value.__qualname__)
    if isinstance(value, FunctionType):
        return _function_contents(value)
    if isinstance(value, type):
        return (value.__bases__, _without_metadata(vars(value)))
    if _is_library(type(value).__module__) and not is_root:
        return _library_object_contents(value)
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return (type(value), getattr(value, "__dict__", None), slots)


def _function_contents(function: FunctionType) -> object:
    """Return a function's code, with the globals that it names, its closure and its defaults."""
    global_names = _names_in(function.__code__) & function.__globals__.keys()
    named_globals = {name: function.__globals__[name] for name in sorted(global_names)}
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return (function.__code__, named_globals, closure, function.__defaults__, function.__kwdefaults__)


def _library_object_contents(value: object) -> object:
    """Return what can be seen from outside of an object whose class belongs to a library."""
    wrapped = [getattr(value, name, None) for name in _WRAPPED]
    if hasattr(value, "to_numpy"):  # the repr of a table leaves out most of it
        return (type(value), wrapped, value.to_numpy())
    return (type(value), wrapped, _ADDRESS.sub("", repr(value)))


def _is_library(module: str | None) -> bool:
    """Tell whether a module is a part of Python, of gridfas or of an installed package, and so not the user's own."""
    name = module or ""
    package = name.partition(".")[0]
    if package == "gridfas" or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return file.startswith(_LIBRARY_FOLDERS)


def _names_in(code: CodeType) -> set[str]:
    """Return the names of the globals and attributes that some code uses, with those of its nested functions."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_in(constant)
    return names


def _without_metadata(namespace: Mapping[str, object]) -> dict[str, object]:
    """Return a namespace without what Python itself notes in it, such as docstrings and line numbers."""
    return {name: value for name, value in namespace.items() if callable(value) or not name.startswith("__")}
