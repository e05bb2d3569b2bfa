"""Cut a lattice into tiles whose cuts shift from phase to phase."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid, box_of, span_overlaps
from gridfas.geometry.tiling import Piece, Where


class _Link(NamedTuple):
    """A piece, along one axis; it is number `rank` of the `siblings` that leave its source."""

    source: int
    target: int
    in_source: slice
    in_target: slice
    rank: int
    siblings: int


@dataclass(frozen=True)
class _Axis:
    """`count` tiles of `period` blocks each. Each turn shifts the cuts by one block."""

    size: int
    count: int
    period: int
    periodic: bool
    halo: int

    def tiles(self, turn: int) -> int:
        """Between walls, shifted cuts leave a part of a tile at each end."""
        return self.count + (self.count > 1 and turn > 0 and not self.periodic)

    def _clipped(self, low: int, high: int) -> slice:
        return slice(low, high) if self.periodic else slice(max(low, 0), min(high, self.size))

    def owned(self, turn: int, tile: int) -> slice:
        if self.count == 1:
            return slice(0, self.size)
        block = turn + self.period * (tile - (self.tiles(turn) > self.count))
        blocks = self.count * self.period
        return self._clipped(block * self.size // blocks, (block + self.period) * self.size // blocks)

    def held(self, turn: int, tile: int) -> slice:
        span = self.owned(turn, tile)
        return span if self.count == 1 else self._clipped(span.start - self.halo, span.stop + self.halo)

    def near(self, turn: int, first: int, last: int) -> list[int]:
        return sorted({tile % self.tiles(turn) for tile in range(first - 1, last + 2)})

    def cuts(self, turn: int) -> np.ndarray:
        blocks = turn + self.period * np.arange(self.count if self.count > 1 else 0, dtype=object)
        cuts = (blocks * self.size // (self.count * self.period)).astype(np.int64)
        return cuts if self.periodic else cuts[cuts > 0]


@lru_cache(maxsize=4096)
def _leaving(axis: _Axis, turn: int, source: int) -> tuple[_Link, ...]:
    following, owned = (turn + 1) % axis.period, axis.owned(turn, source)
    skip = owned.start - axis.held(turn, source).start
    parts = [
        (target, slice(part.start + skip, part.stop + skip), place)
        for target in axis.near(following, source, source)
        for part, place in span_overlaps(owned, axis.held(following, target), axis.size)
    ]
    return tuple(_Link(source, *part, rank, len(parts)) for rank, part in enumerate(parts))


@lru_cache(maxsize=4096)
def _arriving(axis: _Axis, turn: int, target: int) -> tuple[_Link, ...]:
    before = (turn - 1) % axis.period
    links = (link for source in axis.near(before, target, target) for link in _leaving(axis, before, source))
    return tuple(link for link in links if link.target == target)


def shifts_needed(counts: tuple[int, ...]) -> int:
    """With d axes cut, a node can lie on the rims of d tilings, so d + 1 are needed."""
    return 1 + sum(count > 1 for count in counts)


class LatticeTiling:
    """`counts` tiles along each axis; an axis of one tile is not cut.

    With a `halo` the tiles stay in place, and hold a copy of their neighbours' rims instead.
    """

    def __init__(self, grid: Grid, counts: tuple[int, ...], period: int | None = None, halo: int = 0) -> None:
        self.grid, self.counts, self.halo = grid, counts, halo
        self.period = 1 if halo else period or shifts_needed(counts)
        self.most_slots = 3**grid.ndim
        self._axes = tuple(
            _Axis(size, count, self.period, walls is None, halo)
            for size, count, walls in zip(grid.shape, counts, grid.walls, strict=True)
        )

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """Of the largest tile; others are up to one node shorter."""
        return tuple(-(-axis.size // axis.count) for axis in self._axes)

    @property
    def has_seams(self) -> bool:
        """Some periodic axis is not cut, so a tile is its own neighbour."""
        return any(axis.count == 1 and axis.periodic for axis in self._axes)

    def tiles(self, phase: int) -> int:
        return math.prod(axis.tiles(phase % self.period) for axis in self._axes)

    def _along(self, phase: int, tile: int) -> list[tuple[_Axis, int, int]]:
        turn, places = phase % self.period, []
        for axis in reversed(self._axes):
            tile, place = divmod(tile, axis.tiles(turn))
            places.append((axis, turn, place))
        return places[::-1]

    def region(self, phase: int, tile: int) -> Box:
        spans = (axis.held(turn, place) for axis, turn, place in self._along(phase, tile))
        return box_of([(span.start, span.stop) for span in spans])

    def owned(self, phase: int, tile: int) -> Where:
        spans = ((axis.owned(*at), axis.held(*at)) for axis, *at in self._along(phase, tile))
        return tuple(slice(own.start - held.start, own.stop - held.start) for own, held in spans)

    def _piece(self, phase: int, links: tuple[_Link, ...]) -> Piece:
        source = slot = target = 0
        for axis, link in zip(self._axes, links, strict=True):
            source = source * axis.tiles(phase % self.period) + link.source
            target = target * axis.tiles((phase + 1) % self.period) + link.target
            slot = slot * link.siblings + link.rank
        return Piece(source, slot, target, tuple(x.in_source for x in links), tuple(x.in_target for x in links))

    def outputs(self, phase: int, tile: int) -> list[Piece]:
        choices = (_leaving(*place) for place in self._along(phase, tile))
        return [self._piece(phase, links) for links in itertools.product(*choices)]

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        choices = (_arriving(*place) for place in self._along(phase, tile))
        return [self._piece(phase - 1, links) for links in itertools.product(*choices)]

    def covering(self, phase: int, region: Box) -> Iterator[tuple[Piece, Where, Where]]:
        turn, choices = phase % self.period, []
        for axis, wanted in zip(self._axes, region.slices, strict=True):
            found = []
            first, last = (at * axis.count // axis.size for at in (wanted.start, wanted.stop))
            for source in axis.near(turn, first - 1, last + 1):
                start = axis.held(turn, source).start
                for link in _leaving(axis, turn, source):
                    if not self.halo or link.target == source:  # the others are copies of rims
                        span = slice(start + link.in_source.start, start + link.in_source.stop)
                        found += [(link, *overlap) for overlap in span_overlaps(span, wanted, axis.size)]
            choices.append(found)
        for parts in itertools.product(*choices):
            links, part, place = zip(*parts, strict=True)
            yield self._piece(phase, links), part, place

    def always_frozen(self, rim: int) -> tuple[int, ...] | None:
        """A node that lies on a rim in every tiling, if there is one. It would stop the run."""
        if self.halo:
            return None
        witnesses = []
        for axis in self._axes:
            cuts = [axis.cuts(turn) for turn in range(self.period)]
            # Rims overlap most at the first node of one of them, so only those need a look.
            nodes = np.concatenate([[rim], *cuts]) - rim
            nodes = nodes % axis.size if axis.periodic else np.maximum(nodes, 0)
            turns = np.zeros(len(nodes), np.int64)
            for turn, at in enumerate(cuts):
                laps = np.concatenate([at - axis.size, at, at + axis.size]) if axis.periodic else at
                near = np.searchsorted(laps, nodes + rim, "right") - np.searchsorted(laps, nodes - rim, "right")
                turns |= (near > 0) << turn
            sets, first = np.unique(turns, return_index=True)
            witnesses.append(list(zip(sets.tolist(), nodes[first].tolist(), strict=True)))
        for choice in itertools.product(*witnesses):
            if np.bitwise_or.reduce([turns for turns, _ in choice]) == 2**self.period - 1:
                return tuple(node for _, node in choice)
        return None


def nearest_counts(shape: tuple[int, ...], wish: tuple[int, ...], rim: int, shifting: bool) -> tuple[int, ...]:
    """Tiles along each axis, as near the wished size as keeps the rims of different tilings apart."""

    def nearest(size: int, wished: int) -> int:
        fewer = max(size // wished, 1)
        return min((fewer, fewer + 1), key=lambda count: abs(size / count - wished))

    wanted = tuple(nearest(size, wished) for size, wished in zip(shape, wish, strict=True))
    while True:
        least = 2 * rim * (shifts_needed(wanted) if shifting else 1)
        too_short = [axis for axis, size in enumerate(shape) if wanted[axis] > 1 and size < 2 * least]
        if not too_short:
            return tuple(max(min(count, size // least), 1) for size, count in zip(shape, wanted, strict=True))
        shortest = min(too_short, key=lambda axis: shape[axis])
        wanted = (*wanted[:shortest], 1, *wanted[shortest + 1 :])
