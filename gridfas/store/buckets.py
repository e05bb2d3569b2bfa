"""Zarr stores in buckets: `s3://` through s3fs, and `gs://` and `az://` through obstore.

Each process takes its credentials from its own environment. S3 stays with s3fs, which finds them wherever
the AWS tools do, and whose errors carry the service's own codes.
"""

import asyncio
import atexit
import os
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING

from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.core.sync import sync
from zarr.storage import FsspecStore, ObjectStore

from gridfas.errors import InputError

if TYPE_CHECKING:
    from s3fs import S3FileSystem

AT_ONCE = 64  # requests that a process may have under way

_ENVIRONMENT = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_EXTRAS = {"s3": "s3", "gs": "gcs", "az": "azure"}
_SILENCE_SECONDS = 60  # an answer may queue behind other transfers on a slow link
_PASSING_S3_CODES = ("BadDigest", "IncompleteBody", "OperationAborted", "RequestTimeout", "XAmzContentSHA256Mismatch")
_PASSING_TYPES = {
    ("botocore", "ConnectionError"),
    ("botocore", "HTTPClientError"),
    ("botocore", "IncompleteReadError"),
    ("aiohttp", "ClientError"),
}

Environment = frozenset[tuple[str, str]]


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
            return _S3Store(_s3(settings), read_only=read_only, path=path)
        return _obstore(scheme, path, settings).with_read_only(read_only)
    except ImportError:
        raise InputError(f"{location} needs an extra: pip install 'gridfas[{_EXTRAS[scheme]}]'.") from None


def may_pass(error: BaseException) -> bool | None:
    """Tell whether a request that failed is worth another try. None means that no bucket's client raised it.

    Only types and codes are looked at, since a message also holds the names that the user chose.
    """
    answer = getattr(error.__cause__, "response", None) or getattr(error, "response", None)
    if isinstance(answer, dict) and "Error" in answer:  # s3fs keeps botocore's error as the cause of its own
        status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
        return (
            status in (408, 429)
            or (status >= 500 and status != 501)
            or answer["Error"].get("Code") in _PASSING_S3_CODES
        )
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(error).__mro__}
    if any(name == "GenericError" for _, name in kinds):  # obstore has types of their own for the lasting ones
        return True
    return True if kinds & _PASSING_TYPES else None


@cache
def _s3(_settings: Environment) -> "S3FileSystem":
    """Open one pool of connections for each process and each set of credentials."""
    from aiobotocore.session import AioSession
    from botocore.handlers import add_expect_header
    from s3fs import S3FileSystem

    session = AioSession()
    session.unregister("before-call.s3", add_expect_header)  # or each write would first ask for leave to send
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
    atexit.register(_disconnect, system)
    return system


def _disconnect(system: "S3FileSystem") -> None:
    with suppress(Exception):  # the process is ending, and this only spares it a warning
        sync(sync(system.set_session()).close(), timeout=2)


class _S3Store(FsspecStore):
    """Zarr's store on s3fs, which lists and deletes by literal keys.

    s3fs's own `rm` reads `*`, `?` and `[` in a path as a pattern, and ignores the deletes that S3 refuses.
    """

    def _place(self, key: str) -> tuple[str, str]:
        bucket, root, _ = self.fs.split_path(self.path)
        return bucket, "/".join(part for part in (root.rstrip("/"), key) if part)

    async def _pages(self, prefix: str, **options: str) -> AsyncIterator[tuple[str, list[str]]]:
        """Yield the full prefix with each page of the keys and folders below it."""
        bucket, folder = self._place(prefix.rstrip("/"))
        folder += "/" * bool(folder)
        while True:
            page = await self.fs._call_s3("list_objects_v2", Bucket=bucket, Prefix=folder, **options)
            folders = [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
            yield folder, folders + [entry["Key"] for entry in page.get("Contents", ())]
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for folder, keys in self._pages(prefix, Delimiter="/"):
            for key in keys:
                if name := key.removeprefix(folder).rstrip("/"):
                    yield name

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        self._check_writable()
        with suppress(FileExistsError):
            await self.fs._pipe_file("/".join(self._place(key)), value.to_bytes(), mode="create")

    async def delete(self, key: str) -> None:
        self._check_writable()
        await self._delete_keys([self._place(key)[1]])

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        pages = [keys async for _, keys in self._pages(prefix) if keys]
        await asyncio.gather(*map(self._delete_keys, pages))

    async def _delete_keys(self, keys: list[str]) -> None:
        objects = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        try:
            answer = await self.fs._call_s3("delete_objects", Bucket=self._place("")[0], Delete=objects)
        except PermissionError as error:
            answer = {"Errors": [{"Key": keys[0], "Code": f"{error}"}]}
        for refusal in answer.get("Errors", ()):
            if refusal["Code"] in ("InternalError", "SlowDown"):
                raise ConnectionError(f"S3 could not delete {refusal['Key']} ({refusal['Code']}).")
            if refusal["Code"] != "NoSuchKey":
                raise PermissionError(
                    f"S3 refused to delete {refusal['Key']} ({refusal['Code']}). "
                    "A run deletes its spent pieces, so it needs the permission s3:DeleteObject."
                )


@cache
def _obstore(scheme: str, path: str, _settings: Environment) -> Store:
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
    return ObjectStore(client)
