"""The time series of a dataset as a CSV file."""

import csv
import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from gridfas.common.spreadsheets import cell
from gridfas.errors import InputError
from gridfas.exports import reading
from gridfas.store.layout import MEASURED

_CELLS_AT_ONCE = 200_000


def _on_one_axis(source: reading.Source) -> dict[str, xarray.DataArray]:
    """Every series, along `time`. If there are two axes they hold the same times."""
    return {
        str(name): each.rename({MEASURED: "time"}) if MEASURED in each.dims else each
        for name, each in source.dataset.data_vars.items()
        if {"time", MEASURED} & set(each.dims) and not source.is_by_node(each)
    }


def _headings(name: str, series: xarray.DataArray, labelled: list[str]) -> Iterator[str]:
    for labels in itertools.product(*(series[dim].values.tolist() for dim in labelled)):
        yield f"{name}[{', '.join(map(str, labels))}]" if labels else name


def _cells(values: np.ndarray) -> list[Any]:
    """A column, with no value where there is NaN. A float32 keeps its own shortest digits."""
    if values.dtype.kind != "f":
        return values.tolist()
    return np.where(np.isnan(values), "", values.astype(str)).tolist()


def write_csv(source: reading.Source, path: Path) -> None:
    """Write a row for each time, and in a sweep for each run too. A series with labels has a column for each."""
    if not (series := _on_one_axis(source)):
        raise InputError(f"{source.location} has no observables or probes. For its states, export to .nc or .pvd.")
    keys = json.loads(source.dataset.attrs["swept"]) if source.is_sweep else []
    labelled = {name: [str(dim) for dim in each.dims if dim not in (*keys, "time")] for name, each in series.items()}
    headings = [heading for name, each in series.items() for heading in _headings(name, each, labelled[name])]
    times, step = next(iter(series.values())).time.values, max(_CELLS_AT_ONCE // len(headings), 1)
    # The mark tells Excel that the text is UTF-8; plain text needs none.
    labels = [source.dataset[key].values.tolist() for key in keys]
    is_plain = json.dumps([headings, keys, labels], ensure_ascii=False).isascii()
    with open(path, "w", newline="", encoding="utf-8" if is_plain else "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, [*keys, "time", *headings]))
        if source.is_sweep:  # it was made in memory, and its chunks span many runs
            series = {name: each.load() for name, each in series.items()}
        for run, start in itertools.product(np.ndindex(*map(len, labels)), range(0, len(times), step)):
            span, given = slice(start, start + step), [cell(each[at]) for each, at in zip(labels, run, strict=True)]
            parts = (each.variable[(*run, span)].values for each in series.values())
            columns = [
                _cells(column) for part in parts for column in part.reshape(len(part), math.prod(part.shape[1:])).T
            ]
            rows = zip(_cells(times[span]), zip(*columns, strict=True), strict=True)
            writer.writerows([*given, time, *values] for time, values in rows if any(value != "" for value in values))
