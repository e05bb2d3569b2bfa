"""The exchange area: pieces of tiles on their way from one phase to the next.

Each epoch (one start of a driver, or one fall-back) has an array of its own, so that late writes from an
earlier one land where nobody reads.
"""

import json
import math
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gridfas.geometry.tiling import Piece, Tiling
from gridfas.kernels.tile_data import TileData
from gridfas.store.arrays import CHECKSUM_BYTES, array_metadata, sealed, unseal
from gridfas.store.backend import Backend, Damaged
from gridfas.store.large_objects import Bytes, Streamed

GROUP = "exchange"
INITIAL = "initial"
GRAPH_PARTS = "graph"
_PREFIX = struct.Struct("<III")  # vlen-bytes' item count and item length, then our header's length
_MOST_PHASES = 2**40
_BLOCK_BYTES = 2**19


def _padded(size: int) -> int:
    return size + -size % 8


def _blocks(values: np.ndarray) -> Iterator[Bytes]:
    """An array's bytes, in blocks that stay in the cache from their checksum to their writing."""
    if values.nbytes <= _BLOCK_BYTES:
        yield np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    elif len(values) == 1:
        yield from _blocks(values[0])
    else:
        rows = max(_BLOCK_BYTES * len(values) // values.nbytes, 1)
        for first in range(0, len(values), rows):
            yield from _blocks(values[first : first + rows])


def bundle(key: str, groups: Mapping[str, Mapping[str, np.ndarray]], **notes: int) -> Streamed:
    """Pack named arrays as one chunk of bytes, which knows its own key."""
    parts = [(kind, name, values) for kind, group in groups.items() for name, values in group.items()]
    listing = [(kind, name, values.dtype.newbyteorder("<").str, values.shape) for kind, name, values in parts]
    header = json.dumps({"key": key, **notes, "arrays": listing}).encode()
    start = _padded(_PREFIX.size + len(header))
    size = start + sum(_padded(values.nbytes) for *_, values in parts)
    if size >= 2**32:
        raise MemoryError(f"A piece of {size} bytes is too large to store")

    def body() -> Iterator[Bytes]:
        yield np.frombuffer((_PREFIX.pack(1, size - 8, len(header)) + header).ljust(start), np.uint8)
        for *_, values in parts:
            yield from _blocks(values)
            if padding := -values.nbytes % 8:
                yield np.zeros(padding, np.uint8)

    return Streamed(size + CHECKSUM_BYTES, lambda: sealed(body()))


def unbundle(key: str, buffer: np.ndarray | None) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, Any]]:
    """Unpack what `bundle` has packed: the arrays by group, and the notes."""
    body = unseal(key, buffer)
    end = _PREFIX.size + _PREFIX.unpack(body[: _PREFIX.size].tobytes())[2]
    header = json.loads(body[_PREFIX.size : end].tobytes())
    if header["key"] != key:
        raise Damaged(key, "holds another chunk's data")
    arrays: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for kind, name, dtype, shape in header["arrays"]:
        arrays[kind][name] = values = np.frombuffer(body, dtype, math.prod(shape), _padded(end)).reshape(shape)
        end = _padded(end) + values.nbytes
    return arrays, header


def bundles_metadata(shape: tuple[int, ...], dims: tuple[str, ...]) -> dict[str, Any]:
    """Return the Zarr metadata of an array whose elements are bundles."""
    codecs = [{"name": "vlen-bytes", "configuration": {}}]
    return array_metadata(shape, (1,) * len(shape), "bytes", "", codecs, dims)


def _encode(key: str, data: TileData) -> Streamed:
    groups = {"clock": {"": data.clock}, "state": data.state, "frames": data.frames}
    return bundle(key, groups, first_frame=data.first_frame)


def _decode(key: str, buffer: np.ndarray | None) -> TileData:
    arrays, header = unbundle(key, buffer)
    return TileData(arrays["clock"][""], arrays["state"], arrays["frames"], header["first_frame"])


def phase_folder(epoch: str, phase: int) -> str:
    """Return the prefix of the keys of a phase's pieces."""
    return f"{GROUP}/{epoch}/c/{phase}"


class Exchange:
    """The pieces in one store. Each is one chunk of its epoch's array."""

    def __init__(self, backend: Backend, tiling: Tiling) -> None:
        self.backend, self.tiling = backend, tiling

    def key(self, epoch: str, phase: int, piece: Piece) -> str:
        """Return the key of the chunk that holds a piece."""
        return f"{phase_folder(epoch, phase)}/{piece.source * self.tiling.most_slots + piece.slot}"

    def open_epoch(self, epoch: str) -> None:
        """Write the metadata of an epoch's array."""
        slots = max(map(self.tiling.tiles, range(self.tiling.period))) * self.tiling.most_slots
        metadata = bundles_metadata((_MOST_PHASES, slots), ("exchange_phase", "piece"))
        self.backend.put_json({f"{GROUP}/{epoch}/zarr.json": metadata})

    def write(self, epoch: str, phase: int, pieces: Iterable[tuple[Piece, TileData]]) -> list[int]:
        """Write pieces, and return the size of each in bytes."""
        parts = {self.key(epoch, phase, piece): data for piece, data in pieces}
        objects = {key: _encode(key, data) for key, data in parts.items()}
        self.backend.put(objects)
        return [len(buffer) for buffer in objects.values()]

    def read(self, epoch: str, phase: int, pieces: list[Piece]) -> tuple[list[TileData], int]:
        """Return pieces, and their total size in bytes. Raises `Damaged` if one is missing or unsound."""
        keys = [self.key(epoch, phase, piece) for piece in pieces]
        buffers = self.backend.view(keys)
        parts = [_decode(key, buffer) for key, buffer in zip(keys, buffers, strict=True)]
        return parts, sum(len(buffer) for buffer in buffers if buffer is not None)


def flush_phase(backend: Backend, epoch: str, phase: int) -> None:
    """Make the pieces of a phase durable."""
    if backend.folder:
        folder = phase_folder(epoch, phase)
        backend.flush(f"{folder}/{name}" for name in backend.names(folder))


def delete_phase(backend: Backend, epoch: str, phase: int) -> None:
    """Delete the pieces of a phase."""
    backend.delete(phase_folder(epoch, phase))


def all_but(backend: Backend, phases: set[tuple[str, int]], initial: bool, graph: bool) -> list[str]:
    """List the folders of the exchange area that hold anything but the given (epoch, phase) pairs.

    `initial` and `graph` say whether the initial fields and a graph's parts are left out too.
    """
    spared = {INITIAL: initial, GRAPH_PARTS: graph}
    folders = []
    for epoch in backend.names(GROUP):
        kept = {str(phase) for owner, phase in phases if owner == epoch}
        if kept:
            others = set(backend.names(f"{GROUP}/{epoch}/c")) - kept
            folders += [f"{GROUP}/{epoch}/c/{phase}" for phase in others]
        elif not epoch.startswith("zarr.") and not spared.get(epoch):
            folders.append(f"{GROUP}/{epoch}")
    return folders
