"""A rule's functions, cut loose from their module so that they can travel and be fingerprinted."""

import ast
import dis
import hashlib
import inspect
import os
import sys
import textwrap
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gridfas import maths
from gridfas.errors import InputError

_FOREIGN_RANDOMNESS = ("random", "_random", "numpy.random", "secrets", "time", "uuid", "os")
_TRUSTED_PACKAGES = ("math", "cmath", "operator", "numpy", "numba", "builtins")


def place(code: CodeType, line: int | None = None) -> str:
    return f"{code.co_filename}, line {line or code.co_firstlineno}"


def is_library(filename: str) -> bool:
    """Whether a file is gridfas's, Numba's, NumPy's or Python's own, and so not to blame."""
    here = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    path = os.path.abspath(filename)
    in_package = any(f"{os.sep}{name}{os.sep}" in path for name in ("numba", "numpy", "pydantic"))
    return in_package or path.startswith(here + os.sep) or os.path.dirname(path) == os.path.dirname(os.__file__)


@contextmanager
def blaming_the_user() -> Iterator[None]:
    """Report an exception from the user's own code as bad input, by its line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not is_library(frame.filename)]
        where = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else "model"
        raise InputError(f"{where}: {type(error).__name__}: {error}") from None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _instructions(function: FunctionType) -> Iterator[dis.Instruction]:
    for code in _nested(function.__code__):
        yield from dis.get_instructions(code)


def _cells(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def _home(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    owner = getattr(value, "__self__", None)
    if owner is not None and not isinstance(owner, ModuleType):
        return type(owner).__module__
    return getattr(value, "__module__", None) or type(value).__module__


def _lookups(function: FunctionType) -> Iterator[tuple[dis.Instruction, Any, Any]]:
    """Each instruction that loads an outside name or a module's attribute, with that module and the value."""
    known, value = {**function.__globals__, **_cells(function)}, None
    for step in _instructions(function):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            yield step, None, (value := known.get(step.argval))
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(module := value, ModuleType):
            yield step, module, (value := getattr(module, step.argval, None))
        elif step.opname != "EXTENDED_ARG":
            value = None


def _refuse_foreign_randomness(function: FunctionType) -> None:
    for step, _, value in _lookups(function):
        if f"{_home(value)}.".startswith(tuple(f"{name}." for name in _FOREIGN_RANDOMNESS)):
            raise InputError(
                f"{place(function.__code__, step.positions and step.positions.lineno)}: '{step.argval}' gives "
                "numbers that do not come from gridfas, so the run could not be reproduced. "
                "Use node.random(), node.integer(n), node.exponential() or node.normal()."
            )


def is_helper(value: Any) -> bool:
    return isinstance(value, FunctionType) and value.__module__ != maths.__name__


def _outside_values(function: FunctionType) -> dict[str, Any]:
    names = {step.argval for step in _instructions(function) if step.opname == "LOAD_GLOBAL"}
    return {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}


def rebuild(function: FunctionType, convert: Callable[[Any], Any]) -> FunctionType:
    """A copy of `function` that holds only the outside values it names, each through `convert`."""
    values = {name: convert(value) for name, value in _outside_values(function).items()}
    cells = tuple(CellType(convert(value)) for value in _cells(function).values())
    copy = FunctionType(function.__code__, {"__name__": __name__, **values}, None, function.__defaults__, cells)
    copy.__qualname__ = f"<rule>.{function.__name__}"  # cannot be imported, so it is pickled by value
    return copy


def detach(function: FunctionType, callers: tuple[CodeType, ...] = ()) -> FunctionType:
    """`function` with its helpers and constants as they are now, independent of the user's modules."""
    if function.__code__ in callers:
        raise InputError(f"{place(function.__code__)}: a rule cannot be recursive. Use a loop.")
    _refuse_foreign_randomness(function)
    used = [(module, step.argval) for step, module, value in _lookups(function) if value is not None]

    def convert(value: Any, depth: int = 0) -> Any:
        value = getattr(value, "py_func", value)  # compiled again, so that an edit is noticed
        if _home(value).partition(".")[0] in _TRUSTED_PACKAGES:
            return value.copy() if isinstance(value, np.ndarray) else value
        if is_helper(value):
            return detach(value, (*callers, function.__code__))
        if isinstance(value, ModuleType) and depth < 3:
            names = sorted({name for module, name in used if module is value})
            return SimpleNamespace(**{name: convert(getattr(value, name), depth + 1) for name in names})
        return value

    return rebuild(function, convert)


def _reachable(value: Any) -> Iterator[Any]:
    if isinstance(value, SimpleNamespace):
        for member in vars(value).values():
            yield from _reachable(member)
        return
    yield value
    if is_helper(value):
        for member in (*_outside_values(value).values(), *_cells(value).values(), value.__defaults__):
            yield from _reachable(member)


def attribute_names(function: FunctionType) -> set[str]:
    """Every attribute that a detached function or its helpers may read from the model."""
    helpers = filter(is_helper, _reachable(function))
    return {name for helper in helpers for code in _nested(helper.__code__) for name in code.co_names}


def _bytecode(function: FunctionType) -> str:
    parts = []
    for code in _nested(function.__code__):
        constants = [_spelled(each) for each in code.co_consts if not isinstance(each, CodeType)]
        parts.append((code.co_code, code.co_names, code.co_argcount, constants))
    return repr(parts)


def _source(function: FunctionType) -> str:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        return _bytecode(function)


def _spelled(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return repr((getattr(value, "_fields", ()), [_spelled(each) for each in value]))
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value)))
    if isinstance(value, ModuleType) or callable(value):
        return f"{_home(value)}.{getattr(value, '__name__', '')}"
    return repr(value)


def fingerprint(values: list[Any], by_source: bool = False) -> str:
    """A digest of values and detached functions. Bytecode is what runs; source outlives a Python version."""
    spell = _source if by_source else _bytecode
    parts = [spell(each) if is_helper(each) else _spelled(each) for top in values for each in _reachable(top)]
    version = "" if by_source else sys.implementation.cache_tag
    return hashlib.sha256(repr((version, parts)).encode()).hexdigest()[:24]
