"""Read and write the objects of a Zarr store, in batches and with retries.

An *object* is a string of bytes under a *key*, such as `spin/c/0/0`. In a folder it is a file, and the key its path.
"""

import asyncio
import itertools
import json
import os
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import aclosing
from functools import partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from gridfas.common.files import is_remote
from gridfas.common.json_types import Json
from gridfas.errors import RunError
from gridfas.store import large_objects, local_disk
from gridfas.store.buckets.opening import open_bucket
from gridfas.store.buckets.protocol import MAX_PARALLEL_REQUESTS, Bucket
from gridfas.store.large_objects import Bytes, Streamed
from gridfas.store.retries import Retries
from gridfas.store.retries import StoreError as StoreError

T = TypeVar("T")
Item = TypeVar("Item")

Content = Bytes | Streamed
"""What is written as one object."""

_BATCH_BYTES = 32_000_000  # about the most that one batch holds in memory
_FIRST_BATCH_KEYS = 4  # the objects that are read at once while their sizes are unknown
_BATCH_GROWTH = 4  # a batch of reads has at most this many times the objects of the last


class Damaged(RunError):
    """An object is missing or fails its checksum.

    Attributes:
        key: The object's key.
        why: What is wrong with it, as the end of a sentence, such as "is missing".
    """

    def __init__(self, key: str, why: str) -> None:
        super().__init__(key, why)
        self.key = key
        self.why = why

    def __str__(self) -> str:
        return f"The chunk {self.key} {self.why}."


def open_store(location: str, read_only: bool) -> Store:
    """Return the Zarr store in a folder or at a URL."""
    if is_remote(location):
        return open_bucket(location, read_only)
    return LocalStore(location, read_only=read_only)


class Backend:
    """A store's objects, by key. Requests to a bucket go side by side, and transient errors are retried.

    Args:
        location: A folder or a URL.
        read_only: Whether to refuse writes.
        patient: Whether to wait out an outage of a minute, as `Retries` describes.
        advice: A sentence to add to every error.

    Attributes:
        store: Zarr's own store at the location.
        folder: The location as a path, or None if it is in a bucket.

    Raises:
        StoreError: From any method, if the store cannot be used.
    """

    def __init__(self, location: str, read_only: bool = False, patient: bool = True, advice: str = "") -> None:
        self.location = location
        self.store = open_store(location, read_only)
        self.folder = None if is_remote(location) else Path(location)
        # A local store is called directly, since hopping to Zarr's event loop costs more than a small file does.
        self._local_store = self.store if isinstance(self.store, LocalStore) else None
        self._retries = Retries(location, patient, advice)

    # Reading

    def get(self, keys: Iterable[str]) -> list[Bytes | None]:
        """Read objects. A missing one is None."""
        if self._is_missing_folder():
            return [None for _ in keys]
        if self._local_store:
            read = self._local_store.get_sync
            buffers = [self._retried(partial(read, key)) for key in keys]
        else:
            send = partial(self.store.get, prototype=default_buffer_prototype())
            buffers = self._request_each(send, keys)
        return [_from_zarr_buffer(buffer) for buffer in buffers]

    def view(self, keys: list[str]) -> list[Bytes | None]:
        """Read objects as `get` does, but map large files on a local disk into memory instead of copying them."""
        if self.folder is None or not large_objects.can_map(self.folder):
            return self.get(keys)
        found = {key: large_objects.mapped(self.folder / key) for key in keys}
        unmapped = [key for key, data in found.items() if data is None]
        found.update(zip(unmapped, self.get(unmapped), strict=True))
        return [found[key] for key in keys]

    def get_in_batches(self, keys: Iterable[str]) -> Iterator[tuple[str, Bytes | None]]:
        """Yield any number of objects with their keys, reading as many side by side as fit easily in memory."""
        remaining = iter(keys)
        count = _FIRST_BATCH_KEYS
        while batch := list(itertools.islice(remaining, count)):
            found = self.get(batch)
            yield from zip(batch, found, strict=True)
            count = _next_batch_size(count, found)

    def get_json(self, key: str) -> Json:
        """Read a JSON document. A missing one is None, and one that cannot be parsed raises `Damaged`."""
        (data,) = self.get([key])
        if data is None:
            return None
        try:
            return json.loads(data.tobytes())
        except ValueError:
            raise Damaged(key, "is not valid JSON") from None

    # Writing

    def put(self, objects: Mapping[str, Content]) -> None:
        """Write objects, each of which appears whole or not at all."""
        if self._local_store:
            for key, data in objects.items():
                self._put_file(self._local_store, key, data)
        else:
            buffers = {key: _to_zarr_buffer(data) for key, data in objects.items()}
            self._request_each(lambda key: self.store.set(key, buffers[key]), buffers)

    def _put_file(self, store: LocalStore, key: str, data: Content) -> None:
        """Write one object to a folder. A large one that comes in blocks is never held in memory whole."""
        if isinstance(data, Streamed) and len(data) >= large_objects.LARGE:
            self._retried(partial(large_objects.write_streamed, store.root / key, data))
        else:
            self._retried(partial(store.set_sync, key, _to_zarr_buffer(data)))

    def batches(self, objects: Iterable[tuple[str, Content]]) -> Iterator[dict[str, Content]]:
        """Group any number of objects into batches that fit easily in memory, and are worth writing side by side."""
        # Files are written one by one, so large batches would gain nothing there.
        enough_bytes = large_objects.LARGE if self._local_store else _BATCH_BYTES
        batch = {}
        size = 0
        for key, data in objects:
            batch[key] = data
            size += len(data)
            if size >= enough_bytes:
                yield batch
                batch = {}
                size = 0
        if batch:
            yield batch

    def put_in_batches(self, objects: Iterable[tuple[str, Content]], check: Callable[[], None] = lambda: None) -> int:
        """Write any number of objects, and return their total size in bytes.

        `check` is called before each batch, and may stop the writing by raising an error.
        """
        total = 0
        for batch in self.batches(objects):
            check()
            self.put(batch)
            total += sum(map(len, batch.values()))
        return total

    def put_json(self, documents: Mapping[str, Json]) -> None:
        """Write JSON documents, which are given by key."""
        self.put({key: json_bytes(document) for key, document in documents.items()})

    def put_json_once(self, key: str, document: Json) -> Json:
        """Write a document unless there is one already, and return whichever is there."""
        if self.folder:
            return self._retried(partial(local_disk.create_or_read, self.folder / key, document))
        buffer = _to_zarr_buffer(json_bytes(document))
        self._request_each(partial(self.store.set_if_not_exists, value=buffer), [key])
        return self.get_json(key)

    def move(self, targets: Mapping[str, str]) -> None:
        """Give objects other keys, and replace what is there. `targets` has the new key for each old one."""
        if self.folder is None:
            bucket = cast(Bucket, self.store)
            self._request_each(lambda key: bucket.copy(key, targets[key]), targets)
            self.delete_objects(targets)
            return
        for key, target in targets.items():
            rename = partial(local_disk.rename, self.folder, key, target)
            was_there = self._retried(rename)
            if not was_there:
                raise StoreError(f"Cannot use the store {self.location}: {key} has been deleted.")

    def flush(self, keys: Iterable[str]) -> None:
        """Make objects survive a power cut. Zarr never syncs a local file; a bucket has done so on writing."""
        if self.folder is None:
            return
        files = {Path(key) for key in keys}
        folders: set[Path] = set()
        if os.name == "posix":  # where a new file's name is safe only once its folder is synced
            for file in files:
                folders.update(file.parents)
        for path in (*files, *folders):
            self._retried(partial(local_disk.fsync, self.folder / path))

    # Listing

    def names(self, prefix: str = "") -> list[str]:
        """List the names of the objects and folders directly below the folder `prefix`."""

        async def listing() -> list[str]:
            """Collect the names from Zarr's asynchronous listing."""
            return [name async for name in self.store.list_dir(prefix) if name]

        if self._is_missing_folder():
            return []
        return self._retried(lambda: sync(listing()))

    def keys(self, prefix: str = "") -> set[str]:
        """List the objects at any depth below the folder `prefix`, by their whole keys."""

        async def listing() -> set[str]:
            """Collect the keys from the asynchronous walk."""
            return {key async for key in self._walk(prefix)}

        return self._retried(lambda: sync(listing()))

    def holds_only(self, is_allowed: Callable[[str], object]) -> bool:
        """Tell whether the key of every object is allowed. The listing ends at the first that is not."""

        async def search() -> bool:
            """Walk the store, and return False at the first key that is not allowed."""
            async with aclosing(self._walk("")) as keys:
                async for key in keys:
                    if not is_allowed(key):
                        return False
            return True

        return self._retried(lambda: sync(search()))

    async def _walk(self, prefix: str) -> AsyncGenerator[str, None]:
        """Yield the key of each object at any depth below the folder `prefix`."""
        if self.folder is None:
            async for key in self.store.list_prefix(prefix):
                yield key
            return
        # Zarr's own listing does not follow links, by which users move an array to another disk.
        for parent, _, names in os.walk(self.folder / prefix, followlinks=True):
            relative_parent = Path(parent).relative_to(self.folder)
            for name in names:
                yield (relative_parent / name).as_posix()

    def _is_missing_folder(self) -> bool:
        """Tell whether the location is a path at which there is no folder."""
        return self.folder is not None and not self.folder.is_dir()

    # Deleting

    def delete(self, prefix: str) -> None:
        """Delete everything below the folder `prefix`."""
        self._retried(lambda: sync(self.store.delete_dir(prefix)))

    def delete_objects(self, keys: Iterable[str]) -> None:
        """Delete single objects. One that is missing is no error."""
        if self.folder:
            self._request_each(self.store.delete, keys)
        else:
            bucket = cast(Bucket, self.store)
            self._request_each(bucket.delete_many, _in_groups(keys, bucket.deletes_per_request))

    # Retrying

    def _retried(self, action: Callable[[], T]) -> T:
        """Return the result of `action`, and call it again for as long as its errors are worth a retry."""
        retries = 0
        while True:
            try:
                return action()
            except Exception as error:
                time.sleep(self._retries.pause_after(error, retries))
                retries += 1

    async def request(self, send: Callable[[], Awaitable[T]]) -> T:
        """Send one request to `store`, and again if its error is transient. It must run on Zarr's event loop."""
        retries = 0
        while True:
            try:
                return await send()
            except Exception as error:
                await asyncio.sleep(self._retries.pause_after(error, retries))
                retries += 1

    def _request_each(self, send: Callable[[Item], Awaitable[T]], items: Iterable[Item]) -> list[T]:
        """Send a request for each item, such as a key, side by side, and return the results in order.

        Only the requests that fail are sent again.
        """

        async def send_together(group: list[Item]) -> list[T]:
            """Send a group's requests at once, and return their results. If any fails, raise the first error."""
            requests = [self.request(partial(send, item)) for item in group]
            outcomes = await asyncio.gather(*requests, return_exceptions=True)
            results = []
            for outcome in outcomes:
                if isinstance(outcome, BaseException):
                    raise outcome  # only once all have ended, so that no write outlives a failed call
                results.append(outcome)
            return results

        all_results = []
        for group in _in_groups(items, MAX_PARALLEL_REQUESTS):
            all_results += sync(send_together(group))
        return all_results


def json_bytes(document: Json) -> Bytes:
    """Encode a JSON document as an object's bytes."""
    return np.frombuffer(json.dumps(document).encode(), np.uint8)


def _to_zarr_buffer(data: Content) -> Buffer:
    """Return an object's bytes in the form that Zarr's stores take."""
    if isinstance(data, Streamed):
        data = data.whole()
    return default_buffer_prototype().buffer.from_array_like(data)


def _from_zarr_buffer(buffer: Buffer | None) -> Bytes | None:
    """Return the bytes that one of Zarr's stores has read, or None for a missing object."""
    if buffer is None:
        return None
    return buffer.as_numpy_array()


def _in_groups(items: Iterable[Item], size: int) -> list[list[Item]]:
    """Split items into consecutive lists of `size` each. The last may be shorter."""
    listed = list(items)
    return [listed[first : first + size] for first in range(0, len(listed), size)]


def _next_batch_size(count: int, found: list[Bytes | None]) -> int:
    """Return how many objects to read next, after a batch of `count` has found these."""
    sizes = [len(data) for data in found if data is not None]
    largest = max([1, *sizes])
    fitting = max(_BATCH_BYTES // largest, 1)
    return min(fitting, _BATCH_GROWTH * count, MAX_PARALLEL_REQUESTS)
