"""Combine the curves of all the runs of an experiment into one dataset, with a dimension for each swept key."""

import json
import math
import shutil
import uuid
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridfas.errors import InputError
from gridfas.experiments.cases import Case, Label
from gridfas.experiments.curves import Curve, Curves
from gridfas.experiments.design import Design
from gridfas.version import __version__

if TYPE_CHECKING:
    import xarray

MAX_VALUES = 250_000_000  # of one variable, which is held in memory

_Place = tuple[int, ...]
"""The index of one run along the dimensions of the swept keys."""


class Unfit(InputError):
    """The runs of an experiment do not make one dataset."""


def check_size(design: Design) -> None:
    """Refuse at once a sweep whose dataset could not be held in memory."""
    places = 1
    for key in design.keys:
        distinct_values = {repr(point.get(key)) for point in design.points}
        places *= len(distinct_values)
    longest_curve = max(case.output.measurements(case.until) for case in design.cases)
    _refuse_if_too_many(places * longest_curve)


def _refuse_if_too_many(values: int) -> None:
    """Raise `Unfit` if one variable cannot hold so many values."""
    if values > MAX_VALUES:
        raise Unfit(
            f"The sweep's dataset would hold {values:,} values of each observable, and the limit is {MAX_VALUES:,}. "
            "Measure less often, or sweep fewer values at once."
        )


def combined(cases: list[Case], curves: dict[str, Curves], failed: list[str]) -> "xarray.Dataset":
    """Return the dataset of an experiment.

    Args:
        cases: All of its cases.
        curves: The curves of each case, by its name. A case that is missing gets NaN.
        failed: A sentence for each run that failed.

    Raises:
        Unfit: If the dataset would be too large, or its runs do not fit together.
    """
    import xarray

    labels = _labels(cases)
    runs = _placed(cases, curves, labels)
    axes = _own_axes(list(runs.values()))
    examples: Curves = {}
    for run in runs.values():
        examples |= run
    if taken := examples.keys() & labels.keys():
        raise Unfit(f"'{min(taken)}' is both a swept key and an observable. Rename the observable.")

    sizes = tuple(len(values) for values in labels.values())
    variables = {}
    for name in examples:
        if name not in axes:
            stacked = _stacked(name, runs, sizes, axes)
            variables[name] = xarray.Variable((*labels, *stacked.dims), stacked.values, stacked.attributes)

    coordinates = {}
    for key, values in labels.items():
        coordinates[key] = (key, _coordinate(values), {"long_name": key})
    for name, axis in axes.items():
        coordinates[name] = (name, axis, examples[name].attributes)

    attributes = {"swept": json.dumps(list(labels)), "gridfas_version": __version__}
    if failed:
        attributes["failed"] = "\n".join(failed)
    return xarray.Dataset(variables, coordinates, attributes)


def _labels(cases: list[Case]) -> dict[str, list[Label]]:
    """Return the distinct values of each swept key, in the order in which they were given."""
    labels = {}
    for key in cases[0].labels:
        labels[key] = list(dict.fromkeys(case.labels[key] for case in cases))
    return labels


def _placed(cases: list[Case], curves: dict[str, Curves], labels: dict[str, list[Label]]) -> dict[_Place, Curves]:
    """Return the curves of each case that has any, by its place in the dataset."""
    indices = {}
    for key, values in labels.items():
        indices[key] = {label: index for index, label in enumerate(values)}
    runs = {}
    for case in cases:
        if case.name in curves:
            place = tuple(indices[key][case.labels[key]] for key in labels)
            runs[place] = curves[case.name]
    return runs


def _coordinate(labels: Sequence[Label]) -> np.ndarray:
    """Return labels as an array that Zarr can store. If any is text, all become text."""
    numbers = [label for label in labels if not isinstance(label, str)]
    if len(numbers) < len(labels):
        return np.array([str(label) for label in labels], object)
    are_unsigned = all(isinstance(number, int) and 0 <= number < 2**64 for number in numbers)
    if are_unsigned and max(numbers, default=0) >= 2**63:
        return np.array(numbers, np.uint64)  # NumPy would round such seeds to floats, or choose a type that Zarr lacks
    return np.array(numbers)


def _own_axes(runs: list[Curves]) -> dict[str, np.ndarray]:
    """Return all the times or labels that any run has along each of the runs' own axes, such as `time` and `probe`."""
    versions: dict[str, dict[bytes, np.ndarray]] = defaultdict(dict)  # most runs have the same
    for curves in runs:
        for name, curve in curves.items():
            if curve.dims == (name,):
                versions[name][curve.values.tobytes()] = curve.values

    axes = {}
    for name, distinct in versions.items():
        joined = np.concatenate(list(distinct.values()))
        if joined.dtype.kind == "f":
            axes[name] = np.unique(joined)
        else:
            axes[name] = _coordinate(list(dict.fromkeys(joined.tolist())))
    return axes


def _indices_in(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of each value in an axis, which holds sorted times or else labels."""
    if axis.dtype.kind == "f":
        return np.searchsorted(axis, values)
    labels = axis.tolist()
    return np.array([labels.index(value) for value in values.tolist()])


def _stacked(name: str, runs: dict[_Place, Curves], sizes: tuple[int, ...], axes: dict[str, np.ndarray]) -> Curve:
    """Stack one variable of all the runs. The swept keys, of these `sizes`, come before its own `dims`.

    Where a run lacks the variable, or some of the times, the values are NaN.
    """
    having = {place: run for place, run in runs.items() if name in run}
    curves = [run[name] for run in having.values()]
    dims = curves[0].dims
    if any(curve.dims != dims for curve in curves):
        raise Unfit(f"The runs of the sweep give {name} different dimensions. Sweep them apart.")
    shape = (*sizes, *(len(axes[dim]) for dim in dims))
    _refuse_if_too_many(math.prod(shape))

    dtype = np.result_type(*{curve.values.dtype for curve in curves})
    has_gaps = sum(curve.values.size for curve in curves) < math.prod(shape)
    if not has_gaps:
        values = np.empty(shape, dtype)
    elif dtype.kind == "f":
        values = np.full(shape, np.nan, dtype)
    else:
        values = np.full(shape, np.nan, float)

    for place, run in having.items():
        indices = [_indices_in(axes[dim], run[dim].values) for dim in dims]
        values[place][np.ix_(*indices)] = run[name].values
    return Curve(dims, values, curves[0].attributes)


def write_results(dataset: "xarray.Dataset", path: Path) -> None:
    """Write the dataset as Zarr. The old one is replaced only once the new one is whole."""
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with warnings.catch_warnings(action="ignore"):  # Zarr warns that consolidated metadata are not standard
            dataset.to_zarr(draft, zarr_format=3, consolidated=True)
        shutil.rmtree(path, ignore_errors=True)
        draft.rename(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
