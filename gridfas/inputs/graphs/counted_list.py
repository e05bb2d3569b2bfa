"""Read an edge list whose first line counts its nodes and its edges, as those of the Gset and Biq Mac archives do."""

import logging
from dataclasses import replace

import numpy as np

from gridfas.inputs.cells import whole_number
from gridfas.inputs.graphs.edge_list import edge_table, read_edge_list
from gridfas.inputs.graphs.edges import Edges, agrees_with_count, check_size
from gridfas.inputs.table_text import Row
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")


def _holds_counts(row: Row) -> bool:
    """Tell whether a row is `n m` or `n n m`, with positive whole numbers."""
    counts = [whole_number(cell) or 0 for cell in row.cells]
    if len(counts) not in (2, 3) or min(counts) <= 0:
        return False
    return len(counts) == 2 or counts[0] == counts[1]


def _row_of_counts(table: Table, graph: Graph) -> Row | None:
    """Return a first row `n m` or `n n m`, if the user calls it a header or it is narrower than the edges."""
    if graph.header is False or graph.ids or graph.bipartite:
        return None
    if not table.head or not all(table.numeric[:2]):
        return None
    first, *later = table.head
    if graph.header and table.above:
        row = table.above[-1]
    elif later and all(len(first.cells) < len(each.cells) for each in later):
        row = first
    else:
        return None
    return row if _holds_counts(row) else None


def _without_line(text: str, line: int) -> str:
    """Return the text with one line emptied, so that the others keep their numbers."""
    lines = text.split("\n", line)
    lines[line - 1] = ""
    return "\n".join(lines)


def _read_edges_below(table: Table, counts: Row, graph: Graph) -> Edges:
    """Read the table as an edge list, without its row of counts."""
    has_titles = any(row.line < counts.line for row in table.above)
    graph = graph.replace(header=None if has_titles else False)
    text = _without_line(table.text, counts.line)
    return read_edge_list(edge_table(table.path, text, graph), graph)


def _with_all_nodes(edges: Edges, first_id: int, nodes: int) -> Edges:
    """Return the edges in a graph of `nodes` nodes that are numbered from `first_id`, even if some have no edge."""
    places = edges.ids.astype(np.int64) - first_id
    return replace(
        edges,
        ids=np.arange(first_id, first_id + nodes),
        sources=places[edges.sources],
        targets=places[edges.targets],
    )


def read_counted_list(table: Table, graph: Graph) -> Edges | None:
    """Read an edge list whose first line counts its nodes and edges, and add the counted nodes that have no edge.

    Return None if the first line holds no such counts or the ids do not fit them, so that the table is read otherwise.

    Raises:
        InputError: If a line is broken, or the number of edges is not the one announced.
    """
    row = _row_of_counts(table, graph)
    if row is None:
        return None
    node_count = int(float(row.cells[0]))
    edge_count = int(float(row.cells[-1]))
    edges = _read_edges_below(table, row, graph)
    if edges.has_text_ids:
        return None
    first_id = 0 if edges.ids[0] == 0 else 1
    is_numbered = first_id <= edges.ids[0] and edges.ids[-1] < first_id + node_count
    lists_all_nodes = len(edges.ids) == node_count
    if not is_numbered and not lists_all_nodes:
        return None
    if not agrees_with_count(len(edges.sources), edge_count):
        if graph.header:
            return None
        raise table.error(
            row.line,
            f"this seems to count {edge_count:,} edges, but {len(edges.sources):,} follow. If the file is whole, mend "
            "the count. If the line is an edge, give it as many cells as the others.",
        )
    if lists_all_nodes:
        return edges.with_remark(f"line {row.line} counts them")
    if graph.format and graph.header:  # the reading that stores of earlier releases hold
        log.warning(
            "%s, line %d: this counts %d nodes, but only the %d with edges are read. Leave out graph.format for all.",
            table.path,
            row.line,
            node_count,
            len(edges.ids),
        )
        return edges
    check_size(table.path, node_count, edge_count)
    edges = _with_all_nodes(edges, first_id, node_count)
    return edges.with_remark(f"line {row.line} counts the nodes, which are numbered from {first_id}")
