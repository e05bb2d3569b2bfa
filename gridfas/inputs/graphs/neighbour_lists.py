"""Read adjacency lists, in which each line names a node and then its neighbours."""

from array import array

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import are_distinct, whole_number
from gridfas.inputs.graphs import metis
from gridfas.inputs.graphs.columns import named_ends
from gridfas.inputs.graphs.edges import Edges, ordered_names
from gridfas.inputs.graphs.python_text import refuse_cut_brackets, with_quoted_tuples
from gridfas.inputs.table_text import Hints, Row
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph


def _has_uneven_rows(table: Table, rows: list[Row]) -> bool:
    """Tell whether the rows differ more in length than a title or a few broken lines would explain."""
    if len({len(row.cells) for row in table.head}) < 2:
        return False
    lengths = [len(row.cells) for row in rows]
    if len(set(lengths)) > 2:
        return True
    usual_share = lengths.count(table.width) / len(lengths)
    return len(lengths) >= 5 and usual_share <= 0.6


def _holds_only_ids(table: Table, rows: list[Row], graph: Graph) -> bool:
    """Tell whether all cells are whole numbers, or all are text and no key says what to do with weights."""
    cells = [cell for row in rows for cell in row.cells]
    if all(whole_number(cell) is not None for cell in cells):
        return True
    return graph.weight is None and not any(map(table.is_number, cells))


def refuse_uneven_rows(table: Table, graph: Graph) -> None:
    """Refuse an edge list without a header whose rows of ids have several lengths, as lists of neighbours do."""
    rows = table.above + table.head
    if named_ends(table.header) or not _has_uneven_rows(table, rows):
        return
    may_be_metis = metis.begins_with_counts(table.text)
    has_a_row_per_node = are_distinct([row.cells[0] for row in rows[1:]])
    if not (may_be_metis or has_a_row_per_node) or not _holds_only_ids(table, rows, graph):
        return
    choices = [
        'graph.format = "adjlist" if each is a node and then its neighbours',
        'or graph.format = "edges" if each is one edge',
    ]
    if may_be_metis:
        choices.insert(0, 'graph.format = "metis" if the first line counts the nodes and the edges')
    odd_row = next(row for row in rows if len(row.cells) != table.width)
    raise table.error(odd_row.line, f"the rows differ in length. Set {'; '.join(choices)}.")


def _may_be_id(name: str, table: Table) -> bool:
    """Tell whether a cell may be one id, rather than a list of ids or of attributes."""
    is_list = table.delimiter is None and "," in name and not name.startswith("(")
    return bool(name) and "{" not in name and not is_list


def read_adjacency_list(path: str, text: str, graph: Graph) -> Edges:
    """Read lines of a node and then its neighbours, as `networkx.write_adjlist` writes them."""
    if graph.weight:
        raise InputError("graph.weight: an adjacency list has no weights. Leave the key out.")
    hints = Hints(marked_words=graph.comments is False, titles=False)
    table = Table(path, with_quoted_tuples(text, graph), hints)
    refuse_cut_brackets(table, graph)
    first_use: dict[str, int] = {}  # numbers the ids in the order in which they appear
    ends = array("q")
    for row in table.rows():
        if graph.header and row.line == table.head[0].line:
            continue
        if not any(row.cells):
            continue
        name = row.cells[0].removesuffix(":")
        node = first_use.setdefault(name, len(first_use))
        for neighbour in row.cells[1:]:
            if neighbour:  # empty cells after an id are only padding
                ends.append(node)
                ends.append(first_use.setdefault(neighbour, len(first_use)))
    odd = next((name for name in first_use if not _may_be_id(name, table)), None)
    if odd is not None:
        raise InputError(f"{path}: {shown(odd)} is not a node's id. Each line needs a node, then just its neighbours.")
    ids, places = ordered_names(path, list(first_use), graph)
    sources, targets = places[np.array(ends, np.int64)].reshape(-1, 2).T
    return Edges(
        origin=path,
        ids=ids,
        sources=sources,
        targets=targets,
        directed=bool(graph.directed),
        form="an adjacency list",
    )
