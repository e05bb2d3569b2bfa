"""Two bare loops on one core. Targets are multiples of their rates, which makes them fit any machine."""

from collections.abc import Callable

import numpy as np
from harness import seconds_of
from numba import njit, uint64

_ISING_SIDE = 1024
_STENCIL_SIDE = 4096


@njit(nogil=True)
def _flip_at_random(up: np.ndarray, side: int, chance_up: np.ndarray, attempts: int) -> None:
    """Give spins at random sites the heat bath. Indices are unsigned, so that Numba adds no test for negative ones."""
    across = uint64(side)
    along = uint64(1)
    sites = uint64(side * side - 2 * side - 2)
    for attempt in range(attempts):
        # One draw of SplitMix64 gives both the site and the uniform number.
        bits = uint64(attempt) * uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
        bits ^= bits >> uint64(31)
        site = across + along + (((bits >> uint64(32)) * sites) >> uint64(32))
        around = up[site - along] + up[site + along] + up[site - across] + up[site + across]
        up[site] = np.float64(np.uint32(bits)) * 2.0**-32 < chance_up[uint64(around)]


@njit(nogil=True)
def heat_steps(u: np.ndarray, spare: np.ndarray, steps: int) -> np.ndarray:
    """Step the heat equation in 2D, and return whichever array holds the result. The outermost cells stay."""
    for _ in range(steps):
        for i in range(1, len(u) - 1):
            # Shifted rows share one index, which lets the loop over them vectorise.
            above = u[i - 1, 1:]
            below = u[i + 1, 1:]
            left = u[i]
            middle = u[i, 1:]
            right = u[i, 2:]
            result = spare[i, 1:]
            for j in range(u.shape[1] - 2):
                result[j] = middle[j] + 0.2 * (above[j] + below[j] + left[j] + right[j] - 4 * middle[j])
        u, spare = spare, u
    return u


def _best_rate(work: Callable[[], object], events: int) -> float:
    """Return the best of four tries, in millions of events a second."""
    seconds = min(seconds_of(work) for _ in range(4))
    return events / seconds / 1e6


def serial_ising() -> float:
    """Return the M attempts/s of an Ising loop over random sites, which has no clocks and cannot be split."""
    attempts = 10**8
    up = np.ones(_ISING_SIDE**2, np.uint8)
    chance_up = 1 / (1 + np.exp(-4 * (np.arange(5) - 2) / 2.269))
    return _best_rate(lambda: _flip_at_random(up, _ISING_SIDE, chance_up, attempts), attempts)


def plain_stencil() -> float:
    """Return the M updates/s of a vectorised heat step that streams a large grid through memory."""
    steps = 16
    u = np.random.default_rng(0).random((_STENCIL_SIDE, _STENCIL_SIDE))
    spare = u.copy()
    return _best_rate(lambda: heat_steps(u, spare, steps), steps * (_STENCIL_SIDE - 2) ** 2)
