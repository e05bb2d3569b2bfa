"""Check an edge list's first row, which may look like an edge and yet be a header or a line of counts."""

import logging

import numpy as np

from gridfas.common.settings import shown
from gridfas.inputs.cells import counts_up, whole_number
from gridfas.inputs.graphs.edges import Edges
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")

HEADER_FIX = "Set graph.header = true if it is a header, and graph.header = false if it is an edge."


def refuse_half_header(table: Table, ends: tuple[int, int], graph: Graph) -> None:
    """Refuse a first row with text for an end, in a list whose other ends are numbers and that has no header."""
    if table.header or graph.ids or graph.header is not None:
        return
    row = table.head[0]
    if all(table.is_number(row.cell(column)) for column in ends):
        return
    if len(row.cells) == 1:
        raise table.error(row.line, "expected two node ids. For a node without edges, give its id twice.")
    raise table.error(
        row.line, f"{shown(row.text)} may be a header, or an edge with a mistake. Mend it if it is. {HEADER_FIX}"
    )


def _may_be_counts(cells: list[str], edges: Edges) -> bool:
    """Tell whether the first row is `n m` or `n n m`, where m rows follow whose ids suit a graph of n nodes."""
    counts = [whole_number(cell) for cell in cells]
    nodes = counts[0]
    if not nodes or counts[:-1] not in ([nodes], [nodes, nodes]):
        return False
    later_rows = len(edges.sources) - 1
    if later_rows < 3 or counts[-1] != later_rows:
        return False
    later_ids = edges.ids[np.append(edges.sources[1:], edges.targets[1:])]
    halfway = nodes - 1 - nodes // 2
    return bool(later_ids.min() >= 0 and halfway <= later_ids.max() <= nodes)


def _later_rows_with(edges: Edges, place: int) -> int:
    """Count the rows after the first that name a node."""
    names_node = (edges.sources[1:] == place) | (edges.targets[1:] == place)
    return int(np.count_nonzero(names_node))


def _first_weight_clashes(edges: Edges) -> bool:
    """Tell whether the first edge comes again with another weight."""
    if edges.weights is None:
        return False
    source = edges.sources[0]
    target = edges.targets[0]
    is_same_edge = (edges.sources == source) & (edges.targets == target)
    if not edges.directed:
        is_same_edge |= (edges.sources == target) & (edges.targets == source)
    return bool((edges.weights[is_same_edge] != edges.weights[0]).any())


def _first_weight_stands_out(edges: Edges) -> bool:
    """Tell whether the other weights are unlike 2, the name that pandas gives their column."""
    if edges.weights is None or len(edges.weights) < 5:
        return False
    others = edges.weights[1:]
    share_of_fractions = (others != np.floor(others)).mean()
    return bool(share_of_fractions > 0.9 or others.max() <= 1 or others.min() >= 10)


def _with_pandas_header_checked(table: Table, edges: Edges, graph: Graph) -> Edges:
    """Check a first line `0,1` or `0,1,2`, which pandas writes over columns without names.

    Many lists begin with just that edge. So it is refused only if it does not fit the other rows, and draws a
    warning if it fits them badly. Otherwise the line that says what was read mentions it.
    """
    row = table.head[0]
    if row.line != 1 or not counts_up(row.cells, 0) or len(edges.sources) < 2:
        return edges
    rows_with_zero = _later_rows_with(edges, edges.sources[0])
    rows_with_one = _later_rows_with(edges, edges.targets[0])
    numbering_goes_on = not edges.has_text_ids and 2 in edges.ids
    is_apart = not (rows_with_zero or rows_with_one or numbering_goes_on)
    is_delimited = table.delimiter is not None  # as pandas writes it by default
    written = (table.delimiter or " ").join(row.cells)
    doubt = f"{shown(written)} may be an edge, or the header that pandas makes up."

    clashes = graph.repeats == "once" and _first_weight_clashes(edges)
    if clashes or (is_apart and is_delimited):
        raise table.error(row.line, f"{doubt} {HEADER_FIX}")
    may_count_from_one = not rows_with_zero and rows_with_one > 1  # unlike a path from 0
    fits_badly = is_delimited and (may_count_from_one or _first_weight_stands_out(edges))
    if is_apart or fits_badly:
        log.warning("%s, line 1: %s It is taken as an edge. %s", table.path, doubt, HEADER_FIX)
    elif is_delimited:
        return edges.with_remark("line 1 is taken as an edge (see graph.header)")
    return edges


def with_first_row_checked(table: Table, edges: Edges, graph: Graph) -> Edges:
    """Refuse a first edge that may be a line of counts or pandas's header, or return the edges with any remark."""
    row = table.head[0]
    user_chose_layout = bool(graph.columns or graph.format)
    if not user_chose_layout and not edges.has_text_ids and _may_be_counts(row.cells, edges):
        raise table.error(row.line, f"{shown(row.text)} may count the nodes and the edges, or be an edge. {HEADER_FIX}")
    return _with_pandas_header_checked(table, edges, graph)
