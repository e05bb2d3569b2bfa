"""How long workers wait when every exchange is delayed: a schedule simulated from real event counts."""

import numpy as np

from gridfas.geometry.lattice.tiling import LatticeTiling


def busy_share(tiling: LatticeTiling, events: np.ndarray, workers: int, delay: float) -> float:
    """`events[phase, tile]` is a task's length, and `delay` is in events. A free worker takes the first task ready."""
    free, ends = [0.0] * workers, [-delay] * events.shape[1]
    for phase, lengths in enumerate(events):
        ready = [
            delay + max(ends[piece.source] for piece in tiling.inputs(phase, tile)) for tile in range(len(lengths))
        ]
        for tile in np.argsort(ready, kind="stable"):
            worker = free.index(min(free))
            free[worker] = ends[tile] = max(free[worker], ready[tile]) + lengths[tile]
    return float(events.sum() / (workers * max(free)))
