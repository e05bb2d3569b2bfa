"""What the runtime needs to know of any way to cut nodes into tiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

Region = Any
"""A set of nodes, with a `shape` and a `size`: a Box on a lattice."""

Where = tuple[Any, ...]
"""An index into a region's arrays."""


@dataclass(frozen=True)
class Piece:
    """The nodes that pass from tile `source` of one phase to tile `target` of the next."""

    source: int
    slot: int
    target: int
    in_source: Where
    in_target: Where


class Tiling(Protocol):
    """The tiles of every phase. They repeat after `period` phases."""

    @property
    def period(self) -> int: ...

    @property
    def most_slots(self) -> int: ...

    def tiles(self, phase: int) -> int: ...

    def region(self, phase: int, tile: int) -> Region: ...

    def owned(self, phase: int, tile: int) -> Where:
        """The part of the region that is in no other tile's."""
        ...

    def outputs(self, phase: int, tile: int) -> list[Piece]: ...

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        """The outputs of the phase before that make up this tile."""
        ...

    def covering(self, phase: int, region: Region) -> Iterator[tuple[Piece, Where, Where]]:
        """The outputs of `phase` that make up `region`: each with a part of it, and that part's place."""
        ...
