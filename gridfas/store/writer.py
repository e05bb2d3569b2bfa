"""The driver's side of a store: create it, append to its history, and move its checkpoint."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gridfas.store import exchange, lease
from gridfas.store.arrays import GROWING
from gridfas.store.backend import Backend
from gridfas.store.manifest import ROOT, Checkpoint, Manifest

CHECKPOINTS_KEPT = 2  # while a run lives, so that damage to the newest costs little


class Writer:
    """Changes a store on behalf of the driver with this `token`, and raises RunError if that has lost the lease."""

    def __init__(self, backend: Backend, manifest: Manifest, token: str) -> None:
        self.backend, self.manifest, self.token = backend, manifest, token
        self._written: dict[str, Any] = {}

    def create(self) -> None:
        """Replace whatever is there by an empty dataset. The root goes first, so a crash leaves a store."""
        lease.confirm(self.backend, self.token)  # the wait for workers may have been long
        self.backend.commit_json(ROOT, self.manifest.document())
        for name in self.backend.names():
            if name not in (ROOT, lease.GROUP):
                self._remove(name)
        self.save()

    def write_coordinates(self, coordinates: dict[str, np.ndarray]) -> None:
        """Write arrays that are one chunk each and never change. A store that was begun without one stays so."""
        arrays = (array for path, array in self.manifest.layout.arrays.items() if path in coordinates)
        chunks = {array.key((0,) * len(array.dims)): array.encode(coordinates[array.path]) for array in arrays}
        self.backend.put(chunks)
        self.backend.flush(chunks)

    def _remove(self, name: str) -> None:
        if self.backend.folder and not (self.backend.folder / name).is_symlink():
            self.backend.delete_objects([name])  # a file or a folder
        elif self.backend.folder:
            (self.backend.folder / name).unlink()
        else:
            self.backend.delete(name)
            self.backend.delete_objects([name])  # in a bucket, one name may be both

    def save(self, *fresh_keys: str) -> None:
        """Commit the manifest, once everything that it describes is durable."""
        members = {f"{path}/zarr.json": member for path, member in self.manifest.members().items()}
        changed = {key: member for key, member in members.items() if member != self._written.get(key)}
        lease.confirm(self.backend, self.token)
        self.backend.put_json(changed)
        self.backend.flush([*fresh_keys, *(members if self.manifest.complete else ())])  # a resume rewrites members
        self.backend.commit_json(ROOT, self.manifest.document())
        self._written = members

    def _published_keys(self, before: Checkpoint, after: Checkpoint) -> Iterator[str]:
        layout = self.manifest.layout
        space = layout.arrays["lst"].dims[1:]
        for array in (each for each in layout.arrays.values() if each.dims[-len(space) :] == space):
            dim = array.dims[0]
            if array.dims[dim in GROWING :] != layout.arrays["lst"].dims[1:]:
                continue  # tasks write only what has a value for each node
            if dim not in GROWING and not before.phases:
                yield from map(array.key, layout.chunks())
            elif dim in GROWING and not layout.small:
                rows = range(before.lengths[dim], after.lengths[dim])
                yield from (array.key((row, *chunk)) for row in rows for chunk in layout.chunks())

    def commit(
        self, checkpoint: Checkpoint, rows: dict[str, np.ndarray], complete: bool, since: float
    ) -> list[Checkpoint]:
        """Append `rows` and make `checkpoint` the latest. Returns the checkpoints that it displaces.

        Its `seconds` go on from the monotonic time `since`, until the rows are written.
        """
        manifest, before, chunks = self.manifest, self.manifest.latest, {}
        arrays = [manifest.layout.arrays[path] for path, values in rows.items() if len(values)]
        keys = [key for array in arrays if (key := array.partial_key(before.lengths[array.dims[0]]))]
        stored = dict(zip(keys, self.backend.get(keys), strict=True))
        for array in arrays:
            chunks.update(array.appended(before.lengths[array.dims[0]], rows[array.path], stored))
        lease.confirm(self.backend, self.token)
        self.backend.put(chunks)
        history = [*manifest.checkpoints, replace(checkpoint, seconds=checkpoint.seconds + time.monotonic() - since)]
        kept = 1 if complete else CHECKPOINTS_KEPT
        manifest.checkpoints, manifest.complete = history[-kept:], complete
        manifest.staged &= not complete
        exchange.flush_phase(self.backend, checkpoint.epoch, checkpoint.phases - 1)
        self.save(*chunks, *self._published_keys(before, checkpoint))
        return history[:-kept]

    def tidy(self) -> None:
        """Delete every piece that no checkpoint needs, and the drafts of writers that were killed."""
        lease.confirm(self.backend, self.token)  # or these would be the pieces of the driver that took over
        kept = {(checkpoint.epoch, checkpoint.phases - 1) for checkpoint in self.manifest.checkpoints}
        exchange.keep_only(self.backend, kept, self.manifest.staged, not self.manifest.complete)
        self.backend.delete_objects(name for name in self.backend.names() if name.endswith(".partial"))
