"""Split a text table into lines and cells, and read its numbers, however a spreadsheet or a script spelled them."""

import csv
import re
from collections.abc import Iterator
from decimal import Decimal

_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_NUMBER = re.compile(r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|nan|inf(?:inity)?)", re.IGNORECASE | re.ASCII)
_THOUSAND_OR_FRACTION = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_WHOLE = re.compile(r"[-+]?(?:0|[1-9][0-9]*)(?P<decimals>\.0*|(?:\.[0-9]*)?[eE]\+[0-9]{1,2})?")
_TWO_WHOLE_NUMBERS = re.compile(r"\s*+-?\d++\s++-?\d++(\s|$)")
_LINE = re.compile(r"(.*)\n?")
_REMARK = re.compile(r"\s[#%](\s.*)?$")
_MARKED_WORD = re.compile(r"[#%][\w\u2600-\U0010ffff]")  # a word, or an emoji
_DELIMITERS = "\t;|,"  # in this order, a decimal comma never hides a semicolon
_LONGEST_WHOLE_NUMBER = 40  # in characters


def plain_text(text: str) -> str:
    """Return the text without the typographic dashes and spaces that word processors put in."""
    return text if text.isascii() else text.translate(_PLAIN)


def plain_name(name: str) -> str:
    """Return a column's name in lower case and without punctuation, so that `From_Node` equals `fromnode`."""
    return re.sub(r"[\W_]", "", name.lower())


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, from 1, without copying the whole text."""
    lines = (match[1] for match in _LINE.finditer(text) if match[0])
    return enumerate(lines, 1)


def line_number_at(text: str, offset: int) -> int:
    """Return the number, from 1, of the line that holds the character at `offset`."""
    return text.count("\n", 0, offset) + 1


def is_comment(line: str, marked_words: bool = False) -> bool:
    """Tell whether a stripped line is a comment. With `marked_words`, one that starts like `#red` is not."""
    if not line.startswith(("#", "%", "sep=", '"sep=')):
        return False
    if line.startswith(_SPREADSHEET_ERRORS):
        return False
    return not (marked_words and _MARKED_WORD.match(line))


def without_remark(line: str) -> str:
    """Return the line without a comment at its end, as in `1 2  # twins`."""
    if ("#" in line or "%" in line) and '"' not in line:
        return _REMARK.sub("", line)
    return line


def _mark_in_most(lines: list[str]) -> str | None:
    """Return the first delimiter that more than half of the lines hold outside quotes, or None."""
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    for mark in _DELIMITERS:
        holding = sum(mark in line for line in unquoted)
        if holding > len(lines) / 2:
            return mark
    return None


def _is_tabbed_header(header: str, lines: list[str]) -> bool:
    """Tell whether `header` has no spaces, as many tabs as each of the lines, and a name after each tab."""
    tab_counts = {line.count("\t") for line in lines}
    names = header.split("\t")[1:]
    return tab_counts == {len(names)} and all(names) and " " not in header


def _only_tabs_split(lines: list[str], above: list[str]) -> bool:
    """Tell whether tabs alone separate the cells, rather than a mixture of tabs and spaces."""
    if above and _is_tabbed_header(above[0], lines):
        return True
    return all(len(line.split()) == len(line.strip().split("\t")) for line in lines)


def delimiter_of(lines: list[str], above: list[str]) -> str | None:
    """Return the mark between cells, or None for runs of white space.

    Args:
        lines: Lines of data.
        above: The lines before them, among which may be a header.
    """
    mark = _mark_in_most(lines)
    if mark == "\t" and _only_tabs_split(lines, above):
        return mark
    if all(map(_TWO_WHOLE_NUMBERS.match, lines)):
        return None  # tabs and spaces are mixed, or the only commas are decimal marks
    return mark


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line into stripped cells, leaving out the empty ones at its end.

    Raises:
        csv.Error: If a quoted cell is too long.
    """
    if '"' in line:
        if not delimiter:
            delimiter = " "
            line = line.replace("\t", " ")
        reader = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
        cells = next(reader)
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
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell)


def whole_number(cell: str) -> int | None:
    """Return the whole number in a cell, if it fits in 64 bits, or None.

    7, 7.0 and 7.0e+00 all mean 7. But 007 is text, since an id may be written so.
    """
    if len(cell) > _LONGEST_WHOLE_NUMBER:
        return None
    match = _WHOLE.fullmatch(cell)
    if not match:
        return None
    if match["decimals"]:
        exact = Decimal(cell)
        whole = int(exact)
        if whole != exact:
            return None
    else:
        whole = int(cell)
    return whole if abs(whole) < 2**63 else None


def counts_up(cells: list[str], first: int) -> bool:
    """Tell whether the cells are `first`, `first` + 1 and so on, as the labels that pandas and R make up are."""
    if not cells:
        return False
    return all(cell == str(count) for count, cell in enumerate(cells, first))


def is_counter(cells: list[str]) -> bool:
    """Tell whether the cells count up from 0 or from 1."""
    return counts_up(cells, 0) or counts_up(cells, 1)


def are_distinct(cells: list[str]) -> bool:
    """Tell whether no cell occurs twice."""
    return len(set(cells)) == len(cells)
