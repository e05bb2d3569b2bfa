"""Bytes in and out of a Zarr store, in batches, with retries."""

import asyncio
import errno
import itertools
import json
import logging
import os
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from zarr.abc.store import Store
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from gridfas.common.files import is_remote
from gridfas.errors import RunError
from gridfas.store import large_objects
from gridfas.store.buckets import AT_ONCE, may_pass, open_bucket
from gridfas.store.large_objects import Bytes, Streamed

T = TypeVar("T")
log = logging.getLogger("gridfas")

BACK_OFF = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)  # seconds before each retry
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING = (
    *_FULL,
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOTDIR,
    errno.EISDIR,
    errno.ENAMETOOLONG,
    errno.EEXIST,
)
_QUIET_RETRIES = 3
_BATCH_BYTES = 32_000_000


class StoreError(RunError):
    """The store cannot be read or written, even after retries."""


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


def _is_transient(error: Exception) -> bool:
    if (verdict := may_pass(error)) is not None:
        return verdict
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and error.errno is not None and error.errno not in _LASTING


class Backend:
    """A store's objects, by key. Requests to a bucket go side by side, and transient errors are retried.

    Args:
        location: A folder or a URL.
        read_only: Whether to refuse writes.
        patient: Whether to wait out an outage of a minute. If not, a request is tried twice.

    Raises:
        StoreError: From any method, if the store cannot be used.
    """

    def __init__(self, location: str, read_only: bool = False, patient: bool = True) -> None:
        self.location, self.store = location, open_store(location, read_only)
        self.folder = None if is_remote(location) else Path(location)
        # Hopping to Zarr's event loop costs more than a small local file does.
        self._direct = self.store if isinstance(self.store, LocalStore) else None
        self._pauses = BACK_OFF if patient else BACK_OFF[:1]

    def _retried(self, action: Callable[[], T]) -> T:
        for attempt, pause in enumerate((*self._pauses, None)):
            try:
                return action()
            except Exception as error:
                if getattr(error, "errno", None) in _FULL and may_pass(error) is None:
                    raise StoreError(f"The disk that holds {self.location} is full. Free some space.") from None
                cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
                if pause is None or not _is_transient(error):
                    raise StoreError(f"Cannot use the store {self.location}: {cause}.") from None
                if attempt == _QUIET_RETRIES:
                    log.warning("The store %s is failing: %s. Trying again for a minute.", self.location, cause)
                time.sleep(pause)
        raise AssertionError

    def _each(self, call: Callable[[str], Awaitable[T]], keys: Iterable[str]) -> list[T]:
        async def together(batch: list[str]) -> list[T]:
            results = await asyncio.gather(*map(call, batch), return_exceptions=True)
            for result in results:  # only now, so that no write outlives a failed call
                if isinstance(result, BaseException):
                    raise result
            return cast(list[T], results)

        names, results = list(keys), []
        for first in range(0, len(names), AT_ONCE):
            results += self._retried(lambda: sync(together(names[first : first + AT_ONCE])))  # noqa: B023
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

    def put_in_batches(
        self, objects: Iterable[tuple[str, Bytes | Streamed]], check: Callable[[], None] = lambda: None
    ) -> int:
        """Write any number of objects likewise, and return their size. `check` comes before each batch."""
        remaining, total = iter(objects), 0
        while True:
            batch, size = {}, 0
            for key, data in remaining:
                batch[key], size = data, size + len(data)
                if size >= (large_objects.LARGE if self._direct else _BATCH_BYTES):  # files are written one by one
                    break
            if not batch:
                return total
            check()
            self.put(batch)
            total += size

    def get_json(self, key: str) -> Any:
        """Read a JSON document. A missing one is None."""
        (data,) = self.get([key])
        try:
            return None if data is None else json.loads(data.tobytes())
        except ValueError:
            raise Damaged(key, "is not valid JSON") from None

    def put_json(self, documents: Mapping[str, Any]) -> None:
        """Write JSON documents."""
        self.put({key: _json_bytes(document) for key, document in documents.items()})

    def put_json_once(self, key: str, document: Any) -> Any:
        """Write a document unless there is one already, and return whichever is there."""
        value = default_buffer_prototype().buffer.from_array_like(_json_bytes(document))
        self._each(lambda key: self.store.set_if_not_exists(key, value), [key])
        return self.get_json(key)

    def commit_json(self, key: str, document: Any) -> None:
        """Replace a document so that even a power cut leaves the old one or the new one."""
        if self.folder is None:
            return self.put_json({key: document})
        draft = f"{key}.{uuid.uuid4().hex}.partial"
        self.put_json({draft: document})
        self.flush([draft])
        folder = self.folder
        self._retried(lambda: os.replace(folder / draft, folder / key))
        self.flush([key])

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

    def delete(self, prefix: str) -> None:
        """Remove everything below `prefix`."""
        self._retried(lambda: sync(self.store.delete_dir(prefix)))

    def delete_objects(self, keys: Iterable[str]) -> None:
        """Remove single objects. One that is missing is no error."""
        self._each(self.store.delete, keys)


def _json_bytes(document: Any) -> Bytes:
    return np.frombuffer(json.dumps(document).encode(), np.uint8)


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
