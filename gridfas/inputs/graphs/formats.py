"""Tell a graph file's format from its content, and hand it to that format's reader."""

import os
import re
from collections.abc import Callable

from gridfas.common import files
from gridfas.errors import InputError, byte_size
from gridfas.inputs.graphs import attributed, dimacs, matrices, meshes, neighbour_lists, pajek
from gridfas.inputs.graphs.counted_list import read_counted_list
from gridfas.inputs.graphs.edge_list import edge_table, read_edge_list
from gridfas.inputs.graphs.edges import Edges, refuse_keys
from gridfas.workflow.graph import Format, Graph

MAX_FILE_BYTES = 2_000_000_000
MAX_MARKUP_BYTES = 300_000_000  # the readers of GraphML and GML need some twenty times that in memory


def _read_edges(path: str, text: str, graph: Graph) -> Edges:
    table = edge_table(path, text, graph)
    return read_counted_list(table, graph) or read_edge_list(table, graph)


_READERS: dict[Format, Callable[[str, str, Graph], Edges]] = {
    "edges": _read_edges,
    "adjlist": neighbour_lists.read_adjacency_list,
    "adjacency": lambda path, text, graph: matrices.read_matrix_table(edge_table(path, text, graph), graph, False),
    "incidence": lambda path, text, graph: matrices.read_matrix_table(edge_table(path, text, graph), graph, True),
    "matrix-market": matrices.read_matrix_market,
    "graphml": attributed.read_graphml,
    "gml": attributed.read_gml,
    "pajek": pajek.read_pajek,
    "metis": neighbour_lists.read_metis,
    "dimacs": dimacs.read_dimacs,
}
# The keys that only some formats can obey.
_FORMATS_OF_KEY = {
    "columns": ("edges",),
    "bipartite": ("edges", "incidence", "matrix-market"),
    "names": ("graphml", "gml", "pajek"),
}
_OPENINGS: dict[Format, re.Pattern[str]] = {
    "matrix-market": re.compile(r"\s*+%%?MatrixMarket", re.IGNORECASE),
    "graphml": re.compile(r"\s*+<(\?xml|graphml|!--|!DOCTYPE)"),
    "gml": re.compile(r'(?:\s++|#.*+|(?!graph\b)[A-Za-z]\w*+[ \t]++(?:"[^"]*+"|[\d.]++)){0,200}+graph\s*+\['),
    "pajek": re.compile(r"(?:\s++|[%#].*+)*+(?:\w.*+\s++)?\* ?(?:vertices\s++\d|network\b)", re.IGNORECASE),
    "dimacs": dimacs.PROBLEM,
}
_SUFFIXES: dict[str, Format] = {".mtx": "matrix-market", ".gml": "gml", ".metis": "metis", ".adjlist": "adjlist"}
_UNREAD_SUFFIXES = (".gexf", ".dot", ".gv", ".json", ".xlsx", ".npz", ".sif", ".lgl", ".dl")
_UNREAD_OPENING = re.compile(
    r"\s*+(?:(?:strict\s++)?(?:di)?graph\s++(?:\S++\s*+)?\{(?!['}])|"
    r'[\[{]\s*+[\[{"]|dl[\s,]++n\s*+=|nodedef>|<\?xml[^>]*+>\s*+<gexf)',
    re.IGNORECASE,
)


def _announced(text: str) -> Format | None:
    return next((form for form, opening in _OPENINGS.items() if opening.match(text)), None)


def _limit(form: Format | None) -> int:
    return MAX_MARKUP_BYTES if form in ("graphml", "gml") else MAX_FILE_BYTES


def _as_metis(path: str, text: str, graph: Graph, suffix: str) -> Edges | None:
    """Return the edges if the text is a sound METIS file, or None.

    Raises:
        InputError: If it is a sound edge list as well, or is broken and has the suffix of METIS.
    """
    try:
        edges = neighbour_lists.read_metis(path, text, graph) if neighbour_lists.may_be_metis(text) else None
    except InputError as error:
        if suffix == ".graph":
            raise InputError(f'{error} If it is not METIS, but a list of edges, set graph.format = "edges".') from None
        return None
    if edges and suffix != ".graph":
        lengths = {len(line.split()) for line in text.split("\n") if line.strip() and "%" not in line}
        if len(lengths) == 1:
            raise InputError(
                f'{path} may be a METIS file or a list of edges. Set graph.format = "metis" if its first line counts '
                'the nodes and the edges, and the others list neighbours; or graph.format = "edges".'
            )
    return edges


def _read_unannounced(path: str, text: str, graph: Graph, suffix: str) -> Edges:
    """Read a file that does not name its format: METIS, a matrix or an edge list."""
    if not (graph.columns or graph.weight or graph.bipartite) and (edges := _as_metis(path, text, graph, suffix)):
        return edges
    table = edge_table(path, text, graph)
    if edges := read_counted_list(table, graph):
        return edges
    if not (graph.columns or graph.weight):  # which only an edge list has
        if matrices.is_adjacency_table(table):
            return matrices.read_matrix_table(table, graph, two_mode=bool(graph.bipartite))
        neighbour_lists.refuse_uneven_rows(table, graph)
    return read_edge_list(table, graph)


def read_file(path: str, graph: Graph) -> Edges:
    """Read a graph's file, in the format that `graph.format`, its content or its suffix gives, in that order.

    Raises:
        InputError: If the file is missing, too large or broken, or has two plausible readings.
    """
    if files.is_remote(path):
        raise InputError(f"graph.file: must be a local file, not {path}. Download it first.")
    suffix = os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", path.lower()))[1]
    advice = "Save the graph as an edge list, GraphML, GML, Pajek or Matrix Market."
    if suffix in _UNREAD_SUFFIXES and not graph.format:
        raise InputError(
            f'{path}: {suffix} files cannot be read. {advice} If it is an edge list, set graph.format = "edges".'
        )
    opening = files.read_opening(path)
    if not graph.format and (mesh := meshes.mesh_format(opening, suffix)):
        raise meshes.mesh_error(path, mesh)
    text = files.read_text(path, _limit(graph.format or _announced(opening)))
    if "\0" in text:
        raise InputError(f"{path} is not a text file. If it is an archive, unpack it. {advice}")
    if _UNREAD_OPENING.match(text) and not graph.format:
        raise InputError(f"{path} is in a format that cannot be read. {advice}")
    form = graph.format or _announced(text) or _SUFFIXES.get(suffix)
    if len(text) > _limit(form):
        raise InputError(f"{path} is larger than the limit of {byte_size(_limit(form))} for this kind of file.")
    refuse_keys(graph, path, *(key for key, forms in _FORMATS_OF_KEY.items() if (form or "edges") not in forms))
    return _READERS[form](path, text, graph) if form else _read_unannounced(path, text, graph, suffix)
