"""Compute the real positions of a crystal's nodes on demand, since a store holds only the cell and the basis."""

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from gridfas.store.layout import position_name

_AxisKey = int | slice | np.ndarray
"""What is selected along one axis of an array."""


class _Component(BackendArray):
    """One Cartesian component of every node's position, as an array that computes the values that are asked for.

    Args:
        shape: The number of cells along each axis, and then the number of sublattices if that has an axis.
        steps: This component of each cell vector.
        offsets: This component of each sublattice's position in cell 0.
    """

    def __init__(self, shape: tuple[int, ...], steps: np.ndarray, offsets: np.ndarray) -> None:
        self.shape = shape
        self.dtype = np.dtype(float)
        self._steps = steps
        self._offsets = offsets

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        values = indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self.compute)
        return np.asarray(values)

    def compute(self, key: tuple[_AxisKey, ...]) -> np.ndarray:
        """Return the component at every combination of the indices that `key` selects along each axis."""
        indices = [_indices(axis_key, size) for axis_key, size in zip(key, self.shape, strict=True)]
        cell_axes = len(self._steps)
        cell_origins = np.zeros(())
        for step, cells in zip(self._steps, indices, strict=False):
            cell_origins = np.add.outer(cell_origins, step * cells)
        has_sublattice_axis = len(indices) > cell_axes
        sublattices = indices[-1] if has_sublattice_axis else 0
        return np.add.outer(cell_origins, self._offsets[sublattices])


def _indices(axis_key: _AxisKey, size: int) -> np.ndarray:
    """Return the indices that a key selects along an axis of this size. None of them is negative."""
    if isinstance(axis_key, slice):
        return np.arange(*axis_key.indices(size))
    return np.asarray(axis_key) % size


def cell_and_basis(dataset: xarray.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return a crystal's cell vectors, and the position of each sublattice's node in cell 0, each as a row."""
    crystal = dataset.attrs["crystal"]
    cell = np.array(crystal["cell"], float)
    basis = np.array(crystal["basis"], float)
    return cell, basis


def _components(dataset: xarray.Dataset) -> list[_Component]:
    """Return each Cartesian component of the positions of a crystal's nodes, from x on."""
    cell, basis = cell_and_basis(dataset)
    shape = dataset.lst.shape[1:]
    return [_Component(shape, steps, offsets) for steps, offsets in zip(cell.T, basis.T, strict=True)]


def with_positions(dataset: xarray.Dataset) -> xarray.Dataset:
    """Return a crystal's dataset with the coordinates `position_x` and so on. They take no memory until read."""
    space_dims = dataset.lst.dims[1:]
    space_chunks = dataset.lst.encoding["chunks"][1:]
    coordinates = {}
    for axis, component in zip("xyz", _components(dataset), strict=False):
        name = position_name(axis)
        if name not in dataset:
            coordinates[name] = xarray.Variable(
                dims=space_dims,
                data=indexing.LazilyIndexedArray(component),
                attrs={"long_name": f"position along {axis}"},
                encoding={"chunks": space_chunks},
            )
    dataset = dataset.assign_coords(coordinates)
    for variable in dataset.data_vars.values():
        if space_dims[0] in variable.dims:
            variable.encoding["coordinates"] = " ".join(coordinates)  # so that a copy in NetCDF keeps them as such
    return dataset


def places(dataset: xarray.Dataset, block: tuple[slice | int, ...]) -> np.ndarray:
    """Return the positions of a block of a crystal's nodes, with a row for each. Axes beyond `block` are whole."""
    space_axes = dataset.lst.ndim - 1
    whole_axes = (slice(None),) * (space_axes - len(block))
    key = (*block, *whole_axes)
    columns = [component.compute(key).ravel() for component in _components(dataset)]
    return np.column_stack(columns)
