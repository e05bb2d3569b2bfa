"""The compiled loop that sweeps a lattice's tile, and fires the nodes whose clocks precede all their conflicts.

The tile is scanned for such minima a *segment* of 64 cells at a time (see `scan.py`). No two minima conflict, so they
fire together in batches. A segment that has none sleeps until an event nearby wakes it. A *band* of segments that fits
the cache is swept again and again as it creeps along the tile. The tile is frozen once the band has twice reached its
end with no event since.

The order of events depends on the clocks alone, which keeps a window's horizon independent of the sample times.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.cell_copies import cell_copier
from gridfas.kernels.events.batch import BATCH, EventBatch, Saving, batch_firer
from gridfas.kernels.events.scan import append_minima
from gridfas.kernels.events.scan_plan import FRONT, VISIT, Scan
from gridfas.kernels.lattice.keys import home_finder, key_finder
from gridfas.kernels.lattice.padded_tile import AT_EDGE, FLAGS, NEAR_SEAM, SEGMENT
from gridfas.kernels.lattice.seams import ghost_visitor
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.fragments import prefetch
from gridfas.rules.compiled.node_type import FIELDS, KERNEL_ARRAYS, LINKS

u64 = np.uint64
_AHEAD = 16  # segments; their cells are fetched this far ahead


class Minima(NamedTuple):
    """What the scan of some segments has found."""

    nodes: int  # how many it has put in the batch
    segments: int  # how many segments they lie in, which are listed in `Scan.stirred`
    tied: bool  # whether the shadow of one of them equals that of a conflict
    near_edge: int  # not 0 if a scanned segment has a node near a seam or a wall
    next_visit: int  # where the scan stopped


def _minima_gatherer(compiler: Compiler) -> Any:
    """Build the function that fills a batch with the minima of the shadow."""
    folded = compiler.spec.topology.folded
    in_3d = compiler.spec.topology.ndim == 3

    @compiler.inline
    def fetch(scan: Scan, clock: Array, fields: Any, visit: int) -> None:
        """Prefetch a segment that is about to enter the band. In 3D no processor foresees the jumps between layers."""
        segment = scan.visits[u64(min(visit, len(scan.visits) - 1))]
        start = segment * SEGMENT
        for cell in range(0, SEGMENT, 8):
            prefetch(clock, start + cell)
        for cell in range(0, SEGMENT, 16):
            prefetch(scan.shadow, start + scan.layer + cell)
        first_field = (fields + (clock,))[0]  # noqa: RUF005 (there may be no field)
        prefetch(first_field, start + scan.layer)

    @compiler.inline
    def gather(scan: Scan, clock: Array, fields: Any, ready: Array, visit: int, front: int) -> Minima:
        """Scan the awake segments from `visit` on, until `ready` holds a batch or the band's `front` is reached."""
        end = min(front, len(scan.visits))
        count = 0
        stirred = 0
        tied = False
        near_edge = 0
        while count < BATCH and visit < end:
            segment = scan.visits[u64(visit)]
            if scan.awake[u64(segment)]:
                if in_3d and visit >= front - scan.creep:
                    fetch(scan, clock, fields, visit + _AHEAD)
                before = count
                count, tie = append_minima(scan.shadow, segment * SEGMENT, scan.loads, scan.interior, ready, count)
                tied |= tie
                if folded:
                    near_edge |= scan.has_edge[u64(segment)]
                has_minima = count > before
                scan.awake[u64(segment)] = has_minima
                scan.stirred[u64(stirred)] = segment
                stirred += has_minima  # written always and kept only then, which spares a branch
            visit += 1
        return Minima(count, stirred, tied, near_edge, visit)

    return gather


def _exact_tester(compiler: Compiler, key_of: Any) -> Any:
    """Build the function that tests the scan's minima against the real clocks, and drops the false ones.

    The scan cannot order equal shadows. Nor can it see across a seam that is too short for its ghosts to be copies.
    """
    home_of = home_finder(compiler)
    folded = compiler.spec.topology.folded
    ties_matter = bool(compiler.rule.changing)  # without a state, events commute and equal clocks both fire

    @compiler.inline
    def keep_earliest(cells: Any, clock: Array, keys: Any, conflicts: Array, ready: Array, found: Minima) -> int:
        """Drop from `ready` each node that a conflict precedes after all, and count those that are left."""
        kept = 0
        for i in range(found.nodes):
            index = ready[i]
            is_earliest = True
            if found.tied or (folded and cells[LINKS][FLAGS][index] & NEAR_SEAM):
                for step in conflicts:
                    other = home_of(cells, index + step)
                    is_earliest &= clock[index] <= clock[other]
                    if ties_matter and clock[index] == clock[other]:
                        is_earliest &= key_of(keys, index) <= key_of(keys, other)
            ready[kept] = index
            kept += is_earliest
        return kept

    return keep_earliest


def _clock_setter(compiler: Compiler) -> Any:
    """Build the function that brings the clocks, the shadow and the seams' ghosts up to date after a batch."""
    folded = compiler.spec.topology.folded
    copy_cell = cell_copier(compiler)

    @compiler.inline
    def renew_ghost(what: tuple[Scan, Any], index: int, ghost: int) -> None:
        """Copy a node to its ghost across a seam, for the scan and the rule to see, and wake the segments there."""
        scan, fields = what
        scan.shadow[u64(ghost)] = scan.shadow[u64(index)]
        copy_cell(fields, index, ghost)
        for step in scan.nearby:
            near = u64(ghost // SEGMENT + step)
            if near < u64(len(scan.awake)):
                scan.awake[near] = True

    visit_ghosts = ghost_visitor(compiler, renew_ghost)

    @compiler.inline
    def set_clocks(scan: Scan, clock: Array, fields: Any, batch: EventBatch, count: int, has_ghosts: bool) -> None:
        """Give the `count` nodes of a fired batch their next clocks. With `has_ghosts`, some may lie beside a seam."""
        for i in range(u64(count)):
            index = batch.ready[i]
            due = batch.later[i]
            clock[index] = due
            scan.shadow[index] = due - scan.base if due < scan.until else np.inf
        if folded and has_ghosts:
            for i in range(u64(count)):
                index = batch.ready[i]
                edge_bits = scan.at_edge[u64(index >> 3)]
                if edge_bits >> (index & 7) & 1:
                    visit_ghosts(scan.seams, np.int64(index), (scan, fields))

    return set_clocks


def sweep(compiler: Compiler) -> Any:
    """Build the kernel that sweeps a tile until it is frozen or its budget is spent."""
    as_model = compiler.model_maker()
    key_of = key_finder(compiler)
    gather = _minima_gatherer(compiler)
    keep_earliest = _exact_tester(compiler, key_of)
    fire_batch = batch_firer(compiler, key_of)
    set_clocks = _clock_setter(compiler)

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        clock: Array,
        keys: Any,
        saving: Saving,
        batch: EventBatch,
        scan: Scan,
        budget: int,
    ) -> tuple[int, bool]:
        """Find minima and fire them, a batch at a time, until the tile is frozen or `budget` is spent.

        Returns the count of events, and False if the kernel must be called again with room for more frames.
        """
        model = as_model(constants)
        visit = scan.cursor[VISIT]
        front = scan.cursor[FRONT]
        sees_seams = scan.seams[0].depth + scan.seams[1].depth + scan.seams[2].depth > 0
        events = 0
        quiet_laps = 0  # how often the band has reached the end of the tile since the last event
        while events < budget and quiet_laps < 2:
            found = gather(scan, clock, cells[FIELDS], batch.ready, visit, front)
            count = found.nodes
            if found.tied or (found.near_edge and not sees_seams):
                count = keep_earliest(cells, clock, keys, scan.conflicts, batch.ready, found)
            count = min(count, budget - events)
            if count:
                needs_tables = 0 if scan.copies_fields else found.near_edge
                links = cells[LINKS][:AT_EDGE] + (needs_tables,)  # noqa: RUF005 (Numba cannot unpack here)
                if not fire_batch(
                    model, (cells[FIELDS], cells[KERNEL_ARRAYS], links), clock, keys, saving, batch, count
                ):
                    scan.cursor[VISIT] = visit
                    scan.cursor[FRONT] = front
                    return events, False
                set_clocks(scan, clock, cells[FIELDS], batch, count, found.near_edge != 0 and sees_seams)
                for step in scan.nearby:
                    for i in range(u64(found.segments)):
                        scan.awake[u64(scan.stirred[i] + step)] = True
                events += count
                quiet_laps = 0
            visit = found.next_visit
            if visit == min(front, len(scan.visits)):  # the band has been swept, so it creeps on
                front += scan.creep
                if front - scan.band >= len(scan.visits):
                    front = scan.creep
                    quiet_laps += 1
                visit = max(front - scan.band, 0)
        return events, True

    return kernel
