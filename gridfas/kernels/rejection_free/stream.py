"""The rejection-free random stream: a node's base points, its bound, and what it decides at either kind of time.

A node's *base points* are a Poisson process at its max_rate, which depends on its key alone. Its *bound* is the rate
that it had when it last decided, rounded up. It is *due* after an exponential wait at that bound, and then fires with
the chance rate / bound. If its rate has risen above the bound, it also fires at a base point, with the chance
(rate - bound) / max_rate. Between them, the two kinds of time give exactly its rate.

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
from gridfas.rules.compiled.node_type import EVENT, FIELDS, LINKS, node_maker

u64 = np.uint64
MOST_WAITS = 1e12  # mean waits from time 0; beyond that, a float64 clock is too coarse for one wait

# Base points are drawn for one *cell* of time after another, each 1 / max_rate long.
_LAST_CELL = 2**52  # from here on a cell is shorter than a float's step, and every float is a base point
_CELL_MARK = u64(0xFFF << 52)  # no time has these bits, so a cell's seed is no event's
_DROPPED_BITS = u64(39)  # a bound keeps a rate's exponent and 13 bits of its mantissa


def _poisson_steps() -> np.ndarray:
    """Return 2⁶⁴ times the chance of at most 0, 1, 2, … points in a cell, from exact fractions."""
    terms = [Fraction(1, math.factorial(count)) for count in range(40)]
    e = sum(terms)
    steps = [int(2**64 * total / e) for total in itertools.accumulate(terms[:19])]
    return np.array([*steps, 2**64 - 1], u64)


_STEPS = _poisson_steps()


@register_jitable(**INLINE)
def first_base_point(key: Any, max_rate: float, least: float) -> float:
    """Return a node's first base point at the time `least` or later."""
    if max_rate == 0:
        return np.inf
    length = 1 / max_rate
    cell = np.int64(min(least * max_rate * (1 - 2.0**-50), _LAST_CELL))
    while cell < _LAST_CELL:
        seed = mix(key ^ (_CELL_MARK | u64(cell)))
        first = np.inf
        count = u64(0)
        state = seed
        while seed > _STEPS[count]:  # the seed decides how many points the cell has
            count += u64(1)
            state += GAMMA
            point = (cell + uniform(mix(state))) * length
            first = min(first, point if point >= least else np.inf)
        if first < np.inf:
            return first
        cell += 1
    return max(least, _LAST_CELL * length)


@register_jitable(**INLINE)
def bound_code(rate: float) -> Any:
    """Return the 24 bits of the least bound that is not below `rate`. Codes are in the order of their bounds."""
    bits = bits_of(rate + 0.0)  # the sum turns -0.0 into 0.0
    round_up = (u64(1) << _DROPPED_BITS) - u64(1)
    return (bits + round_up) >> _DROPPED_BITS


@register_jitable(**INLINE)
def bound_of(code: Any) -> float:
    """Return the rate that a bound's code stands for."""
    return float_of(u64(code) << _DROPPED_BITS)


@cache
def decider(compiler: Compiler) -> Any:
    """Build the function that decides whether a node fires, fires it if so, and draws when it is next due.

    It is called for a node that is due, or whose rate at a base point is above its bound.
    """
    event = compiler.hook("event")
    make_node = node_maker(compiler.spec, EVENT)
    rate_of = rate_reader(compiler)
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
        words: Any,
        index: int,
        key: Any,
        now: float,
        rate: float,
        bound: float,
        max_rate: float,
        is_due: bool,
    ) -> tuple[bool, Any, float]:
        """Decide whether a node fires, and fire it if so. Its event sets CHANGED in the `words` of nodes it changes.

        Returns whether it fired, the code of its new bound, and when it is next due.
        """
        seed = mix(key ^ bits_of(now))
        first_draw = uniform(mix(seed + GAMMA))
        node = make_node((cells[FIELDS], (words,), cells[LINKS]), index, now, seed + GAMMA, first_draw)
        chance = node.random()
        fires = chance * bound < rate if is_due else chance * max_rate < rate - bound
        new_rate = rate
        if fires:
            event(model, node)
            new_rate = rate_of(model, cells, index, now, max_rate)
        fastest = max(new_rate, rate)
        if fastest * now > most_waits:
            too_fast(node, fastest, most_waits)
        code = bound_code(new_rate)
        due = now - log_of_normal(uniform(seed)) / bound_of(code)
        return fires, code, max(due, just_after(now))

    return decide
