"""Every ensemble of the study, by name, at full and at quick size."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gridfas.horizon.compiled import NOISES
from gridfas.horizon.conservative import Conservative
from gridfas.horizon.ensemble import Ensemble
from gridfas.horizon.freeze_and_shift import FreezeAndShift
from gridfas.horizon.optimistic import Optimistic
from gridfas.horizon.scheme import Scheme
from gridfas.models.spins import Ising

RUNS = 8  # the fewest that give a usable standard error
ONSAGER = 2 / np.log(1 + np.sqrt(2))
TEETH = 5
SHIFTS = 10
PROFILE_MOMENTS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.5)  # in units of t₁, as is the next
WIDTH_MOMENTS = (0.004, 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4, 1.6, 1.8)
NODES_A_PE = (1, 2, 4, 8, 16, 32)
SMALL_TILE = 8
WINDOWS = {"full": None, "short": SMALL_TILE}  # the short one is both of the paper's: ℓ, and t₁/2
BOUNDS: dict[str, dict[str, float]] = {"free": {}, "delta": {"delta": 10.0}, "links": {"link_chance": 0.1}}
TEMPERATURES = (2.0, 2.15, 2.3, 2.45, 2.6, 2.75)
RINGS = (2, 16)
CRITICAL_ISING = Ising(temperature=2.269)
_NEEDED = {
    "speed": ["utilisation"],
    "pe": ["pe_utilisation"],
    "bound": ["utilisation", "lst_width2"],
    "growth": ["lst_width2"],
    "scaling": ["lst_width2"],
    "waiting": ["pe_events"],
    "ising": ["magnetisation"],
}

EnsembleSpec = tuple[str, Scheme, int]  # a name, a scheme and its number of runs


@dataclass(frozen=True)
class Arena:
    """A lattice on which the three schemes are compared, with the windows to try."""

    pes: tuple[int, ...]
    tile: int
    until: float
    windows: tuple[int, ...]


@dataclass(frozen=True)
class Scale:
    """The sizes of every ensemble: the paper's own, or those of the quick run."""

    name: str
    speeds: dict[str, tuple[int, tuple[int, ...], float]]  # axes, sides, and node updates for each side
    runs: int
    ring: int
    ring_steps: int
    growth_runs: int
    tooth: int
    deadlock_tile: int
    saturating_pes: tuple[int, ...]
    growing_pes: int
    growing_phases: int
    exponent_phases: int
    wide_tile: int
    bounded_rings: tuple[int, ...]
    ising_sides: tuple[int, int]
    ising_until: float
    arenas: dict[str, Arena]

    @property
    def first_freeze(self) -> int:
        """The paper's t₁."""
        return self.tooth**2 // 4

    @property
    def exact_ensemble(self) -> str:
        """The optimistic ensemble whose first run is held against the serial reference."""
        return f"arena_2d_ising_{self.arenas['2d'].windows[-1]}"


FULL = Scale(
    name="full",
    speeds={
        "exponential": (1, (32, 64, 128, 256, 512), 8e9),
        "uniform": (1, (32, 64, 128, 256), 4e8),
        "gaussian": (1, (32, 64, 128, 256), 4e8),
        "2d": (2, (16, 24, 32, 48, 64, 96), 2e9),
        "3d": (3, (8, 12, 16, 24), 8e8),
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
    arenas={"1d": Arena((16,), 64, 600.0, (16, 64, 256, 1024)), "2d": Arena((4, 4), 24, 48.0, (64, 256, 1024))},
)
QUICK = Scale(
    name="quick",
    speeds={
        "exponential": (1, (16, 32, 64, 128), 6e7),
        "uniform": (1, (16, 32, 64), 1e7),
        "gaussian": (1, (16, 32, 64), 1e7),
        "2d": (2, (12, 16, 32), 4e7),
        "3d": (3, (6, 8, 12), 1e7),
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
    arenas={"1d": Arena((4,), 32, 120.0, (16, 256)), "2d": Arena((2, 2), 12, 24.0, (32, 128))},
)


@dataclass(frozen=True)
class Results:
    """The dataset of each ensemble by name, with the scale at which they ran."""

    scale: Scale
    datasets: Mapping[str, xr.Dataset]

    def __getitem__(self, name: str) -> xr.Dataset:
        return self.datasets[name]


def _spread(most: int, count: int = 60) -> tuple[int, ...]:
    """From 1 to `most`, evenly on a logarithmic axis."""
    return tuple(np.unique(np.geomspace(1, most, count).round().astype(int)).tolist())


def _even_and_spread(most: int, even: int) -> tuple[int, ...]:
    return tuple(sorted({*_spread(most), *(max(most * k // even, 1) for k in range(1, even + 1))}))


def saturation_steps(nodes: int) -> int:
    """A number of steps that is several times what a ring takes to reach its steady width."""
    return int(4 * nodes**1.5)


def _conservative(scale: Scale) -> Iterator[EnsembleSpec]:
    """The conservative scheme's utilisation, its growth, and the bounds on its width."""
    for name, (axes, sides, work) in scale.speeds.items():
        noise = next((noise for noise in NOISES if noise == name), "exponential")
        for side in sides:
            steps = int(work / scale.runs / (side**axes + 50))
            moments: tuple[int, ...] = (steps // 8, steps)  # the first stretch is the approach to the steady state
            scheme = Conservative(pes=(side,) * axes, steps=steps, noise=noise, sample_at=moments, profile_at=())
            yield f"speed_{name}_{side}", scheme, scale.runs
    steps = scale.ring_steps
    moments, profiles = _even_and_spread(steps, 200), tuple(steps * k // 5 for k in range(1, 6))
    yield "ring", Conservative(pes=(scale.ring,), steps=steps, sample_at=moments, profile_at=profiles), scale.runs
    steps //= 12  # an exponent needs many independent patches, and no hint of saturation
    growth = Conservative(pes=(3 * scale.ring,), steps=steps, sample_at=_even_and_spread(steps, 80), profile_at=())
    yield "growth", growth, scale.growth_runs
    for tile in NODES_A_PE:
        steps = scale.ring_steps // 5
        scheme = Conservative(pes=(1024 // tile,), tile=tile, steps=steps, sample_at=(steps // 2, steps), profile_at=())
        yield f"pe_{tile}", scheme, RUNS
    for name, bound in BOUNDS.items():
        for nodes in scale.bounded_rings:
            steps = max(saturation_steps(nodes) if name == "free" else 0, scale.ring_steps // 5)
            if name != "free" or saturation_steps(nodes) <= 3 * scale.ring_steps:
                moments = tuple(steps * k // 40 for k in range(1, 41))
                scheme = Conservative(pes=(nodes,), steps=steps, sample_at=moments, profile_at=()).replace(**bound)
                yield f"bound_{name}_{nodes}", scheme, scale.runs


def _saw_teeth(scale: Scale) -> Iterator[EnsembleSpec]:
    """Freeze-and-Shift in 1D, whose frozen horizon is a saw."""

    def events(moments: tuple[float, ...]) -> tuple[int, ...]:
        return tuple(round(moment * scale.first_freeze) for moment in moments)

    saw = FreezeAndShift(pes=(TEETH,), tile=scale.tooth, phases=SHIFTS)
    yield "saw", saw, 1
    yield "saw_windows", saw.replace(phases=2, inside=events(PROFILE_MOMENTS)), RUNS
    yield "saw_width", saw.replace(inside=events(WIDTH_MOMENTS), profiles=False), RUNS
    yield "saw_short", saw.replace(window=scale.tooth), 1
    yield "saw_half", saw.replace(window=scale.first_freeze // 2), RUNS
    for noise in NOISES[1:]:
        first, runs = saw.replace(phases=1, noise=noise, kernel="steps"), 2 if noise == "constant" else RUNS
        yield f"saw_{noise}", first.replace(inside=events(PROFILE_MOMENTS) if noise == "constant" else ()), runs
    for pes in RINGS:
        yield f"waiting_{pes}", FreezeAndShift(pes=(pes,), tile=32, phases=50, kernel="steps", profiles=False), RUNS


def _pyramids(scale: Scale) -> Iterator[EnsembleSpec]:
    """Freeze-and-Shift in 2D, whose frozen tiles are pyramids, with two tilings and with three."""
    pyramid = FreezeAndShift(pes=(2, 2), tile=200, phases=1)
    yield "pyramid", pyramid, RUNS
    yield "pyramid_constant", pyramid.replace(noise="constant", kernel="steps", profiles=False), 2
    for tilings in (2, 3):
        shifted = pyramid.replace(tile=scale.deadlock_tile, phases=9, tilings=tilings)
        yield f"tilings_{tilings}", shifted.replace(profiles=False), RUNS
        yield f"tilings_{tilings}_surface", shifted.replace(sample_at=(8,)), 1


def _scaling(scale: Scale) -> Iterator[EnsembleSpec]:
    """The width under Freeze-and-Shift, against time and the number of PEs."""

    def ring(pes: int, tile: int, window: int | None, phases: int) -> FreezeAndShift:
        moments = tuple(number - 1 for number in _even_and_spread(phases, 80))
        return FreezeAndShift(
            pes=(pes,), tile=tile, phases=phases, window=window, kernel="steps", sample_at=moments, profiles=False
        )

    for name, window in WINDOWS.items():
        slower = 2 if window else 1
        for pes in scale.saturating_pes:
            yield f"scaling_{name}_{pes}", ring(pes, SMALL_TILE, window, slower * 2 * saturation_steps(pes)), RUNS
        pes = scale.growing_pes
        yield f"scaling_{name}_{pes}", ring(pes, SMALL_TILE, window, slower * scale.growing_phases), RUNS
        yield f"scaling_{name}", ring(4 * pes, SMALL_TILE, window, slower * scale.exponent_phases), scale.growth_runs
    wide = ring(scale.growing_pes, scale.wide_tile, None, scale.exponent_phases // 2)
    yield "scaling_wide", wide, max(scale.growth_runs // 2, RUNS)


def _ising(scale: Scale) -> Iterator[EnsembleSpec]:
    """Small Ising lattices around the critical temperature."""
    for side in scale.ising_sides:
        for temperature in TEMPERATURES:
            model = Ising(temperature=temperature)
            scheme = Optimistic(pes=(1, 1), tile=side, window=10**9, until=scale.ising_until, model=model)
            yield f"ising_{side}_{temperature}", scheme, scale.runs


def _side_by_side(scale: Scale) -> Iterator[EnsembleSpec]:
    """Every scheme in each arena."""
    for name, arena in scale.arenas.items():
        pes, tile, nodes = arena.pes, arena.tile, arena.tile ** len(arena.pes)
        for label, bound in BOUNDS.items():
            steps = int(arena.until * 4 * len(pes))
            scheme = Conservative(pes=pes, tile=tile, steps=steps, sample_at=range(4, steps + 1, 4), profile_at=())
            yield f"arena_{name}_{label}", scheme.replace(**bound), RUNS
        shifting = FreezeAndShift(pes=pes, tile=tile, phases=int(arena.until), kernel="steps", profiles=False)
        shifting = shifting.replace(sample_at=range(shifting.phases))
        yield f"arena_{name}_full", shifting, RUNS
        yield f"arena_{name}_short", shifting.replace(window=nodes), RUNS
        for label, model in (("bare", None), ("ising", CRITICAL_ISING)):
            for window in arena.windows:
                hopeful = Optimistic(pes=pes, tile=tile, window=window, until=arena.until, model=model)
                yield f"arena_{name}_{label}_{window}", hopeful, RUNS


def trimmed(name: str, dataset: xr.Dataset) -> xr.Dataset:
    """An ensemble's dataset with only the variables that the study uses."""
    return dataset[_NEEDED.get(name.partition("_")[0], list(dataset))]


def ensembles(scale: Scale) -> dict[str, Ensemble]:
    """Every ensemble by name. The name gives its seeds, so none changes when another is added."""
    found = {}
    for family in (_conservative, _saw_teeth, _pyramids, _scaling, _ising, _side_by_side):
        for name, scheme, runs in family(scale):
            seed = zlib.crc32(name.encode()) << 8
            found[name] = Ensemble(scheme, range(seed, seed + runs))
    return found
