"""The queue of a rejection-free tile: a calendar of the near future, and a small heap for its current bucket.

The *calendar* divides a span of time into equal *buckets* of a few slots each. An entry goes into the bucket of its
time, unsorted. When the heap has nothing earlier left, the next bucket is poured into it, and it gives the exact order.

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

# The slots of `Agenda.counts`
IN_HEAP = 0  # how many entries the heap has
BUCKET = 1  # the last bucket that was poured into the heap
DROPPED = 2  # 1 if an entry did not fit, so that the agenda must be made again
FETCHED = 3  # the next slot of the calendar whose node is to be prefetched
TO_FETCH = 4  # the slot at which that prefetching stops
# The slots of `Agenda.span`. A time's bucket is (time - BEGIN) × SCALE.
BEGIN = 0
SCALE = 1
BEYOND = 2  # no appointment that lies past the calendar's end is earlier than this

AT_BASE_POINT = 2**31  # added to an entry's node, unless the node is due then
NODE_BITS = AT_BASE_POINT - 1  # the bits of an entry that hold its node
ROOT = 1  # the place of the heap's earliest entry
PER_BUCKET = 12  # the appointments that a bucket should give
_SLOTS = 16  # in a bucket
_AHEAD = 2  # buckets; their nodes are fetched this far ahead, and their own slots twice as far


class Agenda(NamedTuple):
    """The arrays of an agenda. Times are kept as their bits, which are in the same order."""

    heap_times: Array
    heap_nodes: Array
    sizes: Array  # how many entries each bucket has
    times: Array  # by bucket and slot
    nodes: Array  # by bucket and slot
    counts: Array
    span: Array

    @classmethod
    def empty(cls, cells: int, heap: int) -> "Agenda":
        """Make an agenda of about 3 bytes a cell, with room for `heap` entries in its heap."""
        buckets = max(cells // 64, 256)
        return cls(
            heap_times=np.empty(heap, u64),
            heap_nodes=np.empty(heap, np.uint32),
            sizes=np.zeros(buckets, np.uint8),
            times=aligned(buckets * _SLOTS, u64),
            nodes=aligned(buckets * _SLOTS, np.uint32),
            counts=np.zeros(5, np.int64),
            span=np.zeros(3),
        )

    def with_larger_heap(self) -> "Agenda":
        """Return the agenda with a new heap of twice the size. It must be made again before it is used."""
        heap = 2 * len(self.heap_times)
        return self._replace(heap_times=np.empty(heap, u64), heap_nodes=np.empty(heap, np.uint32))


class AgendaCode(NamedTuple):
    """The compiled functions of an agenda. `keys` is what finds a node's key, which breaks ties."""

    clear: Any  # (agenda, begin, scale)
    add: Any  # (agenda, keys, time, node)
    has_first: Any  # (agenda) → whether the heap's root is the earliest entry of all
    remove_first: Any  # (agenda, keys, hint)
    open_next_bucket: Any  # (agenda, keys, hint) → False if the calendar has none left


def agenda_code(compiler: Compiler, key_of: Any, fetch: Any) -> AgendaCode:
    """Build the functions of an agenda.

    They call `fetch(hint, node)` a little before a node's appointment, so that its data is in the cache by then.
    """
    push, remove_first = _heap_code(compiler, key_of, fetch)

    @compiler.inline
    def clear(agenda: Agenda, begin: float, scale: float) -> None:
        """Empty the agenda, and let its calendar start at `begin`, with `scale` buckets in a unit of time."""
        for bucket in range(len(agenda.sizes)):
            agenda.sizes[bucket] = 0
        agenda.counts[IN_HEAP] = 0
        agenda.counts[BUCKET] = 0
        agenda.counts[DROPPED] = 0
        agenda.span[BEGIN] = begin
        agenda.span[SCALE] = scale
        agenda.span[BEYOND] = np.inf

    @compiler.inline
    def has_first(agenda: Agenda) -> bool:
        """Tell whether the heap's root is the earliest entry of all, since no unopened bucket can precede it."""
        place = (float_of(agenda.heap_times[ROOT]) - agenda.span[BEGIN]) * agenda.span[SCALE]
        return bool(agenda.counts[IN_HEAP] > 0 and place < agenda.counts[BUCKET] + 1)

    return AgendaCode(
        clear=clear,
        add=_adder(compiler, push),
        has_first=has_first,
        remove_first=remove_first,
        open_next_bucket=_bucket_opener(compiler, push, fetch),
    )


def _riser(compiler: Compiler, rank: Any) -> Any:
    """Build the function that lets an entry rise in the heap. `rank(keys, node)` orders those of equal times."""

    @compiler.inline
    def rise(agenda: Agenda, keys: Any, at: Any, time: Any, node: Any) -> None:
        """Put an entry into the heap, from the hole `at` upwards."""
        times = agenda.heap_times
        nodes = agenda.heap_nodes
        while at > ROOT:
            parent = at >> u64(1)
            parent_time = times[parent]
            if parent_time <= time:
                parent_is_earlier = parent_time < time
                if parent_is_earlier or rank(keys, nodes[parent]) <= rank(keys, node):
                    break
            parent_node = nodes[parent]
            times[at] = parent_time
            nodes[at] = parent_node
            at = parent
        times[at] = time
        nodes[at] = node

    return rise


def _heap_code(compiler: Compiler, key_of: Any, fetch: Any) -> tuple[Any, Any]:
    """Build the functions that add an entry to the heap, and that remove its root.

    Entries are in the order of their times, and then of the keys that `key_of` gives their nodes. Each removal also
    calls `fetch` on one entry of a coming bucket, to bring that node's data into the cache.
    """
    rank = compiler.inline(lambda keys, node: key_of(keys, node & NODE_BITS))
    rise = _riser(compiler, rank)

    @compiler.inline
    def push(agenda: Agenda, keys: Any, time: Any, node: Any) -> None:
        """Add an entry to the heap; or, if that is full, note that one was dropped."""
        size = agenda.counts[IN_HEAP] + 1
        if size < len(agenda.heap_times):
            agenda.counts[IN_HEAP] = size
            rise(agenda, keys, u64(size), time, node)
        else:
            agenda.counts[DROPPED] = 1

    @compiler.inline
    def remove_first(agenda: Agenda, keys: Any, hint: Any) -> None:
        """Remove the heap's root. Its hole sinks to the bottom, and the last entry rises from there."""
        times = agenda.heap_times
        nodes = agenda.heap_nodes
        size = u64(agenda.counts[IN_HEAP])
        agenda.counts[IN_HEAP] -= 1
        if agenda.counts[FETCHED] < agenda.counts[TO_FETCH]:  # one at a time, since a processor drops a burst
            fetch(hint, agenda.nodes[u64(agenda.counts[FETCHED])])
            agenda.counts[FETCHED] += 1
        at = u64(ROOT)
        child = at + at
        while child < size:
            right = child + u64(1)
            takes_right = times[right] < times[child]
            if times[right] == times[child]:
                takes_right = rank(keys, nodes[right]) < rank(keys, nodes[child])
            child += u64(takes_right)  # a sum leaves no branch to mispredict
            child_time = times[child]
            child_node = nodes[child]
            times[at] = child_time
            nodes[at] = child_node
            at = child
            child = at + at
        if at < size:
            rise(agenda, keys, at, times[size], u64(nodes[size]))

    return push, remove_first


def _adder(compiler: Compiler, push: Any) -> Any:
    """Build the function that puts an entry on the agenda."""

    @compiler.inline
    def add(agenda: Agenda, keys: Any, time: float, node: Any) -> None:
        """Put an entry into its bucket. If that is full, one of the few before it will do, and so will the heap.

        Of an entry beyond the calendar's end, only the time is noted.
        """
        span = agenda.span
        sizes = agenda.sizes
        place = (time - span[BEGIN]) * span[SCALE]
        if not place < len(sizes):
            span[BEYOND] = min(span[BEYOND], time)
            return
        own = np.int64(place)
        for bucket in range(own, max(own - 4, agenda.counts[BUCKET]), -1):
            size = sizes[u64(bucket)]
            if size < _SLOTS:
                slot = u64(bucket * _SLOTS + size)
                sizes[u64(bucket)] = size + 1
                agenda.times[slot] = bits_of(time)
                agenda.nodes[slot] = node
                return
        push(agenda, keys, bits_of(time), u64(node))

    return add


def _bucket_opener(compiler: Compiler, push: Any, fetch: Any) -> Any:
    """Build the function that moves the calendar on by one bucket."""

    @compiler.inline
    def open_next_bucket(agenda: Agenda, keys: Any, hint: Any) -> bool:
        """Pour the next bucket into the heap, and prefetch those that follow. Return False if there is none."""
        counts = agenda.counts
        sizes = agenda.sizes
        bucket = counts[BUCKET] + 1
        if bucket == len(sizes):
            return False
        counts[BUCKET] = bucket

        later = (bucket + 2 * _AHEAD) * _SLOTS
        prefetch(agenda.times, later)
        prefetch(agenda.times, later + _SLOTS // 2)
        prefetch(agenda.nodes, later)
        for slot in range(counts[FETCHED], counts[TO_FETCH]):
            fetch(hint, agenda.nodes[u64(slot)])
        soon = min(bucket + _AHEAD, len(sizes) - 1)
        counts[FETCHED] = soon * _SLOTS
        counts[TO_FETCH] = soon * _SLOTS + sizes[u64(soon)]

        first = bucket * _SLOTS
        for entry in range(u64(first), u64(first + sizes[u64(bucket)])):
            push(agenda, keys, agenda.times[entry], u64(agenda.nodes[entry]))
        return True

    return open_next_bucket
