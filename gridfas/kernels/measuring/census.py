"""Count the nodes of each species and sublattice in some frames."""

import numpy as np

from gridfas.geometry.tiling import Where
from gridfas.kernels.measuring import backlog
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.cache import compiled_once


@compiled_once
def _add_up(packed: Array, first: Array, last: Array, totals: Array) -> None:
    at = sublattice = 0
    for node in range(len(first)):
        for row in range(first[node], last[node]):
            totals[row, packed[at], sublattice] += 1
            at += 1
        sublattice = sublattice + 1 if sublattice + 1 < totals.shape[2] else 0


def census(stack: Array, where: Where, rows: Array, first: Array, last: Array, shape: tuple[int, int]) -> Array:
    """Count each node at `where` in the frames `stack[rows[first:last]]`.

    Args:
        stack: The frames of a field whose values are species. With several sublattices, those are its last axis.
        where: Which nodes to count. It holds whole cells.
        rows: The frame of each measurement.
        first: For each of these nodes, its first measurement.
        last: And the one after its last.
        shape: The numbers of species and of sublattices.

    Returns:
        A row for each measurement, with a column for each species and sublattice.
    """
    totals, (first, last) = np.zeros((len(rows), *shape), np.int64), np.clip((first, last), 0, len(rows))
    _add_up(backlog.pack(stack, where, rows, first, last), first.flatten(), last.flatten(), totals)
    return totals.reshape(len(rows), shape[0] * shape[1])
