"""The text of a table and its delimiter, from which lines, rows and numbers are read.

This knows nothing of headers or columns. `tables.Table` adds those.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs import cells as spelling
from gridfas.inputs.cells import is_comment, numbered_lines, plain_text, split_cells, without_remark

COMMENT_LINE = re.compile(r"(?m)^[ \t]*+[#%].*")
_CONTENT = re.compile(r'[^\s,;|"]')


class Line(NamedTuple):
    """A line of a file, with its number from 1."""

    number: int
    text: str


class Row(NamedTuple):
    """A line's number and its cells, without the empty ones at its end."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return the cell in a column, which is empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def text(self) -> str:
        """The cells, joined by spaces."""
        return " ".join(self.cells)


@dataclass(frozen=True)
class Hints:
    """What the caller knows of a table before it is read.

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


class TableText:
    """The text of a table, which can be split into rows and read as numbers.

    Attributes:
        path: The file or object that it came from, for messages.
        text: The whole text, without typographic dashes and spaces.
        hints: What the caller knows of the table.
        delimiter: The mark between cells, or None for white space.
    """

    def __init__(self, path: str, text: str, hints: Hints) -> None:
        if "\0" in text:
            raise InputError(f"{path} is not a text file. Save it as CSV.")
        self.path = path
        self.text = plain_text(text)
        self.hints = hints
        self.delimiter = hints.delimiter

    def has_content(self, line: str) -> bool:
        """Tell whether a line holds more than delimiters, and is no comment."""
        if not _CONTENT.search(line):
            return False
        return not is_comment(line.lstrip(), self.hints.marked_words)

    def content_lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each line that has content, without any comment at its end."""
        for number, line in numbered_lines(self.text):
            if self.has_content(line):
                yield number, without_remark(line)

    def comments(self) -> Iterator[Line]:
        """Yield the comment lines, stripped."""
        if "#" not in self.text and "%" not in self.text:
            return
        number = 1
        counted_to = 0
        for match in COMMENT_LINE.finditer(self.text):
            number += self.text.count("\n", counted_to, match.start())
            counted_to = match.start()
            line = match[0].strip()
            if is_comment(line, self.hints.marked_words):
                yield Line(number, line)

    def raw_line(self, row: Row) -> str:
        """Return a row's line as it was written, with its quotes and delimiters."""
        _, line = next(itertools.islice(numbered_lines(self.text), row.line - 1, None))
        return line

    def split(self, number: int, line: str) -> Row:
        """Split the line with this number into a row."""
        try:
            cells = split_cells(line, self.delimiter)
        except csv.Error as error:
            raise self.error(number, f"this cannot be read as a row of a table: {error}.") from None
        if len(cells) == 1 and self._has_spaces_for_tabs(line):
            cells = line.split()
        return Row(number, cells)

    def _has_spaces_for_tabs(self, line: str) -> bool:
        """Tell whether a line of one cell, in a table of ids with tabs, is a row of numbers typed with spaces."""
        if self.delimiter != "\t" or not self.hints.id_columns or '"' in line:
            return False
        first_word = line.split()[0]
        return spelling.number(first_word) is not None

    def number(self, cell: str) -> float | None:
        """Return the number in a cell, or None."""
        if cell in self.hints.labels:
            return float(self.hints.labels.index(cell))
        return spelling.number(cell, self.delimiter)

    def is_number(self, cell: str) -> bool:
        """Tell whether a cell holds a number and nothing else."""
        return self.number(cell) is not None

    def is_value(self, cell: str) -> bool:
        """Tell whether a cell holds a number, which may be followed by a unit if the hints allow one."""
        if self.hints.unit:
            cell = self.hints.unit.sub("", cell)
        return self.number(cell) is not None

    def numbers(self, line: int, cells: list[str]) -> NDArray[np.float64]:
        """Return the numbers in some cells of a line.

        Raises:
            InputError: If one of them is not a number.
        """
        known = {cell: self.number(cell) for cell in dict.fromkeys(cells)}
        for cell, value in known.items():
            if value is None:
                raise self.error(line, f"{shown(cell)} is not a plain number, such as 1234.5.")
        return np.array([known[cell] for cell in cells], float)

    def error(self, line: int, problem: str) -> InputError:
        """Make the error for a problem on one line."""
        return line_error(self.path, line, problem)
