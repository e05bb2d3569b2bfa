"""Initial values on a graph, where nodes are known by the user's ids."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.graphs.names import Names
from gridfas.inputs.initial.from_function import FromFunction
from gridfas.inputs.initial.history import NO_HISTORY, History, history_of
from gridfas.inputs.initial.id_table import read_values_by_id
from gridfas.inputs.initial.labelled import Species
from gridfas.inputs.initial.recipes import check_value, first_invalid
from gridfas.inputs.initial.sources import TEXT_SUFFIXES, Source, file_of, open_file
from gridfas.rules.rule import FieldSpec


def _from_pairs(pairs: Iterable[tuple[object, float]], names: Names) -> dict[int, float]:
    values: dict[int, float] = {}
    for name, value in pairs:
        if values.setdefault(names.place(name), value) is not value:
            raise InputError(f"node {shown(name)} is given twice")
    return values


def _from_array(field: FieldSpec, given: Any, names: Names) -> np.ndarray | dict[int, float]:
    """Take values by id if they carry ids, and else in the order of the dataset's `node`."""
    if "time" in getattr(given, "dims", ()):
        given = given.isel(time=-1)
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.zeros((), object)
    if array.ndim == 1:
        array = Species(field, given).numbered(array)
    if array.dtype.kind not in "biuf" or array.ndim != 1:
        raise InputError(
            f'must be a number, "random", a table, a file, a function or one number a node, not {shown(given)}'
        )
    if "node" in getattr(given, "coords", ()) or hasattr(given, "iloc"):
        labels = given.index if hasattr(given, "iloc") else given["node"].values
        return _from_pairs(zip(labels.tolist(), array.tolist(), strict=True), names)
    if len(array) != names.network.size:
        raise InputError(f"there are {len(array):,} values, but the graph has {names.network.size:,} nodes")
    return array


def _given_values(field: FieldSpec, given: Any, names: Names) -> tuple[np.ndarray | dict[int, float], History]:
    """Return the values, for all nodes or by place, and what they tell of an earlier run."""
    table = given if isinstance(given, Mapping) else {}
    if path := file_of(given):
        if Path(path).suffix.lower() in TEXT_SUFFIXES and os.path.isfile(path):
            return read_values_by_id(path, field, table.get("variable"), names), NO_HISTORY
        array = open_file(path, table.get("variable"), field, (names.network.size,))
        return _from_array(field, array, names), history_of(array)
    if not table or "file" in table:
        array = table.get("file", given)
        return _from_array(field, array, names), history_of(array)
    if not isinstance(nodes := table.get("nodes", {}), Mapping):
        raise InputError(f"nodes must be a table of ids and values, as in {{ alice = 1 }}, not {shown(nodes)}")
    for name, value in nodes.items():
        if not isinstance(value, int | float | np.number | np.bool_):
            hint = " Put an id that holds a dot in quotes." if isinstance(value, Mapping) else ""
            raise InputError(f"the value of node {shown(name)} must be a number, not {shown(value)}.{hint}")
    return _from_pairs(nodes.items(), names), NO_HISTORY


def _all_values(field: FieldSpec, given: Any, found: np.ndarray | dict[int, float], names: Names) -> np.ndarray:
    network = names.network
    if isinstance(found, dict):
        default = given.get("default") if isinstance(given, Mapping) else None
        if default is None and len(found) < network.size:
            missing = network.name(next(place for place in range(network.size) if place not in found))
            raise InputError(
                f"{network.size - len(found):,} of the nodes have no value, such as {shown(missing)}. "
                'List them all, or add a default, as in { file = "…", default = 0 }.'
            )
        listed = np.array([default or 0, *found.values()])
        values = np.full(network.size, listed[0])
        values[list(found)] = listed[1:]
        found = values
    if broken := first_invalid(field, found):
        place = broken[0][0]
        raise InputError(
            f"the value of node {shown(network.name(place))} is {found[place]}, but it must be {broken[1]}"
        )
    return found


def source_on_graph(field: FieldSpec, given: Any, names: Names) -> Source:
    """Make the source of a field's values on a graph, from its entry in `[initial]`.

    Raises:
        InputError: If an id is unknown, a node has no value, or the field cannot hold a value.
    """
    key = f"initial.{field.name}"
    if callable(given) and not hasattr(given, "shape"):
        return Source(field, FromFunction(key, given, lambda box: [names.network.ids[box.slices]]))
    if isinstance(given, Mapping) and "default" in given:
        check_value(field, given["default"], f"{key}.default")
    try:
        found, history = _given_values(field, given, names)
        values = _all_values(field, given, found, names)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return Source(field, lambda box: values[box.slices], history)
