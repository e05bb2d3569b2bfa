"""The rejection-free random stream: a node's base points, its bound, and what it decides at either kind of time.

Any change here changes users' results. docs/rejection-free.md states the stream, and a test restates it.
"""

import itertools
import math
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numba.extending import register_jitable

from gridfas.kernels.events.firing import rate_reader
from gridfas.maths import log_of_normal
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, bits_of, float_of, just_after, mix, uniform
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.hooks import hook_failure
from gridfas.rules.compiled.node_type import EVENT, node_maker

u64 = np.uint64
MOST_WAITS = 1e12  # mean waits from time 0; beyond that, a float64 clock is too coarse for one wait

_LAST_CELL = 2**52  # from here on a cell is shorter than a float's step, and every float is a base point
_CELL_MARK = u64(0xFFF << 52)  # no time has these bits, so a cell's seed is no event's
_DROPPED_BITS = u64(39)  # a bound keeps a rate's exponent and 13 bits of its mantissa


def _poisson_steps() -> np.ndarray:
    """2⁶⁴ times the chance of at most 0, 1, 2, … points in a cell, from exact fractions."""
    terms = [Fraction(1, math.factorial(count)) for count in range(40)]
    return np.array([int(2**64 * total / sum(terms)) for total in itertools.accumulate(terms[:19])] + [2**64 - 1], u64)


_STEPS = _poisson_steps()


@register_jitable(**INLINE)
def first_base_point(key: Any, max_rate: float, least: float) -> float:
    """The node's first base point at `least` or later. The points are a Poisson process at `max_rate`."""
    if max_rate == 0:
        return np.inf
    length = 1 / max_rate
    cell = np.int64(min(least * max_rate * (1 - 2.0**-50), _LAST_CELL))
    while cell < _LAST_CELL:
        seed = mix(key ^ (_CELL_MARK | u64(cell)))
        first, count, state = np.inf, u64(0), seed
        while seed > _STEPS[count]:
            count, state = count + u64(1), state + GAMMA
            point = (cell + uniform(mix(state))) * length
            first = min(first, point if point >= least else np.inf)
        if first < np.inf:
            return first
        cell += 1
    return max(least, _LAST_CELL * length)


@register_jitable(**INLINE)
def bound_code(rate: float) -> Any:
    """The 24 bits of the least bound that is not below `rate`. Codes are in the order of their bounds."""
    return (bits_of(rate + 0.0) + ((u64(1) << _DROPPED_BITS) - u64(1))) >> _DROPPED_BITS


@register_jitable(**INLINE)
def bound_of(code: Any) -> float:
    """The rate that a bound's code stands for."""
    return float_of(u64(code) << _DROPPED_BITS)


@cache
def decider(compiler: Compiler) -> Any:
    """A compiled function for a node that is due, or whose `rate` at a base point is above its `bound`.

    It takes (model, cells, changes, index, key, now, rate, bound, max_rate, is_due), and may fire the node. It returns
    whether it did, the code of the node's new bound, and when the node is next due.
    """
    event, make_node, rate_of = compiler.hook("event"), node_maker(compiler.spec, EVENT), rate_reader(compiler)
    too_fast = hook_failure(
        compiler.rule.hooks["rate"],
        "gave {0} {where}. A clock that has run for so long cannot tell such short waits apart: rate × time must stay "
        "below {1}. Slow the fastest processes, or end the run sooner and start a new one from its last state.",
    )
    most_waits = MOST_WAITS

    @compiler.inline
    def decide(
        model: Any,
        cells: Any,
        changes: Any,
        index: int,
        key: Any,
        now: float,
        rate: float,
        bound: float,
        max_rate: float,
        is_due: bool,
    ) -> tuple[bool, Any, float]:
        seed, before = mix(key ^ bits_of(now)), rate
        node = make_node((cells[0], (changes,), cells[2]), index, now, seed + GAMMA, uniform(mix(seed + GAMMA)))
        chance = node.random()
        fires = chance * bound < rate if is_due else chance * max_rate < rate - bound
        if fires:
            event(model, node)
            rate = rate_of(model, cells, index, now, max_rate)
        if max(rate, before) * now > most_waits:
            too_fast(node, max(rate, before), most_waits)
        code = bound_code(rate)
        due = now - log_of_normal(uniform(seed)) / bound_of(code)
        return fires, code, max(due, just_after(now))

    return decide
