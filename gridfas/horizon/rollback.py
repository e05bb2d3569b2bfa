"""The optimistic scheme's kernels: run ahead on a guess, then undo what the guess spoiled.

The times of a node's events depend on no state, so they are all drawn first. A node's history is then one
stretch of a log, and to roll it back is to lower an index.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.horizon.compiled import Floats, Integers, Keys, after, event_seed, exponential, inline, kernel
from gridfas.rules.compiled.draws import BIRTH, GAMMA, mix, uniform

_NOTHING = 2**62


class Log(NamedTuple):
    """The history of every node, end to end.

    A node's entries are its initial value, its events before `until`, and its first event after.
    """

    time: Floats
    value: Integers  # the node's, after the event
    guess: Integers  # the sum that the event read across cuts
    first: Integers  # by node, as are the rest: its first event
    pending: Integers  # its next event, whose time is its clock
    known: Integers  # `pending` at the last exchange
    final: Integers  # events before this one can no longer be undone
    keys: Keys
    neighbours: Integers
    owner: Integers


@kernel
def draw_times(keys: Keys, until: float, time: Floats, first: Integers) -> int:
    """Fill `first`, and `time` as far as it reaches. Returns the number of entries that it needs."""
    entry = 0
    for node in range(len(keys)):
        now = exponential(mix(keys[node] ^ BIRTH))
        entry += 1
        first[node] = entry
        while True:
            if entry < len(time):
                time[entry] = now
            entry += 1
            if now >= until:
                break
            now = after(now, exponential(event_seed(keys[node], now)))
    return entry


@inline
def _precedes(log: Log, node: int, entry: int, other: int, other_entry: int) -> bool:
    """Whether one node's event comes before another's. Keys break ties, as in the engine."""
    mine, theirs = log.time[entry], log.time[other_entry]
    return mine < theirs or (mine == theirs and log.keys[node] < log.keys[other])


@inline
def _read_across(log: Log, node: int, entry: int) -> int:
    """The sum of the neighbours in other tiles at an event's time, by what the last exchange told of them."""
    total = 0
    for slot in range(log.neighbours.shape[1]):
        other = log.neighbours[node, slot]
        if log.owner[other] != log.owner[node]:
            low, high = log.final[other], log.known[other]
            while low < high:
                middle = (low + high) // 2
                if _precedes(log, other, middle, node, entry):
                    low = middle + 1
                else:
                    high = middle
            total += log.value[low - 1]
    return total


@kernel
def run_ahead(log: Log, members: Integers, cursor: Integers, window: int, until: float, chances_up: Floats) -> int:
    """Fire up to `window` events in each tile, blind to clocks across cuts. Without `chances_up`, bare clocks."""
    events, size = 0, members.shape[1]
    for tile in range(len(members)):
        spent, quiet, at = 0, 0, cursor[tile]  # the sweep goes on where it stopped, so no node starves
        while spent < window and quiet < size:
            node = members[tile, at]
            at, quiet, entry = at + 1 if at + 1 < size else 0, quiet + 1, log.pending[node]
            ready, pull = log.time[entry] < until, 0
            for slot in range(log.neighbours.shape[1]):
                other = log.neighbours[node, slot]
                if log.owner[other] == tile:
                    ready &= _precedes(log, node, entry, other, log.pending[other])
                    pull += log.value[log.pending[other] - 1]
            if ready:
                log.guess[entry] = _read_across(log, node, entry)
                draw = mix(event_seed(log.keys[node], log.time[entry]) + GAMMA)
                if len(chances_up):
                    row = pull + log.guess[entry] + len(chances_up) // 4
                    log.value[entry] = 1 if uniform(draw) < chances_up[2 * row + (log.value[entry - 1] > 0)] else -1
                else:
                    log.value[entry] = draw >> np.uint64(36)  # news that nobody could have guessed
                log.pending[node] = entry + 1
                spent, quiet = spent + 1, 0
        cursor[tile], events = at, events + spent
    return events


@inline
def _undo(log: Log, node: int, entry: int, stack: Integers, stacked: NDArray[np.bool_]) -> int:
    """Undo an event, and every event of its tile that waited for it. Returns how many."""
    undone, log.pending[node] = log.pending[node] - entry, entry
    stack[0], height = node, 1
    while height:
        height -= 1
        node = stack[height]
        stacked[node] = False
        for slot in range(log.neighbours.shape[1]):
            other = log.neighbours[node, slot]
            kept = log.pending[other]
            if log.owner[other] == log.owner[node]:
                while kept > log.first[other] and _precedes(log, node, log.pending[node], other, kept - 1):
                    kept -= 1
            if kept < log.pending[other]:
                undone, log.pending[other] = undone + log.pending[other] - kept, kept
                if not stacked[other]:
                    stack[height], stacked[other], height = other, True, height + 1
    return undone


@kernel
def exchange(
    log: Log, rim: Integers, wrong: Integers, stack: Integers, stacked: NDArray[np.bool_]
) -> tuple[int, int, int]:
    """Publish every rim's history, and roll back each rim node to its first wrong guess.

    Returns the rollbacks, the events undone, and the most that one rollback undid. What was undone may be
    news to other tiles, so call this until it finds nothing.
    """
    for node in rim:
        log.known[node] = log.pending[node]
    for node in rim:
        wrong[node] = _NOTHING
        for entry in range(log.final[node], log.pending[node]):
            if log.guess[entry] != _read_across(log, node, entry):
                wrong[node] = entry
                break
    rollbacks = undone = largest = 0
    for node in rim:
        if wrong[node] < log.pending[node]:
            count = _undo(log, node, wrong[node], stack, stacked)
            rollbacks, undone, largest = rollbacks + 1, undone + count, max(largest, count)
    if not rollbacks:
        earliest = np.inf
        for entry in log.pending:
            earliest = min(earliest, log.time[entry])
        for node in rim:
            while log.time[log.final[node]] < earliest:
                log.final[node] += 1
    return rollbacks, undone, largest


@kernel
def sum_values(log: Log, times: Floats, sums: Floats) -> None:
    """Add up the nodes' values at each of `times`, into `sums`."""
    for node in range(len(log.first)):
        entry = log.first[node]
        for sample in range(len(times)):
            while log.time[entry] < times[sample]:
                entry += 1
            sums[sample] += log.value[entry - 1]
