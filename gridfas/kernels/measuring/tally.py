"""Sum a rule's observables in fixed point, where the order of the nodes cannot matter.

If every value is a multiple of 1/256 and none is too large, no sum of them is ever rounded. Tiles may then add up
their own nodes, and the total has the bits of the ordered sum in `observe`. Every value is checked for that.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.lattice.padded_tile import AT_EDGE
from gridfas.kernels.measuring.observe import frame_viewer
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import bits_of
from gridfas.rules.compiled.node_type import OBSERVABLE, node_maker
from gridfas.rules.rule import Rule

UNIT = 2.0**-8
_LARGEST_SUM = 2.0**51 * UNIT  # well within the range in which a float holds every multiple of UNIT
_ROUNDER = 1.5 * 2.0**52 * UNIT  # floats near it are one UNIT apart, so adding it leaves a count in the low bits
u64 = np.uint64


class Inexact(RunError):
    """An observable has a value whose sum would depend on the order of the nodes."""


def can_tally(rule: Rule, timeline: Timeline) -> bool:
    """Tell whether tiles should try to measure their own nodes, rather than send whole frames to be measured."""
    if timeline.measure is None:
        return False  # the saved states are measured, and those travel anyway
    has_floats = any(field.dtype.kind == "f" for field in rule.changing)
    # The observables of a PDE are hardly ever multiples of UNIT.
    return not (rule.is_stencil and has_floats and rule.observables)


class Runs(NamedTuple):
    """Stretches of nodes that lie side by side in memory, and are due for the same measurements.

    Attributes:
        start: The flat index of each stretch's first node.
        length: The number of its nodes.
        first: Its first measurement.
        stop: The measurement after its last.
        near_edge: Whether its nodes need the topology's tables to find their neighbours.
    """

    start: Array
    length: Array
    first: Array
    stop: Array
    near_edge: Array

    @classmethod
    def of(cls, laid: LaidOut, first: Array, stop: Array) -> "Runs":
        """Group the nodes of a region into stretches. Each node is due from its `first` measurement up to `stop`."""
        is_due = stop > first
        index = laid.indices[is_due]
        first = first[is_due]
        stop = stop[is_due]
        near_edge = np.zeros(len(index), bool)
        if laid.edge_flags is not None:
            near_edge = laid.edge_flags[index] != 0

        # A stretch begins after a gap in memory, and wherever a node differs from the one before it.
        begins = np.ones(len(index), bool)
        begins[1:] = index[1:] - index[:-1] != 1
        for values in (first, stop, near_edge):
            begins[1:] |= values[1:] != values[:-1]
        starts = np.flatnonzero(begins)
        lengths = np.diff(starts, append=len(index))
        return cls(index[starts], lengths, first[starts], stop[starts], near_edge[starts])


def tally_observables(compiler: Compiler) -> Any:
    """Build the kernel that adds the observables of some nodes to whole-number totals, which count in UNITs.

    The kernel returns False if a value is no multiple of UNIT, or is too large. The totals are then of no use.
    """
    as_model = compiler.model_maker()
    make_node = node_maker(compiler.spec, OBSERVABLE)
    in_frame = frame_viewer(compiler)
    has_edges = compiler.spec.topology.folded and not compiler.rule.is_stencil

    # Numba cannot loop over functions, so each observable's code calls that of the observables before it.
    def adding(slot: int, add_earlier: Any) -> Any:
        """Return a function that tallies the observable in `slot`, after it has called `add_earlier`."""
        measure = compiler.hook(compiler.rule.observables[slot])

        @compiler.inline
        def add(model: Any, cells: Any, time: float, start: int, length: int, limit: float, into: Any) -> bool:
            """Add one stretch in one frame to `into`, which is the totals and that frame's row in them."""
            exact = add_earlier(model, cells, time, start, length, limit, into)
            total = u64(0)
            for index in range(start, start + length):
                value = measure(model, make_node(cells, index, time, 0, 0))
                rounded = value + _ROUNDER
                total += bits_of(rounded)
                # `&` does not branch as `and` does, so the loop vectorises.
                exact &= (rounded - _ROUNDER == value) & (abs(value) <= limit)
            totals, row = into
            totals[row, slot] += np.int64(total - u64(length) * bits_of(_ROUNDER))
            return exact

        return add

    add_all = compiler.inline(lambda model, cells, time, start, length, limit, into: True)
    for slot in range(len(compiler.rule.observables)):
        add_all = adding(slot, add_all)

    # Away from seams and walls, neighbours are found without a table, and the loops vectorise.
    if has_edges:
        inland = compiler.inline(lambda links: links[:AT_EDGE] + (0,))  # noqa: RUF005
    else:
        inland = compiler.inline(lambda links: links)

    @compiler.inline
    def kernel(
        constants: Any, cells: Any, stacks: Any, times: Array, offset: int, runs: Runs, limit: float, totals: Array
    ) -> bool:
        """Tally every stretch. The stacks, `times` and `totals` all begin with measurement number `offset`."""
        model = as_model(constants)
        fields, other_level, links = cells
        exact = True
        for run in range(len(runs.start)):
            start = runs.start[run]
            length = runs.length[run]
            first_frame = max(runs.first[run] - offset, 0)
            stop_frame = min(runs.stop[run] - offset, len(times))
            for frame in range(first_frame, stop_frame):
                shown = in_frame(fields, stacks, frame)
                time = times[frame]
                into = (totals, frame)
                if has_edges and runs.near_edge[run]:
                    exact &= add_all(model, (shown, other_level, links), time, start, length, limit, into)
                else:
                    exact &= add_all(model, (shown, other_level, inland(links)), time, start, length, limit, into)
        return exact

    return kernel


def exact_sums(
    compiler: Compiler, laid: LaidOut, runs: Runs, frames: dict[str, Array], wanted: Array, times: Array, nodes: int
) -> Array:
    """Return each observable's sum over some stretches of nodes, in UNITs, with a row for each measurement.

    Args:
        compiler: The rule's compiler.
        laid: The region.
        runs: Which nodes to add to which measurements, numbered as `wanted` is.
        frames: The region's frames.
        wanted: The frame of each measurement.
        times: The time of each measurement.
        nodes: How many nodes the whole run has, which limits the size of a value.

    Raises:
        Inexact: If some value cannot be summed exactly.
    """
    kernel = compiler.entry(tally_observables)
    totals = np.zeros((len(wanted), len(compiler.rule.observables)), np.int64)
    limit = _LARGEST_SUM / max(nodes, 2)
    for span, stacks in laid.batches(compiler.rule, frames, wanted):
        batch_times = np.array(times[span])
        exact = kernel(compiler.constants, laid.cells, stacks, batch_times, span.start, runs, limit, totals[span])
        if not exact:
            raise Inexact("An observable has values whose sum depends on the order of the nodes.")
    return totals
