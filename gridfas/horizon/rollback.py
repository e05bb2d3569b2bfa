"""The kernels of the optimistic scheme, which run ahead on a guess and then undo what the guess spoiled.

The times of a node's events depend on no state, so they are all drawn first. A node's history is then one stretch of
a log, and to roll it back is to lower an index. In a round, each tile fires events in their order within the tile, and
notes what each read across the cuts (`run_ahead`). The tiles then exchange their rims' histories. An event whose note
proves wrong is undone, with every event of its tile that waited for it (`exchange`).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.horizon.compiled import Floats, Integers, Keys, clock_after, event_seed, exponential, inline, kernel
from gridfas.rules.compiled.draws import BIRTH, GAMMA, mix, uniform

_NO_ENTRY = 2**62  # later than every entry


class RollbackLog(NamedTuple):
    """The history of every node, end to end in three arrays of *entries*, and each node's place in it.

    A node's entries are its initial value, its events before `until`, and its first event after.
    """

    # For each entry:
    time: Floats  # when the event happens
    value: Integers  # the node's value after the event
    guess: Integers  # the sum of the neighbours in other tiles, as the event read it

    # For each node:
    first: Integers  # the entry of its first event
    pending: Integers  # the entry of its next event, whose time is its clock
    known: Integers  # `pending` at the last exchange, which is as much as other tiles know
    final: Integers  # the first entry that may still be undone
    keys: Keys
    neighbours: Integers  # a row of node numbers
    owner: Integers  # its tile


class RollbackScratch(NamedTuple):
    """The working space of `exchange`. Each array is as long as there are nodes."""

    first_wrong: Integers  # for each node of a rim, its first entry whose guess was wrong
    stack: Integers  # the nodes that were rolled back, and whose neighbours are still to be checked
    is_stacked: NDArray[np.bool_]  # for each node, whether it is on the stack


@kernel
def draw_times(keys: Keys, until: float, time: Floats, first: Integers) -> int:
    """Draw the times of every node's events, up to its first at or after `until`, and return the number of entries.

    This fills a log's `first`, and its `time` as far as that reaches. So a call with an empty `time` finds its size.
    """
    entry = 0
    for node in range(len(keys)):
        now = exponential(mix(keys[node] ^ BIRTH))
        entry += 1  # leave room for the initial value
        first[node] = entry
        while True:
            if entry < len(time):
                time[entry] = now
            entry += 1
            if now >= until:
                break
            wait = exponential(event_seed(keys[node], now))
            now = clock_after(now, wait)
    return entry


@inline
def _precedes(log: RollbackLog, node: int, entry: int, other: int, other_entry: int) -> bool:
    """Return whether one node's event comes before another's. Keys break ties, as in a real run."""
    time = log.time[entry]
    other_time = log.time[other_entry]
    return time < other_time or (time == other_time and log.keys[node] < log.keys[other])


@inline
def _read_across_cuts(log: RollbackLog, node: int, entry: int) -> int:
    """Return the sum of a node's neighbours in other tiles at the time of its event, as the last exchange told it."""
    total = 0
    for slot in range(log.neighbours.shape[1]):
        other = log.neighbours[node, slot]
        if log.owner[other] != log.owner[node]:
            # Bisect the neighbour's known events for the first that does not precede this one.
            low = log.final[other]
            high = log.known[other]
            while low < high:
                middle = (low + high) // 2
                if _precedes(log, other, middle, node, entry):
                    low = middle + 1
                else:
                    high = middle
            total += log.value[low - 1]
    return total


@inline
def _fire(log: RollbackLog, node: int, sum_in_tile: int, chances_up: Floats) -> None:
    """Fire a node's next event, and log its guess and its new value. Its tile's neighbours add up to `sum_in_tile`."""
    entry = log.pending[node]
    log.guess[entry] = _read_across_cuts(log, node, entry)
    draw = mix(event_seed(log.keys[node], log.time[entry]) + GAMMA)
    if len(chances_up):
        # The table has two chances for each sum of neighbours, for a spin that is down or up. Sum 0 is in the middle.
        row = sum_in_tile + log.guess[entry] + len(chances_up) // 4
        column = 1 if log.value[entry - 1] > 0 else 0
        log.value[entry] = 1 if uniform(draw) < chances_up[2 * row + column] else -1
    else:
        log.value[entry] = draw >> np.uint64(36)  # a random value, which no other tile can have guessed
    log.pending[node] = entry + 1


@kernel
def run_ahead(
    log: RollbackLog,
    members: Integers,
    cursor: Integers,
    window: int,
    until: float,
    chances_up: Floats,
) -> int:
    """Fire up to `window` events in each tile, without waiting for clocks across cuts, and return how many fired.

    Args:
        log: The nodes' histories, which are extended.
        members: A row of node numbers for each tile. A tile sweeps round and round its row.
        cursor: Each tile's place in its row. A sweep goes on where the last stopped, so that no node starves.
        window: The most events of a tile.
        until: The time from which no event fires.
        chances_up: The Ising model's table of chances. If it is empty, every event gives its node a random value.
    """
    events = 0
    tile_size = members.shape[1]
    for tile in range(len(members)):
        spent = 0
        idle_visits = 0  # since the last event; after a whole sweep of them, no node can fire
        place = cursor[tile]
        while spent < window and idle_visits < tile_size:
            node = members[tile, place]
            place += 1
            if place == tile_size:
                place = 0
            entry = log.pending[node]
            is_ready = log.time[entry] < until
            sum_in_tile = 0
            for slot in range(log.neighbours.shape[1]):
                other = log.neighbours[node, slot]
                if log.owner[other] == tile:
                    is_ready &= _precedes(log, node, entry, other, log.pending[other])
                    sum_in_tile += log.value[log.pending[other] - 1]
            if is_ready:
                _fire(log, node, sum_in_tile, chances_up)
                spent += 1
                idle_visits = 0
            else:
                idle_visits += 1
        cursor[tile] = place
        events += spent
    return events


@inline
def _undo(log: RollbackLog, node: int, entry: int, scratch: RollbackScratch) -> int:
    """Undo a node's events from `entry` on, and every event of its tile that waited for them. Return how many."""
    undone = log.pending[node] - entry
    log.pending[node] = entry
    scratch.stack[0] = node
    height = 1
    while height:
        height -= 1
        node = scratch.stack[height]
        scratch.is_stacked[node] = False
        for slot in range(log.neighbours.shape[1]):
            other = log.neighbours[node, slot]
            if log.owner[other] != log.owner[node]:
                continue
            # The neighbour loses the events that come after this node's clock.
            pending = log.pending[other]
            while pending > log.first[other] and _precedes(log, node, log.pending[node], other, pending - 1):
                pending -= 1
            if pending < log.pending[other]:
                undone += log.pending[other] - pending
                log.pending[other] = pending
                if not scratch.is_stacked[other]:
                    scratch.is_stacked[other] = True
                    scratch.stack[height] = other
                    height += 1
    return undone


@inline
def _first_wrong_guess(log: RollbackLog, node: int) -> int:
    """Return the entry of a node's first event that read other tiles wrongly, or `_NO_ENTRY` if none did."""
    for entry in range(log.final[node], log.pending[node]):
        if log.guess[entry] != _read_across_cuts(log, node, entry):
            return entry
    return _NO_ENTRY


@inline
def _mark_final(log: RollbackLog, rim: Integers) -> None:
    """Mark as final the rims' events before the earliest clock, which no later event can spoil."""
    earliest = np.inf
    for entry in log.pending:
        earliest = min(earliest, log.time[entry])
    for node in rim:
        while log.time[log.final[node]] < earliest:
            log.final[node] += 1


@kernel
def exchange(log: RollbackLog, rim: Integers, scratch: RollbackScratch) -> tuple[int, int, int]:
    """Tell all tiles the history of the nodes in `rim`, and roll each of those nodes back to its first wrong guess.

    Returns the number of rollbacks, the events undone, and the most that one rollback undid. What was undone may be
    news to other tiles, so call this until it finds nothing.
    """
    for node in rim:
        log.known[node] = log.pending[node]
    for node in rim:
        scratch.first_wrong[node] = _first_wrong_guess(log, node)

    rollbacks = 0
    undone = 0
    largest = 0
    for node in rim:
        if scratch.first_wrong[node] < log.pending[node]:  # another node's rollback may have undone it already
            count = _undo(log, node, scratch.first_wrong[node], scratch)
            rollbacks += 1
            undone += count
            largest = max(largest, count)
    if rollbacks == 0:
        _mark_final(log, rim)
    return rollbacks, undone, largest


@kernel
def sum_values(log: RollbackLog, times: Floats, sums: Floats) -> None:
    """Add the values that all nodes have at each of the rising `times` to the matching element of `sums`."""
    for node in range(len(log.first)):
        entry = log.first[node]
        for sample in range(len(times)):
            while log.time[entry] < times[sample]:
                entry += 1
            sums[sample] += log.value[entry - 1]
