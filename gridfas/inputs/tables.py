"""The one reader of text tables: it finds the delimiter, the titles and the header, and then yields the rows.

Cells are split by the standard library's `csv`, and plain tables of numbers by NumPy's parser.
"""

import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gridfas.common.files import read_text
from gridfas.inputs.cells import delimiter_of, is_comment, is_counter, numbered_lines, without_remark
from gridfas.inputs.table_text import COMMENT_LINE, Hints, Line, Row, TableText
from gridfas.inputs.table_titles import TitleFinder

MAX_TABLE_BYTES = 200_000_000
_FIRST_ROWS = 200  # from which the layout is worked out
_FEW_ROWS = 10
_SURVEYED_ROWS = 2000
_SURVEYED_BYTES = 200_000  # a table up to this size is surveyed whole
_OPENING_QUOTE = re.compile(r'(^|[\s,;|])"')
_LEADING_ZERO = re.compile(r"0(?<![0-9.eE+]0)(?<![eE]-0)[0-9]")  # as in 007, which is a name


def _blank_if_comment(line: re.Match[str]) -> str:
    """Return nothing in place of a matched line that is a comment, and any other line as it is."""
    return "" if is_comment(line[0].strip()) else line[0]


class Table(TableText):
    """A text table, whose layout is worked out from its first rows. The others are split only on demand.

    Attributes:
        width: The number of columns, with any empty ones on the left.
        left: The first column that is not empty.
        numeric: For each column, whether it mostly holds numbers.
        above: The rows before the data: titles, and last the header if there is one.
        header: A name for each column, or nothing. Over row names it is empty.
        short_header: The header had one cell too few, as R writes it over row names. An empty one was put first.
        head: The first rows of data.
    """

    def __init__(self, path: str, text: str, hints: Hints) -> None:
        super().__init__(path, text, hints)
        first_lines = list(itertools.islice(self.content_lines(), _FIRST_ROWS))
        texts = [line for _, line in first_lines]
        body_start = self._body_start(texts)
        self.delimiter = self._find_delimiter(texts, body_start)
        rows = [self.split(number, line) for number, line in first_lines]
        self._measure_columns(rows, body=rows[body_start:])

        self.above: list[Row] = []
        self.head = rows
        self.header: list[str] = []
        self.short_header = False
        if hints.titles:
            self._separate_titles(rows, span=self._span(texts[body_start:]))

    @classmethod
    def read(cls, path: str, hints: Hints, strict: bool = False) -> "Table":
        """Read a file as a table. Unless `strict`, its titles may be in any code page."""
        return cls(path, read_text(path, MAX_TABLE_BYTES, strict), hints)

    def _body_start(self, lines: list[str]) -> int:
        """Return the index from which the first lines can be trusted to be data. As a rule, their later half can."""
        middle = len(lines) // 2
        if self.hints.id_columns:
            return middle
        # Without ids, every row of data holds a number, however many titles come first.
        for index in range(middle, len(lines)):
            if re.search(r"\d", lines[index]):
                return index
        return middle

    def _find_delimiter(self, lines: list[str], body_start: int) -> str | None:
        """Return the mark between cells. In a short table of values, the first lines may be the only ones with it."""
        delimiter = self.hints.delimiter or delimiter_of(lines[body_start:], above=lines[:body_start])
        if delimiter is None and not self.hints.id_columns and len(lines) < _FEW_ROWS:
            return delimiter_of(lines, above=[])
        return delimiter

    def _measure_columns(self, rows: list[Row], body: list[Row]) -> None:
        """Set `left`, `width` and `numeric` from the first rows, of which `body` is the part that is surely data."""
        id_columns = self.hints.id_columns
        usual_width = 0
        if rows:
            measured = rows if id_columns else body
            lengths = Counter(len(row.cells) for row in reversed(measured))  # the later rows win a tie
            usual_width, _ = lengths.most_common(1)[0]
        self.left = 0
        for column in range(usual_width):
            if any(row.cell(column) for row in body):
                self.left = column
                break
        self.width = self.hints.width or max(usual_width, self.left + id_columns)
        columns = range(self.width)
        self.numeric = [self._holds_mostly_values(body, column) for column in columns]
        if not id_columns and not any(self.numeric):
            self.numeric = [self._holds_a_value(rows, column) for column in columns]

    def _holds_mostly_values(self, rows: list[Row], column: int) -> bool:
        """Tell whether more than half of a column's filled cells are numbers."""
        filled = [row.cell(column) for row in rows if row.cell(column)]
        return sum(map(self.is_value, filled)) > len(filled) / 2

    def _holds_a_value(self, rows: list[Row], column: int) -> bool:
        """Tell whether any cell of a column is a number."""
        return any(self.is_value(row.cell(column)) for row in rows)

    def _span(self, body: list[str]) -> int:
        """Return the most cells that a header may have. Rows whose last cells are empty may be narrower than it."""
        if not self.delimiter or not body:
            return self.width
        fewest_delimiters = min(line.count(self.delimiter) for line in body)
        return max(fewest_delimiters + 1, self.width)

    def _separate_titles(self, rows: list[Row], span: int) -> None:
        """Divide the first rows into `above` and `head`, and take the last one above as the header if it fits."""
        finder = TitleFinder(self, rows, left=self.left, width=self.width, span=span, numeric=self.numeric)
        named_header = finder.named_header()
        if named_header is None:
            count = finder.count_above()
        else:
            count = named_header + 1
            span = max(span, len(rows[named_header].cells))  # a header with known names may be of any width
        self.above = rows[:count]
        self.head = rows[count:]
        if not self.above:
            return
        last = self.above[-1]
        if self.width <= len(last.cells) <= span:
            self.header = last.cells
            self.width = len(last.cells)
            self.numeric += [False] * (self.width - len(self.numeric))
        elif self.head and finder.is_short_header(last, below=self.head):
            self.header = ["", *last.cells]
            self.short_header = True

    @property
    def filled_width(self) -> int:
        """The number of columns, without the empty ones on the left."""
        return self.width - self.left

    @property
    def has_row_names(self) -> bool:
        """Whether the first column surely labels the rows: the header is empty over it, or R's quotes show it."""
        if self.short_header:
            return self._starts_with_quote(self.above[-1]) and self._starts_with_quote(self.head[0])
        return bool(self.header) and not self.header[self.left]

    def _starts_with_quote(self, row: Row) -> bool:
        """Tell whether a row's first cell was written in quotes."""
        return self.raw_line(row).lstrip().startswith('"')

    @property
    def first_data_column(self) -> int:
        """The first column that is neither empty nor sure to hold row names."""
        return self.left + 1 if self.has_row_names else self.left

    def head_cells(self, column: int) -> list[str]:
        """Return a column's cells in the first rows of data."""
        return [row.cell(column) for row in self.head]

    def as_one_column(self) -> "Table":
        """Return the table as a single column if a lone name shows that its commas are decimal marks, else as it is."""
        if not self._commas_are_decimal_marks():
            return self
        return Table(self.path, self.text, replace(self.hints, delimiter=";"))

    def _commas_are_decimal_marks(self) -> bool:
        """Tell whether one name stands above rows that are each one number, and were split at its comma."""
        has_lone_name = bool(self.above) and len(self.above[-1].cells) == 1
        if self.delimiter != "," or not has_lone_name or self.has_row_names:
            return False
        if all(len(row.cells) == 1 for row in self.head):
            return False
        if is_counter(self.head_cells(0)):
            return False
        return all(self.is_value(",".join(row.cells)) for row in self.head)

    def refuse_short_header(self) -> None:
        """Refuse a header that is one name short, unless the first column surely holds row names."""
        if self.short_header and not self.has_row_names:
            raise self.error(
                self.above[-1].line,
                f"the header has {self.width - 1} names, but line {self.head[0].line} has {self.width} cells. "
                "Give each column a name, and each cell one value.",
            )

    def rows(self) -> Iterator[Row]:
        """Yield every row of data."""
        if not self.head:
            return
        first_line = self.head[0].line
        for number, line in self.content_lines():
            if '"' in line and line.count('"') % 2 and _OPENING_QUOTE.search(line):
                raise self.error(number, "a quote is not closed. Close it; a cell cannot span lines.")
            if number >= first_line:
                yield self.split(number, line)

    def has_row_count(self, count: int) -> bool:
        """Tell whether there are exactly `count` rows of data, reading at most one more."""
        return sum(1 for _ in itertools.islice(self.rows(), count + 1)) == count

    def line_of(self, index: int) -> int:
        """Return the line number of the row of data with this index."""
        return next(itertools.islice(self.rows(), index, None)).line

    @cached_property
    def survey(self) -> list[Row]:
        """A sample of the rows of data, in order: all of a small table, or rows from all over a large one.

        The rows of a large table have 0 for a line number.
        """
        has_few_rows = len(self.head) + len(self.above) < _FIRST_ROWS
        if has_few_rows or len(self.text) <= _SURVEYED_BYTES:
            return list(self.rows())
        offsets = np.linspace(self._data_offset(), len(self.text), _SURVEYED_ROWS, endpoint=False)
        line_starts = {self.text.rfind("\n", 0, int(offset)) + 1 for offset in offsets}
        lines = map(self._line_from, sorted(line_starts))
        return [self.split(0, without_remark(line)) for line in lines if self.has_content(line)]

    def _line_from(self, offset: int) -> str:
        """Return the text from `offset` to the end of its line."""
        end = self.text.find("\n", offset)
        if end < 0:
            return self.text[offset:]
        return self.text[offset:end]

    def _data_offset(self) -> int:
        """Return where in the text the first row of data begins."""
        offset = 0
        for _ in range(self.head[0].line - 1):
            offset = self.text.index("\n", offset) + 1
        return offset

    def opening_comments(self) -> list[Line]:
        """Return the comment lines before the first row of data, stripped."""
        lines_above = itertools.islice(numbered_lines(self.text), self.head[0].line - 1)
        stripped = (Line(number, line.strip()) for number, line in lines_above)
        return [line for line in stripped if is_comment(line.text, self.hints.marked_words)]

    def _plain_data(self) -> bytes | None:
        """Return the lines of data without comments, or None if NumPy might read them otherwise than `rows` does."""
        body = self.text[self._data_offset() :]
        if not self.hints.marked_words and ("#" in body or "%" in body):
            body = COMMENT_LINE.sub(_blank_if_comment, body)
        if not body.isascii() or any(mark in body for mark in '"#%'):
            return None
        if _LEADING_ZERO.search(body):
            return None
        return body.encode()

    def plain_columns(self, kinds: dict[int, str]) -> NDArray[np.void] | None:
        """Parse some columns at NumPy's speed, or return None if anything is unusual, so that `rows` decides.

        Args:
            kinds: The NumPy type of each wanted column. The result has a field for each, named by `str(column)`.
                Of any other column, it keeps the first byte.
        """
        data = self._plain_data()
        if data is None:
            return None
        fields = [(str(column), kinds.get(column, "S1")) for column in range(self.width)]
        try:
            with warnings.catch_warnings(action="error"):  # older NumPy only warns as it rounds 1.5 to a whole number
                return np.loadtxt(io.BytesIO(data), fields, comments=None, delimiter=self.delimiter, ndmin=1)
        except (ValueError, OverflowError, Warning):
            return None
