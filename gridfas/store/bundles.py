"""Pack several named arrays as one chunk, a *bundle*, and unpack them again.

Pieces and the parts of a graph are stored so. A bundle is a valid chunk of a Zarr array of byte strings. It holds:

1. Three 32-bit numbers: Zarr's count of strings (1) and the string's length, and then the length of the header.
2. The header, in JSON: the chunk's own key, any notes, and the group, name, type and shape of each array.
3. The arrays' bytes. Padding makes each array start at a multiple of eight bytes.
4. The checksum.
"""

import json
import math
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gridfas.common.json_types import JsonTable
from gridfas.store.backend import Damaged
from gridfas.store.checksums import CHECKSUM_BYTES, followed_by_checksum, verified_body
from gridfas.store.large_objects import Bytes, Streamed
from gridfas.store.metadata import array_metadata

_PREFIX = struct.Struct("<III")
_ZARR_PREFIX_BYTES = 8  # the first two numbers, which the string's length does not count
_ALIGNMENT = 8  # bytes
_SIZE_LIMIT = 2**32  # bytes, since the string's length has 32 bits
_BLOCK_BYTES = 2**19


class Unbundled(NamedTuple):
    """The contents of a bundle."""

    arrays: dict[str, dict[str, np.ndarray]]  # by group, and then by name
    header: JsonTable  # which includes the notes


def bundles_metadata(shape: tuple[int, ...], dims: tuple[str, ...]) -> JsonTable:
    """Return the `zarr.json` of an array whose elements are bundles."""
    return array_metadata(
        shape=shape,
        chunks=(1,) * len(shape),
        dims=dims,
        data_type="bytes",
        fill_value="",
        codecs=[{"name": "vlen-bytes", "configuration": {}}],
    )


def bundle(key: str, groups: Mapping[str, Mapping[str, np.ndarray]], **notes: int) -> Streamed:
    """Pack arrays as one chunk.

    Args:
        key: Where the chunk will be stored. It is recorded, so that a chunk in the wrong place is noticed.
        groups: The arrays, by group and then by name.
        **notes: Numbers to keep in the header.
    """
    arrays = []
    listing = []
    for group, members in groups.items():
        for name, values in members.items():
            arrays.append(values)
            listing.append((group, name, values.dtype.newbyteorder("<").str, values.shape))
    header = json.dumps({"key": key, **notes, "arrays": listing}).encode()

    arrays_start = _aligned(_PREFIX.size + len(header))
    size = arrays_start + sum(_aligned(values.nbytes) for values in arrays)
    if size >= _SIZE_LIMIT:
        raise MemoryError(f"A piece of {size} bytes is too large to store")
    prefix = _PREFIX.pack(1, size - _ZARR_PREFIX_BYTES, len(header))
    opening = (prefix + header).ljust(arrays_start)

    def body() -> Iterator[Bytes]:
        """Yield the bundle's bytes in blocks, all but the checksum."""
        yield np.frombuffer(opening, np.uint8)
        for values in arrays:
            yield from _blocks(values)
            padding = _aligned(values.nbytes) - values.nbytes
            if padding:
                yield np.zeros(padding, np.uint8)

    return Streamed(size + CHECKSUM_BYTES, lambda: followed_by_checksum(body()))


def unbundle(key: str, buffer: Bytes | None) -> Unbundled:
    """Unpack the bundle that was read from `key`. Its arrays are views of `buffer`.

    Raises:
        Damaged: It is missing, fails its checksum, or was written for another key.
    """
    body = verified_body(key, buffer)
    _, _, header_size = _PREFIX.unpack(body[: _PREFIX.size].tobytes())
    header_end = _PREFIX.size + header_size
    header = json.loads(body[_PREFIX.size : header_end].tobytes())
    if header["key"] != key:
        raise Damaged(key, "holds another chunk's data")

    arrays: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    offset = _aligned(header_end)
    for group, name, dtype, shape in header["arrays"]:
        values = np.frombuffer(body, dtype, count=math.prod(shape), offset=offset)
        arrays[group][name] = values.reshape(shape)
        offset += _aligned(values.nbytes)
    return Unbundled(arrays, header)


def _aligned(size: int) -> int:
    """Round a number of bytes up to a multiple of eight."""
    return size + -size % _ALIGNMENT


def _blocks(values: np.ndarray) -> Iterator[Bytes]:
    """Yield an array's bytes in blocks, which are small enough to stay in cache from their checksum to their write."""
    if values.nbytes <= _BLOCK_BYTES:
        contiguous = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
        yield contiguous.reshape(-1).view(np.uint8)
    elif len(values) == 1:
        yield from _blocks(values[0])
    else:
        rows_per_block = max(_BLOCK_BYTES * len(values) // values.nbytes, 1)
        for first in range(0, len(values), rows_per_block):
            yield from _blocks(values[first : first + rows_per_block])
