"""A site's near store: a Zarr store close to its workers, through which their pieces pass.

It holds nothing that a run cannot compute again from its last checkpoint, so it is never synced, and it is
removed when the run ends. What a crash leaves behind is removed by the next run that uses the same place.

Its name is `gridfas-near-<sharers>-<run>-<driver>-<site>`. The sharers are "site" in a place that the workflow names,
and otherwise stand for the host.
"""

import hashlib
import os
import shutil
import socket
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gridfas.geometry.tiling import Piece, Tiling
from gridfas.kernels.tile_data import TileData
from gridfas.store import exchange, near_folders
from gridfas.store.backend import Backend, Damaged, StoreError
from gridfas.store.checksums import verified_body
from gridfas.store.metadata import group_metadata

PREFIX = "gridfas-near"


class NearDamaged(Damaged):
    """A piece is missing from a near store, or fails its checksum there. The run's own store may be sound."""


def _short_hash(text: str) -> str:
    """Return eight hexadecimal digits that stand for a text in a folder's name."""
    encoded = text.encode(errors="surrogateescape")
    return hashlib.sha256(encoded).hexdigest()[:8]


@dataclass(frozen=True)
class Owner:
    """The driver that a near store serves.

    Attributes:
        location: The folder or URL of the run's own store.
        run_ids: The id of its run, and then that of any run which this replaces. Two clusters may have stores at one
            path, so a location does not tell whose a near store is.
        token: The driver's token, as in its lease.
    """

    location: str
    run_ids: tuple[str, ...]
    token: str

    @property
    def run_tags(self) -> list[str]:
        """What stands for each of `run_ids` in the names of near stores."""
        return [_short_hash(self.location + run_id) for run_id in self.run_ids]

    @property
    def driver_tag(self) -> str:
        """What stands for the driver in the names of near stores."""
        return self.token[:12]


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
        """Open the near store, or make it. The worker that makes it also deletes those that crashes left beside it."""
        self.site = site
        self._owner = owner
        self._is_in_scratch = not place
        if place:
            self._parent = near_folders.expanded_place(place, site, owner.location)
            sharers = "site"
        else:
            self._parent = scratch.rstrip("/")
            sharers = _short_hash(socket.gethostname())
        self._name_prefix = f"{PREFIX}-{sharers}-"
        self._lock: int | None = None
        self._has_left = False

        site_tag = _short_hash(site or "")
        name = f"{self._name_prefix}{owner.run_tags[0]}-{owner.driver_tag}-{site_tag}"
        super().__init__(f"{self._parent}/{name}", advice=_advice_for_errors(site))
        if self.folder:
            self._retried(self._make_and_lock)

        # Each worker proposes an identity, and the first to write the root has its way.
        proposed = uuid.uuid4().hex[:12]
        root = self.put_json_once("zarr.json", group_metadata({"near": proposed}))
        self.identity: str = root["attributes"]["near"]
        self.is_new = self.identity == proposed
        if self.is_new:
            self.put_json({f"{exchange.GROUP}/zarr.json": group_metadata({})})
            self._remove_leftovers()

    def remove(self) -> None:
        """Delete the near store, unless this worker has left it. Several workers may do so at once."""
        if self._has_left:
            return
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
        else:
            with suppress(StoreError):  # the next run on this store tries again
                Backend(self.location, patient=False).delete("")
        self._unlock()

    def leave(self) -> None:
        """Stop using the near store, and keep it for the site's other workers."""
        self._has_left = True
        self._unlock()

    def _make_and_lock(self) -> None:
        """Make the near store's folder, for this user alone, and mark it as in use."""
        near_folders.make_shared_folder(Path(self._parent))
        Path(self.location).mkdir(mode=0o700, exist_ok=True)
        self._lock = near_folders.lock_shared(self.location)

    def _unlock(self) -> None:
        """Release this worker's lock on the folder, if it holds one."""
        lock = self._lock
        self._lock = None
        if lock is not None:
            os.close(lock)

    def _remove_leftovers(self) -> None:
        """Delete the near stores of this store's earlier drivers, and those on this host that nobody holds."""
        with suppress(StoreError):
            parent = Backend(self._parent, patient=False)
            for name in filter(self._is_leftover, parent.names()):
                with suppress(StoreError):
                    parent.delete(name)

    def _is_leftover(self, name: str) -> bool:
        """Tell whether the folder of this name, beside this near store, is a near store that is no longer needed."""
        if not name.startswith(self._name_prefix):
            return False
        if self._owner.driver_tag in name:
            return False
        if any(name.startswith(self._name_prefix + tag) for tag in self._owner.run_tags):
            return True
        return self._is_in_scratch and near_folders.is_abandoned(f"{self._parent}/{name}")


def _advice_for_errors(site: str | None) -> str:
    """Return the sentence that ends a near store's errors: whose it is, and which key moves it."""
    if site:
        return f"That is the near store of site {site}, which sites.{site}.near can move."
    return f"That is the near store of the workers on {socket.gethostname()}, which sites.NAME.near can move."


class NearExchange(exchange.Exchange):
    """The exchange of a near store, which can also copy pieces to and from that of the run's store.

    Pieces are copied as bytes, whatever they hold, and their checksums are verified on the way.
    """

    def __init__(self, near: NearStore, run_store: Backend, tiling: Tiling) -> None:
        super().__init__(near, tiling)
        self._run_store = run_store

    def read(self, epoch: str, phase: int, pieces: list[Piece]) -> tuple[list[TileData], int]:
        """Return the data of pieces, and their total size. Raises `NearDamaged` if one is missing or unsound."""
        try:
            return super().read(epoch, phase, pieces)
        except Damaged as damage:
            raise self._as_near_damage(damage) from None

    def copy(self, epoch: str, phase: int, pieces: list[Piece], upward: bool, check: Callable[[], None]) -> int:
        """Copy pieces between the near store and the run's store, and return their total size in bytes.

        Args:
            epoch: The epoch that wrote them.
            phase: The phase that wrote them.
            pieces: Which to copy.
            upward: True copies them to the run's store, and False from it.
            check: Is called before they are written, and may prevent that by raising an error.
        """
        if upward:
            source = self.backend
            target = self._run_store
        else:
            source = self._run_store
            target = self.backend
        keys = [self.key(epoch, phase, piece) for piece in pieces]
        found = dict(zip(keys, source.get(keys), strict=True))
        try:
            for key, buffer in found.items():
                verified_body(key, buffer)
        except Damaged as damage:
            if upward:
                raise self._as_near_damage(damage) from None
            raise
        check()
        sound = {key: buffer for key, buffer in found.items() if buffer is not None}
        target.put(sound)
        return sum(map(len, sound.values()))

    def _as_near_damage(self, damage: Damaged) -> NearDamaged:
        """Return the same error, but saying that the damage is in this near store."""
        return NearDamaged(damage.key, f"{damage.why} in the near store {self.backend.location}")
