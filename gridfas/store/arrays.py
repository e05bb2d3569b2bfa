"""Zarr 3 arrays, a whole chunk at a time.

zarr.Array reads a missing chunk as the fill value, and its handles go stale when another process grows
the array. Here absence is an error, and a chunk's bytes do not depend on the array's length.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from gridfas.geometry.lattice.boxes import Box, box_of
from gridfas.store.backend import Backend, Damaged

CHECKSUM_BYTES = 4
GROWING = ("time", "measured", "phase", "lst_phase", "task")
TEXT = np.dtype(object)  # stored as Zarr's "string", never pickled
_ZSTD_LEVEL = 1


def seal(buffer: np.ndarray) -> np.ndarray:
    """Fill the last four bytes with the checksum of the rest, as Zarr's crc32c codec does."""
    buffer[-CHECKSUM_BYTES:].view("<u4")[0] = google_crc32c.value(buffer[:-CHECKSUM_BYTES])
    return buffer


def sealed(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield blocks of bytes, and then the same checksum of them all."""
    checksum = 0
    for block in blocks:
        checksum = google_crc32c.extend(checksum, block)
        yield block
    yield np.array([checksum], "<u4").view(np.uint8)


def unseal(key: str, buffer: np.ndarray | None) -> np.ndarray:
    """Return a chunk's bytes without their checksum. Raises `Damaged` if they are missing or fail it."""
    if buffer is None:
        raise Damaged(key, "is missing")
    body, stored = buffer[:-CHECKSUM_BYTES], int.from_bytes(buffer[-CHECKSUM_BYTES:].tobytes(), "little")
    if len(body) == 0 or google_crc32c.value(body) != stored:
        raise Damaged(key, "fails its checksum")
    return body


def array_metadata(
    shape: Iterable[int], chunks: Iterable[int], data_type: str, fill: object, codecs: list[Any], dims: Iterable[str]
) -> dict[str, Any]:
    """Return the `zarr.json` of an array, whose last codec is a checksum."""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": [*codecs, {"name": "crc32c"}],
        "dimension_names": list(dims),
        "attributes": {},
    }


def group_metadata(attributes: dict[str, Any], members: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the `zarr.json` of a group, with its members' metadata consolidated if they are given."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        group["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    return group


@dataclass(frozen=True)
class Array:
    """One array of a store.

    `chunks` and `dims` cover every axis. A growing array's first axis is left out of `fixed_shape`.
    """

    path: str
    dtype: np.dtype
    dims: tuple[str, ...]
    fixed_shape: tuple[int, ...]
    chunks: tuple[int, ...]
    compressed: bool = False
    attributes: dict[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def from_metadata(cls, path: str, metadata: dict[str, Any]) -> "Array":
        chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        compressed = any(codec["name"] == "zstd" for codec in metadata["codecs"])
        dims = tuple(metadata["dimension_names"])
        shape = tuple(metadata["shape"][dims[0] in GROWING :])
        dtype = TEXT if metadata["data_type"] == "string" else np.dtype(metadata["data_type"])
        return cls(path, dtype, dims, shape, chunks, compressed, metadata["attributes"])

    @property
    def fill(self) -> Any:
        """The least plausible value, for readers that do not notice a missing chunk."""
        if self.dtype.kind in "fO":
            return "" if self.dtype == TEXT else math.nan
        return int(np.iinfo(self.dtype).min if self.dtype.kind == "i" else np.iinfo(self.dtype).max)

    def has_filled_row(self, rows: np.ndarray) -> bool:
        """Tell whether any of these rows holds only the fill value, as a row does that was never written."""
        is_fill = np.isnan(rows) if self.dtype.kind == "f" else rows == self.fill
        return bool(is_fill.all(axis=tuple(range(1, rows.ndim))).any())

    def metadata(self, lengths: dict[str, int]) -> dict[str, Any]:
        codecs: list[Any] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.dtype == TEXT:
            codecs = [{"name": "vlen-utf8", "configuration": {}}]
        if self.compressed:
            codecs.append({"name": "zstd", "configuration": {"level": _ZSTD_LEVEL, "checksum": False}})
        shape = (lengths[self.dims[0]], *self.fixed_shape) if self.dims[0] in GROWING else self.fixed_shape
        fill = "NaN" if self.dtype.kind == "f" else self.fill
        data_type = "string" if self.dtype == TEXT else self.dtype.name
        return array_metadata(shape, self.chunks, data_type, fill, codecs, self.dims) | {"attributes": self.attributes}

    def key(self, index: tuple[int, ...]) -> str:
        """Return the key of a chunk."""
        return "/".join([self.path, "c", *map(str, index)])

    def _packed(self, raw: Any) -> np.ndarray:
        return seal(np.frombuffer(bytearray(Zstd(_ZSTD_LEVEL).encode(raw)) + bytes(CHECKSUM_BYTES), np.uint8))

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the bytes of a chunk that starts with `values` and is filled up."""
        if self.dtype == TEXT:  # of one axis, and compressed
            return self._packed(VLenUTF8().encode(np.append(values, np.full(self.chunks[0] - len(values), "", TEXT))))
        size = math.prod(self.chunks) * self.dtype.itemsize
        buffer = np.empty(size + CHECKSUM_BYTES, np.uint8)
        chunk = buffer[:size].view(self.dtype.newbyteorder("<")).reshape(self.chunks)
        if values.shape != self.chunks:
            chunk[...] = self.fill
        chunk[tuple(map(slice, values.shape))] = values
        return self._packed(buffer[:size]) if self.compressed else seal(buffer)

    def decode(self, key: str, buffer: np.ndarray | None) -> np.ndarray:
        """Return a whole chunk from its bytes. Raises `Damaged` if they are missing or unsound."""
        body = unseal(key, buffer)
        raw = Zstd().decode(body) if self.compressed else body
        if self.dtype == TEXT:
            return VLenUTF8().decode(raw)
        return np.frombuffer(raw, self.dtype.newbyteorder("<")).reshape(self.chunks)

    def read(self, backend: Backend, index: tuple[int, ...]) -> np.ndarray:
        """Read one whole chunk."""
        return next(self.read_many(backend, [index]))

    def read_many(self, backend: Backend, indices: Iterable[tuple[int, ...]]) -> Iterator[np.ndarray]:
        """Yield whole chunks in order, with their requests side by side."""
        return itertools.starmap(self.decode, backend.get_in_batches(map(self.key, indices)))

    def partial_key(self, length: int) -> str | None:
        """Return the key of the chunk that `length` rows leave partly filled, if there is one."""
        first, kept = divmod(length, self.chunks[0])
        return self.key((first, *(0,) * len(self.fixed_shape))) if kept else None

    def appended(self, start: int, rows: np.ndarray, stored: Mapping[str, np.ndarray | None]) -> dict[str, np.ndarray]:
        """Return the chunks that put `rows` at `start` of an array that is chunked along its first axis only.

        `stored` holds the bytes of its `partial_key`.
        """
        per_chunk, rest = self.chunks[0], (0,) * len(self.fixed_shape)
        first, kept = divmod(start, per_chunk)
        if len(rows) and (key := self.partial_key(start)):
            rows = np.concatenate([self.decode(key, stored[key])[:kept], rows])
        starts = range(0, len(rows), per_chunk)
        return {self.key((first + i, *rest)): self.encode(rows[at : at + per_chunk]) for i, at in enumerate(starts)}


def chunk_boxes(shape: tuple[int, ...], chunks: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Box]]:
    """The index and the nodes of every chunk."""
    for index in itertools.product(*(range(-(-size // chunk)) for size, chunk in zip(shape, chunks, strict=True))):
        yield index, chunk_box(shape, chunks, index)


def chunk_box(shape: tuple[int, ...], chunks: tuple[int, ...], index: tuple[int, ...]) -> Box:
    return box_of([(i * n, min((i + 1) * n, size)) for i, n, size in zip(index, chunks, shape, strict=True)])
