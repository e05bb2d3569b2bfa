"""Draw observables: those of one run against time, and those of a sweep as means and errors over its seeds."""

import itertools
import json
import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridfas.report.page import Page, make_logarithmic, marker_for, new_figure, spread
from gridfas.report.reactions import turnover
from gridfas.store.layout import MEASURED, PROCESS

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_POINTS = 2000
_MOST_LINES = 12
_FEW_LINES = 7  # the house style has this many colours
_MOST_PANELS = 12
_MOST_SWEEP_FIGURES = 30
_SEED = "seed"
_NEUTRAL_TABLES = ("latency", "schedule", "sites")  # their keys change how a run is done, and none of its values


class _NamedSeries(NamedTuple):
    """A variable or a part of one, with the text that names it in a figure."""

    name: str
    variable: "DataArray"


def time_axis(variable: "DataArray") -> str:
    """Return the name of the dimension along which a series runs in time."""
    return MEASURED if MEASURED in variable.dims else "time"


def _suits_logarithmic_axis(times: np.ndarray) -> bool:
    """Return whether times are spread more evenly on a logarithmic axis than on a linear one."""
    positive = times[times > 0]
    if len(positive) <= 3:
        return False
    first, last = positive[0], positive[-1]
    return last > 20 * first and np.median(positive) < 0.25 * last


def _set_up_time_axes(axes: Axes, times: np.ndarray, name: str) -> None:
    """Label a panel of `name` against time, and make its time axis logarithmic if the times suit that."""
    axes.set(xlabel="time", ylabel=name)
    if _suits_logarithmic_axis(times):
        make_logarithmic(axes, "x")


def _label_text(dim: str, label: object) -> str:
    """Return a legend's text for one label along a dimension, such as "temperature 2.5" for `model.temperature`."""
    short_name = dim.rpartition(".")[2]
    if isinstance(label, float):
        return f"{short_name} {label:.6g}"
    return f"{short_name} {label}"


def _split_along(variable: "DataArray", dims: list[str], most: int) -> Iterator[_NamedSeries]:
    """Yield the part of a variable at each combination of labels along `dims`, or at `most` evenly chosen ones.

    A part is named by its labels. With no `dims`, the one part is the whole variable, and its name is empty.
    """
    if not dims:
        yield _NamedSeries("", variable)
        return
    sizes = [variable.sizes[dim] for dim in dims]
    for number in spread(math.prod(sizes), most):
        indices = np.unravel_index(number, sizes)
        part = variable.isel(dict(zip(dims, indices, strict=True)))
        name = ", ".join(_label_text(dim, part[dim].item()) for dim in dims)
        yield _NamedSeries(name, part)


def _draw_run_series(axes: Axes, variable: "DataArray", name: str) -> None:
    """Draw one series of a run against time, with a line for each of its labels."""
    along = time_axis(variable)
    shown = spread(variable.sizes[along], _MOST_POINTS)
    variable = variable.load().isel({along: shown})
    times = variable[along].values
    other_dims = [str(dim) for dim in variable.dims if dim != along]
    for label, line in _split_along(variable, other_dims, _MOST_LINES):
        axes.plot(times, line.values, marker=marker_for(len(times)), label=label)
    _set_up_time_axes(axes, times, name)
    if other_dims:
        axes.legend(fontsize="small")


def observables_figure(dataset: "Dataset", names: list[str]) -> Figure:
    """Draw a panel for each named series of a run, up to `_MOST_PANELS`.

    A series with labels, such as the probes, has a line for each, up to `_MOST_LINES`.
    """
    names = names[:_MOST_PANELS]
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = new_figure(min(4.75 * columns, 9.5), 2.6 * rows)
    for place, name in enumerate(names, 1):
        _draw_run_series(figure.add_subplot(rows, columns, place), dataset[name], name)
    return figure


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean along the last axis and its standard error, leaving out NaN. A lone value's error is NaN."""
    present = ~np.isnan(values)
    count = present.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present, values, 0).sum(axis=-1) / count
        deviations = np.where(present, values - mean[..., None], 0)
        variance = (deviations**2).sum(axis=-1) / (count - 1)
        return mean, np.sqrt(variance / count)


def _last_known(variable: "DataArray", dim: str) -> "DataArray":
    """Return a variable without the dimension `dim`, keeping the last value along it that is not NaN."""
    values = np.moveaxis(variable.values, variable.get_axis_num(dim), -1)
    backwards = values[..., ::-1]
    first_known = np.argmax(~np.isnan(backwards), axis=-1, keepdims=True)
    picked = np.take_along_axis(backwards, first_known, axis=-1)[..., 0]
    return variable.isel({dim: 0}, drop=True).copy(data=picked)


def _draw_against_time(axes: Axes, series: _NamedSeries, keys: list[str]) -> None:
    """Draw a sweep's mean over seeds against time, with a band of one standard error.

    There is a line for each combination of the values of `keys`, or for `_MOST_LINES` evenly chosen ones.
    """
    along = time_axis(series.variable)
    times = series.variable[along].values
    lines = list(_split_along(series.variable, keys, _MOST_LINES))
    if len(lines) > _FEW_LINES:
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, len(lines))))
    for label, line in lines:
        mean, error = mean_and_error(line.transpose(along, _SEED).values)
        known = np.flatnonzero(~np.isnan(mean))
        shown = known[spread(len(known), _MOST_POINTS)]
        (drawn,) = axes.plot(times[shown], mean[shown], marker=marker_for(len(shown)), label=label, lw=1)
        lower = (mean - error)[shown]
        upper = (mean + error)[shown]
        axes.fill_between(times[shown], lower, upper, color=drawn.get_color(), alpha=0.25, lw=0)
    _set_up_time_axes(axes, times, textwrap.fill(series.name, 32))
    if keys:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_against_key(axes: Axes, variable: "DataArray", keys: list[str]) -> None:
    """Draw a sweep's final value against one of the swept `keys`, with a line for each combination of the others.

    That key is the one with the most values. Keys whose values are numbers go before those with text. Of many lines,
    `_FEW_LINES` evenly chosen ones are drawn.
    """

    def preference(key: str) -> tuple[bool, int]:
        """Rank a key for the x axis: first by whether its values are numbers, and then by how many it has."""
        return variable[key].dtype.kind in "iuf", variable.sizes[key]

    x_key = max(keys, key=preference)
    other_keys = [key for key in keys if key != x_key]
    final = _last_known(variable, time_axis(variable))
    if final[x_key].dtype.kind in "iuf":
        final = final.sortby(x_key)
        x = final[x_key].values.tolist()
    else:
        x = [str(label) for label in final[x_key].values]
    for label, line in _split_along(final, other_keys, _FEW_LINES):
        mean, error = mean_and_error(line.transpose(x_key, _SEED).values)
        axes.errorbar(x, mean, error, marker="o", markersize=3, capsize=2, lw=1, label=label)
    axes.set(xlabel=x_key, ylabel="at the last time")
    if other_keys:
        axes.legend(fontsize="small")


def _compared_keys(results: "Dataset", swept: list[str]) -> list[str]:
    """Return the swept keys whose values are worth comparing: those, but for the seed, that vary and affect results."""
    keys = []
    for key in swept:
        table = key.partition(".")[0]
        if key != _SEED and table not in _NEUTRAL_TABLES and results.sizes[key] > 1:
            keys.append(key)
    return keys


def _sweep_series(results: "Dataset", swept: list[str], keys: list[str]) -> Iterator[_NamedSeries]:
    """Yield each series of a sweep that gets a figure. Its dimensions are the compared `keys`, the seed and time.

    Counts of events become rates. A variable with labels of its own, such as species, gives a series for each.
    """
    dropped_keys = [key for key in swept if key not in (*keys, _SEED)]
    for name in map(str, results.data_vars):
        variable = results[name].load().astype(float, copy=False)
        if PROCESS in variable.dims and variable.sizes[time_axis(variable)] > 1:
            name = "events in unit time"
            variable = turnover(variable)
        for key in dropped_keys:
            variable = _last_known(variable, key)  # the runs along it are alike, but some may have failed
        if _SEED not in swept:
            variable = variable.expand_dims(_SEED)
        sweep_dims = (*swept, _SEED, time_axis(variable))
        own_dims = [str(dim) for dim in variable.dims if dim not in sweep_dims]
        for label, part in _split_along(variable, own_dims, _MOST_SWEEP_FIGURES):
            yield _NamedSeries(f"{name}, {label}" if label else name, part)


def _add_sweep_figure(page: Page, series: _NamedSeries, keys: list[str]) -> None:
    """Add one series of a sweep against time, and beside it against a swept key if there are `keys` to compare."""
    if keys:
        figure = new_figure(10.5, 3.4)
        _draw_against_time(figure.add_subplot(1, 2, 1), series, keys)
        _draw_against_key(figure.add_subplot(1, 2, 2), series.variable, keys)
    else:
        figure = new_figure(6.0, 3.4)
        _draw_against_time(figure.add_subplot(1, 1, 1), series, keys)
    seeds = series.variable.sizes[_SEED]
    if seeds > 1:
        caption = f"{series.name}. Means over {seeds:,} seeds; bands and bars are one standard error."
    else:
        caption = f"{series.name}. One seed."
    page.figure(figure, caption)


def add_sweep_curves(page: Page, results: "Dataset") -> None:
    """Add a figure for each observable in an experiment's dataset, against time and against a swept key."""
    swept = json.loads(results.attrs["swept"])
    keys = _compared_keys(results, swept)
    remaining = _sweep_series(results, swept, keys)
    for number, series in enumerate(itertools.islice(remaining, _MOST_SWEEP_FIGURES)):
        if number == 0:
            page.heading("Observables")
        _add_sweep_figure(page, series, keys)
    if next(remaining, None) is not None:
        page.text("The dataset has more series than are drawn here.")
