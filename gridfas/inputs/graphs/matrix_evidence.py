"""Tell a text table that is a matrix from one that is a list of edges, and ask the user where it may be either."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import InputError
from gridfas.inputs.cells import are_distinct, counts_up, plain_name
from gridfas.inputs.graphs import matrix_labels
from gridfas.inputs.graphs.columns import named_ends
from gridfas.inputs.graphs.edges import WEIGHT_NAMES
from gridfas.inputs.tables import Table

_MatrixFormat = Literal["adjacency", "incidence"]
_MEANINGS: dict[_MatrixFormat, str] = {
    "adjacency": "row i and column j hold the weight from node i to node j",
    "incidence": "rows and columns are two kinds of node, joined where an entry is not 0",
}


def _doubt_of_format(table: Table, form: _MatrixFormat) -> InputError:
    """Make the error that asks whether a table is a matrix of this format, or a list of edges."""
    return table.error(
        matrix_labels.top_row(table).line,
        f'this may be a matrix or a list of edges. Set graph.format = "{form}" if {_MEANINGS[form]}, '
        'or graph.format = "edges" if each row is one edge.',
    )


def _may_be_pandas_edges(table: Table, labels: list[str]) -> bool:
    """Tell whether the labels on both sides are just those that pandas gives a table of two or three edges."""
    if len(labels) > 3 or not counts_up(labels, 0):
        return False
    return table.has_row_names or labels == table.header


def _labels_prove_a_matrix(table: Table, labels: list[str]) -> bool:
    """Tell whether labels on both sides rule out a list of edges. Two numbers may be repeated by chance."""
    if len(labels) > 2 or table.has_row_names:
        return True
    return any(matrix_labels.entry_value(table, label) is None for label in labels)


def _shares_labels(table: Table) -> bool:
    """Tell whether most rows begin with a name from the header, as in an adjacency table with a slip or a total."""
    cells_above = [cell for row in table.above[-2:] for cell in row.cells]
    column_labels = {cell.lower() for cell in cells_above if not table.is_number(cell)}
    row_labels = {cell.lower() for cell in table.head_cells(table.left)}
    shared = len(column_labels & row_labels)
    return shared >= 2 and shared >= len(table.head) / 2


def _is_binary(entries: NDArray[np.float64]) -> bool:
    """Tell whether three or more rows hold only 0 and 1, and not only 1."""
    return len(entries) > 2 and bool(np.isin(entries, (0, 1)).all()) and not entries.all()


def _is_square(table: Table) -> bool:
    """Tell whether a table has as many rows of data as columns."""
    return len(table.head) <= table.filled_width and table.has_row_count(table.filled_width)


def _square_suggests_matrix(entries: NDArray[np.float64]) -> bool:
    """Tell whether the first rows of a square table without labels look like those of an adjacency table."""
    if _is_binary(entries):
        return True
    fractions = np.nan_to_num(entries[:, :2]) % 1
    if fractions.any(axis=0).all():
        return True  # neither of the first two columns holds ids
    rows, columns = entries.shape
    corner = entries[:, :rows]
    if not corner.diagonal().any():
        return True
    return columns > 3 and bool((corner == corner.T).all())


def _labelled_suggests_matrix(table: Table, entries: NDArray[np.float64]) -> bool:
    """Tell whether the entries beside a column of distinct labels look like a matrix's: binary, or often 0."""
    if not are_distinct(table.head_cells(table.left)):
        return False
    labels_are_text = not table.numeric[table.left]
    if _is_binary(entries) or (labels_are_text and table.has_row_names):
        return True
    is_sparse = bool((entries == 0).mean() >= 1 / 3)
    return is_sparse and (labels_are_text or table.filled_width > 3)


def _may_be_same_nodes(table: Table, columns: int) -> bool:
    """Tell whether the rows and the columns of entries are as many, with no labels that set them apart."""
    if columns != len(table.head):
        return False
    if not table.header:
        return True
    return matrix_labels.are_made_up(table.header[table.left + 1 :], table.head_cells(table.left))


def _format_suggested_by_entries(table: Table) -> _MatrixFormat | None:
    """Return the kind of matrix that the numbers in the first rows look like, or None if they look like edges."""
    has_row_labels = matrix_labels.has_row_labels(table)
    first_column = table.left + 1 if has_row_labels else table.left
    rows = matrix_labels.first_entries(table, first_column)
    if any(None in row for row in rows):
        return None
    if any(plain_name(name) in WEIGHT_NAMES for name in table.header):
        return None
    entries = np.array(rows, float)
    if has_row_labels:
        may_be_matrix = _labelled_suggests_matrix(table, entries)
    elif _is_square(table) and _square_suggests_matrix(entries):
        return "adjacency"
    else:
        may_be_matrix = _is_binary(entries)
    if not may_be_matrix:
        return None
    if _may_be_same_nodes(table, columns=table.width - first_column):
        return "adjacency"
    return "incidence"


def is_adjacency_table(table: Table) -> bool:
    """Tell whether a table is surely a matrix, because its rows and its columns bear the same labels.

    Raises:
        InputError: If the table may be a matrix, but does not say so.
    """
    if not table.head:
        return False
    if table.above and named_ends(table.above[-1].cells):
        return False
    if labels := matrix_labels.repeated_labels(table):
        if _may_be_pandas_edges(table, labels):
            raise _doubt_of_format(table, "adjacency")
        if _labels_prove_a_matrix(table, labels):
            return True
    if table.filled_width < 3 or named_ends(table.header, surely_header=True):
        return False
    if _shares_labels(table) or matrix_labels.has_counted_columns(table):
        raise _doubt_of_format(table, "adjacency")
    if form := _format_suggested_by_entries(table):
        raise _doubt_of_format(table, form)
    return False
