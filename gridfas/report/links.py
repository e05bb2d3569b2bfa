"""What crossed each site's link to the run's store, and how long tiles waited for it."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from gridfas.errors import byte_size
from gridfas.report.page import BLUE, ORANGE, Page, new_figure
from gridfas.report.timeline import by_name, coverage
from gridfas.store.layout import ADVANCE, DOWNLOAD, PUBLISH, UPLOAD

if TYPE_CHECKING:
    from xarray import Dataset

_BINS = 300
_MOST_ROWS, _MOST_PANELS = 40, 6
_HEADER = ("Site", "Pieces up", "Pieces down", "Dataset up", "Link in use / wall", "Mean copy", "Mean wait of a tile")


def add_links(page: Page, trace: "Dataset", seconds: float) -> None:
    """Add a section on the links, if the run used near stores."""
    site_of = trace.attrs.get("sites", {})
    if not (names := sorted(set(site_of.values()))):
        return
    numbers = {name: number for number, name in enumerate(names)}
    site = np.array([numbers.get(site_of.get(worker), -1) for worker in trace.attrs["workers"]])[trace.worker.values]
    parts = {names[number]: trace.isel(task=site == number) for number in by_name(names)[:_MOST_ROWS]}
    page.heading("Links")
    page.figure(
        _traffic_figure(dict(list(parts.items())[:_MOST_PANELS]), seconds),
        "Traffic between each site and the run's store. A copy's bytes are spread over its whole time.",
    )
    page.table([(name, *_row(tasks, seconds)) for name, tasks in parts.items()], _HEADER)
    page.text("A tile waits from when its last input is computed until all have arrived. It holds no core meanwhile.")


def _row(tasks: "Dataset", seconds: float) -> list[str]:
    kind = tasks.kind.values
    copies, tiles = (kind == UPLOAD) | (kind == DOWNLOAD), kind == ADVANCE
    sizes = (
        tasks.bytes_written[kind == UPLOAD],
        tasks.bytes_read[kind == DOWNLOAD],
        tasks.bytes_written[kind == PUBLISH],
    )
    starts, ends = np.sort(tasks.submitted.values[copies]), np.sort(tasks.finished.values[copies])
    in_use = (ends - np.maximum(starts, np.append(0.0, ends[:-1]))).sum()
    durations = (tasks.finished - tasks.ready).values[copies], (tasks.released - tasks.ready).values[tiles]
    means = [f"{each.mean():.2f} s" if len(each) else "none" for each in durations]
    return [*(byte_size(float(each.sum())) for each in sizes), f"{in_use / seconds:.0%}", *means]


def _traffic_figure(parts: dict[str, "Dataset"], seconds: float) -> Figure:
    figure, edges = new_figure(9.5, 0.8 + 1.2 * len(parts)), np.linspace(0, seconds, _BINS + 1)
    panels = figure.subplots(len(parts), sharex=True, sharey=True, squeeze=False)[:, 0]
    ways = (("up", (UPLOAD, PUBLISH), "bytes_written", 1, BLUE), ("down", (DOWNLOAD,), "bytes_read", -1, ORANGE))
    for panel, (name, tasks) in zip(panels, parts.items(), strict=True):
        for label, kinds, column, sign, colour in ways:
            chosen = np.isin(tasks.kind.values, kinds)
            starts, ends = tasks.submitted.values[chosen], tasks.finished.values[chosen]
            rates = tasks[column].values[chosen] / np.maximum(ends - starts, 1e-6) / 1e6
            panel.stairs(sign * coverage(starts, ends, edges, rates), edges, fill=True, color=colour, label=label)
        panel.set_ylabel(f"{name[-24:]}\nMB/s")
        panel.yaxis.set_major_formatter(lambda rate, _: f"{abs(rate):g}")
    panels[-1].set(xlim=(0, seconds), xlabel="wall time (s)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure
