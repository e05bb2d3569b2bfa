"""The curves of each run of an experiment, and the one dataset that they make together."""

import io
import json
import math
import shutil
import uuid
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridfas.common.files import write_whole
from gridfas.errors import InputError
from gridfas.experiments.cases import Case
from gridfas.experiments.design import Design
from gridfas.store.arrays import TEXT
from gridfas.store.layout import Layout
from gridfas.version import __version__

if TYPE_CHECKING:
    import xarray

MAX_VALUES = 250_000_000  # of one variable, which is held in memory


class Unfit(InputError):
    """The runs of an experiment do not make one dataset."""


@dataclass(frozen=True)
class Curve:
    """One variable or coordinate of a run."""

    dims: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


Curves = dict[str, Curve]


def curves_of(layout: Layout, arrays: Any) -> Curves:
    """A run's curves and their coordinates. `arrays` gives the values by name."""
    found = {}
    for array in layout.curves():
        values = np.asarray(arrays[array.path])
        attributes = {key: value for key, value in array.attributes.items() if key != "coordinates"}
        values = np.array(values.tolist()) if array.dtype == TEXT else values
        found[array.path] = Curve(array.dims, values, attributes)
    return found


def save_curves(path: Path, curves: Curves) -> None:
    """Keep one run's observables on disk, so that a resumed sweep need not repeat it."""
    listing = json.dumps([(name, curve.dims, curve.attributes) for name, curve in curves.items()])
    np.savez(buffer := io.BytesIO(), *(curve.values for curve in curves.values()), listing=listing)
    write_whole(path, buffer.getvalue())


def load_curves(path: Path) -> Curves | None:
    """None if the file is missing or damaged."""
    try:
        with open(path, "rb") as handle, np.load(handle, allow_pickle=False) as file:
            listing = enumerate(json.loads(str(file["listing"])))
            return {name: Curve(tuple(dims), file[f"arr_{i}"], attributes) for i, (name, dims, attributes) in listing}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _labels(cases: list[Case]) -> dict[str, list[Any]]:
    """The values of each swept key, in the order in which they were given."""
    return {key: list(dict.fromkeys(case.labels[key] for case in cases)) for key in cases[0].labels}


def _refuse_size(values: int) -> None:
    if values > MAX_VALUES:
        raise Unfit(
            f"The sweep's dataset would hold {values:,} values of each observable, and the limit is {MAX_VALUES:,}. "
            "Measure less often, or sweep fewer values at once."
        )


def check_size(design: Design) -> None:
    """Refuse at once a sweep whose dataset could not be held."""
    runs = math.prod(len({repr(point.get(key)) for point in design.points}) for key in design.keys)
    _refuse_size(runs * max(case.output.measurements(case.until) for case in design.cases))


def _coordinate(labels: list[Any]) -> np.ndarray:
    if any(isinstance(label, str) for label in labels):
        return np.array([str(label) for label in labels], object)
    if all(isinstance(label, int) and 0 <= label < 2**64 for label in labels) and max(labels, default=0) >= 2**63:
        return np.array(labels, np.uint64)  # NumPy would round such seeds to floats, or choose a type that Zarr lacks
    return np.array(labels)


def _axes(runs: list[Curves]) -> dict[str, np.ndarray]:
    """All the times and labels that any run has along each of its own axes."""
    found: dict[str, dict[bytes, np.ndarray]] = {}
    for curves in runs:
        for name in (name for name, curve in curves.items() if curve.dims == (name,)):
            found.setdefault(name, {})[curves[name].values.tobytes()] = curves[name].values
    joined = {name: np.concatenate(list(kinds.values())) for name, kinds in found.items()}
    return {
        name: np.unique(each) if each.dtype.kind == "f" else _coordinate(list(dict.fromkeys(each.tolist())))
        for name, each in joined.items()
    }


def _places(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    if axis.dtype.kind == "f":
        return np.searchsorted(axis, values)
    return np.array([axis.tolist().index(value) for value in values.tolist()])


def _stacked(
    name: str, runs: dict[tuple[int, ...], Curves], sizes: tuple[int, ...], axes: dict[str, np.ndarray]
) -> Any:
    """One variable over all runs: its own dimensions, its values and its attributes. Gaps are NaN."""
    having = {place: curves for place, curves in runs.items() if name in curves}
    curves = [each[name] for each in having.values()]
    if len({curve.dims for curve in curves}) > 1:
        raise Unfit(f"The runs of the sweep give {name} different dimensions. Sweep them apart.")
    shape = (*sizes, *(len(axes[dim]) for dim in curves[0].dims))
    _refuse_size(math.prod(shape))
    dtype = np.result_type(*{curve.values.dtype for curve in curves})
    has_gaps = sum(curve.values.size for curve in curves) < math.prod(shape)
    values = np.full(shape, np.nan, dtype if dtype.kind == "f" else float) if has_gaps else np.empty(shape, dtype)
    for place, each in having.items():
        values[place][np.ix_(*(_places(axes[dim], each[dim].values) for dim in each[name].dims))] = each[name].values
    return curves[0].dims, values, curves[0].attributes


def combined(cases: list[Case], curves: dict[str, Curves], failed: list[str]) -> "xarray.Dataset":
    """The dataset of an experiment.

    Args:
        cases: All of its cases.
        curves: By the name of a case. Those of a missing case are NaN.
        failed: A sentence for each run that failed.

    Raises:
        Unfit: If the dataset would be too large, or its runs do not fit together.
    """
    import xarray

    labels = _labels(cases)
    places = {key: {label: at for at, label in enumerate(values)} for key, values in labels.items()}
    runs = {
        tuple(places[key][case.labels[key]] for key in labels): curves[case.name]
        for case in cases
        if case.name in curves
    }
    axes, sizes = _axes(list(runs.values())), tuple(map(len, labels.values()))
    examples = {name: curve for each in runs.values() for name, curve in each.items()}
    if taken := examples.keys() & labels.keys():
        raise Unfit(f"'{min(taken)}' is both a swept key and an observable. Rename the observable.")
    variables = {}
    for name in (name for name in examples if name not in axes):
        dims, values, attributes = _stacked(name, runs, sizes, axes)
        variables[name] = ((*labels, *dims), values, attributes)
    coordinates = {key: (key, _coordinate(values), {"long_name": key}) for key, values in labels.items()}
    coordinates |= {name: (name, values, examples[name].attributes) for name, values in axes.items()}
    attributes = {"swept": json.dumps(list(labels)), "gridfas_version": __version__}
    return xarray.Dataset(variables, coordinates, attributes | ({"failed": "\n".join(failed)} if failed else {}))


def write_results(dataset: "xarray.Dataset", path: Path) -> None:
    """Write the dataset as Zarr. The old one is replaced only once the new one is whole."""
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with warnings.catch_warnings(action="ignore"):  # that consolidated metadata are no part of the standard
            dataset.to_zarr(draft, zarr_format=3, consolidated=True)
        shutil.rmtree(path, ignore_errors=True)
        draft.rename(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
