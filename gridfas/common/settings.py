"""`Settings`, the base class of all that a user configures, with the kinds of value that it checks."""

import numbers
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PydanticUserError, ValidationError, model_validator

from gridfas.errors import InputError, suggest

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
    from pydantic_core import ErrorDetails
else:
    ModelMetaclass = type(BaseModel)  # without importing a private module

_SHOWN_PROBLEMS = 5
_SHOWN_CHARACTERS = 60  # of a value


def _whole(value: object) -> int:
    """Return a whole number as an int, even if it is written as 1e6. Anything else, True included, is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"must be a whole number, not {shown(value)}")
    return int(value)  # type: ignore[call-overload]


def _number(value: object) -> numbers.Real:
    """Return a real number as it is. Anything else, such as text or True, is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number, not {shown(value)}")
    return value


def _path(value: object) -> str:
    """Return a path as text. An empty one is refused, as is one that holds a zero byte."""
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        if text and "\0" not in text:
            return str(text)
    raise ValueError(f"must be a path, not {shown(value)}")


PathText = Annotated[str, BeforeValidator(_path)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1, lt=2**62), BeforeValidator(_whole)]
Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]


def shown(value: object) -> str:
    """Return a value as an error message shows it, cut to 60 characters."""
    text = repr(value)
    if len(text) <= _SHOWN_CHARACTERS:
        return text
    return text[: _SHOWN_CHARACTERS - len("...")] + "..."


class KeyedError(ValueError):
    """An error that a validator raises to blame `key`, one of the keys of the table that it checks."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def explain(error: ValidationError, prefix: str = "") -> str:
    """Put pydantic's error in plain words: a line for each problem, with its dotted key, its rule and its value.

    `prefix` is the dotted key of the table that was validated, if that is not the whole workflow.
    """
    lines = []
    for problem in error.errors()[:_SHOWN_PROBLEMS]:
        key = _dotted_key(problem, prefix)
        message = _message(problem)
        lines.append(f"{key}: {message}" if key else message)
    return "\n".join(lines)


def _cause(problem: "ErrorDetails") -> object:
    """Return the error that one of our validators raised, or None if pydantic found the problem itself."""
    return problem.get("ctx", {}).get("error")


def _dotted_key(problem: "ErrorDetails", prefix: str) -> str:
    """Return the key that a problem is about, such as `latency.links[0].delay`."""
    path = [prefix]
    for part in problem["loc"]:
        path.append(f"[{part}]" if isinstance(part, int) else part)
    cause = _cause(problem)
    if isinstance(cause, KeyedError):
        path.append(cause.key)
    dotted = ".".join(part for part in path if part)
    return dotted.replace(".[", "[")


def _message(problem: "ErrorDetails") -> str:
    """Return what is wrong with a key, in words that follow its name."""
    cause = _cause(problem)
    if cause is not None:
        return str(cause)
    if problem["type"] == "missing":
        return "is required; add it"
    if problem["type"] in ("model_type", "dict_type"):
        rule = "must be a table of keys"
    elif problem["type"] == "tuple_type":
        rule = "must be a list"
    else:
        rule = problem["msg"].replace("Input should", "must")
    return f"{rule}, not {shown(problem['input'])}"


class _PlainErrors(ModelMetaclass):
    """A metaclass that turns pydantic's errors into InputError, when a class is defined and when it is called."""

    # `options` are pydantic's own, of several types, and are only passed on.
    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, object], **options: Any) -> type:
        """Make a class, and raise InputError if one of its attributes is a value that pydantic cannot take."""
        try:
            return super().__new__(mcs, name, bases, namespace, **options)
        except PydanticUserError as error:
            if error.code != "model-field-missing-annotation":
                raise
            # Pydantic names the attribute only in its message, as `name = value`.
            _, _, quoted = error.message.partition("`")
            attribute, _, _ = quoted.partition(" ")
            raise InputError(
                f"{name}.{attribute} is of a type that a rule cannot use. Make it a number, text, an array or a tuple; "
                "or, if only Python uses it, keep it outside the class."
            ) from None

    # Not in __init__, which pydantic would also call for nested tables, losing their keys' paths.
    def __call__(cls, *args: object, **values: object) -> object:
        """Make an instance, and raise InputError in place of pydantic's error if a key or a value is wrong."""
        try:
            return super().__call__(*args, **values)
        except ValidationError as error:
            raise InputError(explain(error)) from None


class Settings(BaseModel, metaclass=_PlainErrors):
    """An immutable table of validated keys. An unknown key or a bad value raises InputError."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: object) -> object:
        """Refuse a key that the table does not have, and suggest the nearest that it has."""
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise KeyedError(str(key), f"unknown key. {suggest(str(key), cls.model_fields)}")
        return data

    def replace(self, **changes: object) -> Self:
        """Make a copy with some keys changed.

        Args:
            **changes: New values by key. A table is replaced whole, not merged.

        Returns:
            The copy, validated again.

        Raises:
            InputError: A key is unknown, or a value is not allowed.

        Examples:
            >>> gridfas.Schedule(tile=64).replace(window=1000)
            Schedule(scheme='fas', tile=(64,), window=1000)
        """
        values = {name: getattr(self, name) for name in self.model_fields_set}
        values.update(changes)
        return type(self)(**values)
