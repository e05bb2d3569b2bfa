"""Define every ensemble of the study, at full and at quick size.

An *ensemble* is a number of independent runs of one scheme, and the claims and figures find it by its name. A *ring*
is a periodic 1D lattice. Under Freeze-and-Shift its frozen clocks form a *saw*, with a *tooth* for each tile. ℓ is a
tile's side, and t₁ = ℓ²/4 is the number of events after which a 1D tile first freezes.
"""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridfas.horizon.compiled import Noise
from gridfas.horizon.conservative import Conservative
from gridfas.horizon.ensemble import Ensemble
from gridfas.horizon.freeze_and_shift import FreezeAndShift
from gridfas.horizon.optimistic import Optimistic
from gridfas.horizon.scheme import Scheme
from gridfas.models.spins import Ising

RUNS = 8  # the fewest that give a usable standard error
ONSAGER = 2 / np.log(1 + np.sqrt(2))  # the exact critical temperature of the 2D Ising model
TEETH = 5  # the PEs of a saw
SHIFTS = 10  # the phases of a saw

# When a saw's surface and its width are sampled within a phase, in units of t₁.
PROFILE_MOMENTS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.5)
WIDTH_MOMENTS = (0.004, 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4, 1.6, 1.8)

NODES_A_PE = (1, 2, 4, 8, 16, 32)  # at which the share of busy PEs is measured
SMALL_TILE = 8  # of the rings on which the width's scaling is measured
WINDOWS = {"full": None, "short": SMALL_TILE}  # the short one is both of the paper's: ℓ, and t₁/2
BOUNDS: dict[str, dict[str, float]] = {  # on the conservative width, as settings of the scheme
    "free": {},
    "delta": {"delta": 10.0},
    "links": {"link_chance": 0.1},
}
TEMPERATURES = (2.0, 2.15, 2.3, 2.45, 2.6, 2.75)
WAITING_PES = (2, 16)  # of the rings on which the workers' waiting is simulated
CRITICAL_ISING = Ising(temperature=2.269)
_USED_VARIABLES = {  # by the first word of an ensemble's name; other ensembles keep all
    "speed": ["utilisation"],
    "pe": ["pe_utilisation"],
    "bound": ["utilisation", "lst_width2"],
    "growth": ["lst_width2"],
    "scaling": ["lst_width2"],
    "waiting": ["pe_events"],
    "ising": ["magnetisation"],
}


class EnsembleSpec(NamedTuple):
    """An ensemble that has not yet been given its seeds."""

    name: str
    scheme: Scheme
    runs: int


@dataclass(frozen=True)
class SpeedSeries:
    """Lattices of growing size, from which the conservative scheme's utilisation is extrapolated."""

    axes: int
    sides: tuple[int, ...]
    work: float  # the node updates to spend on each side, in all its runs together
    noise: Noise = "exponential"


@dataclass(frozen=True)
class Arena:
    """A lattice on which the three schemes are compared."""

    pes: tuple[int, ...]
    tile: int
    until: float  # the simulated time
    windows: tuple[int, ...]  # that the optimistic scheme tries


@dataclass(frozen=True)
class Scale:
    """The sizes of every ensemble: the paper's own, or those of the quick run."""

    name: str
    speeds: dict[str, SpeedSeries]
    runs: int  # of the ensembles that need more than `RUNS`
    ring: int  # the nodes of the paper's conservative ring
    ring_steps: int  # its steps
    growth_runs: int  # of the ensembles that give a growth exponent
    tooth: int  # the nodes of a saw's tile
    deadlock_tile: int  # the side of the 2D tiles on which two tilings are compared with three
    saturating_pes: tuple[int, ...]  # the PEs of the rings that run until their width is steady
    growing_pes: int  # the PEs of a ring that stops while its width still grows
    growing_phases: int  # its phases
    exponent_phases: int  # the phases of the still larger rings that give a growth exponent
    wide_tile: int  # the nodes of a tile, in the one such ring that does not use `SMALL_TILE`
    bounded_rings: tuple[int, ...]  # the nodes of the rings that run under each of `BOUNDS`
    ising_sides: tuple[int, int]  # of the two lattices whose Binder cumulants cross
    ising_until: float  # their simulated time
    arenas: dict[str, Arena]

    @property
    def first_freeze(self) -> int:
        """The paper's t₁: the events after which a saw's tile first freezes."""
        return self.tooth**2 // 4

    @property
    def exact_ensemble(self) -> str:
        """The name of the optimistic ensemble whose first run is compared with the serial reference."""
        return f"arena_2d_ising_{self.arenas['2d'].windows[-1]}"


FULL = Scale(
    name="full",
    speeds={
        "exponential": SpeedSeries(axes=1, sides=(32, 64, 128, 256, 512), work=8e9),
        "uniform": SpeedSeries(axes=1, sides=(32, 64, 128, 256), work=4e8, noise="uniform"),
        "gaussian": SpeedSeries(axes=1, sides=(32, 64, 128, 256), work=4e8, noise="gaussian"),
        "2d": SpeedSeries(axes=2, sides=(16, 24, 32, 48, 64, 96), work=2e9),
        "3d": SpeedSeries(axes=3, sides=(8, 12, 16, 24), work=8e8),
    },
    runs=16,
    ring=10_000,
    ring_steps=100_000,
    growth_runs=64,
    tooth=1000,
    deadlock_tile=200,
    saturating_pes=(4, 8, 16, 32, 64, 128, 256),
    growing_pes=1024,
    growing_phases=3000,
    exponent_phases=400,
    wide_tile=32,
    bounded_rings=(30, 100, 300, 1000, 3000, 10_000),
    ising_sides=(8, 16),
    ising_until=1600.0,
    arenas={
        "1d": Arena(pes=(16,), tile=64, until=600.0, windows=(16, 64, 256, 1024)),
        "2d": Arena(pes=(4, 4), tile=24, until=48.0, windows=(64, 256, 1024)),
    },
)
QUICK = Scale(
    name="quick",
    speeds={
        "exponential": SpeedSeries(axes=1, sides=(16, 32, 64, 128), work=6e7),
        "uniform": SpeedSeries(axes=1, sides=(16, 32, 64), work=1e7, noise="uniform"),
        "gaussian": SpeedSeries(axes=1, sides=(16, 32, 64), work=1e7, noise="gaussian"),
        "2d": SpeedSeries(axes=2, sides=(12, 16, 32), work=4e7),
        "3d": SpeedSeries(axes=3, sides=(6, 8, 12), work=1e7),
    },
    runs=RUNS,
    ring=4000,
    ring_steps=10_000,
    growth_runs=RUNS,
    tooth=200,
    deadlock_tile=48,
    saturating_pes=(8, 16, 32),
    growing_pes=256,
    growing_phases=150,
    exponent_phases=60,
    wide_tile=16,
    bounded_rings=(30, 100, 300, 1000, 3000),
    ising_sides=(4, 8),
    ising_until=200.0,
    arenas={
        "1d": Arena(pes=(4,), tile=32, until=120.0, windows=(16, 256)),
        "2d": Arena(pes=(2, 2), tile=12, until=24.0, windows=(32, 128)),
    },
)


@dataclass(frozen=True)
class Results:
    """The dataset of each ensemble by name, with the scale at which they ran."""

    scale: Scale
    datasets: Mapping[str, xr.Dataset]

    def __getitem__(self, name: str) -> xr.Dataset:
        return self.datasets[name]

    def saw_with(self, noise: str) -> xr.Dataset:
        """Return the ensemble that holds the first phase of a saw with this noise."""
        if noise == "exponential":
            return self["saw_windows"]
        return self[f"saw_{noise}"]


def _even_moments(last: int, count: int) -> tuple[int, ...]:
    """Return `count` whole numbers that are evenly spaced, and end with `last`."""
    return tuple(last * number // count for number in range(1, count + 1))


def _even_and_logarithmic_moments(last: int, even_count: int) -> tuple[int, ...]:
    """Return rising numbers from 1 to `last`: `even_count` evenly spaced ones, and 60 on a logarithmic scale."""
    even = [max(moment, 1) for moment in _even_moments(last, even_count)]
    logarithmic = np.geomspace(1, last, 60).round().astype(int).tolist()
    return tuple(sorted({*even, *logarithmic}))


def saturation_steps(nodes: int) -> int:
    """Return a number of steps that is several times what a ring takes to reach its steady width."""
    return int(4 * nodes**1.5)


def _speeds(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield the conservative lattices of growing size whose utilisation is extrapolated."""
    for name, series in scale.speeds.items():
        for side in series.sides:
            step_work = side**series.axes + 50
            steps = int(series.work / scale.runs / step_work)
            scheme = Conservative(
                pes=(side,) * series.axes,
                steps=steps,
                noise=series.noise,
                sample_at=(steps // 8, steps),  # the first stretch is the approach to the steady state
                profile_at=(),
            )
            yield EnsembleSpec(f"speed_{name}_{side}", scheme, scale.runs)


def _conservative_rings(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield the paper's conservative ring, a larger one for the growth exponent, and rings with many nodes a PE."""
    steps = scale.ring_steps
    ring = Conservative(
        pes=(scale.ring,),
        steps=steps,
        sample_at=_even_and_logarithmic_moments(steps, 200),
        profile_at=_even_moments(steps, 5),
    )
    yield EnsembleSpec("ring", ring, scale.runs)

    steps = scale.ring_steps // 12  # an exponent needs many independent patches, and no hint of saturation
    growth = Conservative(
        pes=(3 * scale.ring,),
        steps=steps,
        sample_at=_even_and_logarithmic_moments(steps, 80),
        profile_at=(),
    )
    yield EnsembleSpec("growth", growth, scale.growth_runs)

    steps = scale.ring_steps // 5
    for tile in NODES_A_PE:
        scheme = Conservative(pes=(1024 // tile,), tile=tile, steps=steps, sample_at=(steps // 2, steps), profile_at=())
        yield EnsembleSpec(f"pe_{tile}", scheme, RUNS)


def _bounded_rings(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield conservative rings of each size under each of `BOUNDS`.

    A ring without a bound is left out if its width would take too long to level off.
    """
    for name, bound in BOUNDS.items():
        for nodes in scale.bounded_rings:
            steps = scale.ring_steps // 5
            if name == "free":
                if saturation_steps(nodes) > 3 * scale.ring_steps:
                    continue
                steps = max(steps, saturation_steps(nodes))
            free = Conservative(pes=(nodes,), steps=steps, sample_at=_even_moments(steps, 40), profile_at=())
            yield EnsembleSpec(f"bound_{name}_{nodes}", free.replace(**bound), scale.runs)


def _saws(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield the rings that show the saw of Freeze-and-Shift, with several windows and noises."""
    profile_events = tuple(round(moment * scale.first_freeze) for moment in PROFILE_MOMENTS)
    width_events = tuple(round(moment * scale.first_freeze) for moment in WIDTH_MOMENTS)
    saw = FreezeAndShift(pes=(TEETH,), tile=scale.tooth, phases=SHIFTS)
    yield EnsembleSpec("saw", saw, runs=1)
    yield EnsembleSpec("saw_windows", saw.replace(phases=2, inside=profile_events), RUNS)
    yield EnsembleSpec("saw_width", saw.replace(inside=width_events, profiles=False), RUNS)
    yield EnsembleSpec("saw_short", saw.replace(window=scale.tooth), runs=1)
    yield EnsembleSpec("saw_half", saw.replace(window=scale.first_freeze // 2), RUNS)

    first_phase = saw.replace(phases=1, kernel="steps")
    yield EnsembleSpec("saw_uniform", first_phase.replace(noise="uniform"), RUNS)
    yield EnsembleSpec("saw_gaussian", first_phase.replace(noise="gaussian"), RUNS)
    yield EnsembleSpec("saw_constant", first_phase.replace(noise="constant", inside=profile_events), runs=2)

    for pes in WAITING_PES:
        ring = FreezeAndShift(pes=(pes,), tile=32, phases=50, kernel="steps", profiles=False)
        yield EnsembleSpec(f"waiting_{pes}", ring, RUNS)


def _pyramids(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield Freeze-and-Shift in 2D, whose frozen tiles are pyramids, with two tilings and with three."""
    pyramid = FreezeAndShift(pes=(2, 2), tile=200, phases=1)
    yield EnsembleSpec("pyramid", pyramid, RUNS)
    unit_steps = pyramid.replace(noise="constant", kernel="steps", profiles=False)
    yield EnsembleSpec("pyramid_constant", unit_steps, runs=2)
    for tilings in (2, 3):
        shifted = pyramid.replace(tile=scale.deadlock_tile, phases=9, tilings=tilings)
        yield EnsembleSpec(f"tilings_{tilings}", shifted.replace(profiles=False), RUNS)
        yield EnsembleSpec(f"tilings_{tilings}_surface", shifted.replace(sample_at=(8,)), runs=1)


def _scaling_ring(pes: int, phases: int, window: int | None, tile: int = SMALL_TILE) -> FreezeAndShift:
    """Return a ring under Freeze-and-Shift that keeps no surfaces, and is sampled both early and late."""
    sampled_phases = tuple(number - 1 for number in _even_and_logarithmic_moments(phases, 80))
    return FreezeAndShift(
        pes=(pes,),
        tile=tile,
        phases=phases,
        window=window,
        kernel="steps",
        sample_at=sampled_phases,
        profiles=False,
    )


def _scaling(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield the rings that show how the width under Freeze-and-Shift depends on time and on the number of PEs."""
    for name, window in WINDOWS.items():
        stretch = 2 if window else 1  # short windows need more phases to get as far
        for pes in scale.saturating_pes:
            saturating = _scaling_ring(pes, stretch * 2 * saturation_steps(pes), window)
            yield EnsembleSpec(f"scaling_{name}_{pes}", saturating, RUNS)
        growing = _scaling_ring(scale.growing_pes, stretch * scale.growing_phases, window)
        yield EnsembleSpec(f"scaling_{name}_{scale.growing_pes}", growing, RUNS)
        largest = _scaling_ring(4 * scale.growing_pes, stretch * scale.exponent_phases, window)
        yield EnsembleSpec(f"scaling_{name}", largest, scale.growth_runs)
    wide = _scaling_ring(scale.growing_pes, scale.exponent_phases // 2, window=None, tile=scale.wide_tile)
    yield EnsembleSpec("scaling_wide", wide, max(scale.growth_runs // 2, RUNS))


def _ising(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield small Ising lattices around the critical temperature. Each is one tile, so nothing is rolled back."""
    for side in scale.ising_sides:
        for temperature in TEMPERATURES:
            model = Ising(temperature=temperature)
            scheme = Optimistic(pes=(1, 1), tile=side, window=10**9, until=scale.ising_until, model=model)
            yield EnsembleSpec(f"ising_{side}_{temperature}", scheme, scale.runs)


def _schemes_in(arena: Arena) -> Iterator[tuple[str, Scheme]]:
    """Yield each scheme that is compared in an arena, with the end of its ensemble's name."""
    steps = int(arena.until * 4 * len(arena.pes))
    conservative = Conservative(
        pes=arena.pes,
        tile=arena.tile,
        steps=steps,
        sample_at=range(4, steps + 1, 4),
        profile_at=(),
    )
    for label, bound in BOUNDS.items():
        yield label, conservative.replace(**bound)

    phases = int(arena.until)
    shifting = FreezeAndShift(
        pes=arena.pes,
        tile=arena.tile,
        phases=phases,
        kernel="steps",
        sample_at=range(phases),
        profiles=False,
    )
    tile_nodes = arena.tile ** len(arena.pes)
    yield "full", shifting
    yield "short", shifting.replace(window=tile_nodes)

    for label, model in (("bare", None), ("ising", CRITICAL_ISING)):
        for window in arena.windows:
            optimistic = Optimistic(pes=arena.pes, tile=arena.tile, window=window, until=arena.until, model=model)
            yield f"{label}_{window}", optimistic


def _side_by_side(scale: Scale) -> Iterator[EnsembleSpec]:
    """Yield every scheme in each arena."""
    for name, arena in scale.arenas.items():
        for label, scheme in _schemes_in(arena):
            yield EnsembleSpec(f"arena_{name}_{label}", scheme, RUNS)


def trimmed(name: str, dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset of the ensemble `name` with only the variables that the study uses."""
    family = name.partition("_")[0]
    return dataset[_USED_VARIABLES.get(family, list(dataset))]


def ensembles(scale: Scale) -> dict[str, Ensemble]:
    """Return every ensemble by name. The name gives its seeds, so none changes when another is added."""
    families = (_speeds, _conservative_rings, _bounded_rings, _saws, _pyramids, _scaling, _ising, _side_by_side)
    found = {}
    for family in families:
        for spec in family(scale):
            first_seed = zlib.crc32(spec.name.encode()) << 8  # which leaves room for 256 runs
            found[spec.name] = Ensemble(spec.scheme, range(first_seed, first_seed + spec.runs))
    return found
