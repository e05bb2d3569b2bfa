"""The one reader of text tables: it finds the delimiter, the titles and the header, and then yields the rows.

Cells are split by the standard library's `csv`, and plain tables of numbers by NumPy's parser.
"""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.common.files import read_text
from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs import cells as spelling
from gridfas.inputs.cells import counts_up, is_comment, numbered_lines, plain_text, split_cells, without_remark

MAX_TABLE_BYTES = 200_000_000
_FIRST_ROWS, _MOST_TITLES = 200, 100
_SURVEYED_ROWS, _SURVEYED_BYTES = 2000, 200_000
_OPENING_QUOTE = re.compile(r'(^|[\s,;|])"')
_CONTENT = re.compile(r'[^\s,;|"]')
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*+[#%].*")
_PADDED = re.compile(r"0(?<![0-9.eE+]0)(?<![eE]-0)[0-9]")  # as in 007, which is a name


class Row(NamedTuple):
    """A line's number and its cells, without the empty ones at its end."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Hints:
    """What a table's user knows of it beforehand.

    Attributes:
        header: Whether there is a header. None finds out.
        is_header: Recognises a header by the names in it.
        id_columns: How many of the first columns hold ids, which may be numbers or text.
        text_ids: Those ids are text even where they look like numbers.
        marked_words: A line that starts like `#red` is a row, not a comment.
        delimiter: The mark between cells. None finds it.
        width: The number of columns. None finds it.
        titles: Whether titles or a header may come before the data.
        unit: Matches a unit that may follow a number.
        labels: Words that stand for the numbers from 0.
    """

    header: bool | None = None
    is_header: Callable[[list[str]], bool] = lambda cells: False
    id_columns: int = 0
    text_ids: bool = False
    marked_words: bool = False
    delimiter: str | None = None
    width: int | None = None
    titles: bool = True
    unit: re.Pattern[str] | None = None
    labels: tuple[str, ...] = ()


def line_error(path: str, line: int, problem: str) -> InputError:
    """Make the error for a problem on one line of a file."""
    return InputError(f"{path}, line {line}: {problem}")


class Table:
    """A text table, whose layout is worked out from its first rows. The others are split only on demand.

    Attributes:
        delimiter: The mark between cells, or None for white space.
        width: The number of columns, with any empty ones on the left.
        left: The first column that is not empty.
        numeric: For each column, whether it mostly holds numbers.
        above: The rows before the data: titles, and last the header if there is one.
        header: A name for each column, or nothing. Over row names it is empty.
        short_header: The header had one cell too few, as R writes it over row names. An empty one was put first.
        head: The first rows of data.
    """

    def __init__(self, path: str, text: str, hints: Hints) -> None:
        if "\0" in text:
            raise InputError(f"{path} is not a text file. Save it as CSV.")
        self.path, self.text, self.hints = path, plain_text(text), hints
        lines = list(itertools.islice(self._lines(), _FIRST_ROWS))
        later = len(lines) // 2
        if not hints.id_columns:  # then every row of data holds a number, however many titles come first
            later = next((at for at in range(later, len(lines)) if re.search(r"\d", lines[at][1])), later)
        texts = [line for _, line in lines]
        self.delimiter = hints.delimiter or spelling.delimiter_of(texts[later:], texts[:later])
        if self.delimiter is None and not hints.id_columns and len(texts) < 10:
            self.delimiter = spelling.delimiter_of(texts, [])
        rows = [self.split(*line) for line in lines]
        self._measure(rows, later)
        # Rows whose last cells are empty may be narrower than their header.
        span = min((line.count(self.delimiter) + 1 for line in texts[later:]), default=0) if self.delimiter else 0
        count = self._count_above(rows, max(span, self.width)) if hints.titles else 0
        self.above, self.head = rows[:count], rows[count:]
        self.header: list[str] = []
        self.short_header = False
        if self.above:
            self._take_header(self.above[-1].cells, span)

    @classmethod
    def read(cls, path: str, hints: Hints, strict: bool = False) -> "Table":
        """Read a file. Unless `strict`, its titles may be in any code page."""
        return cls(path, read_text(path, MAX_TABLE_BYTES, strict), hints)

    def _is_data(self, line: str) -> bool:
        return bool(_CONTENT.search(line)) and not is_comment(line.lstrip(), self.hints.marked_words)

    def _lines(self) -> Iterator[tuple[int, str]]:
        return ((number, without_remark(line)) for number, line in numbered_lines(self.text) if self._is_data(line))

    def split(self, number: int, line: str) -> Row:
        """Split one line as the table's rows are split."""
        try:
            cells = split_cells(line, self.delimiter)
        except csv.Error as error:
            raise self.error(number, f"this cannot be read as a row of a table: {error}.") from None
        spaced = len(cells) == 1 and self.delimiter == "\t" and self.hints.id_columns and '"' not in line
        return Row(number, line.split() if spaced and spelling.number(line.split()[0]) is not None else cells)

    def _is_value(self, cell: str) -> bool:
        return self.number(self.hints.unit.sub("", cell) if self.hints.unit else cell) is not None

    def _measure(self, rows: list[Row], later: int) -> None:
        body, ids = rows[later:], self.hints.id_columns
        lengths = Counter(len(row.cells) for row in reversed(rows if ids else body))
        width = lengths.most_common(1)[0][0] if rows else 0
        self.left = next((column for column in range(width) if any(row.cell(column) for row in body)), 0)
        self.width = self.hints.width or max(width, self.left + ids)
        filled = ([cell for row in body if (cell := row.cell(column))] for column in range(self.width))
        self.numeric = [2 * sum(map(self._is_value, cells)) > len(cells) for cells in filled]
        if not (ids or any(self.numeric)):
            self.numeric = [any(self._is_value(row.cell(column)) for row in rows) for column in range(self.width)]

    def _has_corner(self, row: Row, below: list[Row]) -> bool:
        """Tell whether the row is a header over row names: empty above them, and not merely a row with a gap."""
        names, labels = row.cells[self.left + 1 :], [each.cell(self.left) for each in below]
        if (
            row.cell(self.left)
            or not (names and all(names) and 2 * sum(map(bool, labels)) > len(labels))
            or len(row.cells) < self.width
        ):
            return False
        values = [value for name in names if (value := self.number(name)) is not None]
        if not values:
            return len(names) >= self.hints.id_columns
        if not self.hints.id_columns:
            return values == sorted(set(values))
        wide = len(set(names)) == len(names) > 2 and (counts_up(names, 1) or set(labels) <= set(names))
        return wide or counts_up(names, 0) or not any(map(self._is_value, labels))

    def _is_label(self, row: Row, span: int) -> bool:
        """Tell whether the row is a title or a header, by having text where the rows below have numbers."""
        if all(map(self._is_value, filter(None, row.cells))):
            return False
        ids = range(self.left, self.left + self.hints.id_columns)
        counted = all(self.numeric[at] for at in ids) and not self.hints.text_ids
        if not self.width <= len(row.cells) <= span:
            if self.numeric[self.left] and counted:
                return not self._is_value(row.cell(self.left))
            padded = self.delimiter and self._text_of(row).count(self.delimiter) + 1 >= span > len(row.cells) > 1
            if not padded:
                return bool(ids) or len(row.cells) > span or not any(map(self._is_value, row.cells))
        columns = [at for at in range(self.width) if self.numeric[at] and (counted or at not in ids)]
        found = [self._is_value(row.cell(at)) for at in columns if row.cell(at) or at in ids]
        if not counted:
            return not all(found)
        if not found:
            return not any(map(self._is_value, row.cells))
        return not found[0] and (not any(found[:2]) or (not ids and 2 * sum(found) < len(found)))

    def _count_above(self, rows: list[Row], span: int) -> int:
        if self.hints.header is not False:
            for at, row in enumerate(rows[:_MOST_TITLES]):
                if self.hints.is_header(row.cells):
                    if at + 1 < len(rows) and self.hints.is_header(rows[at + 1].cells):
                        continue
                    self.width = max(self.width, len(row.cells))
                    return at + 1
                if all(map(self._is_value, row.cells[self.left : self.left + 2])):
                    break
        elif self.hints.id_columns:
            return 0 if not rows or len(rows[0].cells) == self.width else self._count_labels(rows, span)
        return self._count_labels(rows, span)

    def _count_labels(self, rows: list[Row], span: int) -> int:
        for at, row in enumerate(rows[:_MOST_TITLES]):
            fits = self.width <= len(row.cells) <= span
            if self.hints.header is False and fits:
                return at
            if (self.hints.header and fits) or self._has_corner(row, rows[at + 1 :]):
                return at + 1
            if not self._is_label(row, span):
                return max(at, bool(self.hints.header))
            if self.hints.header and self._is_short_header(row.cells, rows[at + 1 :]) and '"' in self._text_of(row):
                return at + 1
        return min(len(rows), _MOST_TITLES)

    def _text_of(self, row: Row) -> str:
        return next(itertools.islice(numbered_lines(self.text), row.line - 1, None))[1]

    def _is_short_header(self, cells: list[str], below: list[Row]) -> bool:
        labels = {row.cell(0) for row in below}
        return len(cells) == self.width - 1 and all(cells) and len(labels) == len(below) and not self.left

    def _take_header(self, cells: list[str], span: int) -> None:
        if self.width <= len(cells) <= max(span, self.width):
            self.header, self.width = cells, len(cells)
        elif self.head and self._is_short_header(cells, self.head):
            self.header, self.short_header = ["", *cells], True
        self.numeric += [False] * (self.width - len(self.numeric))

    @property
    def has_row_names(self) -> bool:
        """Whether the first column surely labels the rows: the header is empty over it, or R's quotes show it."""
        if self.short_header:
            return all(self._text_of(row).lstrip().startswith('"') for row in (self.above[-1], self.head[0]))
        return bool(self.header) and not self.header[self.left]

    def as_one_column(self) -> "Table":
        """Return the table as a single column if a lone name shows that its commas are decimal marks, else as it is."""
        if self.delimiter != "," or not self.above or len(self.above[-1].cells) != 1 or self.has_row_names:
            return self
        if all(len(row.cells) == 1 for row in self.head):
            return self
        labels = [row.cell(0) for row in self.head]
        if (
            counts_up(labels, 0)
            or counts_up(labels, 1)
            or not all(self._is_value(",".join(r.cells)) for r in self.head)
        ):
            return self
        return Table(self.path, self.text, replace(self.hints, delimiter=";"))

    def refuse_short_header(self) -> None:
        """Refuse a header that is one name short, unless the first column surely holds row names."""
        if self.short_header and not self.has_row_names:
            problem = f"the header has {self.width - 1} names, but line {self.head[0].line} has {self.width} cells."
            raise self.error(self.above[-1].line, f"{problem} Give each column a name, and each cell one value.")

    def rows(self) -> Iterator[Row]:
        """Yield every row of data."""
        for number, line in self._lines() if self.head else ():
            if '"' in line and line.count('"') % 2 and _OPENING_QUOTE.search(line):
                raise self.error(number, "a quote is not closed. Close it; a cell cannot span lines.")
            if number >= self.head[0].line:
                yield self.split(number, line)

    def line_of(self, index: int) -> int:
        """Return the line number of the row of data with this index."""
        return next(itertools.islice(self.rows(), index, None)).line

    @cached_property
    def survey(self) -> list[Row]:
        """The rows of a small table, or rows from all over a large one, in order. Those have no line numbers."""
        if len(self.text) <= _SURVEYED_BYTES or len(self.head) + len(self.above) < _FIRST_ROWS:
            return list(self.rows())
        start, size = self._start, len(self.text)
        places = np.linspace(start, size, _SURVEYED_ROWS, endpoint=False).astype(int).tolist()
        starts = sorted({self.text.rfind("\n", 0, place) + 1 for place in places})
        lines = (self.text[at : end if (end := self.text.find("\n", at)) >= 0 else size] for at in starts)
        return [self.split(0, without_remark(line)) for line in lines if self._is_data(line)]

    @property
    def _start(self) -> int:
        """Where in the text the first row of data begins."""
        place = 0
        for _ in range(self.head[0].line - 1):
            place = self.text.index("\n", place) + 1
        return place

    def comments(self) -> Iterator[tuple[int, str]]:
        """Yield the comment lines, stripped, with their numbers."""
        number, place = 1, 0
        for match in _COMMENT_LINE.finditer(self.text) if "#" in self.text or "%" in self.text else ():
            number, place = number + self.text.count("\n", place, match.start()), match.start()
            if is_comment(line := match[0].strip(), self.hints.marked_words):
                yield number, line

    def opening_comments(self) -> list[tuple[int, str]]:
        """Return the comment lines before the first row of data, stripped, with their numbers."""
        lines = itertools.islice(numbered_lines(self.text), self.head[0].line - 1)
        return [(number, line.strip()) for number, line in lines if is_comment(line.strip(), self.hints.marked_words)]

    def plain_columns(self, kinds: dict[int, str]) -> NDArray[np.void] | None:
        """Parse some columns at NumPy's speed, or return None if anything is unusual, so that `rows` decides.

        Args:
            kinds: The NumPy type of each wanted column. The result has a field for each, named by `str(column)`.
        """
        body = self.text[self._start :]
        if not self.hints.marked_words and ("#" in body or "%" in body):
            body = _COMMENT_LINE.sub(lambda match: "" if is_comment(match[0].strip()) else match[0], body)
        if not body.isascii() or '"' in body or "#" in body or "%" in body or _PADDED.search(body):
            return None
        data = io.BytesIO(body.encode())
        del body
        fields = [(str(at), kinds.get(at, "S1")) for at in range(self.width)]
        try:
            with warnings.catch_warnings(action="error"):  # older NumPy only warns as it rounds 1.5 to a whole number
                return np.loadtxt(data, fields, comments=None, delimiter=self.delimiter, ndmin=1)
        except (ValueError, OverflowError, Warning):
            return None

    def number(self, cell: str) -> float | None:
        """Return the number in a cell, or None."""
        if cell in self.hints.labels:
            return float(self.hints.labels.index(cell))
        return spelling.number(cell, self.delimiter)

    def numbers(self, line: int, cells: list[str]) -> NDArray[np.float64]:
        """Return the numbers in some cells of a line.

        Raises:
            InputError: If one of them is not a number.
        """
        known = {cell: self.number(cell) for cell in dict.fromkeys(cells)}
        if wrong := [cell for cell, value in known.items() if value is None]:
            raise self.error(line, f"{shown(wrong[0])} is not a plain number, such as 1234.5.")
        return np.array([known[cell] for cell in cells], float)

    def error(self, line: int, problem: str) -> InputError:
        """Make the error for a problem on one line."""
        return line_error(self.path, line, problem)
