"""The tiles of a graph, as tasks see them.

A job must stay small, so anything that grows with the graph is kept in *parts*, which a task fetches when it needs
them. There are three kinds:

- TILE: the subgraph of one tile.
- CHUNK: the subgraph of one chunk of the dataset.
- COVER: where the nodes of one chunk lie in the pieces of one turn.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.lattice.boxes import Box, Slices
from gridfas.geometry.tiling import Piece, Region, Where

TILE, CHUNK, COVER = range(3)
Part = tuple[int, int, int]
"""The key of a part: its kind, its turn, and either a tile or the first node of a chunk."""

Fetch = Callable[[Part], dict[str, np.ndarray]]
"""Gives the arrays of a part, by name."""


@dataclass(frozen=True)
class GraphSpace:
    """What a job knows of its graph. It takes the place of a lattice's `Grid`, and has one axis, of nodes.

    Attributes:
        size: The number of nodes.
        weighted: Whether the edges have weights.
        fetch: Gives the parts of the graph.
    """

    size: int
    weighted: bool
    fetch: Fetch

    dims = ("node",)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array that holds one field."""
        return (self.size,)

    def coordinates(self, region: Subgraph) -> tuple[np.ndarray, ...]:
        """Return the index that picks a region's nodes from an array of all nodes."""
        return (region.nodes[: region.size],)

    def node_ids(self, region: Subgraph) -> np.ndarray:
        """Return the numbers that a region's nodes have in the whole graph."""
        return region.nodes[: region.size].astype(np.uint64)

    def around(self, box: Box, reach: int) -> tuple[Subgraph, Slices]:
        """Fetch the chunk of the dataset at `box`, with the nodes that its observables read.

        Returns that subgraph, and where the chunk's own nodes lie in it. `reach` is not used, since on a graph an
        observable reads only neighbours.
        """
        arrays = self.fetch((CHUNK, 0, box.start[0]))
        return Subgraph.from_arrays(arrays), (slice(0, box.size),)


class PieceTable(NamedTuple):
    """The pieces that leave one turn, a row for each, sorted by source and then by target."""

    source: np.ndarray  # the tile that writes the piece
    target: np.ndarray  # the tile of the next turn that reads it
    size: np.ndarray  # its number of nodes
    offset: np.ndarray  # where it begins in the target, which holds its inputs end to end

    def piece(self, row: int, in_source: Where = ()) -> Piece:
        """Return the piece in one row. The table does not know where it lies in its source."""
        source = int(self.source[row])
        first_row = int(np.searchsorted(self.source, source))
        start = int(self.offset[row])
        stop = start + int(self.size[row])
        return Piece(
            source=source,
            slot=row - first_row,
            target=int(self.target[row]),
            in_source=in_source,
            in_target=(slice(start, stop),),
        )


@dataclass(frozen=True, eq=False)
class GraphTiling:
    """The tiles of a graph in every phase, with one partition a turn. `Tiling` describes its methods.

    Attributes:
        space: The graph.
        pieces: The pieces that leave each turn.
        halo: 1 if there is only one partition, and tiles hold a copy of the nodes that they conflict with; else 0.
        most_slots: The most pieces that one tile writes.
    """

    space: GraphSpace
    pieces: tuple[PieceTable, ...]
    halo: int
    most_slots: int

    @property
    def period(self) -> int:
        """The number of partitions."""
        return len(self.pieces)

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of tiles in the first partition, as the count along the graph's one axis."""
        return (self.tiles(0),)

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """The mean size of a tile in the first partition, rounded up."""
        tiles = self.tiles(0)
        return ((self.space.size + tiles - 1) // tiles,)

    def _leaving(self, phase: int) -> PieceTable:
        """Return the pieces that a phase writes."""
        return self.pieces[phase % self.period]

    def tiles(self, phase: int) -> int:
        """Return the number of tiles in a phase."""
        return int(self._leaving(phase).source[-1]) + 1

    def sizes(self, phase: int) -> np.ndarray:
        """Return the number of nodes that each tile of a phase holds."""
        arriving = self._leaving(phase - 1)
        return np.bincount(arriving.target, arriving.size).astype(np.int64)

    def line_up(self) -> list[npt.NDArray[np.float64]]:
        """Place the tiles of each partition between 0 and 1, each near those that it has most nodes in common with.

        Only the first partition's numbers say anything of where a tile lies, since a partitioner numbers by bisection.
        So the tiles of each later one are ordered by the mean place that their nodes come from.
        """
        places_by_turn = []
        order = np.arange(self.tiles(0))
        for turn, table in enumerate(self.pieces):
            sizes = self.sizes(turn)[order]
            places = np.empty(len(order))
            places[order] = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
            places_by_turn.append(places)
            sums = np.bincount(table.target, table.size * places[table.source])
            order = np.argsort(sums / self.sizes(turn + 1), kind="stable")
        return places_by_turn

    def region(self, phase: int, tile: int) -> Subgraph:
        """Fetch the subgraph of a tile."""
        arrays = self.space.fetch((TILE, phase % self.period, tile))
        return Subgraph.from_arrays(arrays)

    def owned(self, phase: int, tile: int) -> Where:
        """Return the part of a tile that is not halo."""
        if not self.halo:
            return (slice(None),)
        own_piece = next(piece for piece in self.inputs(phase, tile) if piece.source == tile)
        return own_piece.in_target

    def outputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces that a tile hands to the next phase."""
        pieces = self._leaving(phase)
        first, stop = np.searchsorted(pieces.source, [tile, tile + 1]).tolist()
        splits = np.cumsum(pieces.size[first : stop - 1])
        nodes_by_slot = np.split(self.region(phase, tile).leaving, splits)
        return [pieces.piece(row, (nodes,)) for row, nodes in enumerate(nodes_by_slot, first)]

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces of the phase before that make up a tile.

        They lack `in_source`, which only the sender needs and which would have to be fetched.
        """
        pieces = self._leaving(phase - 1)
        rows = np.flatnonzero(pieces.target == tile).tolist()
        return [pieces.piece(row) for row in rows]

    def covering(self, phase: int, region: Region) -> Iterator[tuple[Piece, Where, Where]]:
        """Yield each piece that a phase writes and that holds nodes of a chunk.

        Each comes with two indices of those nodes: where they lie in the piece, and where they lie in the chunk.
        """
        assert isinstance(region, Subgraph)
        pieces = self._leaving(phase)
        cover = self.space.fetch((COVER, phase % self.period, int(region.nodes[0])))
        parts = np.split(cover["within"], cover["splits"])
        places = np.split(cover["place"], cover["splits"])
        for row, part, place in zip(cover["links"].tolist(), parts, places, strict=True):
            is_whole = len(part) == pieces.size[row]
            in_piece = slice(None) if is_whole else part
            yield pieces.piece(row), (in_piece,), (place,)
