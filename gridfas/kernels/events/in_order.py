"""The event kernel that takes a tile's attempts in the order of time. No event looks at another node's clock.

That suits a rule with many conflicts, where few clocks are minima. Freezing spreads from the rim: a node that is
*blocked* does not fire at its next attempt, but *settles* there, and blocks its conflicts in turn.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gridfas.kernels.events.firing import compiles_twice, event_seeder, make_firing
from gridfas.kernels.events.surroundings import Surroundings, inland, surroundings_code
from gridfas.kernels.events.timetable import Timetable, timetable_code
from gridfas.kernels.lattice.keys import home_finder
from gridfas.kernels.lattice.padded_tile import AT_EDGE
from gridfas.kernels.lattice.seams import Seams, ghost_visitor
from gridfas.kernels.recording import cell_copier, change_recorder
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of, float_of, just_after
from gridfas.rules.compiled.fragments import INLINE, prefetch

u64 = np.uint64
BLOCKED = 2
EVENTS, FRAME = range(2)  # the slots of `Progress.counts`
BEGIN, LENGTH = range(2)  # of `Progress.times`, which describe the next stretch
DONE, NEEDS_FRAMES, NEEDS_ROOM = range(3)
CELLS_AN_ATTEMPT = 4  # in a stretch. A longer one scans the clocks less often, but draws more for nodes that settle.
_FEWEST = 256  # attempts in a stretch, were the tile ever so small
_AHEAD = 12  # attempts; their cells are fetched this far ahead
_SEEDED = 256  # attempts at once


class Tile(NamedTuple):
    """What the kernel keeps for each cell, besides its fields."""

    clock: Array  # negative once the node has settled
    flags: Array  # BLOCKED; or else 1 near a seam or a wall, and 0 inland
    corner: int  # the flat offset to the corner of the box that holds a node's conflicts
    seams: Seams
    copies_fields: bool  # to the seams' ghosts


class Progress(NamedTuple):
    """How far a call has got, so that the next can go on."""

    counts: Array
    times: Array


class Frames(NamedTuple):
    """Saved states. Each starts as what was received, or else as `before`, the fields at the start of the task."""

    stacks: Any
    before: Any
    marks: Array  # the last is `until`
    room: int


@register_jitable(**INLINE)
def attempts_wanted(cells: int) -> int:
    """How many attempts a stretch of time should hold."""
    return cells // CELLS_AN_ATTEMPT + _FEWEST


def _event_firer(compiler: Compiler) -> Any:
    fire = make_firing(compiler).fire
    if not compiles_twice(compiler):
        return fire

    @compiler.inline
    def fire_anywhere(model: Any, cells: Any, index: int, now: float, seed: Any, first: Any) -> None:
        if cells[2][AT_EDGE]:
            fire(model, cells, index, now, seed, first)
        else:
            fire(model, inland(cells), index, now, seed, first)

    return fire_anywhere


def fire_in_order(compiler: Compiler) -> Any:
    """The kernel that works through one stretch of time after another, until the tile is frozen or its budget spent."""
    span, member, key_of, at_hand, _ = surroundings_code(compiler)
    as_model, record, fire = compiler.model_maker(), change_recorder(compiler), _event_firer(compiler)
    seed_events, (draw, deal, sort_hand, take_back) = event_seeder(compiler, key_of), timetable_code(compiler, key_of)

    straddles = int(compiler.rule.moore and compiler.rule.fields[0].dtype.itemsize > 1)  # a row's cells, two lines
    home_of, copy_to_ghosts = home_finder(compiler), ghost_visitor(compiler, cell_copier(compiler))

    @compiler.inline
    def has_folds(cells: Any, index: int, corner: int) -> bool:
        """Whether a conflict of the node may be a ghost. Its flag is gone by now, and a table would miss the cache."""
        low, high = index - corner, index + corner
        return bool(home_of(cells, low) != u64(low) or home_of(cells, high) != u64(high))

    @compiler.inline
    def play_hand(
        model: Any, cells: Any, tile: Tile, near: Surroundings, table: Timetable, count: int, budget: int
    ) -> int:
        """Returns the events. Attempts beyond the budget are taken back."""
        clock, flags, corner, seams, copies = tile
        (times, nodes), batch, events, settled = table.drawn, table.batch, 0, u64(0)
        for first in range(u64(0), u64(count), u64(_SEEDED)):
            size = min(u64(count) - first, u64(_SEEDED))
            seed_events(near.keys, nodes[first:], times[first:], batch.seeds, batch.firsts, size)
            for i in range(size):
                index, now, soon = nodes[first + i], times[first + i], np.int64(nodes[first + i + u64(_AHEAD)])
                prefetch(flags, soon)
                for row in near.rows:
                    prefetch(cells[0][0], soon + row - straddles)
                    if straddles:
                        prefetch(cells[0][0], soon + row + 1)
                if flags[index] == BLOCKED:
                    prefetch(clock, index)
                    times[settled], nodes[settled], settled = now, index, settled + u64(1)
                    here, (low, high) = at_hand(cells, has_folds(cells, index, corner)), span(near.conflicts, index)
                    for number in range(low, high):
                        flags[u64(member(near.conflicts, here, index, number))] = BLOCKED
                elif events < budget:
                    near_edge = flags[index]
                    here = at_hand(cells, 0 if copies else near_edge)
                    fire(model, here, index, now, batch.seeds[i], batch.firsts[i])
                    if near_edge and copies:
                        copy_to_ghosts(seams, np.int64(index), cells[0])
                    events += 1
                else:
                    clock[index] = min(clock[index], now)
        for i in range(settled):  # a node may have settled earlier in the stretch
            clock[nodes[i]] = -min(abs(clock[nodes[i]]), times[i])
        return events

    @compiler.inline
    def earliest(clock: Array) -> float:
        least = bits_of(np.inf)
        for index in range(u64(len(clock))):
            least = min(least, bits_of(clock[index]))  # clocks are in the order of their bits, and negative ones last
        return float(float_of(least))

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        tile: Tile,
        near: Surroundings,
        table: Timetable,
        frames: Frames,
        progress: Progress,
        budget: int,
    ) -> int:
        model, clock, (counts, times) = as_model(constants), tile.clock, progress
        wanted, overflows = attempts_wanted(len(clock)), 0
        while counts[EVENTS] < budget and counts[FRAME] < len(frames.marks) and times[BEGIN] < np.inf:
            begin, length, frame = times[BEGIN], times[LENGTH], counts[FRAME]
            if begin >= frames.marks[frame]:
                if frame >= frames.room:
                    return NEEDS_FRAMES
                for index in range(len(clock)):
                    record(frames.stacks, cells[0], frames.before, frame, index)
                counts[FRAME] += 1
                continue
            stop = min(max(begin + length, just_after(begin)), frames.marks[frame])
            count = draw(model, cells, clock, near.keys, table, stop)
            overflows = overflows + 1 if count < 0 else 0
            if overflows:
                times[BEGIN], times[LENGTH] = earliest(clock), (stop - begin) / 4
                if overflows > 1 and len(table.drawn.times) < len(clock):  # many clocks may be equal
                    return NEEDS_ROOM
                continue
            hands = deal(table, count, begin, stop)
            for hand in range(hands):
                size = sort_hand(table, near.keys, hand, begin, stop, hands)
                counts[EVENTS] += play_hand(model, cells, tile, near, table, size, budget - counts[EVENTS])
                if counts[EVENTS] == budget:
                    take_back(clock, table.dealt, table.hand_ends[hand], count)
                    return DONE
            times[BEGIN] = stop if count else earliest(clock)
            if count > wanted:
                times[LENGTH] = (stop - begin) * wanted / count
            elif 4 * count < wanted and stop < frames.marks[frame]:
                times[LENGTH] = 2 * (stop - begin)
        return DONE

    return kernel
