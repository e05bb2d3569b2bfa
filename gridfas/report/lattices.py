"""Pictures of the horizon and the states. They read a bounded corner of a large lattice."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridfas.geometry.lattice.boxes import SUBLATTICE
from gridfas.report.page import new_figure, spread

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_PROFILES, _MOST_PANELS, _MOST_POINTS = 12, 4, 4000
_LINE_NODES, _PLANE_SIDE = 1_000_000, 1536


def _thinned(series: np.ndarray) -> np.ndarray:
    return series[:: -(-len(series) // _MOST_POINTS)]


def level_names(field: "DataArray", levels: np.ndarray) -> list[str]:
    """What a field's values stand for: its species, or else themselves."""
    names = field.attrs.get("flag_meanings", "").split()
    return [names[level] if names else str(level) for level in levels]


def saw_tooth_figure(dataset: "Dataset") -> Figure:
    """Consecutive surfaces along the longest axis, through the middle of the first tile."""
    lst, tile = dataset.lst[:_MOST_PROFILES], dataset.attrs["workflow"]["schedule"]["tile"]
    lst = lst.isel({SUBLATTICE: 0}, missing_dims="ignore")
    dims = lst.dims[1:]
    along = max(dims, key=lst.sizes.get)
    length = min(lst.sizes[along], 6 * tile[dims.index(along)], _LINE_NODES)
    cut = {dim: side // 2 for dim, side in zip(dims, tile, strict=False)} | {along: slice(length)}
    figure, phases = new_figure(9.5), lst.lst_phase.values
    axes, shades = figure.subplots(), ScalarMappable(Normalize(phases[0], max(phases[-1], phases[0] + 1)), "viridis")
    for phase, profile in zip(phases, lst.isel(cut).values, strict=True):
        axes.plot(_thinned(np.arange(length)), _thinned(profile), color=shades.to_rgba(phase), linewidth=0.9)
    axes.set(xlabel=along, ylabel="local simulation time", xlim=(0, max(length - 1, 1)))
    figure.colorbar(shades, ax=axes, label="phase", ticks=MaxNLocator(integer=True), pad=0.01)
    return figure


def horizon_figure(dataset: "Dataset") -> Figure:
    """The mean, the least and the width of the clocks, by phase."""
    figure, phase = new_figure(9.5, 2.8), _thinned(dataset.phase.values)
    progress, width = figure.subplots(1, 2)
    marker = "." if len(phase) < 80 else ""
    for name, label in (("lst_mean", "mean"), ("lst_min", "minimum")):
        progress.plot(phase, _thinned(dataset[name].values), marker=marker, label=label)
    progress.set(xlabel="phase", ylabel="local simulation time")
    progress.legend()
    width.plot(phase, np.sqrt(_thinned(dataset.lst_width2.values)), marker=marker)
    width.set(xlabel="phase", ylabel="horizon width", ylim=(0, None))
    for axes in (progress, width):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _profiles(field: "DataArray") -> Figure:
    figure = new_figure(9.5, 3.4)
    axes, field = figure.subplots(), field[:, : _PLANE_SIDE if field.dtype.kind != "f" else _LINE_NODES]
    if field.dtype.kind != "f":
        frames = field[spread(len(field), 200)]
        image = axes.pcolormesh(np.arange(field.shape[1]), frames.time.values, frames.values, cmap="cividis")
        figure.colorbar(image, label=field.name, ticks=MaxNLocator(integer=True), pad=0.01)
        axes.set(xlabel=field.dims[1], ylabel="time")
        return figure
    for frame in field[spread(len(field), 6)]:
        axes.plot(_thinned(np.arange(len(frame))), _thinned(frame.values), label=f"time {float(frame.time):g}")
    axes.set(xlabel=field.dims[1], ylabel=field.name)
    figure.legend(loc="outside right upper")
    return figure


def states_figure(field: "DataArray") -> Figure:
    """A few saved states side by side; in 1D, all of them against time."""
    if field.ndim == 2:
        return _profiles(field)
    cut = {"time": spread(len(field), _MOST_PANELS), "x": slice(_PLANE_SIDE), "y": slice(_PLANE_SIDE)}
    frames = field.isel(cut | ({"z": field.sizes["z"] // 2} if "z" in field.dims else {})).load()
    low, high, colours = float(frames.min()), float(frames.max()), colormaps["cividis"]
    levels = np.unique(frames) if field.dtype.kind != "f" else np.empty(0)
    few = 1 < len(levels) <= 8
    bounds = np.concatenate([[low - 0.5], levels[:-1] + 0.5, [high + 0.5]])
    shades = ScalarMappable(BoundaryNorm(bounds, colours.N) if few else Normalize(low, high), colours)
    figure = new_figure(2.2 * len(frames) + 0.9, 2.9)
    panels = figure.subplots(1, len(frames), sharey=True, squeeze=False)[0]
    for axes, frame in zip(panels, frames, strict=True):
        square = 1 / 3 < frame.shape[0] / frame.shape[1] < 3
        axes.imshow(shades.to_rgba(frame.values.T, bytes=True), origin="lower", aspect="equal" if square else "auto")
        axes.set(title=f"time {float(frame.time):g}", xlabel="x")
    panels[0].set_ylabel("y")
    bar = figure.colorbar(shades, ax=panels, label=field.name, shrink=0.8, pad=0.01)
    if few:
        bar.set_ticks(((bounds[:-1] + bounds[1:]) / 2).tolist(), labels=level_names(field, levels))
    return figure
