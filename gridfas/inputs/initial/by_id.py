"""Initial values on a graph, where nodes are known by the user's ids."""

import os
import unicodedata
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.geometry.graph.network import Network
from gridfas.inputs.graphs.edge_list import whole_number
from gridfas.inputs.initial.recipes import check_value, first_invalid
from gridfas.inputs.initial.sources import TEXT_SUFFIXES, Source, file_of, open_file
from gridfas.inputs.tables import Table
from gridfas.rules.rule import FieldSpec

_ID_NAMES = ("node", "id", "name")
_MOST_COMPARED = 20_000  # ids, when looking for the nearest to a wrong one


class Names:
    """Finds nodes by id. 7 and "7" are the same, since the keys of a TOML table are always text."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {name: place for place, name in enumerate(self.network.ids.tolist())}

    def find(self, name: Any) -> int | None:
        if not self.network.ids.dtype.hasobject:
            return self._places.get(whole_number(str(name)))
        return self._places.get(str(name), self._places.get(unicodedata.normalize("NFC", str(name))))

    def unknown(self, name: Any) -> str:
        ids = self.network.ids
        if ids.dtype.hasobject and len(ids) <= _MOST_COMPARED and (hint := suggest(str(name), ids)).startswith("Did"):
            return f"the graph has no node {shown(name)}. {hint}"
        first, last = (shown(self.network.name(place)) for place in (0, len(ids) - 1))
        return f"the graph has no node {shown(name)}. Its ids run from {first} to {last}."


def _columns(table: Table, header: list[str], field: FieldSpec, variable: str | None) -> tuple[int, int]:
    """Of the ids and of the values."""
    lowered = [name.lower() for name in header]
    ids = next((lowered.index(name) for name in _ID_NAMES if name in lowered), 0)
    wanted = (variable or field.name).lower()
    if wanted in lowered:
        return ids, lowered.index(wanted)
    if variable is None and len(table.rows[-1][1]) <= 2:
        return ids, int(not ids)
    raise InputError(
        f"{table.path} has no column '{variable or field.name}'. {suggest(variable or field.name, header)} "
        'Name the columns in a header, and choose one with { file = "…", variable = "…" }.'
    )


def _from_table(path: str, field: FieldSpec, variable: str | None, names: Names) -> dict[int, float]:
    table = Table.read(path, strict=True)

    # Titles and the header hold no number.
    has_number = (any(table.number(cell) is not None for cell in cells) for _, cells in table.rows)
    first = next((at for at, found in enumerate(has_number) if found), len(table.rows))
    for line, cells in table.rows[:first]:
        if names.find(cells[0]) is not None:
            raise table.error(line, f"expected a node's id and a plain number, not {shown(cells)}.")
    ids, column = _columns(table, table.rows[first - 1][1] if first else [], field, variable)
    values: dict[int, float] = {}
    lines: dict[int, int] = {}
    for line, cells in table.rows[first:]:
        if len(cells) <= max(ids, column):
            raise table.error(line, f"expected a node's id and its value, not {shown(cells)}.")
        if (place := names.find(cells[ids])) is None:
            raise table.error(line, names.unknown(cells[ids]))
        if (value := table.number(cells[column])) is None:
            raise table.error(line, f"{shown(cells[column])} is not a plain number, such as 1234.5.")
        if place in values and values[place] != value:
            raise table.error(line, f"node {shown(cells[ids])} has another value on line {lines[place]}. Remove one.")
        values[place], lines[place] = value, line
    if not values:
        raise InputError(f"{path} holds no values. Each line needs a node's id and its value.")
    if broken := first_invalid(field, np.array(list(values.values()))):
        place = list(values)[broken[0][0]]
        raise table.error(lines[place], f"{field.name} must be {broken[1]}, not {values[place]:g}.")
    return values


def _from_pairs(pairs: Any, names: Names) -> dict[int, Any]:
    values: dict[int, Any] = {}
    for name, value in pairs:
        if (place := names.find(name)) is None:
            raise InputError(names.unknown(name))
        if values.setdefault(place, value) is not value:
            raise InputError(f"node {shown(name)} is given twice")
    return values


def _from_array(given: Any, names: Names) -> np.ndarray | dict[int, Any]:
    """By id if it carries ids, and else in the order of the dataset's `node`."""
    if "time" in getattr(given, "dims", ()):
        given = given.isel(time=-1)
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.zeros((), object)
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


def _given_values(field: FieldSpec, given: Any, names: Names) -> np.ndarray | dict[int, Any]:
    table = given if isinstance(given, Mapping) else {}
    if path := file_of(given):
        if Path(path).suffix.lower() in TEXT_SUFFIXES and os.path.isfile(path):
            return _from_table(path, field, table.get("variable"), names)
        return _from_array(open_file(path, table.get("variable"), field, (names.network.size,)), names)
    if not table or "file" in table:
        return _from_array(table.get("file", given), names)
    if not isinstance(nodes := table.get("nodes", {}), Mapping):
        raise InputError(f"nodes must be a table of ids and values, as in {{ alice = 1 }}, not {shown(nodes)}")
    for name, value in nodes.items():
        if not isinstance(value, int | float | np.number | np.bool_):
            hint = " Put an id that holds a dot in quotes." if isinstance(value, Mapping) else ""
            raise InputError(f"the value of node {shown(name)} must be a number, not {shown(value)}.{hint}")
    return _from_pairs(nodes.items(), names)


def _all_values(field: FieldSpec, given: Any, names: Names) -> np.ndarray:
    network, found = names.network, _given_values(field, given, names)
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
    key = f"initial.{field.name}"
    if callable(given) and not hasattr(given, "shape"):
        return Source(field, lambda box: given(names.network.ids[box.slices]))
    if isinstance(given, Mapping) and "default" in given:
        check_value(field, given["default"], f"{key}.default")
    try:
        values = _all_values(field, given, names)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return Source(field, lambda box: values[box.slices])
