"""A site's near store: a Zarr store close to its workers, through which their pieces pass.

It holds nothing that a run cannot compute again from its last checkpoint, so it is never synced, and it is
removed when the run ends. What a crash leaves behind is removed by the next run that uses the same place.
"""

import hashlib
import os
import re
import shutil
import socket
import stat
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gridfas.common.files import location_of
from gridfas.geometry.tiling import Piece, Tiling
from gridfas.kernels.tile_data import TileData
from gridfas.store import exchange
from gridfas.store.arrays import group_metadata, unseal
from gridfas.store.backend import Backend, Damaged, StoreError

if sys.platform != "win32":
    import fcntl

PREFIX = "gridfas-near"
_VARIABLE = re.compile(r"\$[A-Za-z_]\w*|\$\{\w+\}")


class NearDamaged(Damaged):
    """A piece is missing from a near store, or fails its checksum there. The run's own store may be sound."""


def _tag(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:8]


@dataclass(frozen=True)
class Owner:
    """The driver that a near store serves.

    Attributes:
        location: That of its store.
        run_ids: The id of its run, and then that of any run which this replaces. Two clusters may have stores at one
            path, so a location does not tell whose a near store is.
        token: The driver's own.
    """

    location: str
    run_ids: tuple[str, ...]
    token: str

    @property
    def run_tags(self) -> list[str]:
        """What stands for each of `run_ids` in the names of near stores."""
        return [_tag(self.location + run_id) for run_id in self.run_ids]


def _expanded(place: str, site: str | None, store: str) -> str:
    """Return a site's place for near stores with this process's `~` and environment variables filled in."""
    key = f"sites.{site}.near"
    expanded = os.path.expandvars(place)
    if unset := _VARIABLE.search(expanded):
        raise StoreError(f"{key} has {unset[0]}, which is not set on {socket.gethostname()}. Set it, or write it out.")
    for variable in _VARIABLE.findall(place):
        if not os.path.expandvars(variable):
            raise StoreError(f"{key} has {variable}, which is empty on {socket.gethostname()}. Give it a value.")
    expanded = location_of(expanded)
    if f"{expanded}/".startswith(f"{store}/"):
        raise StoreError(f"{key}: {expanded} is inside output.store. Choose a place beside it.")
    return expanded


def _make_shared_folder(folder: Path) -> None:
    """Make a folder that is as open to other users as the one that it lies in, so that they may name it too."""
    if folder.is_dir():
        return
    _make_shared_folder(folder.parent)
    with suppress(FileExistsError):  # another worker has made it just now
        folder.mkdir()
        with suppress(OSError):  # some disks have no modes
            folder.chmod(stat.S_IMODE(folder.parent.stat().st_mode) | stat.S_IRWXU)


class NearStore(Backend):
    """One run's near store at one site, which is made if it does not exist yet.

    Args:
        place: The folder or URL that the workflow names for the site, if any.
        scratch: The folder to use otherwise. Only this host's workers will share it.
        owner: The run's driver.
        site: The site's name, if it has one.

    Attributes:
        identity: Is the same for two workers exactly if they see the same near store.
        is_new: Whether this worker made it.
    """

    def __init__(self, place: str | None, scratch: str, owner: Owner, site: str | None) -> None:
        self.site = site
        self._owner = owner
        self._parent = _expanded(place, site, owner.location) if place else scratch.rstrip("/")
        self._is_scratch = not place
        self._prefix = f"{PREFIX}-{'site' if place else _tag(socket.gethostname())}-"
        self._lock: int | None = None
        self._is_left = False
        whose = f"site {site}" if site else f"the workers on {socket.gethostname()}"
        super().__init__(
            f"{self._parent}/{self._prefix}{owner.run_tags[0]}-{owner.token[:12]}-{_tag(site or '')}",
            advice=f"That is the near store of {whose}, which sites.{site or 'NAME'}.near can move.",
        )
        if self.folder:
            self._retried(self._make_and_lock)
        proposed = uuid.uuid4().hex[:12]
        self.identity: str = self.put_json_once("zarr.json", group_metadata({"near": proposed}))["attributes"]["near"]
        self.is_new = self.identity == proposed
        if self.is_new:
            self.put_json({f"{exchange.GROUP}/zarr.json": group_metadata({})})
            self._remove_leftovers()

    def remove(self) -> None:
        """Delete the near store, unless this worker has left it. Several workers may do so at once."""
        if self._is_left:
            return
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
        else:
            with suppress(StoreError):  # the next run on this store tries again
                Backend(self.location, patient=False).delete("")
        self._unlock()

    def leave(self) -> None:
        """Stop using the near store, and keep it for the site's other workers."""
        self._is_left = True
        self._unlock()

    def _unlock(self) -> None:
        lock = self._lock
        self._lock = None
        if lock is not None:
            os.close(lock)

    def _make_and_lock(self) -> None:
        """Hold a shared lock on the folder, which the system releases if this process is killed."""
        _make_shared_folder(Path(self._parent))
        Path(self.location).mkdir(mode=0o700, exist_ok=True)
        if sys.platform != "win32":
            self._lock = os.open(self.location, os.O_RDONLY)
            with suppress(OSError):  # some shared file systems have no locks
                fcntl.flock(self._lock, fcntl.LOCK_SH)

    def _remove_leftovers(self) -> None:
        """Delete the near stores of this store's earlier drivers, and those on this host that nobody holds."""
        with suppress(StoreError):
            parent = Backend(self._parent, patient=False)
            for name in filter(self._is_leftover, parent.names()):
                with suppress(StoreError):
                    parent.delete(name)

    def _is_leftover(self, name: str) -> bool:
        if not name.startswith(self._prefix) or self._owner.token[:12] in name:
            return False
        if any(name.startswith(self._prefix + tag) for tag in self._owner.run_tags):
            return True
        return self._is_scratch and _is_abandoned(f"{self._parent}/{name}")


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
