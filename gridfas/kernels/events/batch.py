"""Fire a batch of independent events. Each step is a short loop of its own, which the compiler vectorises."""

from typing import Any, NamedTuple

import numpy as np

from gridfas.errors import RunError
from gridfas.kernels.events.firing import BAD_WAIT, compiles_twice, event_seeder, make_firing, max_rate_reader
from gridfas.kernels.events.scan import flag_bits, lowest_bit
from gridfas.kernels.events.surroundings import inland, surroundings_code
from gridfas.kernels.lattice.padded_tile import AT_EDGE, aligned
from gridfas.kernels.recording import frame_recorder
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of, float_of

BATCH = 192  # a batch is fired once it holds this many events
ROOM = BATCH + 192  # what a last segment, a vector's overrun and padding may add
_ROUND = 16  # batches are padded to this, so that vector loops have no scalar tail
AT_ONCE = 3  # frames that are filled without a branch; the marks end with as many infinities
u64 = np.uint64


class Batch(NamedTuple):
    """The events that fire together: each one's node, times, draws, whether it passes a frame, and scratch."""

    ready: Array
    now: Array
    later: Array
    seeds: Array
    firsts: Array
    crosses: Array
    fired: Array

    @classmethod
    def empty(cls) -> "Batch":
        return cls(*(aligned(ROOM, np.dtype(kind)) for kind in (np.uint32, float, float, u64, float, bool, bool)))


class Saving(NamedTuple):
    """Where saved states go. Mark i is near (first + i) / per_time, but for the `irregular` ones."""

    frames: Any
    marks: Array  # ends with infinity
    room: int
    per_time: float
    first: int
    irregular: Array  # ends with infinity too
    written: Any  # as in `Surroundings`


def batch_drawer(compiler: Compiler, key_of: Any) -> Any:
    """A compiled function (model, cells, clock, keys, batch, count) that fills in the times and draws of a batch.

    It returns the count with the padding.
    """
    (_, next_clock_at, next_clock, _), max_rate_of = make_firing(compiler), max_rate_reader(compiler)
    max_rates_differ, seed_events = "max_rate" in compiler.rule.functions, event_seeder(compiler, key_of)

    @compiler.inline
    def draw_batch(model: Any, cells: Any, clock: Array, keys: Any, batch: Batch, count: int) -> Any:
        ready, now, later, seeds, firsts, _, _ = batch
        padded, filler = u64((count + _ROUND - 1) & -_ROUND), ready[0]
        for k in range(_ROUND):
            ready[u64(count + k)] = filler
        for i in range(padded):
            now[i] = clock[ready[i]]
        seed_events(keys, ready, now, seeds, firsts, padded)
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
                later[i], later[j] = first, next_clock(model, cells, ready[j], now[j], seeds[j])
        return padded

    return draw_batch


def _events_firer(compiler: Compiler) -> Any:
    """A compiled function (model, cells, batch, count) that runs the rule for each event of a batch."""
    fire, for_node = make_firing(compiler).fire, surroundings_code(compiler).for_node

    @compiler.inline
    def fire_each(model: Any, cells: Any, batch: Batch, count: int) -> None:
        ready = batch.ready
        a, b, c = ready[0], ready[1], ready[2]  # fetched ahead, so that no load waits for an event's store
        for i in range(u64(count)):
            index, a, b, c = a, b, c, ready[i + u64(3)]
            fire(model, for_node(cells, index), index, batch.now[i], batch.seeds[i], batch.firsts[i])

    if not compiles_twice(compiler):
        return fire_each

    @compiler.inline
    def fire_in_two_loops(model: Any, cells: Any, batch: Batch, count: int) -> None:
        """The events are independent, so those that need tables can go first and leave the others a tight loop."""
        (ready, now, _, seeds, firsts, _, fired), has_edges = batch, cells[2][AT_EDGE] != 0
        for i in range(u64(count if has_edges else 0)):
            fired[i] = for_node(cells, ready[i])[2][AT_EDGE] != 0
            if fired[i]:
                fire(model, cells, ready[i], now[i], seeds[i], firsts[i])
        a, b, c = ready[0], ready[1], ready[2]
        for i in range(u64(count)):
            index, a, b, c = a, b, c, ready[i + u64(3)]
            if not (has_edges and fired[i]):
                fire(model, inland(cells), index, now[i], seeds[i], firsts[i])

    return fire_in_two_loops


def batch_firer(compiler: Compiler, key_of: Any) -> Any:
    """A compiled function that fires `ready[:count]`, or returns False if the frames need more room."""
    draw_batch, fire_all = batch_drawer(compiler, key_of), _events_firer(compiler)
    record, writes_others = frame_recorder(compiler), compiler.rule.write_reach > 0
    has_frames, (span, member, *_, for_node) = bool(compiler.rule.changing), surroundings_code(compiler)

    @compiler.inline
    def first_after(marks: Array, last: int, time: float) -> Any:
        """The number of the first mark that is later than `time`, or else `last`."""
        low, high = u64(0), u64(last)
        while low < high:
            middle = (low + high) >> u64(1)
            low, high = (middle + u64(1), high) if marks[middle] <= time else (low, middle)
        return low

    @compiler.inline
    def save(fields: Any, saving: Saving, index: int, after: float, clock: float) -> None:
        """A node changed at `after`, and keeps that value in every frame up to its `clock`."""
        marks = saving.marks
        frame = u64(max(int(min(after * saving.per_time - saving.first, saving.room)), 0))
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
    def fire_batch(model: Any, cells: Any, clock: Array, keys: Any, saving: Saving, batch: Batch, count: int) -> bool:
        ready, now, later, crosses = batch.ready, batch.now, batch.later, batch.crosses
        padded = draw_batch(model, cells, clock, keys, batch, count)
        limit, fits = saving.marks[saving.room], True
        low, high = saving.per_time * (1 - 1e-12), saving.per_time * (1 + 1e-12)
        irregular = saving.irregular[0]
        if len(saving.irregular) > 2:  # more than `until`: skip those that the whole batch has passed
            earliest = bits_of(now[0])
            for i in range(padded):
                earliest = min(earliest, bits_of(now[i]))  # clocks are in the order of their bits
            irregular = saving.irregular[first_after(saving.irregular, len(saving.irregular) - 1, float_of(earliest))]
        for i in range(padded):
            fits &= later[i] < limit
            latest = later[i]
            if writes_others:
                (first, last), here = span(saving.written, ready[i]), for_node(cells, ready[i])
                for number in range(first, last):
                    other = clock[u64(member(saving.written, here, ready[i], number))]
                    latest = max(latest, other) if other < np.inf else latest
            crosses[i] = (np.floor(now[i] * low) != np.floor(latest * high)) | (latest >= irregular)
        if not fits:
            if limit == np.inf:
                raise RunError(BAD_WAIT)
            return False

        fire_all(model, cells, batch, count)
        for first in range(0, count if has_frames else 0, 64):
            pending = flag_bits(crosses, first) & (~u64(0) >> u64(max(64 + first - count, 0)))
            while pending:
                i = u64(first) + lowest_bit(pending)
                pending &= pending - u64(1)
                save(cells[0], saving, ready[i], now[i], later[i])
                if writes_others:
                    begin, end = span(saving.written, ready[i])
                    for number in range(begin, end):
                        node = u64(member(saving.written, cells, ready[i], number))
                        if clock[node] < np.inf:
                            save(cells[0], saving, node, now[i], clock[node])
        return True

    return fire_batch
