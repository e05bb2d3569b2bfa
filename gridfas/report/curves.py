"""Pictures of observables: of one run against time, and of a sweep as means and standard errors over its seeds."""

import itertools
import json
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridfas.report.page import Page, make_logarithmic, new_figure, spread
from gridfas.report.reactions import turnover
from gridfas.store.layout import MEASURED, PROCESS

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_POINTS, _MOST_LINES, _MOST_PANELS, _FEW_POINTS, _FEW_LINES = 2000, 12, 12, 80, 7
_MOST_SWEEP_PANELS = 30
_SEED = "seed"


def time_axis(variable: "DataArray") -> str:
    """The dimension along which a series runs."""
    return MEASURED if MEASURED in variable.dims else "time"


def _is_logarithmic(times: np.ndarray) -> bool:
    """Whether times are spread more evenly on a logarithmic axis than on a linear one."""
    later = times[times > 0]
    return len(later) > 3 and later[-1] > 20 * later[0] and np.median(later) < 0.25 * later[-1]


def _label_time(axes: Axes, times: np.ndarray, name: str) -> None:
    axes.set(xlabel="time", ylabel=name)
    if _is_logarithmic(times):
        make_logarithmic(axes.xaxis)
        axes.xaxis.set_major_formatter("{x:g}")  # the default needs mathematical text, which is switched off
        axes.xaxis.set_minor_formatter("")


def _slices(variable: "DataArray", dims: list[str], most: int) -> Iterator[tuple[str, "DataArray"]]:
    """Up to `most` combinations of the labels along `dims`, evenly chosen, each with its name."""
    sizes = [variable.sizes[dim] for dim in dims]
    for number in spread(int(np.prod(sizes)), most):
        part = variable.isel(dict(zip(dims, np.unravel_index(number, sizes), strict=True)) if dims else {})
        labels = (part[dim].item() for dim in dims)
        texts = (f"{label:.6g}" if isinstance(label, float) else str(label) for label in labels)
        yield ", ".join(f"{dim.rpartition('.')[2]} {text}" for dim, text in zip(dims, texts, strict=True)), part


def observables_figure(dataset: "Dataset", names: list[str]) -> Figure:
    """One panel for each series of a run. A series with labels, such as the probes, has a line for each."""
    names = names[:_MOST_PANELS]
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = new_figure(min(4.75 * columns, 9.5), 2.6 * rows)
    for place, name in enumerate(names, 1):
        axes, variable = figure.add_subplot(rows, columns, place), dataset[name]
        along = time_axis(variable)
        variable = variable.load().isel({along: spread(variable.sizes[along], _MOST_POINTS)})
        times = variable[along].values
        for label, line in _slices(variable, [str(dim) for dim in variable.dims if dim != along], _MOST_LINES):
            axes.plot(times, line.values, marker="." if len(times) < _FEW_POINTS else "", label=label)
        _label_time(axes, times, name)
        if variable.ndim > 1:
            axes.legend(fontsize="small")
    return figure


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean along the last axis and its standard error, leaving out NaN. One value alone has an error of NaN."""
    present = ~np.isnan(values)
    count = present.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present, values, 0).sum(axis=-1) / count
        squares = np.where(present, (values - mean[..., None]) ** 2, 0).sum(axis=-1)
        return mean, np.sqrt(squares / (count - 1) / count)


def _last_known(variable: "DataArray", dim: str) -> "DataArray":
    """The last value along `dim` that is not NaN."""
    values = np.moveaxis(variable.values, variable.get_axis_num(dim), -1)
    last = values.shape[-1] - 1 - np.argmax(~np.isnan(values[..., ::-1]), axis=-1)
    return variable.isel({dim: 0}, drop=True).copy(data=np.take_along_axis(values, last[..., None], -1)[..., 0])


def _against_time(axes: Axes, variable: "DataArray", keys: list[str], name: str) -> None:
    along = time_axis(variable)
    times, lines = variable[along].values, list(_slices(variable, keys, _MOST_LINES))
    if len(lines) > _FEW_LINES:
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, len(lines))))
    for label, line in lines:
        mean, error = mean_and_error(line.transpose(along, _SEED).values)
        known = np.flatnonzero(~np.isnan(mean))
        at = known[spread(len(known), _MOST_POINTS)]
        (drawn,) = axes.plot(times[at], mean[at], marker="." if len(at) < _FEW_POINTS else "", label=label, lw=1)
        axes.fill_between(times[at], (mean - error)[at], (mean + error)[at], color=drawn.get_color(), alpha=0.25, lw=0)
    _label_time(axes, times, textwrap.fill(name, 32))
    if keys:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _against_key(axes: Axes, variable: "DataArray", keys: list[str]) -> None:
    """Against the key with the most values, numbers before text."""
    key = max(keys, key=lambda each: (variable[each].dtype.kind in "if", variable.sizes[each]))
    final = _last_known(variable, time_axis(variable))
    is_number = final[key].dtype.kind in "iuf"
    final = final.sortby(key) if is_number else final
    places = final[key].values if is_number else [str(label) for label in final[key].values]
    for label, line in _slices(final, [each for each in keys if each != key], _FEW_LINES):
        mean, error = mean_and_error(line.transpose(key, _SEED).values)
        axes.errorbar(places, mean, error, marker="o", markersize=3, capsize=2, lw=1, label=label)
    axes.set(xlabel=key, ylabel="at the last time")
    if len(keys) > 1:
        axes.legend(fontsize="small")


def add_sweep_curves(page: Page, results: "Dataset") -> None:
    """Draw each observable of an experiment's dataset against time, and against a swept key."""
    swept = json.loads(results.attrs["swept"])
    # These keys change how a run is done or recorded, and none of its values.
    idle = [key for key in swept if key.partition(".")[0] in ("latency", "schedule", "sites")]
    keys = [key for key in swept if key not in (*idle, _SEED) and results.sizes[key] > 1]

    def panels() -> Iterator[tuple[str, "DataArray"]]:
        for name in map(str, results.data_vars):
            variable = results[name].load().astype(float, copy=False)
            if PROCESS in variable.dims and variable.sizes[time_axis(variable)] > 1:
                name, variable = "events in unit time", turnover(variable)
            for key in (key for key in swept if key not in (*keys, _SEED)):
                variable = _last_known(variable, key)
            variable = variable if _SEED in swept else variable.expand_dims(_SEED)
            own = [str(dim) for dim in variable.dims if dim not in (*swept, _SEED, time_axis(variable))]
            for label, part in _slices(variable, own, _MOST_SWEEP_PANELS):
                yield (f"{name}, {label}" if label else name), part

    for number, (name, variable) in enumerate(itertools.islice(panels(), _MOST_SWEEP_PANELS + 1)):
        if number == _MOST_SWEEP_PANELS:
            return page.text("The dataset has more series than are drawn here.")
        if not number:
            page.heading("Observables")
        figure = new_figure(10.5 if keys else 6.0, 3.4)
        _against_time(figure.add_subplot(1, 1 + bool(keys), 1), variable, keys, name)
        if keys:
            _against_key(figure.add_subplot(1, 2, 2), variable, keys)
        seeds = variable.sizes[_SEED]
        how = f"Means over {seeds:,} seeds; bands and bars are one standard error." if seeds > 1 else "One seed."
        page.figure(figure, f"{name}. {how}")
