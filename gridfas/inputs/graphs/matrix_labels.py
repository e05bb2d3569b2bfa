"""Find the labels of the rows and columns of a matrix that is written as a text table."""

import itertools
from typing import NamedTuple

from gridfas.inputs.cells import are_distinct, counts_up, plain_name, whole_number
from gridfas.inputs.table_text import Row
from gridfas.inputs.tables import Table

SAMPLED_ROWS = 50
_TRUTHS = {"": "0", "false": "0", "true": "1"}


class MatrixLayout(NamedTuple):
    """Where a table has its labels and its entries.

    Attributes:
        column_labels: The label of each column of entries, or nothing.
        has_row_labels: Whether the first column labels the rows.
        label_line: The entries are in the rows of data below this line.
    """

    column_labels: list[str]
    has_row_labels: bool
    label_line: int = 0


def entry_text(cell: str) -> str:
    """Return a matrix's cell with 0 in place of nothing or `false`, and 1 in place of `true`."""
    return _TRUTHS.get(cell.lower(), cell)


def entry_value(table: Table, cell: str) -> float | None:
    """Return the number that a matrix's cell stands for, or None if it is text."""
    return table.number(entry_text(cell))


def first_entries(table: Table, first_column: int) -> list[list[float | None]]:
    """Return the entries of the first rows, from `first_column` on. None stands for text."""
    columns = range(first_column, table.width)
    rows = []
    for row in table.head[:SAMPLED_ROWS]:
        rows.append([entry_value(table, row.cell(column)) for column in columns])
    return rows


def top_row(table: Table) -> Row:
    """Return the row that may label the columns: the header, or else the first row, even if it is all numbers."""
    return table.above[-1] if table.header else table.head[0]


def _is_mostly_text(table: Table, cells: list[str]) -> bool:
    """Tell whether more than half of the cells cannot be entries of a matrix."""
    texts = [cell for cell in cells if entry_value(table, cell) is None]
    return len(texts) > len(cells) / 2


def _first_column_repeats(table: Table, labels: list[str], line: int) -> bool:
    """Tell whether the first column below `line` holds each of several distinct labels once, and nothing else."""
    if len(labels) < 2 or not are_distinct(labels):
        return False
    in_first_rows = {row.cell(table.left) for row in table.head if row.line > line}
    if not in_first_rows <= set(labels):  # which spares most tables a longer look
        return False
    first_column = (row.cell(table.left) for row in table.rows() if row.line > line)
    row_labels = itertools.islice(first_column, len(labels) + 1)
    return sorted(row_labels) == sorted(labels)


def repeated_labels(table: Table) -> list[str]:
    """Return the columns' labels if the first column holds the same ones in any order, or else an empty list.

    The labels are sought in the last row above the data, or else in the first row of data. None are found if the other
    cells are mostly text, since those cannot be a matrix's entries.
    """
    top = table.head[0]
    if table.above and len(table.above[-1].cells) >= table.width - 1:
        top = table.above[-1]
    is_full_row = not table.above and len(top.cells) == table.width
    if is_full_row and all(map(table.is_number, top.cells[table.left :])):
        return []  # every symmetric matrix repeats its first row in its first column
    if _is_mostly_text(table, table.head[-1].cells[table.left + 1 :]):
        return []
    # The first row may or may not have a cell above the rows' labels.
    for labels in (top.cells[table.left + 1 :], top.cells):
        has_one_for_each = len(labels) == table.filled_width - 1
        is_wider = bool(table.above) and len(labels) >= table.width  # the rows may end in empty cells
        if (has_one_for_each or is_wider) and _first_column_repeats(table, labels, top.line):
            return labels
    return []


def are_made_up(column_labels: list[str], row_labels: list[str]) -> bool:
    """Tell whether a program made up the columns' labels, so that they need not equal the rows'.

    pandas writes 0, 1, 2, … and R writes V1, V2, …. R may also respell the rows' labels, as `X1.a` for `1-a`.
    """

    def unmended(labels: list[str]) -> list[str]:
        """Return labels without the punctuation that R replaces, and the X that it puts before a digit."""
        return [plain_name(label).removeprefix("x") for label in labels]

    if unmended(column_labels) == unmended(row_labels):
        return True
    if counts_up(column_labels, 0):
        return True
    return counts_up([label.removeprefix("V") for label in column_labels], 1)


def has_counted_columns(table: Table) -> bool:
    """Tell whether a row 0, 1, 2, … stands above a square of entries, as pandas writes it without an index."""
    top, *below = table.head
    if table.header or len(top.cells) != table.width or not counts_up(top.cells, 0):
        return False
    for row in table.head[1:SAMPLED_ROWS]:
        if any(entry_value(table, cell) is None for cell in row.cells):
            return False
    diagonal = [entry_value(table, row.cell(index)) for index, row in enumerate(below)]
    if any(entry != 0 for entry in diagonal):
        return False
    return table.has_row_count(table.width + 1)


def has_row_labels(table: Table) -> bool:
    """Tell whether a matrix's first column labels its rows.

    It does if it holds text, or the header shows it to be row names. Whole numbers count only if they all differ, the
    table is not square with them, and at least a third of the entries beside them are 0.
    """
    cells = table.head_cells(table.left)
    if table.has_row_names or entry_value(table, cells[-1]) is None:
        return True
    numbers = set(map(whole_number, cells))
    if None in numbers or len(numbers) < len(cells) or len(cells) < 3:
        return False
    fewest_columns = 3 if table.header else 4
    is_square = len(cells) == table.filled_width  # so the first column is needed as entries
    if table.filled_width < fewest_columns or is_square:
        return False
    entries = list(itertools.chain.from_iterable(first_entries(table, table.left + 1)))
    return 3 * entries.count(0) >= len(entries)


def _has_empty_corner(table: Table, top: Row) -> bool:
    """Tell whether a first row that was taken for data is filled but for its first cell, as labels would be."""
    if table.header or top.cell(table.left) or len(table.head) < 2:
        return False
    return all(top.cells[table.left + 1 :])


def find_layout(table: Table, two_mode: bool) -> MatrixLayout:
    """Find the labels of a table that is known to be a matrix. If `two_mode`, rows and columns are different nodes."""
    top = top_row(table)
    if not two_mode:
        if labels := repeated_labels(table):
            if table.above and labels[-1] in table.above[-1].cells:
                top = table.above[-1]
            return MatrixLayout(labels, has_row_labels=True, label_line=top.line)
        if has_counted_columns(table):
            return MatrixLayout(top.cells, has_row_labels=False, label_line=top.line)
    if _has_empty_corner(table, top):
        return MatrixLayout(top.cells[table.left + 1 :], has_row_labels=True, label_line=top.line)
    if table.short_header or has_row_labels(table):
        return MatrixLayout(table.header[table.left + 1 :], has_row_labels=True)
    return MatrixLayout(table.header[table.left :], has_row_labels=False)
