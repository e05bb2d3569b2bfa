"""Find where a table's titles and header end, and its data begins.

A *header* names the columns. A *title* is any other row of text above the data. *Row names* are a first column that
labels the rows, as pandas and R write one.
"""

from dataclasses import dataclass

from gridfas.inputs.cells import are_distinct, counts_up
from gridfas.inputs.table_text import Row, TableText

_MOST_TITLES = 100


@dataclass(frozen=True)
class TitleFinder:
    """Tells titles and a header from data, by comparing the first rows of a table with the usual row.

    Attributes:
        table: The table's text.
        rows: Its first rows.
        left: The first column that is not empty.
        width: The usual number of cells in a row.
        span: The most cells that a header may have. It exceeds `width` if the rows end in empty cells.
        numeric: For each column, whether it mostly holds numbers.
    """

    table: TableText
    rows: list[Row]
    left: int
    width: int
    span: int
    numeric: list[bool]

    def named_header(self) -> int | None:
        """Return the index of the row that the hints recognise as the header by its names, or None.

        Of several such rows in succession, the last is the header.
        """
        hints = self.table.hints
        if hints.header is False:
            return None
        for index, row in enumerate(self.rows[:_MOST_TITLES]):
            if hints.is_header(row.cells):
                has_next = index + 1 < len(self.rows)
                if has_next and hints.is_header(self.rows[index + 1].cells):
                    continue
                return index
            first_cells = row.cells[self.left : self.left + 2]
            if all(map(self.table.is_value, first_cells)):
                break  # the data has begun
        return None

    def count_above(self) -> int:
        """Count the rows above the data, going by their shapes and by where they hold text."""
        has_header = self.table.hints.header
        for index, row in enumerate(self.rows[:_MOST_TITLES]):
            below = self.rows[index + 1 :]
            if has_header is not None and self._fits(row):
                return index + 1 if has_header else index
            if self._is_header_over_row_names(row, below):
                return index + 1
            if not self._is_title_or_header(row):
                return max(index, 1) if has_header else index
            if has_header and self.is_short_header(row, below) and '"' in self.table.raw_line(row):
                return index + 1
        return min(len(self.rows), _MOST_TITLES)

    def is_short_header(self, row: Row, below: list[Row]) -> bool:
        """Tell whether a row names every column but the first, whose cells all differ, as R writes a header."""
        if self.left or len(row.cells) != self.width - 1 or not all(row.cells):
            return False
        return are_distinct([each.cell(0) for each in below])

    def _fits(self, row: Row) -> bool:
        """Tell whether a row has as many cells as a row of data or a header may have."""
        return self.width <= len(row.cells) <= self.span

    def _has_value(self, row: Row) -> bool:
        """Tell whether any cell of a row is a number."""
        return any(map(self.table.is_value, row.cells))

    def _is_header_over_row_names(self, row: Row, below: list[Row]) -> bool:
        """Tell whether a row is a header with an empty cell over row names, and not merely data with a gap."""
        if row.cell(self.left) or len(row.cells) < self.width:
            return False
        column_names = row.cells[self.left + 1 :]
        if not column_names or not all(column_names):
            return False
        row_names = [each.cell(self.left) for each in below]
        filled = [name for name in row_names if name]
        if len(filled) <= len(row_names) / 2:
            return False
        return self._may_name_columns(column_names, row_names)

    def _may_name_columns(self, cells: list[str], row_names: list[str]) -> bool:
        """Tell whether cells may be the names of columns. Numbers are only if they follow a pattern."""
        id_columns = self.table.hints.id_columns
        numbers = [number for number in map(self.table.number, cells) if number is not None]
        if not numbers:
            return len(cells) >= id_columns
        if not id_columns:
            return numbers == sorted(set(numbers))
        if counts_up(cells, 0) or not any(map(self.table.is_value, row_names)):
            return True
        if len(cells) <= 2 or not are_distinct(cells):
            return False
        return counts_up(cells, 1) or set(row_names) <= set(cells)  # as over a matrix

    @property
    def _id_columns(self) -> range:
        """The columns that hold ids."""
        return range(self.left, self.left + self.table.hints.id_columns)

    @property
    def _may_have_text_ids(self) -> bool:
        """Whether text in a column of ids may be an id, rather than the column's name."""
        return self.table.hints.text_ids or not all(self.numeric[column] for column in self._id_columns)

    def _is_title_or_header(self, row: Row) -> bool:
        """Tell whether a row stands above the data, by having text where the rows below have numbers."""
        if all(self.table.is_value(cell) for cell in row.cells if cell):
            return False
        if self._fits(row):
            return self._has_text_for_numbers(row)
        if self.numeric[self.left] and not self._may_have_text_ids:
            return not self.table.is_value(row.cell(self.left))
        if self._ends_in_empty_cells(row):
            return self._has_text_for_numbers(row)
        if self._id_columns or len(row.cells) > self.span:
            return True
        return not self._has_value(row)

    def _ends_in_empty_cells(self, row: Row) -> bool:
        """Tell whether a short row of several cells reaches the table's span with the delimiters at its end."""
        delimiter = self.table.delimiter
        if not delimiter or not 1 < len(row.cells) < self.span:
            return False
        written_cells = self.table.raw_line(row).count(delimiter) + 1
        return written_cells >= self.span

    def _has_text_for_numbers(self, row: Row) -> bool:
        """Tell whether a row of the usual width has enough text in the columns of numbers to be a header."""
        ids = self._id_columns
        columns = [column for column in range(self.width) if self.numeric[column]]
        if self._may_have_text_ids:
            cells = [row.cell(column) for column in columns if column not in ids]
            return not all(self.table.is_value(cell) for cell in cells if cell)

        cells = [row.cell(column) for column in columns if row.cell(column) or column in ids]
        if not cells:
            return not self._has_value(row)
        is_value = [self.table.is_value(cell) for cell in cells]
        if is_value[0]:
            return False
        if not any(is_value[:2]):
            return True
        return not ids and is_value.count(True) < len(cells) / 2
