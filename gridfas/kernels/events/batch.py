"""Fire a batch of events, no two of which conflict.

First every event's seed, first draw and next clock are worked out. Then the rule is run for each. Last, the few nodes
whose clocks have passed a frame's time are saved. Each step is a short loop of its own, which the compiler vectorises.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.errors import RunError
from gridfas.kernels.cell_copies import frame_recorder
from gridfas.kernels.events.firing import BAD_WAIT, compiles_twice, event_seeder, make_firing, max_rate_reader
from gridfas.kernels.events.scan import flag_bits, lowest_bit
from gridfas.kernels.laid_out import FlatFields
from gridfas.kernels.lattice.padded_tile import AT_EDGE, aligned
from gridfas.kernels.relations import Relation, inland, relation_code
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of, float_of
from gridfas.rules.compiled.node_type import FIELDS, LINKS

BATCH = 192  # a batch is fired once it holds this many events
ROOM = BATCH + 192  # what a last segment, a vector's overrun and padding may add
AT_ONCE = 3  # frames that are filled without a branch; the marks end with as many further infinities
_ROUND = 16  # batches are padded to a multiple of this, so that vector loops have no scalar tail
u64 = np.uint64


class EventBatch(NamedTuple):
    """Room for the events that fire together. Each array has an entry for every event."""

    ready: Array  # the flat index of its node
    now: Array  # its time
    later: Array  # its node's next clock
    seeds: Array  # the seed of its draws
    firsts: Array  # its first draw
    crosses: Array  # whether it may carry a node past a frame's time
    fired: Array  # whether it has been fired ahead of the others, as it needs the topology's tables

    @classmethod
    def empty(cls) -> "EventBatch":
        """Make a batch with no events in it."""
        return cls(
            ready=aligned(ROOM, np.uint32),
            now=aligned(ROOM, float),
            later=aligned(ROOM, float),
            seeds=aligned(ROOM, u64),
            firsts=aligned(ROOM, float),
            crosses=aligned(ROOM, bool),
            fired=aligned(ROOM, bool),
        )


class Saving(NamedTuple):
    """The frames that a batch fills, and how to find them by their times.

    Most frames are evenly spaced: frame i is near the time (first + i) / per_time, but for the `irregular` ones.
    """

    frames: FlatFields  # a stack for each changing field
    marks: Array  # the time of each frame, and then infinities
    room: int  # how many frames the stacks hold
    per_time: float  # evenly spaced frames in a unit of time, or 0
    first: int  # about how many even intervals lie before the first frame; only a guess to start a search from
    irregular: Array  # the times that are not evenly spaced, and then infinity
    written: Relation  # the other nodes that a node's event may change


def batch_drawer(compiler: Compiler, key_of: Any) -> Any:
    """Build the function that fills in the times and the draws of a batch."""
    next_clock = make_firing(compiler).next_clock
    next_clock_at = make_firing(compiler).next_clock_at
    max_rate_of = max_rate_reader(compiler)
    seed_events = event_seeder(compiler, key_of)
    max_rates_differ = "max_rate" in compiler.rule.functions

    @compiler.inline
    def draw_batch(model: Any, cells: Any, clock: Array, keys: Any, batch: EventBatch, count: int) -> Any:
        """Draw for the nodes `batch.ready[:count]`, padded with copies of the first. Return the padded count."""
        ready = batch.ready
        now = batch.now
        later = batch.later
        seeds = batch.seeds
        padded = u64((count + _ROUND - 1) & -_ROUND)
        filler = ready[0]
        for k in range(_ROUND):
            ready[u64(count + k)] = filler
        for i in range(padded):
            now[i] = clock[ready[i]]
        seed_events(keys, ready, now, seeds, batch.firsts, padded)
        if max_rates_differ:  # looked up first, or the loop with the logarithm would not be vectorised
            for i in range(padded):
                later[i] = max_rate_of(model, cells, ready[i])
            for i in range(padded):
                later[i] = next_clock_at(model, cells, ready[i], now[i], seeds[i], later[i])
        else:
            half = padded >> u64(1)
            for i in range(half):  # two at a time, since a logarithm is one long chain of operations
                j = i + half
                first = next_clock(model, cells, ready[i], now[i], seeds[i])
                second = next_clock(model, cells, ready[j], now[j], seeds[j])
                later[i] = first
                later[j] = second
        return padded

    return draw_batch


def _rule_runner(compiler: Compiler) -> Any:
    """Build the function (model, cells, batch, count) that runs the rule for each event of a batch.

    Its loops keep the next three nodes in variables, so that no load of a node waits for an event's store.
    """
    fire = make_firing(compiler).fire
    for_node = relation_code(compiler).for_node

    @compiler.inline
    def fire_each(model: Any, cells: Any, batch: EventBatch, count: int) -> None:
        """Fire the events in turn, each with the tables on only if it needs them."""
        ready = batch.ready
        next_node = ready[0]
        second_node = ready[1]
        third_node = ready[2]
        for i in range(u64(count)):
            index = next_node
            next_node = second_node
            second_node = third_node
            third_node = ready[i + u64(3)]
            fire(model, for_node(cells, index), index, batch.now[i], batch.seeds[i], batch.firsts[i])

    if not compiles_twice(compiler):
        return fire_each

    @compiler.inline
    def fire_in_two_loops(model: Any, cells: Any, batch: EventBatch, count: int) -> None:
        """Fire the events that need tables first, which leaves the others a tight loop. Their order cannot matter."""
        ready = batch.ready
        fired = batch.fired
        has_edges = cells[LINKS][AT_EDGE] != 0
        if has_edges:
            for i in range(u64(count)):
                fired[i] = for_node(cells, ready[i])[LINKS][AT_EDGE] != 0
                if fired[i]:
                    fire(model, cells, ready[i], batch.now[i], batch.seeds[i], batch.firsts[i])
        next_node = ready[0]
        second_node = ready[1]
        third_node = ready[2]
        for i in range(u64(count)):
            index = next_node
            next_node = second_node
            second_node = third_node
            third_node = ready[i + u64(3)]
            if not (has_edges and fired[i]):
                fire(model, inland(cells), index, batch.now[i], batch.seeds[i], batch.firsts[i])

    return fire_in_two_loops


def _mark_finder(compiler: Compiler) -> Any:
    """Build the binary search among the *marks*, which are the times of the frames."""

    @compiler.inline
    def first_after(marks: Array, last: int, time: float) -> Any:
        """Return the number of the first mark that is later than `time`, or else `last`."""
        low = u64(0)
        high = u64(last)
        while low < high:
            middle = (low + high) >> u64(1)
            if marks[middle] <= time:
                low = middle + u64(1)
            else:
                high = middle
        return low

    return first_after


def _crossing_marker(compiler: Compiler, first_after: Any) -> Any:
    """Build the function that marks the *crossings* of a batch.

    A crossing is an event after which a node must be saved, since a frame's time lies between the event and the next
    attempt of a node that it may change.
    """
    span = relation_code(compiler).span
    member = relation_code(compiler).member
    for_node = relation_code(compiler).for_node
    writes_others = compiler.rule.write_reach > 0

    @compiler.inline
    def mark_crossings(cells: Any, clock: Array, saving: Saving, batch: EventBatch, padded: Any) -> bool:
        """Fill in `batch.crosses`, erring towards true. Tell whether the frames have room for all the next clocks."""
        ready = batch.ready
        now = batch.now
        later = batch.later
        limit = saving.marks[saving.room]
        low = saving.per_time * (1 - 1e-12)  # these two allow for rounding
        high = saving.per_time * (1 + 1e-12)
        irregular = saving.irregular[0]
        if len(saving.irregular) > 2:  # more than `until`: skip those that the whole batch has passed
            earliest = bits_of(now[0])
            for i in range(padded):
                earliest = min(earliest, bits_of(now[i]))  # clocks are in the order of their bits
            passed = first_after(saving.irregular, len(saving.irregular) - 1, float_of(earliest))
            irregular = saving.irregular[passed]
        fits = True
        for i in range(padded):  # & and | in place of branches, so that it is vectorised
            fits &= later[i] < limit
            latest = later[i]
            if writes_others:
                first, last = span(saving.written, ready[i])
                here = for_node(cells, ready[i])
                for number in range(first, last):
                    other = clock[u64(member(saving.written, here, ready[i], number))]
                    if other < np.inf:  # a ghost has no clock
                        latest = max(latest, other)
            passes_regular = np.floor(now[i] * low) != np.floor(latest * high)
            batch.crosses[i] = passes_regular | (latest >= irregular)
        return fits

    return mark_crossings


def _crossing_saver(compiler: Compiler, first_after: Any) -> Any:
    """Build the function that saves the nodes which a fired batch may have changed.

    Each goes into every frame whose time lies between the event and that node's next attempt. Only the events that
    `_crossing_marker` has marked can have such frames. `first_after` is the search from `_mark_finder`.
    """
    span = relation_code(compiler).span
    member = relation_code(compiler).member
    record = frame_recorder(compiler)
    writes_others = compiler.rule.write_reach > 0

    @compiler.inline
    def save(fields: Any, saving: Saving, index: int, after: float, clock: float) -> None:
        """Save a node that changed at the time `after` into every frame from then up to its `clock`."""
        marks = saving.marks
        guess = int(min(after * saving.per_time - saving.first, saving.room))
        frame = u64(max(guess, 0))
        if (frame and marks[frame - u64(1)] > after) or marks[frame] <= after:
            frame = first_after(marks, saving.room, after)
        while marks[frame] <= clock:
            last = frame
            record(saving.frames, fields, last, index)
            for ahead in range(u64(1), u64(AT_ONCE)):  # writing a frame again costs less than a mispredicted branch
                last += u64(marks[frame + ahead] <= clock)
                record(saving.frames, fields, last, index)
            frame += u64(AT_ONCE)

    @compiler.inline
    def save_crossings(cells: Any, clock: Array, saving: Saving, batch: EventBatch, count: int) -> None:
        """Save the node of each event that `batch.crosses` marks, and the other nodes that it may have written."""
        for first in range(0, count, 64):  # the marks are few, so they are taken 64 at a time, as the bits of a word
            beyond_count = max(64 + first - count, 0)
            pending = flag_bits(batch.crosses, first) & (~u64(0) >> u64(beyond_count))
            while pending:
                i = u64(first) + lowest_bit(pending)
                pending &= pending - u64(1)
                save(cells[FIELDS], saving, batch.ready[i], batch.now[i], batch.later[i])
                if writes_others:
                    begin, end = span(saving.written, batch.ready[i])
                    for number in range(begin, end):
                        node = u64(member(saving.written, cells, batch.ready[i], number))
                        if clock[node] < np.inf:
                            save(cells[FIELDS], saving, node, batch.now[i], clock[node])

    return save_crossings


def batch_firer(compiler: Compiler, key_of: Any) -> Any:
    """Build the function that does all the steps of a batch."""
    first_after = _mark_finder(compiler)
    draw_batch = batch_drawer(compiler, key_of)
    mark_crossings = _crossing_marker(compiler, first_after)
    run_rule = _rule_runner(compiler)
    save_crossings = _crossing_saver(compiler, first_after)
    has_frames = bool(compiler.rule.changing)

    @compiler.inline
    def fire_batch(
        model: Any, cells: Any, clock: Array, keys: Any, saving: Saving, batch: EventBatch, count: int
    ) -> bool:
        """Fire the nodes `batch.ready[:count]`, and leave their next clocks in `batch.later` for the caller to set.

        If the frames need more room, fire none and return False.
        """
        padded = draw_batch(model, cells, clock, keys, batch, count)
        if not mark_crossings(cells, clock, saving, batch, padded):
            if saving.marks[saving.room] == np.inf:
                raise RunError(BAD_WAIT)
            return False
        run_rule(model, cells, batch, count)
        if has_frames:
            save_crossings(cells, clock, saving, batch, count)
        return True

    return fire_batch
