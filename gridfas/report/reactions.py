"""Draw the coverage of each species and the turnover frequency of each process, for a run of declared reactions."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gridfas.geometry.lattice.boxes import SUBLATTICE
from gridfas.report.page import Page, make_logarithmic, marker_for, new_figure, spread
from gridfas.store.layout import COUNT, COVERAGE, MEASURED, PROCESS, SPECIES

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_POINTS = 2000
_MOST_LINES = 20
_FEW_LINES = 7  # the house style has this many colours
_MOST_PANELS = 6
_MOST_ROWS = 500
_MOST_INTERVALS = 200  # over which slopes are taken, so that each holds enough events


def turnover(count: "DataArray") -> "DataArray":
    """Return the events in unit time, from a running `count` of events.

    Each value is for the interval that ends at its time, so the first time has none.
    """
    along = MEASURED if MEASURED in count.dims else "time"
    return count.diff(along) / count[along].diff(along)


def _draw_lines(axes: Axes, times: np.ndarray, columns: np.ndarray, drawstyle: str = "default") -> list[Line2D]:
    """Draw each column of a table against `times`, and return the lines."""
    if columns.shape[1] > _FEW_LINES:
        dark_then_light = np.r_[0:20:2, 1:20:2]
        axes.set_prop_cycle(color=colormaps["tab20"](dark_then_light))
    axes.set_xlabel("time")
    marker = marker_for(len(times), crowded=20)
    return axes.plot(times, columns, lw=1.2, marker=marker, drawstyle=drawstyle)


def _indices_of_largest(sizes: np.ndarray) -> np.ndarray:
    """Return the indices of the `_MOST_LINES` largest sizes, in rising order of index."""
    largest_first = np.argsort(-sizes, kind="stable")
    return np.sort(largest_first[:_MOST_LINES])


def _add_legend(figure: Figure, lines: list[Line2D], names: "DataArray") -> None:
    """Add a legend of the user's `names`. They are filled in last, since Matplotlib drops those that begin with _."""
    placeholders = ["x"] * len(lines)
    legend = figure.legend(lines, placeholders, loc="outside right upper", fontsize="small")
    for text, name in zip(legend.get_texts(), names.values.tolist(), strict=True):
        text.set_text(name[:40])


def _coverage_figure(panels: list["DataArray"]) -> Figure:
    """Draw each of `panels`, a table of coverages by time and species, with one legend for all."""
    species = panels[0][SPECIES]
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    legend_height = 0.2 * len(species)
    figure = new_figure(9.5, max(3.0 * rows, legend_height))
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        times = panel[panel.dims[0]].values
        lines = _draw_lines(axes, times, panel.values)
        axes.set(ylabel="coverage", ylim=(-0.02, 1.02))
        if SUBLATTICE in panel.coords:
            axes.set_title(panel[SUBLATTICE].item())
    _add_legend(figure, lines, species)
    return figure


def _add_coverages(page: Page, coverage: "DataArray") -> None:
    """Add the coverages of the commonest species against time, with a panel for each sublattice if there are any."""
    coverage = coverage[spread(len(coverage), _MOST_POINTS)].load()
    time_count, species_count = coverage.shape[:2]
    peaks = coverage.values.reshape(time_count, species_count, -1).max(axis=(0, 2))
    commonest = coverage[:, _indices_of_largest(peaks)]
    if commonest.ndim == 2:
        panels = [commonest]
    else:
        panel_count = min(commonest.shape[2], _MOST_PANELS)
        panels = [commonest[..., sublattice] for sublattice in range(panel_count)]

    caption = "The share of the nodes that hold each species."
    if sum(panel.size for panel in panels) < coverage.size:
        caption += " Only some species or sublattices are shown."
    page.heading("Coverages")
    page.figure(_coverage_figure(panels), caption)


def _add_turnover_figure(page: Page, count: "DataArray", cells: int, unit: str) -> None:
    """Add the turnover frequencies of the busiest processes against time, unless no process has any events."""
    rates = turnover(count) / cells
    busiest = _indices_of_largest(count.values[-1])
    active = [process for process in busiest if rates[:, process].any()]
    if not active:
        return
    values = rates.values[:, active]
    figure = new_figure(9.5, max(3.4, 0.2 * len(active)))
    axes = figure.subplots()
    times = count[count.dims[0]].values
    steps = np.vstack([values[:1], values])  # the first interval's step starts at the first time
    lines = _draw_lines(axes, times, steps, drawstyle="steps-pre")
    axes.set_ylabel(f"events per {unit} and unit time")
    means = values.mean(axis=0)
    if means.max() > 30 * means.min():
        make_logarithmic(axes, "y")
    _add_legend(figure, lines, count[PROCESS][active])
    page.figure(figure, f"The slope of each count. The {len(active)} processes with the most events are shown.")


def _add_turnover(page: Page, count: "DataArray", cells: int, unit: str) -> None:
    """Add a figure of the turnover frequencies, and a table of each process's events and its frequency late in the run.

    Frequencies are divided by the number of `cells`, and `unit` is what the page calls one.
    """
    count = count[spread(len(count), _MOST_INTERVALS + 1)].load()
    times = count[count.dims[0]].values
    totals = count.values[-1]
    processes = count[PROCESS].values.tolist()
    page.heading("Turnover frequencies")
    if len(times) < 2:
        page.table(zip(processes, totals.tolist(), strict=True), ("Process", "Events"))
        return
    _add_turnover_figure(page, count, cells, unit)

    middle = (len(times) - 1) // 2
    late_events = totals - count.values[middle]
    late_rates = late_events / (times[-1] - times[middle]) / cells
    rows = [
        (process, f"{total:,}", f"{rate:.4g}")
        for process, total, rate in zip(processes, totals, late_rates, strict=True)
    ]
    header = ("Process", "Events", f"Per {unit} and unit time, from {times[middle]:g} on")
    page.table(rows[:_MOST_ROWS], header)


def add_reactions(page: Page, dataset: "Dataset") -> list[str]:
    """Add the coverages and turnover frequencies, if the run has them, and return the names of the variables shown."""
    if PROCESS not in dataset.dims or not dataset[COUNT].size:
        return []
    sizes = dataset.lst.sizes
    cells = math.prod(sizes[dim] for dim in sizes if dim not in ("lst_phase", SUBLATTICE))
    unit = "cell" if SUBLATTICE in dataset.dims else "node"
    _add_coverages(page, dataset[COVERAGE])
    _add_turnover(page, dataset[COUNT], cells, unit)
    return [COUNT, COVERAGE]
