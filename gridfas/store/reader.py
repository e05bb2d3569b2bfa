"""Open a store as an xarray dataset, which gives the values of one run or an error."""

import json
import os
from collections.abc import AsyncIterator, Iterable
from functools import lru_cache
from typing import TYPE_CHECKING

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from gridfas.common.files import location_of
from gridfas.errors import RunError
from gridfas.store.backend import Backend
from gridfas.store.manifest import ROOT, read_manifest, run_id_in
from gridfas.store.soundness import LastRow, check_chunk, last_rows

if TYPE_CHECKING:
    import xarray


@lru_cache(maxsize=4)  # a root is read once for each chunk, and seldom changes
def _run_id_of(root: bytes) -> str | None:
    try:
        return run_id_in(json.loads(root)["attributes"])
    except (ValueError, KeyError, TypeError):
        return None


def _replaced(location: str) -> RunError:
    return RunError(
        f"{location} no longer holds the run that this dataset is of: it has been replaced or removed. "
        "To keep a run's values, load() its dataset first, or give each run a store of its own."
    )


class _OneRun(Store):
    """A read-only Zarr store that raises RunError for a chunk that is missing, damaged or of another run.

    Zarr's own would read a missing chunk as the fill value. This one keeps no connection, and so no credentials: each
    process that reads it, after a fork or from a pickle, opens its own.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, location: str, run_id: str, ends: dict[str, LastRow]) -> None:
        super().__init__(read_only=True)
        self._location = location
        self._run_id = run_id
        self._ends = ends

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OneRun) and (self._location, self._run_id) == (other._location, other._run_id)

    def __str__(self) -> str:
        return self._location

    def _connect(self) -> Backend:
        return Backend(self._location, read_only=True, patient=False)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        backend = self._connect()
        if backend.folder and not backend.folder.is_dir():
            raise _replaced(self._location)
        value = await backend.request(lambda: backend.store.get(key, prototype, byte_range))
        # A new run writes its root before any chunk. So if the root is still ours, so is what was read before it.
        root = await backend.request(lambda: backend.store.get(ROOT, prototype))
        if root is None or _run_id_of(root.to_bytes()) != self._run_id:
            raise _replaced(self._location)
        if "/c/" in key and byte_range is None:
            check_chunk(key, None if value is None else value.as_numpy_array(), self._ends)
        return value

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._connect().store.exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._connect().store.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._connect().store.list_dir(prefix)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def open_dataset(store: str | os.PathLike[str], group: str | None = None) -> "xarray.Dataset":
    """Open the dataset of a run, live or not, without reading its values yet.

    Unlike `xarray.open_zarr`, it raises RunError when a chunk that is asked for is missing, or when another run has
    replaced this one since. A pickle of it holds the store's address, and no credentials.

    Args:
        store: The run's folder or URL.
        group: "trace" gives the table of its tasks instead.

    Returns:
        The dataset up to the last checkpoint.

    Raises:
        InputError: There is no gridfas store at that place.

    Examples:
        ```python
        gridfas.open_dataset("ising.zarr").spin.isel(time=-1).plot()
        ```
    """
    return open_run(location_of(store), None, group)


def open_run(location: str, run_id: str | None, group: str | None = None) -> "xarray.Dataset":
    """Open the dataset of the run with this id, or with None of whichever run the store holds now."""
    import xarray

    from gridfas.store.positions import with_positions

    manifest = read_manifest(Backend(location, read_only=True, patient=False))
    if run_id not in (None, manifest.run_id):
        raise _replaced(location)
    store = _OneRun(location, manifest.run_id, last_rows(manifest))
    dataset = xarray.open_zarr(store, group=group, chunks=None, zarr_format=3, consolidated=True)
    return with_positions(dataset) if "crystal" in dataset.attrs else dataset
