"""What the paper says, each beside its measurement. Where the paper fails, the row after gives what holds."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.horizon.paper import measures
from gridfas.horizon.paper.estimates import ABOUT, Claim, Estimate, about, exponent, jackknife, mean_of
from gridfas.horizon.paper.experiments import FULL, ONSAGER, RINGS, SHIFTS, WINDOWS, Results
from gridfas.horizon.paper.measures import by_tile, flank_slopes, setting, steady
from gridfas.horizon.paper.waiting import busy_share

PAPER_SPEED = 0.246410
_FLAT = ABOUT / 2  # an exponent α of 0 gets the same slack as one of 1/2
OVERSHOOTS = {"uniform": ("2/3", 2 / 3), "gaussian": ("π/4", math.pi / 4)}  # E[η²] / 2E[η]


def _count(number: float) -> Estimate:
    return Estimate(float(number), 0.0)


def _kpz_growth(text: str, beta: Estimate, source: str) -> Claim:
    """The claim that β is KPZ's 1/3. It must rule out 1/4, which is that of a linear (Edwards–Wilkinson) surface."""
    return replace(about(text, "≈ 1/3", 1 / 3, beta, source), rival=1 / 4)


def _deadlock(results: Results) -> Iterator[Claim]:
    for tilings, shift, source in ((2, "ℓ/2 along both axes", "paper"), (3, "ℓ/3", "theory")):
        fired = results[f"tilings_{tilings}"].pe_events.sum("pe")
        text, phases = f"2D, shifts of {shift}: phases that fire any event, of {fired.sizes['phase']}", len(fired.phase)
        yield Claim(text, "all", phases, mean_of((fired > 0).sum("phase")), source=source)
    events = results["tilings_2"].pe_events.mean("pe")
    yield about(
        "2D, shifts of ℓ/2: events of the second phase over the first", "2", 2, mean_of(events[:, 1] / events[:, 0])
    )


def _conservative(results: Results) -> Iterator[Claim]:
    for name, text, stated, value, error in (
        ("exponential", "1D, exponential noise", "0.246410(7)", PAPER_SPEED, 7e-6),
        ("uniform", "1D, uniform noise", "0.267(4)", 0.267, 4e-3),
        ("gaussian", "1D, “Gaussian” noise read as half-normal", "0.258(5)", 0.258, 5e-3),
        ("2d", "2D, exponential noise", "0.1205(2)", 0.1205, 2e-4),
    ):
        yield Claim(f"Utilisation u, {text}", stated, value, measures.limiting_speed(results, name), error)

    ring, growth = results["ring"], results["growth"]
    beta = measures.growth_exponent(growth.step, growth.lst_width2, 30)
    yield _kpz_growth(f"Growth exponent β at L = {setting(growth, 'pes')[0]:,}", beta, "paper")
    if (results.scale.ring, results.scale.ring_steps) == (FULL.ring, FULL.ring_steps):
        spans = mean_of((ring.lst_max - ring.lst_min).max("step"))
        yield about("Largest height difference during a run (the paper's run 4)", "≈ 1600", 1600, spans)

    for tile in (2, 4, 16):
        formula, ours = 1 - (1 - PAPER_SPEED) ** tile, mean_of(results[f"pe_{tile}"].pe_utilisation[:, -1])
        yield about(f"PE utilisation 1 − (1 − u)^ℓ at ℓ = {tile}", f"≈ {formula:.3f}", formula, ours)

    falls = np.diff(ring.lst.values, prepend=ring.lst.values[..., -1:]) < 0
    falls_next = np.roll(falls, -1, axis=-1)
    for sign, source, counted in (("−", "paper", falls & falls_next), ("+", "theory", falls & ~falls_next)):
        ours = mean_of(counted.mean(axis=(1, 2)) / steady(ring.utilisation))
        yield Claim(f"Mean of Θ(−φᵢ)Θ({sign}φᵢ₊₁) over the share of nodes that fire", "1", 1, ours, source=source)


def _saw_teeth(results: Results) -> Iterator[Claim]:
    tile, t1, windows = results.scale.tooth, results.scale.first_freeze, results["saw_windows"]
    events = windows.pe_events.mean("pe").values
    yield about(f"First freeze t₁ over ℓ²/4, at ℓ = {tile}", "≈ 1", 1, mean_of(events[:, 0] / t1))
    yield about("Second freeze t₂ over t₁", "≈ 3", 3, mean_of(events.sum(axis=1) / events[:, 0]))

    plateau = float(measures.plateau_formula(tile, t1 // 2))
    for noise, name in (("constant", "saw_constant"), ("exponential", "saw_windows")):
        heights = measures.plateau_heights(results[name].inside_lst.sel(phase=0, inside=t1 // 2), tile)
        yield about(f"Plateau (ℓ − √(ℓ² − 4t))/2 at t₁/2, {noise} noise", f"≈ {plateau:.1f}", plateau, mean_of(heights))
    mean, ours = plateau * (tile - plateau) / tile, mean_of(windows.inside_lst_mean.sel(phase=0, inside=t1 // 2))
    yield about("Mean LST τ(ℓ − τ)/ℓ at t₁/2", f"≈ {mean:.1f}", mean, ours)

    for noise in ("exponential", "constant", *OVERSHOOTS):
        frozen = results["saw_windows" if noise == "exponential" else f"saw_{noise}"].sel(phase=0)
        slope = mean_of(flank_slopes(by_tile(frozen.lst, tile)))
        yield Claim(f"Frozen slope is the mean increment, {noise} noise", "1", 1, slope)
        if noise in OVERSHOOTS:
            stated, overshoot = OVERSHOOTS[noise]
            yield Claim(f"Frozen slope is E[η²]/2E[η], {noise} noise", stated, overshoot, slope, source="theory")
            yield about(
                f"t₁ over ℓ²/4 is that slope, {noise} noise",
                f"≈ {stated}",
                overshoot,
                mean_of(frozen.pe_events / t1),
                "theory",
            )

    width = results["saw_width"]
    total = mean_of(width.total_events[:, -1] / width.sizes["pe"] / t1)
    yield about(f"Events a PE in {SHIFTS} shifts, over t₁", "≈ 20", 20, total)
    early = width.inside_lst_width2.sel(phase=0, inside=slice(0.079 * t1, 0.801 * t1))
    growth = jackknife(lambda mean: exponent(early.inside.values, mean) / 2, early)
    yield about("Exponent of the width w from 0.08 t₁ to 0.8 t₁", "≈ 3/2", 1.5, growth)
    peaks = mean_of(width.lst_width2[:, -1] / width.lst_width2[:, 1])
    yield about("The width oscillates: w² at the tenth freeze over the second", "≈ 1", 1, peaks)
    spans = ((each.lst_max - each.lst_min).max("phase") for each in (results["saw_half"], width))
    yield Claim(
        "Range of the LST with windows of t₁/2, over full ones", "< 1", 1, jackknife(np.divide, *spans), relation="<"
    )


def _pyramid(results: Results) -> Iterator[Claim]:
    pyramid = results["pyramid"].sel(phase=0)
    tile = setting(pyramid, "tile")
    tiles = by_tile(pyramid.lst.values.reshape(len(pyramid.run), -1, tile, pyramid.sizes["y"]), tile)
    slope = mean_of(flank_slopes(tiles[:, :, tile * 9 // 20 : tile * 11 // 20]))
    yield about(f"2D pyramid at ℓ = {tile}: slope of its faces", "≈ 1/2", 0.5, slope)
    yield about("2D pyramid: events over ℓ³/12", "≈ 1", 1, mean_of(pyramid.pe_events / (tile**3 / 12)))
    unit_steps = mean_of(results["pyramid_constant"].pe_events / (tile**3 / 12))
    yield about("The same with unit steps, as for differential equations", "≈ 1", 1, unit_steps)
    yield about("The same, if unit steps give ℓ³/6", "≈ 2", 2, unit_steps, "theory")


def _waiting(results: Results) -> Iterator[Claim]:
    for pes in RINGS:
        ring = results[f"waiting_{pes}"]
        tiling = LatticeTiling(Grid((pes * setting(ring, "tile"),), (None,)), (pes,))
        shares = [busy_share(tiling, events, 2, events.mean()) for events in ring.pe_events.values]
        text = f"Compute never waits: busy share of 2 workers on {pes} tiles, delay = one task (simulated)"
        yield about(text, "≈ 1", 1, mean_of(shares))


def _ising(results: Results) -> Iterator[Claim]:
    crossing = measures.critical_temperature(results)
    yield about("Critical temperature of the 2D Ising model", "≈ 2.609", 2.609, crossing)
    yield about("The same, by Onsager's 2/ln(1 + √2)", f"≈ {ONSAGER:.3f}", ONSAGER, crossing, "theory")


def _exactness(results: Results) -> Iterator[Claim]:
    stored, direct = results["engine_saw"].lst.values[:SHIFTS], results["saw"].lst.values[0]
    text = f"Clocks in {SHIFTS} phases of a real run's store that differ from the study's"
    yield Claim(text, "0", 0, _count((stored != direct).sum()), source="theory")
    spins = results[results.scale.exact_ensemble].spin.values[0] != results["engine_ising"].spin.values[-1]
    text = f"Spins of an optimistic Ising run that differ from the serial reference, of {spins.size:,}"
    yield Claim(text, "0", 0, _count(spins.sum()), source="theory")


def _widths(results: Results) -> Iterator[Claim]:
    scale = results.scale
    for name in WINDOWS:
        sizes = scale.saturating_pes[len(scale.saturating_pes) // 3 :]
        widths = [results[f"scaling_{name}_{pes}"].lst_width2 for pes in sizes]
        # The first phase's width is that of the teeth, which does not depend on the number of PEs.
        alpha = measures.roughness_exponent(sizes, [steady(each) - each.values[:, 0] for each in widths])
        text = f"{name.capitalize()} windows: roughness exponent α, {sizes[0]} to {sizes[-1]} PEs"
        yield Claim(f"{text}, if the width saturates", "0", 0, alpha, slack=_FLAT, unit=0.5)
        yield about(f"{text}, if KPZ", "≈ 1/2", 0.5, alpha, "theory")
    for name in (*WINDOWS, "wide"):
        ring = results[f"scaling_{name}"]
        text = f"{'Short' if setting(ring, 'window') else 'Full'} windows: growth exponent β"
        text += f", {setting(ring, 'pes')[0]:,} PEs of ℓ = {setting(ring, 'tile')}, if KPZ"
        yield _kpz_growth(text, measures.growth_exponent(ring.phase + 1, ring.lst_width2, 15), "theory")
    for bound, text in (("delta", "A moving window bounds"), ("links", "Small-world links bound")):
        sizes = scale.bounded_rings[-2:]
        alpha = measures.roughness_exponent(sizes, [steady(results[f"bound_{bound}_{n}"].lst_width2) for n in sizes])
        text += f" the width: α, L = {sizes[0]:,} to {sizes[1]:,}"
        yield Claim(text, "≤ 0", 0, alpha, slack=_FLAT, relation="≤", unit=0.5)
    arena = scale.arenas["1d"]
    slope = mean_of(flank_slopes(by_tile(results[f"arena_1d_bare_{arena.windows[-1]}"].lst, arena.tile)))
    yield about("Rollbacks leave the teeth of Freeze-and-Shift: their slope", "≈ 1", 1, slope)


def all_claims(results: Results) -> dict[str, list[Claim]]:
    """Every claim with its measurement, by topic."""
    topics = {
        "The 2D deadlock": [_deadlock],
        "The conservative scheme": [_conservative],
        "Freeze-and-Shift in 1D": [_saw_teeth],
        "Freeze-and-Shift in 2D": [_pyramid],
        "Waiting, Ising and exactness": [_waiting, _ising, _exactness],
        "The paper's open questions": [_widths],
    }
    return {topic: [claim for part in parts for claim in part(results)] for topic, parts in topics.items()}
