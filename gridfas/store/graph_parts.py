"""Write and fetch the *parts* of a graph: the arrays that a task needs for one tile, or one chunk of the dataset.

They lie in the exchange. Every start of a driver cuts them anew from the stored partitions, and a finished run drops
them.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterable

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.graph.tiling import COVER, Part
from gridfas.store import exchange
from gridfas.store.backend import Backend, Damaged
from gridfas.store.bundles import bundle, bundles_metadata, unbundle
from gridfas.store.large_objects import Streamed

_PATH = f"{exchange.GROUP}/{exchange.GRAPH_PARTS}"
_CACHE_BYTES = 400_000_000  # of parts, in each worker

PartArrays = dict[str, np.ndarray]
"""The arrays of one part, by name."""


def write_parts(backend: Backend, turns: int, nodes: int, parts: Iterable[tuple[Part, PartArrays]]) -> None:
    """Write the parts of a graph that has this many nodes, and `turns` partitions that the phases take in turn."""
    kinds = COVER + 1  # COVER is the last kind of part
    metadata = bundles_metadata((kinds, turns, nodes), ("kind", "turn", "index"))
    backend.put_json({f"{_PATH}/zarr.json": metadata})
    backend.put_in_batches(_encode_part(part, arrays) for part, arrays in parts)


def _encode_part(part: Part, arrays: PartArrays) -> tuple[str, Streamed]:
    """Return the key and the bytes of the chunk that holds a part."""
    key = _key(part)
    return key, bundle(key, {"graph": arrays})


def _key(part: Part) -> str:
    """Return the key of the chunk that holds a part."""
    return "/".join([_PATH, "c", *map(str, part)])


def _size(arrays: PartArrays) -> int:
    """Return the size of a part in bytes."""
    return sum(array.nbytes for array in arrays.values())


class StoredParts:
    """A function that fetches a part of a graph from a store, and caches the parts that were used last.

    Threads may share it. A pickle of it holds the store's location alone.
    """

    def __init__(self, location: str) -> None:
        self._location = location
        self._backend: Backend | None = None
        self._lock = threading.Lock()
        self._cache: OrderedDict[Part, PartArrays] = OrderedDict()  # the least recently used first
        self._cached_bytes = 0

    def __reduce__(self) -> tuple[type["StoredParts"], tuple[str]]:
        return StoredParts, (self._location,)

    def __call__(self, part: Part) -> PartArrays:
        """Return the arrays of a part. Raises RunError if it is damaged."""
        with self._lock:
            if part in self._cache:
                self._cache.move_to_end(part)
                return self._cache[part]
        arrays = self._read(part)
        with self._lock:
            self._add_to_cache(part, arrays)
        return arrays

    def _read(self, part: Part) -> PartArrays:
        """Read a part from the store, which is opened on first use."""
        if self._backend is None:
            self._backend = Backend(self._location, read_only=True)
        key = _key(part)
        try:
            (buffer,) = self._backend.view([key])
            return unbundle(key, buffer).arrays["graph"]
        except Damaged as damage:  # going back to a checkpoint would not mend it
            raise RunError(f"{damage} Go on with --resume, which writes it again.") from None

    def _add_to_cache(self, part: Part, arrays: PartArrays) -> None:
        """Cache a part, and drop the least recently used ones while the cache is too large. One always stays."""
        if part not in self._cache:  # another thread may have read it meanwhile
            self._cache[part] = arrays
            self._cached_bytes += _size(arrays)
        while self._cached_bytes > _CACHE_BYTES and len(self._cache) > 1:
            _, dropped = self._cache.popitem(last=False)
            self._cached_bytes -= _size(dropped)
