"""Read DIMACS graphs: a line `p KIND nodes edges`, and then edges `e i j` or arcs `a i j weight`."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import line_number_at
from gridfas.inputs.graphs.edges import Edges, agrees_with_count, check_size
from gridfas.inputs.table_text import Hints, line_error
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

PROBLEM = re.compile(
    r"(?:[ \t]*+(?:(?:c\b|[#%]).*+)?\n)*+"  # comments and blank lines
    r"[ \t]*+p[ \t]++[a-z]++[ \t]++(?P<nodes>\d{1,18})[ \t]++(?P<edges>\d{1,18})[ \t]*+$",
    re.MULTILINE,
)
_OTHER_LINES = re.compile(r"(?m)^[ \t]*+[cpndvx]\b.*")  # comments, and what describes nodes


def _letter_of(table: Table) -> str | None:
    """Return the letter that begins the first edge, `a` or `e`, or None. The PACE challenge's files have none."""
    if table.head and table.head[0].cells[0] in ("a", "e"):
        return table.head[0].cells[0]
    return None


def _read_numbers(table: Table, letter: str | None) -> NDArray[np.float64]:
    """Return a row of numbers for each edge, and refuse a line that differs from the first in its letter or length."""
    if not table.head:
        return np.zeros((0, 2))
    first = 1 if letter else 0
    if table.width < first + 2:
        raise table.error(table.head[0].line, "expected an edge, as in `e 1 2`. Mend the line.")
    columns = range(first, table.width)
    rows = table.plain_columns(dict.fromkeys(columns, "f8"))
    if rows is not None:
        letters_agree = letter is None or (rows["0"] == letter.encode()).all()
        if letters_agree:
            return np.stack([rows[str(column)] for column in columns], axis=1)
    numbers = []
    for row in table.rows():
        if len(row.cells) != table.width or (letter and row.cells[0] != letter):
            raise table.error(row.line, f"{shown(row.text)} is not like the other edges. Mend the line.")
        numbers.append(table.numbers(row.line, row.cells[first:]))
    return np.array(numbers)


def _refuse_unknown_nodes(table: Table, ends: NDArray[np.float64], nodes: int) -> None:
    """Refuse the first edge with an end that is not a whole number from 1 to `nodes`."""
    is_node = (ends >= 1) & (ends <= nodes) & (ends == np.floor(ends))
    is_sound = is_node.all(axis=1)
    if not is_sound.all():
        line = table.line_of(int(is_sound.argmin()))
        raise table.error(line, f"nodes are whole numbers from 1 to {nodes}. Mend it.")


def _weight_column(table: Table, graph: Graph, last_end: int) -> int | None:
    """Return the column of the weights, or None.

    The result, `graph.weight` and `last_end` (the column of the targets) all count from 1, and a line's letter is a
    column too.
    """
    if not table.head or graph.weight is False:
        return None
    after_ends = range(last_end + 1, table.width + 1)
    if graph.weight is None and len(after_ends) <= 1:
        return after_ends[0] if after_ends else None
    if isinstance(graph.weight, int) and graph.weight in after_ends:
        return graph.weight
    choices = "false"
    if after_ends:
        choices = f"a column's number from {after_ends[0]} to {after_ends[-1]}, or to false"
    raise table.error(table.head[0].line, f"it is not clear what the weight is. Set graph.weight to {choices}.")


def read_dimacs(path: str, text: str, graph: Graph) -> Edges:
    """Read a DIMACS file, whose nodes count from 1. Arcs are directed, and edges are not."""
    problem = PROBLEM.match(text)
    if not problem:
        raise InputError(f"{path} is not a DIMACS file: after its comments must come a line such as `p edge 34 78`.")
    nodes = int(problem["nodes"])
    count = int(problem["edges"])
    check_size(path, nodes, count)
    table = Table(path, _OTHER_LINES.sub("", text), Hints(titles=False))
    letter = _letter_of(table)
    has_arcs = letter == "a"
    numbers = _read_numbers(table, letter)
    is_whole = len(numbers) == count if has_arcs else agrees_with_count(len(numbers), count)
    if not is_whole:
        line = line_number_at(text, problem.end())
        raise line_error(path, line, f"this counts {count:,} edges, but {len(numbers):,} follow. Is the file whole?")
    _refuse_unknown_nodes(table, numbers[:, :2], nodes)
    edges = Edges(
        origin=path,
        ids=np.arange(1, nodes + 1),
        sources=numbers[:, 0].astype(np.int64) - 1,
        targets=numbers[:, 1].astype(np.int64) - 1,
        directed=has_arcs if graph.directed is None else graph.directed,
        where=lambda edge: f"line {table.line_of(edge)}",
        form="DIMACS",
    )
    first_number = 2 if letter else 1  # the column, from 1, of each edge's source
    column = _weight_column(table, graph, last_end=first_number + 1)
    if column is None:
        return edges
    weights = numbers[:, column - first_number].copy()
    return replace(edges, weights=weights, weighed_by=f"column {column}")
