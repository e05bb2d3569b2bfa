"""One event of one node: its draws, its rule, and the checks on its rate and its wait."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gridfas.geometry.timeline import NEVER
from gridfas.kernels.events.surroundings import surroundings_code
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import BIRTH, GAMMA, WAIT_STREAM, bits_of, just_after, mix, uniform
from gridfas.rules.compiled.hooks import hook_failure
from gridfas.rules.compiled.node_type import EVENT, MAX_RATE, RATE, WAIT, node_maker
from gridfas.rules.functions import is_ours

BAD_WAIT = "A node's next event lies beyond the largest number. Raise the model's max_rate, or make it 0."
_MOST_ZERO_WAITS = 10_000  # in a row


class Firing(NamedTuple):
    """The compiled functions of thinning. An event's `seed` is mix(node key ^ bits of its clock)."""

    wait_at: Callable[..., float]  # (model, cells, index, now, seed, max_rate) → the time to the next event
    next_clock_at: Callable[..., float]  # the same arguments → the next clock
    next_clock: Callable[..., float]  # the same, without max_rate
    fire: Callable[..., None]  # (model, cells, index, now, seed, first draw)


@cache
def max_rate_reader(compiler: Compiler, checked: bool = False) -> Any:
    """A compiled function (model, cells, index) that gives a node's max_rate, which is `checked` only at the start."""
    if "max_rate" not in compiler.rule.hooks:
        return compiler.inline(lambda model, cells, index: model.max_rate)
    hook, make_node = compiler.hook("max_rate"), node_maker(compiler.spec, MAX_RATE)
    refuse = hook_failure("max_rate", "gave {0} {where}, but it must be finite and not negative.")

    @compiler.inline
    def max_rate_of(model: Any, cells: Any, index: int) -> float:
        node = make_node(cells, index, 0.0, 0, 0)
        max_rate = hook(model, node)
        if checked and not 0 <= max_rate < np.inf:
            refuse(node, max_rate, 0.0)
        return max_rate

    return max_rate_of


@cache
def rate_reader(compiler: Compiler) -> Any:
    """A compiled function (model, cells, index, now, max_rate) that gives a node's rate, checked."""
    hook, make_node, name = compiler.hook("rate"), node_maker(compiler.spec, RATE), compiler.rule.hooks["rate"]
    too_high = hook_failure(name, "gave {0} {where}, which is above its max_rate of {1}. Raise max_rate.")
    negative = hook_failure(name, "gave {0} {where}, but a rate cannot be negative.")
    not_finite = hook_failure(name, "gave {0} {where}, but a rate must be a finite number.")

    @compiler.inline
    def rate_of(model: Any, cells: Any, index: int, now: float, max_rate: float) -> float:
        node = make_node(cells, index, now, 0, 0)
        rate = hook(model, node)
        if not 0 <= rate <= max_rate * (1 + 1e-12):
            if rate - rate != 0:
                not_finite(node, rate, max_rate)
            if rate < 0:
                negative(node, rate, max_rate)
            too_high(node, rate, max_rate)
        return rate

    return rate_of


def _unit_wait(compiler: Compiler) -> Any:
    """A compiled function (model, cells, index, now, seed) that gives a wait in units of 1 / max_rate."""
    hook, make_node = compiler.hook("wait"), node_maker(compiler.spec, WAIT)

    @compiler.inline
    def wait(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        return hook(model, make_node(cells, index, now, seed ^ WAIT_STREAM, uniform(seed)))

    if is_ours(compiler.rule.functions["wait"]):  # a check would keep the loop over waits from being vectorised
        return wait
    refuse = hook_failure("wait", "gave {0} {where}, but it must be finite and not negative.")
    stalls = hook_failure("wait", "is always 0 {where}, so time would never advance.")

    @compiler.inline
    def checked_wait(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        node, first = make_node(cells, index, now, 0, 0), 0.0
        for turn in range(_MOST_ZERO_WAITS):  # after a wait of 0, look ahead for one that is not
            drawn = wait(model, cells, index, now, seed)
            first = first if turn else drawn
            if not 0 <= first < np.inf:
                refuse(node, first, 0.0)
            if drawn != 0:
                return first
            now, seed = just_after(now), mix(seed + GAMMA)
        stalls(node, 0.0, 0.0)
        return first

    return checked_wait


@cache
def make_firing(compiler: Compiler) -> Firing:
    """The functions that draw a rule's waits and fire its events."""
    unit_wait, max_rate_of = _unit_wait(compiler), max_rate_reader(compiler)
    event, event_node = compiler.hook("event"), node_maker(compiler.spec, EVENT)

    @compiler.inline
    def wait_at(model: Any, cells: Any, index: int, now: float, seed: Any, max_rate: float) -> float:
        return unit_wait(model, cells, index, now, seed) * (1 / max_rate)

    @compiler.inline
    def next_clock_at(model: Any, cells: Any, index: int, now: float, seed: Any, max_rate: float) -> float:
        later = now + wait_at(model, cells, index, now, seed, max_rate)
        return just_after(now) if later <= now else later

    @compiler.inline
    def next_clock(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        return next_clock_at(model, cells, index, now, seed, max_rate_of(model, cells, index))

    @compiler.inline
    def fire(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        event(model, event_node(cells, index, now, seed + GAMMA, first))

    if "rate" not in compiler.rule.hooks:
        return Firing(wait_at, next_clock_at, next_clock, fire)
    rate_of = rate_reader(compiler)

    @compiler.inline
    def fire_at_rate(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        node, max_rate = event_node(cells, index, now, seed + GAMMA, first), max_rate_of(model, cells, index)
        if node.random() * max_rate < rate_of(model, cells, index, now, max_rate):
            event(model, node)

    return Firing(wait_at, next_clock_at, next_clock, fire_at_rate)


def compiles_twice(compiler: Compiler) -> bool:
    """Whether the rule has so many neighbours that it is compiled again for `inland` nodes, to unroll its loops."""
    rule, topology = compiler.rule, compiler.spec.topology
    return topology.folded and (rule.moore or rule.reach > 1 or topology.ndim == 3 or bool(topology.crystal))


@cache
def event_seeder(compiler: Compiler, key_of: Any) -> Any:
    """A compiled function (keys, nodes, times, seeds, firsts, count) that gives events their seeds and first draws."""

    @compiler.inline
    def seed_events(keys: Any, nodes: Array, times: Array, seeds: Array, firsts: Array, count: Any) -> None:
        for i in range(count):  # in one loop, the chain of multiplications is too long for turns to overlap
            seeds[i] = key_of(keys, nodes[i]) ^ bits_of(times[i])
        for i in range(count):
            seeds[i] = mix(seeds[i])
        for i in range(count):
            firsts[i] = uniform(mix(seeds[i] + GAMMA))

    return seed_events


def first_clocks(compiler: Compiler) -> Any:
    """The kernel that draws the first clock of `length` nodes from each of `rows`."""
    as_model, wait_at = compiler.model_maker(), make_firing(compiler).wait_at
    key_of = surroundings_code(compiler).key_of
    max_rate_of, waits = max_rate_reader(compiler, checked=True), not compiler.rule.starts_at_zero

    @compiler.inline
    def kernel(constants: Any, cells: Any, keys: Any, rows: Array, length: int, clock: Array) -> None:
        model = as_model(constants)
        for row in range(len(rows)):
            for along in range(length):
                index, at = rows[row] + along, np.uint64(row * length + along)
                max_rate = max_rate_of(model, cells, index)
                if max_rate == 0:
                    clock[at] = NEVER
                elif waits:
                    clock[at] = wait_at(model, cells, index, 0.0, mix(key_of(keys, index) ^ BIRTH), max_rate)

    return kernel
