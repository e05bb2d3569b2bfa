"""What the kernels of this package share: how they are compiled, and how they draw waiting times.

The waits are the same, bit for bit, as those of a real run, so that the two can be compared.
"""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal, ParamSpec, TypeVar, get_args

import numba
import numpy as np
from numpy.typing import NDArray

from gridfas.maths import log_of_normal
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.draws import GAMMA, WAIT_STREAM, bits_of, float_of, mix, uniform
from gridfas.rules.compiled.fragments import INLINE

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]
Keys = NDArray[np.uint64]  # from which the random numbers of each node follow

Noise = Literal["exponential", "uniform", "gaussian", "constant"]  # the law of a wait
NOISES: tuple[Noise, ...] = get_args(Noise)

# A kernel is told the noise by its index in NOISES.
EXPONENTIAL = NOISES.index("exponential")
UNIFORM = NOISES.index("uniform")
GAUSSIAN = NOISES.index("gaussian")

_ROOT_OF_HALF_PI = 1.2533141373155003
_DIGEST = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function that Python calls, through a disk cache that notices edits to this file too.

    The function cannot allocate arrays, so its caller hands it any scratch space.
    """
    return compiled_once(function, _DIGEST, _nrt=False)


def inline(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile a function that only kernels call, as a part of each caller."""
    return numba.njit(function, **INLINE)


@inline
def event_seed(key: np.uint64, now: float) -> np.uint64:
    """Return the seed of the event that the node with `key` has at the time `now`."""
    return mix(key ^ bits_of(now))


@inline
def exponential(seed: np.uint64) -> float:
    """Return an exponentially distributed wait of mean 1."""
    return -log_of_normal(uniform(seed))


@inline
def half_normal(seed: np.uint64) -> float:
    """Return a wait of mean 1 that is the size of a normal variate, drawn by Marsaglia's polar method."""
    state = seed ^ WAIT_STREAM
    x = 2 * uniform(seed) - 1
    while True:  # until the point (x, y) lies within the unit circle
        state += GAMMA
        y = 2 * uniform(mix(state)) - 1
        square = x * x + y * y
        if square < 1:
            normal = x * math.sqrt(-2 * log_of_normal(square) / square)
            return abs(normal) * _ROOT_OF_HALF_PI
        state += GAMMA
        x = 2 * uniform(mix(state)) - 1


@inline
def clock_after(now: float, wait: float) -> float:
    """Return the clock after a wait. It always moves forward, to the next float at the least."""
    next_float = float_of(bits_of(now) + np.uint64(1))
    return max(now + wait, next_float)
