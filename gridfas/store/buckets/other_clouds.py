"""Zarr stores in Google Cloud Storage and Azure Blob Storage, through obstore."""

import os
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING

from zarr.abc.store import Store
from zarr.storage import ObjectStore

from gridfas.store.buckets.protocol import READ_TIMEOUT_SECONDS, Environment

if TYPE_CHECKING:
    from obstore.store import AzureStore, GCSStore


class BadSettings(Exception):
    """The reason why obstore cannot make a client from the address and the environment variables."""


def open_other_cloud(scheme: str, path: str, environment: Environment, read_only: bool) -> Store:
    """Return the Zarr store at `gs://path` or `az://path`. Raises `BadSettings` if no client can be made."""
    client = _client(scheme, path, environment, os.getpid())
    return _OtherCloudStore(client, read_only=read_only)


@cache
def _client(scheme: str, path: str, _environment: Environment, _pid: int) -> "AzureStore | GCSStore":
    """Return obstore's client for a place in a bucket.

    The unused arguments are keys of the cache, so that each set of credentials and each process has its own client.
    """
    from obstore.exceptions import BaseError
    from obstore.store import AzureStore, GCSStore

    bucket, _, prefix = path.partition("/")
    client_class = GCSStore if scheme == "gs" else AzureStore
    try:
        return client_class(
            bucket,
            prefix=prefix or None,
            retry_config={"max_retries": 1},
            client_options={
                "allow_http": True,  # which matters only if the user names such an endpoint, as for an emulator
                "timeout": timedelta(hours=1),  # the default of 30 s is too short for a large piece on a slow link
                "read_timeout": timedelta(seconds=READ_TIMEOUT_SECONDS),
            },
        )
    except (BaseError, ValueError) as error:
        first_line = str(error).splitlines()[0]
        raise BadSettings(first_line) from None


class _OtherCloudStore(ObjectStore):
    """Zarr's store on obstore, with the operations of a `Bucket` added."""

    deletes_per_request = 1

    async def delete_many(self, keys: list[str]) -> None:
        """Delete the one object in `keys`, since a request here can delete no more."""
        (key,) = keys
        await self.delete(key)

    async def copy(self, key: str, target: str) -> None:
        """Have the server copy an object to another key."""
        self._check_writable()
        await self.store.copy_async(key, target)
