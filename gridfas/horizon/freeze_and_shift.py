"""Freeze-and-Shift on bare clocks, by the engine's own kernel or in synchronous steps."""

from typing import Literal

import numpy as np
import xarray as xr

from gridfas.common.settings import Count, KeyedError
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.timeline import Timeline
from gridfas.horizon.compiled import NOISES, Floats, Noise
from gridfas.horizon.lockstep import PaddedLattice, run_phases
from gridfas.horizon.scheme import Moments, Scheme, check_moments, evenly, statistics_of, statistics_variables
from gridfas.kernels.events.lattice import SweepKernel
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.kernels.tile_data import TileData
from gridfas.models.horizon import Horizon
from gridfas.rules.rule import make_rule

_UNLIMITED = 2**62
_NEVER = 1e300
_MOST_TILINGS = 8
_MOST_TILES = 10**5
_CALL_COST = 10**5  # a call of the engine's kernel takes as long as this many node updates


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
        return self.sample_at or tuple(number - 1 for number in evenly(self.phases))

    @property
    def _tiling(self) -> LatticeTiling:
        return LatticeTiling(self._grid, self.pes, self.tilings)

    @property
    def _work(self) -> float:
        tile_nodes = self.tile ** len(self.pes)
        per_tile = tile_nodes + 8.0 * min(self.window or _UNLIMITED, tile_nodes * self.tile / 2)
        calls = self.phases + len(self._samples) * len(self.inside)
        return calls * self._pe_count * (per_tile + _CALL_COST * (self.kernel == "engine"))

    @property
    def _values(self) -> float:
        return len(self._samples) * (1.0 + len(self.inside)) * (5 + self._pe_count + self.profiles * self.nodes)

    def _check(self) -> None:
        if min(self.pes) < 2:
            raise KeyedError("pes", "needs 2 PEs or more along every axis, or there is no cut to shift")
        if self._pe_count > _MOST_TILES:
            raise KeyedError("pes", f"gives {self._pe_count:,} PEs, and the limit is {_MOST_TILES:,}. Use fewer")
        if self.tilings is not None and not 2 <= self.tilings <= _MOST_TILINGS:
            raise KeyedError("tilings", f"must be from 2 to {_MOST_TILINGS}, not {self.tilings}")
        if self.tile < (least := 2 * self._tiling.period):
            raise KeyedError("tile", f"must be {least} or more, to keep the tilings' rims apart, not {self.tile}")
        if self.sample_at == ():
            raise KeyedError("sample_at", "needs at least one phase; leave it out for the default")
        check_moments("sample_at", self._samples, 0, self.phases - 1)
        check_moments("inside", self.inside, 1, self.window or _UNLIMITED)

    def _run(self, seed: int) -> xr.Dataset:
        tiles = (_EngineTiles if self.kernel == "engine" else _SteppedTiles)(self, seed)
        window, rows, surfaces, spent, totals = self.window or _UNLIMITED, [], [], [], []
        done = total = 0
        for phase in self._samples:
            total += tiles.advance(done, phase, window)
            start = tiles.clock.copy()
            for budget in (*self.inside, window):
                # Each sample replays the phase from its start, so that sampling changes no surface.
                tiles.clock[...] = start
                events = tiles.advance(phase, phase + 1, budget)
                surface = tiles.surface()
                rows.append(statistics_of(surface))
                spent.append(tiles.spent.copy())
                totals.append(total + events)
                if self.profiles:
                    surfaces.append(surface)
            done, total = phase + 1, totals[-1]

        dims, sizes = ("phase", "inside"), (len(self._samples), len(self.inside) + 1)
        variables = statistics_variables(np.reshape(rows, (*sizes, -1)), dims)
        variables["pe_events"] = ((*dims, "pe"), np.reshape(spent, (*sizes, -1)))
        variables["total_events"] = (dims, np.reshape(totals, sizes))
        if self.profiles:
            variables["lst"] = ((*dims, *self._grid.dims), np.reshape(surfaces, (*sizes, *self.shape)))
        every = xr.Dataset(variables, {"phase": list(self._samples)})
        if not self.inside:
            return every.isel(inside=-1)
        early = every.isel(inside=slice(-1)).rename({name: f"inside_{name}" for name in variables})
        return every.isel(inside=-1).merge(early.assign_coords(inside=list(self.inside)), compat="equals", join="exact")


class _EngineTiles:
    """The tiles of a run, each advanced by one call of the engine's kernel, as in a task."""

    def __init__(self, scheme: FreezeAndShift, seed: int) -> None:
        self.tiling, self.spent = scheme._tiling, np.zeros(scheme._pe_count, np.int64)
        rule, grid = make_rule(Horizon(noise=scheme.noise)), scheme._grid
        self.kernel = SweepKernel(LatticeKernelSpace(rule, grid, has_seams=False), seed, Timeline(None, (_NEVER,)))
        self.clock = np.array(self.kernel.start(grid.whole, {}).clock)

    def advance(self, first: int, stop: int, budget: int) -> int:
        """Run the phases from `first` to `stop` - 1 with a window of `budget`, and count their events."""
        events = 0
        for phase in range(first, stop):
            for tile in range(len(self.spent)):
                box = self.tiling.region(phase, tile)
                where = self.tiling.grid.coordinates(box)
                data, self.spent[tile] = self.kernel.advance(box, TileData(self.clock[where], {}, {}, 0), budget)
                self.clock[where] = data.clock
            events += int(self.spent.sum())
        return events

    def surface(self) -> Floats:
        return self.clock.copy()


class _SteppedTiles:
    """The tiles of a run, all advanced together in synchronous steps. Its methods are those of `_EngineTiles`."""

    def __init__(self, scheme: FreezeAndShift, seed: int) -> None:
        self.lattice, self.noise = PaddedLattice.flat(scheme.shape, seed), NOISES.index(scheme.noise)
        self.clock, self.spent = self.lattice.clock, np.zeros(scheme._pe_count, np.int64)
        tiling, axes = scheme._tiling, tuple(range(len(scheme.pes)))
        interior = np.tile(np.pad(np.ones((scheme.tile - 2,) * len(axes)), 1), scheme.pes)
        shifts = [tiling.region(turn, 0).start for turn in range(tiling.period)]
        self.movable = np.array([self.lattice.lay(np.roll(interior, shift, axes), np.uint8) for shift in shifts])
        self.owner = np.array([self.lattice.lay(np.roll(scheme._owners(), shift, axes), np.uint32) for shift in shifts])

    def advance(self, first: int, stop: int, budget: int) -> int:
        return int(run_phases(self.lattice, self.noise, self.movable, self.owner, self.spent, budget, first, stop))

    def surface(self) -> Floats:
        return self.lattice.surface()
