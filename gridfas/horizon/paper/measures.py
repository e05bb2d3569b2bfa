"""From datasets to the quantities that both the claims and the figures use."""

import json
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridfas.horizon.compiled import Floats
from gridfas.horizon.paper.estimates import Estimate, exponent, jackknife, mean_of
from gridfas.horizon.paper.experiments import BOUNDS, TEMPERATURES, Results

# Under KPZ growth the speed exceeds its limit by a multiple of L^-(2 - 2α). α is 1/2 on a ring, and is known
# only from simulations in 2D (0.39) and 3D (0.31).
SIZE_EXPONENTS = {1: 1.0, 2: 1.22, 3: 1.38}
BOUND_NAMES = {
    "free": "Conservative",
    "delta": f"Conservative, moving window Δ = {BOUNDS['delta']['delta']:g}",
    "links": f"Conservative, small-world links p = {BOUNDS['links']['link_chance']:g}",
}


def setting(dataset: xr.Dataset, key: str) -> Any:
    """One setting of the scheme that made a dataset."""
    return json.loads(dataset.attrs["settings"])[key]


def steady_speeds(results: Results, name: str) -> list[Floats]:
    """For each size, each run's utilisation."""
    return [results[f"speed_{name}_{side}"].utilisation.values[:, -1] for side in results.scale.speeds[name][1]]


def speed_fit(results: Results, name: str, speeds: Sequence[float]) -> Floats:
    """A polynomial in the finite-size term, with a second order where the sizes suffice to fix it."""
    axes, sides, _ = results.scale.speeds[name]
    return np.polyfit(np.array(sides) ** -SIZE_EXPONENTS[axes], speeds, 2 if len(sides) > 3 else 1)


def limiting_speed(results: Results, name: str) -> Estimate:
    """The utilisation of an infinite lattice, by extrapolation."""
    return jackknife(lambda *speeds: speed_fit(results, name, speeds)[-1], *steady_speeds(results, name))


def growth_exponent(times: ArrayLike, widths2: ArrayLike, span: float) -> Estimate:
    """The exponent β of w² = c + A·t^2β over the last factor `span` of time, from the gain since t/4, free of c."""
    times = np.asarray(times)
    late = np.geomspace(times[-1] / span, times[-1], 12)

    def beta(mean: Floats) -> float:
        return exponent(late, np.interp(late, times, mean) - np.interp(late / 4, times, mean)) / 2

    return jackknife(beta, widths2)


def steady(values: xr.DataArray) -> Floats:
    """Each run's time average over the last two thirds of its length."""
    times = values[values.dims[1]].values
    late = times >= times[-1] / 3
    return np.average(values.values[:, late], axis=1, weights=np.diff(times, prepend=0)[late])


def roughness_exponent(sizes: Sequence[int], widths2: list[Floats]) -> Estimate:
    """The exponent α of w² ∝ size^2α."""
    return jackknife(lambda *means: exponent(sizes, means) / 2, *widths2)


def bounded_sizes(results: Results, bound: str) -> list[int]:
    """The sizes of the rings that were run under a bound."""
    return [nodes for nodes in results.scale.bounded_rings if f"bound_{bound}_{nodes}" in results.datasets]


def by_tile(surfaces: ArrayLike, tile: int) -> Floats:
    """Unshifted 1D surfaces, with the last axis split into tiles."""
    return np.reshape(np.asarray(surfaces), (*np.shape(surfaces)[:-1], -1, tile))


def flank_slopes(teeth: Floats) -> Floats:
    """The rise a node over the outer quarter at both ends of the last axis."""
    far = teeth.shape[-1] // 4
    return (teeth[..., far] - teeth[..., 1] + teeth[..., -1 - far] - teeth[..., -2]) / (2 * (far - 1))


def plateau_heights(surfaces: ArrayLike, tile: int) -> Floats:
    """The mean clock in the middle twentieth of the tiles."""
    return by_tile(surfaces, tile)[..., tile * 19 // 40 : tile * 21 // 40].mean(axis=(-2, -1))


def plateau_formula(tile: int, events: float | Floats) -> Floats:
    """The paper's height of a 1D tile's plateau after a number of events."""
    return (tile - np.sqrt(tile**2 - 4 * events)) / 2


def magnetisation_moments(results: Results, side: int) -> list[Floats]:
    """For each temperature, each run's ⟨m²⟩ and ⟨m⁴⟩ once its start is forgotten."""
    series = (results[f"ising_{side}_{temperature}"].magnetisation.values for temperature in TEMPERATURES)
    return [(m[:, m.shape[1] // 5 :, None] ** np.array([2, 4])).mean(axis=1) for m in series]


def binder(moments: Floats) -> float:
    """The Binder cumulant, from ⟨m²⟩ and ⟨m⁴⟩."""
    return 1 - moments[1] / (3 * moments[0] ** 2)


def critical_temperature(results: Results) -> Estimate:
    """Where the Binder cumulant of the larger lattice falls below that of the smaller for good."""

    def crossing(*moments: Floats) -> float:
        small, large = np.reshape([binder(each) for each in moments], (2, -1))
        for (cold, before), (hot, after) in reversed(list(pairwise(zip(TEMPERATURES, large - small, strict=True)))):
            if before > 0 >= after:
                return cold + (hot - cold) * before / (before - after)
        return np.nan

    return jackknife(
        crossing, *(each for side in results.scale.ising_sides for each in magnetisation_moments(results, side))
    )


class Standing(NamedTuple):
    """How one scheme does in an arena. The last two values are None for schemes that never roll back."""

    scheme: str
    window: int | None
    useful: Estimate  # events a PE between two exchanges
    wasted: Estimate  # share of all events
    width2: Estimate
    waves: Estimate | None = None  # a round
    cascade: Estimate | None = None  # events undone by a rollback


def standings(results: Results, name: str) -> Iterator[Standing]:
    """How each scheme does in an arena, while the mean clock goes from a quarter to a half of its `until`."""
    arena, nothing = results.scale.arenas[name], Estimate(0.0, 0.0)

    def midway(label: str) -> dict[Hashable, Floats]:
        dataset = results[f"arena_{name}_{label}"]
        within = (dataset.lst_mean.values >= arena.until / 4) & (dataset.lst_mean.values <= arena.until / 2)
        series = {key: each.values for key, each in dataset.items() if each.dims[:2] == dataset.lst_mean.dims}
        return {
            key: each.reshape(*within.shape, -1).mean(axis=2).mean(axis=1, where=within) for key, each in series.items()
        }

    for label, scheme in BOUND_NAMES.items():
        means = midway(label)
        useful = mean_of(means["utilisation"] * arena.tile ** len(arena.pes))
        yield Standing(scheme, None, useful, nothing, mean_of(means["lst_width2"]))
    for label in ("full", "short"):
        means, window = midway(label), setting(results[f"arena_{name}_{label}"], "window")
        yield Standing("Freeze-and-Shift", window, mean_of(means["pe_events"]), nothing, mean_of(means["lst_width2"]))
    for label, scheme in (("bare", "Optimistic, worst case"), ("ising", "Optimistic, Ising")):
        for window in arena.windows:
            means = midway(f"{label}_{window}")
            fired, wasted = means["fired"], means["wasted"]
            yield Standing(
                scheme,
                window,
                mean_of((fired - wasted) / (1 + means["waves"]) / np.prod(arena.pes)),
                mean_of(wasted / fired),
                mean_of(means["lst_width2"]),
                mean_of(means["waves"]),
                jackknife(lambda both: both[0] / both[1], np.stack([wasted, means["rollbacks"]], axis=1)),
            )
