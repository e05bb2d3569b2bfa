"""Report what crossed the link between each site and the run's store, and how long tiles waited for it."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from gridfas.errors import byte_size
from gridfas.report.page import BLUE, ORANGE, Page, new_figure
from gridfas.report.timeline import coverage, name_order
from gridfas.store.layout import ADVANCE, DOWNLOAD, PUBLISH, UPLOAD

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_BINS = 300
_MOST_ROWS = 40
_MOST_PANELS = 6
_COLUMNS = ("Site", "Pieces up", "Pieces down", "Dataset up", "Link in use / wall", "Mean copy", "Mean wait of a tile")


def add_links(page: Page, trace: "Dataset", seconds: float) -> None:
    """Add a figure and a table of each site's traffic, if the run used near stores. The run took `seconds`."""
    site_tasks = _tasks_by_site(trace)
    if not site_tasks:
        return
    drawn = dict(list(site_tasks.items())[:_MOST_PANELS])
    page.heading("Links")
    page.figure(
        _traffic_figure(drawn, seconds),
        "Traffic between each site and the run's store. A copy's bytes are spread over its whole time.",
    )
    page.table([_site_row(site, tasks, seconds) for site, tasks in site_tasks.items()], _COLUMNS)
    page.text("A tile waits from when its last input is computed until all have arrived. It holds no core meanwhile.")


def _tasks_by_site(trace: "Dataset") -> dict[str, "Dataset"]:
    """Return the part of the trace that each site's workers did, in order of name, for up to `_MOST_ROWS` sites."""
    site_of = trace.attrs.get("sites", {})
    sites = sorted(set(site_of.values()))
    site_tasks = {}
    for index in name_order(sites)[:_MOST_ROWS]:
        site = sites[index]
        is_member = np.array([site_of.get(worker) == site for worker in trace.attrs["workers"]])
        site_tasks[site] = trace.isel(task=is_member[trace.worker.values])
    return site_tasks


def _time_in_use(starts: np.ndarray, ends: np.ndarray) -> float:
    """Return how long at least one of the intervals from `starts` to `ends` is open."""
    starts = np.sort(starts)
    ends = np.sort(ends)
    previous_ends = np.append(0.0, ends[:-1])
    return (ends - np.maximum(starts, previous_ends)).sum()


def _total_text(sizes: "DataArray") -> str:
    """Return the sum of some numbers of bytes as text."""
    return byte_size(float(sizes.sum()))


def _mean_text(durations: np.ndarray) -> str:
    """Return the mean of some durations in seconds as text."""
    if not len(durations):
        return "none"
    return f"{durations.mean():.2f} s"


def _site_row(site: str, tasks: "Dataset", seconds: float) -> list[str]:
    """Return the row of `_COLUMNS` that sums up a site's tasks."""
    kind = tasks.kind.values
    is_copy = (kind == UPLOAD) | (kind == DOWNLOAD)
    in_use = _time_in_use(tasks.submitted.values[is_copy], tasks.finished.values[is_copy])
    copy_times = (tasks.finished - tasks.ready).values[is_copy]
    tile_waits = (tasks.released - tasks.ready).values[kind == ADVANCE]
    return [
        site,
        _total_text(tasks.bytes_written[kind == UPLOAD]),
        _total_text(tasks.bytes_read[kind == DOWNLOAD]),
        _total_text(tasks.bytes_written[kind == PUBLISH]),
        f"{in_use / seconds:.0%}",
        _mean_text(copy_times),
        _mean_text(tile_waits),
    ]


def _traffic(tasks: "Dataset", kinds: list[int], column: str, edges: np.ndarray) -> np.ndarray:
    """Return the MB/s that tasks of some `kinds` moved in each bin of time. The trace's `column` has their bytes."""
    chosen = np.isin(tasks.kind.values, kinds)
    starts = tasks.submitted.values[chosen]
    ends = tasks.finished.values[chosen]
    durations = np.maximum(ends - starts, 1e-6)
    rates = tasks[column].values[chosen] / durations / 1e6
    return coverage(starts, ends, edges, weights=rates)


def _traffic_figure(site_tasks: dict[str, "Dataset"], seconds: float) -> Figure:
    """Draw a panel for each site, with its uploads above the time axis and its downloads below."""
    figure = new_figure(9.5, 0.8 + 1.2 * len(site_tasks))
    panels = figure.subplots(len(site_tasks), sharex=True, sharey=True, squeeze=False)[:, 0]
    edges = np.linspace(0, seconds, _BINS + 1)
    for axes, (site, tasks) in zip(panels, site_tasks.items(), strict=True):
        up = _traffic(tasks, [UPLOAD, PUBLISH], "bytes_written", edges)
        down = _traffic(tasks, [DOWNLOAD], "bytes_read", edges)
        axes.stairs(up, edges, fill=True, color=BLUE, label="up")
        axes.stairs(-down, edges, fill=True, color=ORANGE, label="down")
        axes.set_ylabel(f"{site[-24:]}\nMB/s")
        axes.yaxis.set_major_formatter(lambda rate, _: f"{abs(rate):g}")
    panels[-1].set(xlim=(0, seconds), xlabel="wall time (s)")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=2)
    return figure
