"""Initial fields that come from files, arrays or functions. The driver copies them into the store, so
workers need nothing else."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.store import exchange
from gridfas.store.arrays import Array, group_metadata
from gridfas.store.backend import Backend, json_bytes
from gridfas.store.large_objects import Bytes
from gridfas.store.layout import Layout

_GROUP = f"{exchange.GROUP}/{exchange.INITIAL}"


def _array(layout: Layout, field: str) -> Array:
    lst = layout.arrays["lst"]
    return replace(layout.arrays[field], path=f"{_GROUP}/{field}", dims=lst.dims[1:], chunks=lst.chunks[1:])


def staged_objects(layout: Layout, field: str, read: Callable[[Box], np.ndarray]) -> Iterator[tuple[str, Bytes]]:
    """Yield the objects that hold one initial field in a store, with their keys, reading a chunk at a time."""
    array = _array(layout, field)
    yield f"{_GROUP}/zarr.json", json_bytes(group_metadata({}))
    yield f"{array.path}/zarr.json", json_bytes(array.metadata({}))
    for chunk in layout.chunks():
        yield array.key(chunk), array.encode(read(layout.box(chunk)))


def read_staged(backend: Backend, layout: Layout, field: str, coordinates: tuple[np.ndarray, ...]) -> np.ndarray:
    """Read a staged field at the product of `coordinates`, one array an axis."""
    array, axes = _array(layout, field), [axis.ravel() for axis in coordinates]
    values = np.empty([len(axis) for axis in axes], array.dtype)
    homes = [axis // size for axis, size in zip(axes, array.chunks, strict=True)]
    touched = [np.unique(home) for home in homes]
    chunks = list(itertools.product(*(indices.tolist() for indices in touched)))
    for chunk, stored in zip(chunks, array.read_many(backend, chunks), strict=True):
        places = [np.flatnonzero(home == index) for home, index in zip(homes, chunk, strict=True)]
        within = [axis[place] % size for axis, place, size in zip(axes, places, array.chunks, strict=True)]
        values[np.ix_(*places)] = stored[np.ix_(*within)]
    return values
