"""Read a matrix that is written as a text table.

In an *adjacency* table, the rows and the columns are the same nodes. In an *incidence* table, they are two kinds of
node, which is also called *two-mode*.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.graphs.edges import Edges, Ids, Places, Weights, check_size, ordered_names
from gridfas.inputs.graphs.matrices import from_matrix
from gridfas.inputs.graphs.matrix_labels import MatrixLayout, are_made_up, entry_text, find_layout
from gridfas.inputs.table_text import Row
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

if TYPE_CHECKING:
    from scipy.sparse import coo_array


class _SparseRow(NamedTuple):
    """The entries of one row of a matrix that are not 0."""

    line: int
    first_cell: str  # the row's label, if the rows have labels
    columns: Places
    values: Weights


class _Nodes(NamedTuple):
    """A matrix's ids in ascending order, and the place among them of each row's node and each column's."""

    ids: Ids
    of_row: Places
    of_column: Places


def _read_row(table: Table, row: Row, first_column: int, width: int) -> _SparseRow:
    """Read the `width` entries of a row. Between delimiters, the last ones may be left empty."""
    cells = row.cells
    count = len(cells) - first_column
    if count > width or (count < width and table.delimiter is None):
        raise table.error(row.line, f"expected {width} entries, not {count}. Mend the line.")
    filled = [column for column in range(first_column, len(cells)) if cells[column] != "0"]
    values = table.numbers(row.line, [entry_text(cells[column]) for column in filled])
    columns = np.array(filled, np.int64) - first_column
    nonzero = values != 0
    return _SparseRow(row.line, cells[table.left], columns[nonzero], values[nonzero])


def _matrix_of(path: str, rows: list[_SparseRow], width: int) -> "coo_array":
    """Put rows together as a sparse matrix, unless it is empty or too large."""
    from scipy import sparse

    counts = [len(row.columns) for row in rows]
    check_size(path, min(len(rows), width), sum(counts))
    values = np.concatenate([row.values for row in rows])
    row_indices = np.repeat(np.arange(len(rows)), counts)
    column_indices = np.concatenate([row.columns for row in rows])
    return sparse.coo_array((values, (row_indices, column_indices)), shape=(len(rows), width))


def _numbered(count: int) -> list[str]:
    """Return the labels 0, 1, 2 and so on."""
    return [str(index) for index in range(count)]


def _refuse_repeated_labels(path: str, labels: list[str], graph: Graph) -> None:
    """Refuse a label that is used twice, as making ids of the labels does."""
    ordered_names(path, labels, graph)


def _incidence_nodes(path: str, row_labels: list[str], column_labels: list[str], graph: Graph) -> _Nodes:
    """Make a node of each row and of each column. If they share a label, L and R are put before all labels."""
    _refuse_repeated_labels(path, row_labels, graph)
    _refuse_repeated_labels(path, column_labels, graph)
    if graph.bipartite or set(row_labels) & set(column_labels):
        row_labels = [f"L{label}" for label in row_labels]
        column_labels = [f"R{label}" for label in column_labels]
    ids, places = ordered_names(path, row_labels + column_labels, graph)
    return _Nodes(ids, of_row=places[: len(row_labels)], of_column=places[len(row_labels) :])


def _row_of_each_column(path: str, row_labels: list[str], column_labels: list[str]) -> list[int]:
    """Match an adjacency table's columns with its rows: by label, or in order if a program made up their labels."""
    if set(row_labels) == set(column_labels):
        row_of = {label: index for index, label in enumerate(row_labels)}
        return [row_of[label] for label in column_labels]
    if not are_made_up(column_labels, row_labels):
        stray = next(label for label in column_labels if label not in row_labels)
        raise InputError(
            f"{path} has a column {shown(stray)}, but no such row. Mend the labels, or if its rows and its "
            'columns are different nodes, set graph.format = "incidence".'
        )
    return list(range(len(column_labels)))


def _adjacency_nodes(path: str, row_labels: list[str], column_labels: list[str], graph: Graph) -> _Nodes:
    """Make a node of each row, and find the same nodes among the columns."""
    ids, of_row = ordered_names(path, row_labels, graph)
    _refuse_repeated_labels(path, column_labels, graph)
    of_column = of_row[_row_of_each_column(path, row_labels, column_labels)]
    return _Nodes(ids, of_row, of_column)


def _read_rows(table: Table, layout: MatrixLayout) -> tuple[list[_SparseRow], int]:
    """Return the rows of entries, and how many entries each has."""
    first_column = table.left + 1 if layout.has_row_labels else table.left
    width = len(layout.column_labels)
    if not width:
        width = max(len(row.cells) for row in table.head) - first_column
    below_labels = (row for row in table.rows() if row.line > layout.label_line)
    return [_read_row(table, row, first_column, width) for row in below_labels], width


def read_matrix_table(table: Table, graph: Graph, two_mode: bool) -> Edges:
    """Read an adjacency table or, if `two_mode`, an incidence table. Rows or columns without labels count from 0."""
    path = table.path
    if not table.head:
        raise InputError(f"{path} holds no matrix.")
    layout = find_layout(table, two_mode)
    rows, width = _read_rows(table, layout)
    if not two_mode and len(rows) != width:
        raise InputError(
            f"{path} has {len(rows):,} rows of {width:,} entries, but an adjacency table is square. "
            'If its rows and its columns are different nodes, set graph.format = "incidence".'
        )
    matrix = _matrix_of(path, rows, width)

    row_labels = []
    if layout.has_row_labels:
        row_labels = [row.first_cell for row in rows]
    column_labels = layout.column_labels
    if two_mode:
        nodes = _incidence_nodes(path, row_labels or _numbered(len(rows)), column_labels or _numbered(width), graph)
    else:
        row_labels = row_labels or column_labels or _numbered(width)
        nodes = _adjacency_nodes(path, row_labels, column_labels or row_labels, graph)

    lines = [row.line for row in rows]
    row_of_edge = matrix.row
    edges = replace(
        from_matrix(path, matrix, graph.replace(bipartite=two_mode), first_id=0),
        ids=nodes.ids,
        sources=nodes.of_row[matrix.row],
        targets=nodes.of_column[matrix.col],
        where=lambda edge: f"line {lines[row_of_edge[edge]]}",
    )
    if two_mode:
        remark = f"{len(rows):,} rows and {width:,} columns are the nodes"
        return replace(edges, form="an incidence table", remarks=(remark,))
    return replace(edges, form="an adjacency table")
