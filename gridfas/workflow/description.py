"""Turn the values of a workflow into plain ones that JSON can hold, as a store records them.

A resumed run compares its own description with the stored one, so the form of each value must stay as it is.
"""

import hashlib
import math
import numbers
import os
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import BaseModel

from gridfas.common.json_types import Json
from gridfas.workflow.graph import is_graph_object
from gridfas.workflow.times import Times

_MOST_ITEMS = 1000  # a longer list or table is described by its digest


def describe_value(value: object) -> Json:
    """Return a value as JSON can hold it. An array or a long list or table becomes a digest, and code its name."""
    if isinstance(value, Times):  # in full however long, since resuming compares them
        return value.model_dump(mode="json", exclude_none=True)
    if isinstance(value, BaseModel):
        return {name: describe_value(getattr(value, name)) for name in type(value).model_fields}
    if is_graph_object(value):
        return f"<{type(value).__name__}>"
    if isinstance(value, Mapping):
        return _describe_table(value)
    if isinstance(value, list | tuple):
        return _describe_list(value)
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return _describe_number(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray):
        return _describe_array(value)
    name = getattr(value, "__name__", type(value).__name__)
    return f"<{name}>"


def _describe_table(table: Mapping[object, object]) -> Json:
    """Return a table with plain keys and values or, if it is long, its digest."""
    items = [(str(key), describe_value(value)) for key, value in table.items()]
    if len(items) <= _MOST_ITEMS:
        return dict(items)
    listing = repr(sorted(items))
    return f"<table {_short_digest(listing.encode())}>"


def _describe_list(values: Sequence[object]) -> Json:
    """Return a list of plain values or, if it is long and not a list of tables of settings, its digest."""
    if len(values) <= _MOST_ITEMS or isinstance(values[0], BaseModel):
        return [describe_value(value) for value in values]
    return _describe_array(values)


def _describe_number(number: numbers.Real) -> int | float | str:
    """Return a number as an int or a float. Infinity and NaN, which JSON lacks, become text."""
    if isinstance(number, numbers.Integral):
        return int(number)
    if math.isfinite(number):
        return float(number)
    return str(float(number))


def _describe_array(values: np.ndarray | Sequence[object]) -> str:
    """Return a text that holds the digest of an array's values."""
    array = np.ascontiguousarray(values)
    if array.dtype.hasobject:  # whose bytes are only addresses
        return f"<array {_short_digest(repr(values).encode())}>"
    return f"<array {_short_digest(array.data)}>"


def _short_digest(data: bytes | memoryview) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 of some bytes."""
    return hashlib.sha256(data).hexdigest()[:16]
