"""Figures for the questions that the paper leaves open."""

import numpy as np

from gridfas.horizon.paper import measures
from gridfas.horizon.paper.check_figures import plot_estimates
from gridfas.horizon.paper.estimates import mean_of
from gridfas.horizon.paper.experiments import SMALL_TILE, WINDOWS, Results
from gridfas.horizon.paper.measures import steady
from gridfas.horizon.paper.paper_figures import GUIDE, Captioned, shades
from gridfas.report.page import BLUE, GREY, ORANGE, new_figure


def scaling(results: Results) -> Captioned:
    scale, figure = results.scale, new_figure(10.5, 3.6)
    *growths, sizes = figure.subplots(1, 3, sharey=True)
    counts = (*scale.saturating_pes[::2], scale.growing_pes)
    for axes, (name, window), colour in zip(growths, WINDOWS.items(), (BLUE, ORANGE), strict=True):
        for pes, shade in zip(counts, shades(len(counts)), strict=True):
            ring = results[f"scaling_{name}_{pes}"]
            phases, mean = ring.phase.values + 1, ring.lst_width2.values.mean(axis=0)
            error = ring.lst_width2.values.std(axis=0, ddof=1) / np.sqrt(len(ring.run))
            axes.loglog(phases, mean, color=shade, linewidth=1, label=f"{pes:,} PEs")
            axes.fill_between(phases, mean - error, mean + error, color=shade, alpha=0.25, linewidth=0)
        late = phases[-1] * np.array([0.03, 1])
        axes.plot(late, 1.7 * mean[-1] * (late / late[1]) ** (2 / 3), label="β = 1/3", **GUIDE)
        axes.set(xlabel="phase", title=f"Windows of {window} events" if window else "Full windows")
        widths = [mean_of(steady(results[f"scaling_{name}_{pes}"].lst_width2)) for pes in scale.saturating_pes]
        plot_estimates(sizes, scale.saturating_pes, widths, color=colour, label=f"{name} windows")
    ends = np.array(scale.saturating_pes)[[1, -1]]
    sizes.plot(ends, 0.6 * widths[-1].value * ends / ends[1], label="α = 1/2", **GUIDE)
    sizes.set(xscale="log", xlabel="PEs", title="Steady state")
    sizes.set_xticks(scale.saturating_pes, map(str, scale.saturating_pes))
    growths[0].set(ylabel="w²")
    for axes in (growths[0], sizes):
        axes.legend(fontsize=8, loc="upper left")
    return figure, (
        f"The width under Freeze-and-Shift at the end of each phase, with ℓ = {SMALL_TILE}. Bands and bars are "
        f"standard errors. The ring of {scale.growing_pes:,} PEs is stopped while its width still grows."
    )


def bounds(results: Results) -> Captioned:
    figure, rings = new_figure(10, 3.2), results.scale.bounded_rings
    widths, speeds = figure.subplots(1, 2)
    for bound, label in measures.BOUND_NAMES.items():
        sizes = measures.bounded_sizes(results, bound)
        for axes, variable in ((widths, "lst_width2"), (speeds, "utilisation")):
            estimates = (mean_of(steady(results[f"bound_{bound}_{nodes}"][variable])) for nodes in sizes)
            plot_estimates(axes, sizes, estimates, label=label.partition(", ")[2] or "no bound")
    widths.set(yscale="log", ylabel="steady w²", yticks=[1, 3, 10, 30])
    speeds.set(ylabel="utilisation")
    for axes in (widths, speeds):
        axes.set(xscale="log", xlabel="nodes, L")
        axes.set_xticks(rings, map(str, rings))
    speeds.legend()
    return figure, "The two bounds on the conservative width that the paper cites, and what they cost in utilisation."


def rollbacks(results: Results) -> Captioned:
    arena, figure = results.scale.arenas["1d"], new_figure(10.5, 3.3)
    profile, waste, cascades = figure.subplots(1, 3)
    run = results[f"arena_1d_bare_{arena.windows[-1]}"].isel(run=0, x=slice(3 * arena.tile))
    profile.fill_between(np.arange(run.sizes["x"]), run.lst, run.lst_ahead, color=GREY, alpha=0.4, label="undone")
    profile.plot(run.lst, linewidth=1, label="kept")
    profile.set(xlabel="node", ylabel="LST", title=f"One round of {arena.windows[-1]} events, worst case")
    profile.margins(y=0.2)
    profile.legend(ncols=2, loc="upper center")
    for name, style in (("1d", "o-"), ("2d", "s--")):
        rows = list(measures.standings(results, name))
        for model, colour in (("worst case", BLUE), ("Ising", ORANGE)):
            some, label = [row for row in rows if row.scheme.endswith(model)], f"{name.upper()}, {model}"
            windows = results.scale.arenas[name].windows
            plot_estimates(waste, windows, (row.wasted for row in some), style, color=colour, label=label)
            plot_estimates(cascades, windows, (row.cascade for row in some if row.cascade), style, color=colour)
    waste.set(ylabel="share of events wasted", ylim=(0, 1))
    cascades.set(ylabel="events undone by a rollback", yscale="log")
    for axes in (waste, cascades):
        axes.set(xscale="log", xlabel="window, events")
        axes.set_xticks(arena.windows, map(str, arena.windows))
    waste.legend(fontsize=8)
    return figure, (
        "The optimistic scheme. In the worst case every event changes its node; for Ising at the 2D critical "
        "temperature only a flip does."
    )
