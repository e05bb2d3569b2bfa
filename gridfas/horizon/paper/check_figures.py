"""Draw the figures that put the paper's numbers and formulas to the test."""

import numpy as np
from matplotlib.axes import Axes

from gridfas.horizon.paper import measures
from gridfas.horizon.paper.claims import FROZEN_SLOPES, PAPER_SPEED
from gridfas.horizon.paper.estimates import jackknife, mean_of
from gridfas.horizon.paper.experiments import NODES_A_PE, ONSAGER, TEMPERATURES, Results
from gridfas.horizon.paper.plotting import GUIDE, CaptionedFigure, plot_estimates, plot_power_law, tick_at
from gridfas.report.page import BLUE, GREEN, GREY, ORANGE, RED, new_figure


def deadlock(results: Results) -> CaptionedFigure:
    """Draw the events of each 2D phase with two tilings and with three, and the last surface of both."""
    tile = results.scale.deadlock_tile
    figure = new_figure(10, 3.1)
    event_axes, *surface_axes = figure.subplots(1, 3)
    for tilings, colour, axes in zip((2, 3), (RED, BLUE), surface_axes, strict=True):
        label = f"shifts of ℓ/{tilings}"
        events = results[f"tilings_{tilings}"].pe_events / (tile**3 / 12)
        by_phase = events.values.swapaxes(0, 1)
        plot_estimates(event_axes, events.phase + 1, map(mean_of, by_phase), colour=colour, label=label)

        last_surface = results[f"tilings_{tilings}_surface"].lst[0, -1]
        image = axes.imshow(last_surface.T, origin="lower", vmin=0)
        figure.colorbar(image)
        axes.set(title=f"LST after {len(events.phase)} phases, {label}", xlabel="x", ylabel="y")
    event_axes.set(xlabel="phase", ylabel="events a tile, over ℓ³/12", xticks=events.phase + 1)
    event_axes.legend(loc="lower right", bbox_to_anchor=(1, 0.1))
    return CaptionedFigure(
        figure,
        f"The paper's 2D shift on 2 × 2 tiles of ℓ = {tile}. Where the cuts of its two tilings cross, nodes are "
        "frozen in both and pin the surface at 0. Three tilings leave no such node.",
    )


def _plot_extrapolation(axes: Axes, results: Results, name: str) -> None:
    """Plot the utilisation of each lattice in the series `name`, with the fit that leads to an infinite lattice."""
    series = results.scale.speeds[name]
    speeds = [mean_of(runs) for runs in measures.steady_speeds(results, name)]
    fit = measures.speed_fit(series, [speed.value for speed in speeds])
    x = measures.size_terms(series)
    fit_x = np.linspace(0, x.max())
    axes.plot(fit_x, np.polyval(fit, fit_x), color=GREY, linewidth=1)
    plot_estimates(axes, x, speeds, "o")

    x_label = "1 / L"
    if series.axes > 1:
        x_label += f"^{measures.SIZE_EXPONENTS[series.axes]}"
    title = f"{series.axes}D: u = {measures.limiting_speed(results, name)}"
    axes.set(xlabel=x_label, ylabel="utilisation", title=title, xlim=(0, None))
    axes.locator_params(nbins=5)


def utilisation(results: Results) -> CaptionedFigure:
    """Draw how the conservative scheme's utilisation depends on the lattice's size, in 1D, 2D and 3D."""
    figure = new_figure(10, 3.1)
    for axes, name in zip(figure.subplots(1, 3), ("exponential", "2d", "3d"), strict=True):
        _plot_extrapolation(axes, results, name)
    caption = "Utilisation in the steady state against the lattice's side L, extrapolated to an infinite lattice."
    return CaptionedFigure(figure, caption)


def growth_and_mean_field(results: Results) -> CaptionedFigure:
    """Draw the growth of the conservative width, and the share of busy PEs beside the paper's formula for it."""
    figure = new_figure(10, 3.3)
    growth_axes, share_axes = figure.subplots(1, 2)

    ring = results["growth"]
    widths = ring.lst_width2.mean("run").values
    growth_axes.loglog(ring.step, widths, label=f"mean of {len(ring.run)} runs")
    late = ring.step.values[-1] * np.array([1 / 30, 1])
    plot_power_law(growth_axes, late, 1.6 * widths[-1], power=2 / 3, label="β = 1/3")
    growth_axes.set(xlabel="step t", ylabel="w²")
    growth_axes.legend()

    tiles = np.geomspace(1, NODES_A_PE[-1])
    share_axes.semilogx(tiles, 1 - (1 - PAPER_SPEED) ** tiles, label="1 − (1 − u)^ℓ", **GUIDE)
    measured = [measures.pe_utilisation(results, tile) for tile in NODES_A_PE]
    plot_estimates(share_axes, NODES_A_PE, measured, "o", label="measured")
    share_axes.set(xlabel="nodes a PE, ℓ", ylabel="PE utilisation")
    tick_at(share_axes, NODES_A_PE)
    share_axes.legend()
    return CaptionedFigure(
        figure,
        "Growth of the conservative width, and the mean-field PE utilisation. The formula treats nodes as "
        "independent, but two neighbours are never both minima.",
    )


def _plot_heights(axes: Axes, results: Results) -> None:
    """Plot how a 1D tile's plateau and its mean clock rise during the first phase, beside the paper's formulas."""
    tile = results.scale.tooth
    t1 = results.scale.first_freeze
    events = np.linspace(0, t1, 200)
    axes.plot(events / t1, measures.plateau_formula(tile, events), label="the paper's formulas", **GUIDE)
    axes.plot(events / t1, events / tile, **GUIDE)

    before_freeze = {"phase": 0, "inside": slice(0, t1)}
    for noise, marker in (("constant", "s"), ("exponential", "o")):
        saw = results.saw_with(noise).sel(before_freeze)
        plateaus = measures.plateau_heights(saw.inside_lst, tile)
        plot_estimates(axes, saw.inside / t1, map(mean_of, plateaus.T), marker, label=f"plateau, {noise} noise")
    saw = results.saw_with("exponential").sel(before_freeze)
    mean_clocks = saw.inside_lst_mean.values
    plot_estimates(axes, saw.inside / t1, map(mean_of, mean_clocks.T), "^", label="mean LST")
    axes.set(xlabel="t / t₁", ylabel="LST")
    axes.legend()


def _plot_frozen_teeth(axes: Axes, results: Results) -> None:
    """Plot the mean frozen clocks of a 1D tile for three noises, each with the slope that theory gives it."""
    tile = results.scale.tooth
    for noise, colour in (("exponential", ORANGE), ("gaussian", GREEN), ("uniform", RED)):
        frozen = results.saw_with(noise).lst.sel(phase=0)
        mean_tooth = measures.by_tile(frozen, tile).mean(axis=(0, 1))
        axes.plot(mean_tooth, color=colour, label=noise)
        slope = FROZEN_SLOPES[noise].value if noise in FROZEN_SLOPES else 1
        axes.plot([0, tile / 2], [0, slope * tile / 2], **GUIDE)
    axes.set(xlabel="node of the tile", ylabel="mean frozen LST")
    axes.legend()


def formulas(results: Results) -> CaptionedFigure:
    """Draw the first phase of a 1D tile beside the paper's formulas for its height and its slope."""
    figure = new_figure(10, 3.4)
    height_axes, slope_axes = figure.subplots(1, 2)
    _plot_heights(height_axes, results)
    _plot_frozen_teeth(slope_axes, results)
    return CaptionedFigure(
        figure,
        "The first window against the formulas. Left, the plateau and the mean LST. Right, frozen teeth for three "
        "noises of mean 1; the dashed slopes are E[η²]/2E[η], where the paper expects 1 for all.",
    )


def critical_point(results: Results) -> CaptionedFigure:
    """Draw the Binder cumulants of two Ising lattices, with the critical temperatures of Onsager and the paper."""
    figure = new_figure(6, 3.1)
    axes = figure.subplots()
    for side in results.scale.ising_sides:
        moments = measures.magnetisation_moments(results, side)
        cumulants = [jackknife(measures.binder, runs) for runs in moments]
        plot_estimates(axes, TEMPERATURES, cumulants, label=f"{side} × {side}")
    axes.axvline(ONSAGER, label="Onsager", **GUIDE)
    axes.axvline(2.609, color=RED, linewidth=1, label="as printed")
    axes.set(xlabel="temperature", ylabel="Binder cumulant")
    axes.legend(loc="lower left")
    return CaptionedFigure(figure, "Binder cumulants of two Ising lattices, which cross near the critical temperature.")
