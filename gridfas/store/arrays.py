"""Encode, decode and find the chunks of Zarr 3 arrays, a whole chunk at a time.

zarr.Array reads a missing chunk as the fill value, and its handles go stale when another process grows
the array. Here absence is an error, and a chunk's bytes do not depend on the array's length.

A *growing* array gains rows along its first axis as a run goes on. The manifest holds its length.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numcodecs import VLenUTF8, Zstd

from gridfas.common.json_types import JsonTable
from gridfas.geometry.lattice.boxes import Box, box_of
from gridfas.store.backend import Backend
from gridfas.store.checksums import CHECKSUM_BYTES, fill_in_checksum, verified_body
from gridfas.store.large_objects import Bytes
from gridfas.store.metadata import array_metadata

GROWING = ("time", "measured", "phase", "lst_phase", "task")  # the dimensions along which arrays grow
TEXT = np.dtype(object)  # stored as Zarr's "string", never pickled
_ZSTD_LEVEL = 1


@dataclass(frozen=True)
class Array:
    """The description of one array of a store. It holds no values.

    Attributes:
        path: Its place in the store, such as "spin" or "trace/events".
        dtype: The type of its values.
        dims: The name of every axis.
        fixed_shape: Its shape, without the first axis if it grows along that.
        chunks: The size of a chunk along every axis.
        compressed: Whether its chunks are compressed with Zstandard.
        attributes: Its Zarr attributes, such as `long_name`.
    """

    path: str
    dtype: np.dtype
    dims: tuple[str, ...]
    fixed_shape: tuple[int, ...]
    chunks: tuple[int, ...]
    compressed: bool = False
    attributes: JsonTable = field(default_factory=dict, hash=False)

    @classmethod
    def from_metadata(cls, path: str, metadata: JsonTable) -> "Array":
        """Return the array that a `zarr.json` describes."""
        dims = tuple(metadata["dimension_names"])
        shape = tuple(metadata["shape"])
        if dims[0] in GROWING:
            shape = shape[1:]
        data_type = metadata["data_type"]
        return cls(
            path=path,
            dtype=TEXT if data_type == "string" else np.dtype(data_type),
            dims=dims,
            fixed_shape=shape,
            chunks=tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]),
            compressed=any(codec["name"] == "zstd" for codec in metadata["codecs"]),
            attributes=metadata["attributes"],
        )

    @property
    def grows(self) -> bool:
        """Whether the array gains rows along its first axis as the run goes on."""
        return self.dims[0] in GROWING

    @property
    def is_axis(self) -> bool:
        """Whether the array labels the dimension of its own name, as `time` does."""
        return self.dims == (self.path,)

    @property
    def fill(self) -> str | float | int:
        """The value that pads a chunk. It is the least plausible, for readers that do not notice a missing chunk."""
        if self.dtype == TEXT:
            return ""
        if self.dtype.kind == "f":
            return math.nan
        if self.dtype.kind == "i":
            return int(np.iinfo(self.dtype).min)
        return int(np.iinfo(self.dtype).max)

    def has_filled_row(self, rows: np.ndarray) -> bool:
        """Tell whether any of these rows holds only the fill value, as a row does that was never written."""
        is_fill = np.isnan(rows) if self.dtype.kind == "f" else rows == self.fill
        axes_of_a_row = tuple(range(1, rows.ndim))
        is_row_filled = is_fill.all(axis=axes_of_a_row)
        return bool(is_row_filled.any())

    def shape(self, lengths: Mapping[str, int]) -> tuple[int, ...]:
        """Return the whole shape, given the length of each growing dimension."""
        if self.grows:
            return (lengths[self.dims[0]], *self.fixed_shape)
        return self.fixed_shape

    def metadata(self, lengths: Mapping[str, int]) -> JsonTable:
        """Return the array's `zarr.json`, given the length of each growing dimension."""
        codecs: list[JsonTable]
        if self.dtype == TEXT:
            data_type = "string"
            codecs = [{"name": "vlen-utf8", "configuration": {}}]
        else:
            data_type = self.dtype.name
            codecs = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.compressed:
            zstd = {"level": _ZSTD_LEVEL, "checksum": False}
            codecs.append({"name": "zstd", "configuration": zstd})
        metadata = array_metadata(
            shape=self.shape(lengths),
            chunks=self.chunks,
            dims=self.dims,
            data_type=data_type,
            fill_value="NaN" if self.dtype.kind == "f" else self.fill,
            codecs=codecs,
        )
        metadata["attributes"] = self.attributes
        return metadata

    def key(self, index: tuple[int, ...]) -> str:
        """Return the key of the chunk with this index."""
        return "/".join([self.path, "c", *map(str, index)])

    def row_chunk_key(self, number: int) -> str:
        """Return the key of a chunk by its number, in a growing array that is chunked along its first axis only."""
        zeros = (0,) * len(self.fixed_shape)
        return self.key((number, *zeros))

    def encode(self, values: np.ndarray) -> Bytes:
        """Return the bytes of a chunk that starts with `values`, and is padded with the fill value."""
        if self.dtype == TEXT:  # such an array has one axis, and is compressed
            padding = np.full(self.chunks[0] - len(values), "", TEXT)
            texts = np.append(values, padding)
            return _compressed_chunk(VLenUTF8().encode(texts))

        size = math.prod(self.chunks) * self.dtype.itemsize
        buffer = np.empty(size + CHECKSUM_BYTES, np.uint8)
        body = buffer[:size]
        chunk = body.view(self.dtype.newbyteorder("<")).reshape(self.chunks)
        if values.shape != self.chunks:
            chunk[...] = self.fill
        chunk[corner(values.shape)] = values
        if self.compressed:
            return _compressed_chunk(body)
        fill_in_checksum(buffer)
        return buffer

    def decode(self, key: str, buffer: Bytes | None) -> np.ndarray:
        """Return a whole chunk's values from its bytes. Raises `Damaged` if they are missing or fail their checksum."""
        body = verified_body(key, buffer)
        if self.compressed:
            body = Zstd().decode(body)
        if self.dtype == TEXT:
            return VLenUTF8().decode(body)
        values = np.frombuffer(body, self.dtype.newbyteorder("<"))
        return values.reshape(self.chunks)

    def read(self, backend: Backend, index: tuple[int, ...]) -> np.ndarray:
        """Read one whole chunk."""
        return next(self.read_many(backend, [index]))

    def read_many(self, backend: Backend, indices: Iterable[tuple[int, ...]]) -> Iterator[np.ndarray]:
        """Yield whole chunks in order. Their requests go side by side."""
        keys = map(self.key, indices)
        for key, buffer in backend.get_in_batches(keys):
            yield self.decode(key, buffer)

    def partial_key(self, length: int) -> str | None:
        """Return the key of the chunk that `length` rows leave partly filled, if there is one."""
        full_chunks, rows_left = divmod(length, self.chunks[0])
        if not rows_left:
            return None
        return self.row_chunk_key(full_chunks)

    def appended(self, length: int, rows: np.ndarray, stored: Mapping[str, Bytes | None]) -> dict[str, Bytes]:
        """Return the chunks to write, by key, to append rows to an array that is chunked along its first axis only.

        Args:
            length: The number of rows that the array has so far.
            rows: The new rows.
            stored: Holds the present bytes of the chunk `partial_key(length)`, whose rows are written again.
        """
        rows_per_chunk = self.chunks[0]
        first_chunk, rows_kept = divmod(length, rows_per_chunk)
        if len(rows) and rows_kept:
            key = self.row_chunk_key(first_chunk)
            earlier_rows = self.decode(key, stored[key])[:rows_kept]
            rows = np.concatenate([earlier_rows, rows])
        chunks = {}
        starts = range(0, len(rows), rows_per_chunk)
        for number, start in enumerate(starts, first_chunk):
            chunks[self.row_chunk_key(number)] = self.encode(rows[start : start + rows_per_chunk])
        return chunks


def _compressed_chunk(raw: Bytes | bytearray) -> Bytes:
    """Compress bytes, and append the checksum of the result."""
    compressed = bytearray(Zstd(_ZSTD_LEVEL).encode(raw))
    buffer = np.frombuffer(compressed + bytes(CHECKSUM_BYTES), np.uint8)
    fill_in_checksum(buffer)
    return buffer


def corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the slices that select a block of this shape from the start of every axis."""
    return tuple(slice(size) for size in shape)


def divided_up(shape: Iterable[int], divisors: Iterable[int]) -> tuple[int, ...]:
    """Divide each size of a shape by its divisor, rounding up."""
    return tuple((size + divisor - 1) // divisor for size, divisor in zip(shape, divisors, strict=True))


def chunk_indices(shape: tuple[int, ...], chunks: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yield the index of every chunk of an array, in row-major order."""
    counts = divided_up(shape, chunks)
    return itertools.product(*map(range, counts))


def chunk_box(shape: tuple[int, ...], chunks: tuple[int, ...], index: tuple[int, ...]) -> Box:
    """Return the part of an array that one chunk covers. It is cut short at the array's end."""
    spans = []
    for size, chunk_size, number in zip(shape, chunks, index, strict=True):
        start = number * chunk_size
        spans.append((start, min(start + chunk_size, size)))
    return box_of(spans)
