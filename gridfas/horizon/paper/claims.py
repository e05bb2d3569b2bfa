"""Set each claim of the paper beside its measurement. Where the paper fails, the next claim gives what holds.

The symbols are the paper's. ℓ is a tile's side and L the lattice's, u is the share of nodes that fire in a step, and η
is a clock's increment. t₁ and t₂ are a PE's events up to its first and second freeze. w² is the variance of the
clocks, which grows as t^2β and levels off at L^2α. On a ring, the KPZ law of growing surfaces has β = 1/3 and α = 1/2.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.horizon.paper import measures
from gridfas.horizon.paper.estimates import ABOUT, Claim, Estimate, about, exponent, jackknife, mean_of
from gridfas.horizon.paper.experiments import FULL, ONSAGER, SHIFTS, WAITING_PES, WINDOWS, Results
from gridfas.horizon.paper.measures import by_tile, flank_slopes, setting, steady_mean
from gridfas.horizon.paper.waiting import busy_share


class StatedValue(NamedTuple):
    """A value from the paper or from theory."""

    text: str  # as its source writes it
    value: float
    error: float = 0.0


PAPER_SPEED = 0.246410  # the paper's u in 1D, with exponential noise
_ZERO_ALPHA_SLACK = ABOUT / 2  # an exponent α of 0 gets the same slack as one of 1/2

# The slope E[η²] / 2E[η] of a frozen tile, which is the mean overshoot of a renewal process.
FROZEN_SLOPES = {
    "uniform": StatedValue("2/3", 2 / 3),
    "gaussian": StatedValue("π/4", math.pi / 4),
}


def _exact(number: float) -> Estimate:
    """Return a counted number as an estimate with no error."""
    return Estimate(float(number), 0.0)


def _kpz_growth(text: str, beta: Estimate, source: str) -> Claim:
    """Return the claim that β is KPZ's 1/3. It must rule out 1/4, that of a linear (Edwards–Wilkinson) surface."""
    claim = about(text, "≈ 1/3", 1 / 3, beta, source)
    return replace(claim, rival=1 / 4)


def _deadlock(results: Results) -> Iterator[Claim]:
    """Yield the claims that 2D phases keep firing events, with the paper's two tilings and with three."""
    for tilings, shift, source in ((2, "ℓ/2 along both axes", "paper"), (3, "ℓ/3", "theory")):
        fired = results[f"tilings_{tilings}"].pe_events.sum("pe")
        phases = fired.sizes["phase"]
        live_phases = mean_of((fired > 0).sum("phase"))
        text = f"2D, shifts of {shift}: phases that fire any event, of {phases}"
        yield Claim(text, "all", phases, live_phases, source=source)
    events = results["tilings_2"].pe_events.mean("pe")
    ratio = mean_of(events[:, 1] / events[:, 0])
    yield about("2D, shifts of ℓ/2: events of the second phase over the first", "2", 2, ratio)


def _utilisation(results: Results) -> Iterator[Claim]:
    """Yield the claims on the share of nodes that fire in a conservative step on an infinite lattice."""
    for name, description, stated in (
        ("exponential", "1D, exponential noise", StatedValue("0.246410(7)", PAPER_SPEED, 7e-6)),
        ("uniform", "1D, uniform noise", StatedValue("0.267(4)", 0.267, 4e-3)),
        ("gaussian", "1D, “Gaussian” noise read as half-normal", StatedValue("0.258(5)", 0.258, 5e-3)),
        ("2d", "2D, exponential noise", StatedValue("0.1205(2)", 0.1205, 2e-4)),
    ):
        speed = measures.limiting_speed(results, name)
        yield Claim(f"Utilisation u, {description}", stated.text, stated.value, speed, expected_error=stated.error)


def _conservative_growth(results: Results) -> Iterator[Claim]:
    """Yield the claims on how fast the conservative width grows and, at the paper's own size, how far clocks spread."""
    growth = results["growth"]
    nodes = setting(growth, "pes")[0]
    beta = measures.growth_exponent(growth.step, growth.lst_width2, span=30)
    yield _kpz_growth(f"Growth exponent β at L = {nodes:,}", beta, "paper")

    if results.scale.ring == FULL.ring and results.scale.ring_steps == FULL.ring_steps:
        ring = results["ring"]
        largest_range = mean_of((ring.lst_max - ring.lst_min).max("step"))
        yield about("Largest height difference during a run (the paper's run 4)", "≈ 1600", 1600, largest_range)


def _pe_utilisation(results: Results) -> Iterator[Claim]:
    """Yield the claims that the paper's mean-field formula gives the share of PEs that are busy in a step."""
    for tile in (2, 4, 16):
        formula = 1 - (1 - PAPER_SPEED) ** tile
        ours = measures.pe_utilisation(results, tile)
        yield about(f"PE utilisation 1 − (1 − u)^ℓ at ℓ = {tile}", f"≈ {formula:.3f}", formula, ours)


def _minima_formula(results: Results) -> Iterator[Claim]:
    """Yield the claims that a product of steps Θ of the slopes φ counts the nodes that fire, with either sign."""
    ring = results["ring"]
    surfaces = ring.lst.values
    falls = np.diff(surfaces, prepend=surfaces[..., -1:]) < 0
    falls_next = np.roll(falls, -1, axis=-1)
    for sign, source, is_counted in (
        ("−", "paper", falls & falls_next),
        ("+", "theory", falls & ~falls_next),
    ):
        ratio = mean_of(is_counted.mean(axis=(1, 2)) / steady_mean(ring.utilisation))
        yield Claim(f"Mean of Θ(−φᵢ)Θ({sign}φᵢ₊₁) over the share of nodes that fire", "1", 1, ratio, source=source)


def _freezes(results: Results) -> Iterator[Claim]:
    """Yield the claims on how many events a 1D tile fires before it freezes, in its first two phases."""
    events = results["saw_windows"].pe_events.mean("pe").values
    first_phase = events[:, 0]
    first_freeze = mean_of(first_phase / results.scale.first_freeze)
    yield about(f"First freeze t₁ over ℓ²/4, at ℓ = {results.scale.tooth}", "≈ 1", 1, first_freeze)
    yield about("Second freeze t₂ over t₁", "≈ 3", 3, mean_of(events.sum(axis=1) / first_phase))


def _plateau(results: Results) -> Iterator[Claim]:
    """Yield the claims on the height of a 1D tile's flat middle, and on its mean clock, halfway to its first freeze."""
    tile = results.scale.tooth
    halfway = results.scale.first_freeze // 2
    plateau = float(measures.plateau_formula(tile, halfway))
    for noise in ("constant", "exponential"):
        surfaces = results.saw_with(noise).inside_lst.sel(phase=0, inside=halfway)
        height = mean_of(measures.plateau_heights(surfaces, tile))
        yield about(f"Plateau (ℓ − √(ℓ² − 4t))/2 at t₁/2, {noise} noise", f"≈ {plateau:.1f}", plateau, height)

    formula = plateau * (tile - plateau) / tile
    ours = mean_of(results["saw_windows"].inside_lst_mean.sel(phase=0, inside=halfway))
    yield about("Mean LST τ(ℓ − τ)/ℓ at t₁/2", f"≈ {formula:.1f}", formula, ours)


def _frozen_slopes(results: Results) -> Iterator[Claim]:
    """Yield the claims on how steeply the clocks of a frozen 1D tile rise from its rim, for each noise."""
    for noise in ("exponential", "constant", *FROZEN_SLOPES):
        frozen = results.saw_with(noise).sel(phase=0)
        slope = mean_of(flank_slopes(by_tile(frozen.lst, results.scale.tooth)))
        yield Claim(f"Frozen slope is the mean increment, {noise} noise", "1", 1, slope)
        if noise not in FROZEN_SLOPES:
            continue
        theory = FROZEN_SLOPES[noise]
        yield Claim(f"Frozen slope is E[η²]/2E[η], {noise} noise", theory.text, theory.value, slope, source="theory")
        events = mean_of(frozen.pe_events / results.scale.first_freeze)
        text = f"t₁ over ℓ²/4 is that slope, {noise} noise"
        yield about(text, f"≈ {theory.text}", theory.value, events, source="theory")


def _many_shifts(results: Results) -> Iterator[Claim]:
    """Yield the claims on the events and the width of a ring over its first `SHIFTS` phases."""
    t1 = results.scale.first_freeze
    saw = results["saw_width"]
    events = mean_of(saw.total_events[:, -1] / saw.sizes["pe"] / t1)
    yield about(f"Events a PE in {SHIFTS} shifts, over t₁", "≈ 20", 20, events)

    early = saw.inside_lst_width2.sel(phase=0, inside=slice(0.079 * t1, 0.801 * t1))
    growth = jackknife(lambda widths2: exponent(early.inside.values, widths2) / 2, early)
    yield about("Exponent of the width w from 0.08 t₁ to 0.8 t₁", "≈ 3/2", 1.5, growth)

    peaks = mean_of(saw.lst_width2[:, -1] / saw.lst_width2[:, 1])
    yield about("The width oscillates: w² at the tenth freeze over the second", "≈ 1", 1, peaks)

    half = results["saw_half"]
    half_range = (half.lst_max - half.lst_min).max("phase")
    full_range = (saw.lst_max - saw.lst_min).max("phase")
    ratio = jackknife(np.divide, half_range, full_range)
    yield Claim("Range of the LST with windows of t₁/2, over full ones", "< 1", 1, ratio, relation="<")


def _pyramid(results: Results) -> Iterator[Claim]:
    """Yield the claims on the slope and the number of events of a frozen 2D tile."""
    pyramid = results["pyramid"].sel(phase=0)
    tile = setting(pyramid, "tile")
    strips = pyramid.lst.values.reshape(len(pyramid.run), -1, tile, pyramid.sizes["y"])
    tiles = by_tile(strips, tile)  # by run, tile along x, row, tile along y, and column
    middle_rows = slice(tile * 9 // 20, tile * 11 // 20)
    slope = mean_of(flank_slopes(tiles[:, :, middle_rows]))
    yield about(f"2D pyramid at ℓ = {tile}: slope of its faces", "≈ 1/2", 0.5, slope)

    volume = tile**3 / 12
    yield about("2D pyramid: events over ℓ³/12", "≈ 1", 1, mean_of(pyramid.pe_events / volume))
    unit_steps = mean_of(results["pyramid_constant"].pe_events / volume)
    yield about("The same with unit steps, as for differential equations", "≈ 1", 1, unit_steps)
    yield about("The same, if unit steps give ℓ³/6", "≈ 2", 2, unit_steps, source="theory")


def _waiting(results: Results) -> Iterator[Claim]:
    """Yield the claims that two workers stay busy, although every exchange takes as long as a task."""
    for pes in WAITING_PES:
        ring = results[f"waiting_{pes}"]
        nodes = pes * setting(ring, "tile")
        tiling = LatticeTiling(Grid((nodes,), (None,)), (pes,))
        shares = [busy_share(tiling, events, workers=2, delay=events.mean()) for events in ring.pe_events.values]
        text = f"Compute never waits: busy share of 2 workers on {pes} tiles, delay = one task (simulated)"
        yield about(text, "≈ 1", 1, mean_of(shares))


def _ising(results: Results) -> Iterator[Claim]:
    """Yield the claims on the critical temperature of the 2D Ising model: the paper's value, and Onsager's."""
    ours = measures.critical_temperature(results)
    yield about("Critical temperature of the 2D Ising model", "≈ 2.609", 2.609, ours)
    yield about("The same, by Onsager's 2/ln(1 + √2)", f"≈ {ONSAGER:.3f}", ONSAGER, ours, source="theory")


def _exactness(results: Results) -> Iterator[Claim]:
    """Yield the claims that the study's clocks and spins are those of real runs, bit for bit."""
    real_clocks = results["engine_saw"].lst.values[:SHIFTS]
    study_clocks = results["saw"].lst.values[0]
    differing = _exact((real_clocks != study_clocks).sum())
    text = f"Clocks in {SHIFTS} phases of a real run's store that differ from the study's"
    yield Claim(text, "0", 0, differing, source="theory")

    real_spins = results["engine_ising"].spin.values[-1]
    study_spins = results[results.scale.exact_ensemble].spin.values[0]
    differing = _exact((real_spins != study_spins).sum())
    text = f"Spins of an optimistic Ising run that differ from the serial reference, of {study_spins.size:,}"
    yield Claim(text, "0", 0, differing, source="theory")


def _roughness(results: Results) -> Iterator[Claim]:
    """Yield the claims on whether the steady width under Freeze-and-Shift grows with the number of PEs."""
    all_sizes = results.scale.saturating_pes
    sizes = all_sizes[len(all_sizes) // 3 :]
    for name in WINDOWS:
        widths = [results[f"scaling_{name}_{pes}"].lst_width2 for pes in sizes]
        # The first phase's width is that of the teeth, which does not depend on the number of PEs.
        beyond_teeth = [steady_mean(width) - width.values[:, 0] for width in widths]
        alpha = measures.roughness_exponent(sizes, beyond_teeth)
        text = f"{name.capitalize()} windows: roughness exponent α, {sizes[0]} to {sizes[-1]} PEs"
        yield Claim(f"{text}, if the width saturates", "0", 0, alpha, slack=_ZERO_ALPHA_SLACK, unit=0.5)
        yield about(f"{text}, if KPZ", "≈ 1/2", 0.5, alpha, source="theory")


def _shifted_growth(results: Results) -> Iterator[Claim]:
    """Yield the claims that the width under Freeze-and-Shift grows in time as KPZ predicts."""
    for name in (*WINDOWS, "wide"):
        ring = results[f"scaling_{name}"]
        windows = "Short" if setting(ring, "window") else "Full"
        pes = setting(ring, "pes")[0]
        tile = setting(ring, "tile")
        beta = measures.growth_exponent(ring.phase + 1, ring.lst_width2, span=15)
        yield _kpz_growth(f"{windows} windows: growth exponent β, {pes:,} PEs of ℓ = {tile}, if KPZ", beta, "theory")


def _bounded_widths(results: Results) -> Iterator[Claim]:
    """Yield the claims that each bound keeps the conservative width from growing with the ring."""
    sizes = results.scale.bounded_rings[-2:]
    for bound, subject in (("delta", "A moving window bounds"), ("links", "Small-world links bound")):
        widths = [steady_mean(results[f"bound_{bound}_{nodes}"].lst_width2) for nodes in sizes]
        alpha = measures.roughness_exponent(sizes, widths)
        text = f"{subject} the width: α, L = {sizes[0]:,} to {sizes[1]:,}"
        yield Claim(text, "≤ 0", 0, alpha, slack=_ZERO_ALPHA_SLACK, relation="≤", unit=0.5)


def _rollback_teeth(results: Results) -> Iterator[Claim]:
    """Yield the claim that, in the worst case, rollbacks leave the clocks as a frozen rim would."""
    arena = results.scale.arenas["1d"]
    surfaces = results[f"arena_1d_bare_{arena.windows[-1]}"].lst
    slope = mean_of(flank_slopes(by_tile(surfaces, arena.tile)))
    yield about("Rollbacks leave the teeth of Freeze-and-Shift: their slope", "≈ 1", 1, slope)


_TOPICS = {
    "The 2D deadlock": [_deadlock],
    "The conservative scheme": [_utilisation, _conservative_growth, _pe_utilisation, _minima_formula],
    "Freeze-and-Shift in 1D": [_freezes, _plateau, _frozen_slopes, _many_shifts],
    "Freeze-and-Shift in 2D": [_pyramid],
    "Waiting, Ising and exactness": [_waiting, _ising, _exactness],
    "The paper's open questions": [_roughness, _shifted_growth, _bounded_widths, _rollback_teeth],
}


def all_claims(results: Results) -> dict[str, list[Claim]]:
    """Return every claim with its measurement, by topic."""
    claims: dict[str, list[Claim]] = {}
    for topic, groups in _TOPICS.items():
        claims[topic] = []
        for group in groups:
            claims[topic].extend(group(results))
    return claims
