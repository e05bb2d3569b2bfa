"""A rule's functions, cut loose from their module so that they can travel to workers."""

import dis
import enum
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from gridfas import maths
from gridfas.errors import InputError

_FOREIGN_RANDOMNESS = ("random", "_random", "numpy.random", "secrets", "time", "uuid", "os")
_TRUSTED_PACKAGES = ("math", "cmath", "operator", "numpy", "numba", "builtins")


def place(code: CodeType, line: int | None = None) -> str:
    """A file and a line, for a message."""
    return f"{code.co_filename}, line {line or code.co_firstlineno}"


@cache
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


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _instructions(function: FunctionType) -> Iterator[dis.Instruction]:
    for code in nested_code(function.__code__):
        yield from dis.get_instructions(code)


def _cells(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def home_of(value: object) -> str:
    """The name of the module that a value comes from."""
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
        if f"{home_of(value)}.".startswith(tuple(f"{name}." for name in _FOREIGN_RANDOMNESS)):
            raise InputError(
                f"{place(function.__code__, step.positions and step.positions.lineno)}: '{step.argval}' gives "
                "numbers that do not come from gridfas, so the run could not be reproduced. "
                "Use node.random(), node.integer(n), node.exponential() or node.normal()."
            )


def is_ours(function: FunctionType) -> bool:
    """Whether a function, detached or not, is part of gridfas."""
    return bool(getattr(function, "is_ours", (function.__module__ or "").startswith("gridfas.")))


def is_helper(value: object) -> bool:
    """Whether a value is a Python function that must be compiled along with the rule."""
    return isinstance(value, FunctionType) and value.__module__ != maths.__name__


def _outside_values(function: FunctionType) -> dict[str, Any]:
    names = {step.argval for step in _instructions(function) if step.opname == "LOAD_GLOBAL"}
    return {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}


def named_values(function: FunctionType) -> dict[str, Any]:
    """The globals, enclosed variables and default arguments that a function computes from."""
    defaults = {"<defaults>": function.__defaults__, "<keyword defaults>": function.__kwdefaults__}
    return _outside_values(function) | _cells(function) | defaults


def _send_class_by_value(value: Any) -> None:
    """Workers may be unable to import the module of a user's enum or named tuple."""
    for member in value if isinstance(value, tuple) else ():
        _send_class_by_value(member)
    kind = value if isinstance(value, type) else type(value)
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    if issubclass(kind, enum.Enum | tuple) and file and not is_library(file) and "site-packages" not in file:
        cloudpickle.register_pickle_by_value(module)


def rebuild(function: FunctionType, convert: Callable[[Any], Any]) -> FunctionType:
    """A copy of `function` that holds only the outside values it names, each through `convert`."""
    values = {name: convert(value) for name, value in _outside_values(function).items()}
    cells = tuple(CellType(convert(value)) for value in _cells(function).values())
    copy = FunctionType(function.__code__, {"__name__": __name__, **values}, None, function.__defaults__, cells)
    copy.__qualname__ = f"<rule>.{function.__name__}"  # cannot be imported, so it is pickled by value
    copy.__kwdefaults__, vars(copy)["is_ours"] = function.__kwdefaults__, is_ours(function)
    return copy


def detach(function: FunctionType, callers: tuple[CodeType, ...] = ()) -> FunctionType:
    """`function` with its helpers and constants as they are now, independent of the user's modules."""
    if function.__code__ in callers:
        raise InputError(f"{place(function.__code__)}: a rule cannot be recursive. Use a loop.")
    _refuse_foreign_randomness(function)
    used = [(module, step.argval) for step, module, value in _lookups(function) if value is not None]

    def convert(value: Any, depth: int = 0) -> Any:
        value = getattr(value, "py_func", value)  # compiled again, so that an edit is noticed
        _send_class_by_value(value)
        if home_of(value).partition(".")[0] in _TRUSTED_PACKAGES:
            return value.copy() if isinstance(value, np.ndarray) else value
        if is_helper(value):
            return detach(value, (*callers, function.__code__))
        if isinstance(value, ModuleType) and depth < 3:
            names = sorted({name for module, name in used if module is value})
            return SimpleNamespace(**{name: convert(getattr(value, name), depth + 1) for name in names})
        return value

    return rebuild(function, convert)


def reachable(value: Any) -> Iterator[Any]:
    """A detached function, and every helper and constant that it names."""
    if isinstance(value, SimpleNamespace):
        for member in vars(value).values():
            yield from reachable(member)
        return
    yield value
    if is_helper(value):
        for member in (*_outside_values(value).values(), *_cells(value).values(), value.__defaults__):
            yield from reachable(member)


def attribute_names(function: FunctionType) -> set[str]:
    """Every attribute that a detached function or its helpers may read from the model."""
    helpers = filter(is_helper, reachable(function))
    return {name for helper in helpers for code in nested_code(helper.__code__) for name in code.co_names}


def has_while_loop(function: FunctionType) -> bool:
    """Whether a detached function or one of its helpers jumps back to anything but the head of a for loop."""
    for code in (code for each in filter(is_helper, reachable(function)) for code in nested_code(each.__code__)):
        steps = {step.offset: step for step in dis.get_instructions(code)}
        jumps = (step for step in steps.values() if step.opcode in dis.hasjrel and step.argval <= step.offset)
        if any(steps[jump.argval].opname not in ("FOR_ITER", "EXTENDED_ARG") for jump in jumps):
            return True
    return False
