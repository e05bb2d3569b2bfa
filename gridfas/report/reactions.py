"""Pictures of a run with declared processes: coverages and turnover frequencies, by name."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gridfas.geometry.lattice.boxes import SUBLATTICE
from gridfas.report.page import Page, make_logarithmic, new_figure, spread
from gridfas.store.layout import COUNT, COVERAGE, PROCESS, SPECIES

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_POINTS, _MOST_LINES, _MOST_PANELS, _MOST_ROWS, _FEW_LINES = 2000, 20, 6, 500, 7
_MOST_INTERVALS = 200  # over which slopes are taken, so that each holds enough events


def turnover(count: "DataArray") -> "DataArray":
    """Events in unit time, over the interval that ends at each time but the first."""
    along = next(dim for dim in ("measured", "time") if dim in count.dims)
    return count.diff(along) / count[along].diff(along)


def _draw(axes: Axes, times: np.ndarray, lines: np.ndarray, drawstyle: str = "default") -> list[Line2D]:
    if lines.shape[1] > _FEW_LINES:
        axes.set_prop_cycle(color=colormaps["tab20"](np.r_[0:20:2, 1:20:2]))
    axes.set_xlabel("time")
    return axes.plot(times, lines, lw=1.2, marker="." * (len(times) < 20), drawstyle=drawstyle)


def _largest(sizes: np.ndarray) -> np.ndarray:
    """The places of the largest few, in their own order."""
    return np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LINES])


def _legend(figure: Figure, lines: list[Line2D], names: "DataArray") -> None:
    """Names are shown as they are, even if they begin with _."""
    legend = figure.legend(lines, ["x"] * len(lines), loc="outside right upper", fontsize="small")
    for text, name in zip(legend.get_texts(), names.values.tolist(), strict=True):
        text.set_text(name[:40])


def _add_coverages(page: Page, coverage: "DataArray") -> None:
    along = coverage.dims[0]
    coverage = coverage[spread(len(coverage), _MOST_POINTS)].load()
    shown = coverage[:, _largest(coverage.values.reshape(*coverage.shape[:2], -1).max(axis=(0, 2)))]
    panels = [shown] if shown.ndim == 2 else [shown[..., at] for at in range(min(shown.shape[2], _MOST_PANELS))]
    columns = min(len(panels), 3)
    figure = new_figure(9.5, max(3.0 * -(-len(panels) // columns), 0.2 * shown.shape[1]))
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(-(-len(panels) // columns), columns, place)
        lines = _draw(axes, panel[along].values, panel.values)
        axes.set(ylabel="coverage", ylim=(-0.02, 1.02))
        if SUBLATTICE in panel.coords:
            axes.set_title(panel[SUBLATTICE].item())
    _legend(figure, lines, shown[SPECIES])
    some = " Only some species or sublattices are shown." * (sum(panel.size for panel in panels) < coverage.size)
    page.heading("Coverages")
    page.figure(figure, f"The share of the nodes that hold each species.{some}")


def _add_turnover(page: Page, count: "DataArray", cells: int, unit: str) -> None:
    count = count[spread(len(count), _MOST_INTERVALS + 1)].load()
    times, totals = count[count.dims[0]].values, count.values[-1]
    page.heading("Turnover frequencies")
    if len(times) < 2:
        page.table(zip(count[PROCESS].values.tolist(), totals.tolist(), strict=True), ("Process", "Events"))
        return
    rates = turnover(count) / cells
    if len(active := [at for at in _largest(totals) if rates[:, at].any()]):
        figure, values = new_figure(9.5, max(3.4, 0.2 * len(active))), rates.values[:, active]
        axes, means = figure.subplots(), values.mean(axis=0)
        lines = _draw(axes, times, np.vstack([values[:1], values]), drawstyle="steps-pre")
        axes.set_ylabel(f"events per {unit} and unit time")
        if means.max() > 30 * means.min():
            make_logarithmic(axes.yaxis)
        _legend(figure, lines, count[PROCESS][active])
        page.figure(figure, f"The slope of each count. The {len(active)} processes with the most events are shown.")
    middle = (len(times) - 1) // 2
    late = (totals - count.values[middle]) / (times[-1] - times[middle]) / cells
    rows = zip(count[PROCESS].values.tolist(), map("{:,}".format, totals), map("{:.4g}".format, late), strict=True)
    page.table(list(rows)[:_MOST_ROWS], ("Process", "Events", f"Per {unit} and unit time, from {times[middle]:g} on"))


def add_reactions(page: Page, dataset: "Dataset") -> list[str]:
    """Add the coverages and turnover frequencies, if the run has them. Returns the variables that it has shown."""
    if PROCESS not in dataset.dims or not dataset[COUNT].size:
        return []
    cells = int(np.prod([size for dim, size in dataset.lst.sizes.items() if dim not in ("lst_phase", SUBLATTICE)]))
    _add_coverages(page, dataset[COVERAGE])
    _add_turnover(page, dataset[COUNT], cells, "cell" if SUBLATTICE in dataset.dims else "node")
    return [COUNT, COVERAGE]
