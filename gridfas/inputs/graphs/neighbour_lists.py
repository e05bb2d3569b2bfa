"""Graphs with a line for each node: METIS files, and adjacency lists that name the node first."""

import re
from array import array
from typing import NamedTuple

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import numbered_lines, whole_number
from gridfas.inputs.graphs.columns import named_ends
from gridfas.inputs.graphs.edges import Edges, check_size, ordered_names
from gridfas.inputs.graphs.python_text import refuse_cut_brackets, with_quoted_tuples
from gridfas.inputs.tables import Hints, Table, line_error
from gridfas.workflow.graph import Graph

_COUNTS = re.compile(
    r"(?:[ \t]*+(?:%.*+)?\n)*+[ \t]*+(\d{1,18})[ \t]++(\d{1,18})(?:[ \t]++([01]{1,3})(?:[ \t]++(\d{1,4}))?)?[ \t]*+$",
    re.MULTILINE,
)
_NOT_DIGITS = re.compile(r"^[0-9 \t]*+[^%\n].*", re.MULTILINE)


class _Counts(NamedTuple):
    """The first line of a METIS file."""

    nodes: int
    edges: int
    skipped: int  # the numbers that come before a node's neighbours: its size and its weights
    weighted: bool
    line: int


def _counts(text: str) -> _Counts | None:
    if not (first := _COUNTS.match(text)):
        return None
    sized, heavy, weighted = (digit == "1" for digit in (first[3] or "").zfill(3))
    skipped = sized + heavy * max(int(first[4] or 1), 1)
    return _Counts(int(first[1]), int(first[2]), skipped, weighted, first[0].count("\n") + 1)


def may_be_metis(text: str) -> bool:
    """Tell whether the first line counts the lines below it, as in a METIS file. This is quick, but no proof."""
    if not (counts := _counts(text)) or not (counts.nodes and counts.edges):
        return False
    lines = text.count("\n") + 1 - counts.line
    ending = text[-100:]
    blank_lines = ending[len(ending.rstrip()) :].count("\n")
    return lines >= counts.nodes and lines - blank_lines - text.count("%") <= counts.nodes


def read_metis(path: str, text: str, graph: Graph) -> Edges:
    """Read a METIS file, whose nodes count from 1. Their own sizes and weights are left out."""
    if graph.weight:
        raise InputError("graph.weight: a METIS file says where its weights are. Leave it out, or set it to false.")
    if not (counts := _counts(text)):
        raise InputError(f"{path} is not a METIS file: its first line must count the nodes and the edges.")
    check_size(path, counts.nodes, counts.edges)
    if stray := _NOT_DIGITS.search(text):
        problem = f"{shown(stray[0])} is not plain whole numbers. Mend the line."
        raise line_error(path, text.count("\n", 0, stray.start()) + 1, problem)
    stride = 1 + counts.weighted
    values, degrees, lines = array("q"), array("q"), array("q")
    for line, content in numbered_lines(text + "\n"):
        words = content.split()
        if line <= counts.line or "%" in content or (not words and len(lines) == counts.nodes):
            continue
        if len(lines) == counts.nodes:
            raise line_error(path, line, f"line {counts.line} counts {counts.nodes:,} nodes, but here is another.")
        if len(words) < counts.skipped or (len(words) - counts.skipped) % stride or any(len(w) > 18 for w in words):
            wanted = f"{counts.skipped} weights of the node, then " * bool(counts.skipped) + "its neighbours"
            raise line_error(path, line, f"expected {wanted}{', each with a weight' * counts.weighted}. Mend the line.")
        values.extend(map(int, words[counts.skipped :]))
        degrees.append((len(words) - counts.skipped) // stride)
        lines.append(line)
    if len(lines) < counts.nodes or sum(degrees) != 2 * counts.edges:
        raise line_error(
            path,
            counts.line,
            f"this counts {counts.nodes:,} nodes and {counts.edges:,} edges, but {len(lines):,} lines follow with "
            f"{sum(degrees):,} neighbours, where a METIS file lists each edge at both of its ends. Is the file whole?",
        )
    listed = np.frombuffer(values, np.int64).reshape(-1, stride)
    sources, targets = np.repeat(np.arange(counts.nodes), degrees), listed[:, 0] - 1
    if (outside := (targets < 0) | (targets >= counts.nodes)).any():
        problem = f"there is no node {listed[outside.argmax(), 0]}; they count from 1 to {counts.nodes}."
        raise line_error(path, lines[sources[outside.argmax()]], problem)
    forth, back = sources * counts.nodes + targets, targets * counts.nodes + sources
    if not np.array_equal(np.sort(forth), np.sort(back)) and (alone := ~np.isin(back, forth)).any():
        source, target = sources[alone.argmax()], targets[alone.argmax()]
        raise line_error(path, lines[source], f"node {source + 1} lists {target + 1}, which does not list it back.")
    weights = listed[:, 1].astype(float) if counts.weighted and graph.weight is not False else None
    # Taken as directed, each edge is given once, without a merger to report.
    return Edges(
        path,
        np.arange(1, counts.nodes + 1),
        sources,
        targets,
        weights,
        graph.directed is not False,
        lambda edge: f"line {lines[sources[edge]]}",
        form="METIS",
        must_be_symmetric=True,
    )


def refuse_uneven_rows(table: Table, graph: Graph) -> None:
    """Refuse an edge list without a header whose rows of ids have several lengths, as lists of neighbours do."""
    rows = table.above + table.head
    lengths = [len(row.cells) for row in rows]
    usual = lengths.count(table.width) / max(len(lengths), 1)
    if (
        named_ends(table.header)
        or len(set(lengths)) < 2
        or (len(set(lengths)) == 2 and (usual > 0.6 or len(lengths) < 5))
    ):
        return
    cells = [cell for row in rows for cell in row.cells]
    firsts = [row.cells[0] for row in rows[1:]]
    if (len(set(firsts)) == len(firsts) or _counts(table.text)) and len({len(row.cells) for row in table.head}) > 1:
        whole = all(whole_number(cell) is not None for cell in cells)
        if whole or (graph.weight is None and all(table.number(cell) is None for cell in cells)):
            metis = 'graph.format = "metis" if the first line counts the nodes and the edges; '
            raise table.error(
                next(row.line for row in rows if len(row.cells) != table.width),
                f"the rows differ in length. Set {metis * bool(_counts(table.text))}"
                'graph.format = "adjlist" if each is a node and then its neighbours; '
                'or graph.format = "edges" if each is one edge.',
            )


def _may_be_id(name: str, table: Table) -> bool:
    """Tell an id from a list of ids or of attributes."""
    is_list = table.delimiter is None and "," in name and not name.startswith("(")
    return bool(name) and "{" not in name and not is_list


def read_adjacency_list(path: str, text: str, graph: Graph) -> Edges:
    """Read lines of a node and then its neighbours, as `networkx.write_adjlist` writes them."""
    if graph.weight:
        raise InputError("graph.weight: an adjacency list has no weights. Leave the key out.")
    table = Table(path, with_quoted_tuples(text, graph), Hints(marked_words=graph.comments is False, titles=False))
    refuse_cut_brackets(table, graph)
    places: dict[str, int] = {}
    ends = array("q")
    for row in table.rows():
        if row.line > table.head[0].line or not graph.header:
            cells = [row.cells[0].removesuffix(":"), *row.cells[1:]]
            node, *neighbours = (places.setdefault(cell, len(places)) for cell in cells if cell or cell is cells[0])
            ends.extend(end for neighbour in neighbours for end in (node, neighbour))
    if odd := next((name for name in places if not _may_be_id(name, table)), None):
        raise InputError(f"{path}: {shown(odd)} is not a node's id. Each line needs a node, then just its neighbours.")
    ids, order = ordered_names(path, list(places), graph)
    pairs = order[np.array(ends, np.int64)].reshape(-1, 2)
    return Edges(path, ids, pairs[:, 0], pairs[:, 1], None, bool(graph.directed), form="an adjacency list")
