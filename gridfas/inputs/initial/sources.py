"""Read initial values from arrays, functions and files, one box of nodes at a time."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridfas.common.files import is_remote, location_of
from gridfas.common.settings import shown
from gridfas.errors import InputError, RunError, suggest
from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.inputs.initial.arrays import Sliceable, is_array, last_state
from gridfas.inputs.initial.from_function import FromFunction
from gridfas.inputs.initial.history import NO_EARLIER_RUN, EarlierRun, earlier_run_of, with_run_attributes
from gridfas.inputs.initial.labelled import Arranged, Species, texts
from gridfas.inputs.initial.recipes import first_invalid
from gridfas.inputs.initial.text_grid import read_grid
from gridfas.rules.rule import STATE, FieldSpec
from gridfas.store.backend import Backend, open_store
from gridfas.store.layout import SPECIES
from gridfas.store.manifest import find_manifest
from gridfas.store.reader import open_dataset

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz")
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


@dataclass(frozen=True)
class Source:
    """A field's initial values, which can be read for any box of nodes.

    Attributes:
        field: The field that the values are for.
        fetch: Returns the values in a box, unchecked.
        earlier_run: What is known of the run that saved them, if one did.
    """

    field: FieldSpec
    fetch: Callable[[Box], np.ndarray]
    earlier_run: EarlierRun = NO_EARLIER_RUN

    @property
    def is_repeatable(self) -> bool:
        """Whether reading it once more surely changes nothing. A function might go on to other random numbers."""
        return not isinstance(self.fetch, FromFunction)

    def read(self, box: Box) -> np.ndarray:
        """Return the values in a box, checked and in the field's type."""
        return self.read_unrounded(box).astype(self.field.dtype)

    def read_unrounded(self, box: Box) -> np.ndarray:
        """Return the values in a box, checked but in the type that they were given in."""
        key = f"initial.{self.field.name}"
        try:
            values = np.asarray(self.fetch(box))
        except InputError as error:
            problem = str(error).removeprefix(f"{key}: ")
            raise InputError(f"{key}: {problem}") from None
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
        if invalid := first_invalid(self.field, values):
            node = tuple(start + offset for start, offset in zip(box.start, invalid.position, strict=True))
            value = values[invalid.position]
            raise InputError(f"{key}: the value at {node} is {value}, but it must be {invalid.requirement}")
        return values


def _species_of(dataset: "Dataset") -> list[str] | None:
    """Return the names along a dataset's coordinate of species, or None if it has no such names."""
    if SPECIES not in dataset.coords:
        return None
    species = dataset[SPECIES]
    if species.ndim != 1 or species.dtype.kind not in "OSTU":
        return None
    return texts(species.values.tolist())


def _variable_of(dataset: "Dataset", path: str, name: str, exact: bool) -> "DataArray":
    """Return a dataset's variable, with the species and the run that the dataset tells of as its attributes.

    Unless the name must be `exact`, a dataset's only variable is taken whatever it is called.
    """
    if name in dataset:
        array = dataset[name]
    elif len(dataset.data_vars) == 1 and not exact:
        (array,) = dataset.data_vars.values()
    else:
        raise InputError(
            f"{path} has no variable '{name}'. {suggest(name, map(str, dataset.data_vars))} "
            'Choose one with { file = "…", variable = "…" }.'
        )
    if array.name == STATE and "flag_meanings" not in array.attrs:  # arithmetic may drop attributes
        species = _species_of(dataset)
        if species is not None:
            array = array.assign_attrs(flag_meanings=species)
    return with_run_attributes(array, dataset.attrs)


def _open_zarr(path: str, name: str, exact: bool) -> object:
    """Open the array of this name in a run's store or in any other Zarr group, or a lone Zarr array."""
    import xarray
    import zarr

    manifest = find_manifest(Backend(path, read_only=True, patient=False))
    if manifest:
        if not manifest.complete:
            raise InputError(f"the run in {path} is not finished. Finish it with --resume first.")
        return _variable_of(open_dataset(path), path, name, exact=True)
    root = zarr.open(open_store(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        return root
    try:
        dataset = xarray.open_zarr(root.store, chunks=None, consolidated=False)
        return _variable_of(dataset, path, name, exact)
    except KeyError:  # a group without dimension names
        return root[name]


def _open_netcdf(path: str, name: str, exact: bool) -> "DataArray":
    """Open the variable of this name in a NetCDF file."""
    import xarray

    dataset = xarray.open_dataset(path, cache=False, decode_times=False)
    return _variable_of(dataset, path, name, exact)


def open_file(
    path: str, variable: str | None, field: FieldSpec, shape: tuple[int, ...], sublattices: tuple[str, ...] = ()
) -> object:
    """Open a file of values, which are read lazily unless it is text. The caller checks that they are an array.

    Args:
        path: A Zarr store, or a NumPy, NetCDF or text file.
        variable: The name of the values in it. None takes the field's name, or the only variable.
        field: The field that the values are for.
        shape: The shape that they should have, which tells a text table's labels from its values.
        sublattices: The names along the last axis, if the lattice has them.
    """
    if not is_remote(path) and not os.path.exists(path):
        raise InputError(f'there is no file {path}. Give a number, "random" or the path of a file.')
    suffix = Path(path).suffix.lower()
    name = variable or field.name
    exact = variable is not None
    try:
        if is_remote(path) or os.path.isdir(path):
            return _open_zarr(path, name, exact)
        if suffix == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False)
        if suffix in _NETCDF:
            return _open_netcdf(path, name, exact)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, ImportError, RunError) as error:
        first_sentence, _, _ = str(error).partition(". ")
        problem = f"{path} cannot be read: {first_sentence.rstrip('.')}."
        if suffix in _NETCDF:
            problem += " If it is sound, install a reader: pip install 'gridfas[netcdf]'."
        raise InputError(problem) from None
    if suffix not in TEXT_SUFFIXES:
        raise InputError(f"{path} is of an unknown kind. Use a .npy, .csv or NetCDF file, or a Zarr store.")
    return read_grid(path, shape, name, sublattices)


def file_of(given: object) -> str | None:
    """Return the file that an entry of `[initial]` names, or None."""
    path = given.get("file") if isinstance(given, Mapping) else given
    if not isinstance(path, str | os.PathLike) or path == "random":
        return None
    return location_of(path)


def _as_array(field: FieldSpec, given: object, grid: Grid) -> Sliceable:
    """Return the file, list or array in an entry of `[initial]` as an array of one state."""
    table = given if isinstance(given, Mapping) else {}
    if "default" in table:
        raise InputError("values by node id need a [graph]")
    if path := file_of(given):
        sublattices: tuple[str, ...] = ()
        if grid.crystal and grid.sublattices > 1:
            sublattices = grid.crystal.names
        given = open_file(path, table.get("variable"), field, grid.shape, sublattices)
    if isinstance(given, list | tuple):
        try:
            given = np.array(given)
        except ValueError:
            raise InputError("the rows of the list differ in length") from None
    if not is_array(given):
        raise InputError(f'must be a number, "random", a table, a file, an array or a function, not {shown(given)}')
    return last_state(given)


def source_for(field: FieldSpec, given: object, grid: Grid) -> Source:
    """Make the source of a field's values on a lattice, from its entry in `[initial]`.

    Raises:
        InputError: If the values cannot be read, or do not have the lattice's shape.
    """
    key = f"initial.{field.name}"
    if callable(given) and not is_array(given):
        fetch = FromFunction(key, given, arguments=lambda box: np.broadcast_arrays(*grid.coordinates(box)))
        return Source(field, fetch)
    try:
        array = _as_array(field, given, grid)
        arranged = Arranged.on(grid, array, key)
        if arranged.shape != grid.shape:
            name = file_of(given) or "the array"
            raise InputError(f"{name} has shape {arranged.shape}, but the lattice has {grid.shape}")
        species = Species(field, array)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return Source(field, fetch=lambda box: species.numbered(arranged[box.slices]), earlier_run=earlier_run_of(array))
