"""Draw random numbers as a pure function of the seed, the node and the node's clock.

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

GAMMA = np.uint64(0x9E3779B97F4A7C15)  # what a stream of draws advances by
WAIT_STREAM = np.uint64(0xD1B54A32D192ED03)  # sets the draws of a `wait` apart from those of the event
BIRTH = np.uint64(0xFFFFFFFFFFFFFFFF)  # stands for the clock before a node's first event: no float has it

Bits = Any  # uint64: a scalar in compiled code, an array in Python


@intrinsic
def bits_of(_: Any, x: Any) -> Any:
    """Return a float's 64 bits, as an unsigned integer."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit a cast from a double to an integer, which keeps every bit."""
        return builder.bitcast(args[0], ir.IntType(64))

    return types.uint64(types.float64), emit


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    """Return the float that has these 64 bits."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit a cast from an integer to a double, which keeps every bit."""
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.uint64), emit


@overload(maths.as_bits, jit_options=INLINE, strict=False)
def _compile_as_bits(x: Any) -> Any:
    """Give compiled code a `maths.as_bits`, whose Python uses `struct`."""
    return lambda x: np.int64(bits_of(x))


@overload(maths.as_float, jit_options=INLINE, strict=False)
def _compile_as_float(bits: Any) -> Any:
    """Give compiled code a `maths.as_float`, whose Python uses `struct`."""
    return lambda bits: float_of(bits)


for _function in (maths.log_of_normal, maths.log, maths.exp):
    register_jitable(**INLINE)(_function)


@register_jitable(**INLINE)
def mix(z: Bits) -> Bits:
    """Scramble 64 bits one to one, with SplitMix64's finaliser."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@register_jitable(**INLINE)
def uniform(bits: Bits) -> float:
    """Make a uniform number of the top 52 bits. It is an odd multiple of 2⁻⁵³, so never 0 and never 1."""
    mantissa = bits >> np.uint64(12)
    from_one_to_two = float_of(mantissa | np.uint64(0x3FF0000000000000))
    return from_one_to_two - (1 - 2.0**-53)


@register_jitable(**INLINE)
def just_after(time: float) -> float:
    """Return the next float above a time that is not negative."""
    return float_of(bits_of(time) + np.uint64(1))


def seed_key(seed: int) -> np.uint64:
    """Return the number that a run's seed adds to every node's key."""
    return mix(np.array([seed], np.uint64) + GAMMA)[0]


def node_keys(seed: int, ids: np.ndarray) -> np.ndarray:
    """Return a key for each node, all different. It seeds the node's draws, and breaks ties between clocks."""
    return ids * GAMMA + seed_key(seed)


def initial_uniforms(keys: np.ndarray, field: str, draw: int = 0) -> np.ndarray:
    """Draw a uniform number in (0, 1) for each key, for a field's initial state. `draw` numbers further ones."""
    # These are the bits of a NaN, which no clock has, so the numbers are independent of every event's.
    no_clock = np.uint64(0xFFF8 << 48 | draw << 32 | zlib.crc32(field.encode()))
    bits = mix(mix(keys) ^ no_clock)
    top_bits = (bits >> np.uint64(12)).astype(np.float64)
    return (top_bits + 0.5) * 2.0**-52


def initial_normals(keys: np.ndarray, field: str) -> np.ndarray:
    """Draw a standard normal number for each key, by the polar method, which needs no sine or cosine."""
    normals = np.empty(keys.size)
    pending = np.arange(keys.size)  # those that have not yet hit the unit circle
    draw = 0
    while len(pending):
        pending_keys = keys.ravel()[pending]
        x = 2 * initial_uniforms(pending_keys, field, draw) - 1
        y = 2 * initial_uniforms(pending_keys, field, draw + 1) - 1
        square = x * x + y * y
        hit = square < 1
        normals[pending[hit]] = x[hit] * np.sqrt(-2 * _log_in_place(square[hit]) / square[hit])
        pending = pending[~hit]
        draw += 2
    return normals.reshape(keys.shape)


@njit(nogil=True)
def _log_in_place(values: np.ndarray) -> np.ndarray:
    """Replace each value by its logarithm, with the same bits on every machine, and return the array."""
    for i in range(len(values)):
        values[i] = maths.log_of_normal(values[i])
    return values
