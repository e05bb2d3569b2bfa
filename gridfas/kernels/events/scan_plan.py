"""What the sweep keeps of a tile besides its clocks and fields: the shadow, and the order of its segments."""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.events.batch import ROOM
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.lattice.padded_tile import FLAGS, NEAR_SEAM, NEAR_WALL, SEGMENT, PaddedTile, aligned
from gridfas.kernels.lattice.seams import Seams, copy_fields_across, fill_ghosts, seams_of
from gridfas.kernels.tile_data import Array
from gridfas.rules.rule import Rule

_BAND, _CREEP = 512, 32  # segments; a band is about 400 kB of clocks, shadows and state
_BAND_IN_3D, _LAYERS = 1024, 6  # a band in 3D is this many segments, and this many layers of a strip
_MOST_UNROLLED = 64  # loads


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


class Scan(NamedTuple):
    """A tile as the sweep sees it. The shadow is its clocks in float32, which doubles the lanes of a scan."""

    shadow: Array
    base: float  # shadows count from here
    until: float
    loads: Any  # the conflicts, as a tuple if they are few
    conflicts: Array
    seams: Seams
    copies_fields: bool  # to the seams' ghosts
    interior: Array  # a bit a cell, as is the next
    at_edge: Array
    has_edge: Array  # by segment, as is the next
    awake: Array
    nearby: Array  # the segments that an event may wake, as offsets
    stirred: Array
    visits: Array
    band: int
    creep: int
    cursor: Array  # the next visit, and the band's front
    layer: int  # its stride in 3D, and else 0

    @classmethod
    def of(cls, tile: PaddedTile, laid: LaidOut, clock: Array, until: float, rule: Rule, budget: int) -> "Scan":
        base, shadow = float(tile.nodes(clock).min()), aligned(tile.cells, np.dtype(np.float32))
        with np.errstate(over="ignore"):  # a node that never fires
            np.subtract(clock, base, out=shadow, casting="same_kind")
        np.putmask(shadow, clock >= until, np.inf)
        fill_ghosts(tile, shadow)
        interior = tile.blank(bool)
        tile.nodes(interior)[tile.interior] = True
        bits = np.packbits(interior, bitorder="little")
        has_interior = bits.view(np.uint64) != 0
        flags = laid.links[FLAGS]
        at_edge = np.packbits(flags & (NEAR_SEAM | NEAR_WALL), bitorder="little")
        has_edge = (at_edge.view(np.uint64) if len(flags) > 1 else flags) != 0
        # Every cell is scanned with the offsets of all sublattices. A needless conflict only makes a node wait.
        conflicts = np.unique(np.concatenate(tile.offsets_within(rule.conflict_reach, rule.moore)))
        loads = tuple(conflicts.tolist()) if len(conflicts) <= _MOST_UNROLLED else conflicts
        nearby = np.unique([conflicts // SEGMENT, -(-conflicts // SEGMENT)])
        visits, band, creep = _visits(tile, has_interior)
        if len(visits) <= 2 * band or budget <= 16 * tile.box.size:  # one end would get all of the window
            band = creep = max(len(visits), 1)
        return cls(
            shadow, base, until, loads, conflicts, seams_of(tile), copy_fields_across(tile, rule, laid.fields), bits,
            at_edge, has_edge, has_interior, nearby, np.zeros(ROOM, np.int64), visits, band,
            creep, np.array([0, creep]), tile.strides[0] * (tile.grid.axes == 3),
        )  # fmt: skip
