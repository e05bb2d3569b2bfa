"""A graph in a store. docs/graphs.md describes what is kept for good: its ids, edges and partitions.

The parts that tasks fetch lie in the exchange area. Every start of a driver cuts them anew from the
stored partitions, and a finished run drops them.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.graph.cutting import Partitions
from gridfas.geometry.graph.network import INDEX, Network
from gridfas.geometry.graph.tiling import COVER, Part
from gridfas.store import exchange
from gridfas.store.arrays import TEXT, Array, chunk_boxes
from gridfas.store.backend import Backend, Damaged
from gridfas.store.layout import GRAPH, Layout

_PARTS = f"{exchange.GROUP}/{exchange.GRAPH_PARTS}"
_CHUNK = 2**20
_CACHE_BYTES = 400_000_000  # of parts, in each worker


def _columns(network: Network, partitions: Partitions) -> dict[str, np.ndarray]:
    sources, targets = network.neighbours.entries, network.neighbours.owners()
    once = slice(None) if network.directed else sources < targets
    weights = {} if network.weights is None else {f"{GRAPH}/weight": network.weights[once]}
    return {
        "node": network.ids,
        f"{GRAPH}/tile": partitions.tiles,
        f"{GRAPH}/order": partitions.order,
        f"{GRAPH}/source": sources[once],
        f"{GRAPH}/target": targets[once],
        **weights,
    }


def with_graph(layout: Layout, network: Network, partitions: int) -> Layout:
    """Return a layout with the arrays of a graph added."""

    def array(path: str, dtype: Any, **sizes: int) -> Array:
        chunks = tuple(1 if dim == "partition" else min(max(size, 1), _CHUNK) for dim, size in sizes.items())
        return Array(path, np.dtype(dtype), tuple(sizes), tuple(sizes.values()), chunks, compressed=True)

    arrays = [
        array("node", TEXT if network.ids.dtype.hasobject else "i8", node=network.size),
        array(f"{GRAPH}/tile", "i4", partition=partitions, node=network.size),
        array(f"{GRAPH}/order", "i4", rank=network.size),
        *(array(f"{GRAPH}/{end}", "i4", edge=network.edges) for end in ("source", "target")),
        *([] if network.weights is None else [array(f"{GRAPH}/weight", "f8", edge=network.edges)]),
    ]
    return Layout(layout.arrays | {each.path: each for each in arrays})


def write_graph(backend: Backend, layout: Layout, network: Network, partitions: Partitions) -> None:
    """Write the ids, edges and partitions of a graph, for good."""
    for path, values in _columns(network, partitions).items():
        array = layout.arrays[path]
        boxes = chunk_boxes(array.fixed_shape, array.chunks)
        chunks = {array.key(index): array.encode(values[box.slices]) for index, box in boxes}
        backend.put(chunks)
        backend.flush(chunks)


def _read_whole(backend: Backend, array: Array) -> np.ndarray:
    values = np.empty(array.fixed_shape, array.dtype)
    boxes = dict(chunk_boxes(array.fixed_shape, array.chunks))
    for box, chunk in zip(boxes.values(), array.read_many(backend, boxes), strict=True):
        values[box.slices] = chunk[tuple(map(slice, box.shape))]
    return values


def read_partitions(backend: Backend, layout: Layout) -> Partitions:
    """Read the partitions that a run began with."""
    try:
        tiles, order = (_read_whole(backend, layout.arrays[f"{GRAPH}/{name}"]) for name in ("tile", "order"))
    except Damaged as damage:
        raise RunError(f"{damage} The run cannot go on without its partitions. Use --overwrite.") from None
    return Partitions(tiles, order.astype(INDEX))


def _key(part: Part) -> str:
    return "/".join([_PARTS, "c", *map(str, part)])


def write_parts(backend: Backend, turns: int, nodes: int, parts: Iterable[tuple[Part, dict[str, np.ndarray]]]) -> None:
    """Write the parts that tasks fetch."""
    metadata = exchange.bundles_metadata((COVER + 1, turns, nodes), ("kind", "turn", "index"))
    backend.put_json({f"{_PARTS}/zarr.json": metadata})
    backend.put_in_batches((_key(part), exchange.bundle(_key(part), {"graph": arrays})) for part, arrays in parts)


class StoredParts:
    """A `Fetch` from the store that keeps the latest parts. It travels as its location alone."""

    def __init__(self, location: str) -> None:
        self._location, self._lock = location, threading.Lock()
        self._backend: Backend | None = None
        self._kept: OrderedDict[Part, tuple[dict[str, np.ndarray], int]] = OrderedDict()
        self._kept_bytes = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredParts, (self._location,)

    def _connected(self) -> Backend:
        self._backend = self._backend or Backend(self._location, read_only=True)
        return self._backend

    def __call__(self, part: Part) -> dict[str, np.ndarray]:
        with self._lock:
            if part in self._kept:
                self._kept.move_to_end(part)
                return self._kept[part][0]
        try:
            arrays = exchange.unbundle(_key(part), self._connected().view([_key(part)])[0])[0]["graph"]
        except Damaged as damage:  # going back to a checkpoint would not mend it
            raise RunError(f"{damage} Go on with --resume, which writes it again.") from None
        with self._lock:
            if part not in self._kept:
                self._kept[part] = arrays, sum(array.nbytes for array in arrays.values())
                self._kept_bytes += self._kept[part][1]
            while self._kept_bytes > _CACHE_BYTES and len(self._kept) > 1:
                self._kept_bytes -= self._kept.popitem(last=False)[1][1]
        return arrays


def node_name(location: str, layout: Layout, node: int) -> Any:
    """The user's id of one node, for a message."""
    array = layout.arrays["node"]
    chunk, at = divmod(int(node), array.chunks[0])
    return array.read(Backend(location, read_only=True), (chunk,))[at : at + 1].tolist()[0]
