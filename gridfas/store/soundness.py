"""Find the chunks of a dataset that are missing, damaged or out of date."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridfas.store.arrays import GROWING, Array, chunk_boxes, unseal
from gridfas.store.backend import Backend, Damaged
from gridfas.store.manifest import Manifest


@dataclass(frozen=True)
class LastRow:
    """Where the last row of a growing array lies in its chunk, which is written again as it gains rows.

    A copy of a live store may hold an earlier state of that chunk than its root counts on.
    """

    array: Array
    row: int

    def check(self, key: str, buffer: np.ndarray | None) -> None:
        """Raise `Damaged` if the chunk is unsound, or is from before the row was written."""
        chunk = self.array.decode(key, buffer)
        if self.array.has_filled_row(chunk[self.row : self.row + 1]):
            raise Damaged(key, "lacks its last rows")


def last_rows(manifest: Manifest) -> dict[str, LastRow]:
    """Return the last rows that can be told from rows never written, by the keys of their chunks."""
    found = {}
    for array in manifest.layout.arrays.values():
        length = manifest.latest.lengths.get(array.dims[0]) if array.dims[0] in GROWING else None
        if not length or array.chunks[0] == 1 or array.path in manifest.filled:
            continue
        is_axis = array.dims == (array.path,)
        if manifest.run_id or is_axis:  # earlier releases kept no list of filled arrays, but no axis is one
            chunk, row = divmod(length - 1, array.chunks[0])
            found[array.key((chunk, *(0,) * len(array.fixed_shape)))] = LastRow(array, row)
    return found


def check_chunk(key: str, buffer: np.ndarray | None, ends: dict[str, LastRow]) -> None:
    """Raise `Damaged` if a chunk is missing, fails its checksum, or lacks one of the last rows `ends`."""
    if key in ends:
        ends[key].check(key, buffer)
    else:
        unseal(key, buffer)


def _chunk_keys(array: Array, manifest: Manifest) -> Iterator[str]:
    shape = array.fixed_shape
    if array.dims[0] in GROWING:
        shape = (manifest.latest.lengths[array.dims[0]], *shape)
    return (array.key(index) for index, _ in chunk_boxes(shape, array.chunks))


def _read_and_check(backend: Backend, keys: Iterator[str], ends: dict[str, LastRow]) -> Iterator[Damaged]:
    for key, buffer in backend.get_in_batches(keys):
        try:
            check_chunk(key, buffer, ends)
        except Damaged as damage:
            yield damage


def damaged_chunks(backend: Backend, manifest: Manifest) -> Iterator[Damaged]:
    """Read every chunk of the dataset and its trace, and yield what is wrong with each that is unsound."""
    ends = last_rows(manifest)
    for array in manifest.layout.arrays.values():
        yield from _read_and_check(backend, _chunk_keys(array, manifest), ends)


def gaps(backend: Backend, manifest: Manifest) -> Iterator[Damaged]:
    """Yield what an incomplete copy of a store lacks. It lists the chunks, and reads only the last of each series."""
    present = backend.keys()
    for array in manifest.layout.arrays.values():
        yield from (Damaged(key, "is missing") for key in _chunk_keys(array, manifest) if key not in present)
    ends = last_rows(manifest)
    yield from _read_and_check(backend, (key for key in ends if key in present), ends)
