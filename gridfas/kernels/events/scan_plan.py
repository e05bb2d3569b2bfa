"""What the sweep keeps of a tile besides its clocks and fields: the shadow, and the order of its segments."""

from typing import NamedTuple

import numpy as np

from gridfas.kernels.events.batch import ROOM
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.lattice.padded_tile import NEAR_SEAM, NEAR_WALL, SEGMENT, PaddedTile, aligned
from gridfas.kernels.lattice.seams import Seams, copy_fields_across, fill_ghosts, seams_of
from gridfas.kernels.tile_data import Array
from gridfas.rules.rule import Rule

VISIT, FRONT = range(2)  # the slots of `Scan.cursor`
_BAND = 512  # segments, which is about 400 kB of clocks, shadows and state
_CREEP = 32  # segments
_BAND_IN_3D = 1024  # segments
_LAYERS = 6  # of a strip, in a band in 3D
_MOST_UNROLLED = 64  # loads


class _Route(NamedTuple):
    """The way of a sweep through a tile. The fields are those of `Scan`."""

    visits: Array
    band: int
    creep: int


def _route(tile: PaddedTile, has_interior: Array, budget: int) -> _Route:
    """Choose the order in which segments are swept, the width of the band, and how far it creeps at a time."""
    segments = np.flatnonzero(has_interior)
    route = _route_by_strips(tile, segments) if tile.grid.axes == 3 else _Route(segments, _BAND, _CREEP)
    is_small = len(segments) <= 2 * route.band
    is_brief = budget <= 16 * tile.box.size  # with a band, one end of the tile would get all of the window
    if is_small or is_brief:
        whole = max(len(segments), 1)
        return _Route(route.visits, band=whole, creep=whole)
    return route


def _route_by_strips(tile: PaddedTile, segments: Array) -> _Route:
    """Make the route in 3D, which takes one strip of rows through all layers, and then the next.

    Sweeping a band again finds little unless it is several layers deep, and whole layers would not fit the cache.
    """
    layer_cells, row_cells = tile.strides[:2]
    strips = max(round(layer_cells * _LAYERS / (_BAND_IN_3D * SEGMENT)), 1)
    first_cells = (segments - 1) * SEGMENT  # the first segment of an array is slack
    rows = first_cells % layer_cells // row_cells
    strip_of_segment = rows * strips // (layer_cells // row_cells)
    visits = segments[np.argsort(strip_of_segment, kind="stable")]
    creep = max(layer_cells // strips // SEGMENT, _CREEP)
    return _Route(visits, _BAND_IN_3D, creep)


def _shadow(tile: PaddedTile, clock: Array, base: float, until: float) -> Array:
    """Round the clocks to float32, counted from `base`. One that has reached `until` becomes infinite."""
    shadow = aligned(tile.cells, np.float32)
    with np.errstate(over="ignore"):  # a node that never fires
        np.subtract(clock, base, out=shadow, casting="same_kind")
    np.putmask(shadow, clock >= until, np.inf)
    fill_ghosts(tile, shadow)
    return shadow


def _interior_bits(tile: PaddedTile) -> Array:
    """Return a bit for each cell, which is set if it is a node that may fire."""
    interior = tile.blank(bool)
    tile.nodes(interior)[tile.interior] = True
    return np.packbits(interior, bitorder="little")


def _edge_bits(laid: LaidOut) -> Array:
    """Return a bit for each cell, which is set if it is a node near a seam or a wall. Without those, one word of 0."""
    if laid.edge_flags is None:
        return np.zeros(8, np.uint8)
    return np.packbits(laid.edge_flags & (NEAR_SEAM | NEAR_WALL), bitorder="little")


def _any_in_segment(bits: Array) -> Array:
    """Tell for each segment whether the bit of any of its cells is set."""
    return bits.view(np.uint64) != 0


class Scan(NamedTuple):
    """A tile as the sweep sees it."""

    shadow: Array  # the clocks in float32, which doubles the lanes of a scan
    base: float  # the time from which shadows count
    until: float  # the end of the run
    loads: tuple[int, ...] | Array  # `conflicts` again, as a tuple if they are few, so that their loop is unrolled
    conflicts: Array  # the flat offsets of a cell's conflicts
    seams: Seams
    copies_fields: bool  # whether the seams' ghosts copy the fields, as well as the shadow
    interior: Array  # a bit for each cell: whether it may fire
    at_edge: Array  # a bit for each cell: whether it is near a seam or a wall
    has_edge: Array  # for each segment, whether it has such a cell
    awake: Array  # for each segment, whether it may hold a minimum
    nearby: Array  # the offsets of the segments that an event may wake
    stirred: Array  # scratch: the segments that gave events to the batch
    visits: Array  # the segments that have an interior, in the order of the sweep
    band: int  # how many visits are swept again and again
    creep: int  # how many visits the band moves on after each pass
    cursor: Array  # the next VISIT, and the FRONT of the band
    layer: int  # the stride of a layer in 3D, and else 0

    @classmethod
    def of(cls, tile: PaddedTile, laid: LaidOut, clock: Array, until: float, rule: Rule, budget: int) -> "Scan":
        """Prepare the sweep of a tile, whose `clock` is laid out flat.

        This also fills the ghosts of `laid.fields` across the seams, where that lets every event do without tables.
        """
        base = float(tile.nodes(clock).min())
        interior = _interior_bits(tile)
        has_interior = _any_in_segment(interior)
        at_edge = _edge_bits(laid)
        route = _route(tile, has_interior, budget)
        # Every cell is scanned with the offsets of all sublattices. A needless conflict only makes a node wait.
        conflicts = np.unique(np.concatenate(tile.offsets_within(rule.conflict_reach, rule.moore)))
        rounded_down = conflicts // SEGMENT
        rounded_up = (conflicts + SEGMENT - 1) // SEGMENT
        return cls(
            shadow=_shadow(tile, clock, base, until),
            base=base,
            until=until,
            loads=tuple(conflicts.tolist()) if len(conflicts) <= _MOST_UNROLLED else conflicts,
            conflicts=conflicts,
            seams=seams_of(tile),
            copies_fields=copy_fields_across(tile, rule, laid.fields),
            interior=interior,
            at_edge=at_edge,
            has_edge=_any_in_segment(at_edge),
            awake=has_interior,
            nearby=np.unique([rounded_down, rounded_up]),
            stirred=np.zeros(ROOM, np.int64),
            visits=route.visits,
            band=route.band,
            creep=route.creep,
            cursor=np.array([0, route.creep]),
            layer=tile.strides[0] if tile.grid.axes == 3 else 0,
        )
