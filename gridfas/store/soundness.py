"""Find the chunks of a dataset that are missing, damaged or out of date."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from gridfas.store import earlier_releases
from gridfas.store.arrays import Array, chunk_indices
from gridfas.store.backend import Backend, Damaged
from gridfas.store.checksums import verified_body
from gridfas.store.large_objects import Bytes
from gridfas.store.manifest import Manifest


@dataclass(frozen=True)
class LastRow:
    """The place of a growing array's last row, by which an out-of-date chunk is found.

    The last chunk is written again as it gains rows. So a copy of a live store may hold an earlier state of that chunk
    than its root counts on.

    Attributes:
        array: The array.
        row: The row's index within its chunk.
    """

    array: Array
    row: int

    def check(self, key: str, buffer: Bytes | None) -> None:
        """Raise `Damaged` if the chunk is unsound, or is from before the row was written."""
        chunk = self.array.decode(key, buffer)
        if self.array.has_filled_row(chunk[self.row : self.row + 1]):
            raise Damaged(key, "lacks its last rows")


LastRows = dict[str, LastRow]
"""The last rows of a dataset's arrays, by the keys of their chunks."""


def find_last_rows(manifest: Manifest) -> LastRows:
    """Return the last row of each growing array whose last chunk can be checked for being out of date."""
    lengths = manifest.latest.lengths
    last_rows = {}
    for array in manifest.layout.arrays.values():
        if not array.grows:
            continue
        length = lengths[array.dims[0]]
        rows_per_chunk = array.chunks[0]
        if length and rows_per_chunk > 1 and not _may_have_filled_row(array, manifest):
            chunk, row = divmod(length - 1, rows_per_chunk)
            last_rows[array.row_chunk_key(chunk)] = LastRow(array, row)
    return last_rows


def _may_have_filled_row(array: Array, manifest: Manifest) -> bool:
    """Tell whether a row of the array may rightly hold only the fill value, and so look as if it was never written."""
    if array.path in manifest.filled:
        return True
    if earlier_releases.has_run_attribute(manifest.run_id):
        return False
    return not array.is_axis  # the run kept no list of such arrays, but no axis is one


def check_chunk(key: str, buffer: Bytes | None, last_rows: LastRows) -> None:
    """Raise `Damaged` if a chunk is missing, fails its checksum, or lacks its array's last row."""
    if key in last_rows:
        last_rows[key].check(key, buffer)
    else:
        verified_body(key, buffer)


def damaged_chunks(backend: Backend, manifest: Manifest) -> Iterator[Damaged]:
    """Read every chunk of the dataset and its trace, and yield what is wrong with each that is unsound."""
    last_rows = find_last_rows(manifest)
    for array in manifest.layout.arrays.values():
        yield from _read_and_check(backend, _chunk_keys(array, manifest), last_rows)


def gaps(backend: Backend, manifest: Manifest) -> Iterator[Damaged]:
    """Yield an error for each chunk that an incomplete copy of a store lacks, or holds out of date.

    It is quicker than `damaged_chunks`, since it lists the chunks, and reads only the last of each series.
    """
    present = backend.keys()
    for array in manifest.layout.arrays.values():
        for key in _chunk_keys(array, manifest):
            if key not in present:
                yield Damaged(key, "is missing")
    last_rows = find_last_rows(manifest)
    last_chunks = [key for key in last_rows if key in present]
    yield from _read_and_check(backend, last_chunks, last_rows)


def _chunk_keys(array: Array, manifest: Manifest) -> Iterator[str]:
    """Yield the key of every chunk that an array has at the latest checkpoint."""
    shape = array.shape(manifest.latest.lengths)
    return map(array.key, chunk_indices(shape, array.chunks))


def _read_and_check(backend: Backend, keys: Iterable[str], last_rows: LastRows) -> Iterator[Damaged]:
    """Read chunks, and yield what is wrong with each that is unsound."""
    for key, buffer in backend.get_in_batches(keys):
        try:
            check_chunk(key, buffer, last_rows)
        except Damaged as damage:
            yield damage
