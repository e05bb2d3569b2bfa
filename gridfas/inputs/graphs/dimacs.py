"""Read DIMACS graphs: a line `p KIND nodes edges`, and then edges `e i j` or arcs `a i j weight`."""

import re

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.graphs.edges import Edges, check_size
from gridfas.inputs.tables import Hints, Table, line_error
from gridfas.workflow.graph import Graph

PROBLEM = re.compile(
    r"(?:[ \t]*+(?:(?:c\b|[#%]).*+)?\n)*+[ \t]*+p[ \t]++[a-z]++[ \t]++(\d{1,18})[ \t]++(\d{1,18})[ \t]*+$", re.MULTILINE
)
_OTHER_LINES = re.compile(r"(?m)^[ \t]*+[cpndvx]\b.*")  # comments, and what describes nodes


def _numbers(table: Table, first: int) -> NDArray[np.float64]:
    """Return the numbers on each line, which begin in column `first`."""
    rows = table.plain_columns(dict.fromkeys(range(first, table.width), "f8"))
    if rows is not None and (not first or (rows["0"] == table.head[0].cells[0].encode()).all()):
        return np.stack([rows[str(at)] for at in range(first, table.width)], axis=1)
    numbers = []
    for line, cells in table.rows():
        if len(cells) != table.width or cells[:first] != table.head[0].cells[:first]:
            raise table.error(line, f"{shown(' '.join(cells))} is not like the other edges. Mend the line.")
        numbers.append(table.numbers(line, cells[first:]))
    return np.array(numbers)


def _weight_column(table: Table, graph: Graph, first: int) -> int | None:
    """Return the place of the weight among a line's numbers. A key counts the columns with the letter."""
    if graph.weight is False or (graph.weight is None and table.width - first == 2):
        return None
    if graph.weight is None and table.width - first == 3:
        return 2
    if not isinstance(graph.weight, int) or not first + 3 <= graph.weight <= table.width:
        choices = f"a column's number from {first + 3} to {table.width}, or to " * (table.width - first > 2)
        raise table.error(
            table.head[0].line, f"it is not clear what the weight is. Set graph.weight to {choices}false."
        )
    return graph.weight - 1 - first


def read_dimacs(path: str, text: str, graph: Graph) -> Edges:
    """Read a DIMACS file, whose nodes count from 1. Arcs are directed, and edges are not."""
    if not (problem := PROBLEM.match(text)):
        raise InputError(f"{path} is not a DIMACS file: after its comments must come a line such as `p edge 34 78`.")
    nodes, count, line = int(problem[1]), int(problem[2]), problem[0].count("\n") + 1
    check_size(path, nodes, count)
    table = Table(path, _OTHER_LINES.sub("", text), Hints(titles=False))
    letter = table.head[0].cells[0] if table.head else "e"
    first = int(letter in ("a", "e"))  # PACE leaves the letter out
    if table.head and table.width < first + 2:
        raise table.error(table.head[0].line, "expected an edge, as in `e 1 2`. Mend the line.")
    numbers = _numbers(table, first) if table.head else np.zeros((0, 2))
    # Some files of edges count each one twice, and some list it twice.
    if len(numbers) not in ((count,) if letter == "a" else (count, count / 2, 2 * count)):
        raise line_error(path, line, f"this counts {count:,} edges, but {len(numbers):,} follow. Is the file whole?")
    ends = numbers[:, :2]
    if (wrong := ~((ends >= 1) & (ends <= nodes) & (ends == np.floor(ends))).all(axis=1)).any():
        raise table.error(table.line_of(int(wrong.argmax())), f"nodes are whole numbers from 1 to {nodes}. Mend it.")
    weight = _weight_column(table, graph, first) if table.head else None
    return Edges(
        path,
        np.arange(1, nodes + 1),
        ends[:, 0].astype(np.int64) - 1,
        ends[:, 1].astype(np.int64) - 1,
        None if weight is None else numbers[:, weight].copy(),
        letter == "a" if graph.directed is None else graph.directed,
        lambda edge: f"line {table.line_of(edge)}",
        form="DIMACS",
        weighed_by="" if weight is None else f"column {weight + first + 1}",
    )
