"""Read initial values on a graph, where nodes are known by the user's ids.

A node's *place* is its index among the graph's ids in ascending order, and so along the dataset's `node` axis.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.geometry.graph.network import Network
from gridfas.inputs.graphs.names import Names
from gridfas.inputs.initial.arrays import has_coordinates, is_array, last_state
from gridfas.inputs.initial.from_function import FromFunction
from gridfas.inputs.initial.history import NO_EARLIER_RUN, EarlierRun, earlier_run_of
from gridfas.inputs.initial.id_table import read_values_by_id
from gridfas.inputs.initial.labelled import Species
from gridfas.inputs.initial.recipes import check_value, first_invalid
from gridfas.inputs.initial.sources import TEXT_SUFFIXES, Source, file_of, open_file
from gridfas.rules.rule import FieldSpec

_NodeValues = np.ndarray | dict[int, float]  # one for every node in order, or those of some nodes by their places


def _by_place(pairs: Iterable[tuple[object, float]], names: Names) -> dict[int, float]:
    """Turn pairs of an id and a value into values by place.

    A node that is given twice is refused, unless both values are the very same object, as equal small integers are.
    """
    values: dict[int, float] = {}
    for name, value in pairs:
        first_value = values.setdefault(names.place(name), value)
        if first_value is not value:
            raise InputError(f"node {shown(name)} is given twice")
    return values


def _wrong_kind_error(given: object) -> InputError:
    """Make the error for an entry of `[initial]` that is none of the things that a graph takes."""
    kinds = 'a number, "random", a table, a file, a function or one number a node'
    return InputError(f"must be {kinds}, not {shown(given)}")


def _numbers_in(field: FieldSpec, given: object) -> np.ndarray:
    """Return a list or an array of one axis as numbers, with the model's number in place of each species."""
    try:
        # xarray would keep what is read, and `Species` takes an array in memory for one that may have been changed.
        array = np.asarray(given[...] if has_coordinates(given) else given)
    except ValueError:
        raise _wrong_kind_error(given) from None
    if array.ndim != 1:
        raise _wrong_kind_error(given)
    array = Species(field, given).numbered(array)
    if array.dtype.kind not in "biuf":
        raise _wrong_kind_error(given)
    return array


def _ids_of(given: object) -> list[object] | None:
    """Return the ids that label the values of a pandas series or of an xarray along `node`, or None."""
    if hasattr(given, "iloc") and hasattr(given, "index"):
        return given.index.tolist()
    if has_coordinates(given) and "node" in given.coords:
        return given["node"].values.tolist()
    return None


def _from_array(field: FieldSpec, given: object, names: Names) -> _NodeValues:
    """Take an array's values by id if they carry ids, and else in the order of the dataset's `node`."""
    if is_array(given):
        given = last_state(given)
    array = _numbers_in(field, given)
    ids = _ids_of(given)
    if ids is not None:
        return _by_place(zip(ids, array.tolist(), strict=True), names)
    if len(array) != names.network.size:
        raise InputError(f"there are {len(array):,} values, but the graph has {names.network.size:,} nodes")
    return array


def _from_nodes_table(nodes: object, names: Names) -> dict[int, float]:
    """Take the values of an entry such as `nodes = { alice = 1 }`."""
    if not isinstance(nodes, Mapping):
        raise InputError(f"nodes must be a table of ids and values, as in {{ alice = 1 }}, not {shown(nodes)}")
    for name, value in nodes.items():
        if not isinstance(value, int | float | np.number | np.bool_):
            problem = f"the value of node {shown(name)} must be a number, not {shown(value)}."
            if isinstance(value, Mapping):  # as TOML reads a key with a dot
                problem += " Put an id that holds a dot in quotes."
            raise InputError(problem)
    return _by_place(nodes.items(), names)


def _given_values(field: FieldSpec, given: object, names: Names) -> tuple[_NodeValues, EarlierRun]:
    """Return the values that an entry of `[initial]` gives, and what they tell of an earlier run."""
    table = given if isinstance(given, Mapping) else {}
    array: object
    if path := file_of(given):
        variable = table.get("variable")
        if Path(path).suffix.lower() in TEXT_SUFFIXES and os.path.isfile(path):
            return read_values_by_id(path, field, variable, names), NO_EARLIER_RUN
        array = open_file(path, variable, field, shape=(names.network.size,))
    elif "file" in table:
        array = table["file"]  # from Python, an array may stand in for the file
    elif table:
        return _from_nodes_table(table.get("nodes", {}), names), NO_EARLIER_RUN
    else:
        array = given
    return _from_array(field, array, names), earlier_run_of(array)


def _with_default(by_place: dict[int, float], default: float | None, network: Network) -> np.ndarray:
    """Return a value for every node, with the default for those that have none."""
    if default is None and len(by_place) < network.size:
        missing = next(place for place in range(network.size) if place not in by_place)
        raise InputError(
            f"{network.size - len(by_place):,} of the nodes have no value, such as {shown(network.name(missing))}. "
            'List them all, or add a default, as in { file = "…", default = 0 }.'
        )
    listed = np.array([default or 0, *by_place.values()])  # in one array, so that its type can hold them all
    values = np.full(network.size, listed[0])
    values[list(by_place)] = listed[1:]
    return values


def _check_values(field: FieldSpec, values: np.ndarray, network: Network) -> None:
    """Refuse the first value that the field cannot hold, naming its node."""
    if invalid := first_invalid(field, values):
        (place,) = invalid.position
        node = shown(network.name(place))
        raise InputError(f"the value of node {node} is {values[place]}, but it must be {invalid.requirement}")


def source_on_graph(field: FieldSpec, given: object, names: Names) -> Source:
    """Make the source of a field's values on a graph, from its entry in `[initial]`.

    Raises:
        InputError: If an id is unknown, a node has no value, or the field cannot hold a value.
    """
    key = f"initial.{field.name}"
    network = names.network
    if callable(given) and not is_array(given):
        return Source(field, FromFunction(key, given, arguments=lambda box: [network.ids[box.slices]]))
    default = None
    if isinstance(given, Mapping) and "default" in given:
        default = given["default"]
        check_value(field, default, f"{key}.default")
    try:
        found, earlier_run = _given_values(field, given, names)
        values = _with_default(found, default, network) if isinstance(found, dict) else found
        _check_values(field, values, network)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return Source(field, fetch=lambda box: values[box.slices], earlier_run=earlier_run)
