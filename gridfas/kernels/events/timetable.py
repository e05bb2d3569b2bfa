"""The attempts of a stretch of time, drawn ahead and put in order. No clock depends on the state, so they can be.

Attempts are dealt into hands by their times. Each hand is sorted on its own, in the first-level cache.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.errors import RunError
from gridfas.kernels.events.batch import BATCH, Batch, batch_drawer
from gridfas.kernels.events.firing import BAD_WAIT
from gridfas.kernels.events.scan import append_earlier
from gridfas.kernels.lattice.padded_tile import SEGMENT
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.fragments import prefetch, stand_apart

u64 = np.uint64
HAND = 768  # attempts, on average
_BINS_AN_ATTEMPT = 2
_MOST_BINS = 4096
_SCANNED_AHEAD = 512  # cells
SLACK = 32  # at the end of a list, for reading ahead


class Attempts(NamedTuple):
    """A list of attempts."""

    times: Array
    nodes: Array

    @classmethod
    def empty(cls, room: int) -> "Attempts":
        return cls(np.zeros(room + SLACK), np.zeros(room + SLACK, np.uint32))


class Timetable(NamedTuple):
    """Room for the attempts of one stretch. Once they are dealt, a sorted hand takes the start of `drawn`."""

    drawn: Attempts
    dealt: Attempts
    hand_ends: Array
    bin_ends: Array
    batch: Batch

    @classmethod
    def empty(cls, room: int) -> "Timetable":
        hand_ends, bin_ends = np.zeros(room // HAND + 1, np.uint32), np.zeros(_MOST_BINS, np.uint32)
        return cls(Attempts.empty(room), Attempts.empty(room), hand_ends, bin_ends, Batch.empty())


class TimetableCode(NamedTuple):
    """Compiled functions."""

    draw: Any  # (model, cells, clock, keys, table, stop) → how many attempts, or -1 if they do not fit
    deal: Any  # (table, count, begin, stop) → how many hands
    sort_hand: Any  # (table, keys, hand, begin, stop, hands) → how many attempts
    take_back: Any  # (clock, attempts, first, last)


def timetable_code(compiler: Compiler, key_of: Any) -> TimetableCode:
    """`draw` moves clocks past `stop`, and `take_back` undoes that for some attempts. Both skip a negative clock."""
    draw_batch = batch_drawer(compiler, key_of)

    @compiler.inline
    def take_back(clock: Array, attempts: Attempts, first: int, last: int) -> None:
        for i in range(u64(first), u64(last)):
            clock[attempts.nodes[i]] = min(clock[attempts.nodes[i]], attempts.times[i])

    @compiler.inline
    def draw(model: Any, cells: Any, clock: Array, keys: Any, table: Timetable, stop: float) -> int:
        (times, nodes), batch = table.drawn, table.batch
        ready, now, later, total, count, start = batch.ready, batch.now, batch.later, 0, 0, 0
        while count or start < len(clock):
            while count < BATCH and start < len(clock):
                for line in range(0, SEGMENT, 8):
                    prefetch(clock, start + _SCANNED_AHEAD + line)
                count, start = append_earlier(clock, start, stop, ready, count), start + SEGMENT
            if total + count > len(times) - SLACK:
                take_back(clock, table.drawn, 0, total)
                return -1
            draw_batch(model, cells, clock, keys, batch, count)
            is_finite, again = True, 0
            for i in range(u64(count)):
                times[u64(total) + i], nodes[u64(total) + i] = now[i], ready[i]
                is_finite &= later[i] < np.inf
            if not is_finite:
                raise RunError(BAD_WAIT)
            for i in range(u64(count)):
                clock[ready[i]], ready[u64(again)] = later[i], ready[i]
                again += later[i] < stop
            total, count = total + count, again
        return total

    @compiler.inline
    def distribute(
        source: Attempts, first: int, last: int, target: Attempts, ends: Array, bins: int, begin: float, length: float
    ) -> int:
        """Copy attempts in the order of their bins of time, and note where each ends. Returns the most in one bin."""
        stand_apart()
        scale, top, total, most = min(bins / length, 1e300), bins - 1.0, np.uint32(0), np.uint32(0)
        for place in range(u64(bins)):
            ends[place] = 0
        for i in range(u64(first), u64(last)):
            ends[np.uint32(max(min((source.times[i] - begin) * scale, top), 0.0))] += 1
        for place in range(u64(bins)):
            ends[place], total, most = total, np.uint32(total + ends[place]), max(most, ends[place])
        for i in range(u64(first), u64(last)):
            time = source.times[i]
            own = u64(np.uint32(max(min((time - begin) * scale, top), 0.0)))
            at = ends[own]
            prefetch(target.times, at + 16)
            prefetch(target.nodes, at + 32)
            ends[own], target.times[at], target.nodes[at] = at + 1, time, source.nodes[i]
        return int(most)

    @compiler.inline
    def deal(table: Timetable, count: int, begin: float, stop: float) -> int:
        distribute(
            table.drawn, np.int64(0), count, table.dealt, table.hand_ends, count // HAND + 1, begin, stop - begin
        )
        return count // HAND + 1

    @compiler.inline
    def sort_hand(table: Timetable, keys: Any, hand: int, begin: float, stop: float, hands: int) -> int:
        """Bins leave little to do for an insertion sort. If ties crowd one bin, Shell's wider gaps come first."""
        first, last = np.int64(table.hand_ends[hand - 1] if hand else 0), np.int64(table.hand_ends[hand])
        (times, nodes), length = table.drawn, (stop - begin) / hands
        bins = min(_BINS_AN_ATTEMPT * (last - first) + 1, _MOST_BINS)
        most = distribute(table.dealt, first, last, table.drawn, table.bin_ends, bins, begin + hand * length, length)
        gap = u64(max(most // 8, 1))
        while gap:
            for i in range(gap, u64(last - first)):
                time, node, at = times[i], nodes[i], u64(i)
                while at >= gap and times[at - gap] >= time:
                    if times[at - gap] == time and key_of(keys, nodes[at - gap]) < key_of(keys, node):
                        break
                    times[at], nodes[at], at = times[at - gap], nodes[at - gap], at - gap
                times[at], nodes[at] = time, node
            gap = u64(1) if gap == 2 else gap * u64(5) // u64(11)
        return int(last - first)

    return TimetableCode(draw, deal, sort_hand, take_back)
