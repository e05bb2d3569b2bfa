"""Find the node that a user means by a position."""

import math
import numbers
import operator

import numpy as np

from gridfas.common.settings import shown


def _whole_numbers(values: list[object]) -> list[int] | None:
    """Return values such as 3 or 3.0 as integers, or None if one of them is not a whole number."""
    found = []
    for value in values:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
            return None
        found.append(operator.index(math.floor(value)))
    return found


def _expected_form(shape: tuple[int, ...], sublattices: tuple[str, ...]) -> str:
    """Say how a position is written, with an example."""
    middle = [size // 2 for size in shape]
    if len(sublattices) > 1:
        example = [*middle[:-1], sublattices[0]]
        return f"a cell and one of the sublattices {', '.join(sublattices)}, as in {example}"
    return f"a position, with a whole number for each axis as in {middle}"


def lattice_node(place: object, shape: tuple[int, ...], sublattices: tuple[str, ...] = ()) -> int:
    """Return the number of the node at a position. Raises ValueError, with the reason, if there is none.

    On a crystal with several sublattices, the last entry of the position may be the name of one.
    """
    given: list[object] = list(place) if isinstance(place, list | tuple) else [place]
    has_every_axis = len(given) == len(shape)
    if has_every_axis and len(sublattices) > 1 and given[-1] in sublattices:
        given[-1] = sublattices.index(given[-1])
    position = _whole_numbers(given)
    if position is None or not has_every_axis:
        raise ValueError(f"must be {_expected_form(shape, sublattices)}, not {shown(place)}.")
    if not all(0 <= at < size for at, size in zip(position, shape, strict=True)):
        first = [0] * len(shape)
        last = [size - 1 for size in shape]
        raise ValueError(f"{given} is outside the lattice, whose positions run from {first} to {last}.")
    return int(np.ravel_multi_index(position, shape))
