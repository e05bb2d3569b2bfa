"""Advance the clocks of a periodic lattice in synchronous steps, in which every node that may fire does so at once.

A step has three parts. It lists the local minima: the nodes whose clock is no later than any neighbour's. It drops from
the list those that the scheme holds back. Then it adds a random wait to the clock of each that is left.

This is the paper's own description. It shares only the random stream with the kernels of real runs, so each is a check
on the other.

Indices are unsigned (`u64`), which spares Numba its test for a negative index and lets it vectorise the loops.
"""

from typing import NamedTuple

import numpy as np

from gridfas.horizon.compiled import (
    EXPONENTIAL,
    GAUSSIAN,
    UNIFORM,
    Floats,
    Integers,
    Keys,
    clock_after,
    event_seed,
    exponential,
    half_normal,
    inline,
    kernel,
)
from gridfas.rules.compiled.draws import GAMMA, mix, node_keys, uniform

u64 = np.uint64
_VECTOR = 16  # draws are padded to a multiple of this, so that their vector loop has no scalar tail


class PaddedLattice(NamedTuple):
    """A periodic lattice's clocks in one flat array of *cells*, with the kernels' scratch space.

    The nodes are padded with a layer of ghost cells that copy the far side, so a neighbour is always one stride away.
    """

    clock: Floats  # of each cell
    keys: Keys  # of each cell's node
    strides: Integers  # the distance in cells to the next neighbour along each axis
    ghosts: Integers  # the cells that are ghosts
    originals: Integers  # the cell that each ghost copies
    cells: Integers  # each node's cell, in the lattice's order
    may_fire: Integers  # scratch: 1 for each cell that is a movable local minimum
    ready: Integers  # scratch: the list of the cells that fire in this step
    ready_clocks: Floats  # scratch: their clocks
    ready_keys: Keys  # scratch: their keys

    @classmethod
    def flat(cls, shape: tuple[int, ...], seed: int) -> "PaddedLattice":
        """Return a lattice of this `shape` whose clocks are all 0."""
        nodes = np.arange(np.prod(shape), dtype=u64).reshape(shape)
        padded = np.pad(nodes, 1, "wrap")
        node_in_cell = padded.ravel()
        is_ghost = np.pad(np.zeros(shape, bool), 1, constant_values=True).ravel()
        cells = np.flatnonzero(~is_ghost).astype(u64)
        ghosts = np.flatnonzero(is_ghost).astype(u64)
        list_length = padded.size + _VECTOR
        return cls(
            clock=np.zeros(padded.size),
            keys=node_keys(seed, node_in_cell),
            strides=np.array(padded.strides, u64) // u64(padded.itemsize),
            ghosts=ghosts,
            originals=cells[node_in_cell[ghosts]],
            cells=cells,
            may_fire=np.zeros(padded.size, np.uint8),
            ready=np.zeros(list_length, np.uint32),
            ready_clocks=np.zeros(list_length),
            ready_keys=np.zeros(list_length, u64),
        )

    def by_cell(self, values: Floats | Integers, dtype: type) -> Integers:
        """Return an array with a value for each cell, from one with a value for each node. Ghosts get 0."""
        flat: Integers = np.zeros(len(self.clock), dtype)
        flat[self.cells] = values.ravel()
        return flat

    def surface(self) -> Floats:
        """Return a flat copy of the nodes' clocks, without the ghosts."""
        return self.clock[self.cells]


@inline
def _find_minima(lattice: PaddedLattice, movable: Integers) -> np.int64:
    """List in `lattice.ready` the `movable` cells whose clock is no later than any neighbour's, and return how many.

    The ghosts' clocks are brought up to date first. Conditions are joined with & and counted by adding them, since a
    branch on a random clock cannot be predicted.
    """
    clock = lattice.clock
    may_fire = lattice.may_fire
    ready = lattice.ready
    for i in range(len(lattice.ghosts)):
        clock[lattice.ghosts[i]] = clock[lattice.originals[i]]

    layer = lattice.strides[0]  # the cells in the first and the last layer are all ghosts, and are skipped
    inner_cells = u64(len(clock)) - layer - layer
    for before in range(inner_cells):
        cell = before + layer
        may_fire[cell] = movable[cell] & (clock[cell] <= clock[before]) & (clock[cell] <= clock[cell + layer])
    for axis in range(1, len(lattice.strides)):
        stride = lattice.strides[axis]
        for i in range(inner_cells):
            cell = i + layer
            may_fire[cell] &= (clock[cell] <= clock[cell - stride]) & (clock[cell] <= clock[cell + stride])

    count = u64(0)
    for i in range(inner_cells):
        cell = i + layer
        ready[count] = cell  # the next cell overwrites it, unless it is counted
        count += u64(may_fire[cell])
    return np.int64(count)


@inline
def _fire(lattice: PaddedLattice, count: int, noise: int) -> None:
    """Add a random wait to the clocks of the first `count` cells in `lattice.ready`.

    Their clocks and keys are first gathered side by side, so that the draws can be vectorised.
    """
    ready = lattice.ready
    clocks = lattice.ready_clocks
    keys = lattice.ready_keys
    for i in range(u64(count)):
        clocks[i] = lattice.clock[ready[i]]
        keys[i] = lattice.keys[ready[i]]

    if noise == EXPONENTIAL:
        rounded_up = (count + _VECTOR - 1) & -_VECTOR
        for i in range(u64(rounded_up)):
            seed = event_seed(keys[i], clocks[i])
            clocks[i] = clock_after(clocks[i], exponential(seed))
    else:
        for i in range(u64(count)):
            seed = event_seed(keys[i], clocks[i])
            if noise == GAUSSIAN:
                wait = half_normal(seed)
            elif noise == UNIFORM:
                wait = 2 * uniform(seed)
            else:
                wait = 1.0
            clocks[i] = clock_after(clocks[i], wait)

    for i in range(u64(count)):
        lattice.clock[ready[i]] = clocks[i]


class WidthBounds(NamedTuple):
    """The two ways to bound the horizon's width, each of which may keep a local minimum from firing."""

    delta: float  # the moving window: a node waits if it is further than this ahead of the earliest clock
    link_chance: float  # small-world links: the chance that in a step a node also waits for its partner
    partners: Integers  # the cell that each cell is linked to


@inline
def _hold_back(lattice: PaddedLattice, count: int, bounds: WidthBounds, step: int) -> int:
    """Drop from the first `count` cells in `lattice.ready` those that a bound holds back, and return how many stay."""
    clock = lattice.clock
    ready = lattice.ready
    earliest = np.inf
    for i in range(u64(count)):
        earliest = min(earliest, clock[ready[i]])  # the global minimum is a local one

    step_salt = mix(u64(step) * GAMMA)
    kept = 0
    for i in range(u64(count)):
        cell = ready[i]
        consults_partner = uniform(mix(lattice.keys[cell] ^ step_salt)) < bounds.link_chance
        partner_is_earlier = clock[bounds.partners[cell]] < clock[cell]
        waits_for_partner = consults_partner & partner_is_earlier
        is_in_window = clock[cell] <= earliest + bounds.delta
        ready[u64(kept)] = cell
        kept += is_in_window & (not waits_for_partner)  # keeps the cell, with no branch to mispredict
    return kept


class PeLayout(NamedTuple):
    """How the cells are divided among PEs, and when each PE last worked."""

    movable: Integers  # 1 for each cell that is a node, and 0 for a ghost
    owner: Integers  # each cell's PE
    last_busy: Integers  # for each PE, the last step in which it had an event


@inline
def _count_busy(lattice: PaddedLattice, count: int, pes: PeLayout, step: int) -> int:
    """Return how many PEs own one of the first `count` cells in `lattice.ready`."""
    if len(pes.last_busy) == len(lattice.cells):  # each PE has one node
        return count
    busy = 0
    for i in range(u64(count)):
        pe = pes.owner[lattice.ready[i]]
        busy += pes.last_busy[pe] != step  # counts a PE at its first event, with no branch to mispredict
        pes.last_busy[pe] = step
    return busy


@kernel
def run_steps(
    lattice: PaddedLattice,
    noise: int,
    pes: PeLayout,
    bounds: WidthBounds,
    first: int,
    stop: int,
) -> tuple[int, int]:
    """Run the steps of the conservative scheme from `first` to `stop` - 1.

    Returns the number of events, and the number of steps in which a PE had one, summed over the PEs.
    """
    events = 0
    busy = 0
    for step in range(first, stop):
        count = int(_find_minima(lattice, pes.movable))
        if bounds.delta < np.inf or bounds.link_chance > 0:
            count = _hold_back(lattice, count, bounds, step)
        busy += _count_busy(lattice, count, pes, step)
        _fire(lattice, count, noise)
        events += count
    return events, busy


class ShiftedTiles(NamedTuple):
    """The tilings of Freeze-and-Shift, which phases take in turn, and the events of each tile."""

    interior: Integers  # a row for each tiling, with 1 for each cell that is neither a ghost nor on a frozen rim
    owner: Integers  # a row for each tiling, with each cell's tile
    spent: Integers  # each tile's events in the latest phase


@inline
def _keep_within_window(lattice: PaddedLattice, count: int, tile_of: Integers, spent: Integers, window: int) -> int:
    """Drop from the first `count` cells in `lattice.ready` those whose tile has spent its window of events.

    The cells that stay are added to their tiles' `spent`, and their number is returned.
    """
    ready = lattice.ready
    kept = 0
    for i in range(u64(count)):
        cell = ready[i]
        tile = tile_of[cell]
        fits = spent[tile] < window  # it is added as 0 or 1, with no branch to mispredict
        spent[tile] += fits
        ready[u64(kept)] = cell
        kept += fits
    return kept


@kernel
def run_phases(lattice: PaddedLattice, noise: int, tiles: ShiftedTiles, window: int, first: int, stop: int) -> int:
    """Run the phases of Freeze-and-Shift from `first` to `stop` - 1, and return the number of their events.

    A phase takes steps until every tile is frozen or has had `window` events.
    """
    events = 0
    spent = tiles.spent
    for phase in range(first, stop):
        turn = phase % len(tiles.interior)
        interior = tiles.interior[turn]
        tile_of = tiles.owner[turn]
        for tile in range(len(spent)):
            spent[tile] = 0
        while True:
            minima = _find_minima(lattice, interior)
            count = _keep_within_window(lattice, minima, tile_of, spent, window)
            if count == 0:
                break
            _fire(lattice, count, noise)
            events += count
    return events
