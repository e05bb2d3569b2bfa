"""The serial reference for rejection-free events.

Every node is in one heap, at the time of its next appointment: when it is due or, if it is awake and that comes first,
at its next base point. The root keeps its appointment. An event wakes every node that it may concern, with no look at
its rate.

This shares the stream with the tiled kernel, and none of its agenda or its ways to spare a node an appointment.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.geometry.tiling import RegionT
from gridfas.kernels.events.firing import max_rate_reader, rate_reader
from gridfas.kernels.events.serial import run_from_frame_to_frame
from gridfas.kernels.rejection_free.clocks import AWAKE, FLAG_BITS
from gridfas.kernels.rejection_free.kernel import DUE, WORD, RejectionFree
from gridfas.kernels.rejection_free.stream import bound_of, decider, first_base_point
from gridfas.kernels.relations import Relations, relation_code
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import just_after
from gridfas.rules.compiled.node_type import CHANGED

_APPOINTMENTS_AN_EVENT = 32  # a call also ends after this many appointments for each event of its budget


class NodeHeap(NamedTuple):
    """All nodes in the order of their next appointments. Each array but `order` has an entry for every cell."""

    order: Array  # the nodes, as a binary min-heap by (time, key)
    place: Array  # a node's place in `order`; -1 for a ghost
    times: Array  # the time of its next appointment
    keys: Array
    due: Array
    words: Array  # the code of its bound, and whether it is AWAKE


def _mover(compiler: Compiler) -> Any:
    """Build the function that changes the time of a node's appointment."""

    @compiler.inline
    def precedes(heap: NodeHeap, a: int, b: int) -> bool:
        """Tell whether node `a` has its appointment before node `b`."""
        return (heap.times[a], heap.keys[a]) < (heap.times[b], heap.keys[b])

    @compiler.inline
    def move(heap: NodeHeap, node: int, time: float) -> None:
        """Give a node its next appointment at `time`, and let it rise or sink to its place in the heap."""
        order = heap.order
        heap.times[node] = time
        at = heap.place[node]
        while at > 0:
            parent = (at - 1) // 2
            if not precedes(heap, node, order[parent]):
                break
            order[at] = order[parent]
            heap.place[order[at]] = at
            at = parent
        while 2 * at + 1 < len(order):
            child = 2 * at + 1
            if child + 1 < len(order):
                child += precedes(heap, order[child + 1], order[child])  # 0 or 1, with no branch to mispredict
            if precedes(heap, node, order[child]):
                break
            order[at] = order[child]
            heap.place[order[at]] = at
            at = child
        order[at] = node
        heap.place[node] = at

    return move


def _wakers(compiler: Compiler, move: Any) -> tuple[Any, Any]:
    """Build the functions that wake one node, and that wake all which an event may concern."""
    span = relation_code(compiler).span
    member = relation_code(compiler).member
    max_rate_of = max_rate_reader(compiler, checked=True)
    writes_others = compiler.rule.write_reach > 0

    @compiler.inline
    def wake(model: Any, cells: Any, heap: NodeHeap, other: int, node: int, now: float) -> None:
        """Wake `other`, and give it an appointment at its first base point after `node`'s appointment at `now`."""
        if heap.place[other] < 0 or heap.words[other] & AWAKE:
            return
        heap.words[other] |= AWAKE
        least = now if heap.keys[other] > heap.keys[node] else just_after(now)
        base_point = first_base_point(heap.keys[other], max_rate_of(model, cells, other), least)
        move(heap, other, min(heap.due[other], base_point))

    @compiler.inline
    def wake_concerned(model: Any, cells: Any, heap: NodeHeap, near: Relations, node: int, now: float) -> None:
        """Wake the node that has fired, each that it may have written, and the readers of all these."""
        # Each loop starts one number early, which stands for the node itself.
        first, last = span(near.written, node) if writes_others else (0, 0)
        for written in range(first - 1, last):
            source = node if written < first else member(near.written, cells, node, written)
            if heap.place[source] < 0:
                continue
            first_reader, last_reader = span(near.readers, source)
            for reader in range(first_reader - 1, last_reader):
                other = source if reader < first_reader else member(near.readers, cells, source, reader)
                wake(model, cells, heap, other, node, now)

    return wake, wake_concerned


def run_heap(compiler: Compiler) -> Any:
    """Build the kernel that keeps the earliest appointment, again and again."""
    as_model = compiler.model_maker()
    decide = decider(compiler)
    rate_of = rate_reader(compiler)
    max_rate_of = max_rate_reader(compiler, checked=True)
    move = _mover(compiler)
    wake, wake_concerned = _wakers(compiler, move)
    always_awake = compiler.rule.rate_reads_time

    @compiler.inline
    def kernel(
        constants: Any, cells: Any, heap: NodeHeap, near: Relations, now: float, stop: float, budget: int, is_new: bool
    ) -> tuple[int, float]:
        """Run from `now` to `stop`, or until the budget is spent. Return the events, and the time that was reached."""
        model = as_model(constants)
        if is_new:  # the heap is in the order of `due` alone, so give the nodes that came awake their base points
            for node in range(len(heap.place)):
                if heap.place[node] >= 0 and heap.words[node] & AWAKE:
                    base_point = first_base_point(heap.keys[node], max_rate_of(model, cells, node), now)
                    move(heap, node, min(heap.due[node], base_point))
        events = 0
        appointments = 0
        while heap.times[heap.order[0]] < stop:
            node = heap.order[0]
            is_spent = events >= budget or appointments // _APPOINTMENTS_AN_EVENT >= budget
            if is_spent and heap.times[node] > now:
                return events, heap.times[node]
            now = heap.times[node]
            max_rate = max_rate_of(model, cells, node)
            rate = rate_of(model, cells, node, now, max_rate)
            bound = bound_of(heap.words[node] >> FLAG_BITS)
            is_due = heap.due[node] == now
            heap.words[node] &= ~AWAKE
            fires = False
            if is_due or rate > bound:
                key = heap.keys[node]
                fires, code, due = decide(model, cells, heap.words, node, key, now, rate, bound, max_rate, is_due)
                heap.due[node] = due
                heap.words[node] = np.uint32(code) << FLAG_BITS
            move(heap, node, heap.due[node])
            if always_awake:
                wake(model, cells, heap, node, node, now)
            if fires:
                wake_concerned(model, cells, heap, near, node, now)
                events += 1
            appointments += 1
        return events, stop

    return kernel


class SerialRejectionFreeKernel(RejectionFree[RegionT]):
    """The serial reference of rejection-free events, on a lattice or a graph. Its one tile holds all the nodes."""

    def advance(self, region: RegionT, data: TileData, budget: int) -> tuple[TileData, int]:
        """Keep appointments until the task must stop or `budget` is spent. Return the new data and the events."""
        laid = self.lay_out(region, data.state)
        near = self.space.relations(region, self.seed)
        due = laid.flat(data.state[DUE], np.inf)
        keys = laid.flat(self.space.node_keys(region, self.seed))
        nodes = laid.indices.ravel()
        order = nodes[np.lexsort((keys[nodes], due[nodes]))]  # a sorted array is a heap
        place = np.full(laid.size, -1)
        place[order] = np.arange(len(order))
        heap = NodeHeap(order, place, times=due.copy(), keys=keys, due=due, words=laid.flat(data.state[WORD]))

        kernel = self.compiler.entry(run_heap)
        last_stop = self._stop(data)
        now = float(data.clock.min())
        is_new = bool(budget > 0)

        def run(stop: float, budget: int) -> tuple[int, bool]:
            """Keep appointments up to `stop`. Return the events, and whether it was reached."""
            nonlocal now, is_new
            if stop > last_stop:
                return 0, False
            events, reached = kernel(self.compiler.constants, laid.cells, heap, near, now, stop, budget, is_new)
            now = max(now, reached)
            is_new = False
            return events, reached == stop

        live = TileData(data.clock.copy(), laid.state(self.rule), data.frames, data.first_frame)
        result, events = run_from_frame_to_frame(run, live, self.timeline, budget)
        own = {
            DUE: laid.nodes(heap.due),
            WORD: laid.nodes(heap.words & ~np.uint32(CHANGED)),
        }
        return TileData(np.full(region.shape, now), result.state | own, result.frames, data.first_frame), events
