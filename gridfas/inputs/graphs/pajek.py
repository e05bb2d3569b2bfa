"""Read Pajek's networks. NetworkX's reader lacks the lists of neighbours, and loses edges that stand beside arcs.

A file is a series of sections, each of which begins with a line such as `*Vertices 34`. Pajek calls a node a *vertex*,
a directed edge an *arc*, and either kind of edge a *link*.
"""

import re
from array import array
from dataclasses import replace

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import number, numbered_lines, plain_text, whole_number
from gridfas.inputs.graphs.edges import Edges, check_size, ordered_names
from gridfas.inputs.table_text import line_error
from gridfas.workflow.graph import Graph

_VERTEX = re.compile(r'(?P<number>\S++)\s*+(?:"(?P<quoted>[^"]*+)"|(?P<word>\S++))?')
_RELATION = re.compile(r"\d++:\s*+")  # the number of a kind of link, before the link itself
_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_NOT_THE_NETWORK = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")  # in a project file
_SECTIONS = ("*vertices", "*network", "*description", *_LINKS, *_NOT_THE_NETWORK)


def _link_weight(words: list[str]) -> float:
    """Return the weight in the third word of a link, or 1 if it has none."""
    if len(words) < 3:
        return 1.0
    weight = number(words[2])
    if weight is not None:
        return weight
    is_drawing_option = words[2].isalpha() and len(words) > 3
    is_time_span = words[2].startswith("[")  # the times at which the link exists
    if is_drawing_option or is_time_span:
        return 1.0
    raise ValueError(f"the weight {shown(words[2])} is not a plain number")


class _PajekReader:
    """Collects a network from one line after another. Its methods raise `ValueError` for a broken line.

    Attributes:
        size: The number of vertices, or 0 until it is declared.
        labels: The label of each vertex that is listed, by its index from 0.
        ends: The indices of each link's source and target, one after the other.
        lines: The line of each link.
        weights: The weight of each link.
        mutual: For each link, whether it works both ways.
    """

    def __init__(self, path: str) -> None:
        self.size = 0
        self.labels: dict[int, str] = {}
        self.ends = array("q")
        self.lines = array("q")
        self.weights = array("d")
        self.mutual = array("b")
        self._path = path
        self._section = ""
        self._first_mode = 0  # in a network with two kinds of vertex, how many are of the first kind
        self._entries_read = 0  # of the current matrix

    def read_line(self, line: int, text: str) -> None:
        """Read one stripped line that is neither blank nor a comment."""
        if text.startswith("*"):
            heading = "*" + text[1:].lstrip()
            self._start_section(heading.split())
        elif self._section == "*vertices":
            self._read_vertex(text)
        elif self._section in _LINKS:
            self._read_links(line, plain_text(text).strip() or "?")

    def end_section(self) -> None:
        """Close the current section, and refuse a matrix that lacks entries."""
        rows, columns = self._matrix_shape
        if self._section == "*matrix" and self._entries_read != rows * columns:
            raise ValueError(f"the matrix ends after {self._entries_read:,} entries, but has shape {(rows, columns)}")
        self._entries_read = 0

    @property
    def _matrix_shape(self) -> tuple[int, int]:
        """The rows and columns of a matrix. With two kinds of vertex, the rows are those of the first kind."""
        if self._first_mode:
            return self._first_mode, self.size - self._first_mode
        return self.size, self.size

    def _start_section(self, words: list[str]) -> None:
        """Begin the section that a line with an asterisk names."""
        self.end_section()
        section, _, _ = words[0].lower().partition(":")
        if section == "*vertices" and self._section in _NOT_THE_NETWORK:
            return  # a partition or a vector counts the vertices again
        if section not in _SECTIONS:
            raise ValueError(f"{shown(words[0])} is not a section of a Pajek network")
        if section in ("*vertices", "*network") and self.size:
            raise ValueError("a second network begins. Save the one that you want in a file of its own")
        if section in _LINKS and not self.size:
            raise ValueError(f"*Vertices must come before {words[0]}")
        if section == "*vertices":
            self._declare_vertices(words)
        self._section = section

    def _declare_vertices(self, words: list[str]) -> None:
        """Read the line `*Vertices n`, or `*Vertices n k` if the first k vertices are a kind of their own."""
        size = None
        first_mode = 0
        if len(words) > 1:
            size = whole_number(words[1])
        if len(words) > 2:
            first_mode = whole_number(words[2]) or 0
        if size is None or not 0 <= first_mode <= size:
            raise ValueError("expected the number of vertices, as in *Vertices 34")
        check_size(self._path, nodes=size, edges=0)
        self.size = size
        if first_mode < size:
            self._first_mode = first_mode

    def _vertex(self, word: str) -> int:
        """Return the index, from 0, of the vertex whose number is this word."""
        vertex = whole_number(word)
        if vertex is None or not 1 <= vertex <= self.size:
            raise ValueError(f"{shown(word)} is not a vertex's number, from 1 to {self.size}")
        return vertex - 1

    def _read_vertex(self, text: str) -> None:
        """Record the label on a vertex's line."""
        parts = _VERTEX.match(text)
        if not parts:
            return
        vertex = self._vertex(parts["number"])
        if vertex in self.labels:
            raise ValueError(f"vertex {parts['number']} is listed twice")
        self.labels[vertex] = parts["quoted"] or parts["word"] or ""

    def _add_link(self, line: int, source: int, target: int, weight: float, mutual: bool) -> None:
        """Record one link."""
        self.ends.extend((source, target))
        self.lines.append(line)
        self.weights.append(weight)
        self.mutual.append(mutual)

    def _read_links(self, line: int, text: str) -> None:
        """Read a line of one link, of a vertex and its neighbours, or of a matrix's entries."""
        words = text.split()
        if ":" in text[:12]:
            words = _RELATION.sub("", text, count=1).split()
        mutual = "edges" in self._section
        if self._section == "*matrix":
            self._read_entries(line, words)
        elif self._section.endswith("list"):
            for word in words[1:]:
                self._add_link(line, self._vertex(words[0]), self._vertex(word), 1.0, mutual)
        elif len(words) < 2:
            raise ValueError(f"expected the numbers of two vertices, not {shown(text)}")
        else:
            weight = _link_weight(words)
            self._add_link(line, self._vertex(words[0]), self._vertex(words[1]), weight, mutual)

    def _read_entries(self, line: int, words: list[str]) -> None:
        """Read the next entries of a matrix, whose rows may be spread over several lines."""
        rows, columns = self._matrix_shape
        mutual = bool(self._first_mode)
        for word in words:
            row, column = divmod(self._entries_read, columns)
            weight = number(word)
            if weight is None or row >= rows:
                raise ValueError(f"{shown(word)} is not an entry of a matrix of shape {(rows, columns)}")
            if weight:
                self._add_link(line, row, self._first_mode + column, weight, mutual)
            self._entries_read += 1


def _read_lines(path: str, text: str) -> _PajekReader:
    """Read all lines of a file, and return the reader with what it collected."""
    reader = _PajekReader(path)
    line = 1
    try:
        for line, content in numbered_lines(text):
            content = content.strip()
            if content and not content.startswith(("%", "#")):
                reader.read_line(line, content)
        reader.end_section()
    except InputError:
        raise
    except ValueError as error:
        raise line_error(path, line, f"{error}.") from None
    check_size(path, reader.size, len(reader.lines))
    return reader


def _with_labels(edges: Edges, listed: dict[int, str], graph: Graph) -> Edges:
    """Return the edges with the vertices' labels as ids if each has its own, and else with them as aliases."""
    size = len(edges.ids)
    labels = {vertex: label for vertex, label in listed.items() if label}
    if len(set(labels.values())) == size:
        names = [labels[vertex] for vertex in range(size)]
        ids, places = ordered_names(edges.origin, names, graph)
        return replace(edges, ids=ids, sources=places[edges.sources], targets=places[edges.targets])
    if graph.names:
        raise InputError(
            f"graph.names: some vertices of {edges.origin} lack a label of their own. Mend them, or leave it out."
        )
    if not labels:
        return edges
    aliases = {label: ("label", vertex) for vertex, label in labels.items()}
    edges = replace(edges, aliases=aliases)
    return edges.with_remark("nodes known by number, since some lack a label of their own")


def read_pajek(path: str, text: str, graph: Graph) -> Edges:
    """Read a Pajek network. Nodes are known by their labels if each has its own, and else by their numbers."""
    no_choice = "a Pajek file has no others to choose from. Leave it out, or set it to false."
    if graph.weight:
        raise InputError(f"graph.weight: {no_choice}")
    if graph.names not in (None, False, "label"):
        raise InputError(f"graph.names: {no_choice}")
    reader = _read_lines(path, text)
    sources, targets = np.array(reader.ends, np.int64).reshape(-1, 2).T
    mutual = np.array(reader.mutual, bool)
    edges = Edges(
        origin=path,
        ids=np.arange(1, reader.size + 1),
        sources=sources,
        targets=targets,
        weights=None if graph.weight is False else np.array(reader.weights),
        directed=graph.directed is not False and not mutual.all(),
        where=lambda edge: f"line {reader.lines[edge]}",
        form="Pajek",
    )
    if graph.names is not False:
        edges = _with_labels(edges, reader.labels, graph)
    return edges.with_mutual(mutual)
