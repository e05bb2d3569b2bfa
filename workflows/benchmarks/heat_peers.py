"""Step the heat equation with other programs, on two threads, in memory, and between walls at 0."""

import os
import time
from importlib.util import find_spec
from typing import NamedTuple

import dask.array
import numpy as np
from yardsticks import heat_steps

HAS_DEVITO = find_spec("devito") is not None
DEVITO_ABSENT = "  Devito is absent: pip install devito"
_HALO = 32


class HeatRun(NamedTuple):
    """A run's speed in M updates/s, without compiling, and its last state."""

    rate: float
    end: np.ndarray


def devito(start: np.ndarray, steps: int, dt: float = 0.2) -> HeatRun:
    """Step with Devito and OpenMP."""
    os.environ |= {"DEVITO_LANGUAGE": "openmp", "DEVITO_LOGGING": "ERROR"}
    from devito import Eq, Grid, Operator, TimeFunction

    extent = tuple(size - 1.0 for size in start.shape)
    grid = Grid(start.shape, extent=extent, dtype=np.float64)
    u = TimeFunction(name="u", grid=grid, space_order=2)
    operator = Operator(Eq(u.forward, u + dt * u.laplace), subs=grid.spacing_map)
    operator.apply(time_M=0, nthreads=2)  # compiles
    u.data[0] = start
    began = time.perf_counter()
    operator.apply(time_M=steps - 1, nthreads=2)
    seconds = time.perf_counter() - began
    return HeatRun(start.size * steps / seconds / 1e6, np.array(u.data[steps % 2]))


def _steps_in_block(block: np.ndarray, steps: int) -> np.ndarray:
    """Return a block of the grid, with its halo, after so many steps."""
    return heat_steps(block.copy(), block.copy(), steps)


def map_overlap(start: np.ndarray, steps: int) -> HeatRun:
    """Step in 2D with Dask's `map_overlap`, which trades halos after as many steps as they are wide."""
    _steps_in_block(np.zeros((3, 3)), 1)  # compiles
    u = dask.array.from_array(np.pad(start, 1), chunks=start.shape[0] // 4 + 1)
    began = time.perf_counter()
    for done in range(0, steps, _HALO):
        u = u.map_overlap(_steps_in_block, _HALO, "none", steps=min(_HALO, steps - done), meta=start[:0, :0])
    end = u.compute(scheduler="threads", num_workers=2)
    seconds = time.perf_counter() - began
    return HeatRun(start.size * steps / seconds / 1e6, end[1:-1, 1:-1])
