"""The `[graph]` table: where a graph comes from, and how to read it."""

import numbers
from typing import Any, Literal, Self

from pydantic import StrictBool, field_validator, model_validator

from gridfas.common.settings import KeyedError, PathText, Settings, shown


def is_graph_object(value: Any) -> bool:
    """A NetworkX graph or a SciPy sparse matrix, recognised without importing either."""
    return hasattr(value, "is_multigraph") or hasattr(value, "tocoo")


class Graph(Settings):
    """A `file`, or `data`: a NetworkX graph or a SciPy sparse matrix.

    The other keys settle what a file leaves open. Left out, each is detected, or asked for by an error.
    """

    file: PathText | None = None
    data: Any = None
    directed: StrictBool | None = None
    weight: Any = None  # a column's name or number, an attribute's name, or False
    repeats: Literal["once", "sum"] = "once"
    header: StrictBool | None = None
    ids: Literal["text"] | None = None

    @field_validator("weight")
    @classmethod
    def _check_weight(cls, weight: Any) -> Any:
        if not (weight is None or weight is False or isinstance(weight, str)):
            if not isinstance(weight, numbers.Integral) or int(weight) < 3:
                raise ValueError(f"must be a column's name, its number (3 or more) or false, not {shown(weight)}")
            return int(weight)
        return weight

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.file is None) == (self.data is None):
            raise KeyedError("file", 'give a file, as in file = "edges.txt", or from Python `data`, but not both')
        if self.data is not None and not is_graph_object(self.data):
            raise KeyedError("data", f"must be a NetworkX graph or a SciPy sparse matrix, not {shown(self.data)}")
        return self
