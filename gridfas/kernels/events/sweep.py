"""The tiled event kernel for lattices: sweep a tile, and fire the nodes that no neighbour precedes.

A band of the tile that fits the cache is swept again and again as it creeps along. The order of events
depends on the clocks alone, which keeps a window's horizon independent of the sample times.
"""

from typing import Any

import numpy as np

from gridfas.kernels.events.batch import BATCH, Batch, Saving, batch_firer
from gridfas.kernels.events.scan import append_minima
from gridfas.kernels.events.scan_plan import Scan
from gridfas.kernels.lattice.keys import home_finder, key_finder
from gridfas.kernels.lattice.padded_tile import AT_EDGE, FLAGS, NEAR_SEAM, SEGMENT
from gridfas.kernels.lattice.seams import ghost_visitor
from gridfas.kernels.recording import cell_copier
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.fragments import prefetch

u64 = np.uint64
_AHEAD = 16  # segments


def sweep(compiler: Compiler) -> Any:
    """The kernel that sweeps a tile until it is frozen or its budget is spent."""
    folded, in_3d = compiler.spec.topology.folded, compiler.spec.topology.ndim == 3
    ties_matter = bool(compiler.rule.changing)  # without a state, events commute and equal clocks both fire

    key_of, home_of = key_finder(compiler), home_finder(compiler)
    as_model, fire_batch = compiler.model_maker(), batch_firer(compiler, key_of)

    copy_cell = cell_copier(compiler)

    @compiler.inline
    def renew_ghost(what: tuple[Scan, Any], index: int, ghost: int) -> None:
        """Let the scan and the rule see a node across a seam, and wake the segments there."""
        scan, fields = what
        scan.shadow[u64(ghost)] = scan.shadow[u64(index)]
        copy_cell(fields, index, ghost)
        for step in scan.nearby:
            near = u64(ghost // SEGMENT + step)
            if near < u64(len(scan.awake)):
                scan.awake[near] = True

    visit_ghosts = ghost_visitor(compiler, renew_ghost)

    @compiler.inline
    def fetch(scan: Scan, clock: Array, fields: Any, visit: int) -> None:
        """Start on a segment that is about to enter the band. In 3D no processor foresees the jumps between layers."""
        start = scan.visits[u64(min(visit, len(scan.visits) - 1))] * SEGMENT
        for cell in range(0, SEGMENT, 8):
            prefetch(clock, start + cell)
        for cell in range(0, SEGMENT, 16):
            prefetch(scan.shadow, start + scan.layer + cell)
        prefetch((fields + (clock,))[0], start + scan.layer)  # noqa: RUF005 (there may be no field)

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
                    if in_3d and visit >= front - scan.creep:
                        fetch(scan, clock, cells[0], visit + _AHEAD)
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
                needs_tables = 0 if scan.copies_fields else edge
                at_hand = (cells[0], cells[1], cells[2][:AT_EDGE] + (needs_tables,))  # noqa: RUF005
                if not fire_batch(model, at_hand, clock, keys, saving, batch, count):
                    scan.cursor[0], scan.cursor[1] = first, front
                    return events, False
                for i in range(u64(count)):
                    index, due = ready[i], later[i]
                    clock[index] = due
                    scan.shadow[index] = due - scan.base if due < scan.until else np.inf
                for i in range(u64(count if folded and edge and sees_seams else 0)):
                    if scan.at_edge[u64(ready[i] >> 3)] >> (ready[i] & 7) & 1:
                        visit_ghosts(scan.seams, np.int64(ready[i]), (scan, cells[0]))
                for step in scan.nearby:
                    for i in range(u64(busy)):
                        awake[u64(scan.stirred[i] + step)] = True
                events, quiet_passes = events + count, 0
            if visit == end:
                front += scan.creep
                if front - scan.band >= visits:
                    front, quiet_passes = scan.creep, quiet_passes + 1
                visit = max(front - scan.band, 0)
        return events, True

    return kernel
