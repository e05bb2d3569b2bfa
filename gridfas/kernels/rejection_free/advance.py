"""The compiled loop that advances a rejection-free tile.

The loop takes the earliest entry from the agenda (`agenda.py`), and keeps that node's appointment (`appointments.py`).
When the next entry lies beyond a frame's time, it saves the tile. When the agenda runs out, overflows or has grown too
coarse, it is made again from the tile's arrays.

The stream examines every node at every base point, but nothing happens there unless the node's rate is above its bound.
So a node is *awake* only while that may be so, and only an awake node's next base point is on the agenda.

Freezing spreads from the rim through the same agenda. When a node *settles* at its LST, its conflicts are *blocked*:
each may be woken from then on, so it too settles at its next base point, or when it is due.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.cell_copies import frame_recorder
from gridfas.kernels.events.scan import lowest_bit
from gridfas.kernels.rejection_free.agenda import (
    AT_BASE_POINT,
    BEGIN,
    BEYOND,
    DROPPED,
    IN_HEAP,
    NODE_BITS,
    PER_BUCKET,
    ROOT,
    SCALE,
    Agenda,
    AgendaCode,
    agenda_code,
)
from gridfas.kernels.rejection_free.appointments import AppointmentCode, appointment_code
from gridfas.kernels.rejection_free.clocks import (
    AWAKE,
    FLAG_BITS,
    LISTED,
    RIM,
    SETTLED,
    TOUCHED,
    NodeClocks,
    TaskWindow,
)
from gridfas.kernels.rejection_free.stream import bound_of, first_base_point
from gridfas.kernels.relations import Relations, relation_code
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of, float_of
from gridfas.rules.compiled.fragments import prefetch
from gridfas.rules.compiled.node_type import FIELDS

u64 = np.uint64

# The slots of `AppointmentProgress.counts`
EVENTS = 0
APPOINTMENTS = 1
APPOINTMENTS_AT_REFILL = 2  # the count of appointments when the agenda was last made
FRAME = 3  # the next frame to fill
UNSETTLED = 4  # how many nodes have not settled
# The slots of `AppointmentProgress.times`
NOW = 0  # the time of the latest appointment
REACHED = 1  # the time up to which the nodes that have not settled are exact

DONE, NEEDS_FRAMES, NEEDS_HEAP = range(3)  # what the kernel returns
_SCANNED_AHEAD = 256  # cells
_LARGEST_SCALE = 1e300  # buckets in a unit of time


class AppointmentProgress(NamedTuple):
    """How far a call of the kernel has got, so that the next can go on."""

    counts: Array
    times: Array

    @classmethod
    def starting(cls, now: float, frame: int, unsettled: int) -> "AppointmentProgress":
        """Make the progress of a task that has kept no appointment yet."""
        counts = np.zeros(5, np.int64)
        counts[FRAME] = frame
        counts[UNSETTLED] = unsettled
        return cls(counts=counts, times=np.full(2, now))


def _prefetcher(compiler: Compiler) -> Any:
    """Build the function with which the agenda prefetches a node, a little before its appointment."""

    @compiler.inline
    def fetch(hint: Any, entry: Any) -> None:
        """Start to fetch the cache lines that the appointment of an entry's node will read."""
        clocks, fields, rows, wider_rows = hint
        index = np.int64(entry & NODE_BITS)
        first_field = (fields + (clocks.words,))[0]  # noqa: RUF005 (there may be no field)
        prefetch(clocks.due, index)
        for row in rows:
            prefetch(clocks.words, index + row)
        for row in wider_rows:
            prefetch(first_field, index + row)

    return fetch


def _frame_filler(compiler: Compiler) -> Any:
    """Build the function that saves the tile, once it has reached a frame's time."""
    record = frame_recorder(compiler)

    @compiler.inline
    def fill(fields: Any, clocks: NodeClocks, window: TaskWindow, frame: int) -> None:
        """Save every node into a new frame; or, into one that came with the tile, only those that have changed."""
        if frame >= window.received:
            for index in range(len(clocks.lst)):
                record(window.frames, fields, frame, index)
        else:  # a node that came with a later LST may hold a later state
            for index in range(len(clocks.lst)):
                if clocks.words[u64(index)] & TOUCHED:
                    record(window.frames, fields, frame, index)

    return fill


def _preparer(compiler: Compiler, appointment_functions: AppointmentCode) -> Any:
    """Build the function that readies a tile's nodes at the start of a task."""
    span = relation_code(compiler).span
    member = relation_code(compiler).member
    key_of = relation_code(compiler).key_of
    max_rate_of = appointment_functions.max_rate_of
    may_fire = appointment_functions.may_fire
    record = frame_recorder(compiler)
    has_frames = bool(compiler.rule.changing)

    @compiler.inline
    def wake_beside_rim(cells: Any, words: Array, near: Relations) -> None:
        """Wake the nodes that read the rim. It may be a copy, whose owner's events have woken nobody here."""
        for index in range(len(words)):
            if words[u64(index)] & (RIM | SETTLED) == RIM:
                first, last = span(near.readers, index)
                for number in range(first, last):
                    other = u64(member(near.readers, cells, index, number))
                    words[other] |= 0 if words[other] & RIM else AWAKE

    @compiler.inline
    def prepare(model: Any, cells: Any, clocks: NodeClocks, near: Relations, window: TaskWindow) -> float:
        """Give an appointment to each node that arrived awake, or put it to sleep if its rate is not above its bound.

        Each node's state also goes into the received frames that it has not reached, in case it never changes.

        Returns about how many appointments there will be in a unit of time.
        """
        lst = clocks.lst
        words = clocks.words
        wake_beside_rim(cells, words, near)
        pace = 0.0
        for index in range(len(words)):
            at = u64(index)
            word = words[at]
            if word & SETTLED:
                continue
            frame = window.received - 1
            while has_frames and frame >= 0 and window.marks[frame] > lst[at]:
                record(window.frames, cells[FIELDS], frame, index)
                frame -= 1
            pace += bound_of(word >> FLAG_BITS)
            if word & (AWAKE | RIM) == AWAKE:
                max_rate = max_rate_of(model, cells, clocks, index)
                if may_fire(model, cells, near, index, word, lst[at]):
                    lst[at] = first_base_point(key_of(near.keys, index), max_rate, lst[at])
                    words[at] = word | LISTED
                    pace += max_rate
                else:
                    words[at] = word - AWAKE
        return pace

    return prepare


def _agenda_refiller(compiler: Compiler, agenda_functions: AgendaCode) -> Any:
    """Build the function that makes the agenda again from the tile's arrays."""
    clear = agenda_functions.clear
    add = agenda_functions.add

    @compiler.inline
    def scan_block(clocks: NodeClocks, first: Any, edge: Any, beyond: Any) -> Any:
        """Find, among 64 cells from `first`, those with an appointment up to the time `edge`. Times are given as bits.

        Returns a bit for each such cell, and the least of `beyond` and the appointments of the others.
        """
        never = bits_of(np.inf)
        for line in range(_SCANNED_AHEAD, _SCANNED_AHEAD + 64, 8):
            prefetch(clocks.lst, np.int64(first) + line)
            prefetch(clocks.due, np.int64(first) + line)
            prefetch(clocks.words, np.int64(first) + line)
        soon = u64(0)
        for bit in range(min(u64(len(clocks.lst)) - first, u64(64))):  # without a branch, so that it is vectorised
            word = clocks.words[first + bit]
            base_point = bits_of(clocks.lst[first + bit])
            due = bits_of(clocks.due[first + bit])
            time = min(due, base_point if word & LISTED else never)
            time = never if word & SETTLED else time
            soon |= u64(time <= edge) << bit  # a calendar may be shorter than a float's step
            beyond = min(beyond, never if time <= edge else time)
        return soon, beyond

    @compiler.inline
    def refill(clocks: NodeClocks, keys: Any, agenda: Agenda, begin: float, scale: float) -> bool:
        """Make the agenda again with the appointments that are left, of which none is before `begin`.

        If it overflows, a shorter calendar may fit. If several do not, return False: the heap is too small.
        """
        never = bits_of(np.inf)
        for _ in range(8):
            clear(agenda, begin, scale)
            end = begin + 1.001 * len(agenda.sizes) / scale
            edge = min(bits_of(end), never - u64(1))
            beyond = never
            for first in range(u64(0), u64(len(clocks.lst)), u64(64)):
                soon, beyond = scan_block(clocks, first, edge, beyond)
                while soon:
                    index = first + lowest_bit(soon)
                    soon &= soon - u64(1)
                    # The appointment at which it is due, and then any at a base point. A loop compiles `add` only once.
                    for listed in range(2 if clocks.words[index] & LISTED else 1):
                        time = max(clocks.lst[index], begin) if listed else clocks.due[index]
                        add(agenda, keys, time, np.int64(index) + AT_BASE_POINT * listed)
            agenda.span[BEYOND] = min(agenda.span[BEYOND], float_of(beyond))
            if not agenda.counts[DROPPED]:
                return True
            scale = min(4 * scale, _LARGEST_SCALE)
        return False

    return refill


def _earliest_finder(compiler: Compiler, agenda_functions: AgendaCode) -> Any:
    """Build the function that keeps the agenda in order between appointments."""
    has_first = agenda_functions.has_first
    open_next_bucket = agenda_functions.open_next_bucket
    refill = _agenda_refiller(compiler, agenda_functions)

    @compiler.inline
    def bring_up_earliest(
        clocks: NodeClocks,
        keys: Any,
        agenda: Agenda,
        hint: Any,
        counts: Array,
        appointments: int,
        now: float,
        stop: float,
    ) -> bool:
        """Open buckets and refill the agenda, until the heap's root is the earliest entry before `stop`, if any is.

        A refill chooses the width of the buckets from the appointments that the last one gave. Return False if the
        heap is too small.
        """
        planned = PER_BUCKET * len(agenda.sizes)
        while True:
            kept = appointments - counts[APPOINTMENTS_AT_REFILL]
            begin = now
            if agenda.counts[DROPPED]:
                scale = 2 * agenda.span[SCALE] + 1e-300
            elif kept > 4 * planned:  # the buckets are too wide
                scale = min(kept / PER_BUCKET / (now - agenda.span[BEGIN]), 64 * agenda.span[SCALE])
            elif has_first(agenda):
                return True
            elif open_next_bucket(agenda, keys, hint):
                continue
            elif agenda.span[BEYOND] < stop:  # the calendar has run out
                begin = agenda.span[BEYOND]
                scale = agenda.span[SCALE] * max(kept / planned, 1 / 64)
            else:
                return True
            if not scale:
                return True
            counts[APPOINTMENTS_AT_REFILL] = appointments
            least_scale = 0.999 * len(agenda.sizes) / (stop - begin)  # the calendar need hardly pass `stop`
            if not refill(clocks, keys, agenda, begin, min(max(scale, least_scale), _LARGEST_SCALE)):
                return False

    return bring_up_earliest


def _appointment_loop(compiler: Compiler, agenda_functions: AgendaCode, keep_appointment: Any, fill: Any) -> Any:
    """Build the loop over a tile's appointments. `fill` is the function that saves the tile into a frame."""
    bring_up_earliest = _earliest_finder(compiler, agenda_functions)
    remove_first = agenda_functions.remove_first
    has_frames = bool(compiler.rule.changing)

    @compiler.inline
    def keep_appointments(
        model: Any, cells: Any, clocks: NodeClocks, near: Relations, agenda: Agenda, window: TaskWindow, progress: Any
    ) -> int:
        """Keep appointments from where `progress` stands, and save each frame on the way. Return the status."""
        counts, times = progress
        events = counts[EVENTS]
        appointments = counts[APPOINTMENTS]
        frame = counts[FRAME]
        now = times[NOW]
        reached = window.stop
        hint = (clocks, cells[FIELDS], near.rows, near.wider_rows)
        status = DONE
        while counts[UNSETTLED]:
            if not bring_up_earliest(clocks, near.keys, agenda, hint, counts, appointments, now, window.stop):
                status = NEEDS_HEAP
                break
            time = float_of(agenda.heap_times[ROOT]) if agenda.counts[IN_HEAP] else np.inf
            if time >= window.marks[frame]:
                if frame >= window.room:
                    status = NEEDS_FRAMES
                    break
                if has_frames:
                    fill(cells[FIELDS], clocks, window, frame)
                frame += 1
                if window.marks[frame - 1] >= window.stop:
                    break
            elif (events >= window.events or appointments >= window.appointments) and time > now:
                reached = time
                break
            else:
                now = time
                entry = np.int64(agenda.heap_nodes[ROOT])
                remove_first(agenda, near.keys, hint)
                fires, settles = keep_appointment(model, cells, clocks, near, agenda, entry, now)
                appointments += 1
                events += fires  # booleans count as 0 or 1, which spares two branches
                counts[UNSETTLED] -= settles
        counts[EVENTS] = events
        counts[APPOINTMENTS] = appointments
        counts[FRAME] = frame
        times[NOW] = now
        times[REACHED] = reached if counts[UNSETTLED] else now
        return status

    return keep_appointments


def advance_tile(compiler: Compiler) -> Any:
    """Build the kernel that advances a rejection-free tile, until the tile is frozen or its window ends.

    It keeps the nodes' *appointments* in the order of time. Each is one look at a node, which may then fire or settle.
    """
    as_model = compiler.model_maker()
    agenda_functions = agenda_code(compiler, relation_code(compiler).key_of, _prefetcher(compiler))
    appointment_functions = appointment_code(compiler, agenda_functions.add)
    prepare = _preparer(compiler, appointment_functions)
    fill = _frame_filler(compiler)
    keep_appointments = _appointment_loop(compiler, agenda_functions, appointment_functions.keep_appointment, fill)
    has_frames = bool(compiler.rule.changing)

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        clocks: NodeClocks,
        near: Relations,
        agenda: Agenda,
        window: TaskWindow,
        progress: AppointmentProgress,
        is_new: bool,
    ) -> int:
        """Keep appointments from where `progress` stands, and save each frame on the way.

        `is_new` marks a task's first call.

        Returns DONE; or NEEDS_FRAMES or NEEDS_HEAP, to be called again with larger stacks or a larger heap.
        """
        model = as_model(constants)
        if is_new:  # the first refill doubles this scale, as it does after any overflow
            agenda.span[SCALE] = prepare(model, cells, clocks, near, window) / (2 * PER_BUCKET)
        status: int = keep_appointments(model, cells, clocks, near, agenda, window, progress)
        if has_frames and status == DONE:  # what has changed also goes into the received frames that lie ahead
            for later in range(progress.counts[FRAME], window.received):
                fill(cells[FIELDS], clocks, window, later)
        return status

    return kernel
