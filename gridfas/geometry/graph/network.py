"""A whole graph in its one canonical form, and the parts of it that tasks hold."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

INDEX = np.uint32  # of nodes and arcs; unsigned, so that kernels need no check for negative indices


class Rows(NamedTuple):
    """Row i lists `entries[starts[i]:starts[i + 1]]`."""

    starts: np.ndarray
    entries: np.ndarray

    @classmethod
    def of_sorted(cls, pairs: np.ndarray, size: int) -> "Rows":
        """From ascending numbers row × size + entry."""
        entries = np.remainder(pairs, max(size, 1), out=np.empty(len(pairs), INDEX), casting="unsafe")
        return cls(np.searchsorted(pairs, np.arange(size + 1) * size).astype(INDEX), entries)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    def owners(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=INDEX), self.lengths)

    def select(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The starts of these rows alone, and where their entries are."""
        first = self.starts[rows].astype(np.int64)
        lengths = self.starts[rows + 1] - first
        starts = np.append(0, np.cumsum(lengths))
        entries = np.repeat(first - starts[:-1], lengths)
        entries += np.arange(starts[-1], dtype=INDEX)
        return starts.astype(INDEX), entries

    def any_of(self, flags: np.ndarray) -> np.ndarray:
        """For each row, whether one of its entries is flagged."""
        found = np.zeros(len(self.starts) - 1, bool)
        found[np.searchsorted(self.starts, np.flatnonzero(flags).astype(INDEX), "right") - 1] = True
        return found


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes are numbered in the order of their `ids`. A node's row lists those that influence it, ascending.

    So nothing here depends on the order in which edges were given.
    """

    ids: np.ndarray  # int64, or objects of str
    neighbours: Rows
    weights: np.ndarray | None  # by entry; None if all are 1
    directed: bool
    conflict_reach: int = 1  # clocks conflict within this many steps; more only if it is undirected

    @property
    def size(self) -> int:
        return len(self.ids)

    @property
    def edges(self) -> int:
        return len(self.neighbours.entries) // (1 if self.directed else 2)

    @cached_property
    def conflicts(self) -> Rows:
        """The nodes whose clocks conflict: an edge binds both of its ends, whichever way it points."""
        if self.conflict_reach > 1:
            return self._within(self.conflict_reach)
        if not self.directed:
            return self.neighbours
        targets, sources = self.neighbours.owners().astype(np.int64), self.neighbours.entries.astype(np.int64)
        pairs = np.sort(np.concatenate([targets * self.size + sources, sources * self.size + targets]))
        return Rows.of_sorted(pairs[np.append(True, pairs[1:] != pairs[:-1])], self.size)

    def walks(self, steps: int) -> float:
        """How many walks of this many steps there are: about the work of finding the nodes that are so close."""
        counts: np.ndarray = np.ones(self.size)
        for _ in range(steps):
            counts = np.bincount(self.neighbours.owners(), counts[self.neighbours.entries], self.size)
        return float(counts.sum())

    def _within(self, steps: int) -> Rows:
        from scipy import sparse  # a worker needs none of this

        starts, entries = (each.astype(np.int64) for each in self.neighbours)
        near = step = sparse.csr_array((np.ones(len(entries), bool), entries, starts), shape=(self.size, self.size))
        for _ in range(steps - 1):
            near = near @ step + near
        near.sort_indices()
        owners = np.repeat(np.arange(self.size), np.diff(near.indptr))
        return Rows.of_sorted((owners * self.size + near.indices)[owners != near.indices], self.size)

    @cached_property
    def degrees(self) -> np.ndarray:
        return self.neighbours.lengths

    @cached_property
    def strengths(self) -> np.ndarray:
        """Each node's sum of absolute weights."""
        if self.weights is None:
            return self.degrees
        return np.bincount(self.neighbours.owners(), np.abs(self.weights), self.size)

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(json.dumps(self.ids.tolist()).encode())
        for array in (*self.neighbours, *(() if self.weights is None else (self.weights,))):
            digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
        return digest.hexdigest()[:32]

    def name(self, node: int) -> Any:
        return self.ids[node : node + 1].tolist()[0]

    def rim(self, tile_of: np.ndarray) -> np.ndarray:
        """Which nodes conflict with a node of another tile."""
        return self.conflicts.any_of(np.repeat(tile_of, self.conflicts.lengths) != tile_of[self.conflicts.entries])


@dataclass(frozen=True, eq=False)
class Subgraph:
    """A region of a graph. Indices are places in `nodes`, whose first `size` carry data.

    The first `len(starts) - 1` have their whole rows. The nodes after them are known by degree alone.
    """

    size: int
    nodes: np.ndarray
    degrees: np.ndarray
    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0, float))
    frozen: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    conflict_starts: np.ndarray = field(default_factory=lambda: np.zeros(0, INDEX))  # none if the neighbours are all
    conflict_entries: np.ndarray = field(default_factory=lambda: np.zeros(0, INDEX))
    leaving: np.ndarray = field(default_factory=lambda: np.zeros(0, INDEX))  # by output piece

    def __post_init__(self) -> None:
        for array in self.arrays().values():
            array.flags.writeable = False  # as when read from a store, or kernels would be compiled twice

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Subgraph":
        return cls(int(arrays["size"][0]), **{name: array for name, array in arrays.items() if name != "size"})

    def arrays(self) -> dict[str, np.ndarray]:
        return {**vars(self), "size": np.array([self.size])}

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def conflicts(self) -> Rows:
        if len(self.conflict_starts):
            return Rows(self.conflict_starts, self.conflict_entries)
        return Rows(self.starts, self.neighbours)
