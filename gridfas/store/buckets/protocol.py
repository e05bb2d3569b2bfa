"""What gridfas asks of every kind of bucket, and the settings that their clients share."""

from typing import Protocol

MAX_PARALLEL_REQUESTS = 64  # that one process may have under way
READ_TIMEOUT_SECONDS = 60  # long, since an answer may queue behind other transfers on a slow link

Environment = frozenset[tuple[str, str]]
"""The names and values of the environment variables that configure a client, such as its credentials."""


class Bucket(Protocol):
    """The operations that a store in a bucket has in addition to those of Zarr's `Store`.

    Attributes:
        deletes_per_request: The most objects that one request can delete.
    """

    deletes_per_request: int

    async def copy(self, key: str, target: str) -> None:
        """Have the server copy an object to another key. It fails if the object is not there."""

    async def delete_many(self, keys: list[str]) -> None:
        """Delete up to `deletes_per_request` objects in one request. One that is missing is no error."""
