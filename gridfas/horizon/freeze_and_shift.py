"""Run Freeze-and-Shift on bare clocks, either with the kernel of real runs (the *engine*) or in synchronous steps."""

from typing import Literal, NamedTuple, Protocol

import numpy as np
import xarray as xr

from gridfas.common.settings import Count, KeyedError
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.timeline import Timeline
from gridfas.horizon.compiled import NOISES, Floats, Integers, Noise
from gridfas.horizon.lockstep import PaddedLattice, ShiftedTiles, run_phases
from gridfas.horizon.scheme import (
    Moments,
    Scheme,
    SurfaceStatistics,
    check_moments,
    default_samples,
    statistics_of,
    statistics_variables,
)
from gridfas.kernels.events.lattice import SweepKernel
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.kernels.tile_data import TileData
from gridfas.models.horizon import Horizon
from gridfas.rules.rule import make_rule

_UNLIMITED = 2**62  # a window that no tile can spend
_NEVER = 1e300  # a time that no clock reaches
_MOST_TILINGS = 8
_MOST_TILES = 10**5
_CALL_COST = 10**5  # a call of the engine's kernel takes as long as this many node updates


class _TileSet(Protocol):
    """All tiles of one run, with a way to advance them.

    Attributes:
        clock: Every clock, in whatever layout suits the kernel. Writing an earlier copy into it rewinds the run.
        spent: Each tile's events in the latest phase.
    """

    clock: Floats
    spent: Integers

    def advance(self, first: int, stop: int, window: int) -> int:
        """Run the phases from `first` to `stop` - 1, with up to `window` events a tile, and return how many fired."""

    def surface(self) -> Floats:
        """Return a copy of the nodes' clocks."""


class _PhaseSample(NamedTuple):
    """What is recorded at the end of a sampled phase, or at a point within it."""

    statistics: SurfaceStatistics
    pe_events: Integers  # of each PE in this phase
    total_events: int  # of all PEs and phases so far
    surface: Floats | None  # None unless surfaces are kept


class FreezeAndShift(Scheme):
    """Freeze-and-Shift on bare clocks: in each phase every tile runs with its rim frozen, and then the cuts shift.

    `simulate` gives, after each `phase` of `sample_at`, `lst_min`, `lst_mean`, `lst_max`, `lst_width2`, `pe_events`
    (of each `pe` in that phase), `total_events` (of all PEs and phases so far) and the surface `lst`. The same
    variables, named `inside_…`, are taken within those phases.

    Attributes:
        pes: The number of PEs along each of 1 to 3 periodic axes.
        tile: The number of nodes along each side of a PE.
        phases: The number of phases.
        window: The most events of a tile in a phase. By default, it runs until it is frozen.
        noise: The law of a wait, of mean 1: `"exponential"`, `"uniform"`, `"gaussian"` (half-normal) or `"constant"`.
        tilings: The cuts shift by `tile / tilings`. The default is one more than there are axes, since the paper's 2
            deadlocks in 2D and 3D.
        kernel: `"engine"` is the kernel of real runs. `"steps"` runs all tiles in synchronous steps, which is much
            faster for small tiles, and freezes into the same surfaces, bit for bit.
        sample_at: The phases that are sampled, counted from 0. The default is 200, evenly spaced.
        inside: The counts of a tile's events at which a sampled phase is also sampled within.
        profiles: Whether to keep the surfaces.

    Raises:
        InputError: A value is not allowed, or a run would be too large.

    Examples:
        ```python
        saw = simulate(FreezeAndShift(pes=5, tile=200, phases=10))
        saw.lst.sel(run=0, phase=1).plot()
        ```
    """

    tile: Count
    phases: Count
    window: Count | None = None
    noise: Noise = "exponential"
    tilings: Count | None = None
    kernel: Literal["engine", "steps"] = "engine"
    sample_at: Moments | None = None
    inside: Moments = ()
    profiles: bool = True

    @property
    def _samples(self) -> tuple[int, ...]:
        """The phases that are sampled, counted from 0."""
        return self.sample_at or tuple(number - 1 for number in default_samples(self.phases))

    @property
    def _window(self) -> int:
        """The most events of a tile in a phase, as a number even if there is no limit."""
        return self.window or _UNLIMITED

    @property
    def _tiling(self) -> LatticeTiling:
        """The tiles of every phase, as a real run would cut them."""
        return LatticeTiling(self._grid, self.pes, self.tilings)

    @property
    def _work(self) -> float:
        """About how many node updates one run takes. Each sample inside a phase runs that phase again."""
        tile_nodes = self.tile ** len(self.pes)
        events_until_frozen = tile_nodes * self.tile / 2
        tile_work = tile_nodes + 8.0 * min(self._window, events_until_frozen)
        if self.kernel == "engine":
            tile_work += _CALL_COST
        phases_run = self.phases + len(self._samples) * len(self.inside)
        return phases_run * self._pe_count * tile_work

    @property
    def _values(self) -> float:
        """How many numbers one run returns."""
        numbers_a_sample = 5 + self._pe_count
        if self.profiles:
            numbers_a_sample += self.nodes
        return len(self._samples) * (1.0 + len(self.inside)) * numbers_a_sample

    def _check(self) -> None:
        """Refuse tiles that cannot be shifted, and samples that are out of order or outside the run."""
        if min(self.pes) < 2:
            raise KeyedError("pes", "needs 2 PEs or more along every axis, or there is no cut to shift")
        if self._pe_count > _MOST_TILES:
            raise KeyedError("pes", f"gives {self._pe_count:,} PEs, and the limit is {_MOST_TILES:,}. Use fewer")
        if self.tilings is not None and not 2 <= self.tilings <= _MOST_TILINGS:
            raise KeyedError("tilings", f"must be from 2 to {_MOST_TILINGS}, not {self.tilings}")
        least_tile = 2 * self._tiling.period
        if self.tile < least_tile:
            raise KeyedError("tile", f"must be {least_tile} or more, to keep the tilings' rims apart, not {self.tile}")
        if self.sample_at == ():
            raise KeyedError("sample_at", "needs at least one phase; leave it out for the default")
        check_moments("sample_at", self._samples, 0, self.phases - 1)
        check_moments("inside", self.inside, 1, self._window)

    def _run(self, seed: int) -> xr.Dataset:
        """Do one run up to its last sampled phase, and return its dataset."""
        tiles: _TileSet = _TILES_BY_KERNEL[self.kernel](self, seed)
        samples = []
        next_phase = 0
        events = 0
        for phase in self._samples:
            events += tiles.advance(next_phase, phase, self._window)
            samples += self._sample_phase(tiles, phase, events)
            next_phase = phase + 1
            events = samples[-1].total_events
        return self._dataset(samples)

    def _sample_phase(self, tiles: _TileSet, phase: int, earlier_events: int) -> list[_PhaseSample]:
        """Run one phase, and return a sample for each count of events in `inside` and a last one for its end.

        Each sample replays the phase from its start, so that sampling changes no surface.
        """
        start = tiles.clock.copy()
        samples = []
        for window in (*self.inside, self._window):
            tiles.clock[...] = start
            events = tiles.advance(phase, phase + 1, window)
            surface = tiles.surface()
            sample = _PhaseSample(
                statistics=statistics_of(surface),
                pe_events=tiles.spent.copy(),
                total_events=earlier_events + events,
                surface=surface if self.profiles else None,
            )
            samples.append(sample)
        return samples

    def _dataset(self, samples: list[_PhaseSample]) -> xr.Dataset:
        """Return the dataset of a run, from the samples of all its sampled phases in order."""
        dims = ("phase", "inside")
        sizes = (len(self._samples), len(self.inside) + 1)  # the last along `inside` is the phase's end
        statistics = [sample.statistics for sample in samples]
        pe_events = [sample.pe_events for sample in samples]
        total_events = [sample.total_events for sample in samples]
        variables = statistics_variables(np.reshape(statistics, (*sizes, -1)), dims)
        variables["pe_events"] = ((*dims, "pe"), np.reshape(pe_events, (*sizes, -1)))
        variables["total_events"] = (dims, np.reshape(total_events, sizes))
        if self.profiles:
            surfaces = np.array([sample.surface for sample in samples])
            variables["lst"] = ((*dims, *self._grid.dims), surfaces.reshape(*sizes, *self.shape))
        every_sample = xr.Dataset(variables, {"phase": list(self._samples)})

        at_ends = every_sample.isel(inside=-1)
        if not self.inside:
            return at_ends
        within = every_sample.isel(inside=slice(-1))
        within = within.rename({name: f"inside_{name}" for name in variables})
        within = within.assign_coords(inside=list(self.inside))
        return at_ends.merge(within, compat="equals", join="exact")


class _EngineTiles:
    """A `_TileSet` in which each tile is advanced by one call of the engine's kernel, as in a task of a real run."""

    def __init__(self, scheme: FreezeAndShift, seed: int) -> None:
        rule = make_rule(Horizon(noise=scheme.noise))
        grid = scheme._grid
        self.tiling = scheme._tiling
        space = LatticeKernelSpace(rule, grid, has_seams=False)
        self.kernel = SweepKernel(space, seed, Timeline(None, (_NEVER,)))
        self.clock = np.array(self.kernel.start(grid.whole, {}).clock)
        self.spent: Integers = np.zeros(scheme._pe_count, np.int64)

    def advance(self, first: int, stop: int, window: int) -> int:
        """Run the phases from `first` to `stop` - 1, tile by tile, and return the number of their events."""
        events = 0
        for phase in range(first, stop):
            for tile in range(len(self.spent)):
                box = self.tiling.region(phase, tile)
                nodes = self.tiling.grid.coordinates(box)
                before = TileData(self.clock[nodes], {}, {}, 0)
                after, tile_events = self.kernel.advance(box, before, window)
                self.clock[nodes] = after.clock
                self.spent[tile] = tile_events
            events += int(self.spent.sum())
        return events

    def surface(self) -> Floats:
        """Return a copy of the nodes' clocks."""
        return self.clock.copy()


class _SteppedTiles:
    """A `_TileSet` in which all tiles advance together, in synchronous steps."""

    def __init__(self, scheme: FreezeAndShift, seed: int) -> None:
        self.lattice = PaddedLattice.flat(scheme.shape, seed)
        self.noise = NOISES.index(scheme.noise)
        self.clock = self.lattice.clock
        self.spent: Integers = np.zeros(scheme._pe_count, np.int64)

        tiling = scheme._tiling
        shifts = [tiling.region(turn, 0).start for turn in range(tiling.period)]
        inner_shape = (scheme.tile - 2,) * len(scheme.pes)
        tile_interior = np.pad(np.ones(inner_shape), 1)  # a rim of zeros, one node thick
        self.tiles = ShiftedTiles(
            interior=self._shifted(np.tile(tile_interior, scheme.pes), shifts, np.uint8),
            owner=self._shifted(scheme._owners(), shifts, np.uint32),
            spent=self.spent,
        )

    def _shifted(self, values: Floats | Integers, shifts: list[tuple[int, ...]], dtype: type) -> Integers:
        """Return a row for each of `shifts`, which holds the nodes' `values` moved by it and laid out by cell."""
        axes = tuple(range(values.ndim))
        return np.array([self.lattice.by_cell(np.roll(values, shift, axes), dtype) for shift in shifts])

    def advance(self, first: int, stop: int, window: int) -> int:
        """Run the phases from `first` to `stop` - 1, and return the number of their events."""
        return int(run_phases(self.lattice, self.noise, self.tiles, window, first, stop))

    def surface(self) -> Floats:
        """Return a flat copy of the nodes' clocks."""
        return self.lattice.surface()


_TILES_BY_KERNEL: dict[str, type[_EngineTiles | _SteppedTiles]] = {"engine": _EngineTiles, "steps": _SteppedTiles}
