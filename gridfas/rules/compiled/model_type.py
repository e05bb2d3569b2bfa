"""The `self` that rules receive, as a Numba type."""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.errors import TypingError
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload,
    overload_method,
    register_model,
)

from gridfas.errors import suggest
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.rule import ASSIGNS_TO_MODEL

_methods: set[str] = set()


class ModelType(types.Type):
    """A rule's `self`: a tuple of its constants, read by name."""

    def __init__(self, compiler: Any, values: Any) -> None:
        self.compiler, self.values = compiler, values
        super().__init__(f"model_{compiler.spec.digest}")

    def limits(self, context: Any, builder: Any, model: Any) -> Any:
        """The last of the constants: the ends of the declared values, for the fields that have limits."""
        return builder.extract_value(context.make_helper(builder, self, model).values, len(self.values) - 1)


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
        if name in rule.unusable:
            raise TypingError(
                f"'{name}' is a {rule.unusable[name]}, which a rule cannot use. A table must be an array or a tuple of "
                "numbers, and a function a plain method."
            )
        raise TypingError(
            f"The model has no '{name}' that a rule can use: a number, text, an array of numbers or a method. "
            + suggest(name, rule.constants)
        )


@lower_getattr_generic(ModelType)
def _get(context: Any, builder: Any, kind: ModelType, value: Any, name: str) -> Any:
    if name not in kind.compiler.slots:
        return context.get_dummy_value()
    return builder.extract_value(context.make_helper(builder, kind, value).values, kind.compiler.slots[name])


@lower_setattr_generic(ModelType)
def _set(_context: Any, _builder: Any, _signature: Any, _args: Any, name: str) -> None:
    raise TypingError(ASSIGNS_TO_MODEL.format(name))


def _text_comparison(compare: Callable[[str, str], bool]) -> None:
    @overload(compare, jit_options=INLINE, prefer_literal=True, strict=False)
    def typer(text: Any, literal: Any) -> Any:
        if isinstance(text, TextType) and isinstance(literal, types.StringLiteral):
            answer = compare(text.text, literal.literal_value)
            return lambda text, literal: answer
        return None


_text_comparison(operator.eq)
_text_comparison(operator.ne)


def allow_method(name: str) -> None:
    """Let compiled code call a model's method of this name."""
    if name not in _methods:
        _methods.add(name)

        @overload_method(ModelType, name, jit_options=INLINE, strict=False)
        def typer(model: ModelType, *args: Any) -> Any:
            method = model.compiler.function(name)
            return lambda model, *args: method(model, *args)
