"""Synchronous steps on a periodic lattice: every node that may fire does so at once."""

from typing import NamedTuple

import numpy as np

from gridfas.horizon.compiled import (
    EXPONENTIAL,
    GAUSSIAN,
    UNIFORM,
    Floats,
    Integers,
    Keys,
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


class PaddedLattice(NamedTuple):
    """A periodic lattice's clocks in one flat array, padded with a layer of ghost cells that copy the far side."""

    clock: Floats
    keys: Keys
    strides: Integers
    ghosts: Integers
    homes: Integers  # the cell that each ghost copies
    cells: Integers  # each node's cell, in the lattice's order
    allowed: Integers  # the rest is scratch space
    ready: Integers
    now: Floats
    seeds: Keys

    @classmethod
    def flat(cls, shape: tuple[int, ...], seed: int) -> "PaddedLattice":
        """A lattice whose clocks are all 0."""
        ids = np.arange(np.prod(shape), dtype=u64).reshape(shape)
        shown = np.pad(ids, 1, "wrap")
        is_ghost = np.pad(np.zeros(shape, bool), 1, constant_values=True).ravel()
        cells, ghosts = np.flatnonzero(~is_ghost).astype(u64), np.flatnonzero(is_ghost).astype(u64)
        strides, room = np.array(shown.strides, u64) // u64(shown.itemsize), shown.size + _ROUND
        return cls(
            np.zeros(shown.size), node_keys(seed, shown.ravel()), strides, ghosts, cells[shown.ravel()[ghosts]], cells,
            np.zeros(shown.size, np.uint8), np.zeros(room, np.uint32), np.zeros(room), np.zeros(room, u64),
        )  # fmt: skip

    def lay(self, values: Floats | Integers, dtype: type) -> Integers:
        """Spread a value for each node over the cells, with 0 in the ghosts."""
        flat: Integers = np.zeros(len(self.clock), dtype)
        flat[self.cells] = values.ravel()
        return flat

    def surface(self) -> Floats:
        """A copy of the nodes' clocks, without the ghosts."""
        return self.clock[self.cells]


@inline
def _find_minima(lattice: PaddedLattice, movable: Integers) -> int:
    """List the movable cells that no neighbour precedes in `lattice.ready`, and count them."""
    clock, allowed, ready, margin = lattice.clock, lattice.allowed, lattice.ready, lattice.strides[0]
    for i in range(len(lattice.ghosts)):
        clock[lattice.ghosts[i]] = clock[lattice.homes[i]]
    span = u64(len(clock)) - margin - margin
    for j in range(span):
        i = j + margin
        allowed[i] = movable[i] & (clock[i] <= clock[j]) & (clock[i] <= clock[i + margin])
    for axis in range(1, len(lattice.strides)):
        stride = lattice.strides[axis]
        for j in range(span):
            i = j + margin
            allowed[i] &= (clock[i] <= clock[i - stride]) & (clock[i] <= clock[i + stride])
    count = u64(0)
    for j in range(span):
        ready[count] = j + margin
        count += u64(allowed[j + margin])
    return np.int64(count)  # type: ignore[return-value]


@inline
def _fire(lattice: PaddedLattice, count: int, noise: int) -> None:
    """Add a wait to the clocks of the first `count` cells in `lattice.ready`."""
    clock, ready, now, seeds = lattice.clock, lattice.ready, lattice.now, lattice.seeds
    for i in range(u64(count)):
        now[i], seeds[i] = clock[ready[i]], lattice.keys[ready[i]]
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


class Bounds(NamedTuple):
    """The two bounds on the horizon's width, each of which may hold a local minimum back."""

    delta: float  # the moving window above the earliest clock
    link_chance: float  # of consulting the partner in a step
    partners: Integers


@inline
def _hold_back(lattice: PaddedLattice, count: int, bounds: Bounds, step: int) -> int:
    """Drop the cells that a bound holds back from `lattice.ready`, and count those that are left."""
    clock, ready, earliest, kept = lattice.clock, lattice.ready, np.inf, 0
    for i in range(u64(count)):
        earliest = min(earliest, clock[ready[i]])  # the global minimum is a local one
    salt = mix(u64(step) * GAMMA)
    for i in range(u64(count)):
        cell = ready[i]
        consults = uniform(mix(lattice.keys[cell] ^ salt)) < bounds.link_chance
        waits = consults & (clock[bounds.partners[cell]] < clock[cell])
        ready[u64(kept)] = cell
        kept += (clock[cell] <= earliest + bounds.delta) & (not waits)
    return kept


@kernel
def run_steps(
    lattice: PaddedLattice,
    noise: int,
    movable: Integers,
    owner: Integers,
    last_busy: Integers,
    bounds: Bounds,
    first: int,
    stop: int,
) -> tuple[int, int]:
    """Run the conservative steps from `first` to `stop` - 1.

    Returns the number of events, and the number of steps in which a PE had one, summed over the PEs.
    """
    events = busy = 0
    for step in range(first, stop):
        count = _find_minima(lattice, movable)
        if bounds.delta < np.inf or bounds.link_chance > 0:
            count = _hold_back(lattice, count, bounds, step)
        if len(last_busy) == len(lattice.cells):
            busy += count
        else:
            for i in range(u64(count)):
                pe = owner[lattice.ready[i]]
                busy += last_busy[pe] != step
                last_busy[pe] = step
        _fire(lattice, count, noise)
        events += count
    return events, busy


@kernel
def run_phases(
    lattice: PaddedLattice,
    noise: int,
    movable: Integers,
    owner: Integers,
    spent: Integers,
    window: int,
    first: int,
    stop: int,
) -> int:
    """Run the phases of Freeze-and-Shift from `first` to `stop` - 1, and count their events.

    `movable` and `owner` have a row for each tiling. `spent` receives each tile's events in the last phase.
    """
    events, ready = 0, lattice.ready
    for phase in range(first, stop):
        interior, tile_of = movable[phase % len(movable)], owner[phase % len(owner)]
        for tile in range(len(spent)):
            spent[tile] = 0
        while True:
            count = 0
            for i in range(u64(_find_minima(lattice, interior))):
                cell = ready[i]
                fits = spent[tile_of[cell]] < window
                spent[tile_of[cell]] += fits
                ready[u64(count)] = cell
                count += fits
            if not count:
                break
            _fire(lattice, count, noise)
            events += count
    return events
