"""Define the `self` that compiled rules receive, as a Numba type."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from gridfas.rules.compiled.compiler import Compiler

# The rule's own constants are followed by its counters, if it has any, and then by the limits of its fields.
COUNTERS_SLOT = -2
LIMITS_SLOT = -1

_allowed_methods: set[str] = set()


class ModelType(types.Type):
    """The Numba type of a rule's `self`, which holds `Compiler.constants` and reads them by name.

    Attributes:
        compiler: The compiler of the rule.
        values: The Numba type of the tuple of constants.
    """

    def __init__(self, compiler: "Compiler", values: Any) -> None:
        self.compiler = compiler
        self.values = values
        super().__init__(f"model_{compiler.spec.digest}")

    def constant(self, context: Any, builder: Any, model: Any, slot: int) -> Any:
        """Emit a read of one of a model's constants. A negative `slot` counts from the end."""
        constants = context.make_helper(builder, self, model).values
        return builder.extract_value(constants, slot % len(self.values))


class TextType(types.Dummy):
    """The Numba type of a text parameter. The text is known at compile time, so comparing it costs nothing."""

    def __init__(self, text: str) -> None:
        self.text = text
        super().__init__(f"text[{text!r}]")


register_model(TextType)(models.OpaqueModel)


@register_model(ModelType)
class _ModelLayout(models.StructModel):
    """Lays a rule's `self` out in memory, as its tuple of constants alone."""

    def __init__(self, manager: Any, kind: ModelType) -> None:
        super().__init__(manager, kind, [("values", kind.values)])


@infer_getattr
class _ModelAttributes(AttributeTemplate):
    """Tells Numba the type of each attribute of a rule's `self`."""

    key = ModelType

    def generic_resolve(self, kind: ModelType, name: str) -> Any:
        """Return the type of `self.name`, or None for a method, which `allow_method` types."""
        rule = kind.compiler.rule
        if name in kind.compiler.slots:
            return kind.values[kind.compiler.slots[name]]
        if name in rule.constants:
            return TextType(str(rule.constants[name]))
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
def _read_attribute(context: Any, builder: Any, kind: ModelType, value: Any, name: str) -> Any:
    """Emit a read of `self.name`."""
    if name not in kind.compiler.slots:  # it is text, which its type holds
        return context.get_dummy_value()
    return kind.constant(context, builder, value, kind.compiler.slots[name])


@lower_setattr_generic(ModelType)
def _refuse_assignment(_context: Any, _builder: Any, _signature: Any, _args: Any, name: str) -> None:
    """Refuse to compile an assignment to `self.name`."""
    raise TypingError(ASSIGNS_TO_MODEL.format(name))


def _allow_text_comparison(compare: Callable[[str, str], bool]) -> None:
    """Let compiled code compare a text parameter with a literal. The answer is worked out at compile time."""

    @overload(compare, jit_options=INLINE, prefer_literal=True, strict=False)
    def typer(text: Any, literal: Any) -> Any:
        """Return a function that gives the comparison's fixed answer, or None if these are other types."""
        if isinstance(text, TextType) and isinstance(literal, types.StringLiteral):
            answer = compare(text.text, literal.literal_value)
            return lambda text, literal: answer
        return None


_allow_text_comparison(operator.eq)
_allow_text_comparison(operator.ne)


def allow_method(name: str) -> None:
    """Let compiled code call a model's method of this name."""
    if name in _allowed_methods:
        return
    _allowed_methods.add(name)

    @overload_method(ModelType, name, jit_options=INLINE, strict=False)
    def typer(model: ModelType, *args: Any) -> Any:
        """Return a function that calls this model's own compiled method of that name."""
        method = model.compiler.function(name)
        return lambda model, *args: method(model, *args)
