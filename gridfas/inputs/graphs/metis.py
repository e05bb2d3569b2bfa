"""Read METIS files: a first line counts the nodes and the edges, and each later line lists one node's neighbours."""

import re
from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import line_number_at, numbered_lines
from gridfas.inputs.graphs.edges import Edges, check_size
from gridfas.inputs.table_text import line_error
from gridfas.workflow.graph import Graph

_COUNTS = re.compile(
    r"(?:[ \t]*+(?:%.*+)?\n)*+"  # comments and blank lines
    r"[ \t]*+(?P<nodes>\d{1,18})[ \t]++(?P<edges>\d{1,18})"
    r"(?:[ \t]++(?P<flags>[01]{1,3})(?:[ \t]++(?P<node_weights>\d{1,4}))?)?[ \t]*+$",
    re.MULTILINE,
)
_NOT_DIGITS = re.compile(r"^[0-9 \t]*+[^%\n].*", re.MULTILINE)
_MOST_DIGITS = 18  # which surely fit in 64 bits


class _MetisCounts(NamedTuple):
    """What the first line of a METIS file says.

    Attributes:
        nodes: The number of nodes.
        edges: The number of edges, each of which is listed at both of its ends.
        skipped: How many numbers come before a node's neighbours: its size and its weights.
        weighted: Whether each neighbour is followed by the weight of its edge.
        line: The number of this line.
    """

    nodes: int
    edges: int
    skipped: int
    weighted: bool
    line: int


class _Listed(NamedTuple):
    """What the lines of the nodes hold.

    Attributes:
        neighbours: A row for each neighbour of each node: its number from 1, and any weight.
        sources: For each of those rows, the node that lists it, from 0.
        lines: The line of each node.
    """

    neighbours: NDArray[np.int64]
    sources: NDArray[np.int64]
    lines: "array[int]"


def _read_counts(text: str) -> _MetisCounts | None:
    """Read the first line that is no comment, or return None if it is not that of a METIS file."""
    match = _COUNTS.match(text)
    if not match:
        return None
    flags = (match["flags"] or "").zfill(3)
    has_sizes, has_node_weights, has_edge_weights = (flag == "1" for flag in flags)
    skipped = 0
    if has_sizes:
        skipped += 1
    if has_node_weights:
        skipped += max(int(match["node_weights"] or 1), 1)
    return _MetisCounts(
        nodes=int(match["nodes"]),
        edges=int(match["edges"]),
        skipped=skipped,
        weighted=has_edge_weights,
        line=line_number_at(text, match.end()),
    )


def begins_with_counts(text: str) -> bool:
    """Tell whether the first line that is no comment has the form of a METIS file's."""
    return _read_counts(text) is not None


def may_be_metis(text: str) -> bool:
    """Tell whether the first line counts the lines below it, as in a METIS file. This is quick, but no proof."""
    counts = _read_counts(text)
    if counts is None or not counts.nodes or not counts.edges:
        return False
    lines_below = text.count("\n") + 1 - counts.line
    if lines_below < counts.nodes:
        return False
    ending = text[-100:]
    blank_at_end = ending[len(ending.rstrip()) :].count("\n")
    most_comments = text.count("%")
    return lines_below - blank_at_end - most_comments <= counts.nodes


def _broken_line_error(path: str, line: int, counts: _MetisCounts) -> InputError:
    """Make the error for a node's line that does not hold what the first line announces."""
    wanted = "its neighbours"
    if counts.skipped:
        wanted = f"{counts.skipped} weights of the node, then {wanted}"
    if counts.weighted:
        wanted += ", each with a weight"
    return line_error(path, line, f"expected {wanted}. Mend the line.")


def _read_nodes(path: str, text: str, counts: _MetisCounts) -> _Listed:
    """Read the line of each node, and refuse a file with more or fewer nodes or neighbours than it counts."""
    per_neighbour = 2 if counts.weighted else 1
    values = array("q")
    degrees = array("q")
    lines = array("q")
    for line, content in numbered_lines(text + "\n"):
        if line <= counts.line or "%" in content:
            continue
        words = content.split()
        if len(lines) == counts.nodes:
            if words:
                raise line_error(path, line, f"line {counts.line} counts {counts.nodes:,} nodes, but here is another.")
            continue
        degree, left_over = divmod(len(words) - counts.skipped, per_neighbour)
        if degree < 0 or left_over or any(len(word) > _MOST_DIGITS for word in words):
            raise _broken_line_error(path, line, counts)
        values.extend(map(int, words[counts.skipped :]))
        degrees.append(degree)
        lines.append(line)
    if len(lines) < counts.nodes or sum(degrees) != 2 * counts.edges:
        raise line_error(
            path,
            counts.line,
            f"this counts {counts.nodes:,} nodes and {counts.edges:,} edges, but {len(lines):,} lines follow with "
            f"{sum(degrees):,} neighbours, where a METIS file lists each edge at both of its ends. Is the file whole?",
        )
    return _Listed(
        neighbours=np.frombuffer(values, np.int64).reshape(-1, per_neighbour),
        sources=np.repeat(np.arange(counts.nodes), degrees),
        lines=lines,
    )


def _refuse_unknown_nodes(edges: Edges) -> None:
    """Refuse the first neighbour whose number is not that of a node."""
    nodes = len(edges.ids)
    is_unknown = (edges.targets < 0) | (edges.targets >= nodes)
    if is_unknown.any():
        edge = int(is_unknown.argmax())
        raise edges.error(edge, f"there is no node {edges.targets[edge] + 1}; they count from 1 to {nodes}.")


def _refuse_one_way_edges(edges: Edges) -> None:
    """Refuse the first edge that is listed at only one of its ends."""
    nodes = len(edges.ids)
    forwards = edges.sources * nodes + edges.targets
    backwards = edges.targets * nodes + edges.sources
    if np.array_equal(np.sort(forwards), np.sort(backwards)):  # which is faster than the search below
        return
    is_one_way = ~np.isin(backwards, forwards)
    if is_one_way.any():
        edge = int(is_one_way.argmax())
        source = edges.sources[edge] + 1
        target = edges.targets[edge] + 1
        raise edges.error(edge, f"node {source} lists {target}, which does not list it back.")


def read_metis(path: str, text: str, graph: Graph) -> Edges:
    """Read a METIS file, whose nodes count from 1. Their own sizes and weights are left out."""
    if graph.weight:
        raise InputError("graph.weight: a METIS file says where its weights are. Leave it out, or set it to false.")
    counts = _read_counts(text)
    if counts is None:
        raise InputError(f"{path} is not a METIS file: its first line must count the nodes and the edges.")
    check_size(path, counts.nodes, counts.edges)
    if stray := _NOT_DIGITS.search(text):
        problem = f"{shown(stray[0])} is not plain whole numbers. Mend the line."
        raise line_error(path, line_number_at(text, stray.start()), problem)
    neighbours, sources, lines = _read_nodes(path, text, counts)
    weights = None
    if counts.weighted and graph.weight is not False:
        weights = neighbours[:, 1].astype(float)
    edges = Edges(
        origin=path,
        ids=np.arange(1, counts.nodes + 1),
        sources=sources,
        targets=neighbours[:, 0] - 1,
        weights=weights,
        # Taken as directed, each edge is given once, without a merger to report.
        directed=graph.directed is not False,
        where=lambda edge: f"line {lines[sources[edge]]}",
        form="METIS",
        must_be_symmetric=True,
    )
    _refuse_unknown_nodes(edges)
    _refuse_one_way_edges(edges)
    return edges
