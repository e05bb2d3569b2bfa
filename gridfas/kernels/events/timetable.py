"""Draw the attempts of a stretch of time ahead, and put them in order. No clock depends on the state, so they can be.

The attempts are first split into *groups*, each of an equal share of the stretch. Each group is then sorted on its own,
in the first-level cache: by a counting sort into narrow bins, and an insertion sort that finishes the job.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gridfas.errors import RunError
from gridfas.kernels.events.batch import BATCH, EventBatch, batch_drawer
from gridfas.kernels.events.firing import BAD_WAIT
from gridfas.kernels.events.scan import append_earlier
from gridfas.kernels.lattice.padded_tile import SEGMENT
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.fragments import INLINE, prefetch, stand_apart

u64 = np.uint64
_GROUP = 768  # attempts, on average
_BINS_AN_ATTEMPT = 2
_MOST_BINS = 4096
_SCANNED_AHEAD = 512  # cells
_SLACK = 32  # entries at the end of a list, for reading ahead


class Attempts(NamedTuple):
    """A list of attempts: the time of each, and the flat index of its node."""

    times: Array
    nodes: Array

    @classmethod
    def empty(cls, room: int) -> "Attempts":
        """Make a list with room for so many attempts."""
        return cls(times=np.zeros(room + _SLACK), nodes=np.zeros(room + _SLACK, np.uint32))


class Timetable(NamedTuple):
    """Room for the attempts of one stretch."""

    drawn: Attempts  # as they were drawn; once they are grouped, its start holds the group that has been sorted
    grouped: Attempts  # one group after another
    group_ends: Array  # where each group ends in `grouped`
    bin_ends: Array  # scratch for sorting a group
    batch: EventBatch  # scratch for the draws

    @classmethod
    def empty(cls, room: int) -> "Timetable":
        """Make a timetable with room for so many attempts."""
        return cls(
            drawn=Attempts.empty(room),
            grouped=Attempts.empty(room),
            group_ends=np.zeros(room // _GROUP + 1, np.uint32),
            bin_ends=np.zeros(_MOST_BINS, np.uint32),
            batch=EventBatch.empty(),
        )


class TimetableCode(NamedTuple):
    """The compiled functions of a timetable, in the order of their use."""

    draw: Any  # (model, cells, clock, keys, table, stop) → how many attempts, or -1 if they do not fit
    group: Any  # (table, count, begin, stop) → how many groups
    sort_group: Any  # (table, keys, number, begin, stop, groups) → how many attempts
    take_back: Any  # (clock, attempts, first, last)


def timetable_code(compiler: Compiler, key_of: Any) -> TimetableCode:
    """Build the functions that fill a timetable and sort it. They skip a node whose clock is negative."""

    @compiler.inline
    def take_back(clock: Array, attempts: Attempts, first: int, last: int) -> None:
        """Undo the drawing of the attempts from `first` up to `last`, by setting their nodes' clocks back."""
        for i in range(u64(first), u64(last)):
            node = attempts.nodes[i]
            clock[node] = min(clock[node], attempts.times[i])

    distribute = _distributor(compiler)

    @compiler.inline
    def group(table: Timetable, count: int, begin: float, stop: float) -> int:
        """Split the `count` drawn attempts into groups by their times, and return the number of groups."""
        groups = count // _GROUP + 1
        distribute(table.drawn, np.int64(0), count, table.grouped, table.group_ends, groups, begin, stop - begin)
        return groups

    return TimetableCode(
        draw=_attempt_drawer(compiler, key_of, take_back),
        group=group,
        sort_group=_group_sorter(compiler, key_of, distribute),
        take_back=take_back,
    )


def _attempt_drawer(compiler: Compiler, key_of: Any, take_back: Any) -> Any:
    """Build the function that draws the attempts of a stretch."""
    draw_batch = batch_drawer(compiler, key_of)

    @compiler.inline
    def draw(model: Any, cells: Any, clock: Array, keys: Any, table: Timetable, stop: float) -> int:
        """List every attempt before `stop` in `table.drawn`, and move the clocks past them. Return their count.

        If they do not fit, leave the clocks as they were, and return -1.
        """
        times, nodes = table.drawn
        ready = table.batch.ready
        now = table.batch.now
        later = table.batch.later
        total = 0  # attempts listed
        count = 0  # nodes in the batch
        start = 0  # the first cell that has not been scanned
        while count or start < len(clock):
            while count < BATCH and start < len(clock):
                for line in range(0, SEGMENT, 8):
                    prefetch(clock, start + _SCANNED_AHEAD + line)
                count = append_earlier(clock, start, stop, ready, count)
                start += SEGMENT
            if total + count > len(times) - _SLACK:
                take_back(clock, table.drawn, 0, total)
                return -1
            draw_batch(model, cells, clock, keys, table.batch, count)
            is_finite = True
            for i in range(u64(count)):
                times[u64(total) + i] = now[i]
                nodes[u64(total) + i] = ready[i]
                is_finite &= later[i] < np.inf
            if not is_finite:
                raise RunError(BAD_WAIT)
            again = 0  # nodes that have another attempt before `stop`, and so stay in the batch
            for i in range(u64(count)):
                node = ready[i]
                clock[node] = later[i]
                ready[u64(again)] = node
                again += later[i] < stop  # written always and kept only then, which spares a branch
            total += count
            count = again
        return total

    return draw


@register_jitable(**INLINE)
def _bin_of(time: float, begin: float, scale: float, top: float) -> Any:
    """Return the number of a time's bin, from 0 to `top`. There are `scale` bins in a unit of time."""
    return np.uint32(max(min((time - begin) * scale, top), 0.0))


def _distributor(compiler: Compiler) -> Any:
    """Build the counting sort of attempts by time."""

    @compiler.inline
    def distribute(
        source: Attempts, first: int, last: int, target: Attempts, ends: Array, bins: int, begin: float, length: float
    ) -> int:
        """Copy the attempts from `first` up to `last` to the start of `target`, in the order of their bins.

        The bins divide the time of `length` from `begin`. Note in `ends` where each ends, and return the most in one.
        """
        stand_apart()
        scale = min(bins / length, 1e300)
        top = bins - 1.0
        for place in range(u64(bins)):
            ends[place] = 0
        for i in range(u64(first), u64(last)):
            ends[_bin_of(source.times[i], begin, scale, top)] += 1
        total = np.uint32(0)
        most = np.uint32(0)
        for place in range(u64(bins)):  # from each bin's size to its start
            size = ends[place]
            ends[place] = total
            total = np.uint32(total + size)
            most = max(most, size)
        for i in range(u64(first), u64(last)):
            time = source.times[i]
            node = source.nodes[i]
            own = u64(_bin_of(time, begin, scale, top))
            at = ends[own]
            prefetch(target.times, at + 16)
            prefetch(target.nodes, at + 32)
            ends[own] = at + 1
            target.times[at] = time
            target.nodes[at] = node
        return int(most)

    return distribute


def _group_sorter(compiler: Compiler, key_of: Any, distribute: Any) -> Any:
    """Build the function that sorts one group."""

    @compiler.inline
    def sort_group(table: Timetable, keys: Any, number: int, begin: float, stop: float, groups: int) -> int:
        """Put one group at the start of `table.drawn`, sorted by time and then by key. Return its size."""
        first = np.int64(table.group_ends[number - 1] if number else 0)
        last = np.int64(table.group_ends[number])
        length = (stop - begin) / groups
        own_begin = begin + number * length
        bins = min(_BINS_AN_ATTEMPT * (last - first) + 1, _MOST_BINS)
        most = distribute(table.grouped, first, last, table.drawn, table.bin_ends, bins, own_begin, length)

        # The bins leave little to do for an insertion sort. If ties crowd one bin, Shell's wider gaps come first.
        times, nodes = table.drawn
        gap = u64(max(most // 8, 1))
        while gap:
            for i in range(gap, u64(last - first)):
                time = times[i]
                node = nodes[i]
                at = u64(i)
                while at >= gap and times[at - gap] >= time:
                    if times[at - gap] == time and key_of(keys, nodes[at - gap]) < key_of(keys, node):
                        break
                    times[at], nodes[at] = times[at - gap], nodes[at - gap]
                    at -= gap
                times[at], nodes[at] = time, node
            gap = u64(1) if gap == 2 else gap * u64(5) // u64(11)
        return int(last - first)

    return sort_group
