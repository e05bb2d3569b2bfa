"""The `[graph]` table: where a graph comes from, and how to read it."""

import numbers
from typing import Any, Literal, Self

from pydantic import StrictBool, field_validator, model_validator

from gridfas.common.settings import KeyedError, PathText, Settings, shown

Format = Literal[
    "edges",
    "adjlist",
    "adjacency",
    "incidence",
    "matrix-market",
    "graphml",
    "gml",
    "pajek",
    "metis",
    "dimacs",
]
Column = str | int  # a name in the header, or a number from 1


def is_graph_object(value: object) -> bool:
    """Tell whether a value is a NetworkX graph, a SciPy sparse matrix or a pandas table, without importing any."""
    return any(hasattr(type(value), name) for name in ("is_multigraph", "tocoo", "itertuples"))


def _column(value: object, expected: str) -> Column:
    """Return a column's name or its number from 1. Any other value raises ValueError, which says what is `expected`."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"must be {expected}, not {shown(value)}")
    return int(value)


class Graph(Settings):
    """A graph in a file or in a Python object, with the keys that settle what it leaves open.

    A key that is left out is detected, or asked for by an error. docs/files.md describes each format.

    Attributes:
        file: A file in any of the formats, plain or compressed.
        data: In place of `file`: a NetworkX graph, a SciPy sparse matrix, or a pandas table of edges.
        directed: Whether the edge from a to b lets only a influence b.
        weight: The weights' column, by name or by number from 1; or their attribute's name; or False to ignore them.
        repeats: Whether an edge that is given again counts "once", or its weights are added up ("sum").
        header: Whether the first row of a table is a header.
        ids: "text" keeps ids as text even where they look like numbers. "split" also cuts ids such as `(0, 1)`
            at the delimiter, which only a store of an earlier release needs.
        format: The file's format.
        columns: The columns of an edge's source and target, by name or by number from 1.
        bipartite: Whether sources and targets are numbered apart. They are then named L1, L2, … and R1, R2, ….
        comments: Whether a line that starts like `#red` is a comment, rather than an edge.
        names: The attribute by which nodes are known, or False for the file's own ids.

    Raises:
        InputError: If a key is unknown or has a wrong value.

    Example:
        >>> Graph(file="contacts.dat", columns=[2, 3], repeats="sum").columns
        (2, 3)
    """

    file: PathText | None = None
    data: Any = None  # its classes belong to packages that need not be installed
    directed: StrictBool | None = None
    weight: Column | Literal[False] | None = None
    repeats: Literal["once", "sum"] = "once"
    header: StrictBool | None = None
    ids: Literal["text", "split"] | None = None
    format: Format | None = None
    columns: tuple[Column, Column] | None = None
    bipartite: StrictBool | None = None
    comments: StrictBool | None = None
    names: str | Literal[False] | None = None

    @field_validator("weight", mode="plain")
    @classmethod
    def _check_weight(cls, weight: object) -> Column | None:
        """Accept a column, False or None."""
        if weight is None or weight is False:
            return weight
        return _column(weight, "a column's name, its number (from 1) or false")

    @field_validator("columns", mode="plain")
    @classmethod
    def _check_columns(cls, columns: object) -> tuple[Column, Column] | None:
        """Accept two different columns, or None."""
        expected = 'two different columns, by name or by number from 1, as in [2, 3] or ["from", "to"]'
        if columns is None:
            return None
        if isinstance(columns, list | tuple) and len(columns) == 2:
            source, target = columns
            if source != target:
                return _column(source, expected), _column(target, expected)
        raise ValueError(f"must be {expected}, not {shown(columns)}")

    @field_validator("names", mode="plain")
    @classmethod
    def _check_names(cls, names: object) -> object:
        """Accept an attribute's name, False or None."""
        if names is None or names is False:
            return names
        if not isinstance(names, str) or not names:
            raise ValueError(f"must be the name of a node attribute, or false, not {shown(names)}")
        return names

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Require exactly one of `file` and `data`, and refuse `data` that is not a graph."""
        has_file = self.file is not None
        has_data = self.data is not None
        if has_file == has_data:
            raise KeyedError("file", 'give a file, as in file = "edges.txt", or from Python `data`, but not both')
        if has_data and not is_graph_object(self.data):
            kinds = "a NetworkX graph, a SciPy sparse matrix or a pandas table"
            raise KeyedError("data", f"must be {kinds}, not {shown(self.data)}")
        return self
