"""What the study's own kernels share: a safe disk cache, and the engine's stream of waiting times."""

import hashlib
import math
from pathlib import Path
from typing import Any, Literal, get_args

import numba
import numpy as np

from gridfas.maths import log_of_normal
from gridfas.rules.compiled.compiler import compiled_once
from gridfas.rules.compiled.draws import GAMMA, WAIT_STREAM, bits_of, float_of, mix, uniform
from gridfas.rules.compiled.fragments import INLINE

Array = Any
Noise = Literal["exponential", "uniform", "gaussian", "constant"]
NOISES: tuple[Noise, ...] = get_args(Noise)
EXPONENTIAL, UNIFORM, GAUSSIAN = map(NOISES.index, ("exponential", "uniform", "gaussian"))

_DIGEST = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]


def kernel(function: Any) -> Any:
    return compiled_once(function, _DIGEST, _nrt=False)


def inline(function: Any) -> Any:
    return numba.njit(function, **INLINE)


@inline
def event_seed(key: Any, now: float) -> Any:
    return mix(key ^ bits_of(now))


@inline
def exponential(seed: Any) -> float:
    return -log_of_normal(uniform(seed))


@inline
def half_normal(seed: Any) -> float:
    """Of mean 1, by the polar method."""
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
    """A clock always moves forward."""
    return max(now + wait, float_of(bits_of(now) + np.uint64(1)))
