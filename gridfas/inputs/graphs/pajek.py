"""Read Pajek's networks. NetworkX's reader lacks the lists of neighbours, and loses edges that stand beside arcs."""

import re
from array import array

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import number, numbered_lines, plain_text, whole_number
from gridfas.inputs.graphs.edges import Edges, Ids, check_size, ordered_names
from gridfas.inputs.tables import line_error
from gridfas.workflow.graph import Graph

_VERTEX = re.compile(r'(\S++)\s*+(?:"([^"]*+)"|(\S++))?')
_RELATION = re.compile(r"\d++:\s*+")
_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_NOT_THE_NETWORK = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")  # in a project file


class _Network:
    """A network as it is being read. Its methods raise `ValueError` for a broken line."""

    def __init__(self, path: str) -> None:
        self.path, self.size, self.first_mode = path, 0, 0
        self.labels: dict[int, str] = {}
        self.ends, self.lines, self.weights, self.mutual = array("q"), array("q"), array("d"), array("b")
        self.entries = 0  # read so far of a matrix

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return self.first_mode or self.size, self.size - self.first_mode

    def declare(self, words: list[str]) -> None:
        counts = [whole_number(word) for word in words[1:3]]
        if not counts or counts[0] is None or counts[0] < 0 or not 0 <= (counts[-1] or 0) <= counts[0]:
            raise ValueError("expected the number of vertices, as in *Vertices 34")
        check_size(self.path, counts[0], 0)
        self.size, self.first_mode = counts[0], (counts[-1] or 0) % counts[0]

    def vertex(self, word: str) -> int:
        if (vertex := whole_number(word)) is None or not 1 <= vertex <= self.size:
            raise ValueError(f"{shown(word)} is not a vertex's number, from 1 to {self.size}")
        return vertex - 1

    def add(self, line: int, source: int, target: int, weight: float, mutual: bool) -> None:
        self.ends.extend((source, target))
        self.lines.append(line)
        self.weights.append(weight)
        self.mutual.append(mutual)

    def read_vertex(self, text: str) -> None:
        if parts := _VERTEX.match(text):
            if (vertex := self.vertex(parts[1])) in self.labels:
                raise ValueError(f"vertex {parts[1]} is listed twice")
            self.labels[vertex] = parts[2] or parts[3] or ""

    def read_links(self, section: str, line: int, text: str) -> None:
        words, mutual = _RELATION.sub("", text, 1).split() if ":" in text[:12] else text.split(), "edges" in section
        if section == "*matrix":
            for word in words:
                row, column = divmod(self.entries, self.matrix_shape[1])
                if (weight := number(word)) is None or row >= self.matrix_shape[0]:
                    raise ValueError(f"{shown(word)} is not an entry of a matrix of shape {self.matrix_shape}")
                if weight:
                    self.add(line, row, self.first_mode + column, weight, bool(self.first_mode))
                self.entries += 1
        elif section.endswith("list"):
            for word in words[1:]:
                self.add(line, self.vertex(words[0]), self.vertex(word), 1.0, mutual)
        elif len(words) < 2:
            raise ValueError(f"expected the numbers of two vertices, not {shown(text)}")
        else:
            weight = number(words[2]) if len(words) > 2 else 1.0
            if weight is None and not (words[2].isalpha() and len(words) > 3) and words[2][0] != "[":
                raise ValueError(f"the weight {shown(words[2])} is not a plain number")
            # Instead of a weight, there may be a drawing's options, or the times at which the link exists.
            self.add(line, self.vertex(words[0]), self.vertex(words[1]), 1.0 if weight is None else weight, mutual)

    def end_section(self, section: str) -> None:
        if section == "*matrix" and self.entries != self.matrix_shape[0] * self.matrix_shape[1]:
            raise ValueError(f"the matrix ends after {self.entries:,} entries, but has shape {self.matrix_shape}")
        self.entries = 0

    def start_section(self, before: str, words: list[str]) -> str:
        """Return the section that a line with an asterisk begins."""
        self.end_section(before)
        section = words[0].lower().partition(":")[0]
        if section == "*vertices" and before in _NOT_THE_NETWORK:
            return before
        if section in ("*vertices", "*network") and self.size:
            raise ValueError("a second network begins. Save the one that you want in a file of its own")
        if section == "*vertices":
            self.declare(words)
        elif section not in (*_LINKS, *_NOT_THE_NETWORK, "*network", "*description"):
            raise ValueError(f"{shown(words[0])} is not a section of a Pajek network")
        elif section in _LINKS and not self.size:
            raise ValueError(f"*Vertices must come before {words[0]}")
        return section


def _parse(path: str, text: str) -> _Network:
    network, section, line = _Network(path), "", 1
    try:
        for line, content in numbered_lines(text):
            if not (content := content.strip()) or content.startswith(("%", "#")):
                continue
            if content.startswith("*"):
                section = network.start_section(section, ("*" + content[1:].lstrip()).split())
            elif section == "*vertices":
                network.read_vertex(content)
            elif section in _LINKS:
                network.read_links(section, line, plain_text(content).strip() or "?")
        network.end_section(section)
    except InputError:
        raise
    except ValueError as error:
        raise line_error(path, line, f"{error}.") from None
    check_size(path, network.size, len(network.lines))
    return network


def read_pajek(path: str, text: str, graph: Graph) -> Edges:
    """Read a Pajek network. Nodes are known by their labels if each has its own, and else by their numbers."""
    if graph.weight or graph.names not in (None, False, "label"):
        key = "weight" if graph.weight else "names"
        raise InputError(f"graph.{key}: a Pajek file has no others to choose from. Leave it out, or set it to false.")
    network = _parse(path, text)
    labels = {vertex: label for vertex, label in network.labels.items() if label and graph.names is not False}
    labelled = len(set(labels.values())) == network.size
    if graph.names and not labelled:
        raise InputError(f"graph.names: some vertices of {path} lack a label of their own. Mend them, or leave it out.")
    ends = np.array(network.ends, np.int64).reshape(-1, 2)
    ids: Ids = np.arange(1, network.size + 1)
    if labelled:
        ids, places = ordered_names(path, [labels[vertex] for vertex in range(network.size)], graph)
        ends, labels = places[ends], {}
    mutual = np.array(network.mutual, bool)
    return Edges(
        path,
        ids,
        ends[:, 0],
        ends[:, 1],
        None if graph.weight is False else np.array(network.weights),
        graph.directed is not False and not mutual.all(),
        lambda edge: f"line {network.lines[edge]}",
        form="Pajek",
        remarks=("nodes known by number, since some lack a label of their own",) * bool(labels),
        aliases={label: ("label", vertex) for vertex, label in labels.items()},
    ).with_mutual(mutual)
