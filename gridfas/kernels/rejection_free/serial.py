"""The serial reference for rejection-free events: every node in one heap, and an event wakes all that it may concern.

It shares the stream with the tiled kernel, and none of its agenda or its ways to spare a node a turn.
"""

from typing import Any

import numpy as np

from gridfas.geometry.tiling import Region
from gridfas.kernels.events.firing import max_rate_reader, rate_reader
from gridfas.kernels.events.serial import run_from_frame_to_frame
from gridfas.kernels.events.surroundings import Surroundings, surroundings_code
from gridfas.kernels.rejection_free.advance import AWAKE, FLAG_BITS
from gridfas.kernels.rejection_free.kernel import DUE, WORD, OnGraph, OnLattice, RejectionFree
from gridfas.kernels.rejection_free.stream import bound_of, decider, first_base_point
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import just_after
from gridfas.rules.compiled.node_type import CHANGED


def run_heap(compiler: Compiler) -> Any:
    """The kernel that gives the earliest node its turn, again and again."""
    as_model, decide, (span, member, *_) = compiler.model_maker(), decider(compiler), surroundings_code(compiler)
    rate_of, max_rate_of = rate_reader(compiler), max_rate_reader(compiler, checked=True)
    always_awake, writes_others = compiler.rule.rate_reads_time, compiler.rule.write_reach > 0

    @compiler.inline
    def move(queue: Any, node: int, time: float) -> None:
        """Give `node` its next turn at `time`. `heap` lists the nodes, and `place` is its inverse."""
        heap, place, turn, keys = queue
        turn[node], at = time, place[node]
        while at and (time, keys[node]) < (turn[heap[(at - 1) // 2]], keys[heap[(at - 1) // 2]]):
            parent = (at - 1) // 2
            heap[at], place[heap[parent]], at = heap[parent], at, parent
        while 2 * at + 1 < len(heap):
            child = 2 * at + 1
            if child + 1 < len(heap):
                child += (turn[heap[child + 1]], keys[heap[child + 1]]) < (turn[heap[child]], keys[heap[child]])
            if (time, keys[node]) < (turn[heap[child]], keys[heap[child]]):
                break
            heap[at], place[heap[child]], at = heap[child], at, child
        heap[at], place[node] = node, at

    @compiler.inline
    def wake(model: Any, cells: Any, due: Array, words: Array, queue: Any, other: int, node: int, now: float) -> None:
        _, place, _, keys = queue
        if place[other] >= 0 and not words[other] & AWAKE:
            words[other] |= AWAKE
            least = now if keys[other] > keys[node] else just_after(now)
            move(queue, other, min(due[other], first_base_point(keys[other], max_rate_of(model, cells, other), least)))

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        due: Array,
        words: Array,
        near: Surroundings,
        queue: Any,
        span_of_time: Array,
        budget: int,
    ) -> int:
        """Run from the first time of `span_of_time` to its second. If the budget ends first, the second is lowered."""
        model, (heap, place, turn, keys), events, turns = as_model(constants), queue, 0, 0
        now, stop, is_new = span_of_time[0], span_of_time[1], span_of_time[2]

        for node in range(len(place) if is_new else 0):
            if place[node] >= 0 and words[node] & AWAKE:
                move(queue, node, min(due[node], first_base_point(keys[node], max_rate_of(model, cells, node), now)))
        while turn[heap[0]] < stop:
            if (events >= budget or turns // 32 >= budget) and turn[heap[0]] > now:
                span_of_time[1] = turn[heap[0]]
                break
            node, now, fires = heap[0], turn[heap[0]], False
            max_rate, bound = max_rate_of(model, cells, node), bound_of(words[node] >> FLAG_BITS)
            rate, is_due = rate_of(model, cells, node, now, max_rate), due[node] == now
            words[node] &= ~AWAKE
            if is_due or rate > bound:
                fires, code, due[node] = decide(
                    model, cells, words, node, keys[node], now, rate, bound, max_rate, is_due
                )
                words[node] = np.uint32(code) << FLAG_BITS
            move(queue, node, due[node])
            if always_awake:
                wake(model, cells, due, words, queue, node, node, now)
            first, last = span(near.written, node) if writes_others else (0, 0)
            for written in range(first - 1, last if fires else first - 1):
                source = node if written < first else member(near.written, cells, node, written)
                first_reader, last_reader = span(near.readers, source)
                for reader in range(first_reader - 1, last_reader if place[source] >= 0 else first_reader - 1):
                    other = source if reader < first_reader else member(near.readers, cells, source, reader)
                    wake(model, cells, due, words, queue, other, node, now)
            events, turns = events + fires, turns + 1
        return events

    return kernel


class _Serial(RejectionFree):
    def advance(self, region: Region, data: TileData, budget: int) -> tuple[TileData, int]:
        laid, kernel = self.lay_out(region, data.state), self.compiler.entry(run_heap)
        near, _ = self._surroundings(region, laid)
        due, words = laid.flat(data.state[DUE], np.inf), laid.flat(data.state[WORD])
        turn, keys, nodes = due.copy(), laid.flat(self.node_keys(region)), laid.indices.ravel()
        heap, place = nodes[np.lexsort((keys[nodes], turn[nodes]))], np.full(laid.size, -1)
        place[heap] = np.arange(len(heap))
        live = TileData(data.clock.copy(), laid.state(self.rule), data.frames, data.first_frame)
        times = np.array([data.clock.min(), 0.0, budget > 0])
        last = self.timeline.marks[self._last_frame(data)]

        def run(stop: float, budget: int) -> tuple[int, bool]:
            if stop > last:
                return 0, False
            times[1] = stop
            events = kernel(
                self.compiler.constants, laid.cells, due, words, near, (heap, place, turn, keys), times, budget
            )
            times[0], times[2] = max(times[:2]), False
            return events, times[1] == stop

        result, events = run_from_frame_to_frame(run, live, self.timeline, budget)
        own = {DUE: laid.nodes(due), WORD: laid.nodes(words & ~np.uint32(CHANGED))}
        return TileData(np.full(region.shape, times[0]), result.state | own, result.frames, data.first_frame), events


class SerialRejectionFreeKernel(_Serial, OnLattice):
    """The serial reference of rejection-free events on a lattice."""


class SerialRejectionFreeGraphKernel(_Serial, OnGraph):
    """The serial reference of rejection-free events on a graph."""
