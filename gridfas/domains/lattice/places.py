"""Find the node that a user means by a position."""

import numbers
from typing import Any

import numpy as np

from gridfas.common.settings import shown


def lattice_node(place: Any, shape: tuple[int, ...], sublattices: tuple[str, ...] = ()) -> int:
    """The number of the node at a position. Raises ValueError, with the reason, if there is none."""
    position = list(place) if isinstance(place, list | tuple) else [place]
    if len(sublattices) > 1 and len(position) == len(shape) and position[-1] in sublattices:
        position[-1] = sublattices.index(position[-1])
    whole = all(isinstance(at, numbers.Real) and not isinstance(at, bool) and at % 1 == 0 for at in position)
    if not whole or len(position) != len(shape):
        example = [size // 2 for size in shape]
        if len(sublattices) > 1:
            named = (
                f"a cell and one of the sublattices {', '.join(sublattices)}, as in {[*example[:-1], sublattices[0]]}"
            )
            raise ValueError(f"must be {named}, not {shown(place)}.")
        raise ValueError(f"must be a position, with a whole number for each axis as in {example}, not {shown(place)}.")
    if not all(0 <= at < size for at, size in zip(position, shape, strict=True)):
        last = [size - 1 for size in shape]
        raise ValueError(f"{position} is outside the lattice, whose positions run from {[0] * len(shape)} to {last}.")
    return int(np.ravel_multi_index([int(at) for at in position], shape))
