"""Turn Numba's pages of compiler errors into the user's line and one reason."""

import os
import re
import warnings
from collections.abc import Callable

from numba.core.errors import NumbaError, UnsupportedBytecodeError

from gridfas.errors import InputError
from gridfas.rules import functions as code
from gridfas.rules.rule import Rule

_PLACE = re.compile(r'File "([^"\n]+)", line (\d+)|\bat (\S[^\n]*?) \((\d+)\)')
_NOISE: tuple[str, ...] = (
    "Failed in nopython",
    "- Resolution failure",
    "No implementation of function Function(<function",
    "No implementation of function Function(<intrinsic",
    "Intrinsic in function",
    ">>>",
)
_NOISE += ("There are", "- Of which", "Overload ", "With argument", "Rejected as", "No match", "During:", "raised from")


def _reason(message: str) -> str:
    if "yield in a closure" in message:
        return "generator expressions are not supported; write a for loop"
    if "NRT required" in message:
        return "a rule cannot make lists, arrays or text; use numbers, tuples and loops"
    lines = [
        line.strip().removeprefix("TypingError: ").removeprefix("NumbaTypeError: ") for line in message.splitlines()
    ]
    useful = [line for line in lines if line and not line.startswith(_NOISE)]
    calls = (line.removeprefix(">>> ") for line in lines if line.startswith(">>>"))
    call = next((call for call in calls if not call.startswith("<lambda>(model_")), "")  # that one is the hook
    if not useful or useful[0].startswith(("No implementation", "File ")):
        return f"{call or 'this'} is not supported in compiled code"
    return useful[0].rstrip(".:")


def compile_or_explain(compile_kernels: Callable[[], None], rule: Rule) -> None:
    """Call `compile_kernels`, and report a failure as an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            compile_kernels()
    except (NumbaError, UnsupportedBytecodeError, NotImplementedError, RuntimeError, TypeError) as error:
        message = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        places = ((match[1] or match[3], match[2] or match[4]) for match in _PLACE.finditer(message))
        mine = [
            f"{os.path.abspath(file) if os.path.exists(file) else file}, line {line}"
            for file, line in places
            if not code.is_library(file)
        ]
        place = mine[0] if mine else code.place(next(iter(rule.functions.values())).__code__)
        raise InputError(f"{place}: Numba cannot compile this: {_reason(message)}.") from None
