"""Initial values that are read: from arrays, functions and files, one box at a time."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridfas.common.files import is_remote, location_of
from gridfas.common.settings import shown
from gridfas.errors import InputError, RunError, suggest
from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.inputs.initial.from_function import FromFunction
from gridfas.inputs.initial.history import NO_HISTORY, History, history_of, with_history
from gridfas.inputs.initial.labelled import Arranged, Species, texts
from gridfas.inputs.initial.recipes import first_invalid
from gridfas.inputs.initial.text_grid import read_grid
from gridfas.rules.rule import STATE, FieldSpec
from gridfas.store.backend import Backend, open_store
from gridfas.store.layout import SPECIES
from gridfas.store.manifest import find_manifest
from gridfas.store.reader import open_dataset

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz")
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


@dataclass(frozen=True)
class Source:
    """A field's initial values, which `fetch` gives for any box of nodes."""

    field: FieldSpec
    fetch: Callable[[Box], Any]
    history: History = NO_HISTORY

    @property
    def is_repeatable(self) -> bool:
        """Whether reading it once more changes nothing. A function that draws would go on to other numbers."""
        return not (isinstance(self.fetch, FromFunction) and self.fetch.draws)

    def read(self, box: Box) -> np.ndarray:
        """Return the values in a box, checked and in the field's type."""
        return self.read_unrounded(box).astype(self.field.dtype)

    def read_unrounded(self, box: Box) -> np.ndarray:
        """Return the values in a box, checked but in the type that they were given in."""
        key = f"initial.{self.field.name}"
        try:
            values = np.asarray(self.fetch(box))
        except InputError as error:
            raise InputError(f"{key}: {str(error).removeprefix(f'{key}: ')}") from None
        except Exception as error:
            raise InputError(f"{key}: reading its values failed with {type(error).__name__}: {error}") from None
        if values.dtype.kind not in "biuf":
            raise InputError(f"{key}: must hold real numbers, not {values.dtype}")
        try:
            values = np.broadcast_to(values, box.shape)
        except ValueError:
            raise InputError(
                f"{key}: the function gave shape {values.shape} for positions of shape {box.shape}"
            ) from None
        if broken := first_invalid(self.field, values):
            place = tuple(at + start for at, start in zip(broken[0], box.start, strict=True))
            raise InputError(f"{key}: the value at {place} is {values[broken[0]]}, but it must be {broken[1]}")
        return values


def _variable(dataset: Any, name: str, asked: bool, path: str) -> Any:
    if name not in dataset and (asked or len(dataset.data_vars) != 1):
        raise InputError(
            f"{path} has no variable '{name}'. {suggest(name, map(str, dataset.data_vars))} "
            'Choose one with { file = "…", variable = "…" }.'
        )
    array = dataset[name if name in dataset else next(iter(dataset.data_vars))]
    has_species = SPECIES in dataset.coords and dataset[SPECIES].ndim == 1 and dataset[SPECIES].dtype.kind in "OSTU"
    if has_species and array.name == STATE and "flag_meanings" not in array.attrs:  # arithmetic may drop attributes
        array = array.assign_attrs(flag_meanings=texts(dataset[SPECIES].values.tolist()))
    return with_history(array, dataset.attrs)


def _from_zarr(path: str, name: str, asked: bool) -> Any:
    import xarray
    import zarr

    if manifest := find_manifest(Backend(path, read_only=True, patient=False)):
        if not manifest.complete:
            raise InputError(f"the run in {path} is not finished. Finish it with --resume first.")
        return _variable(open_dataset(path), name, True, path)
    node = zarr.open(open_store(path, read_only=True), mode="r")
    if isinstance(node, zarr.Array):
        return node
    try:
        return _variable(xarray.open_zarr(node.store, chunks=None, consolidated=False), name, asked, path)
    except KeyError:  # a group without dimension names
        return node[name]


def open_file(
    path: str, variable: str | None, field: FieldSpec, shape: tuple[int, ...], sublattices: tuple[str, ...] = ()
) -> Any:
    """Open a file of values as an array, which is read lazily unless the file is text."""
    suffix, name = Path(path).suffix.lower(), variable or field.name
    if not is_remote(path) and not os.path.exists(path):
        raise InputError(f'there is no file {path}. Give a number, "random" or the path of a file.')
    try:
        if is_remote(path) or os.path.isdir(path):
            return _from_zarr(path, name, variable is not None)
        if suffix == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False)
        if suffix in _NETCDF:
            import xarray

            return _variable(
                xarray.open_dataset(path, cache=False, decode_times=False), name, variable is not None, path
            )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, ImportError, RunError) as error:
        hint = " If it is sound, install a reader: pip install 'gridfas[netcdf]'." if suffix in _NETCDF else ""
        raise InputError(f"{path} cannot be read: {str(error).partition('. ')[0].rstrip('.')}.{hint}") from None
    if suffix not in TEXT_SUFFIXES:
        raise InputError(f"{path} is of an unknown kind. Use a .npy, .csv or NetCDF file, or a Zarr store.")
    return read_grid(path, shape, name, sublattices)


def file_of(given: Any) -> str | None:
    """Return the file that an entry of `[initial]` names, or None."""
    path = given.get("file") if isinstance(given, Mapping) else given
    return location_of(path) if isinstance(path, str | os.PathLike) and path != "random" else None


def _as_array(field: FieldSpec, given: Any, grid: Grid) -> Any:
    if isinstance(given, Mapping) and "default" in given:
        raise InputError("values by node id need a [graph]")
    if path := file_of(given):
        variable = given.get("variable") if isinstance(given, Mapping) else None
        sublattices = grid.crystal.names if grid.crystal and grid.sublattices > 1 else ()
        given = open_file(path, variable, field, grid.shape, sublattices)
    if isinstance(given, list | tuple):
        try:
            given = np.array(given)
        except ValueError:
            raise InputError("the rows of the list differ in length") from None
    if not hasattr(given, "shape"):
        raise InputError(f'must be a number, "random", a table, a file, an array or a function, not {shown(given)}')
    if "time" in getattr(given, "dims", ()):
        given = given.isel(time=-1)
    return given


def source_for(field: FieldSpec, given: Any, grid: Grid) -> Source:
    """Make the source of a field's values on a lattice, from its entry in `[initial]`.

    Raises:
        InputError: If the values cannot be read, or do not have the lattice's shape.
    """
    key = f"initial.{field.name}"
    if callable(given) and not hasattr(given, "shape"):
        return Source(field, FromFunction(key, given, lambda box: np.broadcast_arrays(*grid.coordinates(box))))
    try:
        array = _as_array(field, given, grid)
        arranged = Arranged.on(grid, array, key)
        if arranged.shape != grid.shape:
            name = file_of(given) or "the array"
            raise InputError(f"{name} has shape {arranged.shape}, but the lattice has {grid.shape}")
        species = Species(field, array)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return Source(field, lambda box: species.numbered(arranged[box.slices]), history_of(array))
