"""Compile a rule into kernels, once a process, through a disk cache that cannot go stale."""

import hashlib
import operator
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    overload,
    overload_method,
    register_model,
)

from gridfas import maths
from gridfas.errors import suggest
from gridfas.geometry import boxes
from gridfas.kernels.fragments import INLINE
from gridfas.kernels.node import Topology, Traits
from gridfas.models import code
from gridfas.models.rule import Rule

_entries: dict[str, Any] = {}
_methods: set[str] = set()
_lock = threading.RLock()


class ModelType(types.Type):
    """A rule's `self`: a tuple of its constants, read by name."""

    def __init__(self, compiler: "Compiler", values: Any) -> None:
        self.compiler, self.values = compiler, values
        super().__init__(f"model_{compiler.traits.digest}")


class TextType(types.Dummy):
    """A text parameter. It is known at compile time, so comparing it costs nothing."""

    def __init__(self, text: str) -> None:
        self.text = text
        super().__init__(f"text[{text!r}]")


register_model(TextType)(models.OpaqueModel)


@register_model(ModelType)
class _ModelModel(models.StructModel):
    def __init__(self, manager: Any, kind: ModelType) -> None:
        super().__init__(manager, kind, [("values", kind.values)])


@infer_getattr
class _ModelAttributes(AttributeTemplate):
    key = ModelType

    def generic_resolve(self, kind: ModelType, name: str) -> Any:
        rule = kind.compiler.rule
        if name in kind.compiler.slots:
            return kind.values[kind.compiler.slots[name]]
        if name in rule.constants:
            return TextType(rule.constants[name])
        if name in rule.functions:
            return None
        raise TypingError(
            f"The model has no '{name}' that a rule can use: a number, text, an array of numbers or a method. "
            + suggest(name, rule.constants)
        )


@lower_getattr_generic(ModelType)
def _get(context: Any, builder: Any, kind: ModelType, value: Any, name: str) -> Any:
    if name not in kind.compiler.slots:
        return context.get_dummy_value()
    return builder.extract_value(context.make_helper(builder, kind, value).values, kind.compiler.slots[name])


def _text_comparison(compare: Callable[[str, str], bool]) -> None:
    @overload(compare, jit_options=INLINE, prefer_literal=True, strict=False)
    def typer(text: Any, literal: Any) -> Any:
        if isinstance(text, TextType) and isinstance(literal, types.StringLiteral):
            answer = compare(text.text, literal.literal_value)
            return lambda text, literal: answer
        return None


_text_comparison(operator.eq)
_text_comparison(operator.ne)


def _allow_method(name: str) -> None:
    if name not in _methods:
        _methods.add(name)

        @overload_method(ModelType, name, jit_options=INLINE, strict=False)
        def typer(model: ModelType, *args: Any) -> Any:
            method = model.compiler.function(name)
            return lambda model, *args: method(model, *args)


@cache
def _own_source() -> str:
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(maths.__file__), Path(boxes.__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def compiled_once(function: Callable[..., Any]) -> Any:
    """Compile through Numba's disk cache, which notices an edit to the function's own file only."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(function, **options)


def _forward(*args: Any) -> Any:
    return _kernel(*args)  # type: ignore[name-defined]  # noqa: F821 (bound by Compiler.entry)


class Compiler:
    def __init__(self, rule: Rule, topology: Topology) -> None:
        self.rule = rule
        passed = {name: value for name, value in rule.constants.items() if not isinstance(value, str)}
        for value in passed.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # or a rule could keep state there, out of every tile's sight
        self.slots = {name: slot for slot, name in enumerate(passed)}
        self.constants = tuple(passed.values())
        kinds = [
            (name, value if name not in passed else str(numba.typeof(value))) for name, value in rule.constants.items()
        ]
        facts = (_own_source(), rule.fingerprint(), kinds, topology)
        self.traits = Traits(hashlib.sha256(repr(facts).encode()).hexdigest()[:24], rule, topology)
        self._functions: dict[str, Any] = {}
        self._made = 0

    def _named(self, function: Any) -> Any:
        # Numba links by name, and cached code from another process must not meet a namesake here.
        self._made += 1
        function.__qualname__ = f"{function.__name__}_{self._made}_{self.traits.digest}"
        return function

    def inline(self, function: Any) -> Any:
        """Compile a function for other compiled functions to absorb."""
        return numba.njit(self._named(function), **INLINE)

    def _users(self, function: Any) -> Any:
        """The whole way, since Numba sets up what `print` needs along with the machine code."""
        return numba.njit(self._named(function), **INLINE | {"pipeline_class": None})

    def _compiled(self, value: Any) -> Any:
        if isinstance(value, SimpleNamespace):
            module = ModuleType(f"{__name__}.{self.traits.digest}")
            vars(module).update({name: self._compiled(member) for name, member in vars(value).items()})
            return module
        return self._users(code.rebuild(value, self._compiled)) if code.is_helper(value) else value

    def function(self, name: str) -> Any:
        """One of the rule's own methods."""
        if name not in self._functions:
            self._functions[name] = self._compiled(self.rule.functions[name])
        return self._functions[name]

    def model_maker(self) -> Any:
        """A compiled function from `constants` to the rule's `self`."""

        @intrinsic
        def make(_: Any, values: Any) -> Any:
            def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                model = context.make_helper(builder, signature.return_type)
                model.values = args[0]
                return model._getvalue()

            return ModelType(self, values)(values), emit

        return make

    def entry(self, build: Callable[["Compiler"], Any]) -> Any:
        """The kernel that `build` makes, callable from Python without the GIL."""
        name = f"{build.__name__}_{self.traits.digest}"
        with _lock:
            if name not in _entries:
                for method in self.rule.functions:
                    _allow_method(method)
                # Numba caches no closure over compiled functions. A global is fine, under a name of its own.
                forward = FunctionType(_forward.__code__, {"__name__": __name__, "_kernel": build(self)})
                forward.__qualname__ = name
                _entries[name] = compiled_once(forward)
            return _entries[name]
