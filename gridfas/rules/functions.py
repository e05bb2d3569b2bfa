"""Inspect a rule's functions, and cut them loose from their module so that they can travel to workers.

A *detached* function is a copy that holds only the values that it names, and whose helpers are detached too.
"""

import dis
import enum
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import NamedTuple, TypeGuard

import cloudpickle
import numpy as np

from gridfas import maths
from gridfas.errors import InputError

ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_FOREIGN_RANDOMNESS = ("random", "_random", "numpy.random", "secrets", "time", "uuid", "os")
_TRUSTED_PACKAGES = ("math", "cmath", "operator", "numpy", "numba", "builtins")  # every worker has these
_LIBRARIES = ("numba", "numpy", "pydantic")
_MAX_MODULE_DEPTH = 3  # how many modules deep a name such as `package.module.helper` is followed


def source_line(code: CodeType, line: int | None = None) -> str:
    """Name a function's file and a line, for a message. By default it is the function's first line."""
    return f"{code.co_filename}, line {line or code.co_firstlineno}"


def source_line_of_frame(frame: traceback.FrameSummary) -> str:
    """Name the file and the line of one frame of a traceback, for a message."""
    return f"{frame.filename}, line {frame.lineno}"


@cache
def is_library(filename: str) -> bool:
    """Tell whether a file is gridfas's, Numba's, NumPy's, pydantic's or Python's own, and so not to blame."""
    path = os.path.abspath(filename)
    our_folder = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    if path.startswith(our_folder + os.sep):
        return True
    if os.path.dirname(path) == os.path.dirname(os.__file__):
        return True
    return any(f"{os.sep}{name}{os.sep}" in path for name in _LIBRARIES)


@contextmanager
def blaming_the_user() -> Iterator[None]:
    """Report an exception from the user's own code as bad input, by its line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        users_frames = [frame for frame in frames if not is_library(frame.filename)]
        where = source_line_of_frame(users_frames[-1]) if users_frames else "model"
        raise InputError(f"{where}: {type(error).__name__}: {error}") from None


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _instructions(function: FunctionType) -> Iterator[dis.Instruction]:
    """Yield the bytecode instructions of a function, and of the functions inside it."""
    for code in nested_code(function.__code__):
        yield from dis.get_instructions(code)


def _closure_values(function: FunctionType) -> dict[str, object]:
    """Return the variables that a function takes from the functions around it, by name."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def _global_values(function: FunctionType) -> dict[str, object]:
    """Return the globals that a function names, in alphabetical order."""
    names = {step.argval for step in _instructions(function) if step.opname == "LOAD_GLOBAL"}
    return {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}


def named_values(function: FunctionType) -> dict[str, object]:
    """Return the globals, enclosed variables and default arguments that a function computes from."""
    defaults = {"<defaults>": function.__defaults__, "<keyword defaults>": function.__kwdefaults__}
    return _global_values(function) | _closure_values(function) | defaults


def home_of(value: object) -> str:
    """Return the name of the module that a value comes from."""
    if isinstance(value, ModuleType):
        return value.__name__
    owner = getattr(value, "__self__", None)
    if owner is not None and not isinstance(owner, ModuleType):  # a bound method
        return type(owner).__module__
    return getattr(value, "__module__", None) or type(value).__module__


def package_of(value: object) -> str:
    """Return the name of the top-level package that a value comes from."""
    return home_of(value).partition(".")[0]


def is_ours(function: FunctionType) -> bool:
    """Tell whether a function, detached or not, is part of gridfas."""
    module = function.__module__ or ""
    return bool(getattr(function, "is_ours", module.startswith("gridfas.")))


def is_helper(value: object) -> TypeGuard[FunctionType]:
    """Tell whether a value is a Python function that must be compiled along with the rule."""
    return isinstance(value, FunctionType) and value.__module__ != maths.__name__


class _Lookup(NamedTuple):
    """One place where a function loads a global, an enclosed variable or a module's attribute."""

    name: str
    line: int | None
    module: ModuleType | None  # the module whose attribute it is, if it is one
    value: object  # None if the name is not defined


def _lookups(function: FunctionType) -> Iterator[_Lookup]:
    """Yield each look-up of a value outside a function. `np.random.rand` is three of them."""
    known = function.__globals__ | _closure_values(function)
    loaded = None  # the value that the instruction before has looked up
    for step in _instructions(function):
        line = step.positions.lineno if step.positions else None
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            loaded = known.get(step.argval)
            yield _Lookup(step.argval, line, None, loaded)
        elif step.opname in ATTRIBUTE_LOADS and isinstance(loaded, ModuleType):
            module = loaded
            loaded = getattr(module, step.argval, None)
            yield _Lookup(step.argval, line, module, loaded)
        elif step.opname != "EXTENDED_ARG":
            loaded = None


def _refuse_foreign_randomness(function: FunctionType) -> None:
    """Raise an InputError if a function uses a module whose numbers do not follow from the run's seed."""
    prefixes = tuple(f"{name}." for name in _FOREIGN_RANDOMNESS)
    for lookup in _lookups(function):
        if f"{home_of(lookup.value)}.".startswith(prefixes):
            raise InputError(
                f"{source_line(function.__code__, lookup.line)}: '{lookup.name}' gives "
                "numbers that do not come from gridfas, so the run could not be reproduced. "
                "Use node.random(), node.integer(n), node.exponential() or node.normal()."
            )


def _pickle_class_by_value(value: object) -> None:
    """Have the class of a user's enum or named tuple pickled whole, since workers may be unable to import it."""
    if isinstance(value, tuple):
        for member in value:
            _pickle_class_by_value(member)
    kind = value if isinstance(value, type) else type(value)
    if not issubclass(kind, enum.Enum | tuple):
        return
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    if file and not is_library(file) and "site-packages" not in file:
        cloudpickle.register_pickle_by_value(module)


def rebuild(function: FunctionType, convert: Callable[[object], object]) -> FunctionType:
    """Copy a function. The copy holds only the outside values that it names, each passed through `convert`."""
    values = {name: convert(value) for name, value in _global_values(function).items()}
    cells = tuple(CellType(convert(value)) for value in _closure_values(function).values())
    copy = FunctionType(
        function.__code__,
        globals={"__name__": __name__, **values},
        argdefs=function.__defaults__,
        closure=cells,
    )
    copy.__qualname__ = f"<rule>.{function.__name__}"  # cannot be imported, so it is pickled by value
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy)["is_ours"] = is_ours(function)  # the copy's own module no longer tells
    return copy


def detach(function: FunctionType, callers: tuple[CodeType, ...] = ()) -> FunctionType:
    """Copy a function with its helpers and constants as they are now, independent of the user's modules.

    A module of the user's is replaced by a namespace of the attributes that the function reads from it. `callers`
    are the functions through which this one was reached.

    Raises:
        InputError: If the function is recursive, or takes random numbers from elsewhere than its node.
    """
    if function.__code__ in callers:
        raise InputError(f"{source_line(function.__code__)}: a rule cannot be recursive. Use a loop.")
    _refuse_foreign_randomness(function)
    lookups = [lookup for lookup in _lookups(function) if lookup.value is not None]

    def detach_value(value: object, depth: int = 0) -> object:
        """Return what the copy holds in place of a value that the function names.

        An array is copied, a helper is detached, and a user's module becomes a namespace. Anything else stays as it is.
        `depth` counts the modules through which the value was reached.
        """
        value = getattr(value, "py_func", value)  # what Numba has compiled is compiled again, to notice an edit
        _pickle_class_by_value(value)
        if isinstance(value, np.ndarray) and package_of(value) in _TRUSTED_PACKAGES:
            return value.copy()
        if package_of(value) in _TRUSTED_PACKAGES:
            return value
        if is_helper(value):
            return detach(value, (*callers, function.__code__))
        if isinstance(value, ModuleType) and depth < _MAX_MODULE_DEPTH:
            names = sorted({lookup.name for lookup in lookups if lookup.module is value})
            attributes = {name: detach_value(getattr(value, name), depth + 1) for name in names}
            return SimpleNamespace(**attributes)
        return value

    return rebuild(function, detach_value)


def reachable(value: object) -> Iterator[object]:
    """Yield a detached function, and every helper and constant that it names."""
    if isinstance(value, SimpleNamespace):
        for member in vars(value).values():
            yield from reachable(member)
        return
    yield value
    if is_helper(value):
        members = (*_global_values(value).values(), *_closure_values(value).values(), value.__defaults__)
        for member in members:
            yield from reachable(member)


def with_helpers(function: FunctionType) -> Iterator[FunctionType]:
    """Yield a detached function, and every helper that it calls, directly or through others."""
    return filter(is_helper, reachable(function))


def _all_code(function: FunctionType) -> Iterator[CodeType]:
    """Yield the code of a detached function, of its helpers, and of the functions inside any of them."""
    for helper in with_helpers(function):
        yield from nested_code(helper.__code__)


def attribute_names(function: FunctionType) -> set[str]:
    """Return every attribute that a detached function or its helpers may read from the model or from a node."""
    return {name for code in _all_code(function) for name in code.co_names}


def has_while_loop(function: FunctionType) -> bool:
    """Tell whether a detached function or a helper of it has a `while` loop, and so may never end.

    In bytecode that is a jump back to anything but the head of a `for` loop.
    """
    for code in _all_code(function):
        steps = {step.offset: step for step in dis.get_instructions(code)}
        for step in steps.values():
            jumps_back = step.opcode in dis.hasjrel and step.argval <= step.offset
            if jumps_back and steps[step.argval].opname not in ("FOR_ITER", "EXTENDED_ARG"):
                return True
    return False
