"""Two single-core loops. Targets are multiples of their rates, which makes them fit any machine."""

import time
from collections.abc import Callable

import numpy as np
from numba import njit, uint64

_SIDE = 1024


@njit(nogil=True)
def _flip_at_random(up: np.ndarray, side: int, chance_up: np.ndarray, attempts: int) -> None:
    across, along, sites = uint64(side), uint64(1), uint64(side * side - 2 * side - 2)
    for attempt in range(attempts):
        bits = uint64(attempt) * uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
        bits ^= bits >> uint64(31)
        site = across + along + (((bits >> uint64(32)) * sites) >> uint64(32))
        around = up[site - along] + up[site + along] + up[site - across] + up[site + across]
        up[site] = np.float64(np.uint32(bits)) * 2.0**-32 < chance_up[uint64(around)]


@njit(nogil=True)
def heat_steps(u: np.ndarray, spare: np.ndarray, steps: int) -> np.ndarray:
    """The outermost cells stay as they are."""
    for _ in range(steps):
        for i in range(1, len(u) - 1):
            above, below, left, middle, right = u[i - 1, 1:], u[i + 1, 1:], u[i], u[i, 1:], u[i, 2:]
            result = spare[i, 1:]
            for j in range(u.shape[1] - 2):
                result[j] = middle[j] + 0.2 * (above[j] + below[j] + left[j] + right[j] - 4 * middle[j])
        u, spare = spare, u
    return u


def _best(work: Callable[[], object], count: int) -> float:
    def timed() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return count / min(timed() for _ in range(4)) / 1e6


def serial_ising() -> float:
    """M attempts/s at random sites: no clocks, and no way to split the lattice."""
    up, chance_up = np.ones(_SIDE**2, np.uint8), 1 / (1 + np.exp(-4 * (np.arange(5) - 2) / 2.269))
    return _best(lambda: _flip_at_random(up, _SIDE, chance_up, 10**8), 10**8)


def plain_stencil() -> float:
    """M updates/s of a vectorised heat step that streams a 4096² grid through memory."""
    u = np.random.default_rng(0).random((4096, 4096))
    spare = u.copy()
    return _best(lambda: heat_steps(u, spare, 16), 16 * 4094**2)
