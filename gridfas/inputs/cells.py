"""The lines, cells and numbers of a text table, however a spreadsheet or a script spelled them."""

import csv
import re
from collections.abc import Iterator
from decimal import Decimal

_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_NUMBER = re.compile(r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|nan|inf(?:inity)?)", re.IGNORECASE | re.ASCII)
_THOUSAND_OR_FRACTION = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]*)(\.0*|(\.[0-9]*)?[eE]\+[0-9]{1,2})?")
_TWO_WHOLE_NUMBERS = re.compile(r"\s*+-?\d++\s++-?\d++(\s|$)")
_LINE = re.compile(r"(.*)\n?")
_REMARK = re.compile(r"\s[#%](\s.*)?$")
_MARKED_WORD = re.compile(r"[#%][\w\u2600-\U0010ffff]")  # a word, or an emoji


def plain_text(text: str) -> str:
    """Return the text without the typographic dashes and spaces that word processors put in."""
    return text if text.isascii() else text.translate(_PLAIN)


def plain_name(name: str) -> str:
    """Return a column's name in lower case and without punctuation, so that `From_Node` equals `fromnode`."""
    return re.sub(r"[\W_]", "", name.lower())


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, from 1, without copying the whole text."""
    return enumerate((match[1] for match in _LINE.finditer(text) if match[0]), 1)


def is_comment(line: str, marked_words: bool = False) -> bool:
    """Tell whether a stripped line is a comment. With `marked_words`, one that starts like `#red` is not."""
    if not line.startswith(("#", "%", "sep=", '"sep=')) or line.startswith(_SPREADSHEET_ERRORS):
        return False
    return not (marked_words and _MARKED_WORD.match(line))


def without_remark(line: str) -> str:
    """Return the line without a comment at its end, as in `1 2  # twins`."""
    return _REMARK.sub("", line) if ("#" in line or "%" in line) and '"' not in line else line


def delimiter_of(lines: list[str], above: list[str]) -> str | None:
    """Find the mark between cells, or None for runs of white space.

    Args:
        lines: Lines of data.
        above: The lines before them, among which may be a header.
    """
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    # In this order, a decimal comma never hides a semicolon.
    mark = next((m for m in "\t;|," if 2 * sum(m in line.strip(" ") for line in unquoted) > len(lines)), None)
    if mark == "\t":
        tabs = {line.count("\t") for line in lines}
        headed = any({line.count("\t")} == tabs and all(line.split("\t")[1:]) and " " not in line for line in above[:1])
        if headed or all(len(line.split()) == len(line.strip().split("\t")) for line in lines):
            return mark
    # Tabs and spaces are mixed, or the only commas are decimal marks.
    return None if all(map(_TWO_WHOLE_NUMBERS.match, lines)) else mark


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line into stripped cells, leaving out the empty ones at its end.

    Raises:
        csv.Error: If a quoted cell is too long.
    """
    if '"' in line:
        line = line.strip(" ") if delimiter else line.replace("\t", " ").strip(" ")
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    elif delimiter is None:
        return line.split()
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number(cell: str, delimiter: str | None = None) -> float | None:
    """Return the number in a cell, or None. A comma is a decimal mark, unless it may as well mark thousands."""
    if "," in cell:
        if delimiter != ";" and _THOUSAND_OR_FRACTION.fullmatch(cell):
            return None
        cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def whole_number(cell: str) -> int | None:
    """Return the id that 7, 7.0 and 7.0e+00 all mean, or None for text, which includes 007."""
    if len(cell) > 40 or not (match := _WHOLE.fullmatch(cell)):
        return None
    whole = int(Decimal(cell) if match[2] else cell)
    return whole if (not match[2] or whole == Decimal(cell)) and abs(whole) < 2**63 else None


def counts_up(cells: list[str], first: int) -> bool:
    """Tell whether the cells are `first`, `first` + 1 and so on, as the labels that pandas and R make up are."""
    return bool(cells) and all(cell == str(at) for at, cell in enumerate(cells, first))
