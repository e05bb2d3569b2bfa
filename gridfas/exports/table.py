"""Write the time series of a dataset as a CSV file."""

import csv
import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray

from gridfas.common.spreadsheets import cell
from gridfas.errors import InputError
from gridfas.exports.results import StoredResults
from gridfas.store.layout import MEASURED

_CELLS_AT_ONCE = 200_000  # the most that are held as text in memory


def _time_series(results: StoredResults) -> dict[str, xarray.DataArray]:
    """Return, by name, every variable that runs along time and not along the nodes.

    All get the dimension `time`. If some had that and others `measured`, the two hold the same times.
    """
    series = {}
    for name, variable in results.dataset.data_vars.items():
        if results.is_by_node(variable):
            continue
        if MEASURED in variable.dims:
            series[str(name)] = variable.rename({MEASURED: "time"})
        elif "time" in variable.dims:
            series[str(name)] = variable
    return series


def _headings(name: str, variable: xarray.DataArray, swept_keys: list[str]) -> list[str]:
    """Return the headings of a series' columns: its name, or one such as `coverage[CO, A]` for each of its labels."""
    own_dims = [dim for dim in variable.dims if dim not in (*swept_keys, "time")]
    if not own_dims:
        return [name]
    labels = [variable[dim].values.tolist() for dim in own_dims]
    return [f"{name}[{', '.join(map(str, combination))}]" for combination in itertools.product(*labels)]


def _cells(values: np.ndarray) -> list[object]:
    """Return the cells of a column, which are empty where it has NaN. A float32 keeps its own shortest digits."""
    if values.dtype.kind != "f":
        return values.tolist()
    return np.where(np.isnan(values), "", values.astype(str)).tolist()


def _rows_of_run(series: list[xarray.DataArray], run: tuple[int, ...], rows_at_once: int) -> Iterator[list[object]]:
    """Yield a row of the time and all values, for each time at which a run has any.

    `run` holds the run's index along each swept key, and is empty if there is no sweep.
    """
    times = series[0].time.values
    for start in range(0, len(times), rows_at_once):
        span = slice(start, start + rows_at_once)
        columns = [_cells(times[span])]
        for variable in series:
            part = variable.variable[*run, span].values
            by_row = part.reshape(len(part), math.prod(part.shape[1:]))
            columns += [_cells(column) for column in by_row.T]
        for time, *values in zip(*columns, strict=True):
            if any(value != "" for value in values):
                yield [time, *values]


def _encoding_for(*texts: object) -> str:
    """Return the encoding of a file that holds `texts`. Unless they are ASCII, a mark tells Excel that it is UTF-8."""
    is_ascii = json.dumps(texts, ensure_ascii=False).isascii()
    return "utf-8" if is_ascii else "utf-8-sig"


def write_csv(results: StoredResults, path: Path) -> None:
    """Write all time series to the CSV file `path`, with a row for each time, or in a sweep for each run and time.

    A series with labels, such as species, has a column for each.

    Raises:
        InputError: If the dataset has no time series.
    """
    series = _time_series(results)
    if not series:
        raise InputError(f"{results.location} has no observables or probes. For its states, export to .nc or .pvd.")
    keys = results.swept_keys
    key_values = [results.dataset[key].values.tolist() for key in keys]
    headings = []
    for name, variable in series.items():
        headings += _headings(name, variable, keys)
    rows_at_once = max(_CELLS_AT_ONCE // len(headings), 1)

    variables = list(series.values())
    if results.is_sweep:  # read it whole: it was made in memory, and its chunks span many runs
        variables = [variable.load() for variable in variables]

    with open(path, "w", newline="", encoding=_encoding_for(headings, keys, key_values)) as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, [*keys, "time", *headings]))
        for run in np.ndindex(*map(len, key_values)):
            settings = [cell(values[index]) for values, index in zip(key_values, run, strict=True)]
            for row in _rows_of_run(variables, run, rows_at_once):
                writer.writerow(settings + row)
