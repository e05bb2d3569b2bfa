"""Tell a graph file's format from its content, and hand it to that format's reader."""

import os
import re
from collections.abc import Callable

from gridfas.common import files
from gridfas.errors import InputError, byte_size
from gridfas.inputs.graphs import attributed, dimacs, matrices, meshes, metis, neighbour_lists, pajek
from gridfas.inputs.graphs.counted_list import read_counted_list
from gridfas.inputs.graphs.edge_list import edge_table, read_edge_list
from gridfas.inputs.graphs.edges import Edges, refuse_keys
from gridfas.inputs.graphs.matrix_evidence import is_adjacency_table
from gridfas.inputs.graphs.matrix_tables import read_matrix_table
from gridfas.workflow.graph import Format, Graph

MAX_FILE_BYTES = 2_000_000_000
MAX_MARKUP_BYTES = 300_000_000  # the readers of GraphML and GML need some twenty times that in memory


def _read_edges(path: str, text: str, graph: Graph) -> Edges:
    """Read an edge list, whose first line may count its nodes and edges."""
    table = edge_table(path, text, graph)
    return read_counted_list(table, graph) or read_edge_list(table, graph)


def _read_adjacency_table(path: str, text: str, graph: Graph) -> Edges:
    """Read a matrix whose rows and columns are the same nodes."""
    return read_matrix_table(edge_table(path, text, graph), graph, two_mode=False)


def _read_incidence_table(path: str, text: str, graph: Graph) -> Edges:
    """Read a matrix whose rows and columns are two kinds of node."""
    return read_matrix_table(edge_table(path, text, graph), graph, two_mode=True)


_READERS: dict[Format, Callable[[str, str, Graph], Edges]] = {
    "edges": _read_edges,
    "adjlist": neighbour_lists.read_adjacency_list,
    "adjacency": _read_adjacency_table,
    "incidence": _read_incidence_table,
    "matrix-market": matrices.read_matrix_market,
    "graphml": attributed.read_graphml,
    "gml": attributed.read_gml,
    "pajek": pajek.read_pajek,
    "metis": metis.read_metis,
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
_METIS_SUFFIX = ".graph"  # which edge lists have too
_UNREAD_SUFFIXES = (".gexf", ".dot", ".gv", ".json", ".xlsx", ".npz", ".sif", ".lgl", ".dl")
_UNREAD_OPENING = re.compile(
    r"\s*+(?:(?:strict\s++)?(?:di)?graph\s++(?:\S++\s*+)?\{(?!['}])|"
    r'[\[{]\s*+[\[{"]|dl[\s,]++n\s*+=|nodedef>|<\?xml[^>]*+>\s*+<gexf)',
    re.IGNORECASE,
)
_ADVICE = "Save the graph as an edge list, GraphML, GML, Pajek or Matrix Market."


def _announced_format(text: str) -> Format | None:
    """Return the format that the beginning of a file shows, or None."""
    for form, opening in _OPENINGS.items():
        if opening.match(text):
            return form
    return None


def _size_limit(form: Format | None) -> int:
    """Return the most bytes that a file of this format may have."""
    if form in ("graphml", "gml"):
        return MAX_MARKUP_BYTES
    return MAX_FILE_BYTES


def _has_even_rows(text: str) -> bool:
    """Tell whether all lines but the blank ones and the comments have the same number of words."""
    lines = (line for line in text.split("\n") if line.strip() and "%" not in line)
    lengths = {len(line.split()) for line in lines}
    return len(lengths) == 1


def _try_metis(path: str, text: str, graph: Graph, suffix: str) -> Edges | None:
    """Return the edges if the text is a sound METIS file, or None.

    Raises:
        InputError: If it is a sound edge list as well, or is broken and has the suffix of METIS.
    """
    if not metis.may_be_metis(text):
        return None
    try:
        edges = metis.read_metis(path, text, graph)
    except InputError as error:
        if suffix == _METIS_SUFFIX:
            raise InputError(f'{error} If it is not METIS, but a list of edges, set graph.format = "edges".') from None
        return None
    if suffix != _METIS_SUFFIX and _has_even_rows(text):
        raise InputError(
            f'{path} may be a METIS file or a list of edges. Set graph.format = "metis" if its first line counts '
            'the nodes and the edges, and the others list neighbours; or graph.format = "edges".'
        )
    return edges


def _read_unannounced(path: str, text: str, graph: Graph, suffix: str) -> Edges:
    """Read a file that does not name its format: METIS, a matrix or an edge list."""
    names_columns = bool(graph.columns or graph.weight)  # which only an edge list has
    if not names_columns and not graph.bipartite:
        edges = _try_metis(path, text, graph, suffix)
        if edges:
            return edges
    table = edge_table(path, text, graph)
    edges = read_counted_list(table, graph)
    if edges:
        return edges
    if not names_columns:
        if is_adjacency_table(table):
            return read_matrix_table(table, graph, two_mode=bool(graph.bipartite))
        neighbour_lists.refuse_uneven_rows(table, graph)
    return read_edge_list(table, graph)


def _suffix_of(path: str) -> str:
    """Return a file's suffix in lower case, looking past that of a compression."""
    unpacked = re.sub(r"\.(gz|bz2|xz)$", "", path.lower())
    _, suffix = os.path.splitext(unpacked)
    return suffix


def _read_text(path: str, graph: Graph, suffix: str) -> str:
    """Return the text of a graph's file, and refuse the kinds of file that no reader takes."""
    if suffix in _UNREAD_SUFFIXES and not graph.format:
        raise InputError(
            f'{path}: {suffix} files cannot be read. {_ADVICE} If it is an edge list, set graph.format = "edges".'
        )
    opening = files.read_opening(path)
    if not graph.format:
        meshes.refuse_mesh_file(path, opening, suffix)
    limit = _size_limit(graph.format or _announced_format(opening))
    text = files.read_text(path, limit)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. If it is an archive, unpack it. {_ADVICE}")
    if not graph.format and _UNREAD_OPENING.match(text):
        raise InputError(f"{path} is in a format that cannot be read. {_ADVICE}")
    return text


def read_file(path: str, graph: Graph) -> Edges:
    """Read a graph's file, in the format that `graph.format`, its content or its suffix gives, in that order.

    Raises:
        InputError: If the file is missing, too large or broken, or has two plausible readings.
    """
    if files.is_remote(path):
        raise InputError(f"graph.file: must be a local file, not {path}. Download it first.")
    suffix = _suffix_of(path)
    text = _read_text(path, graph, suffix)
    form = graph.format or _announced_format(text) or _SUFFIXES.get(suffix)
    limit = _size_limit(form)
    if len(text) > limit:
        raise InputError(f"{path} is larger than the limit of {byte_size(limit)} for this kind of file.")
    for key, forms in _FORMATS_OF_KEY.items():
        if (form or "edges") not in forms:
            refuse_keys(graph, path, key)
    if form is None:
        return _read_unannounced(path, text, graph, suffix)
    return _READERS[form](path, text, graph)
