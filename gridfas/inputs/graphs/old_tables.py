"""Tables of numbers in text files, however a spreadsheet or a script saved them."""

import csv
import re
from dataclasses import dataclass

from gridfas.common.files import read_text
from gridfas.errors import InputError

MAX_TABLE_BYTES = 200_000_000
COMMENT_MARKS = ("#", "%")
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE)


def plain_text(text: str) -> str:
    """Without the typographic dashes and spaces that word processors put in."""
    return text if text.isascii() else text.translate(_PLAIN)


def is_comment(line: str) -> bool:
    return line.startswith((*COMMENT_MARKS, "sep=")) and not line.startswith(_SPREADSHEET_ERRORS)


def delimiter_of(lines: list[str]) -> str | None:
    """The mark between cells, or None for runs of white space. A decimal comma never hides a semicolon."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    for mark in "\t;|,":
        if 2 * sum(mark in line.strip(" ") for line in unquoted) > len(unquoted):
            return mark
    return None


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass(frozen=True)
class Table:
    path: str
    delimiter: str | None
    rows: list[tuple[int, list[str]]]  # with their line numbers; comments and empty rows are gone

    @classmethod
    def read(cls, path: str, strict: bool = False) -> "Table":
        text = read_text(path, MAX_TABLE_BYTES, strict)
        if "\0" in text:
            raise InputError(f"{path} is not a text file. Save it as CSV.")
        lines = [(number, line) for number, line in enumerate(plain_text(text).split("\n"), 1) if line.strip()]
        lines = [(n, line) for n, line in lines if not is_comment(line.lstrip())]
        delimiter = delimiter_of([line for _, line in lines[-50:]])
        try:
            rows = [(number, cells) for number, line in lines if (cells := split_cells(line, delimiter))]
        except csv.Error as error:
            raise InputError(f"{path} cannot be read as a table: {error}.") from None
        while rows and all(not cells[0] for _, cells in rows):  # empty columns on the left
            rows = [(number, cells[1:]) for number, cells in rows]
        if not rows:
            raise InputError(f"{path} holds no data.")
        return cls(path, delimiter, rows)

    def number(self, cell: str) -> float | None:
        """None if the cell is not a number. A comma is a decimal mark wherever it is inside a cell."""
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) and self.delimiter != ";":
            return None  # a thousand or a fraction: the caller names it
        cell = cell.replace(",", ".")
        return float(cell) if _NUMBER.fullmatch(cell) else None

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")
