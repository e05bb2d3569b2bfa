"""How compiled code stops at a fault of the rule, and how Python then words it.

Without Numba's allocator an exception cannot carry a number. So the failing branch first hands its sentence and its
values to Python through a callback, and then raises. A run that meets no fault pays only for the comparison.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridfas import maths
from gridfas.errors import RunError

I64 = ir.IntType(64)
_SYMBOL = "gridfas_note"
_thread = threading.local()

NodeNamer = Callable[[tuple[int, ...]], str]
"""From a node's place to the name that the user knows it by."""


class Fault(Exception):
    """What compiled code raises, once it has left its notes."""


class DeferredFault(Exception):
    """Some cell of a stencil failed a check. A kernel that defers none can say which."""


def _notes() -> dict[str, list[Any]]:
    notes: dict[str, list[Any]] = vars(_thread).setdefault("notes", {})
    return notes


@ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64)
def _take_note(label: bytes, bits: int) -> None:
    topic, kind, text = label.decode().split(":", 2)
    _notes().setdefault(topic, []).append({"text": text, "int": bits, "float": maths.as_float(bits)}[kind])


binding.add_symbol(_SYMBOL, ctypes.cast(_take_note, ctypes.c_void_p).value)


def note(context: Any, builder: Any, topic: str, value: Any) -> None:
    """Emit a call that files `value` under `topic`. It is text, or an LLVM double or 64-bit integer."""
    if isinstance(value, str):
        label, bits = f"{topic}:text:{value}", I64(0)
    else:
        label, bits = f"{topic}:{'int' if value.type == I64 else 'float'}:", builder.bitcast(value, I64)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I64])
    function = cgutils.get_or_insert_function(builder.module, kind, _SYMBOL)
    function.attributes.add("cold")
    text = context.insert_const_bytes(builder.module, label.encode(errors="replace") + b"\0")
    builder.call(function, [text, bits])


def fail(context: Any, builder: Any, problem: str, *values: Any) -> None:
    """Emit a stop. `problem` follows the hook's name; in it, {0} is the first value and {where} the node and time."""
    for value in (problem, *values):
        note(context, builder, "problem", value)
    context.call_conv.return_user_exc(builder, Fault)


def fail_if(context: Any, builder: Any, condition: Any, problem: str, *values: Any) -> None:
    """Emit a stop, as `fail` does, on a branch that is taken only if `condition` holds."""
    with cgutils.if_unlikely(builder, condition):
        fail(context, builder, problem, *values)


def literal(text: str) -> str:
    """Users' text, made safe to stand in a `problem`."""
    return text.replace("{", "{{").replace("}", "}}")


def failure(problem: str) -> Any:
    """A compiled function (condition, value) that stops with `problem` if the condition holds."""

    @intrinsic
    def check(_: Any, condition: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            fail_if(context, builder, args[0], problem, args[1])

        return types.void(types.boolean, types.float64 if isinstance(value, types.Float) else types.int64), emit

    return check


def _shown(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.13g}".replace("nan", "NaN").replace("inf", "infinity")


@contextmanager
def explained(name_node: NodeNamer) -> Iterator[None]:
    """Turn a fault in compiled code into a RunError that names the hook, the value, the node and the time."""
    try:
        yield
    except Exception as error:
        notes = vars(_thread).pop("notes", {})
        if "hook" not in notes:
            raise
        where = f"at node {name_node(tuple(notes['place']))} and time {notes['time'][0]:.6g}"
        problem, *values = notes.get("problem") or [f"raised {literal(repr(error))} {{where}}."]
        sentence = problem.format(*map(_shown, values), where=where)
        raise RunError(f"The model's {notes['hook'][0]} {sentence}") from None
