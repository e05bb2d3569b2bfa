"""The queue of a rejection-free tile: a calendar of the near future, and a small heap for its current bucket.

An entry is only a reminder. The times themselves are in the tile's arrays, so a stale entry is skipped when it comes
up, one that does not fit is dropped, and the whole agenda can be made again from the arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.lattice.padded_tile import aligned
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of, float_of
from gridfas.rules.compiled.fragments import prefetch

u64 = np.uint64
PER_BUCKET = 12  # the turns that a bucket should give
IN_HEAP, BUCKET, DROPPED, FETCHED, TO_FETCH = range(5)  # the slots of `counts`
BEGIN, SCALE, BEYOND = range(3)  # of `span`: bucket = (time - BEGIN) × SCALE, and no later entry is before BEYOND
AT_BASE_POINT = 2**31  # added to an entry's node, unless the node is due then
_SLOTS = 16  # in a bucket
_AHEAD = 2  # buckets; their nodes are fetched this far ahead, and their own slots twice as far


class Agenda(NamedTuple):
    """Times are kept as their bits, which are in the same order."""

    heap_times: Array
    heap_nodes: Array
    sizes: Array  # by bucket
    times: Array  # by bucket and slot, as is the next
    nodes: Array
    counts: Array
    span: Array

    @classmethod
    def empty(cls, cells: int, heap: int) -> "Agenda":
        """An agenda of about 3 bytes a cell, with room for `heap` entries in its heap."""
        buckets = max(cells // 64, 256)
        times, nodes = (aligned(buckets * _SLOTS, np.dtype(kind)) for kind in (u64, np.uint32))
        heap_times, heap_nodes = np.empty(heap, u64), np.empty(heap, np.uint32)
        return cls(
            heap_times, heap_nodes, np.zeros(buckets, np.uint8), times, nodes, np.zeros(5, np.int64), np.zeros(3)
        )


class AgendaCode(NamedTuple):
    """Compiled functions. Each takes the agenda first; `keys` is what finds a node's key, which breaks ties."""

    clear: Any  # (agenda, begin, scale)
    add: Any  # (agenda, keys, time, node)
    has_first: Any  # (agenda) → whether the heap's root is the earliest entry of all
    remove_first: Any  # (agenda, keys, hint)
    open_next_bucket: Any  # (agenda, keys, hint) → False if the calendar has none left


def agenda_code(compiler: Compiler, key_of: Any, fetch: Any) -> AgendaCode:
    """`fetch(hint, node)` is called a little before a node's turn, so that its data is in the cache by then."""

    rank = compiler.inline(lambda keys, node: key_of(keys, node & (AT_BASE_POINT - 1)))

    @compiler.inline
    def clear(agenda: Agenda, begin: float, scale: float) -> None:
        for bucket in range(len(agenda.sizes)):
            agenda.sizes[bucket] = 0
        counts, span = agenda.counts, agenda.span
        counts[IN_HEAP] = counts[BUCKET] = counts[DROPPED] = 0
        span[BEGIN], span[SCALE], span[BEYOND] = begin, scale, np.inf

    @compiler.inline
    def rise(agenda: Agenda, keys: Any, at: Any, time: Any, node: Any) -> None:
        """Put an entry into the heap, from the hole `at` upwards. The heap's root is at 1."""
        times, nodes = agenda.heap_times, agenda.heap_nodes
        while at > 1:
            parent = at >> u64(1)
            if times[parent] <= time and (times[parent] < time or rank(keys, nodes[parent]) <= rank(keys, node)):
                break
            times[at], nodes[at], at = times[parent], nodes[parent], parent
        times[at], nodes[at] = time, node

    @compiler.inline
    def add_to_heap(agenda: Agenda, keys: Any, time: Any, node: Any) -> None:
        size = agenda.counts[IN_HEAP] + 1
        if size < len(agenda.heap_times):
            agenda.counts[IN_HEAP] = size
            rise(agenda, keys, u64(size), time, node)
        else:
            agenda.counts[DROPPED] = 1

    @compiler.inline
    def add(agenda: Agenda, keys: Any, time: float, node: Any) -> None:
        span, sizes = agenda.span, agenda.sizes
        place = (time - span[BEGIN]) * span[SCALE]
        if not place < len(sizes):
            span[BEYOND] = min(span[BEYOND], time)
            return
        for bucket in range(np.int64(place), max(np.int64(place) - 4, agenda.counts[BUCKET]), -1):
            size = sizes[u64(bucket)]
            if size < _SLOTS:  # if not, an earlier bucket will do, and so will the heap
                slot, sizes[u64(bucket)] = u64(bucket * _SLOTS + size), size + 1
                agenda.times[slot], agenda.nodes[slot] = bits_of(time), node
                return
        add_to_heap(agenda, keys, bits_of(time), u64(node))

    @compiler.inline
    def has_first(agenda: Agenda) -> bool:
        place = (float_of(agenda.heap_times[1]) - agenda.span[BEGIN]) * agenda.span[SCALE]
        return bool(agenda.counts[IN_HEAP] > 0 and place < agenda.counts[BUCKET] + 1)

    @compiler.inline
    def remove_first(agenda: Agenda, keys: Any, hint: Any) -> None:
        """The hole sinks to the bottom, with no branch to mispredict, and the last entry rises from there."""
        times, nodes, size = agenda.heap_times, agenda.heap_nodes, u64(agenda.counts[IN_HEAP])
        agenda.counts[IN_HEAP] -= 1
        if agenda.counts[FETCHED] < agenda.counts[TO_FETCH]:  # one a turn, since a processor drops a burst
            fetch(hint, agenda.nodes[u64(agenda.counts[FETCHED])])
            agenda.counts[FETCHED] += 1
        at, child = u64(1), u64(2)
        while child < size:
            right = child + u64(1)
            takes_right = times[right] < times[child]
            if times[right] == times[child]:
                takes_right = rank(keys, nodes[right]) < rank(keys, nodes[child])
            child += u64(takes_right)
            times[at], nodes[at], at, child = times[child], nodes[child], child, child + child
        if at < size:
            rise(agenda, keys, at, times[size], u64(nodes[size]))

    @compiler.inline
    def open_next_bucket(agenda: Agenda, keys: Any, hint: Any) -> bool:
        bucket, sizes = agenda.counts[BUCKET] + 1, agenda.sizes
        if bucket == len(sizes):
            return False
        agenda.counts[BUCKET], soon, later = bucket, min(bucket + _AHEAD, len(sizes) - 1), bucket + 2 * _AHEAD
        prefetch(agenda.times, later * _SLOTS)
        prefetch(agenda.times, later * _SLOTS + _SLOTS // 2)
        prefetch(agenda.nodes, later * _SLOTS)
        for slot in range(agenda.counts[FETCHED], agenda.counts[TO_FETCH]):
            fetch(hint, agenda.nodes[u64(slot)])
        agenda.counts[FETCHED], agenda.counts[TO_FETCH] = soon * _SLOTS, soon * _SLOTS + sizes[u64(soon)]
        for entry in range(u64(bucket * _SLOTS), u64(bucket * _SLOTS + sizes[u64(bucket)])):
            add_to_heap(agenda, keys, agenda.times[entry], u64(agenda.nodes[entry]))
        return True

    return AgendaCode(clear, add, has_first, remove_first, open_next_bucket)
