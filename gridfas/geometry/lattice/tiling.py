"""Cut a lattice into tiles whose cuts shift from phase to phase.

Each axis is cut by itself. A tile is then one span of each axis, and so is a piece.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from gridfas.geometry.lattice.boxes import Box, Grid, box_of, span_overlaps
from gridfas.geometry.tiling import Piece, Region, Where


class _AxisPiece(NamedTuple):
    """The extent of a piece along one axis. Its first fields are those of `Piece`."""

    source: int
    target: int
    in_source: slice
    in_target: slice
    rank: int  # its number among those that leave its source
    siblings: int  # how many leave its source, with itself


@dataclass(frozen=True)
class _Axis:
    """The cuts of one axis. A tile is `period` blocks long, and each turn shifts the cuts by one block.

    Attributes:
        size: The length of the axis.
        count: The number of tiles in the first turn.
        period: The number of turns.
        periodic: Whether the axis wraps around. If not, it ends at two walls.
        halo: How many of its neighbours' nodes a tile holds a copy of, at each end.
    """

    size: int
    count: int
    period: int
    periodic: bool
    halo: int

    def _has_split_tile(self, turn: int) -> bool:
        """Tell whether the shifted cuts leave a part of a tile at each wall."""
        return self.count > 1 and turn > 0 and not self.periodic

    def tiles(self, turn: int) -> int:
        """Return the number of tiles in a turn."""
        if self._has_split_tile(turn):
            return self.count + 1
        return self.count

    def _clipped(self, low: int, high: int) -> slice:
        """Return the span from `low` to `high`, without what lies beyond a wall."""
        if self.periodic:
            return slice(low, high)
        return slice(max(low, 0), min(high, self.size))

    def owned(self, turn: int, tile: int) -> slice:
        """Return the span between a tile's two cuts. On a periodic axis it may pass the end."""
        if self.count == 1:
            return slice(0, self.size)
        first_block = turn + self.period * tile
        if self._has_split_tile(turn):  # then tile 0 ends at the first cut
            first_block -= self.period
        blocks = self.count * self.period
        low = first_block * self.size // blocks
        high = (first_block + self.period) * self.size // blocks
        return self._clipped(low, high)

    def held(self, turn: int, tile: int) -> slice:
        """Return the span that a tile holds: its own nodes and its halo."""
        span = self.owned(turn, tile)
        if self.count == 1:
            return span
        return self._clipped(span.start - self.halo, span.stop + self.halo)

    def tiles_near(self, turn: int, first: int, last: int) -> list[int]:
        """List the tiles from `first` to `last` and one more on each side, wrapping around."""
        tiles = self.tiles(turn)
        return sorted({tile % tiles for tile in range(first - 1, last + 2)})

    def cuts(self, turn: int) -> np.ndarray:
        """Return the coordinate of the first node after each cut of a turn."""
        count = self.count if self.count > 1 else 0
        # These are Python's integers, since the product below may not fit in 64 bits.
        blocks = turn + self.period * np.arange(count, dtype=object)
        cuts = (blocks * self.size // (self.count * self.period)).astype(np.int64)
        return cuts if self.periodic else cuts[cuts > 0]

    def frozen_turns(self, rim: int) -> dict[int, int]:
        """Find the combinations of turns in which one coordinate of this axis is frozen, if rims are `rim` thick.

        A combination may be left out if a larger one that is returned contains it.

        Returns:
            A dict from each combination, as a mask with a bit for each turn, to a coordinate that is frozen in just
            those turns.
        """
        cuts_by_turn = [self.cuts(turn) for turn in range(self.period)]
        # Rims overlap most at the first node of one of them, so only those need a look.
        nodes = np.concatenate([[rim], *cuts_by_turn]) - rim
        nodes = nodes % self.size if self.periodic else np.maximum(nodes, 0)
        masks = np.zeros(len(nodes), np.int64)
        for turn, cuts in enumerate(cuts_by_turn):
            if self.periodic:
                cuts = np.concatenate([cuts - self.size, cuts, cuts + self.size])
            first_near = np.searchsorted(cuts, nodes - rim, "right")
            first_beyond = np.searchsorted(cuts, nodes + rim, "right")
            masks[first_beyond > first_near] |= 1 << turn
        distinct, examples = np.unique(masks, return_index=True)
        return dict(zip(distinct.tolist(), nodes[examples].tolist(), strict=True))


@lru_cache(maxsize=4096)
def _leaving(axis: _Axis, turn: int, source: int) -> tuple[_AxisPiece, ...]:
    """Return the pieces that a tile writes, along one axis."""
    next_turn = (turn + 1) % axis.period
    owned = axis.owned(turn, source)
    halo_before = owned.start - axis.held(turn, source).start
    overlaps = []
    for target in axis.tiles_near(next_turn, source, source):
        held = axis.held(next_turn, target)
        for part, in_target in span_overlaps(owned, held, axis.size):
            in_source = slice(part.start + halo_before, part.stop + halo_before)
            overlaps.append((target, in_source, in_target))
    return tuple(
        _AxisPiece(source, target, in_source, in_target, rank, siblings=len(overlaps))
        for rank, (target, in_source, in_target) in enumerate(overlaps)
    )


@lru_cache(maxsize=4096)
def _arriving(axis: _Axis, turn: int, target: int) -> tuple[_AxisPiece, ...]:
    """Return the pieces that a tile reads, along one axis."""
    turn_before = (turn - 1) % axis.period
    pieces = []
    for source in axis.tiles_near(turn_before, target, target):
        for piece in _leaving(axis, turn_before, source):
            if piece.target == target:
                pieces.append(piece)
    return tuple(pieces)


def _covering(axis: _Axis, turn: int, wanted: slice) -> list[tuple[_AxisPiece, slice, slice]]:
    """List the pieces that leave a turn and overlap the span `wanted` of one axis.

    Each comes with two slices of the overlap: where it lies in the piece, and where it lies in `wanted`.
    """
    first = wanted.start * axis.count // axis.size
    last = wanted.stop * axis.count // axis.size
    found = []
    for source in axis.tiles_near(turn, first - 1, last + 1):
        start = axis.held(turn, source).start
        for piece in _leaving(axis, turn, source):
            if axis.halo and piece.target != source:
                continue  # it is a copy of a rim
            span = slice(start + piece.in_source.start, start + piece.in_source.stop)
            for part, place in span_overlaps(span, wanted, axis.size):
                found.append((piece, part, place))
    return found


def shifts_needed(counts: tuple[int, ...]) -> int:
    """Return how many tilings it takes to free every node, with `counts` tiles along each axis.

    With d axes cut, a node can lie on the rims of d tilings, so d + 1 are needed.
    """
    cut_axes = [count for count in counts if count > 1]
    return len(cut_axes) + 1


class LatticeTiling:
    """The tiles of a lattice in every phase, numbered in row-major order. `Tiling` describes its methods.

    Args:
        grid: The lattice.
        counts: The number of tiles along each axis. An axis of one tile is not cut.
        period: The number of tilings. The default is the fewest that free every node.
        halo: If it is not 0, the tiles stay in place, and hold a copy of their neighbours' rims that is this thick.
    """

    def __init__(self, grid: Grid, counts: tuple[int, ...], period: int | None = None, halo: int = 0) -> None:
        self.grid = grid
        self.counts = counts
        self.halo = halo
        if halo:
            self.period = 1
        else:
            self.period = period or shifts_needed(counts)
        self.most_slots = 3**grid.ndim
        self._axes = tuple(
            _Axis(size, count, self.period, periodic=walls is None, halo=halo)
            for size, count, walls in zip(grid.shape, counts, grid.walls, strict=True)
        )

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """The shape of the largest tile of the first phase, without any halo."""
        return tuple((axis.size + axis.count - 1) // axis.count for axis in self._axes)

    @property
    def has_seams(self) -> bool:
        """Whether some periodic axis is not cut, so that a tile is its own neighbour."""
        return any(axis.count == 1 and axis.periodic for axis in self._axes)

    def tiles(self, phase: int) -> int:
        """Return the number of tiles in a phase."""
        turn = phase % self.period
        return math.prod(axis.tiles(turn) for axis in self._axes)

    def line_up(self) -> list[npt.NDArray[np.float64]]:
        """Spread each turn's tiles evenly between 0 and 1, in the order of their numbers."""
        counts = [self.tiles(turn) for turn in range(self.period)]
        return [(np.arange(count) + 0.5) / count for count in counts]

    def _positions(self, turn: int, tile: int) -> list[tuple[_Axis, int]]:
        """List each axis with a tile's number along it."""
        positions = []
        for axis in reversed(self._axes):
            tile, position = divmod(tile, axis.tiles(turn))
            positions.append((axis, position))
        return positions[::-1]

    def region(self, phase: int, tile: int) -> Box:
        """Return the box that a tile holds, with its halo."""
        turn = phase % self.period
        spans = [axis.held(turn, at) for axis, at in self._positions(turn, tile)]
        return box_of([(span.start, span.stop) for span in spans])

    def owned(self, phase: int, tile: int) -> Where:
        """Return the part of a tile's box that is not halo."""
        turn = phase % self.period
        spans = []
        for axis, at in self._positions(turn, tile):
            owned = axis.owned(turn, at)
            start = axis.held(turn, at).start
            spans.append(slice(owned.start - start, owned.stop - start))
        return tuple(spans)

    def _piece(self, phase: int, extents: tuple[_AxisPiece, ...]) -> Piece:
        """Put together a piece that leaves `phase`, from its extent along each axis."""
        turn = phase % self.period
        next_turn = (phase + 1) % self.period
        source = slot = target = 0
        for axis, extent in zip(self._axes, extents, strict=True):
            source = source * axis.tiles(turn) + extent.source
            target = target * axis.tiles(next_turn) + extent.target
            slot = slot * extent.siblings + extent.rank
        in_source = tuple(extent.in_source for extent in extents)
        in_target = tuple(extent.in_target for extent in extents)
        return Piece(source, slot, target, in_source, in_target)

    def outputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces that a tile hands to the next phase."""
        turn = phase % self.period
        by_axis = [_leaving(axis, turn, at) for axis, at in self._positions(turn, tile)]
        return [self._piece(phase, extents) for extents in itertools.product(*by_axis)]

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces of the phase before that make up a tile."""
        turn = phase % self.period
        by_axis = [_arriving(axis, turn, at) for axis, at in self._positions(turn, tile)]
        return [self._piece(phase - 1, extents) for extents in itertools.product(*by_axis)]

    def covering(self, phase: int, region: Region) -> Iterator[tuple[Piece, Where, Where]]:
        """Yield each piece that a phase writes and that holds nodes of a box.

        Each comes with two indices of those nodes: where they lie in the piece, and where they lie in the box.
        """
        assert isinstance(region, Box)
        turn = phase % self.period
        by_axis = []
        for axis, wanted in zip(self._axes, region.slices, strict=True):
            by_axis.append(_covering(axis, turn, wanted))
        for overlaps in itertools.product(*by_axis):
            extents, part, place = zip(*overlaps, strict=True)
            yield self._piece(phase, extents), part, place

    def always_frozen(self, rim: int) -> tuple[int, ...] | None:
        """Return the position of a node that lies on a rim in every tiling, if there is one. It would stop the run."""
        if self.halo:
            return None
        every_turn = 2**self.period - 1
        by_axis = [axis.frozen_turns(rim).items() for axis in self._axes]
        for choice in itertools.product(*by_axis):
            masks, position = zip(*choice, strict=True)
            # A node is frozen in a turn if any of its coordinates is.
            if np.bitwise_or.reduce(masks) == every_turn:
                return position
        return None


def _nearest_count(size: int, wished_side: int) -> int:
    """Return the number of tiles along an axis that brings their length closest to the wished one."""
    fewer = max(size // wished_side, 1)
    return min(fewer, fewer + 1, key=lambda count: abs(size / count - wished_side))


def nearest_counts(shape: tuple[int, ...], wish: tuple[int, ...], rim: int, shifting: bool) -> tuple[int, ...]:
    """Return the number of tiles along each axis that comes nearest to tiles of the shape `wish`.

    Tiles are kept so long that the rims of different tilings stay apart. An axis that is too short for two such tiles
    is not cut.

    Args:
        shape: The shape of the lattice.
        wish: The wished shape of a tile.
        rim: The thickness of a rim.
        shifting: Whether the cuts shift from phase to phase.
    """
    counts = [_nearest_count(size, side) for size, side in zip(shape, wish, strict=True)]
    while True:
        tilings = shifts_needed(tuple(counts)) if shifting else 1
        least_side = 2 * rim * tilings
        cut_axes = [axis for axis, count in enumerate(counts) if count > 1]
        too_short = [axis for axis in cut_axes if shape[axis] < 2 * least_side]
        if not too_short:
            break
        # With one cut axis fewer, fewer tilings are needed, and the other axes may then be long enough.
        counts[min(too_short, key=lambda axis: shape[axis])] = 1
    most = [max(size // least_side, 1) for size in shape]
    return tuple(map(min, counts, most))
