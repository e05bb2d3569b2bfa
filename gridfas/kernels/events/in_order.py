"""The compiled loop that fires a lattice tile's attempts in the order of time.

That suits a rule with many conflicts, where few clocks are minima. The attempts of a short *stretch* of time are drawn
ahead, sorted (see `timetable.py`) and fired in turn, so no event looks at another node's clock. A stretch ends at a
frame's time at the latest, and then the whole tile is saved.

Freezing spreads from the rim: a node that is *blocked* does not fire at its next attempt, but *settles* there, and
blocks its conflicts in turn.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gridfas.kernels.cell_copies import cell_copier, change_recorder
from gridfas.kernels.events.firing import compiles_twice, event_seeder, make_firing
from gridfas.kernels.events.timetable import Timetable, timetable_code
from gridfas.kernels.laid_out import FlatFields
from gridfas.kernels.lattice.keys import home_finder
from gridfas.kernels.lattice.padded_tile import AT_EDGE
from gridfas.kernels.lattice.seams import Seams, ghost_visitor
from gridfas.kernels.relations import Relations, inland, relation_code
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of, float_of, just_after
from gridfas.rules.compiled.fragments import INLINE, prefetch
from gridfas.rules.compiled.node_type import FIELDS, LINKS

u64 = np.uint64
BLOCKED = 2  # a value of `InOrderTile.flags`
EVENTS, FRAME = range(2)  # the slots of `InOrderProgress.counts`
BEGIN, LENGTH = range(2)  # the slots of `InOrderProgress.stretch`
DONE, NEEDS_FRAMES, NEEDS_ROOM = range(3)  # what the kernel returns
CELLS_AN_ATTEMPT = 4  # in a stretch. A longer one scans the clocks less often, but draws more for nodes that settle.
_FEWEST = 256  # attempts in a stretch, were the tile ever so small
_AHEAD = 12  # attempts; their cells are fetched this far ahead
_SEEDED = 256  # attempts that are given their seeds at once


class InOrderTile(NamedTuple):
    """What the kernel keeps of a tile, besides its fields."""

    clock: Array  # negative once the node has settled
    flags: Array  # for each cell, BLOCKED; or else 1 near a seam or a wall, and 0 inland
    corner: int  # the flat offset to the corner of the box that holds a node's conflicts
    seams: Seams
    copies_fields: bool  # whether the seams' ghosts are kept as copies of their nodes


class InOrderProgress(NamedTuple):
    """How far a call of the kernel has got, so that the next can go on."""

    counts: Array  # the EVENTS fired, and the next FRAME to fill
    stretch: Array  # the BEGIN and the LENGTH of the next stretch of time


class FrameStacks(NamedTuple):
    """The frames that the kernel fills. Each starts as what was received, or else as a copy of `before`."""

    stacks: FlatFields  # one for each changing field
    before: FlatFields  # the changing fields at the start of the task
    marks: Array  # the time of each frame; the last is `until`
    room: int  # how many frames the stacks hold


@register_jitable(**INLINE)
def attempts_wanted(cells: int) -> int:
    """Return how many attempts a stretch of time should hold, in a tile of so many cells."""
    return cells // CELLS_AN_ATTEMPT + _FEWEST


def _event_firer(compiler: Compiler) -> Any:
    """Build the function that makes one attempt, with a version of its own for inland nodes where that pays."""
    fire = make_firing(compiler).fire
    if not compiles_twice(compiler):
        return fire

    @compiler.inline
    def fire_anywhere(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        """Make an attempt, through the tables only if they are switched on."""
        if cells[LINKS][AT_EDGE]:
            fire(model, cells, index, now, seed, first)
        else:
            fire(model, inland(cells), index, now, seed, first)

    return fire_anywhere


def _conflict_blocker(compiler: Compiler) -> Any:
    """Build the function that blocks the conflicts of a node that settles."""
    span = relation_code(compiler).span
    member = relation_code(compiler).member
    with_tables = relation_code(compiler).with_tables
    home_of = home_finder(compiler)

    @compiler.inline
    def block_conflicts(cells: Any, tile: InOrderTile, near: Relations, index: int) -> None:
        """Mark each conflict of a node as BLOCKED."""
        # To learn whether a conflict may be a ghost, test two corners of the box that holds them all. BLOCKED has
        # overwritten the node's edge flag, and a second table of flags would miss the cache.
        low = index - tile.corner
        high = index + tile.corner
        meets_ghosts = home_of(cells, low) != u64(low) or home_of(cells, high) != u64(high)
        here = with_tables(cells, meets_ghosts)
        first, last = span(near.conflicts, index)
        for number in range(first, last):
            other = member(near.conflicts, here, index, number)
            tile.flags[u64(other)] = BLOCKED

    return block_conflicts


def _group_firer(compiler: Compiler) -> Any:
    """Build the function that works through one sorted group of attempts."""
    with_tables = relation_code(compiler).with_tables
    seed_events = event_seeder(compiler, relation_code(compiler).key_of)
    fire = _event_firer(compiler)
    block_conflicts = _conflict_blocker(compiler)
    copy_to_ghosts = ghost_visitor(compiler, cell_copier(compiler))
    # With diagonal neighbours and wide fields, the three cells that an event reads in a row may lie in two cache lines.
    straddles = compiler.rule.moore and compiler.rule.fields[0].dtype.itemsize > 1
    back = 1 if straddles else 0

    @compiler.inline
    def fire_group(
        model: Any, cells: Any, tile: InOrderTile, near: Relations, table: Timetable, count: int, budget: int
    ) -> int:
        """Fire the first `count` attempts of `table.drawn` in turn, and return how many were fired.

        A blocked node settles at its attempt, and does not fire. Such attempts are gathered at the start of the list.
        An attempt beyond the `budget` is taken back: its node's clock returns to the time of that attempt.
        """
        clock = tile.clock
        times, nodes = table.drawn
        batch = table.batch
        events = 0
        settled = u64(0)
        for first in range(u64(0), u64(count), u64(_SEEDED)):
            size = min(u64(count) - first, u64(_SEEDED))
            seed_events(near.keys, nodes[first:], times[first:], batch.seeds, batch.firsts, size)
            for i in range(size):
                index = nodes[first + i]
                now = times[first + i]
                soon = np.int64(nodes[first + i + u64(_AHEAD)])
                prefetch(tile.flags, soon)
                for row in near.rows:
                    prefetch(cells[FIELDS][0], soon + row - back)
                    if straddles:
                        prefetch(cells[FIELDS][0], soon + row + 1)
                if tile.flags[index] == BLOCKED:
                    prefetch(clock, index)
                    times[settled] = now
                    nodes[settled] = index
                    settled += u64(1)
                    block_conflicts(cells, tile, near, index)
                elif events < budget:
                    near_edge = tile.flags[index]
                    here = with_tables(cells, 0 if tile.copies_fields else near_edge)
                    fire(model, here, index, now, batch.seeds[i], batch.firsts[i])
                    if near_edge and tile.copies_fields:
                        copy_to_ghosts(tile.seams, np.int64(index), cells[FIELDS])
                    events += 1
                else:
                    clock[index] = min(clock[index], now)
        for i in range(settled):  # a node may have settled earlier in the stretch
            clock[nodes[i]] = -min(abs(clock[nodes[i]]), times[i])
        return events

    return fire_group


@register_jitable(**INLINE)
def _earliest(clock: Array) -> float:
    """Return the earliest clock of the nodes that have not settled, or infinity."""
    least = bits_of(np.inf)
    for index in range(u64(len(clock))):
        least = min(least, bits_of(clock[index]))  # clocks are in the order of their bits, and negative ones last
    return float(float_of(least))


def fire_in_order(compiler: Compiler) -> Any:
    """Build the kernel that works through one stretch after another, until the tile is frozen or its budget spent.

    It is one long function, since Kawasaki dynamics run 6% slower with its parts as functions, even inlined ones.
    """
    as_model = compiler.model_maker()
    record = change_recorder(compiler)
    draw, group, sort_group, take_back = timetable_code(compiler, relation_code(compiler).key_of)
    fire_group = _group_firer(compiler)

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        tile: InOrderTile,
        near: Relations,
        table: Timetable,
        frames: FrameStacks,
        progress: InOrderProgress,
        budget: int,
    ) -> int:
        """Draw, sort and fire one stretch after another, from where `progress` stands, and save the frames between.

        Returns DONE; or NEEDS_FRAMES or NEEDS_ROOM, to be called again with larger stacks or a larger table.
        """
        model = as_model(constants)
        clock = tile.clock
        counts, stretch = progress
        wanted = attempts_wanted(len(clock))
        overflows = 0  # in a row
        while counts[EVENTS] < budget and counts[FRAME] < len(frames.marks) and stretch[BEGIN] < np.inf:
            begin = stretch[BEGIN]
            frame = counts[FRAME]
            if begin >= frames.marks[frame]:
                if frame >= frames.room:
                    return NEEDS_FRAMES
                for index in range(len(clock)):
                    record(frames.stacks, cells[FIELDS], frames.before, frame, index)
                counts[FRAME] += 1
                continue

            stop = max(begin + stretch[LENGTH], just_after(begin))
            stop = min(stop, frames.marks[frame])
            count = draw(model, cells, clock, near.keys, table, stop)
            if count < 0:  # the attempts do not fit, so try a shorter stretch
                overflows += 1
                stretch[BEGIN] = _earliest(clock)
                stretch[LENGTH] = (stop - begin) / 4
                if overflows > 1 and len(table.drawn.times) < len(clock):  # many clocks may be equal
                    return NEEDS_ROOM
                continue
            overflows = 0

            groups = group(table, count, begin, stop)
            for number in range(groups):
                size = sort_group(table, near.keys, number, begin, stop, groups)
                counts[EVENTS] += fire_group(model, cells, tile, near, table, size, budget - counts[EVENTS])
                if counts[EVENTS] == budget:
                    take_back(clock, table.grouped, table.group_ends[number], count)
                    return DONE

            # Choose the next stretch, so that it holds about the wanted number of attempts.
            stretch[BEGIN] = stop if count else _earliest(clock)
            if count > wanted:
                stretch[LENGTH] = (stop - begin) * wanted / count
            elif 4 * count < wanted and stop < frames.marks[frame]:
                stretch[LENGTH] = 2 * (stop - begin)
        return DONE

    return kernel
