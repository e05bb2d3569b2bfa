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
from gridfas.store import earlier_releases
from gridfas.store.backend import Backend
from gridfas.store.manifest import ROOT, read_manifest
from gridfas.store.soundness import LastRows, check_chunk, find_last_rows

if TYPE_CHECKING:
    import xarray


@lru_cache(maxsize=4)  # a root is read once for each chunk, and seldom changes
def _run_id_of(root: bytes) -> str | None:
    """Return the id of the run in a root's `zarr.json`, or None if that cannot be read."""
    try:
        attributes = json.loads(root)["attributes"]
        return earlier_releases.run_attribute(attributes)["id"]
    except (ValueError, KeyError, TypeError):
        return None


def _replaced_error(location: str) -> RunError:
    """Return the error for a dataset whose store no longer holds its run."""
    return RunError(
        f"{location} no longer holds the run that this dataset is of: it has been replaced or removed. "
        "To keep a run's values, load() its dataset first, or give each run a store of its own."
    )


class _CheckedStore(Store):
    """A read-only Zarr store that raises RunError for a chunk that is missing, damaged or of another run.

    Zarr's own would read a missing chunk as the fill value. This one keeps no connection, and so no credentials: each
    process that reads it, after a fork or from a pickle, opens its own.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, location: str, run_id: str, last_rows: LastRows) -> None:
        super().__init__(read_only=True)
        self._location = location
        self._run_id = run_id
        self._last_rows = last_rows

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _CheckedStore):
            return False
        return self._location == other._location and self._run_id == other._run_id

    def __str__(self) -> str:
        return self._location

    def _connect(self) -> Backend:
        """Open the underlying store, with this process's credentials."""
        return Backend(self._location, read_only=True, patient=False)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """Read an object. Raises RunError if the store holds another run now, or if it is an unsound chunk."""
        backend = self._connect()
        if backend.folder and not backend.folder.is_dir():
            raise _replaced_error(self._location)
        value = await backend.request(lambda: backend.store.get(key, prototype, byte_range))
        # A new run writes its root before any chunk. So if the root is still ours, so is what was read before it.
        root = await backend.request(lambda: backend.store.get(ROOT, prototype))
        if root is None or _run_id_of(root.to_bytes()) != self._run_id:
            raise _replaced_error(self._location)
        is_whole_chunk = "/c/" in key and byte_range is None
        if is_whole_chunk:
            data = None if value is None else value.as_numpy_array()
            check_chunk(key, data, self._last_rows)
        return value

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        """Read parts of several objects, each as `get` does."""
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        """Tell whether there is an object with this key."""
        return await self._connect().store.exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        """Refuse to write, with Zarr's error for a read-only store."""
        self._check_writable()

    async def delete(self, key: str) -> None:
        """Refuse to delete, with Zarr's error for a read-only store."""
        self._check_writable()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Yield the keys that start with `prefix`."""
        return self._connect().store.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names of the objects and folders directly below `prefix`."""
        return self._connect().store.list_dir(prefix)

    def list(self) -> AsyncIterator[str]:
        """Yield every key."""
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
    return open_run(location_of(store), run_id=None, group=group)


def open_run(location: str, run_id: str | None, group: str | None = None) -> "xarray.Dataset":
    """Open a store's dataset, or one `group` of it, without reading its values yet.

    If a `run_id` is given and the store now holds another run, it raises RunError. With None, any run will do.
    """
    import xarray

    from gridfas.store.positions import with_positions

    backend = Backend(location, read_only=True, patient=False)
    manifest = read_manifest(backend)
    if run_id is not None and run_id != manifest.run_id:
        raise _replaced_error(location)
    store = _CheckedStore(location, manifest.run_id, find_last_rows(manifest))
    dataset = xarray.open_zarr(store, group=group, chunks=None, zarr_format=3, consolidated=True)
    if "crystal" in dataset.attrs:
        return with_positions(dataset)
    return dataset
