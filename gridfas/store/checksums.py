"""Add and verify the checksum that ends every chunk. It is that of Zarr's crc32c codec."""

from collections.abc import Iterable, Iterator

import google_crc32c
import numpy as np

from gridfas.store.backend import Damaged
from gridfas.store.large_objects import Bytes

CHECKSUM_BYTES = 4


def fill_in_checksum(buffer: Bytes) -> None:
    """Overwrite the last four bytes of a buffer with the checksum of the rest."""
    checksum = google_crc32c.value(buffer[:-CHECKSUM_BYTES])
    buffer[-CHECKSUM_BYTES:].view("<u4")[0] = checksum


def followed_by_checksum(blocks: Iterable[Bytes]) -> Iterator[Bytes]:
    """Yield blocks of bytes, and then the checksum of them all."""
    checksum = 0
    for block in blocks:
        checksum = google_crc32c.extend(checksum, block)
        yield block
    yield np.array([checksum], "<u4").view(np.uint8)


def verified_body(key: str, buffer: Bytes | None) -> Bytes:
    """Return a chunk's bytes without their checksum. Raises `Damaged` if they are missing or fail it."""
    if buffer is None:
        raise Damaged(key, "is missing")
    body = buffer[:-CHECKSUM_BYTES]
    stored_checksum = int.from_bytes(buffer[-CHECKSUM_BYTES:].tobytes(), "little")
    if len(body) == 0 or google_crc32c.value(body) != stored_checksum:
        raise Damaged(key, "fails its checksum")
    return body
