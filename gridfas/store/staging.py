"""Write and read *staged* fields: initial values that the driver copies into the store's exchange.

They come from files, arrays or functions that only the driver has. Once they are staged, workers need nothing else.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.store import exchange
from gridfas.store.arrays import Array
from gridfas.store.backend import Backend, json_bytes
from gridfas.store.large_objects import Bytes
from gridfas.store.layout import Layout
from gridfas.store.metadata import group_metadata

_GROUP = f"{exchange.GROUP}/{exchange.INITIAL}"


def _staged_array(layout: Layout, field: str) -> Array:
    """Return the array that holds a field's initial values. It is chunked like one frame of the dataset."""
    return replace(
        layout.arrays[field],
        path=f"{_GROUP}/{field}",
        dims=layout.space_dims,
        chunks=layout.space_chunks,
    )


def staged_objects(layout: Layout, field: str, read: Callable[[Box], np.ndarray]) -> Iterator[tuple[str, Bytes]]:
    """Yield the key and the bytes of each object that stages a field. `read` gives its values, a chunk at a time."""
    array = _staged_array(layout, field)
    yield f"{_GROUP}/zarr.json", json_bytes(group_metadata({}))
    yield f"{array.path}/zarr.json", json_bytes(array.metadata({}))
    for chunk in layout.chunks():
        values = read(layout.box(chunk))
        yield array.key(chunk), array.encode(values)


class _Overlap(NamedTuple):
    """Along one axis, those of the wanted coordinates that lie in one chunk."""

    chunk: int  # the chunk's index
    in_result: np.ndarray  # their places among all the wanted coordinates
    in_chunk: np.ndarray  # their places within the chunk


def _overlaps(coordinates: np.ndarray, chunk_size: int) -> list[_Overlap]:
    """Divide the wanted coordinates along one axis among the chunks that hold them."""
    chunk_of, in_chunk = np.divmod(coordinates.ravel(), chunk_size)
    overlaps = []
    for chunk in np.unique(chunk_of).tolist():
        in_result = np.flatnonzero(chunk_of == chunk)
        overlaps.append(_Overlap(chunk, in_result, in_chunk[in_result]))
    return overlaps


def read_staged(backend: Backend, layout: Layout, field: str, coordinates: tuple[np.ndarray, ...]) -> np.ndarray:
    """Read a staged field at every combination of `coordinates`, which has an array of them for each axis."""
    array = _staged_array(layout, field)
    overlaps_by_axis = [_overlaps(axis, size) for axis, size in zip(coordinates, array.chunks, strict=True)]
    blocks = list(itertools.product(*overlaps_by_axis))  # for each chunk to read, its overlap along each axis
    chunks = array.read_many(backend, map(_chunk_index, blocks))

    values = np.empty([axis.size for axis in coordinates], array.dtype)
    for block, chunk in zip(blocks, chunks, strict=True):
        in_result = np.ix_(*(overlap.in_result for overlap in block))
        in_chunk = np.ix_(*(overlap.in_chunk for overlap in block))
        values[in_result] = chunk[in_chunk]
    return values


def _chunk_index(block: tuple[_Overlap, ...]) -> tuple[int, ...]:
    """Return the index of the chunk that has these overlaps, one along each axis."""
    return tuple(overlap.chunk for overlap in block)
