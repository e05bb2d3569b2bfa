"""What the runtime needs to know of any way to cut nodes into tiles.

A run goes through its tilings in turn. The *turn* of a phase is the number of the tiling that it uses.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from types import EllipsisType
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt

from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.lattice.boxes import Box, Slices

Region: TypeAlias = Box | Subgraph
"""A set of nodes, with a `shape` and a `size`: a `Box` on a lattice, and a `Subgraph` on a graph."""

Where: TypeAlias = tuple[slice | np.ndarray | EllipsisType, ...]
"""An index into a region's arrays."""


RegionT = TypeVar("RegionT", bound=Region)
"""One of the two kinds of region."""


class Space(Protocol[RegionT]):
    """The nodes of a run, and their places in its dataset: a `Grid` or a `GraphSpace`."""

    @property
    def size(self) -> int:
        """The number of nodes."""
        ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state in the dataset."""
        ...

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of its axes."""
        ...

    def coordinates(self, region: RegionT, /) -> tuple[np.ndarray, ...]:
        """Return the index that picks a region's nodes out of one state in the dataset."""
        ...

    def node_ids(self, region: RegionT, /) -> np.ndarray:
        """Return the number of each node of a region, which seeds its randomness."""
        ...

    def around(self, box: Box, reach: int, /) -> tuple[RegionT, Slices]:
        """Return the region that holds a chunk of the dataset, and every node within `reach` steps of it.

        `box` is the chunk. The region comes with the slices that pick the chunk out of it.
        """
        ...


@dataclass(frozen=True)
class Piece:
    """The nodes that pass from one tile of a phase to one tile of the next.

    Attributes:
        source: The tile that writes the piece.
        slot: The piece's number among those that its source writes.
        target: The tile of the next phase that reads it.
        in_source: Where its nodes lie in the source's arrays.
        in_target: Where they lie in the target's arrays.
    """

    source: int
    slot: int
    target: int
    in_source: Where
    in_target: tuple[slice, ...]

    @property
    def size(self) -> int:
        """The number of nodes in the piece."""
        return math.prod(span.stop - span.start for span in self.in_target)


class Tiling(Protocol):
    """The tiles of every phase, and the pieces that pass between them."""

    @property
    def period(self) -> int:
        """The number of phases after which the tiles repeat."""
        ...

    @property
    def most_slots(self) -> int:
        """An upper bound on the number of pieces that one tile writes."""
        ...

    def tiles(self, phase: int) -> int:
        """Return the number of tiles in a phase."""
        ...

    def line_up(self) -> list[npt.NDArray[np.float64]]:
        """Return, for each turn, a place between 0 and 1 for each tile.

        Tiles that have many nodes in common get places that are close. So little data leaves a site that owns one
        stretch of the line.
        """
        ...

    def region(self, phase: int, tile: int) -> Region:
        """Return the nodes that a tile holds."""
        ...

    def owned(self, phase: int, tile: int) -> Where:
        """Return the part of a tile's region that is its own, and not a copy of another tile's nodes."""
        ...

    def outputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces that a tile hands to the next phase."""
        ...

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces of the phase before that make up a tile."""
        ...

    def covering(self, phase: int, region: Region) -> Iterator[tuple[Piece, Where, Where]]:
        """Yield each piece that a phase writes and that holds nodes of a region.

        Each comes with two indices of those nodes: where they lie in the piece, and where they lie in the region.
        """
        ...
