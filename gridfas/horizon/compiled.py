"""What the study's own kernels share: a safe disk cache, and the engine's stream of waiting times."""

import hashlib
import math
from pathlib import Path
from typing import Any, Literal, get_args

import numba
import numpy as np
from numpy.typing import NDArray

from gridfas.maths import log_of_normal
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.draws import GAMMA, WAIT_STREAM, bits_of, float_of, mix, uniform
from gridfas.rules.compiled.fragments import INLINE

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Keys = NDArray[np.uint64]
Noise = Literal["exponential", "uniform", "gaussian", "constant"]
NOISES: tuple[Noise, ...] = get_args(Noise)
EXPONENTIAL, UNIFORM, GAUSSIAN = map(NOISES.index, ("exponential", "uniform", "gaussian"))

_DIGEST = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]


def kernel(function: Any) -> Any:
    """Compile a function that Python calls, through a disk cache that notices edits to this file too."""
    return compiled_once(function, _DIGEST, _nrt=False)


def inline(function: Any) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(function, **INLINE)


@inline
def event_seed(key: np.uint64, now: float) -> np.uint64:
    """The seed of the event that the node with `key` has at the time `now`."""
    return mix(key ^ bits_of(now))


@inline
def exponential(seed: np.uint64) -> float:
    """An exponential wait of mean 1."""
    return -log_of_normal(uniform(seed))


@inline
def half_normal(seed: np.uint64) -> float:
    """A half-normal wait of mean 1, drawn by the polar method."""
    state, x = seed ^ WAIT_STREAM, 2 * uniform(seed) - 1
    while True:
        state += GAMMA
        y = 2 * uniform(mix(state)) - 1
        square = x * x + y * y
        if square < 1:
            return abs(x * math.sqrt(-2 * log_of_normal(square) / square)) * 1.2533141373155003  # √(π/2)
        state += GAMMA
        x = 2 * uniform(mix(state)) - 1


@inline
def after(now: float, wait: float) -> float:
    """The clock after a wait. It always moves forward, by one float at the least."""
    return max(now + wait, float_of(bits_of(now) + np.uint64(1)))
