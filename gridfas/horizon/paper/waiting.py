"""How long workers wait when every exchange is delayed: a schedule simulated from real event counts."""

import numpy as np

from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.horizon.compiled import Floats


def busy_share(tiling: LatticeTiling, events: Floats, workers: int, delay: float) -> float:
    """The share of time in which workers compute, if a free one always takes the first task that is ready.

    `events[phase, tile]` is a task's length, and `delay` is in events too.
    """
    free, ends = [0.0] * workers, [-delay] * events.shape[1]
    for phase, lengths in enumerate(events):
        ready = [
            delay + max(ends[piece.source] for piece in tiling.inputs(phase, tile)) for tile in range(len(lengths))
        ]
        for tile in np.argsort(ready, kind="stable"):
            worker = free.index(min(free))
            free[worker] = ends[tile] = max(free[worker], ready[tile]) + lengths[tile]
    return float(events.sum() / (workers * max(free)))
