"""The fence, which keeps a write out of a store once its driver has lost the lease, however late the write comes.

Checking the lease and then writing is not enough: a request may be retried for a minute, and a process may be suspended
between the two. So a writer goes in three steps:

1. It writes a *draft*, under a key of its own that nobody reads.
2. It checks the lease.
3. It moves the draft into place: by renaming a file, or by a copy inside the bucket.

A new driver first takes the lease, and then deletes every draft. If a writer's check came after the first of those, the
check fails. If it came before, the draft was there to be deleted, so the move either precedes the new run or fails.
This asks nothing of a store but that a listing shows what has been written.
"""

import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from gridfas.errors import RunError
from gridfas.store.backend import Backend, Damaged, json_bytes
from gridfas.store.large_objects import Bytes, Streamed
from gridfas.store.retries import StoreError

GROUP = "driver"
LEASE = f"{GROUP}/zarr.json"

Holder = dict[str, Any]
"""What a driver writes of itself: its token, its host and process, and the store that it runs on."""

Drafts = dict[str, str]
"""The key of each draft, by the key that it is meant for."""


def holder(backend: Backend) -> Holder | None:
    """Return the driver that last took the lease, which may have died since."""
    try:
        document = backend.get_json(LEASE)
    except Damaged:
        return None
    attributes = document.get("attributes") if isinstance(document, dict) else None
    return attributes if isinstance(attributes, dict) and "token" in attributes else None


def confirm(backend: Backend, token: str) -> None:
    """Raise RunError unless the driver with this token still holds the lease."""
    if (holder(backend) or {}).get("token") != token:
        raise RunError(f"Another process has taken over or removed {backend.location}, so this run stopped.")


def draft_key() -> str:
    """Return a key that has never been used, for an object that the next driver will delete."""
    return f"{GROUP}/zarr.{uuid.uuid4().hex}.partial"


def shut_out_earlier_drivers(backend: Backend) -> None:
    """Delete all that earlier drivers have left beside the lease, which the caller has just taken."""
    keys = {f"{GROUP}/{name}" for name in backend.names(GROUP)}
    backend.delete_objects(keys - {LEASE})


class FencedBackend(Backend):
    """A store whose writes take effect only while the driver with this `token` holds its lease.

    Raises:
        RunError: From any method that writes, if the driver has lost the lease.
    """

    def __init__(self, location: str, token: str) -> None:
        super().__init__(location)
        self._token = token

    def confirm(self) -> None:
        """Raise RunError unless the driver still holds the lease."""
        confirm(self, self._token)

    def put(self, objects: Mapping[str, Bytes | Streamed]) -> None:
        self.place(self.draft(objects))

    def commit_json(self, key: str, document: Any) -> None:
        """Replace a document so that even a power cut leaves the old one or the new one."""
        drafts = self.draft({key: json_bytes(document)})
        self.flush(drafts.values())
        self.place(drafts)
        self.flush([key])

    def draft(self, objects: Mapping[str, Bytes | Streamed]) -> Drafts:
        """Write objects where nobody reads them, until `place` is called."""
        drafts = {key: draft_key() for key in objects}
        super().put({drafts[key]: data for key, data in objects.items()})
        return drafts

    def place(self, drafts: Drafts) -> None:
        """Move drafts to the keys that they are meant for."""
        if not drafts:
            return
        try:
            self.confirm()
            self.move({draft: key for key, draft in drafts.items()})
        except StoreError:
            with suppress(StoreError):  # a draft that has gone is better explained by a lease that has
                confirm(self._hurried(), self._token)
            raise
        except RunError:
            self._withdraw(drafts.values())
            raise

    def remove(self, name: str) -> None:
        """Delete a file, a link or a folder at the top of the store.

        A delete cannot be drafted, so it is only checked as late as can be. One that comes too late all the same
        leaves a chunk missing, which readers notice.
        """
        if self.folder is None:
            keys = [name, *self.keys(name)]  # in a bucket, one name may be both an object and a folder
            self.confirm()
            self.delete_objects(keys)
            return
        self.confirm()
        if (self.folder / name).is_symlink():
            (self.folder / name).unlink()
        else:
            self.delete_objects([name])

    def _hurried(self) -> Backend:
        return Backend(self.location, patient=False)

    def _withdraw(self, keys: Iterable[str]) -> None:
        with suppress(StoreError):
            self._hurried().delete_objects(keys)
