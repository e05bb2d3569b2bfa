"""The tiled event kernel for lattices: sweep a tile, and fire the nodes that no neighbour precedes.

A band of the tile that fits the cache is swept again and again as it creeps along. The order of events
depends on the clocks alone, which keeps a window's horizon independent of the sample times.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.events.batch import BATCH, ROOM, Batch, Saving, batch_firer
from gridfas.kernels.events.scan import append_minima
from gridfas.kernels.lattice_keys import home_finder, key_finder
from gridfas.kernels.padded_tile import AT_EDGE, FLAGS, NEAR_SEAM, NEAR_WALL, SEGMENT, PaddedTile
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.rule import Rule

_BAND = 512  # segments: about 400 kB of clocks, shadows and state
_DEEP_BAND = 4096
_CREEP = 32
_MOST_UNROLLED = 64  # conflicts
u64 = np.uint64


def _band_and_creep(tile: PaddedTile) -> tuple[int, int]:
    """In segments. Sweeping a band again finds little unless it is several layers deep, which in 3D is a lot."""
    layer = tile.strides[0] // SEGMENT if tile.grid.axes == 3 else 0
    return max(_BAND, min(16 * layer, _DEEP_BAND), 4 * layer), max(_CREEP, layer)


class Scan(NamedTuple):
    """What the sweep keeps of a tile besides its clocks and fields."""

    shadow: Array
    base: float  # shadows count from here
    until: float
    conflicts: Any
    interior: Array  # a bit a cell
    has_interior: Array  # by segment, as are the next two
    has_edge: Array
    awake: Array
    nearby: Array  # the segments that an event may wake, as offsets
    stirred: Array
    band: int
    creep: int
    cursor: Array  # the next segment, and the band's front

    @classmethod
    def of(
        cls, tile: PaddedTile, clock: np.ndarray, flags: np.ndarray, until: float, rule: Rule, budget: int
    ) -> "Scan":
        base = float(tile.nodes(clock).min())
        shadow = tile.blank(np.float32)
        with np.errstate(over="ignore"):  # a node that never fires
            np.subtract(clock, base, out=shadow, casting="same_kind")
        shadow[clock >= until] = np.inf
        interior = tile.blank(bool)
        tile.nodes(interior)[tile.interior] = True
        bits = np.packbits(interior, bitorder="little")
        has_interior = bits.view(u64) != 0
        near = flags & (NEAR_SEAM | NEAR_WALL)
        has_edge = near.reshape(-1, SEGMENT).any(axis=1) if len(flags) > 1 else np.zeros(1, bool)
        # Every cell is scanned with the offsets of all sublattices. A needless conflict only makes a node wait.
        conflicts = np.unique(np.concatenate(tile.offsets_within(rule.conflict_reach, rule.moore)))
        listed = tuple(conflicts.tolist()) if len(conflicts) <= _MOST_UNROLLED else conflicts
        nearby = np.unique([conflicts // SEGMENT, -(-conflicts // SEGMENT)])
        band, creep = _band_and_creep(tile)
        if len(has_interior) <= 2 * band or budget <= 16 * tile.box.size:  # one end would get all of the window
            band = creep = len(has_interior)
        return cls(
            shadow, base, until, listed, bits, has_interior, has_edge, has_interior.copy(),
            nearby, np.zeros(ROOM, np.int64), band, creep, np.array([0, creep]),
        )  # fmt: skip


def sweep(compiler: Compiler) -> Any:
    """The kernel that sweeps a tile until it is frozen or its budget is spent."""
    folded = compiler.spec.topology.folded
    ties_matter = bool(compiler.rule.changing)  # without a state, events commute and equal clocks both fire

    key_of, home_of = key_finder(compiler), home_finder(compiler)
    as_model, fire_batch = compiler.model_maker(), batch_firer(compiler, key_of)

    @compiler.inline
    def keep_earliest(
        cells: Any, clock: Array, keys: Any, conflicts: Array, ready: Array, count: int, tied: bool
    ) -> int:
        """The exact test, for what the scan cannot see: equal shadows, and conflicts across a seam."""
        kept = 0
        for i in range(count):
            index, earliest = ready[i], True
            if tied or (folded and cells[2][FLAGS][index] & NEAR_SEAM):
                for step in conflicts:
                    other = home_of(cells, index + step)
                    earliest &= clock[index] <= clock[other]
                    if ties_matter and clock[index] == clock[other]:
                        earliest &= key_of(keys, index) <= key_of(keys, other)
            ready[kept] = index
            kept += earliest
        return kept

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        clock: Array,
        keys: Any,
        saving: Saving,
        batch: Batch,
        scan: Scan,
        budget: int,
    ) -> tuple[int, bool]:
        """Returns the events fired, and False if it must be called again with room for more frames."""
        model, ready, later, awake = as_model(constants), batch.ready, batch.later, scan.awake
        segment, front = scan.cursor[0], scan.cursor[1]
        segments, events, quiet_passes = len(awake), 0, 0
        while events < budget and quiet_passes < 2:
            first, end, count, tied, busy, edge = segment, min(front, segments), 0, False, 0, 0
            while count < BATCH and segment < end:
                if awake[u64(segment)]:
                    before = count
                    count, tie = append_minima(
                        scan.shadow, segment * SEGMENT, scan.conflicts, scan.interior, ready, count
                    )
                    tied |= tie
                    if folded and scan.has_edge[u64(segment)]:
                        for i in range(u64(before), u64(count)):
                            edge |= cells[2][FLAGS][ready[i]] & (NEAR_SEAM | NEAR_WALL)
                    awake[u64(segment)] = count > before
                    scan.stirred[u64(busy)] = segment
                    busy += count > before
                segment += 1
            if tied or edge & NEAR_SEAM:
                count = keep_earliest(cells, clock, keys, scan.conflicts, ready, count, tied)
            count = min(count, budget - events)
            if count:
                at_hand = (cells[0], cells[1], cells[2][:AT_EDGE] + (edge,))  # noqa: RUF005 (Numba cannot unpack here)
                if not fire_batch(model, at_hand, clock, keys, saving, batch, count):
                    scan.cursor[0], scan.cursor[1] = first, front
                    return events, False
                for i in range(u64(count)):
                    index, due = ready[i], later[i]
                    clock[index] = due
                    scan.shadow[index] = due - scan.base if due < scan.until else np.inf
                for step in scan.nearby:
                    for i in range(u64(busy)):
                        near = u64(scan.stirred[i] + step)
                        awake[near] = scan.has_interior[near]
                events, quiet_passes = events + count, 0
            if segment == end:
                front += scan.creep
                if front - scan.band >= segments:
                    front, quiet_passes = scan.creep, quiet_passes + 1
                segment = max(front - scan.band, 0)
        return events, True

    return kernel
