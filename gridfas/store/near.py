"""A site's near store: a Zarr store close to its workers, through which their pieces pass.

It holds nothing that a run cannot compute again from its last checkpoint, so it is never synced, and it is
removed when the run ends. What a crash leaves behind is removed by the next run that uses the same place.
"""

import hashlib
import os
import shutil
import socket
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from gridfas.geometry.tiling import Piece, Tiling
from gridfas.kernels.tile_data import TileData
from gridfas.store import exchange
from gridfas.store.arrays import group_metadata, unseal
from gridfas.store.backend import Backend, Damaged, StoreError

if sys.platform != "win32":
    import fcntl

T = TypeVar("T")
PREFIX = "gridfas-near"


class NearDamaged(Damaged):
    """A piece is missing from a near store, or fails its checksum there. The run's own store may be sound."""


def _tag(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:8]


class NearStore(Backend):
    """One run's near store at one site, which is made if it does not exist yet.

    Args:
        place: The folder or URL that the workflow names for the site, if any.
        scratch: The folder to use otherwise. Only this host's workers will share it.
        run: The location of the run's store.
        token: The token of the run's driver.
        site: The site's name, if it has one.

    Attributes:
        identity: Is the same for two workers exactly if they see the same near store.
        is_new: Whether this worker made it.
    """

    def __init__(self, place: str | None, scratch: str, run: str, token: str, site: str | None) -> None:
        host = "site" if place else _tag(socket.gethostname())
        self.site, self._parent = site, (place or scratch).rstrip("/")
        super().__init__(f"{self._parent}/{PREFIX}-{host}-{_tag(run)}-{token[:12]}-{_tag(site or '')}")
        self._lock: int | None = None
        if self.folder:
            self._retried(self._make_and_lock)
        proposed = uuid.uuid4().hex[:12]
        self.identity: str = self.put_json_once("zarr.json", group_metadata({"near": proposed}))["attributes"]["near"]
        self.is_new = self.identity == proposed
        if self.is_new:
            self.put_json({f"{exchange.GROUP}/zarr.json": group_metadata({})})
            self._remove_leftovers(f"{PREFIX}-{host}-", _tag(run), token[:12], on_this_host=not place)

    def remove(self) -> None:
        """Delete the near store. Several workers may do so at once."""
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
        else:
            with suppress(StoreError):  # the next run on this store tries again
                Backend(self.location, patient=False).delete("")
        if self._lock is not None:
            lock, self._lock = self._lock, None
            os.close(lock)

    def _retried(self, action: Callable[[], T]) -> T:
        try:
            return super()._retried(action)
        except StoreError as error:
            whose = f"site {self.site}" if self.site else f"the workers on {socket.gethostname()}"
            key = f"sites.{self.site or 'NAME'}.near"
            raise StoreError(f"{error} That is the near store of {whose}, which {key} can move.") from None

    def _make_and_lock(self) -> None:
        """Hold a shared lock on the folder, which the system releases if this process is killed."""
        Path(self._parent).mkdir(parents=True, exist_ok=True)
        Path(self.location).mkdir(mode=0o700, exist_ok=True)
        if sys.platform != "win32":
            self._lock = os.open(self.location, os.O_RDONLY)
            with suppress(OSError):  # some shared file systems have no locks
                fcntl.flock(self._lock, fcntl.LOCK_SH)

    def _remove_leftovers(self, prefix: str, run: str, token: str, on_this_host: bool) -> None:
        """Delete the near stores of this store's earlier drivers, and those on this host that nobody holds."""
        with suppress(StoreError):
            parent = Backend(self._parent, patient=False)
            for name in (name for name in parent.names() if name.startswith(prefix) and token not in name):
                if name.startswith(prefix + run) or (on_this_host and _is_abandoned(f"{self._parent}/{name}")):
                    with suppress(StoreError):
                        parent.delete(name)


def _is_abandoned(folder: str) -> bool:
    if sys.platform == "win32" or not os.path.exists(f"{folder}/zarr.json"):  # its maker may be about to lock it
        return False
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        finally:
            os.close(descriptor)
    except OSError:
        return False
    return True


class NearExchange(exchange.Exchange):
    """The exchange area of a near store, and copies between it and that of the run's store.

    Pieces are copied as bytes, whatever they hold, and their checksums are verified on the way.
    """

    def __init__(self, near: NearStore, run_store: Backend, tiling: Tiling) -> None:
        super().__init__(near, tiling)
        self._run_store = run_store

    def read(self, epoch: str, phase: int, pieces: list[Piece]) -> tuple[list[TileData], int]:
        try:
            return super().read(epoch, phase, pieces)
        except Damaged as damage:
            raise self._in_near_store(damage) from None

    def copy(self, epoch: str, phase: int, pieces: list[Piece], upward: bool, check: Callable[[], None]) -> int:
        """Copy pieces up to the run's store or down from it, and return their size. `check` may stop the writing."""
        source, target = (self.backend, self._run_store) if upward else (self._run_store, self.backend)
        keys = [self.key(epoch, phase, piece) for piece in pieces]
        found = dict(zip(keys, source.get(keys), strict=True))
        try:
            for key, buffer in found.items():
                unseal(key, buffer)
        except Damaged as damage:
            raise (self._in_near_store(damage) if upward else damage) from None
        check()
        sound = {key: buffer for key, buffer in found.items() if buffer is not None}
        target.put(sound)
        return sum(map(len, sound.values()))

    def _in_near_store(self, damage: Damaged) -> NearDamaged:
        return NearDamaged(damage.key, f"{damage.why} in the near store {self.backend.location}")
