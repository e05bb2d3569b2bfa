"""Count the nodes of each species and sublattice at some measured times."""

import numpy as np

from gridfas.geometry.tiling import Where
from gridfas.kernels.measuring import backlog
from gridfas.kernels.measuring.backlog import Spans
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.cache import compiled_once


def census(stack: Array, where: Where, frames: Array, spans: Spans, *, species: int, sublattices: int) -> Array:
    """Count each node in its own span of measurements, by its species and its sublattice.

    Args:
        stack: The frames of a field whose values are species. With several sublattices, those are its last axis.
        where: Picks the nodes out of a frame. It holds whole cells.
        frames: For each measurement, its index in the stack.
        spans: The measurements of each of those nodes.
        species: The number of species.
        sublattices: The number of sublattices.

    Returns:
        A row for each measurement, with a column for each species and sublattice.
    """
    totals = np.zeros((len(frames), species, sublattices), np.int64)
    packed = backlog.pack(stack, where, frames, spans)
    _add_up(packed, spans.first.flatten(), spans.stop.flatten(), totals)
    return totals.reshape(len(frames), species * sublattices)


@compiled_once
def _add_up(packed: Array, first: Array, stop: Array, totals: Array) -> None:
    """Count each packed value in `totals`. Consecutive nodes go through the sublattices in turn."""
    at = 0
    sublattice = 0
    for node in range(len(first)):
        for measurement in range(first[node], stop[node]):
            totals[measurement, packed[at], sublattice] += 1
            at += 1
        sublattice += 1
        if sublattice == totals.shape[2]:
            sublattice = 0
