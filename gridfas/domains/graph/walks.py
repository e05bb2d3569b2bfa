"""Compiled walks over a whole graph, for choosing partitions and judging them.

Each takes the graph as the `starts` and `entries` of its `Rows`.
"""

import heapq

import numpy as np

from gridfas.maths import log_of_normal
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.draws import GAMMA, mix, uniform


@compiled_once
def breadth_first(starts: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List every node in breadth-first order, one component after another.

    Returns:
        The nodes in that order, and for each place in it whether a component begins there.
    """
    size = len(starts) - 1
    order = np.empty(size, np.uint32)  # it serves as the queue too
    seen = np.zeros(size, np.bool_)
    begins = np.zeros(size, np.bool_)
    done = 0
    found = 0
    for root in range(size):
        if not seen[root]:
            seen[root] = True
            begins[found] = True
            order[found] = root
            found += 1
        while done < found:
            node = order[done]
            for arc in range(starts[node], starts[node + 1]):
                other = entries[arc]
                if not seen[other]:
                    seen[other] = True
                    order[found] = other
                    found += 1
            done += 1
    return order, begins


@compiled_once
def nearest_roots(starts: np.ndarray, entries: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find for each node the nearest of the nodes in `roots`, by a breadth-first search from all of them at once.

    Returns:
        Two arrays, with a value for each node: the hops to its nearest root, and that root's index in `roots`. A node
        with no path to a root has as many hops as the graph has nodes, and the index 0.
    """
    size = len(starts) - 1
    hops = np.full(size, size, np.int32)
    nearest = np.zeros(size, np.int32)
    queue = np.empty(size, np.uint32)
    for at in range(len(roots)):
        root = roots[at]
        queue[at] = root
        hops[root] = 0
        nearest[root] = at
    done = 0
    found = len(roots)
    while done < found:
        node = queue[done]
        for arc in range(starts[node], starts[node + 1]):
            other = entries[arc]
            if hops[other] == size:
                hops[other] = hops[node] + 1
                nearest[other] = nearest[node]
                queue[found] = other
                found += 1
        done += 1
    return hops, nearest


@compiled_once
def advance_bare_clocks(
    starts: np.ndarray, entries: np.ndarray, rim: np.ndarray, clock: np.ndarray, phase: int, is_stencil: bool
) -> None:
    """Move clocks of rate 1, in place, to where a phase with a frozen `rim` leaves them, without doing its events.

    A node stops at its first event after its earliest neighbour's last clock. A Poisson clock has no memory, so that
    is one exponential wait later; in a stencil it is one step. This is a shortest-path problem, which Dijkstra's method
    solves from the rim inwards. Nodes that no rim holds back go to infinity. `phase` seeds the waits.
    """
    settled = rim.copy()
    heap = [(clock[node], node) for node in np.flatnonzero(rim)]
    heapq.heapify(heap)
    while heap:
        time, node = heapq.heappop(heap)
        for arc in range(starts[node], starts[node + 1]):
            other = np.int64(entries[arc])
            if settled[other]:
                continue
            settled[other] = True
            if clock[other] <= time:
                counter = np.uint64(phase * len(clock) + other + 1)
                draw = uniform(mix(counter * GAMMA))
                wait = 1.0 if is_stencil else -log_of_normal(draw)
                clock[other] = time + wait
            heapq.heappush(heap, (clock[other], other))
    clock[~settled] = np.inf
