"""Work out from the first rows of an edge list where its data begin and what its columns are."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.graphs.old_tables import Table, delimiter_of, is_comment, split_cells
from gridfas.workflow.graph import Graph

Row = tuple[int, list[str]]  # with its line number

HEADER_FIX = "Set graph.header = true if it is a header, and false if it is an edge."
_SAMPLE, _MOST_TITLES = 200, 10
_END_NAMES = (
    *(("source", target) for target in ("target", "destination", "dest")),
    *(("src", target) for target in ("dst", "dest", "tgt", "trg")),
    ("from", "to"),
    ("origin", "destination"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("id1", "id2"),
)
_WEIGHT_NAMES = ("weight", "weights", "w", "value", "strength")
_TWO_WHOLE_NUMBERS = re.compile(r"\s*-?\d+\s+-?\d+(\s|$)")
_REMARK = re.compile(r"\s[#%](\s.*)?$")


def data_lines(text: str) -> Iterator[tuple[int, str]]:
    for number, match in enumerate(re.finditer(r"(.*)\n?", text), 1):
        line = match[1]
        if (bare := line.strip()) and not is_comment(bare):
            yield number, _REMARK.sub("", line) if ("#" in line or "%" in line) and '"' not in line else line


@dataclass(frozen=True)
class Columns:
    table: Table
    skipped: list[Row]  # titles and the header
    first: Row
    ends: tuple[int, int]
    weight: int | None
    width: int
    numeric: bool  # the ids seem to be numbers
    named: bool  # a header names the ends, so the first row after it is surely an edge


def _delimiter(lines: list[str]) -> str | None:
    """White space too where tabs and spaces are mixed, or where the only commas are decimal marks."""
    mark = delimiter_of(lines)
    tidy = mark == "\t" and all(len(line.split()) == len(line.strip().split("\t")) for line in lines)
    return None if not tidy and all(map(_TWO_WHOLE_NUMBERS.match, lines)) else mark


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _named_ends(cells: list[str]) -> tuple[int, int] | None:
    names = [re.sub(r"(?<=...)(node)?(id)?$|(?<=^to)(node)?(id)?$", "", _plain(cell)) for cell in cells]
    return next(((names.index(a), names.index(b)) for a, b in _END_NAMES if a in names and b in names), None)


def _leading_rows(table: Table, graph: Graph, left: int, width: int, numbers: list[bool]) -> int:
    """How many rows are titles or a header. `numbers` says which columns hold numbers further down."""
    for count, (line, cells) in enumerate(table.rows[:_MOST_TITLES]):
        found = [table.number(cell) is not None for cell in cells]
        if all(numbers[left : left + 2]) and not (graph.ids and len(cells) == width):
            is_label = not any(found[left : left + 2]) or (len(cells) != width and not any(found[left : left + 1]))
            if not (is_label or graph.header or all(found[left : left + 2])):
                problem = f"{shown(' '.join(cells))} may be a header, or an edge with a mistake. Mend it if it is."
                raise table.error(line, f"{problem} {HEADER_FIX}")
        else:
            is_label = len(cells) != width or any(
                a and not b for a, b in zip(numbers[left + 2 :], found[left + 2 :], strict=True)
            )
        if graph.header and len(cells) == width:
            return count + 1
        if not is_label:
            return max(count, bool(graph.header))
    return min(len(table.rows), _MOST_TITLES)


def _weight_column(
    table: Table, graph: Graph, header: list[str], others: list[int], numbers: list[bool], line: int
) -> int | None:
    wanted = graph.weight
    if isinstance(wanted, str):
        if wanted not in (names := [header[column] for column in others if header]):
            raise InputError(f"graph.weight: {table.path} has no column '{wanted}'. {suggest(wanted, names)}")
        return others[names.index(wanted)]
    if wanted:
        if wanted - 1 not in others:
            raise InputError(f"graph.weight: {table.path} has no column {wanted} beside its node ids.")
        return int(wanted) - 1
    if wanted is False or not others:
        return None
    likely = [column for column in others if not header or _plain(header[column]) in _WEIGHT_NAMES]
    if len(likely) == 1:
        return likely[0]
    if header and not likely and not any(numbers[column] for column in others if column < len(numbers)):
        return None
    listed = ", ".join(shown(header[column]) if header else str(column + 1) for column in others)
    raise table.error(
        line,
        f"it is not clear whether a weight is in column {listed}. "
        "Set graph.weight to that column's name or number, or to false.",
    )


def find_columns(path: str, text: str, graph: Graph) -> Columns:
    lines = list(itertools.islice(((n, line) for n, line in data_lines(text) if line.strip(" \t,;|")), _SAMPLE))
    if not lines:
        raise InputError(f"{path} holds no edges.")
    later = [line for _, line in lines[len(lines) // 2 :]]
    delimiter = _delimiter(later)
    table = Table(path, delimiter, [(number, split_cells(line, delimiter)) for number, line in lines])
    body = [cells for _, cells in table.rows[len(lines) // 2 :]]
    width = Counter(len(cells) for _, cells in reversed(table.rows)).most_common(1)[0][0]
    left = next((column for column in range(width) if any(any(cells[: column + 1]) for cells in body)), 0)
    width = max(width, left + 2)
    numbers = [
        2 * sum(table.number(cell) is not None for cell in column) > len(column)
        for column in ([cells[at] for cells in body if at < len(cells)] for at in range(width))
    ]

    count, ends = 0, None
    if graph.header is not False:
        for at, (_, cells) in enumerate(table.rows[:_MOST_TITLES]):
            if ends := _named_ends(cells):
                count, width = at + 1, max(width, len(cells))
            if ends or (len(cells) > 1 and all(table.number(cell) is not None for cell in cells[:2])):
                break
        count = count or _leading_rows(table, graph, left, width, numbers)
    if count >= len(table.rows):
        raise InputError(f"{path} holds no edges. Each line needs two node ids.")
    header = table.rows[count - 1][1] if count and len(table.rows[count - 1][1]) == width else []
    if not ends and header and not header[left] and width > left + 2:
        left += 1  # a data frame's index
    columns = ends or (left, left + 1)
    others = [at for at in range(left, width) if at not in columns and (not header or header[at])]
    weight = _weight_column(table, graph, header, others, numbers, table.rows[count - bool(header)][0])
    numeric = all(at < len(numbers) and numbers[at] for at in columns)
    return Columns(table, table.rows[:count], table.rows[count], columns, weight, width, numeric, bool(ends))
