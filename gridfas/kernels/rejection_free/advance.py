"""The compiled loop that advances a rejection-free tile.

The stream examines every node at every base point, but nothing happens there unless the node's rate is above its bound.
So a node is *awake* only while that may be so, and only an awake node's next base point is on the agenda.

Freezing spreads from the rim through the same agenda. When a node *settles* at its LST, its conflicts are *blocked*:
each may be woken from then on, so it settles in turn at its next base point, or when it is due.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.events.firing import max_rate_reader, rate_reader
from gridfas.kernels.events.scan import lowest_bit
from gridfas.kernels.events.surroundings import Surroundings, surroundings_code
from gridfas.kernels.recording import frame_recorder
from gridfas.kernels.rejection_free.agenda import (
    AT_BASE_POINT,
    BEGIN,
    BEYOND,
    DROPPED,
    IN_HEAP,
    PER_BUCKET,
    SCALE,
    Agenda,
    agenda_code,
)
from gridfas.kernels.rejection_free.stream import bound_code, bound_of, decider, first_base_point
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of, float_of, just_after
from gridfas.rules.compiled.fragments import prefetch
from gridfas.rules.compiled.node_type import CHANGED

u32, u64 = np.uint32, np.uint64

# A node's word is the code of its bound, and then these flags. Only AWAKE outlives a task.
AWAKE = 2
LISTED = 4  # it has a turn at its next base point; or at its LST, if it is on the rim
BLOCKED = 8
SETTLED = 16
TOUCHED = 32  # it has changed in this task
RIM = 64  # some of its neighbours are in another tile
NEAR_EDGE = 128  # of a seam or a wall
FLAG_BITS = 8

EVENTS, TURNS, TURNS_AT_RESTART, FRAME, UNSETTLED = range(5)  # the slots of `Progress.counts`
NOW, REACHED = range(2)  # of `Progress.times`
DONE, NEEDS_FRAMES, NEEDS_HEAP = range(3)
_SCANNED_AHEAD = 256  # cells
_HUB = 24  # on a graph, a node with more neighbours is woken without a look at its rate


class Clocks(NamedTuple):
    """What the method keeps for each cell of a tile."""

    lst: Array  # until a node settles, the time of its LISTED turn
    due: Array
    words: Array  # on a graph, also of the nodes just beyond the tile
    max_rates: Array  # on a graph, where max_rate may cost a hub its degree; 0 until it is known


class Progress(NamedTuple):
    """How far a call has got, so that the next can go on."""

    counts: Array
    times: Array


class Window(NamedTuple):
    """Where a task ends, and the frames on its way. The first `received` came with the tile."""

    events: int
    turns: int
    stop: float
    marks: Array
    frames: Any
    room: int
    received: int


def _max_rate_finder(compiler: Compiler) -> Any:
    read = max_rate_reader(compiler, checked=True)
    if compiler.spec.topology.ndim or "max_rate" not in compiler.rule.hooks:
        return compiler.inline(lambda model, cells, clocks, index: read(model, cells, index))

    @compiler.inline
    def remembered(model: Any, cells: Any, clocks: Clocks, index: int) -> float:
        if clocks.max_rates[u64(index)] == 0:
            clocks.max_rates[u64(index)] = read(model, cells, index)
        return float(clocks.max_rates[u64(index)])

    return remembered


def _frame_filler(compiler: Compiler) -> Any:
    """A compiled function (fields, clocks, window, frame) for the moment at which the tile reaches a frame's time."""
    record = frame_recorder(compiler)

    @compiler.inline
    def fill(fields: Any, clocks: Clocks, window: Window, frame: int) -> None:
        if frame >= window.received:
            for index in range(len(clocks.lst)):
                record(window.frames, fields, frame, index)
        else:  # a node that came with a later LST may hold a later state
            for index in range(len(clocks.lst)):
                if clocks.words[u64(index)] & TOUCHED:
                    record(window.frames, fields, frame, index)

    return fill


def advance_tile(compiler: Compiler) -> Any:
    """The kernel that gives nodes their turns in the order of time, until the tile is frozen or its window ends."""
    rule, (span, member, key_of, at_hand, _) = compiler.rule, surroundings_code(compiler)
    as_model, decide, rate_of = compiler.model_maker(), decider(compiler), rate_reader(compiler)
    max_rate_of, fill, record = _max_rate_finder(compiler), _frame_filler(compiler), frame_recorder(compiler)
    always_awake, writes_others, has_frames = rule.rate_reads_time, rule.write_reach > 0, bool(rule.changing)
    on_graph = not compiler.spec.topology.ndim

    @compiler.inline
    def fetch(hint: Any, entry: Any) -> None:
        (clocks, fields, rows, wider_rows), index = hint, np.int64(entry & (AT_BASE_POINT - 1))
        prefetch(clocks.due, index)
        for row in rows:
            prefetch(clocks.words, index + row)
        for row in wider_rows:
            prefetch((fields + (clocks.words,))[0], index + row)  # noqa: RUF005 (there may be no field)

    clear, add, has_first, remove_first, open_next_bucket = agenda_code(compiler, key_of, fetch)

    @compiler.inline
    def may_fire(model: Any, cells: Any, near: Surroundings, index: int, word: Any, now: float) -> bool:
        """Whether a node's rate may be above its bound."""
        first, last = span(near.readers, index)
        if always_awake or word & RIM or (on_graph and last - first > _HUB):
            return True
        return bool(
            bound_code(rate_of(model, at_hand(cells, word & NEAR_EDGE), index, now, np.inf)) > word >> FLAG_BITS
        )

    @compiler.inline
    def prepare(model: Any, cells: Any, clocks: Clocks, near: Surroundings, window: Window) -> float:
        """List the nodes that came awake, and return about how many turns there will be in a unit of time."""
        lst, words, pace = clocks.lst, clocks.words, 0.0
        for index in range(len(words)):  # the rim may be a copy, whose owner's events have woken nobody here
            if words[u64(index)] & (RIM | SETTLED) == RIM:
                first, last = span(near.readers, index)
                for number in range(first, last):
                    other = u64(member(near.readers, cells, index, number))
                    words[other] |= 0 if words[other] & RIM else AWAKE
        for index in range(len(words)):
            at, word = u64(index), words[u64(index)]
            if word & SETTLED:
                continue
            frame = window.received - 1
            while has_frames and frame >= 0 and window.marks[frame] > lst[at]:
                record(window.frames, cells[0], frame, index)
                frame -= 1
            pace += bound_of(word >> FLAG_BITS)
            if word & (AWAKE | RIM) == AWAKE:
                max_rate = max_rate_of(model, cells, clocks, index)
                if may_fire(model, cells, near, index, word, lst[at]):
                    words[at], lst[at] = word | LISTED, first_base_point(key_of(near.keys, index), max_rate, lst[at])
                    pace += max_rate
                else:
                    words[at] = word - AWAKE
        return pace

    @compiler.inline
    def restart(clocks: Clocks, near: Surroundings, agenda: Agenda, begin: float, scale: float) -> bool:
        """Make the agenda again, with the turns that are left, of which none is before `begin`.

        If it overflows, a shorter calendar may fit; if not, the heap is too small.
        """
        (lst, due, words, _), never = clocks, bits_of(np.inf)
        for _ in range(8):
            clear(agenda, begin, scale)
            edge, beyond = min(bits_of(begin + 1.001 * len(agenda.sizes) / scale), never - u64(1)), never
            for first in range(u64(0), u64(len(lst)), u64(64)):
                soon = u64(0)
                for line in range(_SCANNED_AHEAD, _SCANNED_AHEAD + 64, 8):
                    for values in (lst, due):
                        prefetch(values, np.int64(first) + line)
                    prefetch(words, np.int64(first) + line)
                for bit in range(min(u64(len(lst)) - first, u64(64))):  # without a branch, so that it is vectorised
                    word, base_point, time = words[first + bit], bits_of(lst[first + bit]), bits_of(due[first + bit])
                    time = never if word & SETTLED else min(time, base_point if word & LISTED else never)
                    soon |= u64(time <= edge) << bit  # a calendar may be shorter than a float's step
                    beyond = min(beyond, never if time <= edge else time)
                while soon:
                    index, soon = first + lowest_bit(soon), soon & (soon - u64(1))
                    for listed in range(2 if words[index] & LISTED else 1):
                        turn = max(lst[index], begin) if listed else due[index]
                        add(agenda, near.keys, turn, np.int64(index) + AT_BASE_POINT * listed)
            agenda.span[BEYOND] = min(agenda.span[BEYOND], float_of(beyond))
            if not agenda.counts[DROPPED]:
                return True
            scale = min(4 * scale, 1e300)
        return False

    @compiler.inline
    def take_turn(
        model: Any, cells: Any, clocks: Clocks, near: Surroundings, agenda: Agenda, entry: int, now: float, key: Any
    ) -> Any:
        """Returns whether the node fired, and whether it settled."""
        index, words, fires = entry & (AT_BASE_POINT - 1), clocks.words, False
        at, word = u64(index), words[u64(index)]
        if word & SETTLED or (entry < AT_BASE_POINT and clocks.due[at] != now):
            return False, False
        here, settles = at_hand(cells, word & NEAR_EDGE), word & BLOCKED != 0
        if settles:
            words[at], clocks.lst[at] = word | SETTLED, now
        else:
            words[at] = word & ~(AWAKE if entry < AT_BASE_POINT else AWAKE | LISTED)
            max_rate = max_rate_of(model, here, clocks, index)
            rate, bound = rate_of(model, here, index, now, max_rate), bound_of(word >> FLAG_BITS)
            if entry < AT_BASE_POINT or rate > bound:
                is_due = clocks.due[at] == now
                fires, code, due = decide(model, here, words, index, key, now, rate, bound, max_rate, is_due)
                words[at], clocks.due[at] = words[at] & 255 | u32(code) << FLAG_BITS | TOUCHED * fires, due
                add(agenda, near.keys, due, index)
            if not (fires or always_awake):
                return False, False

        # One loop blocks and wakes, since a second copy of it would double the time to compile.
        relation = near.conflicts if settles else near.readers
        first_written, last_written = span(near.written, index) if writes_others and fires else (0, 0)
        for written in range(first_written - 1, last_written):
            source = index if written < first_written else member(near.written, here, index, written)
            if writes_others and fires:
                if not words[u64(source)] & CHANGED and not (always_awake and source == index):
                    continue
                words[u64(source)] = words[u64(source)] & ~CHANGED | TOUCHED
            around, (first, last) = at_hand(cells, words[u64(source)] & NEAR_EDGE), span(relation, source)
            itself = not settles and (always_awake or source != index)
            for number in range(first - itself, last if settles or fires else first):
                other = source if number < first else member(relation, around, source, number)
                word = words[u64(other)]
                if settles:
                    flags = 0 if word & BLOCKED else BLOCKED | LISTED
                elif word & AWAKE or (other == index and not always_awake):
                    continue
                else:
                    flags = AWAKE | LISTED if may_fire(model, cells, near, other, word, now) else 0
                if flags:
                    words[u64(other)] = word | flags
                    if not word & LISTED:
                        own, max_rate = key_of(near.keys, other), max_rate_of(model, cells, clocks, other)
                        time = first_base_point(own, max_rate, now if own > key else just_after(now))
                        clocks.lst[u64(other)] = time
                        add(agenda, near.keys, time, other + AT_BASE_POINT)
        return fires, settles

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        clocks: Clocks,
        near: Surroundings,
        agenda: Agenda,
        window: Window,
        progress: Progress,
        is_new: bool,
    ) -> int:
        model, (counts, times), planned = as_model(constants), progress, PER_BUCKET * len(agenda.sizes)
        events, turns, frame, now, reached = counts[EVENTS], counts[TURNS], counts[FRAME], times[NOW], window.stop
        hint, status = (clocks, cells[0], near.rows, near.wider_rows), DONE
        if is_new:  # the first restart halves this, as it does after any overflow
            agenda.span[SCALE] = prepare(model, cells, clocks, near, window) / (2 * PER_BUCKET)
        while counts[UNSETTLED]:
            taken, begin, scale = turns - counts[TURNS_AT_RESTART], now, 0.0
            if agenda.counts[DROPPED]:
                scale = 2 * agenda.span[SCALE] + 1e-300
            elif taken > 4 * planned:
                scale = min(taken / PER_BUCKET / (now - agenda.span[BEGIN]), 64 * agenda.span[SCALE])
            elif not has_first(agenda):
                if open_next_bucket(agenda, near.keys, hint):
                    continue
                if agenda.span[BEYOND] < window.stop:
                    begin, scale = agenda.span[BEYOND], agenda.span[SCALE] * max(taken / planned, 1 / 64)
            if scale:
                counts[TURNS_AT_RESTART], shortest = turns, 0.999 * len(agenda.sizes) / (window.stop - begin)
                if not restart(clocks, near, agenda, begin, min(max(scale, shortest), 1e300)):
                    status = NEEDS_HEAP
                    break
                continue

            time = float_of(agenda.heap_times[1]) if agenda.counts[IN_HEAP] else np.inf
            if time >= window.marks[frame]:
                if frame >= window.room:
                    status = NEEDS_FRAMES
                    break
                if has_frames:
                    fill(cells[0], clocks, window, frame)
                frame += 1
                if window.marks[frame - 1] >= window.stop:
                    break
            elif (events >= window.events or turns >= window.turns) and time > now:
                reached = time
                break
            else:
                entry, now = np.int64(agenda.heap_nodes[1]), time
                key = key_of(near.keys, entry & (AT_BASE_POINT - 1))
                remove_first(agenda, near.keys, hint)
                fires, settles = take_turn(model, cells, clocks, near, agenda, entry, now, key)
                events, turns = events + fires, turns + 1
                counts[UNSETTLED] -= settles
        counts[EVENTS], counts[TURNS], counts[FRAME] = events, turns, frame
        times[NOW], times[REACHED] = now, reached if counts[UNSETTLED] else now
        for later in range(frame, window.received if has_frames and status == DONE else 0):
            fill(cells[0], clocks, window, later)
        return status

    return kernel
