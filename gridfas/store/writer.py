"""The driver's side of a store: create it, append to its history, and move its checkpoint."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gridfas.store import exchange, fence
from gridfas.store.arrays import GROWING
from gridfas.store.backend import json_bytes
from gridfas.store.fence import FencedBackend
from gridfas.store.manifest import ROOT, Checkpoint, Manifest

CHECKPOINTS_KEPT = 2  # while a run lives, so that damage to the newest costs little


class Writer:
    """Changes a store on behalf of its driver, and raises RunError if that has lost the lease."""

    def __init__(self, backend: FencedBackend, manifest: Manifest) -> None:
        self.backend = backend
        self.manifest = manifest
        self._written: dict[str, Any] = {}

    def create(self) -> None:
        """Replace whatever is there by an empty dataset.

        The root goes first, so that a crash leaves a store, and a reader of the old run sees that it has gone.
        """
        self.backend.commit_json(ROOT, self.manifest.document())
        for name in self.backend.names():
            if name not in (ROOT, fence.GROUP):
                self.backend.remove(name)
        self.backend.put(self._changed_members())

    def write_coordinates(self, coordinates: dict[str, np.ndarray]) -> None:
        """Write arrays that are one chunk each and never change. A store that was begun without one stays so."""
        arrays = (array for path, array in self.manifest.layout.arrays.items() if path in coordinates)
        chunks = {array.key((0,) * len(array.dims)): array.encode(coordinates[array.path]) for array in arrays}
        self.backend.put(chunks)
        self.backend.flush(chunks)

    def _changed_members(self) -> dict[str, np.ndarray]:
        """Return the metadata below the root that has changed since the last call, for the caller to write."""
        members = {f"{path}/zarr.json": member for path, member in self.manifest.members().items()}
        changed = {key: json_bytes(member) for key, member in members.items() if member != self._written.get(key)}
        self._written = members
        return changed

    def save(self) -> None:
        """Commit the manifest."""
        self.backend.put(self._changed_members())
        self._commit_root()

    def _commit_root(self) -> None:
        if self.manifest.complete:  # until then, a resumed run writes the members again
            self.backend.flush(self._written)
        self.backend.commit_json(ROOT, self.manifest.document())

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
            if array.path not in manifest.filled and array.has_filled_row(rows[array.path]):
                manifest.filled = [*manifest.filled, array.path]
        history = [*manifest.checkpoints, checkpoint]
        kept = 1 if complete else CHECKPOINTS_KEPT
        manifest.checkpoints = history[-kept:]
        manifest.complete = complete
        if complete:
            manifest.staged = False
        self.backend.put(chunks | self._changed_members())
        manifest.checkpoints[-1] = replace(checkpoint, seconds=checkpoint.seconds + time.monotonic() - since)
        exchange.flush_phase(self.backend, checkpoint.epoch, checkpoint.phases - 1)
        self.backend.flush([*chunks, *self._published_keys(before, checkpoint)])
        self._commit_root()
        return history[:-kept]

    def tidy(self) -> None:
        """Delete every piece that no checkpoint needs, and the drafts of writers that were killed."""
        kept = {(checkpoint.epoch, checkpoint.phases - 1) for checkpoint in self.manifest.checkpoints}
        spent = exchange.all_but(self.backend, kept, self.manifest.staged, not self.manifest.complete)
        drafts = [name for name in self.backend.names() if name.endswith(".partial")]
        self.backend.confirm()  # after the listing, or that might hold the pieces of a driver that has taken over
        for prefix in spent:
            self.backend.delete(prefix)
        self.backend.delete_objects(drafts)
