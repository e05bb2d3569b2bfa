"""Bytes in and out of a Zarr store, in batches, with retries."""

import asyncio
import atexit
import errno
import json
import logging
import os
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from gridfas.common.files import is_remote
from gridfas.errors import InputError, RunError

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
_AT_ONCE = 32


class StoreError(RunError):
    """The store cannot be read or written, even after retries."""


class Damaged(RunError):
    """An object is missing or fails its checksum."""

    def __init__(self, key: str, why: str) -> None:
        super().__init__(key, why)
        self.key, self.why = key, why

    def __str__(self) -> str:
        return f"The chunk {self.key} {self.why}."


@cache
def _s3(_settings: frozenset[tuple[str, str]]) -> Any:
    """One pool of connections for each process and each set of credentials."""
    from s3fs import S3FileSystem

    # A cached listing would make another process's chunk look absent.
    system = S3FileSystem(asynchronous=True, use_listings_cache=False, skip_instance_cache=True)
    atexit.register(_disconnect, system)
    return system


def _disconnect(system: Any) -> None:
    with suppress(Exception):  # the process is ending, and this only spares it a warning
        sync(sync(system.set_session()).close(), timeout=2)


def open_store(location: str, read_only: bool) -> Store:
    if not is_remote(location):
        return LocalStore(location, read_only=read_only)
    if not location.startswith("s3://"):
        raise InputError(f"{location.partition('://')[0]}:// is not supported. Use a folder or an s3:// address.")
    try:
        system = _s3(frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_")))
    except ImportError:
        raise InputError(f"{location} needs the S3 extra: pip install 'gridfas[s3]'.") from None
    return FsspecStore(system, read_only=read_only, path=location.removeprefix("s3://"))


def _is_transient(error: Exception) -> bool:
    if isinstance(error, PermissionError) or "Credentials" in type(error).__name__ or "bucket" in str(error):
        return False
    if isinstance(error, OSError):
        return error.errno not in _LASTING
    return type(error).__module__.partition(".")[0] in ("botocore", "aiobotocore", "aiohttp")


class Backend:
    def __init__(self, location: str, read_only: bool = False, patient: bool = True) -> None:
        self.location, self.store = location, open_store(location, read_only)
        self.folder = None if is_remote(location) else Path(location)
        # Hopping to Zarr's event loop costs more than a small local file does. Zarr 3.1.6 lets us stay.
        self._direct: Any = self.store if self.folder and hasattr(self.store, "get_sync") else None
        self._pauses = BACK_OFF if patient else BACK_OFF[:1]

    def _retried(self, action: Callable[[], T]) -> T:
        for pause in (*self._pauses, None):
            try:
                return action()
            except Exception as error:
                if getattr(error, "errno", None) in _FULL:
                    raise StoreError(f"The disk that holds {self.location} is full. Free some space.") from None
                if pause is None or not _is_transient(error):
                    raise StoreError(f"Cannot use the store {self.location}: {error}") from None
                log.debug("Retrying %s in %g s: %s", self.location, pause, error)
                time.sleep(pause)
        raise AssertionError

    def _each(self, call: Callable[[str], Awaitable[T]], keys: Iterable[str]) -> list[T]:
        async def together(batch: list[str]) -> list[Any]:
            results = await asyncio.gather(*map(call, batch), return_exceptions=True)
            for result in results:  # only now, so that no write outlives a failed call
                if isinstance(result, BaseException):
                    raise result
            return results

        names, results = list(keys), []
        for first in range(0, len(names), _AT_ONCE):
            results += self._retried(lambda: sync(together(names[first : first + _AT_ONCE])))  # noqa: B023
        return results

    def get(self, keys: Iterable[str]) -> list[np.ndarray | None]:
        if self.folder and not self.folder.is_dir():
            return [None for _ in keys]
        if self._direct:
            found = [self._retried(partial(self._direct.get_sync, key)) for key in keys]
        else:
            found = self._each(lambda key: self.store.get(key, default_buffer_prototype()), keys)
        return [None if buffer is None else buffer.as_numpy_array() for buffer in found]

    def put(self, objects: Mapping[str, np.ndarray]) -> None:
        wrap = default_buffer_prototype().buffer.from_array_like
        if self._direct:
            for key, data in objects.items():
                self._retried(partial(self._direct.set_sync, key, wrap(data)))
        else:
            self._each(lambda key: self.store.set(key, wrap(objects[key])), objects)

    def get_json(self, key: str) -> Any:
        (data,) = self.get([key])
        try:
            return None if data is None else json.loads(data.tobytes())
        except ValueError:
            raise Damaged(key, "is not valid JSON") from None

    def put_json(self, documents: Mapping[str, Any]) -> None:
        self.put({key: np.frombuffer(json.dumps(doc).encode(), np.uint8) for key, doc in documents.items()})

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
        async def listing() -> list[str]:
            return [name async for name in self.store.list_dir(prefix) if name]

        if self.folder and not self.folder.is_dir():
            return []
        return self._retried(lambda: sync(listing()))

    def delete(self, prefix: str) -> None:
        """Remove everything below `prefix`."""
        self._retried(lambda: sync(self.store.delete_dir(prefix)))

    def delete_objects(self, keys: Iterable[str]) -> None:
        self._each(self.store.delete, keys)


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
