"""Synchronous steps on a periodic lattice: every node that may fire does so at once."""

from typing import NamedTuple

import numpy as np

from gridfas.horizon.compiled import (
    EXPONENTIAL,
    GAUSSIAN,
    UNIFORM,
    Array,
    after,
    event_seed,
    exponential,
    half_normal,
    inline,
    kernel,
)
from gridfas.rules.compiled.draws import GAMMA, mix, node_keys, uniform

u64 = np.uint64
_ROUND = 16  # draws are padded to this, so that their vector loop has no scalar tail


class Board(NamedTuple):
    """The clocks, flat, inside one layer of ghost cells that copy the far side."""

    clock: Array
    keys: Array
    strides: Array
    ghosts: Array
    homes: Array  # the cell that each ghost copies
    cells: Array  # each node's cell, in the lattice's order
    allowed: Array  # the rest is scratch space
    ready: Array
    now: Array
    seeds: Array

    @classmethod
    def flat(cls, shape: tuple[int, ...], seed: int) -> "Board":
        ids = np.arange(np.prod(shape), dtype=u64).reshape(shape)
        shown = np.pad(ids, 1, "wrap")
        is_ghost = np.pad(np.zeros(shape, bool), 1, constant_values=True).ravel()
        cells, ghosts = np.flatnonzero(~is_ghost).astype(u64), np.flatnonzero(is_ghost).astype(u64)
        strides, room = np.array(shown.strides, u64) // u64(shown.itemsize), shown.size + _ROUND
        return cls(
            np.zeros(shown.size), node_keys(seed, shown.ravel()), strides, ghosts, cells[shown.ravel()[ghosts]], cells,
            np.zeros(shown.size, np.uint8), np.zeros(room, np.uint32), np.zeros(room), np.zeros(room, u64),
        )  # fmt: skip

    def lay(self, values: np.ndarray, dtype: type) -> np.ndarray:
        """One value a node as one a cell, with zero in the ghosts."""
        flat: np.ndarray = np.zeros(len(self.clock), dtype)
        flat[self.cells] = values.ravel()
        return flat

    def surface(self) -> np.ndarray:
        return self.clock[self.cells]


@inline
def _find_minima(board: Board, movable: Array) -> int:
    """List the movable cells that no neighbour precedes in `board.ready`, and count them."""
    clock, allowed, ready, margin = board.clock, board.allowed, board.ready, board.strides[0]
    for i in range(len(board.ghosts)):
        clock[board.ghosts[i]] = clock[board.homes[i]]
    span = u64(len(clock)) - margin - margin
    for j in range(span):
        i = j + margin
        allowed[i] = movable[i] & (clock[i] <= clock[j]) & (clock[i] <= clock[i + margin])
    for axis in range(1, len(board.strides)):
        stride = board.strides[axis]
        for j in range(span):
            i = j + margin
            allowed[i] &= (clock[i] <= clock[i - stride]) & (clock[i] <= clock[i + stride])
    count = u64(0)
    for j in range(span):
        ready[count] = j + margin
        count += u64(allowed[j + margin])
    return np.int64(count)  # type: ignore[return-value]


@inline
def _fire(board: Board, count: int, noise: int) -> None:
    clock, ready, now, seeds = board.clock, board.ready, board.now, board.seeds
    for i in range(u64(count)):
        now[i], seeds[i] = clock[ready[i]], board.keys[ready[i]]
    if noise == EXPONENTIAL:
        for i in range(u64((count + _ROUND - 1) & -_ROUND)):
            now[i] = after(now[i], exponential(event_seed(seeds[i], now[i])))
    else:
        for i in range(u64(count)):
            seed = event_seed(seeds[i], now[i])
            wait = half_normal(seed) if noise == GAUSSIAN else 2 * uniform(seed) if noise == UNIFORM else 1.0
            now[i] = after(now[i], wait)
    for i in range(u64(count)):
        clock[ready[i]] = now[i]


class Limits(NamedTuple):
    """What may hold a local minimum back."""

    delta: float  # the moving window above the earliest clock
    link_chance: float  # of consulting the partner in a step
    partners: Array


@inline
def _hold_back(board: Board, count: int, limits: Limits, step: int) -> int:
    clock, ready, earliest, kept = board.clock, board.ready, np.inf, 0
    for i in range(u64(count)):
        earliest = min(earliest, clock[ready[i]])  # the global minimum is a local one
    salt = mix(u64(step) * GAMMA)
    for i in range(u64(count)):
        cell = ready[i]
        consults = uniform(mix(board.keys[cell] ^ salt)) < limits.link_chance
        waits = consults & (clock[limits.partners[cell]] < clock[cell])
        ready[u64(kept)] = cell
        kept += (clock[cell] <= earliest + limits.delta) & (not waits)
    return kept


@kernel
def run_steps(
    board: Board, noise: int, movable: Array, owner: Array, last_busy: Array, limits: Limits, first: int, stop: int
) -> tuple[int, int]:
    """Steps `first` to `stop` - 1. Returns the events, and the steps in which a PE had one, summed over PEs."""
    events = busy = 0
    for step in range(first, stop):
        count = _find_minima(board, movable)
        if limits.delta < np.inf or limits.link_chance > 0:
            count = _hold_back(board, count, limits, step)
        if len(last_busy) == len(board.cells):
            busy += count
        else:
            for i in range(u64(count)):
                pe = owner[board.ready[i]]
                busy += last_busy[pe] != step
                last_busy[pe] = step
        _fire(board, count, noise)
        events += count
    return events, busy


@kernel
def run_phases(
    board: Board, noise: int, movable: Array, owner: Array, spent: Array, window: int, first: int, stop: int
) -> int:
    """Freeze-and-Shift, with a row of `movable` and `owner` for each tiling. `spent` gets the last phase's events."""
    events, ready = 0, board.ready
    for phase in range(first, stop):
        interior, tile_of = movable[phase % len(movable)], owner[phase % len(owner)]
        for tile in range(len(spent)):
            spent[tile] = 0
        while True:
            count = 0
            for i in range(u64(_find_minima(board, interior))):
                cell = ready[i]
                fits = spent[tile_of[cell]] < window
                spent[tile_of[cell]] += fits
                ready[u64(count)] = cell
                count += fits
            if not count:
                break
            _fire(board, count, noise)
            events += count
    return events
