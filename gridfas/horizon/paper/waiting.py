"""Estimate how long workers wait when every exchange is delayed, by simulating a schedule from real event counts."""

import numpy as np

from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.horizon.compiled import Floats


def busy_share(tiling: LatticeTiling, events: Floats, workers: int, delay: float) -> float:
    """Simulate a schedule of all tasks, and return the share of time in which the workers compute.

    Tasks are handed out phase by phase, and within a phase in the order in which they become ready. Each goes to the
    worker that is free first, which waits if the task's inputs have not arrived.

    Time is counted in events: `events[phase, tile]` is a task's length, and its results arrive `delay` after its end.
    """
    tile_count = events.shape[1]
    worker_free_at = [0.0] * workers
    tile_done_at = [-delay] * tile_count  # so that the first phase is ready at 0
    for phase, lengths in enumerate(events):
        ready_at = []
        for tile in range(tile_count):
            last_input = max(tile_done_at[piece.source] for piece in tiling.inputs(phase, tile))
            ready_at.append(delay + last_input)
        for tile in np.argsort(ready_at, kind="stable"):
            worker = worker_free_at.index(min(worker_free_at))
            start = max(worker_free_at[worker], ready_at[tile])
            tile_done_at[tile] = start + lengths[tile]
            worker_free_at[worker] = tile_done_at[tile]
    return float(events.sum() / (workers * max(worker_free_at)))
