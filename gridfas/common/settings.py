"""`Settings`, the base class of all that a user configures, with the kinds of value that it checks."""

import numbers
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PydanticUserError, ValidationError, model_validator

from gridfas.errors import InputError, suggest

_SHOWN_PROBLEMS = 5


def _whole(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"must be a whole number, not {shown(value)}")
    return int(value)  # type: ignore[call-overload]


def _number(value: object) -> numbers.Real:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number, not {shown(value)}")
    return value


def _path(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise ValueError(f"must be a path, not {shown(value)}")
    return str(os.fspath(value))


PathText = Annotated[str, BeforeValidator(_path)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1, lt=2**62), BeforeValidator(_whole)]
Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]


def shown(value: object) -> str:
    """A value as an error message shows it, cut to 60 characters."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


class KeyedError(ValueError):
    """An error that a validator raises to blame `key`, one of the keys of the table that it checks."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def explain(error: ValidationError, prefix: str = "") -> str:
    """Pydantic's error in plain words: a line for each problem, with its dotted key, its rule and its value."""
    lines = []
    for problem in error.errors():
        path = [prefix, *(f"[{part}]" if isinstance(part, int) else part for part in problem["loc"])]
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, KeyedError):
            path.append(cause.key)
        if cause is not None:
            message = str(cause)
        elif problem["type"] == "missing":
            message = "is required; add it"
        elif problem["type"] in ("model_type", "dict_type"):
            message = f"must be a table of keys, not {shown(problem['input'])}"
        elif problem["type"] == "tuple_type":
            message = f"must be a list, not {shown(problem['input'])}"
        else:
            message = f"{problem['msg'].replace('Input should', 'must')}, not {shown(problem['input'])}"
        key = ".".join(part for part in path if part).replace(".[", "[")
        lines.append(f"{key}: {message}" if key else message)
    return "\n".join(lines[:_SHOWN_PROBLEMS])


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _PlainErrors(ModelMetaclass):
    def __new__(mcs, name: str, *args: Any, **options: Any) -> type:
        try:
            return super().__new__(mcs, name, *args, **options)
        except PydanticUserError as error:
            if error.code != "model-field-missing-annotation":
                raise
            attribute = error.message.partition("`")[2].partition(" ")[0]
            raise InputError(
                f"{name}.{attribute} is of a type that a rule cannot use. Make it a number, text, an array or a tuple; "
                "or, if only Python uses it, keep it outside the class."
            ) from None

    """A metaclass that turns pydantic's errors into InputError."""

    # Not in __init__, which pydantic would also call for nested tables, losing their keys' paths.
    def __call__(cls, *args: object, **values: object) -> object:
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
        kept = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**kept, **changes})
