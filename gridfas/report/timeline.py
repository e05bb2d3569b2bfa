"""Draw what each worker did and when.

Wall time is cut into short bins, and each bin shows the share of it that went into computing or moving data. So any
number of tasks fits in one figure.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gridfas.report.page import BLUE, GREEN, ORANGE, new_figure
from gridfas.store.layout import PUBLISH

if TYPE_CHECKING:
    from xarray import Dataset

_BINS = 900
_MOST_LANES = 24  # more workers than this share lanes
_IDLE_COLOUR = "#e4e4e4"


def coverage(starts: np.ndarray, ends: np.ndarray, edges: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return how many of the intervals from `starts` to `ends` are open, on average, in each bin between `edges`.

    With `weights`, an interval counts as its weight and not as one.
    """
    counts = np.ones(len(starts)) if weights is None else weights

    def time_since(instants: np.ndarray) -> np.ndarray:
        """Return, for each edge, the weighted sum of the times from every earlier instant up to it."""
        order = np.argsort(instants)
        passed = np.searchsorted(instants[order], edges)
        count_sums = np.append(0.0, np.cumsum(counts[order]))
        instant_sums = np.append(0.0, np.cumsum((counts * instants)[order]))
        return count_sums[passed] * edges - instant_sums[passed]

    open_time = time_since(starts) - time_since(ends)  # of all intervals together, up to each edge
    return np.maximum(np.diff(open_time) / np.diff(edges), 0.0)


def name_order(names: list[str]) -> list[int]:
    """Return the indices that sort names by length and then alphabetically, which puts 2 before 10."""
    return sorted(range(len(names)), key=lambda number: (len(names[number]), names[number]))


class _TaskStages(NamedTuple):
    """When each task of a trace passed from one stage to the next, in seconds of wall time."""

    read_start: np.ndarray
    read_end: np.ndarray
    compute_start: np.ndarray
    compute_end: np.ndarray
    write_end: np.ndarray
    is_publish: np.ndarray  # a task that publishes counts as moving data throughout


def _task_stages(trace: "Dataset") -> _TaskStages:
    """Return the times of every task's stages, counted back from when the driver heard of its end."""
    write_end = trace.finished.values
    compute_end = write_end - trace.write.values
    compute_start = compute_end - trace.compute_wall.values
    read_end = compute_start - trace.wait.values
    is_publish = trace.kind.values == PUBLISH
    return _TaskStages(
        read_start=read_end - trace.read.values,
        read_end=np.where(is_publish, compute_end, read_end),
        compute_start=compute_start,
        compute_end=compute_end,
        write_end=write_end,
        is_publish=is_publish,
    )


class _LaneLoad(NamedTuple):
    """The share of a lane's cores that is busy in each bin, from 0 to 1."""

    computing: np.ndarray
    moving: np.ndarray  # reading or writing


def _lane_load(stages: _TaskStages, in_lane: np.ndarray, workers: int, edges: np.ndarray) -> _LaneLoad:
    """Return the load of a lane of `workers` workers, whose tasks are those where `in_lane` is true."""
    computes = in_lane & ~stages.is_publish
    computing = coverage(stages.compute_start[computes], stages.compute_end[computes], edges) / workers
    writing = coverage(stages.compute_end[in_lane], stages.write_end[in_lane], edges)
    reading = coverage(stages.read_start[in_lane], stages.read_end[in_lane], edges)
    moving = (writing + reading) / workers
    # The trace does not say how many cores a worker has, so take the most tasks that it often computes at once.
    cores = max(np.ceil(np.quantile(computing, 0.9) - 0.1), 1)
    return _LaneLoad(
        computing=np.minimum(computing / cores, 1),
        moving=np.minimum(moving / cores, 1),
    )


def _draw_lane(axes: Axes, row: int, load: _LaneLoad, edges: np.ndarray) -> None:
    """Draw the lane that is `row` places from the top: a grey band, with compute above reads and writes."""
    band_top = np.full(_BINS, 0.85 - row)
    axes.stairs(band_top, edges, baseline=-row, fill=True, color=_IDLE_COLOUR)
    compute_top = 0.6 * load.computing + 0.25 - row
    axes.stairs(compute_top, edges, baseline=0.25 - row, fill=True, color=BLUE)
    moving_top = 0.22 * load.moving - row
    axes.stairs(moving_top, edges, baseline=-row, fill=True, color=ORANGE)


def _lane_label(lane: np.ndarray, names: list[str]) -> str:
    """Return the label of a lane, which names its first worker and counts the others."""
    label = f"worker {names[lane[0]][-24:]}"
    if len(lane) > 1:
        label += f" and {len(lane) - 1} more"
    return label


def _draw_lanes(axes: Axes, trace: "Dataset", lanes: list[np.ndarray], edges: np.ndarray) -> None:
    """Draw and label all lanes. Each is given as the numbers of its workers."""
    stages = _task_stages(trace)
    for row, lane in enumerate(lanes):
        in_lane = np.isin(trace.worker.values, lane)
        _draw_lane(axes, row, _lane_load(stages, in_lane, len(lane), edges), edges)
    labels = [_lane_label(lane, trace.attrs["workers"]) for lane in lanes]
    axes.set_yticks(0.42 - np.arange(len(lanes)), labels)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def timeline_figure(trace: "Dataset", span: tuple[float, float]) -> Figure:
    """Draw when the workers computed and moved data, over a `span` of wall time.

    Each worker has a lane, but more than `_MOST_LANES` workers share them. If any data was delayed, a panel below
    shows how many tiles were waiting for it.
    """
    names = trace.attrs["workers"]
    lanes = np.array_split(name_order(names), min(len(names), _MOST_LANES))
    edges = np.linspace(*span, _BINS + 1)
    was_delayed = trace.released.values > trace.ready.values

    heights = [0.34 * len(lanes) + 0.2]
    if was_delayed.any():
        heights.append(0.9)
    figure = new_figure(9.5, 0.9 + sum(heights))
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    _draw_lanes(panels[0], trace, lanes, edges)
    bottom = panels[-1]
    bottom.set(xlim=span, xlabel="wall time (s)")

    legend = {"compute": BLUE, "I/O": ORANGE, "idle": _IDLE_COLOUR}
    if was_delayed.any():
        legend["data in flight"] = GREEN
        in_flight = coverage(trace.ready.values[was_delayed], trace.released.values[was_delayed], edges)
        bottom.stairs(in_flight, edges, fill=True, color=GREEN)
        bottom.set(ylim=(0, max(in_flight.max(), 1) * 1.05), ylabel="tiles in flight")
    patches = [Patch(color=colour, label=label) for label, colour in legend.items()]
    figure.legend(handles=patches, loc="outside upper right", ncols=4)
    return figure
