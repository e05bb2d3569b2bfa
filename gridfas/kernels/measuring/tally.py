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
from gridfas.rules.compiled.node_type import LOOK, node_maker
from gridfas.rules.rule import Rule

UNIT = 2.0**-8
_LARGEST_SUM = 2.0**51 * UNIT
_ROUNDER = 1.5 * 2.0**52 * UNIT  # floats near it are one UNIT apart, so adding it leaves a count in the low bits
u64 = np.uint64


class Inexact(RunError):
    """An observable has a value whose sum would depend on the order of the nodes."""


def can_tally(rule: Rule, timeline: Timeline) -> bool:
    """Whether tiles should try to measure their own nodes. Sums of float fields are hardly ever exact."""
    has_floats = any(field.dtype.kind == "f" for field in rule.changing)
    return timeline.measure is not None and not (rule.is_stencil and has_floats and rule.observables)


class Runs(NamedTuple):
    """Stretches of consecutive cells, each due for the measurements from `first` up to `last`."""

    start: Array
    length: Array
    first: Array
    last: Array
    near_edge: Array

    @classmethod
    def of(cls, laid: LaidOut, first: Array, last: Array) -> "Runs":
        """From each node's own span of measurements."""
        due = last > first
        index, first, last = laid.indices[due], first[due], last[due]
        edge = np.zeros(len(index), bool) if laid.edge_flags is None else laid.edge_flags[index] != 0
        begins = np.ones(len(index), bool)
        begins[1:] = index[1:] - index[:-1] != 1
        for values in (first, last, edge):
            begins[1:] |= values[1:] != values[:-1]
        at = np.flatnonzero(begins)
        return cls(index[at], np.diff(at, append=len(index)), first[at], last[at], edge[at])


def tally_observables(compiler: Compiler) -> Any:
    """The kernel that adds the runs to the totals. It returns False if a value is not exact."""
    as_model, look_node, in_frame = compiler.model_maker(), node_maker(compiler.spec, LOOK), frame_viewer(compiler)
    has_edges = compiler.spec.topology.folded and not compiler.rule.is_stencil

    def adding(slot: int, add_earlier: Any) -> Any:
        measure = compiler.hook(compiler.rule.observables[slot])

        @compiler.inline
        def add(model: Any, cells: Any, time: float, start: int, length: int, limit: float, totals: Any) -> bool:
            total, exact = u64(0), add_earlier(model, cells, time, start, length, limit, totals)
            for index in range(start, start + length):
                value = measure(model, look_node(cells, index, time, 0, 0))
                rounded = value + _ROUNDER
                total += bits_of(rounded)
                exact &= (rounded - _ROUNDER == value) & (abs(value) <= limit)
            totals[0][totals[1], slot] += np.int64(total - u64(length) * bits_of(_ROUNDER))
            return exact

        return add

    add_all = compiler.inline(lambda model, cells, time, start, length, limit, totals: True)
    for slot in range(len(compiler.rule.observables)):
        add_all = adding(slot, add_all)
    # Away from seams and walls, neighbours are found without a table, and the loops vectorise.
    inland = compiler.inline((lambda links: links[:AT_EDGE] + (0,)) if has_edges else lambda links: links)  # noqa: RUF005

    @compiler.inline
    def kernel(
        constants: Any, cells: Any, stacks: Any, times: Array, offset: int, runs: Runs, limit: float, totals: Array
    ) -> bool:
        """The stacks, `times` and `totals` all begin with measurement number `offset`."""
        model, exact = as_model(constants), True
        for run in range(len(runs.start)):
            start, length = runs.start[run], runs.length[run]
            for frame in range(max(runs.first[run] - offset, 0), min(runs.last[run] - offset, len(times))):
                fields, time, into = in_frame(cells[0], stacks, frame), times[frame], (totals, frame)
                if has_edges and runs.near_edge[run]:
                    exact &= add_all(model, (fields, cells[1], cells[2]), time, start, length, limit, into)
                else:
                    exact &= add_all(model, (fields, cells[1], inland(cells[2])), time, start, length, limit, into)
        return exact

    return kernel


def exact_sums(
    compiler: Compiler, laid: LaidOut, runs: Runs, frames: dict[str, Array], wanted: Array, times: Array, nodes: int
) -> Array:
    """Each observable's sum over the runs, in UNITs.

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
    kernel, cells = compiler.entry(tally_observables), laid.cells
    totals, limit = np.zeros((len(wanted), len(compiler.rule.observables)), np.int64), _LARGEST_SUM / max(nodes, 2)
    for span, stacks in laid.batches(compiler.rule, frames, wanted):
        if not kernel(compiler.constants, cells, stacks, np.array(times[span]), span.start, runs, limit, totals[span]):
            raise Inexact("An observable has values whose sum depends on the order of the nodes.")
    return totals
