"""Draw the data figures that the paper's captions describe.

ℓ is the side of a tile, t₁ = ℓ²/4 is the number of events after which a 1D tile first freezes, and w² is the variance
of the clocks (LST).
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gridfas.horizon.compiled import Floats
from gridfas.horizon.paper import measures
from gridfas.horizon.paper.experiments import SHIFTS, TEETH, Results
from gridfas.horizon.paper.plotting import GUIDE, CaptionedFigure, plot_power_law, shades
from gridfas.report.page import BLUE, GREY, ORANGE, new_figure


def _mark_cuts(axes: Axes, tile: int) -> None:
    """Draw a thin line at each cut of the first tiling."""
    for cut in range(tile, TEETH * tile, tile):
        axes.axvline(cut, color=GREY, linewidth=0.5, zorder=0)


def _legend_beside(axes: Axes) -> None:
    """Add a legend to the right of a panel."""
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _plot_in_order(axes: Axes, surfaces: Mapping[str, xr.DataArray], nodes: slice) -> None:
    """Plot some `nodes` of surfaces that follow one another, from dark to light. Their keys are their labels."""
    for (label, surface), colour in zip(surfaces.items(), shades(len(surfaces)), strict=True):
        axes.plot(surface[nodes], color=colour, linewidth=1, label=label)


def single_runs(results: Results) -> CaptionedFigure:
    """Draw the width of five conservative runs against time, and three surfaces of the widest run."""
    ring = results["ring"]
    figure = new_figure(10, 3.4)
    width_axes, surface_axes = figure.subplots(1, 2)

    widest = int(ring.lst_width2.max("step").values.argmax())
    others = [run for run in range(5) if run != widest]
    for run in others[:4]:
        width_axes.plot(ring.step, ring.lst_width2[run], color=GREY, linewidth=0.7)
    width_axes.plot(ring.step, ring.lst_width2[widest], color=ORANGE, label="the widest run")
    width_axes.plot(ring.step, ring.lst_width2.mean("run"), color=BLUE, label=f"mean of {len(ring.run)} runs")
    width_axes.set(xlabel="step t", ylabel="w²")
    width_axes.legend()

    colours = shades(5)
    for number in (0, 2, 4):
        surface = ring.lst[widest, number]
        step = ring.profile_step.values[number]
        surface_axes.plot(surface - surface.mean(), color=colours[number], linewidth=0.5, label=f"t = {step:,}")
    surface_axes.set(xlabel="node", ylabel="LST − mean")
    surface_axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))

    final_widths = ring.lst_width2.values[:, -1]
    scatter = final_widths.std(ddof=1) / final_widths.mean()
    largest_range = (ring.lst_max - ring.lst_min).max().item()
    return CaptionedFigure(
        figure,
        f"The paper's figures 1 and 2: single conservative runs at L = {results.scale.ring:,}. Left, the width of "
        f"five runs; at the end it scatters by {scatter:.0%} of its mean. Right, profiles of "
        f"the widest. The largest height difference in any run is {largest_range:.0f}.",
    )


def first_windows(results: Results) -> CaptionedFigure:
    """Draw the clocks of one 1D tile at several moments of its first phase, and of its second."""
    tile = results.scale.tooth
    t1 = results.scale.first_freeze
    run = results["saw_windows"].isel(run=0)
    figure = new_figure(10, 3.4)
    first_axes, second_axes = figure.subplots(1, 2)

    first_phase = {}
    for share in (0.2, 0.5, 0.8):
        first_phase[f"{share} t₁"] = run.inside_lst.sel(phase=0, inside=round(share * t1))
    first_phase["frozen"] = run.lst[0]
    _plot_in_order(first_axes, first_phase, slice(tile))
    first_axes.plot([0, tile / 2, tile], [0, tile / 2, 0], label="slope 1", **GUIDE)

    second_phase = {"t₁": run.lst[0]}
    for share in (0.4, 0.8, 1.5):
        second_phase[f"{1 + share} t₁"] = run.inside_lst.sel(phase=1, inside=round(share * t1))
    second_phase["frozen"] = run.lst[1]
    shifted_tile = slice(tile // 2, tile + tile // 2)
    _plot_in_order(second_axes, second_phase, shifted_tile)

    first_axes.set_title("First window")
    second_axes.set_title("Second window, after a shift of ℓ/2")
    for axes in (first_axes, second_axes):
        axes.set(xlabel="node of the tile", ylabel="LST")
        _legend_beside(axes)
    caption = f"The paper's figures 4 and 5: one tile of ℓ = {tile} in its first two windows."
    return CaptionedFigure(figure, caption)


def _through_phases(dataset: xr.Dataset, name: str) -> Floats:
    """Return one series in the order of time, from a variable's samples within each phase and at each phase's end."""
    return np.column_stack([dataset[f"inside_{name}"], dataset[name]]).ravel()


def ten_shifts(results: Results) -> CaptionedFigure:
    """Draw the frozen surfaces of a real run's first phases, and below them how the width grows and oscillates."""
    tile = results.scale.tooth
    t1 = results.scale.first_freeze
    figure = new_figure(10, 5.6)
    surface_axes, growth_axes, oscillation_axes = figure.subplot_mosaic("AA;BC").values()

    surfaces = results["engine_saw"].lst.values[:SHIFTS]
    for surface, colour in zip(surfaces, shades(SHIFTS), strict=True):
        surface_axes.plot(surface, color=colour, linewidth=1)
    _mark_cuts(surface_axes, tile)
    surface_axes.set(xlabel="node", ylabel="LST")

    mean_run = results["saw_width"].mean("run")
    events = _through_phases(mean_run, "total_events") / TEETH
    widths = _through_phases(mean_run, "lst_width2")
    growth_axes.loglog(events, widths)
    ends = np.array([0.08, 0.8]) * t1
    above_curve = 3 * float(np.interp(ends[1], events, widths))
    plot_power_law(growth_axes, ends, above_curve, power=3, label="w ∝ t^(3/2)")
    growth_axes.set(xlabel="events a PE, t", ylabel="w²")
    growth_axes.legend()

    oscillation_axes.plot(events / t1, widths)
    oscillation_axes.axhline(tile**2 / 48, label="ℓ²/48, a perfect saw", **GUIDE)
    oscillation_axes.set(xlabel="t / t₁", ylabel="w²", ylim=(0, 1.25 * widths.max()))
    oscillation_axes.legend(loc="upper right")
    return CaptionedFigure(
        figure,
        f"The paper's figures 6 and 7: {SHIFTS} shifts with ℓ = {tile} on {TEETH} PEs. Above, the frozen surfaces, "
        "read from the LST history of a real run's Zarr store. Below, the width, sampled inside each window.",
    )


def _plot_odd_and_even(column: np.ndarray, surfaces: xr.DataArray, tile: int, window: str, linewidth: float) -> None:
    """Plot the surfaces after odd shifts in the upper of two panels, and after even ones in the lower.

    `window` is the window's size, as the titles give it.
    """
    colours = shades(SHIFTS // 2)
    for first_phase, parity in enumerate(("Odd", "Even")):
        axes = column[first_phase]
        for phase in reversed(range(first_phase, SHIFTS, 2)):  # the legend then has the order of the curves
            axes.plot(surfaces[phase], color=colours[phase // 2], linewidth=linewidth, label=f"shift {phase + 1}")
        _mark_cuts(axes, tile)
        axes.set(ylabel="LST", title=f"{parity} shifts, windows of {window}")
    column[-1].set_xlabel("node")


def short_windows(results: Results) -> CaptionedFigure:
    """Draw the surfaces after each shift, for two windows that end a phase before its tiles freeze."""
    tile = results.scale.tooth
    figure = new_figure(10.5, 5)
    left, right = figure.subplots(2, 2, sharex=True, sharey="col").T
    _plot_odd_and_even(left, results["saw_short"].lst[0], tile, window="ℓ", linewidth=0.3)
    _plot_odd_and_even(right, results["saw_half"].lst[0], tile, window="t₁/2", linewidth=1)
    for axes in right:
        _legend_beside(axes)
    return CaptionedFigure(
        figure,
        f"The paper's figures 8 and 9: short windows. Their captions give a window of ℓ = {tile} events (left), "
        "and the text gives t₁/2 (right).",
    )


def pyramid(results: Results) -> CaptionedFigure:
    """Draw the frozen clocks of a 2D tile, which form a pyramid, and a section through its middle."""
    tile = measures.setting(results["pyramid"], "tile")
    surface = results["pyramid"].lst.values[0, 0, :tile, :tile]
    figure = new_figure(10, 3.8)

    solid_axes = figure.add_subplot(1, 2, 1, projection="3d")
    x, y = np.indices(surface.shape)
    solid_axes.plot_surface(x, y, surface, cmap="viridis", rcount=40, ccount=40)
    ticks = [0, tile // 2, tile]
    solid_axes.set(xlabel="x", ylabel="y", zlabel="LST", xticks=ticks, yticks=ticks)

    section_axes = figure.add_subplot(1, 2, 2)
    section_axes.plot(surface[tile // 2], label="through the middle")
    section_axes.plot([0, tile / 2, tile], [0, tile / 4, 0], label="slope 1/2", **GUIDE)
    section_axes.set(xlabel="y", ylabel="LST")
    section_axes.legend()
    return CaptionedFigure(figure, f"The paper's figure 10: the frozen pyramid of a 2D tile with ℓ = {tile}.")
