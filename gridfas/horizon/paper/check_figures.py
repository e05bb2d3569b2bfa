"""Figures that put the paper's numbers and formulas to the test. Each comes with its caption."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gridfas.horizon.paper import measures
from gridfas.horizon.paper.claims import OVERSHOOTS, PAPER_SPEED
from gridfas.horizon.paper.estimates import Estimate, jackknife, mean_of
from gridfas.horizon.paper.experiments import NODES_A_PE, ONSAGER, TEMPERATURES, Results
from gridfas.horizon.paper.paper_figures import GUIDE, Captioned
from gridfas.report.page import BLUE, GREEN, GREY, ORANGE, RED, new_figure


def plot_estimates(axes: Axes, x: ArrayLike, estimates: Iterable[Estimate], style: str = "o-", **look: Any) -> None:
    """Plot values with their error bars."""
    values, errors = zip(*estimates, strict=True)
    axes.errorbar(x, values, errors, fmt=style, markersize=4, linewidth=1, **look)


def deadlock(results: Results) -> Captioned:
    tile, figure = results.scale.deadlock_tile, new_figure(10, 3.1)
    work, *maps = figure.subplots(1, 3)
    for tilings, colour, axes in zip((2, 3), (RED, BLUE), maps, strict=True):
        events, label = results[f"tilings_{tilings}"].pe_events / (tile**3 / 12), f"shifts of ℓ/{tilings}"
        estimates = map(mean_of, events.values.swapaxes(0, 1))
        plot_estimates(work, events.phase + 1, estimates, color=colour, label=label)
        figure.colorbar(axes.imshow(results[f"tilings_{tilings}_surface"].lst[0, -1].T, origin="lower", vmin=0))
        axes.set(title=f"LST after {len(events.phase)} phases, {label}", xlabel="x", ylabel="y")
    work.set(xlabel="phase", ylabel="events a tile, over ℓ³/12", xticks=events.phase + 1)
    work.legend(loc="lower right", bbox_to_anchor=(1, 0.1))
    return figure, (
        f"The paper's 2D shift on 2 × 2 tiles of ℓ = {tile}. Where the cuts of its two tilings cross, nodes are "
        "frozen in both and pin the surface at 0. Three tilings leave no such node."
    )


def utilisation(results: Results) -> Captioned:
    figure = new_figure(10, 3.1)
    for axes, name in zip(figure.subplots(1, 3), ("exponential", "2d", "3d"), strict=True):
        count, sides, _ = results.scale.speeds[name]
        power, speeds = (
            measures.SIZE_EXPONENTS[count],
            [mean_of(runs) for runs in measures.steady_speeds(results, name)],
        )
        x = np.array(sides) ** -power
        line, fit = np.linspace(0, x.max()), measures.speed_fit(results, name, [speed.value for speed in speeds])
        axes.plot(line, np.polyval(fit, line), color=GREY, linewidth=1)
        plot_estimates(axes, x, speeds, "o")
        title = f"{count}D: u = {measures.limiting_speed(results, name)}"
        axes.set(xlabel="1 / L" + f"^{power}" * (count > 1), ylabel="utilisation", title=title, xlim=(0, None))
        axes.locator_params(nbins=5)
    return figure, "Utilisation in the steady state against the lattice's side L, extrapolated to an infinite lattice."


def growth_and_mean_field(results: Results) -> Captioned:
    ring, figure = results["growth"], new_figure(10, 3.3)
    growth, share = figure.subplots(1, 2)
    mean, late = ring.lst_width2.mean("run").values, ring.step.values[-1] * np.array([1 / 30, 1])
    growth.loglog(ring.step, mean, label=f"mean of {len(ring.run)} runs")
    growth.plot(late, 1.6 * mean[-1] * (late / late[1]) ** (2 / 3), label="β = 1/3", **GUIDE)
    growth.set(xlabel="step t", ylabel="w²")
    tiles = np.geomspace(1, NODES_A_PE[-1])
    share.semilogx(tiles, 1 - (1 - PAPER_SPEED) ** tiles, label="1 − (1 − u)^ℓ", **GUIDE)
    measured = (mean_of(results[f"pe_{tile}"].pe_utilisation[:, -1]) for tile in NODES_A_PE)
    plot_estimates(share, NODES_A_PE, measured, "o", label="measured")
    share.set(xlabel="nodes a PE, ℓ", ylabel="PE utilisation")
    share.set_xticks(NODES_A_PE, map(str, NODES_A_PE))
    for axes in (growth, share):
        axes.legend()
    return figure, (
        "Growth of the conservative width, and the mean-field PE utilisation. The formula treats nodes as "
        "independent, but two neighbours are never both minima."
    )


def formulas(results: Results) -> Captioned:
    tile, t1, figure = results.scale.tooth, results.scale.first_freeze, new_figure(10, 3.4)
    heights, slopes = figure.subplots(1, 2)
    events = np.linspace(0, t1, 200)
    heights.plot(events / t1, measures.plateau_formula(tile, events), label="the paper's formulas", **GUIDE)
    heights.plot(events / t1, events / tile, **GUIDE)
    for name, noise, style in (("saw_constant", "constant", "s"), ("saw_windows", "exponential", "o")):
        early = results[name].sel(phase=0, inside=slice(0, t1))
        plateaus = measures.plateau_heights(early.inside_lst, tile)
        plot_estimates(heights, early.inside / t1, map(mean_of, plateaus.T), style, label=f"plateau, {noise} noise")
    plot_estimates(heights, early.inside / t1, map(mean_of, early.inside_lst_mean.values.T), "^", label="mean LST")
    heights.set(xlabel="t / t₁", ylabel="LST")
    for noise, colour in (("exponential", ORANGE), ("gaussian", GREEN), ("uniform", RED)):
        frozen = results["saw_windows" if noise == "exponential" else f"saw_{noise}"].lst.sel(phase=0)
        slopes.plot(measures.by_tile(frozen, tile).mean(axis=(0, 1)), color=colour, label=noise)
        slopes.plot([0, tile / 2], [0, OVERSHOOTS.get(noise, ("1", 1))[1] * tile / 2], **GUIDE)
    slopes.set(xlabel="node of the tile", ylabel="mean frozen LST")
    heights.legend()
    slopes.legend()
    return figure, (
        "The first window against the formulas. Left, the plateau and the mean LST. Right, frozen teeth for three "
        "noises of mean 1; the dashed slopes are E[η²]/2E[η], where the paper expects 1 for all."
    )


def critical_point(results: Results) -> Captioned:
    figure = new_figure(6, 3.1)
    axes = figure.subplots()
    for side in results.scale.ising_sides:
        cumulants = (jackknife(measures.binder, runs) for runs in measures.magnetisation_moments(results, side))
        plot_estimates(axes, TEMPERATURES, cumulants, label=f"{side} × {side}")
    axes.axvline(ONSAGER, label="Onsager", **GUIDE)
    axes.axvline(2.609, color=RED, linewidth=1, label="as printed")
    axes.set(xlabel="temperature", ylabel="Binder cumulant")
    axes.legend(loc="lower left")
    return figure, "Binder cumulants of two Ising lattices, which cross near the critical temperature."
