"""A fault for each kernel variant, and the default test that must see it. `test_planted_faults.py` plants them."""

from typing import NamedTuple


class Fault(NamedTuple):
    """One edit that makes a kernel wrong."""

    file: str  # in gridfas/kernels/
    sound: str  # text that the file has exactly once
    faulty: str  # what replaces it
    test: str  # in tests/


def variant(name):
    """Name a case of `test_variants.py`."""
    return f"kernels/test_variants.py::test_against_the_serial_reference[{name}]"


STATED_STREAM = "kernels/test_exactness.py::test_the_serial_scheme_is_the_algorithm_that_the_docs_state"

FAULTS = {
    # Thinning by a sweep
    "sweep-wrapped-keys": Fault(
        "lattice/keys.py",
        "along.weight - wrap",
        "along.weight",
        variant("sweep-1d-cut"),
    ),
    "sweep-fully-cut": Fault(
        "events/sweep.py",
        "if due < scan.until else np.inf",
        "if due < scan.until and folded else np.inf",
        variant("sweep-2d-cut"),
    ),
    "sweep-3d-conflicts": Fault(
        "events/scan_plan.py",
        "tuple(conflicts.tolist())",
        "tuple((conflicts[1:-1] if tile.grid.axes == 3 else conflicts).tolist())",
        variant("sweep-3d-cut"),
    ),
    "sweep-ghosts": Fault(
        "events/sweep.py",
        "copy_cell(fields, index, ghost)",
        "pass",
        variant("sweep-2d-seams"),
    ),
    "sweep-short-seam": Fault(
        "events/sweep.py",
        "if found.tied or (found.near_edge and not sees_seams):",
        "if found.tied:",
        variant("sweep-pairs-short-seam"),
    ),
    "sweep-gaps": Fault(
        "events/sweep.py",
        "needs_tables = 0 if scan.copies_fields else found.near_edge",
        "needs_tables = 0",
        variant("sweep-2d-gaps"),
    ),
    "sweep-inland": Fault(
        "events/batch.py",
        "inland(cells), index, batch.now[i], batch.seeds[i], batch.firsts[i])",
        "inland(cells), index, batch.now[i], batch.seeds[i], batch.firsts[0])",
        variant("sweep-3d-seams"),
    ),
    "sweep-not-inland": Fault(
        "events/batch.py",
        "fire(model, cells, ready[i], batch.now[i],",
        "fire(model, inland(cells), ready[i], batch.now[i],",
        variant("sweep-crystal-gaps"),
    ),
    "sweep-sublattices": Fault(
        "events/scan_plan.py",
        "np.concatenate(tile.offsets_within(rule.conflict_reach, rule.moore))",
        "tile.offsets_within(rule.conflict_reach, rule.moore)[0]",
        variant("sweep-crystal-gaps"),
    ),
    "sweep-frames-of-pairs": Fault(
        "events/batch.py",
        "save(cells[FIELDS], saving, node, batch.now[i], clock[node])",
        "pass",
        variant("sweep-pairs-seams"),
    ),
    "sweep-ties": Fault(
        "events/sweep.py",
        "key_of(keys, index) <= key_of(keys, other)",
        "key_of(keys, index) >= key_of(keys, other)",
        "kernels/test_exactness.py::test_equal_clocks[tied-seams or fixed walls]",
    ),
    "sweep-without-a-state": Fault(
        "events/sweep.py",
        "ties_matter = bool(compiler.rule.changing)",
        "ties_matter = True",
        "models/test_physics.py::test_unit_steps_build_the_papers_triangle",
    ),
    # Thinning in the order of time
    "in-order-fully-cut": Fault(
        "events/in_order.py",
        "        return fire\n",
        "        return compiler.inline(lambda model, cells, index, now, seed, first: None)\n",
        variant("in-order-2d-cut"),
    ),
    "in-order-inland": Fault(
        "events/in_order.py",
        "fire(model, inland(cells), index, now, seed, first)",
        "pass",
        variant("in-order-2d-fixed"),
    ),
    "in-order-gaps": Fault(
        "events/in_order.py",
        "fire(model, cells, index, now, seed, first)",
        "fire(model, inland(cells), index, now, seed, first)",
        variant("in-order-2d-gaps"),
    ),
    "in-order-blocking-across-seams": Fault(
        "events/in_order.py",
        "with_tables(cells, meets_ghosts)",
        "with_tables(cells, False)",
        variant("in-order-2d-seams"),
    ),
    "in-order-ghosts": Fault(
        "events/in_order.py",
        "copy_to_ghosts(tile.seams, np.int64(index), cells[FIELDS])",
        "pass",
        variant("in-order-3d-seams"),
    ),
    "in-order-sublattices": Fault(
        "relations.py",
        "own = u64(np.uint32(index - SEGMENT)) % u64(sublattices)",
        "own = u64(0)",
        variant("in-order-crystal-seams"),
    ),
    "in-order-ties": Fault(
        "events/timetable.py",
        "key_of(keys, nodes[at - gap]) < key_of(keys, node)",
        "key_of(keys, nodes[at - gap]) > key_of(keys, node)",
        "kernels/test_in_order.py::test_equal_clocks_and_uneven_rates[1-90-None]",
    ),
    # Thinning on a graph
    "graph-uneven-rates": Fault(
        "events/batch.py",
        "later[i] = max_rate_of(model, cells, ready[i])",
        "later[i] = max_rate_of(model, cells, ready[0])",
        variant("graph-events"),
    ),
    "graph-conflicts-of-pairs": Fault(
        "events/graph.py",
        "starts, conflicts = region.conflicts",
        "starts, conflicts = region.starts, region.neighbours",
        variant("graph-pairs-weighted"),
    ),
    # Rejection-free events
    "free-fully-cut": Fault(
        "rejection_free/kernel.py",
        "self.space.relations(region, self.seed)",
        "self.space.relations(region, self.seed if self.space.topology.folded else 0)",
        variant("free-2d-cut"),
    ),
    "free-seams": Fault(
        "rejection_free/appointments.py",
        "with_tables(cells, words[u64(source)] & NEAR_EDGE)",
        "with_tables(cells, 0)",
        variant("free-2d-seams"),
    ),
    "free-gaps": Fault(
        "rejection_free/appointments.py",
        "here = with_tables(cells, appointment.word & NEAR_EDGE)",
        "here = with_tables(cells, 0)",
        variant("free-3d-gaps"),
    ),
    "free-pairs": Fault(
        "rejection_free/appointments.py",
        "if not words[u64(source)] & CHANGED and not (always_awake and source == index):",
        "if source != index:",
        variant("free-pairs-seams"),
    ),
    "free-conflicts": Fault(
        "rejection_free/appointments.py",
        "near.conflicts if settles else near.readers",
        "near.readers",
        variant("free-crystal-gaps"),
    ),
    "free-rate-reads-time": Fault(
        "rejection_free/appointments.py",
        "if settles or fires or always_awake:",
        "if settles or fires:",
        "kernels/test_rejection_free.py::test_a_rate_that_depends_on_time",
    ),
    "free-graph-max-rate": Fault(
        "rejection_free/appointments.py",
        "return float(clocks.max_rates[u64(index)])",
        "return 2 * float(clocks.max_rates[u64(index)])",
        variant("graph-free-weighted"),
    ),
    "free-graph-hubs": Fault(
        "rejection_free/appointments.py",
        "or is_hub:\n            return True",
        "or is_hub:\n            return last - first <= _HUB",
        "kernels/test_rejection_free.py::test_graphs_with_hubs[sis-False]",
    ),
    # Stencils
    "stencil-spans": Fault(
        "stencils/stepping.py",
        "x + row, y, begin, end)",
        "x + row, y, begin, end - 1)",
        variant("stencil-1d-cut"),
    ),
    "stencil-gangs": Fault(
        "stencils/rows.py",
        "row + z + 3 * down",
        "row + z + 2 * down",
        variant("stencil-2d-cut"),
    ),
    "stencil-3d-rows": Fault(
        "stencils/stepping.py",
        "for y in range(from_y, to_y):",
        "for y in range(from_y, from_y + 1):",
        variant("stencil-3d-cut"),
    ),
    "stencil-3d-position": Fault(
        "stencils/rows.py",
        "_wrapped(axes, Y, y)",
        "y",
        "kernels/test_stencils.py::test_positions_in_a_3d_tile_that_lies_across_periodic_edges",
    ),
    "stencil-open-wall": Fault(
        "stencils/ghosts.py",
        "= weight * edge + slope * (edge - values[cell + inner * stride])",
        "= edge",
        variant("stencil-1d-gaps"),
    ),
    "stencil-seams": Fault(
        "stencils/ghosts.py",
        "high if way > 0 else low - 1",
        "low - 1",
        variant("stencil-2d-seams"),
    ),
    "stencil-3d-faces": Fault(
        "stencils/ghosts.py",
        "if reach_y:",
        "if False:",
        variant("stencil-3d-gaps"),
    ),
    "stencil-corners": Fault(
        "stencils/ghosts.py",
        "compiler.rule.moore or reach > 1",
        "reach > 1",
        "kernels/test_stencils.py::test_corner_ghosts_in_3d[gaps]",
    ),
    "stencil-threads": Fault(
        "stencils/shares.py",
        "range(1, trapezoids + 1) if is_seam else range(1, trapezoids)",
        "range(1, trapezoids)",
        "kernels/test_stencils.py::test_a_real_worker_with_two_threads_shares_its_tile",
    ),
    "stencil-deferred-checks": Fault(
        "stencils/cells.py",
        "return builder.load(new.flag)",
        "return I64(0)",
        "rules/test_rule_faults.py::test_every_stencil_kernel_checks_every_step[lattice-fas]",
    ),
    "stencil-graph": Fault(
        "stencils/graph.py",
        "goal[other] = goal[node] + 1",
        "goal[other] = goal[node] + 2",
        variant("graph-stencil"),
    ),
    # The serial references
    "serial-thinning": Fault(
        "events/serial.py",
        "uniform(mix(seed + GAMMA))",
        "uniform(mix(seed))",
        STATED_STREAM,
    ),
    "serial-rejection-free": Fault(
        "rejection_free/serial.py",
        "wake(model, cells, heap, other, node, now)",
        "pass",
        variant("free-2d-seams"),
    ),
    "serial-stencil": Fault(
        "stencils/serial.py",
        "x, y, 0, nz)",
        "x, y, 1, nz)",
        variant("stencil-2d-seams"),
    ),
    # Code that tiles share with the references, where only a value from outside gridfas can tell
    "first-clocks": Fault(
        "events/firing.py",
        " ^ BIRTH)",
        ")",
        STATED_STREAM,
    ),
    "fixed-walls": Fault(
        "lattice/topology.py",
        "self._flagged(emitted, LOSES_WRITES)",
        "cgutils.false_bit",
        "models/test_event_models.py::test_reservoirs_give_the_known_open_chain_current",
    ),
    "missing-neighbours": Fault(
        "lattice/topology.py",
        "self._flagged(emitted, MISSING)",
        "cgutils.false_bit",
        "kernels/test_graph_exactness.py::test_a_grid_given_as_a_graph_follows_the_lattice_bit_for_bit",
    ),
    "weights": Fault(
        "graph.py",
        "emitted.link(_WEIGHTS, arc)",
        "emitted.link(_WEIGHTS, direction)",
        "kernels/test_graph_exactness.py::test_diffusion_is_the_matrix_iteration[fas-None]",
    ),
    # Measuring
    "ordered-sums": Fault(
        "measuring/observe.py",
        "total += row",
        "total = row",
        "kernels/test_exactness.py::test_a_lattice_of_several_chunks",
    ),
    "tallies-at-edges": Fault(
        "measuring/tally.py",
        "if has_edges and runs.near_edge[run]:",
        "if False:",
        "runtime/test_measuring.py::test_tiles_measure_what_saved_states_would_give[{'tile': [8, 24]}]",
    ),
}
