"""One appointment of one node in a rejection-free tile.

A node has an *appointment* when it is due, or at a base point for which it is listed. If it is blocked, it settles
there and blocks its conflicts. Otherwise it may fire, and then it wakes each node whose rate it may have raised above
its bound. A node that is blocked or woken is listed for its next base point.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.events.firing import max_rate_reader, rate_reader
from gridfas.kernels.rejection_free.agenda import AT_BASE_POINT, NODE_BITS, Agenda
from gridfas.kernels.rejection_free.clocks import (
    ALL_FLAGS,
    AWAKE,
    BLOCKED,
    FLAG_BITS,
    LISTED,
    NEAR_EDGE,
    RIM,
    SETTLED,
    TOUCHED,
    NodeClocks,
)
from gridfas.kernels.rejection_free.stream import bound_code, bound_of, decider, first_base_point
from gridfas.kernels.relations import Relations, relation_code
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import just_after
from gridfas.rules.compiled.node_type import CHANGED

u32 = np.uint32
u64 = np.uint64
_HUB = 24  # on a graph, a node with more neighbours is woken without a look at its rate


class Appointment(NamedTuple):
    """An appointment that is being kept."""

    node: int  # its flat index
    key: np.uint64  # the node's key
    word: np.uint32  # the node's word, as it was before the appointment
    now: float
    at_base_point: bool  # False if the node has its appointment because it is due


class AppointmentCode(NamedTuple):
    """The compiled functions of an appointment that the kernel's own loop calls."""

    max_rate_of: Any  # (model, cells, clocks, index) → the node's max_rate
    may_fire: Any  # (model, cells, near, index, word, now) → whether the node's rate may be above its bound
    keep_appointment: Any  # (model, cells, clocks, near, agenda, entry, now) → whether it fired, and whether it settled


def appointment_code(compiler: Compiler, add: Any) -> AppointmentCode:
    """Build the functions of an appointment. `add` is the function that puts an entry on the agenda."""
    key_of = relation_code(compiler).key_of
    max_rate_of = _max_rate_finder(compiler)
    may_fire = _bound_tester(compiler)
    examine = _examiner(compiler, max_rate_of, add)
    list_node = _lister(compiler, max_rate_of, add)
    pass_on = _passer(compiler, may_fire, list_node)
    always_awake = compiler.rule.rate_reads_time

    @compiler.inline
    def keep_appointment(
        model: Any, cells: Any, clocks: NodeClocks, near: Relations, agenda: Agenda, entry: int, now: float
    ) -> Any:
        """Keep the appointment of an entry of the agenda. Return whether the node fired, and whether it settled."""
        index = entry & NODE_BITS
        word = clocks.words[u64(index)]
        at_base_point = entry >= AT_BASE_POINT
        if word & SETTLED or (not at_base_point and clocks.due[u64(index)] != now):
            return False, False  # the entry is stale
        appointment = Appointment(index, key_of(near.keys, index), word, now, at_base_point)
        settles = word & BLOCKED != 0
        if settles:
            clocks.words[u64(index)] = word | SETTLED
            clocks.lst[u64(index)] = now
        fires = not settles and examine(model, cells, clocks, near, agenda, appointment)
        if settles or fires or always_awake:
            pass_on(model, cells, clocks, near, agenda, appointment, fires, settles)
        return fires, settles

    return AppointmentCode(max_rate_of, may_fire, keep_appointment)


def _max_rate_finder(compiler: Compiler) -> Any:
    """Build the function that gives a node's max_rate. On a graph it asks the rule only once for each node."""
    read = max_rate_reader(compiler, checked=True)
    if compiler.spec.topology.ndim or "max_rate" not in compiler.rule.hooks:
        return compiler.inline(lambda model, cells, clocks, index: read(model, cells, index))

    @compiler.inline
    def remembered(model: Any, cells: Any, clocks: NodeClocks, index: int) -> float:
        """Return a node's max_rate from `clocks`, after putting it there if it is not yet known."""
        if clocks.max_rates[u64(index)] == 0:
            clocks.max_rates[u64(index)] = read(model, cells, index)
        return float(clocks.max_rates[u64(index)])

    return remembered


def _bound_tester(compiler: Compiler) -> Any:
    """Build the function that decides whether a node must be awake."""
    span = relation_code(compiler).span
    with_tables = relation_code(compiler).with_tables
    rate_of = rate_reader(compiler)
    always_awake = compiler.rule.rate_reads_time
    on_graph = not compiler.spec.topology.ndim

    @compiler.inline
    def may_fire(model: Any, cells: Any, near: Relations, index: int, word: Any, now: float) -> bool:
        """Tell whether a node's rate may be above its bound. Say yes where it is unknown, or costly to work out."""
        first, last = span(near.readers, index)
        is_hub = on_graph and last - first > _HUB
        if always_awake or word & RIM or is_hub:
            return True
        rate = rate_of(model, with_tables(cells, word & NEAR_EDGE), index, now, np.inf)
        return bool(bound_code(rate) > word >> FLAG_BITS)

    return may_fire


def _examiner(compiler: Compiler, max_rate_of: Any, add: Any) -> Any:
    """Build the function that keeps the appointment of a node which is not blocked, and so may fire."""
    with_tables = relation_code(compiler).with_tables
    rate_of = rate_reader(compiler)
    decide = decider(compiler)

    @compiler.inline
    def examine(
        model: Any, cells: Any, clocks: NodeClocks, near: Relations, agenda: Agenda, appointment: Appointment
    ) -> bool:
        """Put a node to sleep. If it is due, or its rate is above its bound, let it decide. Tell whether it fired."""
        index = appointment.node
        at = u64(index)
        words = clocks.words
        spent = AWAKE | LISTED if appointment.at_base_point else AWAKE
        words[at] = appointment.word & ~spent
        here = with_tables(cells, appointment.word & NEAR_EDGE)
        max_rate = max_rate_of(model, here, clocks, index)
        rate = rate_of(model, here, index, appointment.now, max_rate)
        bound = bound_of(appointment.word >> FLAG_BITS)
        if appointment.at_base_point and not rate > bound:
            return False
        is_due = clocks.due[at] == appointment.now
        fires, code, due = decide(
            model, here, words, index, appointment.key, appointment.now, rate, bound, max_rate, is_due
        )
        flags = words[at] & ALL_FLAGS | TOUCHED * fires  # a product, since a branch on `fires` is hard to predict
        words[at] = u32(code) << FLAG_BITS | flags
        clocks.due[at] = due
        add(agenda, near.keys, due, index)
        return fires

    return examine


def _lister(compiler: Compiler, max_rate_of: Any, add: Any) -> Any:
    """Build the function that gives a node an appointment at its next base point."""
    key_of = relation_code(compiler).key_of

    @compiler.inline
    def list_node(
        model: Any, cells: Any, clocks: NodeClocks, keys: Any, agenda: Agenda, index: int, appointment: Appointment
    ) -> None:
        """Put a node's first base point after `appointment` on the agenda. Equal times go in the order of keys."""
        key = key_of(keys, index)
        max_rate = max_rate_of(model, cells, clocks, index)
        least = appointment.now if key > appointment.key else just_after(appointment.now)
        time = first_base_point(key, max_rate, least)
        clocks.lst[u64(index)] = time
        add(agenda, keys, time, index + AT_BASE_POINT)

    return list_node


def _passer(compiler: Compiler, may_fire: Any, list_node: Any) -> Any:
    """Build the function that blocks or wakes the nodes around one which has just had its appointment.

    One loop both blocks and wakes, since a second copy of it would double the time to compile. For the same reason a
    loop that must visit the node itself starts one number before the relation's first member, and that number stands
    for the node.
    """
    span = relation_code(compiler).span
    member = relation_code(compiler).member
    with_tables = relation_code(compiler).with_tables
    always_awake = compiler.rule.rate_reads_time
    writes_others = compiler.rule.write_reach > 0

    @compiler.inline
    def pass_on(
        model: Any,
        cells: Any,
        clocks: NodeClocks,
        near: Relations,
        agenda: Agenda,
        appointment: Appointment,
        fires: bool,
        settles: bool,
    ) -> None:
        """Block the conflicts of a node that has settled, or wake the readers of each node that its event changed.

        A node that is blocked or woken gets an appointment at its next base point, unless it has one. If the rate
        reads the time, a node that has not settled also wakes itself, whether or not it fired.
        """
        index = appointment.node
        words = clocks.words
        relation = near.conflicts if settles else near.readers
        may_have_written = writes_others and fires
        first_written, last_written = span(near.written, index) if may_have_written else (0, 0)
        for written in range(first_written - 1, last_written):
            source = index
            if written >= first_written:
                source = member(near.written, with_tables(cells, appointment.word & NEAR_EDGE), index, written)
            if may_have_written:
                if not words[u64(source)] & CHANGED and not (always_awake and source == index):
                    continue
                words[u64(source)] = words[u64(source)] & ~CHANGED | TOUCHED
            around = with_tables(cells, words[u64(source)] & NEAR_EDGE)
            first, last = span(relation, source)
            wakes_itself = not settles and (always_awake or source != index)
            begin = first - 1 if wakes_itself else first
            end = last if settles or fires else first
            for number in range(begin, end):
                other = source if number < first else member(relation, around, source, number)
                word = words[u64(other)]
                if settles:
                    flags = 0 if word & BLOCKED else BLOCKED | LISTED
                elif word & AWAKE or (other == index and not always_awake):
                    continue
                else:
                    flags = AWAKE | LISTED if may_fire(model, cells, near, other, word, appointment.now) else 0
                if flags:
                    words[u64(other)] = word | flags
                    if not word & LISTED:
                        list_node(model, cells, clocks, near.keys, agenda, other, appointment)

    return pass_on
