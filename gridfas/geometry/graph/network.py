"""A whole graph in its one canonical form, and the parts of it that tasks hold.

An *arc* is one entry in a node's list of neighbours. An undirected edge makes two arcs, and a directed edge one.
"""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

INDEX = np.uint32  # of nodes and arcs; unsigned, so that kernels need no check for negative indices


def no_indices() -> np.ndarray:
    """Return an empty array of the type that numbers nodes and arcs."""
    return np.zeros(0, INDEX)


class Rows(NamedTuple):
    """A list of numbers for each node, in compressed sparse rows. Row i is `entries[starts[i]:starts[i + 1]]`."""

    starts: np.ndarray
    entries: np.ndarray

    @classmethod
    def of_sorted(cls, pairs: np.ndarray, size: int) -> "Rows":
        """Make `size` rows from (row, entry) pairs, which are given as the ascending numbers row × size + entry."""
        entries = np.empty(len(pairs), INDEX)
        np.remainder(pairs, max(size, 1), out=entries, casting="unsafe")
        starts = np.searchsorted(pairs, np.arange(size + 1) * size)
        return cls(starts.astype(INDEX), entries)

    @property
    def lengths(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.diff(self.starts)

    def owners(self) -> np.ndarray:
        """Return the row of each entry."""
        rows = np.arange(len(self.starts) - 1, dtype=INDEX)
        return np.repeat(rows, self.lengths)

    def select(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pick some rows. Return the `starts` that they would have alone, and the indices of their entries."""
        old_starts = self.starts[rows].astype(np.int64)
        lengths = self.starts[rows + 1] - old_starts
        starts = np.append(0, np.cumsum(lengths))
        indices = np.repeat(old_starts - starts[:-1], lengths)
        indices += np.arange(starts[-1], dtype=INDEX)
        return starts.astype(INDEX), indices

    def any_of(self, flags: np.ndarray) -> np.ndarray:
        """Tell for each row whether one of its entries is flagged. There is a flag for each entry."""
        flagged = np.flatnonzero(flags).astype(INDEX)
        rows = np.searchsorted(self.starts, flagged, "right") - 1
        found = np.zeros(len(self.starts) - 1, bool)
        found[rows] = True
        return found


@dataclass(frozen=True, eq=False)
class Network:
    """A whole graph, in a form that does not depend on the order in which its edges were given.

    Attributes:
        ids: The user's id of each node, as int64 or as objects of str. Nodes are numbered in the order of their ids.
        neighbours: For each node, those that influence it, ascending.
        weights: The weight of each arc, or None if all are 1.
        directed: Whether an edge goes one way only.
        conflict_reach: Clocks conflict within this many steps. It is more than 1 only if the graph is undirected.
    """

    ids: np.ndarray
    neighbours: Rows
    weights: np.ndarray | None
    directed: bool
    conflict_reach: int = 1

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.ids)

    @property
    def edges(self) -> int:
        """The number of edges."""
        arcs = len(self.neighbours.entries)
        return arcs if self.directed else arcs // 2

    @cached_property
    def conflicts(self) -> Rows:
        """For each node, those whose clocks conflict with its own. An edge binds both ends, whichever way it points."""
        if self.conflict_reach > 1:
            return self._within(self.conflict_reach)
        if not self.directed:
            return self.neighbours
        targets = self.neighbours.owners().astype(np.int64)
        sources = self.neighbours.entries.astype(np.int64)
        pairs = np.concatenate([targets * self.size + sources, sources * self.size + targets])
        pairs.sort()
        is_new = np.append(True, pairs[1:] != pairs[:-1])
        return Rows.of_sorted(pairs[is_new], self.size)

    def walks(self, steps: int) -> float:
        """Count the walks of so many steps. That is about the work of finding the nodes that are so close."""
        counts: np.ndarray = np.ones(self.size)
        for _ in range(steps):
            by_arc = counts[self.neighbours.entries]
            counts = np.bincount(self.neighbours.owners(), by_arc, self.size)
        return float(counts.sum())

    def _within(self, steps: int) -> Rows:
        """Return, for each node, the other nodes that are at most so many steps away."""
        from scipy import sparse  # a worker needs none of this

        starts = self.neighbours.starts.astype(np.int64)
        entries = self.neighbours.entries.astype(np.int64)
        ones = np.ones(len(entries), bool)
        adjacency = sparse.csr_array((ones, entries, starts), shape=(self.size, self.size))
        near = adjacency
        for _ in range(steps - 1):
            near = near @ adjacency + near
        near.sort_indices()
        owners = np.repeat(np.arange(self.size), np.diff(near.indptr))
        pairs = owners * self.size + near.indices
        return Rows.of_sorted(pairs[owners != near.indices], self.size)

    @cached_property
    def degrees(self) -> np.ndarray:
        """Each node's number of neighbours."""
        return self.neighbours.lengths

    @cached_property
    def strengths(self) -> np.ndarray:
        """Each node's sum of absolute weights."""
        if self.weights is None:
            return self.degrees
        return np.bincount(self.neighbours.owners(), np.abs(self.weights), self.size)

    @cached_property
    def digest(self) -> str:
        """A digest of the ids, edges and weights, by which a store recognises its graph."""
        digest = hashlib.sha256(json.dumps(self.ids.tolist()).encode())
        arrays = [self.neighbours.starts, self.neighbours.entries]
        if self.weights is not None:
            arrays.append(self.weights)
        for array in arrays:
            little_endian = array.dtype.newbyteorder("<")
            digest.update(np.ascontiguousarray(array, little_endian).data)
        return digest.hexdigest()[:32]

    def name(self, node: int) -> int | str:
        """Return the user's id of a node, as a plain Python value."""
        return self.ids[node : node + 1].tolist()[0]

    def rim(self, tile_of: np.ndarray) -> np.ndarray:
        """Tell for each node whether it conflicts with a node of another tile. `tile_of` gives each node's tile."""
        conflicts = self.conflicts
        is_cut = np.repeat(tile_of, conflicts.lengths) != tile_of[conflicts.entries]
        return conflicts.any_of(is_cut)


@dataclass(frozen=True, eq=False)
class Subgraph:
    """A region of a graph, with its nodes numbered afresh: every index in it is a place in `nodes`.

    The first `len(starts) - 1` nodes have their whole rows of neighbours. Those after them are known by degree alone.

    Attributes:
        size: How many of the nodes, from the first, carry data.
        nodes: The number that each node has in the whole graph.
        degrees: The degree that each node has in the whole graph.
        starts: Where each node's row begins in `neighbours`.
        neighbours: The rows of neighbours, end to end.
        weights: The weight of each arc. It is empty if all are 1.
        frozen: For a tile, whether each node is frozen.
        conflict_starts: As `starts`, for conflicts. It is empty if a node conflicts with just its neighbours.
        conflict_entries: The rows of conflicts, end to end.
        leaving: For a tile, the nodes of its output pieces, end to end.
    """

    size: int
    nodes: np.ndarray
    degrees: np.ndarray
    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0, float))
    frozen: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    conflict_starts: np.ndarray = field(default_factory=no_indices)
    conflict_entries: np.ndarray = field(default_factory=no_indices)
    leaving: np.ndarray = field(default_factory=no_indices)

    def __post_init__(self) -> None:
        for array in self.arrays().values():
            array.flags.writeable = False  # as when read from a store, or kernels would be compiled twice

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Subgraph":
        """Rebuild a subgraph from what `arrays` returned."""
        others = dict(arrays)
        size = int(others.pop("size")[0])
        return cls(size, **others)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return every attribute as an array, by name, so that it can be stored."""
        return {**vars(self), "size": np.array([self.size])}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array that holds one field of the region."""
        return (self.size,)

    @property
    def conflicts(self) -> Rows:
        """For each node that has a row, those whose clocks conflict with its own."""
        if len(self.conflict_starts):
            return Rows(self.conflict_starts, self.conflict_entries)
        return Rows(self.starts, self.neighbours)
