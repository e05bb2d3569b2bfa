"""Randomness as a pure function of the seed, the node and the node's clock.

The mixer and its increment are those of SplitMix64 (Steele, Lea and Flood, 2014; Stafford's variant 13).
Any change here changes every user's results; docs/how-it-works.md states the stream.
"""

import zlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, overload, register_jitable

from gridfas import maths
from gridfas.rules.compiled.fragments import INLINE

GAMMA = np.uint64(0x9E3779B97F4A7C15)
WAIT_STREAM = np.uint64(0xD1B54A32D192ED03)
BIRTH = np.uint64(0xFFFFFFFFFFFFFFFF)  # stands for the clock before a node's first event: no float has it

Bits = Any  # uint64: a scalar in compiled code, an array in Python


@intrinsic
def bits_of(_: Any, x: Any) -> Any:
    """A float's 64 bits, as an unsigned integer."""
    return types.uint64(types.float64), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    """The float that has these 64 bits."""
    return types.float64(types.uint64), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.DoubleType())


overload(maths.as_bits, jit_options=INLINE, strict=False)(lambda x: lambda x: np.int64(bits_of(x)))
overload(maths.as_float, jit_options=INLINE, strict=False)(lambda bits: lambda bits: float_of(bits))
for _function in (maths.log_of_normal, maths.log, maths.exp):
    register_jitable(**INLINE)(_function)


@register_jitable(**INLINE)
def mix(z: Bits) -> Bits:
    """SplitMix64's finaliser, which scrambles 64 bits one to one."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@register_jitable(**INLINE)
def uniform(bits: Bits) -> float:
    """The top 52 bits as an odd multiple of 2⁻⁵³: never 0 and never 1."""
    return float_of((bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)) - (1 - 2.0**-53)


@register_jitable(**INLINE)
def just_after(time: float) -> float:
    """The next float above a time that is not negative."""
    return float_of(bits_of(time) + np.uint64(1))


def seed_key(seed: int) -> np.uint64:
    """What a run's seed adds to every node's key."""
    return mix(np.array([seed], np.uint64) + GAMMA)[0]


def node_keys(seed: int, ids: np.ndarray) -> np.ndarray:
    """One key a node, all different. It seeds the node's draws, and breaks ties between clocks."""
    return ids * GAMMA + seed_key(seed)


def initial_uniforms(keys: np.ndarray, field: str, draw: int = 0) -> np.ndarray:
    """Uniform numbers in (0, 1) for a field's initial state, independent of every event."""
    no_clock = np.uint64(0xFFF8 << 48 | draw << 32 | zlib.crc32(field.encode()))
    return ((mix(mix(keys) ^ no_clock) >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def initial_normals(keys: np.ndarray, field: str) -> np.ndarray:
    """Standard normal numbers by the polar method, which needs no sine or cosine."""
    normals, pending, draw = np.empty(keys.size), np.arange(keys.size), 0
    while len(pending):
        x, y = (2 * initial_uniforms(keys.ravel()[pending], field, draw + i) - 1 for i in (0, 1))
        square = x * x + y * y
        hit = square < 1
        normals[pending[hit]] = x[hit] * np.sqrt(-2 * _logs(square[hit]) / square[hit])
        pending, draw = pending[~hit], draw + 2
    return normals.reshape(keys.shape)


@njit(nogil=True)
def _logs(values: np.ndarray) -> np.ndarray:
    for i in range(len(values)):
        values[i] = maths.log_of_normal(values[i])
    return values
