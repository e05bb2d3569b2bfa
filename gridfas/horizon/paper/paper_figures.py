"""The data figures that the paper's captions describe. Each function returns a figure and its caption."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridfas.horizon.compiled import Floats
from gridfas.horizon.paper import measures
from gridfas.horizon.paper.experiments import SHIFTS, TEETH, Results
from gridfas.report.page import BLUE, GREY, ORANGE, new_figure

Captioned = tuple[Figure, str]
GUIDE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9}
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}


def shades(count: int) -> Floats:
    """Colours for curves that follow one another."""
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def _mark_cuts(axes: Axes, tile: int) -> None:
    for cut in range(tile, TEETH * tile, tile):
        axes.axvline(cut, color=GREY, linewidth=0.5, zorder=0)


def single_runs(results: Results) -> Captioned:
    ring, figure = results["ring"], new_figure(10, 3.4)
    widths, profiles = figure.subplots(1, 2)
    widest = int(ring.lst_width2.max("step").values.argmax())
    for run in [run for run in range(5) if run != widest][:4]:
        widths.plot(ring.step, ring.lst_width2[run], color=GREY, linewidth=0.7)
    widths.plot(ring.step, ring.lst_width2[widest], color=ORANGE, label="the widest run")
    widths.plot(ring.step, ring.lst_width2.mean("run"), color=BLUE, label=f"mean of {len(ring.run)} runs")
    widths.set(xlabel="step t", ylabel="w²")
    widths.legend()
    for step, surface, colour in zip(ring.profile_step.values[::2], ring.lst[widest, ::2], shades(5)[::2], strict=True):
        profiles.plot(surface - surface.mean(), color=colour, linewidth=0.5, label=f"t = {step:,}")
    profiles.set(xlabel="node", ylabel="LST − mean")
    profiles.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    last = ring.lst_width2.values[:, -1]
    return figure, (
        f"The paper's figures 1 and 2: single conservative runs at L = {results.scale.ring:,}. Left, the width of "
        f"five runs; at the end it scatters by {last.std(ddof=1) / last.mean():.0%} of its mean. Right, profiles of "
        f"the widest. The largest height difference in any run is {(ring.lst_max - ring.lst_min).max().item():.0f}."
    )


def first_windows(results: Results) -> Captioned:
    tile, t1, run = results.scale.tooth, results.scale.first_freeze, results["saw_windows"].isel(run=0)
    figure = new_figure(10, 3.4)
    first, second = figure.subplots(1, 2)
    for share, colour in zip((0.2, 0.5, 0.8), shades(4), strict=False):
        surface = run.inside_lst.sel(phase=0, inside=round(share * t1))
        first.plot(surface[:tile], color=colour, linewidth=1, label=f"{share} t₁")
    first.plot(run.lst[0, :tile], color=shades(4)[-1], linewidth=1, label="frozen")
    first.plot([0, tile / 2, tile], [0, tile / 2, 0], label="slope 1", **GUIDE)
    curves = {"t₁": run.lst[0]}
    curves |= {f"{1 + share} t₁": run.inside_lst.sel(phase=1, inside=round(share * t1)) for share in (0.4, 0.8, 1.5)}
    for (label, surface), colour in zip({**curves, "frozen": run.lst[1]}.items(), shades(5), strict=True):
        second.plot(surface[tile // 2 : tile + tile // 2], color=colour, linewidth=1, label=label)
    for axes, title in ((first, "First window"), (second, "Second window, after a shift of ℓ/2")):
        axes.set(xlabel="node of the tile", ylabel="LST", title=title)
        axes.legend(**BESIDE)
    return figure, f"The paper's figures 4 and 5: one tile of ℓ = {tile} in its first two windows."


def ten_shifts(results: Results) -> Captioned:
    tile, t1, width = results.scale.tooth, results.scale.first_freeze, results["saw_width"].mean("run")
    figure = new_figure(10, 5.6)
    panels = figure.subplot_mosaic("AA;BC")
    for surface, colour in zip(results["engine_saw"].lst.values[:SHIFTS], shades(SHIFTS), strict=True):
        panels["A"].plot(surface, color=colour, linewidth=1)
    _mark_cuts(panels["A"], tile)
    panels["A"].set(xlabel="node", ylabel="LST")
    events = np.column_stack([width.inside_total_events, width.total_events]).ravel() / TEETH
    widths = np.column_stack([width.inside_lst_width2, width.lst_width2]).ravel()
    panels["B"].loglog(events, widths)
    guide = np.array([0.08, 0.8]) * t1
    panels["B"].plot(
        guide, 3 * np.interp(guide[1], events, widths) * (guide / guide[1]) ** 3, label="w ∝ t^(3/2)", **GUIDE
    )
    panels["B"].set(xlabel="events a PE, t", ylabel="w²")
    panels["B"].legend()
    panels["C"].plot(events / t1, widths)
    panels["C"].axhline(tile**2 / 48, label="ℓ²/48, a perfect saw", **GUIDE)
    panels["C"].set(xlabel="t / t₁", ylabel="w²", ylim=(0, 1.25 * widths.max()))
    panels["C"].legend(loc="upper right")
    return figure, (
        f"The paper's figures 6 and 7: {SHIFTS} shifts with ℓ = {tile} on {TEETH} PEs. Above, the frozen surfaces, "
        "read from the LST history of a real run's Zarr store. Below, the width, sampled inside each window."
    )


def short_windows(results: Results) -> Captioned:
    tile, figure = results.scale.tooth, new_figure(10.5, 5)
    columns = figure.subplots(2, 2, sharex=True, sharey="col").T
    for column, name, window, width in zip(columns, ("saw_short", "saw_half"), ("ℓ", "t₁/2"), (0.3, 1), strict=True):
        for first, axes in enumerate(column):
            for phase, colour in list(zip(range(first, SHIFTS, 2), shades(SHIFTS // 2), strict=True))[::-1]:
                axes.plot(results[name].lst[0, phase], color=colour, linewidth=width, label=f"shift {phase + 1}")
            _mark_cuts(axes, tile)
            axes.set(ylabel="LST", title=f"{('Odd', 'Even')[first]} shifts, windows of {window}", xlabel="node" * first)
    for axes in columns[-1]:
        axes.legend(**BESIDE)
    return figure, (
        f"The paper's figures 8 and 9: short windows. Their captions give a window of ℓ = {tile} events (left), "
        "and the text gives t₁/2 (right)."
    )


def pyramid(results: Results) -> Captioned:
    tile, figure = measures.setting(results["pyramid"], "tile"), new_figure(10, 3.8)
    surface = results["pyramid"].lst.values[0, 0, :tile, :tile]
    solid, section = figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)
    solid.plot_surface(*np.indices(surface.shape), surface, cmap="viridis", rcount=40, ccount=40)
    solid.set(xlabel="x", ylabel="y", zlabel="LST", xticks=[0, tile // 2, tile], yticks=[0, tile // 2, tile])
    section.plot(surface[tile // 2], label="through the middle")
    section.plot([0, tile / 2, tile], [0, tile / 4, 0], label="slope 1/2", **GUIDE)
    section.set(xlabel="y", ylabel="LST")
    section.legend()
    return figure, f"The paper's figure 10: the frozen pyramid of a 2D tile with ℓ = {tile}."
