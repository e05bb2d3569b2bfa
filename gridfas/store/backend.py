"""Bytes in and out of a Zarr store, in batches, with retries."""

import asyncio
import errno
import itertools
import json
import os
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from gridfas.common.files import is_remote
from gridfas.errors import RunError
from gridfas.store import large_objects
from gridfas.store.buckets.s3 import AT_ONCE, Bucket, open_bucket
from gridfas.store.large_objects import Bytes, Streamed
from gridfas.store.retries import Retries
from gridfas.store.retries import StoreError as StoreError

T = TypeVar("T")
Item = TypeVar("Item")

_BATCH_BYTES = 32_000_000


class Damaged(RunError):
    """An object is missing or fails its checksum."""

    def __init__(self, key: str, why: str) -> None:
        super().__init__(key, why)
        self.key, self.why = key, why

    def __str__(self) -> str:
        return f"The chunk {self.key} {self.why}."


def open_store(location: str, read_only: bool) -> Store:
    """Return the Zarr store in a folder or at a URL."""
    return open_bucket(location, read_only) if is_remote(location) else LocalStore(location, read_only=read_only)


class Backend:
    """A store's objects, by key. Requests to a bucket go side by side, and transient errors are retried.

    Args:
        location: A folder or a URL.
        read_only: Whether to refuse writes.
        patient: Whether to wait out an outage of a minute, as `Retries` describes.
        advice: A sentence to add to every error.

    Raises:
        StoreError: From any method, if the store cannot be used.
    """

    def __init__(self, location: str, read_only: bool = False, patient: bool = True, advice: str = "") -> None:
        self.location = location
        self.store = open_store(location, read_only)
        self.folder = None if is_remote(location) else Path(location)
        # Hopping to Zarr's event loop costs more than a small local file does.
        self._direct = self.store if isinstance(self.store, LocalStore) else None
        self._retries = Retries(location, patient, advice)

    def _retried(self, action: Callable[[], T]) -> T:
        retries = 0
        while True:
            try:
                return action()
            except Exception as error:
                time.sleep(self._retries.pause_after(error, retries))
                retries += 1

    async def request(self, send: Callable[[], Awaitable[T]]) -> T:
        """Send one request to `store`, and again if it fails for a passing cause. It must run on Zarr's event loop."""
        retries = 0
        while True:
            try:
                return await send()
            except Exception as error:
                await asyncio.sleep(self._retries.pause_after(error, retries))
                retries += 1

    def _each(self, send: Callable[[Item], Awaitable[T]], items: Iterable[Item]) -> list[T]:
        """Send a request for each item, such as a key, side by side. Only those that fail are sent again."""

        async def together(batch: list[Item]) -> list[T]:
            requests = (self.request(partial(send, item)) for item in batch)
            results = await asyncio.gather(*requests, return_exceptions=True)
            for result in results:  # only now, so that no write outlives a failed call
                if isinstance(result, BaseException):
                    raise result
            return cast(list[T], results)

        listed = list(items)
        results = []
        for first in range(0, len(listed), AT_ONCE):
            results += sync(together(listed[first : first + AT_ONCE]))
        return results

    def get(self, keys: Iterable[str]) -> list[Bytes | None]:
        """Read objects. A missing one is None."""
        if self.folder and not self.folder.is_dir():
            return [None for _ in keys]
        if self._direct:
            found = [self._retried(partial(self._direct.get_sync, key)) for key in keys]
        else:
            found = self._each(lambda key: self.store.get(key, default_buffer_prototype()), keys)
        return [None if buffer is None else buffer.as_numpy_array() for buffer in found]

    def view(self, keys: list[str]) -> list[Bytes | None]:
        """As `get`, but large files on a local disk are mapped and not copied."""
        if not (self.folder and large_objects.can_map(self.folder)):
            return self.get(keys)
        found = {key: large_objects.mapped(self.folder / key) for key in keys}
        small = [key for key, data in found.items() if data is None]
        found |= zip(small, self.get(small), strict=True)
        return [found[key] for key in keys]

    def put(self, objects: Mapping[str, Bytes | Streamed]) -> None:
        """Write objects, each of which appears whole or not at all."""

        def wrap(data: Bytes | Streamed) -> Buffer:
            whole = data.whole() if isinstance(data, Streamed) else data
            return default_buffer_prototype().buffer.from_array_like(whole)

        if not self._direct:
            buffers = {key: wrap(data) for key, data in objects.items()}
            self._each(lambda key: self.store.set(key, buffers[key]), buffers)
            return
        for key, data in objects.items():
            if isinstance(data, Streamed) and len(data) >= large_objects.LARGE:
                self._retried(partial(large_objects.write_streamed, self._direct.root / key, data))
            else:
                self._retried(partial(self._direct.set_sync, key, wrap(data)))

    def get_in_batches(self, keys: Iterable[str]) -> Iterator[tuple[str, Bytes | None]]:
        """Yield any number of objects with their keys, reading as many side by side as are easy to hold."""
        remaining, count = iter(keys), 4
        while batch := list(itertools.islice(remaining, count)):
            found = self.get(batch)
            yield from zip(batch, found, strict=True)
            largest = max((len(data) for data in found if data is not None), default=0)
            count = max(min(_BATCH_BYTES // max(largest, 1), 4 * count, AT_ONCE), 1)

    def batches(self, objects: Iterable[tuple[str, Bytes | Streamed]]) -> Iterator[dict[str, Bytes | Streamed]]:
        """Group any number of objects into batches that are easy to hold, and worth writing side by side."""
        enough = large_objects.LARGE if self._direct else _BATCH_BYTES  # files are written one by one
        batch = {}
        size = 0
        for key, data in objects:
            batch[key] = data
            size += len(data)
            if size >= enough:
                yield batch
                batch = {}
                size = 0
        if batch:
            yield batch

    def put_in_batches(
        self, objects: Iterable[tuple[str, Bytes | Streamed]], check: Callable[[], None] = lambda: None
    ) -> int:
        """Write any number of objects, and return their size. `check` comes before each batch."""
        total = 0
        for batch in self.batches(objects):
            check()
            self.put(batch)
            total += sum(map(len, batch.values()))
        return total

    def move(self, targets: Mapping[str, str]) -> None:
        """Give objects other keys, and replace what is there. `targets` has the new key for each old one."""
        if self.folder is None:
            bucket = cast(Bucket, self.store)
            self._each(lambda key: bucket.copy(key, targets[key]), targets)
            self.delete_objects(targets)
            return
        for key, target in targets.items():
            if not self._retried(partial(_rename, self.folder / key, self.folder / target)):
                raise StoreError(f"Cannot use the store {self.location}: {key} has been deleted.")

    def get_json(self, key: str) -> Any:
        """Read a JSON document. A missing one is None."""
        (data,) = self.get([key])
        try:
            return None if data is None else json.loads(data.tobytes())
        except ValueError:
            raise Damaged(key, "is not valid JSON") from None

    def put_json(self, documents: Mapping[str, Any]) -> None:
        """Write JSON documents."""
        self.put({key: json_bytes(document) for key, document in documents.items()})

    def put_json_once(self, key: str, document: Any) -> Any:
        """Write a document unless there is one already, and return whichever is there."""
        if self.folder:
            return self._retried(partial(_create_or_read, self.folder / key, document))
        value = default_buffer_prototype().buffer.from_array_like(json_bytes(document))
        self._each(lambda key: self.store.set_if_not_exists(key, value), [key])
        return self.get_json(key)

    def flush(self, keys: Iterable[str]) -> None:
        """Make objects durable. Zarr never syncs a local file; an object store has done so on writing."""
        if self.folder is None:
            return
        paths = {Path(key) for key in keys}
        folders = {parent for path in paths for parent in path.parents} if os.name == "posix" else set()
        for path in (*paths, *folders):
            self._retried(partial(_fsync, self.folder / path))

    def names(self, prefix: str = "") -> list[str]:
        """List the objects and folders directly below `prefix`."""

        async def listing() -> list[str]:
            return [name async for name in self.store.list_dir(prefix) if name]

        if self.folder and not self.folder.is_dir():
            return []
        return self._retried(lambda: sync(listing()))

    def keys(self, prefix: str = "") -> set[str]:
        """List the objects at any depth below the folder `prefix`, by their whole keys."""

        async def listing() -> set[str]:
            return {key async for key in self._walk(prefix)}

        return self._retried(lambda: sync(listing()))

    def holds_only(self, is_allowed: Callable[[str], object]) -> bool:
        """Tell whether the key of every object is allowed. The listing ends at the first that is not."""

        async def search() -> bool:
            async with aclosing(self._walk("")) as keys:
                async for key in keys:
                    if not is_allowed(key):
                        return False
            return True

        return self._retried(lambda: sync(search()))

    async def _walk(self, prefix: str) -> AsyncGenerator[str, None]:
        if self.folder is None:
            async for key in self.store.list_prefix(prefix):
                yield key
            return
        # Zarr's own listing does not follow links, by which users move an array to another disk.
        for parent, _, names in os.walk(self.folder / prefix, followlinks=True):
            within = Path(parent).relative_to(self.folder)
            for name in names:
                yield (within / name).as_posix()

    def delete(self, prefix: str) -> None:
        """Remove everything below `prefix`."""
        self._retried(lambda: sync(self.store.delete_dir(prefix)))

    def delete_objects(self, keys: Iterable[str]) -> None:
        """Remove single objects. One that is missing is no error."""
        if self.folder:
            self._each(self.store.delete, keys)
            return
        bucket = cast(Bucket, self.store)
        names = list(keys)
        most = bucket.deletes_a_request
        self._each(bucket.delete_many, (names[first : first + most] for first in range(0, len(names), most)))


def json_bytes(document: Any) -> Bytes:
    """Encode a JSON document as an object's bytes."""
    return np.frombuffer(json.dumps(document).encode(), np.uint8)


def _rename(source: Path, target: Path) -> bool:
    """Move a file, and tell whether it was there to move."""
    if not source.exists():
        return False
    target.parent.mkdir(parents=True, exist_ok=True)
    os.replace(source, target)
    return True


def _create_or_read(path: Path, document: Any) -> Any:
    """Write a JSON file unless it exists, and read it. Zarr would need hard links for that, which some disks lack."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError), path.open("x") as file:
        file.write(json.dumps(document))
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise BlockingIOError(errno.EAGAIN, f"{path.name} is still being written") from None


def _fsync(path: Path) -> None:
    with suppress(FileNotFoundError):  # a missing chunk is found by whoever reads it
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
                raise
        finally:
            os.close(descriptor)
