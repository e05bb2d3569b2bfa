"""Cut a whole graph into the parts that a `GraphTiling` fetches. Only the driver does this, at the start."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridfas.geometry.graph.network import INDEX, Network, Rows, Subgraph, no_indices
from gridfas.geometry.graph.tiling import CHUNK, COVER, TILE, GraphSpace, GraphTiling, Part, PieceTable

_ABSENT = -1  # the place of a node that is not in the subgraph at hand


@dataclass(frozen=True, eq=False)
class Partitions:
    """The divisions of a graph into tiles that a run takes in turn.

    Attributes:
        tiles: Each node's tile, with a row for each turn.
        order: All nodes, in the order in which pieces list them. It keeps neighbours close in memory.
    """

    tiles: np.ndarray
    order: np.ndarray

    @classmethod
    def whole(cls, order: np.ndarray) -> "Partitions":
        """Make the single partition that puts every node in one tile."""
        return cls(np.zeros((1, len(order)), np.int32), order)


class _TurnPieces(NamedTuple):
    """The pieces that leave one turn, with the nodes in each."""

    table: PieceTable
    nodes: np.ndarray  # those of all pieces, end to end
    starts: np.ndarray  # where each piece begins in `nodes`

    def nodes_into(self, tile: int) -> np.ndarray:
        """Return the nodes that a tile of the next turn reads, in the order in which it holds them."""
        rows = np.flatnonzero(self.table.target == tile).tolist()
        return np.concatenate([self.nodes[self.starts[row] : self.starts[row + 1]] for row in rows])

    def nodes_out_of(self, tile: int) -> np.ndarray:
        """Return the nodes that a tile writes, one piece after another."""
        first, stop = np.searchsorted(self.table.source, [tile, tile + 1])
        return self.nodes[self.starts[first] : self.starts[stop]]


def _offsets_in_targets(targets: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return where each piece begins in its target, if every tile holds its inputs end to end."""
    by_target = np.argsort(targets, kind="stable")
    sorted_targets = targets[by_target]
    nodes_before = np.cumsum(sizes[by_target]) - sizes[by_target]
    first_of_target = np.searchsorted(sorted_targets, sorted_targets)
    offsets = np.empty_like(sizes)
    offsets[by_target] = nodes_before - nodes_before[first_of_target]
    return offsets


class Cutter:
    """Works out the pieces between a graph's partitions, and cuts out the parts that tasks fetch.

    Args:
        network: The graph.
        partitions: Its tiles.
        halo: 1 if tiles stay in place and hold a copy of the nodes that they conflict with; else 0.
        chunk_nodes: The length of the dataset's chunks.
        observed: Whether the rule has observables, for which a chunk needs its edges.
    """

    def __init__(self, network: Network, partitions: Partitions, halo: int, chunk_nodes: int, observed: bool) -> None:
        self.network = network
        self.partitions = partitions
        self.halo = halo
        self._chunk_nodes = chunk_nodes
        self._observed = observed
        self._pieces = [self._find_pieces(turn) for turn in range(len(partitions.tiles))]
        # Each node's place in the subgraph at hand. It is made once and wiped after use, so a small tile costs little.
        self._place = np.full(network.size, _ABSENT, np.int32)

    @cached_property
    def rims(self) -> np.ndarray:
        """Whether each node lies on a rim, with a row for each turn."""
        return np.array([self.network.rim(tile_of) for tile_of in self.partitions.tiles])

    def always_frozen(self) -> int | None:
        """Return a node that lies on a rim in every partition, if there is one. It would stop the run."""
        if self.halo:
            return None
        stuck = np.flatnonzero(self.rims.all(axis=0))
        return int(stuck[0]) if len(stuck) else None

    def tiling(self) -> GraphTiling:
        """Return the tiling of these partitions. It fetches its parts from this cutter."""
        tables = tuple(pieces.table for pieces in self._pieces)
        space = GraphSpace(self.network.size, weighted=self.network.weights is not None, fetch=self.part)
        most_slots = max(int(np.bincount(table.source).max()) for table in tables)
        return GraphTiling(space, tables, self.halo, most_slots)

    def _with_halo_copies(self, nodes: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List each node once more for every other tile that needs a copy of it.

        Args:
            nodes: All nodes, in the order in which pieces list them.
            targets: The tile of each.

        Returns:
            The longer lists of nodes and of the tiles that they go to, sorted by tile.
        """
        size = self.network.size
        conflicts = self.network.conflicts
        starts, arcs = conflicts.select(nodes)
        ranks = Rows(starts, arcs).owners()  # for each arc, the place in `nodes` of the node whose row it is in
        readers = self.partitions.tiles[0][conflicts.entries[arcs]].astype(np.int64)
        is_cut = readers != targets[ranks]
        # A pair of a tile and a rank is written as one number, so that it can be sorted and made unique.
        originals = targets * size + np.arange(size)
        copies = readers[is_cut] * size + ranks[is_cut]
        targets, ranks = np.divmod(np.unique(np.concatenate([originals, copies])), size)
        return nodes[ranks], targets

    def _find_pieces(self, turn: int) -> _TurnPieces:
        """Group the nodes by their tile in a turn and their tile in the next. Each group is a piece."""
        tiles = self.partitions.tiles
        size = self.network.size
        nodes = self.partitions.order
        next_turn = (turn + 1) % len(tiles)
        targets = tiles[next_turn][nodes].astype(np.int64)
        if self.halo:
            nodes, targets = self._with_halo_copies(nodes, targets)
        pairs = tiles[turn][nodes].astype(np.int64) * size + targets
        distinct_pairs, sizes = np.unique(pairs, return_counts=True)
        source, target = np.divmod(distinct_pairs, size)
        return _TurnPieces(
            table=PieceTable(source, target, sizes, _offsets_in_targets(target, sizes)),
            nodes=nodes[np.argsort(pairs, kind="stable")].astype(INDEX),
            starts=np.append(0, np.cumsum(sizes)),
        )

    def _weights_of(self, arcs: np.ndarray | slice) -> np.ndarray:
        """Return the weights of some arcs, or an empty array if the graph has none."""
        if self.network.weights is None:
            return np.zeros(0)
        return self.network.weights[arcs]

    def _subgraph(self, core: np.ndarray, with_conflicts: bool, leaving: np.ndarray) -> Subgraph:
        """Cut out the subgraph of the `core` nodes, in which nodes are numbered afresh from 0.

        The core comes first, each node with its list of neighbours. Then come the nodes outside the core that those
        lists name, which have no lists of their own.

        Args:
            core: The nodes that carry data, by their numbers in the whole graph.
            with_conflicts: Whether to keep their lists of conflicts too, and the nodes that those name. This makes no
                difference where a node conflicts with just its neighbours.
            leaving: The nodes of the output pieces, if the subgraph is a tile.
        """
        network = self.network
        starts, arcs = network.neighbours.select(core)
        neighbours = network.neighbours.entries[arcs]
        conflicts = Rows(no_indices(), no_indices())
        named = neighbours
        if with_conflicts and (network.directed or network.conflict_reach > 1):
            conflict_starts, conflict_arcs = network.conflicts.select(core)
            conflicts = Rows(conflict_starts, network.conflicts.entries[conflict_arcs])
            named = conflicts.entries  # which include the neighbours

        place = self._place
        place[core] = np.arange(len(core))
        outer = no_indices()
        if len(core) < network.size:
            outer = np.unique(named[place[named] == _ABSENT])
        place[outer] = len(core) + np.arange(len(outer))
        nodes = np.concatenate([core, outer])
        subgraph = Subgraph(
            size=len(core),
            nodes=nodes,
            degrees=network.degrees[nodes],
            starts=starts,
            neighbours=place[neighbours].view(INDEX),
            weights=self._weights_of(arcs),
            conflict_starts=conflicts.starts,
            conflict_entries=place[conflicts.entries].view(INDEX),
            leaving=place[leaving].view(INDEX),
        )
        place[nodes] = _ABSENT
        return subgraph

    def _tile(self, turn: int, tile: int) -> Subgraph:
        """Return the subgraph of a tile."""
        if turn == 0 and tile == 0:
            return self._first_tile
        return self._cut_tile(turn, tile)

    @cached_property
    def _first_tile(self) -> Subgraph:
        """The first tile of the first turn. It is kept, since a pilot run needs it too."""
        return self._cut_tile(0, 0)

    def _cut_tile(self, turn: int, tile: int) -> Subgraph:
        """Cut out the subgraph of a tile, and mark its frozen nodes: its halo if it has one, or else its rim."""
        core = self._pieces[turn - 1].nodes_into(tile)
        leaving = self._pieces[turn].nodes_out_of(tile)
        subgraph = self._subgraph(core, with_conflicts=True, leaving=leaving)
        if self.halo:
            return replace(subgraph, frozen=self.partitions.tiles[0][core] != tile)
        return replace(subgraph, frozen=self.rims[turn][core])

    def _chunk(self, first: int) -> Subgraph:
        """Cut out the chunk of the dataset that begins at node `first`, with the nodes that its observables read.

        Those nodes come after the chunk's own. Unlike the nodes beyond a tile, they carry data, and count in `size`.
        """
        network = self.network
        stop = min(first + self._chunk_nodes, network.size)
        core = np.arange(first, stop, dtype=INDEX)
        if not self._observed:
            return Subgraph(len(core), core, degrees=no_indices(), starts=no_indices(), neighbours=no_indices())
        if len(core) == network.size:
            # The network's own rows will do. They are passed as views, since a subgraph makes its arrays read-only.
            return Subgraph(
                size=len(core),
                nodes=core,
                degrees=network.degrees.view(),
                starts=network.neighbours.starts.view(),
                neighbours=network.neighbours.entries.view(),
                weights=self._weights_of(slice(None)),
            )
        subgraph = self._subgraph(core, with_conflicts=False, leaving=no_indices())
        return replace(subgraph, size=len(subgraph.nodes))

    def _cover(self, turn: int, chunk: Subgraph) -> dict[str, np.ndarray]:
        """Work out how to put a chunk together from the pieces that leave a turn.

        Returns:
            Four arrays, by name. "links" lists the pieces that hold some of the chunk's nodes, by their rows in the
            turn's `PieceTable`. "within" and "place" have an entry for each node, one piece after another: its index
            in its piece, and its index in the chunk. "splits" says where in those two each further piece begins.
        """
        table, nodes, starts = self._pieces[turn]
        self._place[chunk.nodes] = np.arange(chunk.size)
        places = self._place[nodes]
        self._place[chunk.nodes] = _ABSENT
        is_wanted = places != _ABSENT
        if self.halo:  # a piece that goes to another tile holds only copies
            is_wanted &= np.repeat(table.source == table.target, table.size)
        wanted = np.flatnonzero(is_wanted)
        rows = np.searchsorted(starts, wanted, "right") - 1
        splits = np.flatnonzero(np.diff(rows)) + 1
        return {
            "links": rows[np.append(0, splits)],
            "splits": splits,
            "within": (wanted - starts[rows]).astype(np.int32),
            "place": places[wanted],
        }

    def part(self, part: Part) -> dict[str, np.ndarray]:
        """Cut out one part, and return its arrays."""
        kind, turn, index = part
        if kind == TILE:
            return self._tile(turn, index).arrays()
        if kind == CHUNK:
            return self._chunk(index).arrays()
        return self._cover(turn, self._chunk(index))

    def parts(self) -> Iterator[tuple[Part, dict[str, np.ndarray]]]:
        """Yield every part that a task may fetch, with its key."""
        for turn, tile_of in enumerate(self.partitions.tiles):
            for tile in range(tile_of.max() + 1):
                yield (TILE, turn, tile), self._tile(turn, tile).arrays()
        for first in range(0, self.network.size, self._chunk_nodes):
            chunk = self._chunk(first)
            yield (CHUNK, 0, first), chunk.arrays()
            for turn in range(len(self._pieces)):
                yield (COVER, turn, first), self._cover(turn, chunk)
