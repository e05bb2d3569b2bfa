"""Read an edge list: at NumPy's speed if it is plain whole numbers, and else line by line."""

import csv
import io
import itertools
import logging
import re
import unicodedata
import warnings
from array import array
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.graphs.columns import HEADER_FIX, Columns, Row, data_lines, find_columns
from gridfas.inputs.graphs.edges import Edges, in_order
from gridfas.inputs.graphs.old_tables import plain_text, split_cells
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")

_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]*)(\.0*|(\.[0-9]*)?[eE]\+[0-9]{1,2})?")
_OPENING_QUOTE = re.compile(r'(^|[\s,;|])"')
_DIGITS = re.compile(r"[-+]?[0-9]+")
_PADDED = re.compile(r"0(?<![0-9.eE+]0)(?<![eE]-0)[0-9]")  # as in 007, which is a name
_NETWORKX_DATA = re.compile(r"\{(?:'weight': (?:np\.\w+\()?([^,(){}\n]+)\)?)?\}[ \t]*$", re.MULTILINE)
Found = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # ids, the places of each edge's two ends, weights


def whole_number(label: str) -> int | None:
    """The id that 7, 7.0 and 7.0e+00 all mean. None for text, which includes 007."""
    if len(label) > 40 or not (match := _WHOLE.fullmatch(label)):
        return None
    whole = int(Decimal(label) if match[2] else label)
    return whole if (not match[2] or whole == Decimal(label)) and abs(whole) < 2**63 else None


def _rows(text: str, columns: Columns) -> Iterator[Row]:
    delimiter = columns.table.delimiter
    for number, line in data_lines(text):
        if line.count('"') % 2 and _OPENING_QUOTE.search(line):
            raise columns.table.error(number, "a quote is not closed. Close it; an id cannot span lines.")
        if number >= columns.first[0] and (cells := split_cells(line, delimiter)):
            yield number, line.split() if len(cells) == 1 and delimiter == "\t" else cells


def _read_plain(text: str, columns: Columns) -> Found | None:
    """None if anything is unusual, so that the careful reader decides."""
    kinds = [(f"c{at}", "i8" if at in columns.ends else "f8") for at in range(columns.width)]
    body = text.split("\n", columns.first[0] - 1)[-1]
    if not body.isascii() or "#" in body or "%" in body:
        body = re.sub(r"(?m)^[ \t]*[#%].*", "", body)
    if not body.isascii() or _PADDED.search(body):
        return None
    try:
        with warnings.catch_warnings(action="error"):  # older NumPy only warns as it rounds 1.5 to a whole number
            rows = np.loadtxt(
                io.BytesIO(body.encode()), kinds, comments=None, delimiter=columns.table.delimiter, ndmin=1
            )
    except (ValueError, OverflowError, Warning):
        return None
    ids, ends = in_order(np.stack([rows[f"c{at}"] for at in columns.ends], axis=1).ravel())
    return ids, ends.reshape(-1, 2), None if columns.weight is None else rows[f"c{columns.weight}"].copy()


def _read_carefully(text: str, columns: Columns, graph: Graph) -> tuple[list[str], np.ndarray, np.ndarray | None]:
    table, (source, target), weight = columns.table, columns.ends, columns.weight
    least = max(source, target, weight or 0) + 1
    most = np.inf if graph.weight is False and columns.width > least else columns.width
    places: dict[str, int] = {}
    ends, weights = array("q"), array("d")
    for line, cells in _rows(text, columns):
        if not (least <= len(cells) <= most and cells[source] and cells[target]):
            wanted = "two node ids" + " and a weight" * (weight is not None)
            hint = " For a node without edges, give its id twice." if len(cells) == 1 else ""
            raise table.error(
                line, f"expected {wanted} in {columns.width} columns, not {shown(cells)}. Mend the line.{hint}"
            )
        ends.append(places.setdefault(cells[source], len(places)))
        ends.append(places.setdefault(cells[target], len(places)))
        if weight is not None:
            if (number := table.number(cells[weight])) is None:
                problem = f"the weight {shown(cells[weight])} is not a plain number, such as 1234.5."
                raise table.error(line, f"{problem} Mend it, or set graph.weight = false to ignore that column.")
            weights.append(number)
    return list(places), np.array(ends).reshape(-1, 2), None if weight is None else np.array(weights)


def _refuse_doubtful_start(columns: Columns, labels: list[str], ends: np.ndarray) -> None:
    """Among text ids, a header looks like an edge. It is taken for one only if an end of it appears again."""
    known = set(labels)
    for line, cells in columns.skipped[: -1 if columns.named else None]:
        if known.intersection(cells[:2]):
            raise columns.table.error(line, f"{shown(cells)} names a node, but is not like the edges below. Mend it.")
    if not columns.skipped or len(columns.skipped[-1][1]) != columns.width:
        line, cells = columns.first
        alone = len(ends) > 1 and ends[0, 0] != ends[0, 1] and not np.isin(ends[1:], ends[0]).any()
        if alone and columns.weight is None and not columns.named:
            raise columns.table.error(line, f"{shown(' '.join(cells))} may be a header or an edge. {HEADER_FIX}")


def _warn_of_lookalikes(path: str, ids: np.ndarray) -> None:
    first: dict[str, str] = {}
    for name in ids.tolist() if ids.dtype.hasobject else ():
        if (other := first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            return log.warning(
                "%s: ids that look alike, such as %s and %s, are different nodes.", path, shown(other), shown(name)
            )


def read_edge_list(path: str, text: str, graph: Graph) -> Edges:
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Give an edge list, Matrix Market or GraphML, plain or gzipped.")
    text = unicodedata.normalize("NFC", plain_text(text))  # ë is one name, however it was typed
    if "{" in text:
        text = _NETWORKX_DATA.sub(r"\1", text)
    try:
        return _read(path, text, find_columns(path, text, graph), graph)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from None


def _read(path: str, text: str, columns: Columns, graph: Graph) -> Edges:
    def line_of(edge: int) -> int:
        return next(itertools.islice(_rows(text, columns), edge, None))[0]

    if found := _read_plain(text, columns) if columns.numeric and not graph.ids else None:
        ids, ends, weights = found
    else:
        labels, ends, weights = _read_carefully(text, columns, graph)
        numbers = [None if graph.ids else whole_number(label) for label in labels]
        if None in numbers and 2 * numbers.count(None) <= len(numbers):
            odd = (at for at, label in enumerate(labels) if numbers[at] is None and not _DIGITS.fullmatch(label))
            if (stray := next(odd, None)) is not None:
                raise columns.table.error(
                    line_of(int((ends == stray).any(axis=1).argmax())),
                    f"the id {shown(labels[stray])} is not a whole number, as most others are. "
                    'Mend it, or set graph.ids = "text".',
                )
        if graph.header is None and not columns.numeric:
            _refuse_doubtful_start(columns, labels, ends)
        ids, places = in_order(labels if None in numbers else numbers)  # type: ignore[arg-type]
        ends = places[ends]
        _warn_of_lookalikes(path, ids)
    for line, cells in columns.skipped[: -1 if columns.named else None]:
        log.info("%s, line %d: %s is taken as a title or header.", path, line, shown(" ".join(cells)))
    return Edges(path, ids, ends[:, 0], ends[:, 1], weights, bool(graph.directed), lambda edge: f"line {line_of(edge)}")
