"""What each worker did and when, drawn as shares of short intervals so that any number of tasks fits."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gridfas.report.page import BLUE, GREEN, ORANGE, new_figure
from gridfas.store.layout import PUBLISH

if TYPE_CHECKING:
    from xarray import Dataset

_BINS = 900
_MOST_LANES = 24
_IDLE = "#e4e4e4"


def coverage(starts: np.ndarray, ends: np.ndarray, edges: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return how many of the intervals are open, on average, in each bin; or else the sum of their weights."""
    counted = np.ones(len(starts)) if weights is None else weights

    def time_since(instants: np.ndarray) -> np.ndarray:
        order = np.argsort(instants)
        passed = np.searchsorted(instants[order], edges)
        total, moment = (np.append(0.0, np.cumsum(each[order]))[passed] for each in (counted, counted * instants))
        return total * edges - moment

    return np.maximum(np.diff(time_since(starts) - time_since(ends)) / np.diff(edges), 0.0)


def by_name(names: list[str]) -> list[int]:
    """Return the order that sorts names with their numbers in order: 2 before 10."""
    return sorted(range(len(names)), key=lambda number: (len(names[number]), names[number]))


def timeline_figure(trace: "Dataset", span: tuple[float, float]) -> Figure:
    """Draw a lane for each worker. A task's durations are laid back from when the driver heard of its end."""
    names, worker = trace.attrs["workers"], trace.worker.values
    finished, is_publish = trace.finished.values, trace.kind.values == PUBLISH
    computed = finished - trace.write.values
    began = computed - trace.compute_wall.values
    was_read = began - trace.wait.values
    edges, lanes = np.linspace(*span, _BINS + 1), np.array_split(by_name(names), min(len(names), _MOST_LANES))

    held = trace.released.values > trace.ready.values
    heights = [0.34 * len(lanes) + 0.2, *[0.9] * int(held.any())]  # without a delay, nothing is ever in flight
    figure = new_figure(9.5, 0.9 + sum(heights))
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    top, bottom = panels[0], panels[-1]
    for row, lane in enumerate(lanes):
        mine = np.isin(worker, lane)
        computing = coverage(began[mine & ~is_publish], computed[mine & ~is_publish], edges) / len(lane)
        moving = coverage(computed[mine], finished[mine], edges)
        moving += coverage((was_read - trace.read.values)[mine], np.where(is_publish, computed, was_read)[mine], edges)
        cores = max(np.ceil(np.quantile(computing, 0.9) - 0.1), 1)
        top.stairs(np.full(_BINS, 0.85 - row), edges, baseline=-row, fill=True, color=_IDLE)
        top.stairs(
            0.6 * np.minimum(computing / cores, 1) + 0.25 - row, edges, baseline=0.25 - row, fill=True, color=BLUE
        )
        top.stairs(
            0.22 * np.minimum(moving / len(lane) / cores, 1) - row, edges, baseline=-row, fill=True, color=ORANGE
        )
    labels = [
        f"worker {names[lane[0]][-24:]}" + (f" and {len(lane) - 1} more" if len(lane) > 1 else "") for lane in lanes
    ]
    top.set_yticks(0.42 - np.arange(len(lanes)), labels)
    top.tick_params(axis="y", length=0)
    top.spines["left"].set_visible(False)
    bottom.set(xlim=span, xlabel="wall time (s)")
    keys = {"compute": BLUE, "I/O": ORANGE, "idle": _IDLE}
    if held.any():
        keys["data in flight"] = GREEN
        in_flight = coverage(trace.ready.values[held], trace.released.values[held], edges)
        bottom.stairs(in_flight, edges, fill=True, color=GREEN)
        bottom.set(ylim=(0, max(in_flight.max(), 1) * 1.05), ylabel="tiles in flight")
    figure.legend(handles=[Patch(color=c, label=name) for name, c in keys.items()], loc="outside upper right", ncols=4)
    return figure
