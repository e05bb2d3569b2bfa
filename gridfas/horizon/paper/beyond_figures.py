"""Draw the figures for the questions that the paper leaves open."""

import numpy as np
from matplotlib.axes import Axes

from gridfas.horizon.paper import measures
from gridfas.horizon.paper.estimates import mean_of
from gridfas.horizon.paper.experiments import SMALL_TILE, WINDOWS, Results
from gridfas.horizon.paper.measures import steady_mean
from gridfas.horizon.paper.plotting import CaptionedFigure, plot_estimates, plot_power_law, shades, tick_at
from gridfas.report.page import BLUE, GREY, ORANGE, new_figure


def _plot_growth(axes: Axes, results: Results, window_name: str) -> None:
    """Plot the width against the phase for rings of several sizes, all with one of `WINDOWS`."""
    pe_counts = (*results.scale.saturating_pes[::2], results.scale.growing_pes)
    for pes, colour in zip(pe_counts, shades(len(pe_counts)), strict=True):
        ring = results[f"scaling_{window_name}_{pes}"]
        phases = ring.phase.values + 1
        widths = ring.lst_width2.values
        mean = widths.mean(axis=0)
        error = widths.std(axis=0, ddof=1) / np.sqrt(len(ring.run))
        axes.loglog(phases, mean, color=colour, linewidth=1, label=f"{pes:,} PEs")
        axes.fill_between(phases, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
    late = phases[-1] * np.array([0.03, 1])  # of the last and largest ring, which still grows
    plot_power_law(axes, late, 1.7 * mean[-1], power=2 / 3, label="β = 1/3")
    window = WINDOWS[window_name]
    title = f"Windows of {window} events" if window else "Full windows"
    axes.set(xlabel="phase", title=title)


def _plot_steady_widths(axes: Axes, results: Results) -> None:
    """Plot the steady width against the number of PEs, for each of `WINDOWS`."""
    pe_counts = results.scale.saturating_pes
    for name, colour in zip(WINDOWS, (BLUE, ORANGE), strict=True):
        rings = [results[f"scaling_{name}_{pes}"] for pes in pe_counts]
        widths = [mean_of(steady_mean(ring.lst_width2)) for ring in rings]
        plot_estimates(axes, pe_counts, widths, colour=colour, label=f"{name} windows")
    ends = np.array([pe_counts[1], pe_counts[-1]], float)
    plot_power_law(axes, ends, 0.6 * widths[-1].value, power=1, label="α = 1/2")
    axes.set(xscale="log", xlabel="PEs", title="Steady state")
    tick_at(axes, pe_counts)


def scaling(results: Results) -> CaptionedFigure:
    """Draw how the width under Freeze-and-Shift grows with time, and how its steady value grows with the PEs."""
    figure = new_figure(10.5, 3.6)
    full_axes, short_axes, steady_axes = figure.subplots(1, 3, sharey=True)
    _plot_growth(full_axes, results, "full")
    _plot_growth(short_axes, results, "short")
    _plot_steady_widths(steady_axes, results)
    full_axes.set(ylabel="w²")
    for axes in (full_axes, steady_axes):
        axes.legend(fontsize=8, loc="upper left")
    return CaptionedFigure(
        figure,
        f"The width under Freeze-and-Shift at the end of each phase, with ℓ = {SMALL_TILE}. Bands and bars are "
        f"standard errors. The ring of {results.scale.growing_pes:,} PEs is stopped while its width still grows.",
    )


def bounds(results: Results) -> CaptionedFigure:
    """Draw the steady width and the utilisation of conservative rings against their size, under each bound."""
    figure = new_figure(10, 3.2)
    width_axes, speed_axes = figure.subplots(1, 2)
    for bound, description in measures.BOUND_DESCRIPTIONS.items():
        sizes = measures.bounded_sizes(results, bound)
        rings = [results[f"bound_{bound}_{nodes}"] for nodes in sizes]
        widths = [mean_of(steady_mean(ring.lst_width2)) for ring in rings]
        speeds = [mean_of(steady_mean(ring.utilisation)) for ring in rings]
        label = description or "no bound"
        plot_estimates(width_axes, sizes, widths, label=label)
        plot_estimates(speed_axes, sizes, speeds, label=label)
    width_axes.set(yscale="log", ylabel="steady w²", yticks=[1, 3, 10, 30])
    speed_axes.set(ylabel="utilisation")
    for axes in (width_axes, speed_axes):
        axes.set(xscale="log", xlabel="nodes, L")
        tick_at(axes, results.scale.bounded_rings)
    speed_axes.legend()
    caption = "The two bounds on the conservative width that the paper cites, and what they cost in utilisation."
    return CaptionedFigure(figure, caption)


def _plot_one_round(axes: Axes, results: Results) -> None:
    """Plot the clocks of three 1D tiles before and after the rollbacks of one round, with the largest window."""
    arena = results.scale.arenas["1d"]
    window = arena.windows[-1]
    run = results[f"arena_1d_bare_{window}"].isel(run=0, x=slice(3 * arena.tile))
    nodes = np.arange(run.sizes["x"])
    axes.fill_between(nodes, run.lst, run.lst_ahead, color=GREY, alpha=0.4, label="undone")
    axes.plot(run.lst, linewidth=1, label="kept")
    axes.set(xlabel="node", ylabel="LST", title=f"One round of {window} events, worst case")
    axes.margins(y=0.2)
    axes.legend(ncols=2, loc="upper center")


def rollbacks(results: Results) -> CaptionedFigure:
    """Draw one optimistic round, and against the window both the share of wasted events and the size of a rollback."""
    figure = new_figure(10.5, 3.3)
    round_axes, waste_axes, cascade_axes = figure.subplots(1, 3)
    _plot_one_round(round_axes, results)

    for arena_name, style in (("1d", "o-"), ("2d", "s--")):
        standings = list(measures.standings(results, arena_name))
        windows = results.scale.arenas[arena_name].windows
        for model, colour in (("worst case", BLUE), ("Ising", ORANGE)):
            rows = [row for row in standings if row.scheme.endswith(model)]
            wasted = [row.wasted for row in rows]
            cascades = [row.cascade for row in rows if row.cascade]
            plot_estimates(waste_axes, windows, wasted, style, colour=colour, label=f"{arena_name.upper()}, {model}")
            plot_estimates(cascade_axes, windows, cascades, style, colour=colour)
    waste_axes.set(ylabel="share of events wasted", ylim=(0, 1))
    cascade_axes.set(ylabel="events undone by a rollback", yscale="log")
    for axes in (waste_axes, cascade_axes):
        axes.set(xscale="log", xlabel="window, events")
        tick_at(axes, results.scale.arenas["1d"].windows)
    waste_axes.legend(fontsize=8)
    return CaptionedFigure(
        figure,
        "The optimistic scheme. In the worst case every event changes its node; for Ising at the 2D critical "
        "temperature only a flip does.",
    )
