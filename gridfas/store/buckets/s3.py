"""Zarr stores in buckets: `s3://` through s3fs, and `gs://` and `az://` through obstore.

Each process takes its credentials from its own environment. S3 stays with s3fs, which finds them wherever
the AWS tools do, and whose errors carry the service's own codes.
"""

import asyncio
import atexit
import base64
import hashlib
import os
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING, Any, Protocol

from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore, ObjectStore

from gridfas.errors import InputError
from gridfas.store.buckets.errors import http_status

if TYPE_CHECKING:
    from obstore.store import AzureStore, GCSStore
    from s3fs import S3FileSystem

AT_ONCE = 64  # requests that a process may have under way

_ENVIRONMENT = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_EXTRAS = {"s3": "s3", "gs": "gcs", "az": "azure"}
_SILENCE_SECONDS = 60  # an answer may queue behind other transfers on a slow link
_FORBIDDEN = 403
_PRECONDITION_FAILED = 412

Environment = frozenset[tuple[str, str]]


class Bucket(Protocol):
    """What a store in a bucket can do beyond Zarr's `Store`."""

    deletes_a_request: int

    async def copy(self, key: str, target: str) -> None:
        """Have the server copy an object to another key. It fails if the object is not there."""

    async def delete_many(self, keys: list[str]) -> None:
        """Delete up to `deletes_a_request` objects in one request. One that is missing is no error."""


def open_bucket(location: str, read_only: bool) -> Store:
    """Return the Zarr store at a URL. Nothing is sent yet.

    Raises:
        InputError: The URL is not one that gridfas can use, or its client is not installed.
    """
    scheme, _, path = location.partition("://")
    if scheme not in _ENVIRONMENT:
        raise InputError(f"{scheme}:// is not supported. Use a folder, or an s3://, gs:// or az:// address.")
    if {".", ".."} & set(path.split("/")):  # some servers would resolve it, and others would not
        raise InputError(f"{location} has '.' or '..' in its path. Write the address out in full.")
    settings = frozenset(pair for pair in os.environ.items() if pair[0].startswith(_ENVIRONMENT[scheme]))
    try:
        if scheme == "s3":
            return _S3Store(_s3(settings, os.getpid()), read_only=read_only, path=path)
        return _OtherCloudStore(_obstore(scheme, path, settings, os.getpid()), read_only=read_only)
    except ImportError:
        raise InputError(f"{location} needs an extra: pip install 'gridfas[{_EXTRAS[scheme]}]'.") from None


@cache
def _s3(_settings: Environment, process: int) -> "S3FileSystem":
    """Open one pool of connections for each set of credentials and each process, since a fork cannot share one."""
    from aiobotocore.session import AioSession
    from botocore.handlers import add_expect_header
    from s3fs import S3FileSystem

    session = AioSession()
    session.unregister("before-call.s3", add_expect_header)  # or each write would first ask for leave to send
    session.register("before-call.s3.DeleteObjects", _add_content_md5)
    system = S3FileSystem(
        session=session,
        asynchronous=True,
        skip_instance_cache=True,
        use_listings_cache=False,  # a cached listing would make another process's chunk look absent
        max_concurrency=1,  # or each read would first ask for the object's size
        config_kwargs={
            "max_pool_connections": AT_ONCE,
            "read_timeout": _SILENCE_SECONDS,
            "retries": {"mode": "standard", "total_max_attempts": 2},
        },
    )
    system.retries = 1  # s3fs's silent retries would multiply botocore's and the backend's
    atexit.register(_disconnect, system, process)
    return system


def _add_content_md5(params: dict[str, Any], **_: object) -> None:
    """Give a batch of deletes the checksum that many servers insist on, and that botocore no longer sends."""
    digest = hashlib.md5(params["body"], usedforsecurity=False).digest()
    params["headers"]["Content-MD5"] = base64.b64encode(digest).decode()


def _disconnect(system: "S3FileSystem", process: int) -> None:
    if process != os.getpid():  # the connections are those of the process that this one was forked from
        return
    with suppress(Exception):  # the process is ending, and this only spares it a warning
        sync(sync(system.set_session()).close(), timeout=2)


class _S3Store(FsspecStore):
    """Zarr's store on s3fs, which lists and deletes by literal keys.

    s3fs's own `rm` reads `*`, `?` and `[` in a path as a pattern, and ignores the deletes that S3 refuses.
    """

    deletes_a_request = 1000

    def _place(self, key: str) -> tuple[str, str]:
        bucket, root, _ = self.fs.split_path(self.path)
        return bucket, "/".join(part for part in (root.rstrip("/"), key) if part)

    async def _call(self, operation: str, **arguments: object) -> dict[str, Any]:
        """Send a request about the store's bucket through s3fs's own client."""
        client = await self.fs.set_session()
        return await getattr(client, operation)(Bucket=self._place("")[0], **arguments)

    def _folder(self, prefix: str) -> str:
        """Return what the bucket's keys begin with, for all the objects below a folder of the store."""
        folder = self._place(prefix.rstrip("/"))[1]
        return f"{folder}/" if folder else ""

    async def _pages(self, prefix: str, **options: str) -> AsyncIterator[list[str]]:
        """Yield each page of the keys and folders below a folder of the store, as the bucket names them."""
        while True:
            page = await self._call("list_objects_v2", Prefix=self._folder(prefix), **options)
            folders = [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
            yield folders + [entry["Key"] for entry in page.get("Contents", ())]
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self._folder(prefix)
        async for keys in self._pages(prefix, Delimiter="/"):
            for key in keys:
                if name := key.removeprefix(folder).rstrip("/"):
                    yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        root = self._folder("")
        async for keys in self._pages(prefix):
            for key in keys:
                if not key.endswith("/"):  # as some servers and consoles mark a folder
                    yield key.removeprefix(root)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        self._check_writable()
        try:
            await self._call("put_object", Key=self._place(key)[1], Body=value.to_bytes(), IfNoneMatch="*")
        except Exception as error:
            if http_status(error) != _PRECONDITION_FAILED:
                raise

    async def copy(self, key: str, target: str) -> None:
        """Have the server copy an object to another key."""
        self._check_writable()
        bucket, source = self._place(key)
        await self._call("copy_object", Key=self._place(target)[1], CopySource={"Bucket": bucket, "Key": source})

    async def delete(self, key: str) -> None:
        await self.delete_many([key])

    async def delete_many(self, keys: list[str]) -> None:
        """Delete objects in one request."""
        self._check_writable()
        await self._delete_keys([self._place(key)[1] for key in keys])

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        pages = [keys async for keys in self._pages(prefix) if keys]
        await asyncio.gather(*map(self._delete_keys, pages))

    async def _delete_keys(self, keys: list[str]) -> None:
        objects = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        try:
            answer = await self._call("delete_objects", Delete=objects)
        except Exception as error:
            if http_status(error) != _FORBIDDEN:
                raise
            answer = {"Errors": [{"Key": keys[0], "Code": str(error)}]}
        for refusal in answer.get("Errors", ()):
            if refusal["Code"] in ("InternalError", "SlowDown"):
                raise ConnectionError(f"S3 could not delete {refusal['Key']} ({refusal['Code']}).")
            if refusal["Code"] != "NoSuchKey":
                raise PermissionError(
                    f"S3 refused to delete {refusal['Key']} ({refusal['Code']}). "
                    "A run deletes its spent pieces, so it needs the permission s3:DeleteObject."
                )


class _OtherCloudStore(ObjectStore):
    """Zarr's store on obstore, which can also copy."""

    deletes_a_request = 1

    async def delete_many(self, keys: list[str]) -> None:
        """Delete the one object that a request can."""
        (key,) = keys
        await self.delete(key)

    async def copy(self, key: str, target: str) -> None:
        """Have the server copy an object to another key."""
        self._check_writable()
        await self.store.copy_async(key, target)


@cache
def _obstore(scheme: str, path: str, _settings: Environment, _process: int) -> "AzureStore | GCSStore":
    """Open one client for each place, each set of credentials and each process."""
    from obstore.exceptions import BaseError
    from obstore.store import AzureStore, GCSStore

    bucket, _, prefix = path.partition("/")
    try:
        client = (GCSStore if scheme == "gs" else AzureStore)(
            bucket,
            prefix=prefix or None,
            retry_config={"max_retries": 1},
            client_options={
                "allow_http": True,  # which matters only if the user names such an endpoint, as for an emulator
                "timeout": timedelta(hours=1),  # the default of 30 s is too short for a large piece on a slow link
                "read_timeout": timedelta(seconds=_SILENCE_SECONDS),
            },
        )
    except (BaseError, ValueError) as error:
        cause, variables = str(error).splitlines()[0], _ENVIRONMENT[scheme]
        raise InputError(f"Cannot use {scheme}://{path}: {cause}. Check the {variables}… variables.") from None
    return client
