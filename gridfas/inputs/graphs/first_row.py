"""Doubt an edge list's first row where it is all numbers, and yet may be no edge."""

import logging
from dataclasses import replace

import numpy as np

from gridfas.common.settings import shown
from gridfas.inputs.cells import counts_up, whole_number
from gridfas.inputs.graphs.edges import Edges
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")

HEADER_FIX = "Set graph.header = true if it is a header, and graph.header = false if it is an edge."


def refuse_counts(table: Table, edges: Edges) -> None:
    """Refuse a first line that may count the nodes and the edges, as `n m` or `n n m`."""
    counts = [whole_number(cell) for cell in table.head[0].cells]
    nodes = counts[0]
    rows = len(edges.sources) - 1
    if counts[-1] != rows or rows < 3 or not nodes or counts[:-1] not in ([nodes], [nodes, nodes]):
        return
    others = edges.ids[np.append(edges.sources[1:], edges.targets[1:])]
    if others.min() >= 0 and nodes - 1 <= others.max() + nodes // 2 and others.max() <= nodes:
        raise table.error(
            table.head[0].line,
            f"{shown(' '.join(table.head[0].cells))} may count the nodes and the edges, or be an edge. {HEADER_FIX}",
        )


def _rows_with(edges: Edges, place: int) -> int:
    """Count the rows after the first that name a node."""
    return int(np.count_nonzero((edges.sources[1:] == place) | (edges.targets[1:] == place)))


def _first_weight_clashes(edges: Edges) -> bool:
    """Tell whether the first edge comes again with another weight."""
    if edges.weights is None:
        return False
    again = (edges.sources == edges.sources[0]) & (edges.targets == edges.targets[0])
    if not edges.directed:
        again |= (edges.sources == edges.targets[0]) & (edges.targets == edges.sources[0])
    return bool((edges.weights[again] != edges.weights[0]).any())


def _first_weight_stands_out(edges: Edges) -> bool:
    """Tell whether the other weights are unlike 2, the name that pandas gives their column."""
    if edges.weights is None or len(edges.weights) < 5:
        return False
    others = edges.weights[1:]
    return bool((others != np.floor(others)).mean() > 0.9 or others.max() <= 1 or others.min() >= 10)


def with_pandas_header_checked(table: Table, edges: Edges, graph: Graph) -> Edges:
    """Check a first line `0,1` or `0,1,2`, which pandas writes over columns without names.

    Many lists begin with just that edge. So it is refused only if it does not fit the other rows, and draws a
    warning if it fits them badly. Otherwise the line that says what was read mentions it.
    """
    line, cells = table.head[0]
    if line != 1 or not counts_up(cells, 0) or len(edges.sources) < 2:
        return edges
    with_zero = _rows_with(edges, edges.sources[0])
    with_one = _rows_with(edges, edges.targets[0])
    numbering_goes_on = not edges.ids.dtype.hasobject and 2 in edges.ids
    is_apart = not (with_zero or with_one or numbering_goes_on)
    doubt = f"{shown((table.delimiter or ' ').join(cells))} may be an edge, or the header that pandas makes up."
    if (is_apart and table.delimiter) or (graph.repeats == "once" and _first_weight_clashes(edges)):
        raise table.error(line, f"{doubt} {HEADER_FIX}")
    may_count_from_one = not with_zero and with_one > 1  # unlike a path from 0
    if is_apart or (table.delimiter and (may_count_from_one or _first_weight_stands_out(edges))):
        log.warning("%s, line 1: %s It is taken as an edge. %s", table.path, doubt, HEADER_FIX)
    elif table.delimiter:
        return replace(edges, remarks=(*edges.remarks, "line 1 is taken as an edge (see graph.header)"))
    return edges
