"""One event of one node: its draws, its rule, and its place in the saved states."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gridfas.errors import RunError
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import BIRTH, GAMMA, WAIT_STREAM, bits_of, float_of, mix, uniform
from gridfas.rules.compiled.node_type import EVENT, LOOK, MAX_RATE, WAIT, node_maker

BAD_WAIT = "The model's wait() or max_rate gave a time that is not a finite number."


class Firing(NamedTuple):
    """Compiled functions. An event's `seed` is mix(node key ^ bits of its clock)."""

    wait: Callable[..., float]  # (model, cells, index, now, seed) → the time to the next event
    next_clock: Callable[..., float]  # the same arguments → the next clock
    fire: Callable[..., None]  # (model, cells, index, now, seed, first draw)
    max_rate_of: Callable[..., float]  # (model, cells, index) → max_rate
    next_clock_at: Callable[..., float]  # as `next_clock`, given max_rate


def _max_rate_of(compiler: Compiler) -> Any:
    if "max_rate" not in compiler.rule.functions:
        return compiler.inline(lambda model, cells, index: model.max_rate)
    max_rate, max_rate_node = compiler.function("max_rate"), node_maker(compiler.spec, MAX_RATE)
    return compiler.inline(lambda model, cells, index: max_rate(model, max_rate_node(cells, index, 0.0, 0, 0)))


@cache
def make_firing(compiler: Compiler) -> Firing:
    unit_wait, event, max_rate_of = compiler.function("wait"), compiler.function("event"), _max_rate_of(compiler)
    wait_node, event_node, look_node = (node_maker(compiler.spec, role) for role in (WAIT, EVENT, LOOK))

    @compiler.inline
    def wait_at(model: Any, cells: Any, index: int, now: float, seed: Any, max_rate: float) -> float:
        return unit_wait(model, wait_node(cells, index, now, seed ^ WAIT_STREAM, uniform(seed))) * (1 / max_rate)

    @compiler.inline
    def next_clock_at(model: Any, cells: Any, index: int, now: float, seed: Any, max_rate: float) -> float:
        later = now + wait_at(model, cells, index, now, seed, max_rate)
        return float_of(bits_of(now) + np.uint64(1)) if later <= now else later

    @compiler.inline
    def wait(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        return wait_at(model, cells, index, now, seed, max_rate_of(model, cells, index))

    @compiler.inline
    def next_clock(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        return next_clock_at(model, cells, index, now, seed, max_rate_of(model, cells, index))

    @compiler.inline
    def fire(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        event(model, event_node(cells, index, now, seed + GAMMA, first))

    if "rate" not in compiler.rule.functions:
        return Firing(wait, next_clock, fire, max_rate_of, next_clock_at)
    rate = compiler.function("rate")

    @compiler.inline
    def fire_at_rate(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        node = event_node(cells, index, now, seed + GAMMA, first)
        wanted, max_rate = rate(model, look_node(cells, index, now, 0, 0)), max_rate_of(model, cells, index)
        if not 0 <= wanted <= max_rate * (1 + 1e-12):
            raise RunError("The model's rate() gave a rate below 0 or above its max_rate. Raise max_rate.")
        if node.random() * max_rate < wanted:
            event(model, node)

    return Firing(wait, next_clock, fire_at_rate, max_rate_of, next_clock_at)


def first_clocks(compiler: Compiler) -> Any:
    as_model, wait = compiler.model_maker(), make_firing(compiler).wait

    @compiler.inline
    def kernel(constants: Any, cells: Any, keys: Array, indices: Array, clock: Array) -> None:
        model = as_model(constants)
        for i in range(len(indices)):
            clock[i] = wait(model, cells, indices[i], 0.0, mix(keys[i] ^ BIRTH))

    return kernel
