"""The tiled event kernel for lattices: sweep a tile, and fire the nodes that no neighbour precedes.

A band of the tile that fits the cache is swept again and again as it creeps along. The order of events
depends on the clocks alone, which keeps a window's horizon independent of the sample times.
"""

from typing import Any

import numpy as np

from gridfas.kernels.events.batch import BATCH, Batch, Saving, batch_firer
from gridfas.kernels.events.scan import append_minima
from gridfas.kernels.events.scan_plan import Scan, has_triples
from gridfas.kernels.lattice.keys import home_finder, key_finder
from gridfas.kernels.lattice.padded_tile import AT_EDGE, FLAGS, NEAR_SEAM, SEGMENT
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler

u64 = np.uint64


def sweep(compiler: Compiler) -> Any:
    """The kernel that sweeps a tile until it is frozen or its budget is spent."""
    folded = compiler.spec.topology.folded
    triples = has_triples(compiler.rule, bool(compiler.spec.topology.crystal))
    ties_matter = bool(compiler.rule.changing)  # without a state, events commute and equal clocks both fire

    key_of, home_of = key_finder(compiler), home_finder(compiler)
    as_model, fire_batch = compiler.model_maker(), batch_firer(compiler, key_of)

    least = compiler.inline(lambda a, b: a if a < b else b)

    @compiler.inline
    def renew_triples(shadow: Array, index: Any) -> None:
        at, half = index - u64(2), u64(len(shadow) // 2)
        a, b, c = shadow[at], shadow[at + u64(1)], shadow[at + u64(2)]
        for k in range(u64(1), u64(4)):
            shadow[half + at + k] = least(least(a, b), c)
            a, b, c = b, c, shadow[at + k + u64(2)]

    @compiler.inline
    def way_to_ghost(seam: Any, rest: int) -> tuple[int, int]:
        """The offset to a node's ghost along one axis, or 0; and what is left of its index for the later axes."""
        stride, first, length, depth = seam
        place, left = divmod(np.uint32(rest), np.uint32(stride))
        way = int(place < first + depth) - int(place >= first + length - depth) if depth else 0
        return way * length * stride, np.int64(left)  # type: ignore[return-value]

    @compiler.inline
    def copy_to_ghosts(scan: Scan, index: int) -> None:
        """Let the scan see a node's new shadow across the seams, and wake the segments there."""
        x, rest = way_to_ghost(scan.seams[0], index - SEGMENT)
        y, rest = way_to_ghost(scan.seams[1], rest)
        z, _ = way_to_ghost(scan.seams[2], rest)
        for corner in range(1, 8):
            if (x or not corner & 1) and (y or not corner & 2) and (z or not corner & 4):
                ghost = index + x * (corner & 1) + y * (corner >> 1 & 1) + z * (corner >> 2)
                scan.shadow[u64(ghost)] = scan.shadow[u64(index)]
                if triples:
                    renew_triples(scan.shadow, u64(ghost))
                for step in scan.nearby:
                    near = u64(ghost // SEGMENT + step)
                    if near < u64(len(scan.awake)):
                        scan.awake[near] = scan.has_interior[near]

    @compiler.inline
    def keep_earliest(
        cells: Any, clock: Array, keys: Any, conflicts: Array, ready: Array, count: int, tied: bool
    ) -> int:
        """The exact test, for what the scan cannot see: equal shadows, and conflicts across a short seam."""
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
        visit, front = scan.cursor[0], scan.cursor[1]
        visits, events, quiet_passes = len(scan.visits), 0, 0
        sees_seams = scan.seams[0][3] + scan.seams[1][3] + scan.seams[2][3]
        while events < budget and quiet_passes < 2:
            first, end, count, tied, busy, edge = visit, min(front, visits), 0, False, 0, 0
            while count < BATCH and visit < end:
                segment = scan.visits[u64(visit)]
                if awake[u64(segment)]:
                    before = count
                    count, tie = append_minima(scan.shadow, segment * SEGMENT, scan.loads, scan.interior, ready, count)
                    tied |= tie
                    if folded:
                        edge |= scan.has_edge[u64(segment)]
                    awake[u64(segment)] = count > before
                    scan.stirred[u64(busy)] = segment
                    busy += count > before
                visit += 1
            if tied or (edge and not sees_seams):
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
                for i in range(u64(count if triples else 0)):
                    renew_triples(scan.shadow, u64(ready[i]))
                for i in range(u64(count if folded and edge and sees_seams else 0)):
                    if cells[2][FLAGS][ready[i]] & NEAR_SEAM:
                        copy_to_ghosts(scan, np.int64(ready[i]))
                for step in scan.nearby:
                    for i in range(u64(busy)):
                        near = u64(scan.stirred[i] + step)
                        awake[near] = scan.has_interior[near]
                events, quiet_passes = events + count, 0
            if visit == end:
                front += scan.creep
                if front - scan.band >= visits:
                    front, quiet_passes = scan.creep, quiet_passes + 1
                visit = max(front - scan.band, 0)
        return events, True

    return kernel
