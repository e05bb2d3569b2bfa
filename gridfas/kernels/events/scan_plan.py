"""What the sweep keeps of a tile besides its clocks and fields: the shadow, and the order of its segments."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.events.batch import ROOM
from gridfas.kernels.lattice.padded_tile import NEAR_SEAM, NEAR_WALL, SEGMENT, PaddedTile, aligned
from gridfas.kernels.tile_data import Array
from gridfas.rules.rule import Rule

_BAND, _CREEP = 512, 32  # segments; a band is about 400 kB of clocks, shadows and state
_BAND_IN_3D, _LAYERS = 1024, 6  # a band in 3D is this many segments, and this many layers of a strip
_MOST_UNROLLED = 64  # loads


def has_triples(rule: Rule, is_crystal: bool) -> bool:
    """Whether the shadow has a second half, with the least of each cell and the two beside it.

    A wide neighbourhood is mostly runs along the last axis, and one load from that half stands for three.
    """
    return not is_crystal and (rule.conflict_reach > 2 or rule.moore)


def _loads(conflicts: Array, triples_at: int) -> list[int]:
    """Offsets into the shadow that cover the sorted `conflicts`, and nothing else."""
    loads = []
    for _, members in itertools.groupby(enumerate(conflicts.tolist()), lambda pair: pair[1] - pair[0]):
        run = [offset for _, offset in members]
        centres = sorted({*run[1:-1:3], run[-2]}) if triples_at and len(run) >= 3 else []
        loads += [triples_at + centre for centre in centres] or run
    return loads


def _visits(tile: PaddedTile, has_interior: Array) -> tuple[Array, int, int]:
    """The segments in the order of the sweep, its band, and how far the band creeps at a time.

    Sweeping a band again finds little unless it is several layers deep. Whole layers in 3D would not fit the cache, so
    the sweep takes one strip of rows through all layers, and then the next.
    """
    segments = np.flatnonzero(has_interior)
    if tile.grid.axes < 3:
        return segments, _BAND, _CREEP
    layer, row = tile.strides[:2]
    strips = max(round(layer * _LAYERS / (_BAND_IN_3D * SEGMENT)), 1)
    rows = (segments - 1) * SEGMENT % layer // row
    strip = rows * strips // (layer // row)
    return segments[np.argsort(strip, kind="stable")], _BAND_IN_3D, max(layer // strips // SEGMENT, _CREEP)


def _seams(tile: PaddedTile) -> tuple[tuple[int, int, int, int], ...]:
    """For each of three axes: its stride, its first node, its length, and how many cells its seam's ghosts copy.

    That is 0 without a seam, and on every axis if one is so short that a node would have several ghosts along it.
    """
    axes = [(tile.strides[axis], tile.pads[axis], tile.box.shape[axis], axis) for axis in range(tile.grid.axes)]
    short = any(tile.is_seam(axis) and length < 2 * tile.rim for _, _, length, axis in axes)
    seams = [(*place, tile.rim * (tile.is_seam(axis) and not short)) for *place, axis in axes]
    return (*seams, *[(1, 0, 0, 0)] * 3)[:3]  # type: ignore[return-value]


class Scan(NamedTuple):
    """A tile as the sweep sees it. The shadow is its clocks in float32, which doubles the lanes of a scan."""

    shadow: Array
    base: float  # shadows count from here
    until: float
    loads: Any  # offsets into the shadow
    conflicts: Array
    seams: Any
    interior: Array  # a bit a cell
    has_interior: Array  # by segment, as are the next two
    has_edge: Array
    awake: Array
    nearby: Array  # the segments that an event may wake, as offsets
    stirred: Array
    visits: Array
    band: int
    creep: int
    cursor: Array  # the next visit, and the band's front

    @classmethod
    def of(cls, tile: PaddedTile, clock: Array, flags: Array, until: float, rule: Rule, budget: int) -> "Scan":
        base, triples_at = float(tile.nodes(clock).min()), tile.cells * has_triples(rule, bool(tile.grid.crystal))
        shadow = aligned(tile.cells + triples_at, np.dtype(np.float32))
        own, triples = shadow[: tile.cells], shadow[tile.cells + 1 : -1]
        with np.errstate(over="ignore"):  # a node that never fires
            np.subtract(clock, base, out=own, casting="same_kind")
        np.putmask(own, clock >= until, np.inf)
        seams = _seams(tile)
        for axis, (_, first, length, depth) in enumerate(seams[: tile.grid.axes]):
            along = np.moveaxis(tile.padded(own), axis, 0)
            along[first - depth : first] = along[first + length - depth : first + length]
            along[first + length : first + length + depth] = along[first : first + depth]
        if triples_at:
            np.minimum(np.minimum(own[:-2], own[2:], out=triples), own[1:-1], out=triples)
        interior = tile.blank(bool)
        tile.nodes(interior)[tile.interior] = True
        bits = np.packbits(interior, bitorder="little")
        has_interior = bits.view(np.uint64) != 0
        near = np.packbits(flags & (NEAR_SEAM | NEAR_WALL)).view(np.uint64) if len(flags) > 1 else flags
        # Every cell is scanned with the offsets of all sublattices. A needless conflict only makes a node wait.
        conflicts = np.unique(np.concatenate(tile.offsets_within(rule.conflict_reach, rule.moore)))
        loads = _loads(conflicts, triples_at)
        nearby = np.unique([conflicts // SEGMENT, -(-conflicts // SEGMENT)])
        visits, band, creep = _visits(tile, has_interior)
        if len(visits) <= 2 * band or budget <= 16 * tile.box.size:  # one end would get all of the window
            band = creep = max(len(visits), 1)
        return cls(
            shadow, base, until, tuple(loads) if len(loads) <= _MOST_UNROLLED else np.array(loads), conflicts, seams,
            bits, has_interior, near != 0, has_interior.copy(), nearby, np.zeros(ROOM, np.int64), visits, band,
            creep, np.array([0, creep]),
        )  # fmt: skip
