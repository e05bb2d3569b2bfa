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

from gridfas.common.json_types import Json, JsonTable
from gridfas.errors import RunError
from gridfas.store.backend import Backend, Content, Damaged, json_bytes
from gridfas.store.metadata import attributes_of
from gridfas.store.retries import StoreError

GROUP = "driver"  # which holds the lease, the heartbeats and the drafts
LEASE = f"{GROUP}/zarr.json"
_DRAFT_NAME = "zarr.{}.partial"

Holder = JsonTable
"""What a driver writes of itself in the lease.

- `token` tells it from every other driver, and `store` is the location that it runs on.
- `host`, `processes`, `pid` and `born` identify its process, as `processes.this_process` describes.
- `beat`, `pause` and `progress` are its heartbeat: its number, the seconds to the next, and how far the run has got.
"""

Drafts = dict[str, str]
"""The key of each draft, by the key that it is meant for."""


def holder(backend: Backend) -> Holder | None:
    """Return the driver that last took the lease, which may have died since. None means that there is no lease."""
    try:
        attributes = attributes_of(backend.get_json(LEASE))
    except Damaged:
        return None
    if "token" not in attributes:
        return None
    return attributes


def holds_lease(backend: Backend, token: str) -> bool:
    """Tell whether the driver with this token holds the lease."""
    driver = holder(backend)
    return driver is not None and driver["token"] == token


def confirm(backend: Backend, token: str) -> None:
    """Raise RunError unless the driver with this token still holds the lease."""
    if not holds_lease(backend, token):
        raise RunError(f"Another process has taken over or removed {backend.location}, so this run stopped.")


def draft_key() -> str:
    """Return a key that has never been used, for an object that the next driver will delete."""
    return f"{GROUP}/{_DRAFT_NAME.format(uuid.uuid4().hex)}"


def shut_out_earlier_drivers(backend: Backend) -> None:
    """Delete the drafts and heartbeats of earlier drivers, so that none of their writes can still be moved into place.

    The caller has just taken the lease.
    """
    keys = {f"{GROUP}/{name}" for name in backend.names(GROUP)}
    backend.delete_objects(keys - {LEASE})
    if backend.folder:  # a draft reaches an array that is linked to another disk as a copy, in that array's folder
        for copy in backend.folder.glob(f"*/{_DRAFT_NAME.format('*')}"):
            if copy.parent.name != GROUP:
                copy.unlink(missing_ok=True)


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

    def put(self, objects: Mapping[str, Content]) -> None:
        """Write objects as drafts, check the lease, and move them into place."""
        drafts = self.draft(objects)
        self.place(drafts)

    def commit_json(self, key: str, document: Json) -> None:
        """Replace a document so that even a power cut leaves the old one or the new one."""
        drafts = self.draft({key: json_bytes(document)})
        self.flush(drafts.values())
        self.place(drafts)
        self.flush([key])

    def draft(self, objects: Mapping[str, Content]) -> Drafts:
        """Write objects where nobody reads them, until `place` is called."""
        drafts = {key: draft_key() for key in objects}
        super().put({drafts[key]: data for key, data in objects.items()})
        return drafts

    def place(self, drafts: Drafts) -> None:
        """Check the lease, and move drafts to the keys that they are meant for. If it is lost, delete them instead."""
        if not drafts:
            return
        try:
            self.confirm()
            self.move({draft: key for key, draft in drafts.items()})
        except StoreError:
            # A new driver may have deleted the drafts. If so, report the lost lease, which is the cause.
            with suppress(StoreError):
                confirm(self._impatient_backend(), self._token)
            raise
        except RunError:
            self._discard(drafts.values())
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
        path = self.folder / name
        if path.is_symlink():
            path.unlink()
        else:
            self.delete_objects([name])

    def _impatient_backend(self) -> Backend:
        """Return the same store without the fence, and without waiting out an outage, for use after an error."""
        return Backend(self.location, patient=False)

    def _discard(self, draft_keys: Iterable[str]) -> None:
        """Delete drafts, if the store can be reached."""
        with suppress(StoreError):
            self._impatient_backend().delete_objects(draft_keys)
