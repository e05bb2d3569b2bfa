"""The driver's side of a store: create it, append to its history, and move its checkpoint."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridfas.common.json_types import JsonTable
from gridfas.store import earlier_releases, exchange, fence
from gridfas.store.arrays import Array
from gridfas.store.backend import json_bytes
from gridfas.store.fence import Drafts, FencedBackend
from gridfas.store.large_objects import Bytes
from gridfas.store.manifest import ROOT, Checkpoint, Manifest

CHECKPOINTS_KEPT = 2  # while a run lives, so that damage to the newest costs little


class Writer:
    """Changes a store on behalf of its driver, and raises RunError if that has lost the lease.

    Attributes:
        backend: The store.
        manifest: What the next commit will write to the root.
    """

    def __init__(self, backend: FencedBackend, manifest: Manifest) -> None:
        self.backend = backend
        self.manifest = manifest
        self._written_members: JsonTable = {}  # the metadata below the root as it was last written, by key

    def create(self, initial_fields: Drafts) -> None:
        """Replace whatever is there by an empty dataset, and put the drafts of the initial fields in place.

        The root goes first, so that a crash leaves a store, and a reader of the old run sees that it has gone. The
        old arrays go last, since the initial fields may have come from them, and a crash would lose mere drafts.
        """
        self.backend.commit_json(ROOT, self.manifest.document())
        old_names = set(self.backend.names()) - {ROOT, fence.GROUP}
        if exchange.GROUP in old_names:
            self.backend.remove(exchange.GROUP)
        self.backend.place(initial_fields)
        self.backend.flush(initial_fields)
        for name in sorted(old_names - {exchange.GROUP}):
            self.backend.remove(name)
        self.backend.put(self._changed_members())

    def write_coordinates(self, coordinates: dict[str, np.ndarray]) -> None:
        """Write coordinates, which are one chunk each and never change. One that the layout lacks is left out.

        So a store that was begun without one stays so.
        """
        chunks = {}
        for path, array in self.manifest.layout.arrays.items():
            if path in coordinates:
                only_chunk = (0,) * len(array.dims)
                chunks[array.key(only_chunk)] = array.encode(coordinates[path])
        self.backend.put(chunks)
        self.backend.flush(chunks)

    def save(self) -> None:
        """Commit the manifest as it is now, with the metadata of any arrays that have changed."""
        self.backend.put(self._changed_members())
        self._commit_root()

    def commit(
        self, checkpoint: Checkpoint, rows: dict[str, np.ndarray], complete: bool, since: float
    ) -> list[Checkpoint]:
        """Append rows to the dataset, and make a checkpoint the latest.

        All that the checkpoint counts on is made to survive a power cut before the root names it.

        Args:
            checkpoint: The new checkpoint.
            rows: The new rows of the arrays that the driver writes, by path.
            complete: Whether the run ends here.
            since: The monotonic time at which the checkpoint's `seconds` were taken. They go on counting until the
                rows are written.

        Returns:
            The older checkpoints that are no longer kept.
        """
        previous = self.manifest.latest
        chunks = self._appended_chunks(rows, previous.lengths)
        self._note_filled_rows(rows)
        displaced = self._add_checkpoint(checkpoint, complete)
        drafts = self.backend.draft(chunks | self._changed_members())
        # A chunk may replace one that holds an earlier checkpoint's rows, so it must be on the disk before it does.
        self.backend.flush(drafts[key] for key in chunks)
        self.backend.place(drafts)

        seconds = checkpoint.seconds + time.monotonic() - since
        self.manifest.checkpoints[-1] = replace(checkpoint, seconds=seconds)
        exchange.flush_phase(self.backend, checkpoint.epoch, checkpoint.phases - 1)
        self.backend.flush([*chunks, *self._published_keys(previous, checkpoint)])
        self._commit_root()
        return displaced

    def tidy(self) -> None:
        """Delete every piece that no checkpoint needs, and the drafts of writers that were killed."""
        needed_phases = {(checkpoint.epoch, checkpoint.phases - 1) for checkpoint in self.manifest.checkpoints}
        needed_folders = set()
        if self.manifest.staged:
            needed_folders.add(exchange.INITIAL)
        if not self.manifest.complete:
            needed_folders.add(exchange.GRAPH_PARTS)
        spent = exchange.spent_folders(self.backend, needed_phases, needed_folders)
        drafts = earlier_releases.root_drafts(self.backend.names())

        self.backend.confirm()  # after the listing, or that might hold the pieces of a driver that has taken over
        for folder in spent:
            self.backend.delete(folder)
        self.backend.delete_objects(drafts)

    def _appended_chunks(self, rows: dict[str, np.ndarray], lengths: dict[str, int]) -> dict[str, Bytes]:
        """Return the chunks to write, by key, to append `rows` to arrays whose dimensions have these lengths."""
        arrays = [self.manifest.layout.arrays[path] for path, values in rows.items() if len(values)]
        partial_keys = []
        for array in arrays:
            key = array.partial_key(lengths[array.dims[0]])
            if key:
                partial_keys.append(key)
        stored = dict(zip(partial_keys, self.backend.get(partial_keys), strict=True))

        chunks = {}
        for array in arrays:
            length = lengths[array.dims[0]]
            chunks.update(array.appended(length, rows[array.path], stored))
        return chunks

    def _note_filled_rows(self, rows: dict[str, np.ndarray]) -> None:
        """List in the manifest each array that gains a row of fill values, so that readers do not take it for a gap."""
        manifest = self.manifest
        for path, values in rows.items():
            if not len(values) or path in manifest.filled:
                continue
            if manifest.layout.arrays[path].has_filled_row(values):
                manifest.filled = [*manifest.filled, path]

    def _add_checkpoint(self, checkpoint: Checkpoint, complete: bool) -> list[Checkpoint]:
        """Make a checkpoint the manifest's latest, in memory, and return the older ones that are no longer kept."""
        checkpoints = [*self.manifest.checkpoints, checkpoint]
        kept = 1 if complete else CHECKPOINTS_KEPT
        self.manifest.checkpoints = checkpoints[-kept:]
        self.manifest.complete = complete
        if complete:
            self.manifest.staged = False
        return checkpoints[:-kept]

    def _changed_members(self) -> dict[str, Bytes]:
        """Return the metadata below the root that has changed since the last call, for the caller to write."""
        members = {f"{path}/zarr.json": member for path, member in self.manifest.members().items()}
        changed = {}
        for key, member in members.items():
            if member != self._written_members.get(key):
                changed[key] = json_bytes(member)
        self._written_members = members
        return changed

    def _commit_root(self) -> None:
        """Write the manifest to the root, so that it survives a power cut."""
        if self.manifest.complete:  # until then, a resumed run writes the members again
            self.backend.flush(self._written_members)
        self.backend.commit_json(ROOT, self.manifest.document())

    def _published_keys(self, previous: Checkpoint, checkpoint: Checkpoint) -> Iterator[str]:
        """Yield the keys of the dataset's chunks that tasks have written between two checkpoints."""
        layout = self.manifest.layout
        for array in filter(self._has_value_for_each_node, layout.arrays.values()):
            if not array.grows:
                if previous.phases == 0:  # it is written once, at the start
                    yield from map(array.key, layout.chunks())
            elif not layout.small:
                dim = array.dims[0]
                for row in range(previous.lengths[dim], checkpoint.lengths[dim]):
                    for chunk in layout.chunks():
                        yield array.key((row, *chunk))

    def _has_value_for_each_node(self, array: Array) -> bool:
        """Tell whether an array, or each row of a growing one, has one value for each node. Tasks write no others."""
        fixed_dims = array.dims[1:] if array.grows else array.dims
        return fixed_dims == self.manifest.layout.space_dims
