"""Stop compiled code at a fault of the rule, and word that fault in Python.

Without Numba's allocator an exception cannot carry a number. So the failing branch first hands its sentence and its
values to Python through a callback, as *notes*, and then raises. A run that meets no fault pays only for the
comparison.

That sentence is a *problem*. It follows the hook's name, as in "The model's event sets spin to {0} {where}, ...". In
it, {0} stands for the first value, and {where} for the node and the time.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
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
"""Gives the name that the user knows a node by, from its place."""


class Fault(Exception):
    """The rule has a fault. Compiled code raises this once it has left its notes."""


class DeferredFault(Exception):
    """Some cell of a stencil failed a check. A kernel that defers none can say which."""


@dataclass
class _FaultNotes:
    """What compiled code has said of one fault, by topic.

    Attributes:
        texts: The name of the "hook", and the "problem".
        numbers: The "time", the coordinates of the "place", and the values that the "problem" shows.
    """

    texts: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, list[float]] = field(default_factory=dict)


@ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64)
def _take_note(label: bytes, bits: int) -> None:
    """Keep one note for the calling thread. Compiled code calls this, with a `label` of the form topic:kind:text."""
    topic, kind, text = label.decode().split(":", 2)
    notes: _FaultNotes = vars(_thread).setdefault("notes", _FaultNotes())
    if kind == "text":
        notes.texts.setdefault(topic, text)
    else:
        number = bits if kind == "int" else maths.as_float(bits)
        notes.numbers.setdefault(topic, []).append(number)


binding.add_symbol(_SYMBOL, ctypes.cast(_take_note, ctypes.c_void_p).value)


def note(context: Any, builder: Any, topic: str, value: Any) -> None:
    """Emit a call that files `value` under `topic`. It is text, or an LLVM double or 64-bit integer."""
    if isinstance(value, str):
        label = f"{topic}:text:{value}"
        bits = I64(0)
    else:
        kind = "int" if value.type == I64 else "float"
        label = f"{topic}:{kind}:"
        bits = builder.bitcast(value, I64)
    function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I64])
    function = cgutils.get_or_insert_function(builder.module, function_type, _SYMBOL)
    function.attributes.add("cold")
    text = context.insert_const_bytes(builder.module, label.encode(errors="replace") + b"\0")
    builder.call(function, [text, bits])


def fail(context: Any, builder: Any, problem: str, *values: Any) -> None:
    """Emit code that notes `problem` with the values that it shows, and raises a Fault."""
    for value in (problem, *values):
        note(context, builder, "problem", value)
    context.call_conv.return_user_exc(builder, Fault)


def fail_if(context: Any, builder: Any, condition: Any, problem: str, *values: Any) -> None:
    """Emit a stop, as `fail` does, on a branch that is taken only if `condition` holds."""
    with cgutils.if_unlikely(builder, condition):
        fail(context, builder, problem, *values)


def literal(text: str) -> str:
    """Escape the braces in a user's text, so that it can stand in a problem."""
    return text.replace("{", "{{").replace("}", "}}")


def failure(problem: str) -> Any:
    """Return a compiled function (condition, value) that stops with `problem` if the condition holds."""

    @intrinsic
    def check(_: Any, condition: Any, value: Any) -> Any:
        """Stop the run if `condition` holds, with `value` in the message."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit the test, and the stop on its unlikely branch."""
            fail_if(context, builder, args[0], problem, args[1])

        value_type = types.float64 if isinstance(value, types.Float) else types.int64
        return types.void(types.boolean, value_type), emit

    return check


def _shown(value: float) -> str:
    """Write a number as a message shows it."""
    if isinstance(value, int):
        return str(value)
    return f"{value:.13g}".replace("nan", "NaN").replace("inf", "infinity")


@contextmanager
def explained(name_node: NodeNamer) -> Iterator[None]:
    """Turn a fault in compiled code into a RunError that names the hook, the value, the node and the time."""
    try:
        yield
    except Exception as error:
        notes: _FaultNotes = vars(_thread).pop("notes", _FaultNotes())
        if "hook" not in notes.texts:
            raise
        place = tuple(map(int, notes.numbers["place"]))
        time = notes.numbers["time"][0]
        where = f"at node {name_node(place)} and time {time:.6g}"
        if "problem" in notes.texts:
            values = map(_shown, notes.numbers.get("problem", []))
            sentence = notes.texts["problem"].format(*values, where=where)
        else:  # the rule has raised an exception of its own
            sentence = f"raised {error!r} {where}."
        raise RunError(f"The model's {notes.texts['hook']} {sentence}") from None
