"""Write and read what a store keeps of a graph for good: its ids, edges and partitions.

docs/graphs.md describes these arrays.
"""

import numpy as np
from numpy.typing import DTypeLike

from gridfas.errors import RunError
from gridfas.geometry.graph.cutting import Partitions
from gridfas.geometry.graph.network import INDEX, Network
from gridfas.store.arrays import TEXT, Array, chunk_box, chunk_indices, corner
from gridfas.store.backend import Backend, Damaged
from gridfas.store.layout import GRAPH, Layout

# The paths of the arrays
_IDS = "node"
_TILE = f"{GRAPH}/tile"
_ORDER = f"{GRAPH}/order"
_SOURCE = f"{GRAPH}/source"
_TARGET = f"{GRAPH}/target"
_WEIGHT = f"{GRAPH}/weight"

_CHUNK_VALUES = 2**20


def with_graph(layout: Layout, network: Network, partitions: int) -> Layout:
    """Return a layout with the arrays added that hold a graph and this many partitions of it."""
    id_type = TEXT if network.ids.dtype.hasobject else "i8"
    arrays = [
        _graph_array(_IDS, id_type, node=network.size),
        _graph_array(_TILE, "i4", partition=partitions, node=network.size),
        _graph_array(_ORDER, "i4", rank=network.size),
        _graph_array(_SOURCE, "i4", edge=network.edges),
        _graph_array(_TARGET, "i4", edge=network.edges),
    ]
    if network.weights is not None:
        arrays.append(_graph_array(_WEIGHT, "f8", edge=network.edges))
    return layout.with_arrays(arrays)


def _graph_array(path: str, dtype: DTypeLike, **sizes: int) -> Array:
    """Describe a compressed array, given the size of each dimension by name. Each partition has chunks of its own."""
    chunks = []
    for dim, size in sizes.items():
        if dim == "partition" or size == 0:
            chunks.append(1)
        else:
            chunks.append(min(size, _CHUNK_VALUES))
    return Array(
        path=path,
        dtype=np.dtype(dtype),
        dims=tuple(sizes),
        fixed_shape=tuple(sizes.values()),
        chunks=tuple(chunks),
        compressed=True,
    )


def write_graph(backend: Backend, layout: Layout, network: Network, partitions: Partitions) -> None:
    """Write the ids, edges and partitions of a graph, and make them survive a power cut."""
    for path, values in _values_by_path(network, partitions).items():
        array = layout.arrays[path]
        chunks = {}
        for index in chunk_indices(array.fixed_shape, array.chunks):
            box = chunk_box(array.fixed_shape, array.chunks, index)
            chunks[array.key(index)] = array.encode(values[box.slices])
        backend.put(chunks)
        backend.flush(chunks)


def _values_by_path(network: Network, partitions: Partitions) -> dict[str, np.ndarray]:
    """Return the values of each of a graph's arrays."""
    sources = network.neighbours.entries
    targets = network.neighbours.owners()
    # An undirected edge is listed at both of its ends, and is stored once.
    stored_edges = slice(None) if network.directed else sources < targets
    values = {
        _IDS: network.ids,
        _TILE: partitions.tiles,
        _ORDER: partitions.order,
        _SOURCE: sources[stored_edges],
        _TARGET: targets[stored_edges],
    }
    if network.weights is not None:
        values[_WEIGHT] = network.weights[stored_edges]
    return values


def read_partitions(backend: Backend, layout: Layout) -> Partitions:
    """Read the partitions that a run began with. Raises RunError if they are damaged."""
    try:
        tiles = _read_whole(backend, layout.arrays[_TILE])
        order = _read_whole(backend, layout.arrays[_ORDER])
    except Damaged as damage:
        raise RunError(f"{damage} The run cannot go on without its partitions. Use --overwrite.") from None
    return Partitions(tiles, order.astype(INDEX))


def _read_whole(backend: Backend, array: Array) -> np.ndarray:
    """Read all values of an array that does not grow."""
    values = np.empty(array.fixed_shape, array.dtype)
    indices = list(chunk_indices(array.fixed_shape, array.chunks))
    for index, chunk in zip(indices, array.read_many(backend, indices), strict=True):
        box = chunk_box(array.fixed_shape, array.chunks, index)
        values[box.slices] = chunk[corner(box.shape)]
    return values


def node_name(location: str, layout: Layout, node: int) -> str | int:
    """Read the id by which the user knows the node with this number, to name it in a message."""
    array = layout.arrays[_IDS]
    chunk, offset = divmod(int(node), array.chunks[0])
    ids = array.read(Backend(location, read_only=True), (chunk,))
    return ids.item(offset)
