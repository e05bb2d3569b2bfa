"""One attempt of one node: its draws, its rule, and the checks on its rate and its wait.

An attempt's *seed* is mix(node key ^ bits of its clock), and gives all its draws. If the rule has a rate, the first
draw accepts the attempt with the chance rate / max_rate. The node's next clock depends on the seed, and on no state.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gridfas.geometry.timeline import NEVER
from gridfas.kernels.relations import relation_code
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import BIRTH, GAMMA, WAIT_STREAM, bits_of, just_after, mix, uniform
from gridfas.rules.compiled.hooks import hook_failure
from gridfas.rules.compiled.node_type import EVENT, MAX_RATE, RATE, WAIT, node_maker
from gridfas.rules.functions import is_ours

BAD_WAIT = "A node's next event lies beyond the largest number. Raise the model's max_rate, or make it 0."
_MOST_ZERO_WAITS = 10_000  # in a row


class Firing(NamedTuple):
    """The compiled functions of thinning."""

    wait_at: Callable[..., float]  # (model, cells, index, now, seed, max_rate) → the time to the next attempt
    next_clock_at: Callable[..., float]  # the same arguments → the next clock
    next_clock: Callable[..., float]  # the same, without max_rate
    fire: Callable[..., None]  # (model, cells, index, now, seed, first draw)


@cache
def max_rate_reader(compiler: Compiler, checked: bool = False) -> Any:
    """Build the function (model, cells, index) that gives a node's max_rate.

    If `checked`, it refuses one that is negative or not finite. A max_rate never changes, so once is enough.
    """
    if "max_rate" not in compiler.rule.hooks:
        return compiler.inline(lambda model, cells, index: model.max_rate)
    hook = compiler.hook("max_rate")
    make_node = node_maker(compiler.spec, MAX_RATE)
    refuse = hook_failure("max_rate", "gave {0} {where}, but it must be finite and not negative.")

    @compiler.inline
    def max_rate_of(model: Any, cells: Any, index: int) -> float:
        """Ask the rule for a node's max_rate."""
        node = make_node(cells, index, 0.0, 0, 0)
        max_rate = hook(model, node)
        if checked and not 0 <= max_rate < np.inf:
            refuse(node, max_rate, 0.0)
        return max_rate

    return max_rate_of


@cache
def rate_reader(compiler: Compiler) -> Any:
    """Build the function that gives a node's rate."""
    hook = compiler.hook("rate")
    make_node = node_maker(compiler.spec, RATE)
    name = compiler.rule.hooks["rate"]
    too_high = hook_failure(name, "gave {0} {where}, which is above its max_rate of {1}. Raise max_rate.")
    negative = hook_failure(name, "gave {0} {where}, but a rate cannot be negative.")
    not_finite = hook_failure(name, "gave {0} {where}, but a rate must be a finite number.")

    @compiler.inline
    def rate_of(model: Any, cells: Any, index: int, now: float, max_rate: float) -> float:
        """Ask the rule for a node's rate, and refuse one that is not from 0 to `max_rate`."""
        node = make_node(cells, index, now, 0, 0)
        rate = hook(model, node)
        if not 0 <= rate <= max_rate * (1 + 1e-12):
            if rate - rate != 0:  # NaN or infinite
                not_finite(node, rate, max_rate)
            if rate < 0:
                negative(node, rate, max_rate)
            too_high(node, rate, max_rate)
        return rate

    return rate_of


def _unit_wait_drawer(compiler: Compiler) -> Any:
    """Build the function (model, cells, index, now, seed) that draws a wait, in units of 1 / max_rate."""
    hook = compiler.hook("wait")
    make_node = node_maker(compiler.spec, WAIT)

    @compiler.inline
    def wait(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        """Ask the rule for a wait."""
        node = make_node(cells, index, now, seed ^ WAIT_STREAM, uniform(seed))
        return hook(model, node)

    if is_ours(compiler.rule.functions["wait"]):  # a check would keep the loop over waits from being vectorised
        return wait
    refuse = hook_failure("wait", "gave {0} {where}, but it must be finite and not negative.")
    stalls = hook_failure("wait", "is always 0 {where}, so time would never advance.")

    @compiler.inline
    def checked_wait(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        """Ask a user's rule for a wait, and check it. After a wait of 0, look ahead for one that is not."""
        node = make_node(cells, index, now, 0, 0)
        first = 0.0
        for number in range(_MOST_ZERO_WAITS):
            drawn = wait(model, cells, index, now, seed)
            if number == 0:
                first = drawn
            if not 0 <= first < np.inf:
                refuse(node, first, 0.0)
            if drawn != 0:
                return first
            now = just_after(now)
            seed = mix(seed + GAMMA)
        stalls(node, 0.0, 0.0)
        return first

    return checked_wait


def _attempt_firer(compiler: Compiler) -> Any:
    """Build the function (model, cells, index, now, seed, first draw) that makes one attempt."""
    event = compiler.hook("event")
    make_node = node_maker(compiler.spec, EVENT)

    @compiler.inline
    def fire_always(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        """Run the rule's event."""
        event(model, make_node(cells, index, now, seed + GAMMA, first))

    if "rate" not in compiler.rule.hooks:
        return fire_always
    rate_of = rate_reader(compiler)
    max_rate_of = max_rate_reader(compiler)

    @compiler.inline
    def fire_at_rate(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        """Run the rule's event with the chance rate / max_rate."""
        node = make_node(cells, index, now, seed + GAMMA, first)
        max_rate = max_rate_of(model, cells, index)
        if node.random() * max_rate < rate_of(model, cells, index, now, max_rate):
            event(model, node)

    return fire_at_rate


@cache
def make_firing(compiler: Compiler) -> Firing:
    """Build the functions that draw a rule's waits and fire its events."""
    unit_wait = _unit_wait_drawer(compiler)
    max_rate_of = max_rate_reader(compiler)

    @compiler.inline
    def wait_at(model: Any, cells: Any, index: int, now: float, seed: Any, max_rate: float) -> float:
        """Draw the time to a node's next attempt."""
        return unit_wait(model, cells, index, now, seed) * (1 / max_rate)

    @compiler.inline
    def next_clock_at(model: Any, cells: Any, index: int, now: float, seed: Any, max_rate: float) -> float:
        """Draw a node's next clock, which is at least the next float after `now`."""
        later = now + wait_at(model, cells, index, now, seed, max_rate)
        return just_after(now) if later <= now else later

    @compiler.inline
    def next_clock(model: Any, cells: Any, index: int, now: float, seed: Any) -> float:
        """Look up a node's max_rate, and draw its next clock."""
        max_rate = max_rate_of(model, cells, index)
        return next_clock_at(model, cells, index, now, seed, max_rate)

    return Firing(wait_at, next_clock_at, next_clock, _attempt_firer(compiler))


def compiles_twice(compiler: Compiler) -> bool:
    """Tell whether the rule has so many neighbours that it is compiled again for `inland` nodes, to unroll loops."""
    rule = compiler.rule
    topology = compiler.spec.topology
    has_many_neighbours = rule.moore or rule.reach > 1 or topology.ndim == 3 or topology.crystal is not None
    return topology.folded and has_many_neighbours


@cache
def event_seeder(compiler: Compiler, key_of: Any) -> Any:
    """Build the function that gives events their seeds and first draws."""

    @compiler.inline
    def seed_events(keys: Any, nodes: Array, times: Array, seeds: Array, firsts: Array, count: Any) -> None:
        """Fill in `seeds` and `firsts` for the first `count` of the events at `nodes` and `times`."""
        for i in range(count):  # in one loop, the chain of multiplications is too long for iterations to overlap
            seeds[i] = key_of(keys, nodes[i]) ^ bits_of(times[i])
        for i in range(count):
            seeds[i] = mix(seeds[i])
        for i in range(count):
            firsts[i] = uniform(mix(seeds[i] + GAMMA))

    return seed_events


def first_clocks(compiler: Compiler) -> Any:
    """Build the kernel that draws the first clocks of a tile."""
    as_model = compiler.model_maker()
    wait_at = make_firing(compiler).wait_at
    key_of = relation_code(compiler).key_of
    max_rate_of = max_rate_reader(compiler, checked=True)
    waits_first = not compiler.rule.starts_at_zero

    @compiler.inline
    def kernel(constants: Any, cells: Any, keys: Any, rows: Array, length: int, clock: Array) -> None:
        """Draw for `length` nodes from each flat index in `rows`. `clock` starts as zeros, and has no ghosts."""
        model = as_model(constants)
        for row in range(len(rows)):
            for along in range(length):
                index = rows[row] + along
                at = np.uint64(row * length + along)
                max_rate = max_rate_of(model, cells, index)
                if max_rate == 0:
                    clock[at] = NEVER
                elif waits_first:
                    seed = mix(key_of(keys, index) ^ BIRTH)
                    clock[at] = wait_at(model, cells, index, 0.0, seed, max_rate)

    return kernel
