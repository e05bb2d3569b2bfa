"""The real positions of a crystal's nodes. A store holds only the cell and the basis, and these follow on demand."""

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from gridfas.store.layout import position_name


class _Component(BackendArray):
    """One Cartesian component: the sum over the axes of a term that depends on that axis alone."""

    def __init__(self, shape: tuple[int, ...], steps: np.ndarray, basis: np.ndarray) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._steps, self._basis = steps, basis

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._at))

    def _at(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        indices = [
            np.arange(*part.indices(size)) if isinstance(part, slice) else np.asarray(part) % size
            for part, size in zip(key, self.shape, strict=True)
        ]
        total = np.zeros(())
        for step, index in zip(self._steps, indices, strict=False):
            total = np.add.outer(total, step * index)
        return np.add.outer(total, self._basis[indices[-1] if len(indices) > len(self._steps) else 0])


def cell_and_basis(dataset: xarray.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """A crystal's cell vectors, and the position of each sublattice's node in cell 0."""
    return np.array(dataset.attrs["crystal"]["cell"], float), np.array(dataset.attrs["crystal"]["basis"], float)


def with_positions(dataset: xarray.Dataset) -> xarray.Dataset:
    """A crystal's dataset with the coordinates `position_x` and so on, which take no memory until they are read."""
    cell, basis = cell_and_basis(dataset)
    lst, coordinates = dataset.lst, {}
    for component, axis in enumerate("xyz"[: cell.shape[1]]):
        values = indexing.LazilyIndexedArray(_Component(lst.shape[1:], cell[:, component], basis[:, component]))
        attributes, encoding = {"long_name": f"position along {axis}"}, {"chunks": lst.encoding["chunks"][1:]}
        coordinates[position_name(axis)] = xarray.Variable(lst.dims[1:], values, attributes, encoding)
    coordinates = {name: each for name, each in coordinates.items() if name not in dataset}
    dataset = dataset.assign_coords(coordinates)
    for variable in (each for each in dataset.data_vars.values() if lst.dims[1] in each.dims):
        variable.encoding["coordinates"] = " ".join(coordinates)  # so that a copy in NetCDF keeps them as such
    return dataset


def places(dataset: xarray.Dataset, block: tuple[slice | int, ...]) -> np.ndarray:
    """The positions of a block of a crystal's nodes, with a row for each."""
    cell, basis = cell_and_basis(dataset)
    shape = dataset.lst.shape[1:]
    key = (*block, *[slice(None)] * (len(shape) - len(block)))
    parts = (_Component(shape, steps, offsets)._at(key) for steps, offsets in zip(cell.T, basis.T, strict=True))
    return np.column_stack([part.ravel() for part in parts])
