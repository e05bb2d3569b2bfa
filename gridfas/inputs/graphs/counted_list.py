"""Read an edge list whose first line counts its nodes and its edges, as those of Gset and Biq Mac do."""

import logging
from dataclasses import replace

import numpy as np

from gridfas.inputs.cells import whole_number
from gridfas.inputs.graphs.edge_list import edge_table, read_edge_list
from gridfas.inputs.graphs.edges import Edges, check_size
from gridfas.inputs.tables import Row, Table
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")


def _row_of_counts(table: Table, graph: Graph) -> Row | None:
    """Return a first row `n m` or `n n m`, if the user calls it a header or it is narrower than the edges."""
    if not table.head or graph.header is False or graph.ids or graph.bipartite or not all(table.numeric[:2]):
        return None
    if graph.header and table.above:
        row = table.above[-1]
    elif len(table.head) > 1 and len(table.head[0].cells) < min(len(each.cells) for each in table.head[1:]):
        row = table.head[0]
    else:
        return None
    counts = [whole_number(cell) or 0 for cell in row.cells]
    if len(counts) in (2, 3) and min(counts) > 0 and counts[0] == counts[-2]:
        return row
    return None


def _without_line(text: str, line: int) -> str:
    """Empty one line, so that the others keep their numbers."""
    lines = text.split("\n", line)
    lines[line - 1] = ""
    return "\n".join(lines)


def read_counted_list(table: Table, graph: Graph) -> Edges | None:
    """Read the edges, and add the nodes that have none. Return None if the first line holds no such counts.

    Raises:
        InputError: If a line is broken, or the number of edges is not the one announced.
    """
    if not (row := _row_of_counts(table, graph)):
        return None
    nodes = int(float(row.cells[0]))
    count = int(float(row.cells[-1]))
    has_titles = any(each.line < row.line for each in table.above)
    graph_below = graph.replace(header=None if has_titles else False)
    edges = read_edge_list(edge_table(table.path, _without_line(table.text, row.line), graph_below), graph_below)
    if edges.ids.dtype.hasobject:
        return None
    first_id = 0 if edges.ids[0] == 0 else 1
    is_numbered = first_id <= edges.ids[0] and edges.ids[-1] < first_id + nodes
    if not is_numbered and len(edges.ids) != nodes:
        return None
    if len(edges.sources) not in (count, 2 * count, count / 2):  # some files count each edge twice, or list it twice
        if graph.header:
            return None
        raise table.error(
            row.line,
            f"this seems to count {count:,} edges, but {len(edges.sources):,} follow. If the file is whole, mend the "
            "count. If the line is an edge, give it as many cells as the others.",
        )
    if len(edges.ids) == nodes:
        return replace(edges, remarks=(*edges.remarks, f"line {row.line} counts them"))
    if graph.format and graph.header:  # the reading that stores of earlier releases hold
        log.warning(
            "%s, line %d: this counts %d nodes, but only the %d with edges are read. Leave out graph.format for all.",
            table.path,
            row.line,
            nodes,
            len(edges.ids),
        )
        return edges
    check_size(table.path, nodes, count)
    places = edges.ids.astype(np.int64) - first_id
    return replace(
        edges,
        ids=np.arange(first_id, first_id + nodes),
        sources=places[edges.sources],
        targets=places[edges.targets],
        remarks=(*edges.remarks, f"line {row.line} counts the nodes, which are numbered from {first_id}"),
    )
