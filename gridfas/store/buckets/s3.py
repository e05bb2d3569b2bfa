"""Zarr stores in S3, through s3fs.

S3 uses s3fs and not obstore, since s3fs finds credentials wherever the AWS tools do, and its errors carry the service's
own codes.

A *key* here is relative to the store, and a *full key* is relative to the bucket.
"""

import asyncio
import atexit
import base64
import hashlib
import os
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import cache
from http import HTTPStatus
from typing import TYPE_CHECKING

from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore

from gridfas.common.json_types import JsonTable
from gridfas.store.buckets.errors import http_status
from gridfas.store.buckets.protocol import MAX_PARALLEL_REQUESTS, READ_TIMEOUT_SECONDS, Environment

if TYPE_CHECKING:
    from s3fs import S3FileSystem


def open_s3(path: str, environment: Environment, read_only: bool) -> Store:
    """Return the Zarr store at `s3://path`."""
    file_system = _file_system(environment, os.getpid())
    return _S3Store(file_system, read_only=read_only, path=path)


@cache
def _file_system(_environment: Environment, pid: int) -> "S3FileSystem":
    """Return an s3fs file system, which holds a pool of connections.

    The arguments are keys of the cache. Each set of credentials has its own pool, and so has each process, since a
    fork cannot share one.
    """
    from aiobotocore.session import AioSession
    from botocore.handlers import add_expect_header
    from s3fs import S3FileSystem

    session = AioSession()
    session.unregister("before-call.s3", add_expect_header)  # or each write would first ask for permission to send
    session.register("before-call.s3.DeleteObjects", _add_content_md5)
    file_system = S3FileSystem(
        session=session,
        asynchronous=True,
        skip_instance_cache=True,
        use_listings_cache=False,  # a cached listing would make another process's chunk look absent
        max_concurrency=1,  # or each read would first ask for the object's size
        config_kwargs={
            "max_pool_connections": MAX_PARALLEL_REQUESTS,
            "read_timeout": READ_TIMEOUT_SECONDS,
            "retries": {"mode": "standard", "total_max_attempts": 2},
        },
    )
    file_system.retries = 1  # s3fs's silent retries would multiply botocore's and the backend's
    atexit.register(_disconnect, file_system, pid)
    return file_system


def _add_content_md5(params: JsonTable, **_: object) -> None:
    """Add the header Content-MD5 to a batch of deletes. Many servers insist on it, and botocore no longer sends it."""
    digest = hashlib.md5(params["body"], usedforsecurity=False).digest()
    params["headers"]["Content-MD5"] = base64.b64encode(digest).decode()


def _disconnect(file_system: "S3FileSystem", pid: int) -> None:
    """Close a file system's connections at exit, if this is the process `pid` that opened them and not a fork of it."""
    if pid != os.getpid():
        return
    with suppress(Exception):  # the process is ending, and this only spares it a warning
        client = sync(file_system.set_session())
        sync(client.close(), timeout=2)


class _S3Store(FsspecStore):
    """Zarr's store on s3fs, changed to list and delete by literal keys, and with the operations of a `Bucket` added.

    s3fs's own `rm` reads `*`, `?` and `[` in a path as a pattern, and ignores the deletes that S3 refuses.
    """

    deletes_per_request = 1000

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names of the objects and folders directly below the folder `prefix`."""
        full_prefix = self._full_prefix(prefix)
        async for page in self._pages(prefix, Delimiter="/"):
            for full_key in page:
                name = full_key.removeprefix(full_prefix).rstrip("/")
                if name:
                    yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Yield the keys of the objects at any depth below the folder `prefix`."""
        root = self._full_prefix("")
        async for page in self._pages(prefix):
            for full_key in page:
                if not full_key.endswith("/"):  # as some servers and consoles mark a folder
                    yield full_key.removeprefix(root)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """Write an object unless there is one already. The server decides that, so only one of two writers wins."""
        self._check_writable()
        try:
            await self._request("put_object", Key=self._full_key(key), Body=value.to_bytes(), IfNoneMatch="*")
        except Exception as error:
            if http_status(error) != HTTPStatus.PRECONDITION_FAILED:
                raise

    async def copy(self, key: str, target: str) -> None:
        """Have the server copy an object to another key."""
        self._check_writable()
        source = {"Bucket": self._bucket(), "Key": self._full_key(key)}
        await self._request("copy_object", Key=self._full_key(target), CopySource=source)

    async def delete(self, key: str) -> None:
        """Delete one object."""
        await self.delete_many([key])

    async def delete_many(self, keys: list[str]) -> None:
        """Delete objects in one request."""
        self._check_writable()
        await self._delete_full_keys([self._full_key(key) for key in keys])

    async def delete_dir(self, prefix: str) -> None:
        """Delete every object below the folder `prefix`, with one request for each page of its listing."""
        self._check_writable()
        pages = [page async for page in self._pages(prefix) if page]
        await asyncio.gather(*map(self._delete_full_keys, pages))

    def _bucket(self) -> str:
        """Return the name of the store's bucket."""
        bucket, _, _ = self.fs.split_path(self.path)
        return bucket

    def _full_key(self, key: str) -> str:
        """Return the key by which the bucket knows an object of the store."""
        _, root, _ = self.fs.split_path(self.path)
        parts = (root.rstrip("/"), key)
        return "/".join(part for part in parts if part)

    def _full_prefix(self, folder: str) -> str:
        """Return what the full keys of all objects below a folder of the store begin with."""
        full_key = self._full_key(folder.rstrip("/"))
        return f"{full_key}/" if full_key else ""

    async def _request(self, operation: str, **arguments: object) -> JsonTable:
        """Send a request about the store's bucket through s3fs's own client, and return the response."""
        client = await self.fs.set_session()
        send = getattr(client, operation)
        return await send(Bucket=self._bucket(), **arguments)

    async def _pages(self, folder: str, **options: str) -> AsyncIterator[list[str]]:
        """Yield the full keys of the folders and objects below a folder of the store, a page at a time."""
        while True:
            page = await self._request("list_objects_v2", Prefix=self._full_prefix(folder), **options)
            folders = [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
            objects = [entry["Key"] for entry in page.get("Contents", ())]
            yield folders + objects
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    async def _delete_full_keys(self, full_keys: list[str]) -> None:
        """Delete objects in one request, and raise an error if S3 leaves any of them in place."""
        objects = [{"Key": full_key} for full_key in full_keys]
        try:
            response = await self._request("delete_objects", Delete={"Objects": objects, "Quiet": True})
        except Exception as error:
            if http_status(error) != HTTPStatus.FORBIDDEN:
                raise
            response = {"Errors": [{"Key": full_keys[0], "Code": str(error)}]}
        for failure in response.get("Errors", ()):
            if failure["Code"] != "NoSuchKey":
                raise _delete_error(failure["Key"], failure["Code"])


def _delete_error(full_key: str, code: str) -> OSError:
    """Return the error for a delete that failed. It is a ConnectionError, which is retried, if the cause may pass."""
    if code in ("InternalError", "SlowDown"):
        return ConnectionError(f"S3 could not delete {full_key} ({code}).")
    return PermissionError(
        f"S3 refused to delete {full_key} ({code}). "
        "A run deletes its spent pieces, so it needs the permission s3:DeleteObject."
    )
