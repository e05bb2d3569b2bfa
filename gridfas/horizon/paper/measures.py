"""Compute, from the datasets of the ensembles, the quantities that both the claims and the figures use.

A *speed* is the conservative scheme's utilisation, since that is also how fast its mean clock rises in a step. w² is
the variance of the clocks. KPZ is the Kardar–Parisi–Zhang law of growing surfaces.
"""

import json
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridfas.common.json_types import Json
from gridfas.horizon.compiled import Floats
from gridfas.horizon.paper.estimates import Estimate, exponent, jackknife, mean_of
from gridfas.horizon.paper.experiments import BOUNDS, TEMPERATURES, Results, SpeedSeries

# Under KPZ growth the speed exceeds its limit by a multiple of L^-(2 - 2α). α is 1/2 on a ring, and is known
# only from simulations in 2D (0.39) and 3D (0.31).
SIZE_EXPONENTS = {1: 1.0, 2: 1.22, 3: 1.38}  # 2 - 2α, by the number of axes
BOUND_DESCRIPTIONS = {
    "free": "",
    "delta": f"moving window Δ = {BOUNDS['delta']['delta']:g}",
    "links": f"small-world links p = {BOUNDS['links']['link_chance']:g}",
}


def setting(dataset: xr.Dataset, key: str) -> Json:
    """Return one setting of the scheme that made a dataset."""
    return json.loads(dataset.attrs["settings"])[key]


def steady_speeds(results: Results, name: str) -> list[Floats]:
    """Return each run's steady utilisation, in an array for each lattice of the series `name`."""
    sides = results.scale.speeds[name].sides
    return [results[f"speed_{name}_{side}"].utilisation.values[:, -1] for side in sides]


def size_terms(series: SpeedSeries) -> Floats:
    """Return the power of 1/L to which the excess speed is proportional, for each side L of a series of lattices."""
    return np.array(series.sides) ** -SIZE_EXPONENTS[series.axes]


def speed_fit(series: SpeedSeries, speeds: Sequence[float]) -> Floats:
    """Fit a polynomial in `size_terms` to the speeds of a series, and return its coefficients, the constant last.

    It has a second order only where there are enough sizes to fix one.
    """
    degree = 2 if len(series.sides) > 3 else 1
    return np.polyfit(size_terms(series), speeds, degree)


def limiting_speed(results: Results, name: str) -> Estimate:
    """Return the utilisation of an infinite lattice, extrapolated from the series `name`."""

    def limit(*speeds: float) -> float:
        """Return the fit's constant term, which is the speed of an infinite lattice."""
        return speed_fit(results.scale.speeds[name], speeds)[-1]

    return jackknife(limit, *steady_speeds(results, name))


def pe_utilisation(results: Results, tile: int) -> Estimate:
    """Return the steady share of PEs that have an event in a conservative step, if each has `tile` nodes."""
    return mean_of(results[f"pe_{tile}"].pe_utilisation[:, -1])


def growth_exponent(times: ArrayLike, widths2: ArrayLike, span: float) -> Estimate:
    """Return the exponent β of w² = c + A·t^2β, fitted over the last factor `span` of time.

    `widths2` has a row for each run. The fit is to the gain w²(t) − w²(t/4), which is free of the constant c.
    """
    times = np.asarray(times)
    late = np.geomspace(times[-1] / span, times[-1], 12)

    def beta(mean_widths2: Floats) -> float:
        """Return β for one curve of w², which is a mean over runs."""
        gain = np.interp(late, times, mean_widths2) - np.interp(late / 4, times, mean_widths2)
        return exponent(late, gain) / 2

    return jackknife(beta, widths2)


def steady_mean(values: xr.DataArray) -> Floats:
    """Return each run's average of a variable over the last two thirds of its time."""
    times = values[values.dims[1]].values
    is_late = times >= times[-1] / 3
    intervals = np.diff(times, prepend=0)
    return np.average(values.values[:, is_late], axis=1, weights=intervals[is_late])


def roughness_exponent(sizes: Sequence[int], widths2: list[Floats]) -> Estimate:
    """Return the exponent α of w² ∝ size^2α. `widths2` has, for each size, the steady w² of each run."""
    return jackknife(lambda *means: exponent(sizes, means) / 2, *widths2)


def bounded_sizes(results: Results, bound: str) -> list[int]:
    """Return the sizes of the rings that were run under one of `BOUNDS`."""
    return [nodes for nodes in results.scale.bounded_rings if f"bound_{bound}_{nodes}" in results.datasets]


def by_tile(surfaces: ArrayLike, tile: int) -> Floats:
    """Split the last axis of surfaces in two: the tiles of the unshifted tiling, and the nodes of each."""
    surfaces = np.asarray(surfaces)
    return surfaces.reshape(*surfaces.shape[:-1], -1, tile)


def flank_slopes(teeth: Floats) -> Floats:
    """Return how much the clocks rise from node to node, over the outer quarter at both ends of the last axis."""
    quarter = teeth.shape[-1] // 4
    left_rise = teeth[..., quarter] - teeth[..., 1]
    both_rises = left_rise + teeth[..., -1 - quarter] - teeth[..., -2]
    return both_rises / (2 * (quarter - 1))


def plateau_heights(surfaces: ArrayLike, tile: int) -> Floats:
    """Return, for each 1D surface, the mean clock in the middle twentieth of its tiles."""
    middle = slice(tile * 19 // 40, tile * 21 // 40)
    return by_tile(surfaces, tile)[..., middle].mean(axis=(-2, -1))


def plateau_formula(tile: int, events: float | Floats) -> Floats:
    """Return the height that the paper predicts for the flat middle of a 1D tile, after a number of events."""
    return (tile - np.sqrt(tile**2 - 4 * events)) / 2


def magnetisation_moments(results: Results, side: int) -> list[Floats]:
    """Return a table for each temperature, with a row of ⟨m²⟩ and ⟨m⁴⟩ for each run on an Ising lattice.

    The first fifth of a run is left out, so that its start is forgotten.
    """
    moments = []
    for temperature in TEMPERATURES:
        magnetisation = results[f"ising_{side}_{temperature}"].magnetisation.values
        settled = magnetisation[:, magnetisation.shape[1] // 5 :]
        powers = settled[..., None] ** np.array([2, 4])
        moments.append(powers.mean(axis=1))
    return moments


def binder(moments: Floats) -> float:
    """Return the Binder cumulant of the pair ⟨m²⟩ and ⟨m⁴⟩."""
    second, fourth = moments
    return 1 - fourth / (3 * second**2)


def _crossing_temperature(*moments: Floats) -> float:
    """Return the highest temperature at which the larger lattice's Binder cumulant falls below the smaller's, or NaN.

    `moments` are the smaller lattice's at each of `TEMPERATURES`, and then the larger's.
    """
    small, large = np.reshape([binder(pair) for pair in moments], (2, -1))
    gaps = large - small
    for index in reversed(range(len(TEMPERATURES) - 1)):
        cold, hot = TEMPERATURES[index : index + 2]
        cold_gap, hot_gap = gaps[index : index + 2]
        if cold_gap > 0 >= hot_gap:
            return cold + (hot - cold) * cold_gap / (cold_gap - hot_gap)
    return np.nan


def critical_temperature(results: Results) -> Estimate:
    """Return the Ising model's critical temperature, from where the Binder cumulants of two lattices cross."""
    small, large = results.scale.ising_sides
    return jackknife(
        _crossing_temperature,
        *magnetisation_moments(results, small),
        *magnetisation_moments(results, large),
    )


class Standing(NamedTuple):
    """How one scheme does on a lattice where all are compared. The last two values are None if it never rolls back."""

    scheme: str  # its name, as the page gives it
    window: int | None
    useful: Estimate  # the events that a PE keeps, for each exchange
    wasted: Estimate  # the share of all events that is undone
    width2: Estimate  # the variance of the clocks
    waves: Estimate | None = None  # the exchanges in a round that lead to a rollback
    cascade: Estimate | None = None  # the events that one rollback undoes


def _midway_means(dataset: xr.Dataset, until: float) -> dict[Hashable, Floats]:
    """Return each run's mean of every time series, while its mean clock goes from a quarter to a half of `until`."""
    mean_clock = dataset.lst_mean
    is_midway = (mean_clock.values >= until / 4) & (mean_clock.values <= until / 2)
    means = {}
    for name, variable in dataset.items():
        if variable.dims[:2] == mean_clock.dims:
            series = variable.values.reshape(*is_midway.shape, -1).mean(axis=2)  # over the PEs, if it has them
            means[name] = series.mean(axis=1, where=is_midway)
    return means


def _optimistic_standing(scheme: str, window: int, means: dict[Hashable, Floats], pes: tuple[int, ...]) -> Standing:
    """Return the standing of an optimistic ensemble, from its `_midway_means`."""
    fired = means["fired"]
    wasted = means["wasted"]
    exchanges = 1 + means["waves"]
    wasted_and_rollbacks = np.stack([wasted, means["rollbacks"]], axis=1)
    return Standing(
        scheme=scheme,
        window=window,
        useful=mean_of((fired - wasted) / exchanges / np.prod(pes)),
        wasted=mean_of(wasted / fired),
        width2=mean_of(means["lst_width2"]),
        waves=mean_of(means["waves"]),
        cascade=jackknife(lambda pair: np.divide(*pair), wasted_and_rollbacks),
    )


def standings(results: Results, name: str) -> Iterator[Standing]:
    """Yield each scheme's useful events, waste and width, on the lattice (or *arena*) that the scale calls `name`.

    There is a result for each bound of the conservative scheme, each window of Freeze-and-Shift, and each model and
    window of the optimistic scheme. All are means over the time in which the mean clock goes from a quarter to a half
    of the arena's `until`.
    """
    arena = results.scale.arenas[name]
    tile_nodes = arena.tile ** len(arena.pes)
    no_waste = Estimate(0.0, 0.0)
    for bound, description in BOUND_DESCRIPTIONS.items():
        means = _midway_means(results[f"arena_{name}_{bound}"], arena.until)
        yield Standing(
            scheme=f"Conservative, {description}" if description else "Conservative",
            window=None,
            useful=mean_of(means["utilisation"] * tile_nodes),
            wasted=no_waste,
            width2=mean_of(means["lst_width2"]),
        )
    for window_name in ("full", "short"):
        dataset = results[f"arena_{name}_{window_name}"]
        means = _midway_means(dataset, arena.until)
        yield Standing(
            scheme="Freeze-and-Shift",
            window=setting(dataset, "window"),
            useful=mean_of(means["pe_events"]),
            wasted=no_waste,
            width2=mean_of(means["lst_width2"]),
        )
    for model, scheme in (("bare", "Optimistic, worst case"), ("ising", "Optimistic, Ising")):
        for window in arena.windows:
            means = _midway_means(results[f"arena_{name}_{model}_{window}"], arena.until)
            yield _optimistic_standing(scheme, window, means, arena.pes)
