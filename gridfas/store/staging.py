"""Initial fields that come from files, arrays or functions. The driver copies them into the store, so
workers need nothing else."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.store import exchange
from gridfas.store.arrays import Array, group_metadata
from gridfas.store.backend import Backend
from gridfas.store.layout import Layout

_GROUP = f"{exchange.GROUP}/{exchange.INITIAL}"


def _array(layout: Layout, field: str) -> Array:
    lst = layout.arrays["lst"]
    return replace(layout.arrays[field], path=f"{_GROUP}/{field}", dims=lst.dims[1:], chunks=lst.chunks[1:])


def stage(backend: Backend, layout: Layout, field: str, read: Callable[[Box], np.ndarray]) -> None:
    array = _array(layout, field)
    backend.put_json({f"{_GROUP}/zarr.json": group_metadata({}), f"{array.path}/zarr.json": array.metadata({})})
    for chunk in layout.chunks():
        backend.put({array.key(chunk): array.encode(read(layout.box(chunk)))})
    backend.flush(map(array.key, layout.chunks()))


def read_staged(backend: Backend, layout: Layout, field: str, coordinates: tuple[np.ndarray, ...]) -> np.ndarray:
    """The values at the product of `coordinates`, one array an axis."""
    array, axes = _array(layout, field), [axis.ravel() for axis in coordinates]
    values = np.empty([len(axis) for axis in axes], array.dtype)
    homes = [axis // size for axis, size in zip(axes, array.chunks, strict=True)]
    touched = [np.unique(home) for home in homes]
    for pick in np.ndindex(*map(len, touched)):
        chunk = tuple(int(indices[i]) for indices, i in zip(touched, pick, strict=True))
        places = [np.flatnonzero(home == index) for home, index in zip(homes, chunk, strict=True)]
        within = [axis[place] % size for axis, place, size in zip(axes, places, array.chunks, strict=True)]
        values[np.ix_(*places)] = array.read(backend, chunk)[np.ix_(*within)]
    return values
