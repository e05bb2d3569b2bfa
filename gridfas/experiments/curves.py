"""The time series of one run of an experiment, and the file that keeps them so that the run need not be repeated."""

import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gridfas.common.files import write_whole
from gridfas.common.json_types import JsonTable
from gridfas.store.arrays import TEXT
from gridfas.store.layout import Layout


@dataclass(frozen=True)
class Curve:
    """One time series of a run, such as an observable, or one coordinate of such a series."""

    dims: tuple[str, ...]
    values: np.ndarray
    attributes: JsonTable


Curves = dict[str, Curve]
"""The curves of one run, by name."""


def curves_of(layout: Layout, read: Callable[[str], ArrayLike]) -> Curves:
    """Gather a run's time series and their coordinates. `read` returns the values of an array by its name."""
    curves = {}
    for array in layout.curves():
        values = np.asarray(read(array.path))
        if array.dtype == TEXT:
            values = np.array(values.tolist())  # NumPy would have to pickle an array of objects
        attributes = {key: value for key, value in array.attributes.items() if key != "coordinates"}
        curves[array.path] = Curve(array.dims, values, attributes)
    return curves


def save_curves(path: Path, curves: Curves) -> None:
    """Write the curves of one run to a file."""
    listing = [(name, curve.dims, curve.attributes) for name, curve in curves.items()]
    arrays = [curve.values for curve in curves.values()]
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, listing=json.dumps(listing))
    write_whole(path, buffer.getvalue())


def load_curves(path: Path) -> Curves | None:
    """Read the curves of one run, or return None if their file is missing or damaged."""
    curves = {}
    try:
        with open(path, "rb") as handle, np.load(handle, allow_pickle=False) as file:
            listing = json.loads(str(file["listing"]))
            for number, (name, dims, attributes) in enumerate(listing):
                curves[name] = Curve(tuple(dims), file[f"arr_{number}"], attributes)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return curves
