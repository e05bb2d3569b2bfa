"""Turn Numba's pages of compiler errors into the user's line and one reason."""

import os
import re
import warnings
from collections.abc import Callable

from numba.core.errors import NumbaError, UnsupportedBytecodeError

from gridfas.errors import InputError
from gridfas.rules.functions import is_library, source_line
from gridfas.rules.rule import Rule

_COLOUR = re.compile(r"\x1b\[[\d;]*m")
# Numba names a line in two ways: as `File "model.py", line 3` and as `at model.py (3)`.
_PLACE = re.compile(r'File "([^"\n]+)", line (\d+)|\bat (\S[^\n]*?) \((\d+)\)')
# Lines that begin like this tell a user nothing.
_NOISE = (
    "Failed in nopython",
    "- Resolution failure",
    "No implementation of function Function(<function",
    "No implementation of function Function(<intrinsic",
    "Intrinsic in function",
    ">>>",
    "There are",
    "- Of which",
    "Overload ",
    "With argument",
    "Rejected as",
    "No match",
    "During:",
    "raised from",
)


def _failed_call(lines: list[str]) -> str | None:
    """Return the first call that Numba's message quotes, other than the kernel's call of the hook."""
    for line in lines:
        call = line.removeprefix(">>> ")
        if line.startswith(">>>") and not call.startswith("<lambda>(model_"):
            return call
    return None


def _reason(message: str) -> str:
    """Say in one line why Numba failed, from its whole message."""
    if "yield in a closure" in message:
        return "generator expressions are not supported; write a for loop"
    if "NRT required" in message:
        return "a rule cannot make lists, arrays or text; use numbers, tuples and loops"
    lines = [line.strip() for line in message.splitlines()]
    lines = [line.removeprefix("TypingError: ").removeprefix("NumbaTypeError: ") for line in lines]
    useful = [line for line in lines if line and not line.startswith(_NOISE)]
    if useful and not useful[0].startswith(("No implementation", "File ")):
        return useful[0].rstrip(".:")
    subject = _failed_call(lines) or "this"
    return f"{subject} is not supported in compiled code"


def _users_line(message: str, rule: Rule) -> str:
    """Name the first line of the user's that Numba's message mentions, or else the rule's first function."""
    for match in _PLACE.finditer(message):
        file = match[1] or match[3]
        line = match[2] or match[4]
        if not is_library(file):
            path = os.path.abspath(file) if os.path.exists(file) else file
            return f"{path}, line {line}"
    first_function = next(iter(rule.functions.values()))
    return source_line(first_function.__code__)


def compile_or_explain(compile_kernels: Callable[[], None], rule: Rule) -> None:
    """Call `compile_kernels`, and report a failure as an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            compile_kernels()
    except (NumbaError, UnsupportedBytecodeError, NotImplementedError, RuntimeError, TypeError) as error:
        message = _COLOUR.sub("", str(error))
        raise InputError(f"{_users_line(message, rule)}: Numba cannot compile this: {_reason(message)}.") from None
