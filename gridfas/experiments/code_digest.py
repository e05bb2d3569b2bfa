"""A digest of a user's Python object, such as a latency policy, with the code and the data that it reaches."""

import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def _is_library(module: str | None) -> bool:
    if (module or "").partition(".")[0] in ("gridfas", *sys.builtin_module_names):
        return True
    return (getattr(sys.modules.get(module or ""), "__file__", None) or "").startswith(_INSTALLED)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))


def _public(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Without Python's own notes, such as docstrings and line numbers."""
    return {name: value for name, value in namespace.items() if callable(value) or not name.startswith("__")}


def _contents(value: Any, is_root: bool) -> Any:
    """What an object that is not plain data is made of."""
    if isinstance(value, CodeType):
        return (value.co_code, value.co_names, value.co_consts)
    if isinstance(value, ModuleType):
        return value.__name__ if _is_library(value.__name__) else _public(vars(value))
    if isinstance(value, type | FunctionType) and _is_library(value.__module__) and not is_root:
        return (value.__module__, value.__qualname__)
    if isinstance(value, FunctionType):
        outside = {name: value.__globals__[name] for name in sorted(_names(value.__code__) & value.__globals__.keys())}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return (value.__code__, outside, cells, value.__defaults__, value.__kwdefaults__)
    if isinstance(value, type):
        return (value.__bases__, _public(vars(value)))
    wrapped = [getattr(value, name, None) for name in ("__func__", "__wrapped__", "fget", "func", "args", "keywords")]
    if _is_library(type(value).__module__) and not is_root:
        data = value.to_numpy() if hasattr(value, "to_numpy") else _ADDRESS.sub("", repr(value))
        return (type(value), wrapped, data)
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return (type(value), getattr(value, "__dict__", None), slots)


def _spelled(value: Any, seen: dict[int, Any], is_root: bool = False) -> Iterator[bytes]:
    if value is None or isinstance(value, int | float | complex | str | bytes | Path):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode()
        yield from _spelled(value.tolist(), seen) if value.dtype.hasobject else [value.tobytes()]
    elif isinstance(value, set | frozenset):
        yield from sorted(b"".join(_spelled(each, dict(seen))) for each in value)
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that its id is not used again
        if isinstance(value, Mapping):
            parts = [part for pair in value.items() for part in pair]
        else:
            parts = list(value) if isinstance(value, list | tuple) else [_contents(value, is_root)]
        yield b"(%d" % len(parts)
        for part in parts:
            yield from _spelled(part, seen)


def code_digest(value: Any) -> str:
    """Changes with an object's state, its class's code, and the user's helpers and constants that these name.

    Installed libraries count by name. A file that the code opens only once it is called is not seen.
    """
    return hashlib.sha256(b"\0".join(_spelled(value, {}, is_root=True))).hexdigest()[:16]
