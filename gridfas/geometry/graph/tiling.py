"""The tiles of a graph, as tasks see them. Anything that grows with the graph is fetched when needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.tiling import Piece, Where

TILE, CHUNK, COVER = range(3)
Part = tuple[int, int, int]
"""One of those kinds, a turn, and a tile or the first node of a chunk of the dataset."""

Fetch = Callable[[Part], dict[str, np.ndarray]]


@dataclass(frozen=True)
class GraphSpace:
    """A graph in the place of a lattice's `Grid`: one axis, of nodes."""

    size: int
    weighted: bool
    fetch: Fetch

    dims = ("node",)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def coordinates(self, region: Subgraph) -> tuple[np.ndarray, ...]:
        return (region.nodes[: region.size],)

    def node_ids(self, region: Subgraph) -> np.ndarray:
        return region.nodes[: region.size].astype(np.uint64)

    def around(self, box: Box, reach: int) -> tuple[Subgraph, Where]:
        """A chunk with the nodes that its observables read, and its place among them."""
        return Subgraph.from_arrays(self.fetch((CHUNK, 0, box.start[0]))), (slice(0, box.size),)


class Links(NamedTuple):
    """The pieces that leave one turn, by source and then target. A tile holds its inputs end to end."""

    source: np.ndarray
    target: np.ndarray
    size: np.ndarray
    offset: np.ndarray  # in the target

    def piece(self, link: int, in_source: Where = ()) -> Piece:
        source, low = int(self.source[link]), int(self.offset[link])
        slot = link - int(np.searchsorted(self.source, source))
        return Piece(source, slot, int(self.target[link]), in_source, (slice(low, low + int(self.size[link])),))


@dataclass(frozen=True, eq=False)
class GraphTiling:
    """One partition a turn. With a `halo` there is only one, and tiles hold a copy of their conflicts."""

    space: GraphSpace
    links: tuple[Links, ...]
    halo: int
    most_slots: int

    @property
    def period(self) -> int:
        return len(self.links)

    @property
    def counts(self) -> tuple[int, ...]:
        return (self.tiles(0),)

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """The mean of the first partition."""
        return (-(-self.space.size // self.tiles(0)),)

    def tiles(self, phase: int) -> int:
        return int(self.links[phase % self.period].source[-1]) + 1

    def sizes(self, phase: int) -> np.ndarray:
        arriving = self.links[(phase - 1) % self.period]
        return np.bincount(arriving.target, arriving.size).astype(np.int64)

    def region(self, phase: int, tile: int) -> Subgraph:
        return Subgraph.from_arrays(self.space.fetch((TILE, phase % self.period, tile)))

    def owned(self, phase: int, tile: int) -> Where:
        if not self.halo:
            return (slice(None),)
        return next(piece.in_target for piece in self.inputs(phase, tile) if piece.source == tile)

    def outputs(self, phase: int, tile: int) -> list[Piece]:
        links = self.links[phase % self.period]
        first, last = np.searchsorted(links.source, [tile, tile + 1]).tolist()
        parts = np.split(self.region(phase, tile).leaving, np.cumsum(links.size[first : last - 1]))
        return [links.piece(first + slot, (part,)) for slot, part in enumerate(parts)]

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        """Without `in_source`, which only the sender needs and which would have to be fetched."""
        links = self.links[(phase - 1) % self.period]
        return [links.piece(link) for link in np.flatnonzero(links.target == tile).tolist()]

    def covering(self, phase: int, region: Subgraph) -> Iterator[tuple[Piece, Where, Where]]:
        links = self.links[phase % self.period]
        cover = self.space.fetch((COVER, phase % self.period, int(region.nodes[0])))
        parts, places = (np.split(cover[name], cover["splits"]) for name in ("within", "place"))
        for link, part, place in zip(cover["links"].tolist(), parts, places, strict=True):
            yield links.piece(link), (slice(None) if len(part) == links.size[link] else part,), (place,)
