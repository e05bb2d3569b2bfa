"""Compiled walks over a whole graph, for choosing partitions and judging them."""

import heapq

import numpy as np

from gridfas.maths import log_of_normal
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.draws import GAMMA, mix, uniform


@compiled_once
def breadth_first(starts: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every node, one component after another, and the places in that order where components begin."""
    size = len(starts) - 1
    order, seen, begins = np.empty(size, np.uint32), np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    done = found = 0
    for root in range(size):
        if not seen[root]:
            order[found], seen[root], begins[found] = root, True, True
            found += 1
        while done < found:
            for arc in range(starts[order[done]], starts[order[done] + 1]):
                if not seen[entries[arc]]:
                    order[found], seen[entries[arc]] = entries[arc], True
                    found += 1
            done += 1
    return order, begins


@compiled_once
def nearest_roots(starts: np.ndarray, entries: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the hops to the nearest root, and that root's place in `roots`. No path is `size` hops."""
    size = len(starts) - 1
    hops, nearest, queue = np.full(size, size, np.int32), np.zeros(size, np.int32), np.empty(size, np.uint32)
    done, found = 0, len(roots)
    for at in range(found):
        queue[at], hops[roots[at]], nearest[roots[at]] = roots[at], 0, at
    while done < found:
        node = queue[done]
        for arc in range(starts[node], starts[node + 1]):
            other = entries[arc]
            if hops[other] == size:
                queue[found], hops[other], nearest[other] = other, hops[node] + 1, nearest[node]
                found += 1
        done += 1
    return hops, nearest


@compiled_once
def freeze(
    starts: np.ndarray, entries: np.ndarray, rim: np.ndarray, clock: np.ndarray, phase: int, steps: bool
) -> None:
    """Move clocks of rate 1 to where a phase leaves them, without doing its events.

    A node stops at its first event after its earliest neighbour's last clock. A Poisson clock has no
    memory, so that is one exponential wait later: a shortest-path problem. Free nodes go to infinity.
    """
    settled = rim.copy()
    heap = [(clock[node], node) for node in np.flatnonzero(rim)]
    heapq.heapify(heap)
    while heap:
        time, node = heapq.heappop(heap)
        for arc in range(starts[node], starts[node + 1]):
            other = np.int64(entries[arc])
            if not settled[other]:
                settled[other] = True
                if clock[other] <= time:
                    draw = uniform(mix(np.uint64(phase * len(clock) + other + 1) * GAMMA))
                    clock[other] = time + (1.0 if steps else -log_of_normal(draw))
                heapq.heappush(heap, (clock[other], other))
    clock[~settled] = np.inf
