"""Put numbers in place of the names of species, in a workflow's initial state and on its walls."""

import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.rules.rule import STATE

_KEYS_WITHOUT_SPECIES = ("file", "variable", "weights")


def _number(name: object, species: Sequence[str], key: str) -> object:
    """Return the number of a species. What is not text stays as it is, and `key` is named in an error."""
    if not isinstance(name, str):
        return name
    if name not in species:
        raise InputError(f"{key}: unknown species {shown(name)}. {suggest(name, species)}")
    return species.index(name)


def _numbers(values: object, species: Sequence[str], key: str) -> object:
    """Turn a species, or a list, array or pandas Series of them, into numbers. Anything else stays as it is."""
    if isinstance(values, list | tuple):
        return [_numbers(each, species, key) for each in values]
    if hasattr(values, "iloc") and hasattr(values, "map"):  # a Series, which must keep its index of nodes
        return values.map(lambda name: _number(name, species, key))
    if isinstance(values, np.ndarray) and values.dtype.kind in "OTU":  # objects or text
        names, places = np.unique(values.astype(str), return_inverse=True)
        numbers = np.array(_numbers(names.tolist(), species, key))
        return numbers[places].reshape(values.shape)
    return _number(values, species, key)


def _numbering(function: Callable[..., object], species: Sequence[str], key: str) -> Callable[..., object]:
    """Wrap a function of position that gives species, so that it gives their numbers."""
    return lambda *position: _numbers(np.asarray(function(*position)), species, key)


def _is_file_or_random(text: str, species: Sequence[str]) -> bool:
    """Tell whether text in `[initial]` means a file or "random", and not a species that may be misspelt."""
    if text in species:
        return False
    looks_like_path = any(mark in text for mark in "./\\")
    return looks_like_path or text == "random" or os.path.exists(text)


def numbered_initial(given: object, species: Sequence[str], key: str, is_by_node: bool = False) -> object:
    """Return an entry of `[initial]` with numbers in place of species.

    Args:
        given: The entry, or a part of it.
        species: The model's species, in order.
        key: Where the entry stands in the workflow, for messages.
        is_by_node: Whether the keys of a table are the ids of nodes, so that none has a meaning of its own.
    """
    if isinstance(given, str) and _is_file_or_random(given, species):
        if os.path.basename(given) in species:
            raise InputError(
                f"{key}: {given} is a file, and a species has its name. Write {{ file = … }} or {{ choice = […] }}."
            )
        return given
    if isinstance(given, Mapping):
        table = {}
        for name, value in given.items():
            if name in _KEYS_WITHOUT_SPECIES and not is_by_node:
                table[name] = value
            else:
                table[name] = numbered_initial(value, species, f"{key}.{name}", is_by_node=name == "nodes")
        return table
    if callable(given) and not hasattr(given, "shape"):
        return _numbering(given, species, key)
    return _numbers(given, species, key)


def numbered_walls(boundary: object, species: Sequence[str]) -> object:
    """Return `lattice.boundary`, or a part of it, with numbers in place of species."""
    if isinstance(boundary, list | tuple):
        return [numbered_walls(axis, species) for axis in boundary]
    if not isinstance(boundary, Mapping):
        return boundary
    if "fixed" not in boundary:
        return {end: numbered_walls(wall, species) for end, wall in boundary.items()}
    fixed = boundary["fixed"]
    if isinstance(fixed, str):
        fixed = {STATE: fixed}
    if isinstance(fixed, Mapping) and STATE in fixed:
        fixed = {**fixed, STATE: _number(fixed[STATE], species, "lattice.boundary")}
    return {"fixed": fixed}
