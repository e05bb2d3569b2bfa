"""Cut a whole graph into the parts that a `GraphTiling` fetches. Only the driver does this, at the start."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridfas.geometry.graph.network import INDEX, Network, Rows, Subgraph
from gridfas.geometry.graph.tiling import CHUNK, COVER, TILE, GraphSpace, GraphTiling, Links, Part


@dataclass(frozen=True, eq=False)
class Partitions:
    """Each node's tile in each turn. Pieces list their nodes in `order`, which keeps neighbours close in memory."""

    tiles: np.ndarray
    order: np.ndarray

    @classmethod
    def whole(cls, order: np.ndarray) -> "Partitions":
        return cls(np.zeros((1, len(order)), np.int32), order)


class _Transfer(NamedTuple):
    links: Links
    nodes: np.ndarray  # of each piece in turn
    starts: np.ndarray  # of the pieces, in `nodes`

    def piece(self, link: int) -> np.ndarray:
        return self.nodes[self.starts[link] : self.starts[link + 1]]


class Cutter:
    """`chunk_nodes` is the length of the dataset's chunks; `observed` says whether they need their edges."""

    def __init__(self, network: Network, partitions: Partitions, halo: int, chunk_nodes: int, observed: bool) -> None:
        self.network, self.partitions, self.halo = network, partitions, halo
        self._chunk_nodes, self._observed = chunk_nodes, observed
        self._transfers = [self._transfer(turn) for turn in range(len(partitions.tiles))]
        self._place = np.full(network.size, -1, np.int32)  # scratch, so that a small tile costs little

    @cached_property
    def rims(self) -> np.ndarray:
        return np.array([self.network.rim(tile_of) for tile_of in self.partitions.tiles])

    def always_frozen(self) -> int | None:
        """A node that lies on a rim in every partition, if there is one. It would stop the run."""
        stuck = np.flatnonzero(self.rims.all(axis=0))
        return int(stuck[0]) if len(stuck) and not self.halo else None

    def tiling(self) -> GraphTiling:
        links = tuple(transfer.links for transfer in self._transfers)
        space = GraphSpace(self.network.size, self.network.weights is not None, self.part)
        return GraphTiling(space, links, self.halo, max(int(np.bincount(each.source).max()) for each in links))

    def _transfer(self, turn: int) -> _Transfer:
        tiles, nodes, size = self.partitions.tiles, self.partitions.order, self.network.size
        targets = tiles[(turn + 1) % len(tiles)][nodes].astype(np.int64)
        if self.halo:
            conflicts = self.network.conflicts
            starts, arcs = conflicts.select(nodes)
            ranks, readers = Rows(starts, arcs).owners(), tiles[0][conflicts.entries[arcs]].astype(np.int64)
            cut = readers != targets[ranks]
            held = np.concatenate([targets * size + np.arange(size), readers[cut] * size + ranks[cut]])
            targets, ranks = np.divmod(np.unique(held), size)
            nodes = nodes[ranks]
        pairs = tiles[turn][nodes].astype(np.int64) * size + targets
        kinds, sizes = np.unique(pairs, return_counts=True)
        source, target = np.divmod(kinds, size)
        arrival, offset = np.argsort(target, kind="stable"), np.empty_like(sizes)
        before = np.cumsum(sizes[arrival]) - sizes[arrival]
        offset[arrival] = before - before[np.searchsorted(target[arrival], target[arrival])]
        links = Links(source, target, sizes, offset)
        return _Transfer(links, nodes[np.argsort(pairs, kind="stable")].astype(INDEX), np.append(0, np.cumsum(sizes)))

    def _subgraph(self, core: np.ndarray, with_conflicts: bool, leaving: np.ndarray) -> Subgraph:
        network, place = self.network, self._place
        starts, arcs = network.neighbours.select(core)
        neighbours = conflicts = network.neighbours.entries[arcs]
        conflict_starts = np.zeros(0, INDEX)
        if with_conflicts and (network.directed or network.conflict_reach > 1):
            conflict_starts, conflict_arcs = network.conflicts.select(core)
            conflicts = network.conflicts.entries[conflict_arcs]
        place[core] = np.arange(len(core))
        outer = np.unique(conflicts[place[conflicts] < 0] if len(core) < network.size else conflicts[:0])
        place[outer] = len(core) + np.arange(len(outer))
        nodes = np.concatenate([core, outer])
        subgraph = Subgraph(
            len(core),
            nodes,
            network.degrees[nodes],
            starts,
            place[neighbours].view(INDEX),
            np.zeros(0) if network.weights is None else network.weights[arcs],
            conflict_starts=conflict_starts,
            conflict_entries=place[conflicts if len(conflict_starts) else conflicts[:0]].view(INDEX),
            leaving=place[leaving].view(INDEX),
        )
        place[nodes] = -1
        return subgraph

    def _tile(self, turn: int, tile: int) -> Subgraph:
        return self._first_tile if (turn, tile) == (0, 0) else self._cut_tile(turn, tile)

    @cached_property
    def _first_tile(self) -> Subgraph:
        """It is kept, since a pilot run needs it too."""
        return self._cut_tile(0, 0)

    def _cut_tile(self, turn: int, tile: int) -> Subgraph:
        arriving, leaving = self._transfers[turn - 1], self._transfers[turn]
        core = np.concatenate([arriving.piece(link) for link in np.flatnonzero(arriving.links.target == tile).tolist()])
        first, last = leaving.starts[np.searchsorted(leaving.links.source, [tile, tile + 1])]
        frozen = self.partitions.tiles[0][core] != tile if self.halo else self.rims[turn][core]
        return replace(self._subgraph(core, True, leaving.nodes[first:last]), frozen=frozen)

    def _chunk(self, first: int) -> Subgraph:
        core, none = (
            np.arange(first, min(first + self._chunk_nodes, self.network.size), dtype=INDEX),
            np.zeros(0, INDEX),
        )
        if not self._observed:
            return Subgraph(len(core), core, none, none, none)
        if len(core) == self.network.size:  # the network's own rows will do
            network, (starts, entries) = self.network, self.network.neighbours
            weights = np.zeros(0) if network.weights is None else network.weights.view()
            return Subgraph(len(core), core, network.degrees.view(), starts.view(), entries.view(), weights)
        subgraph = self._subgraph(core, False, none)
        return replace(subgraph, size=len(subgraph.nodes))

    def _cover(self, turn: int, region: Subgraph) -> dict[str, np.ndarray]:
        links, nodes, starts = self._transfers[turn]
        self._place[region.nodes] = np.arange(region.size)
        places = self._place[nodes]
        self._place[region.nodes] = -1
        originals = np.repeat(links.source == links.target, links.size) if self.halo else True
        wanted = np.flatnonzero((places >= 0) & originals)
        link = np.searchsorted(starts, wanted, "right") - 1
        splits = np.flatnonzero(np.diff(link)) + 1
        within = (wanted - starts[link]).astype(np.int32)
        return {"links": link[np.append(0, splits)], "splits": splits, "within": within, "place": places[wanted]}

    def part(self, part: Part) -> dict[str, np.ndarray]:
        kind, turn, index = part
        if kind == COVER:
            return self._cover(turn, self._chunk(index))
        return (self._tile(turn, index) if kind == TILE else self._chunk(index)).arrays()

    def parts(self) -> Iterator[tuple[Part, dict[str, np.ndarray]]]:
        for turn, tile_of in enumerate(self.partitions.tiles):
            for tile in range(tile_of.max() + 1):
                yield (TILE, turn, tile), self._tile(turn, tile).arrays()
        for first in range(0, self.network.size, self._chunk_nodes):
            chunk = self._chunk(first)
            yield (CHUNK, 0, first), chunk.arrays()
            for turn in range(len(self._transfers)):
                yield (COVER, turn, first), self._cover(turn, chunk)
