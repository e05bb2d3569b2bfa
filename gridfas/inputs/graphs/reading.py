"""Load a graph from any source. Matrix Market and GraphML go through SciPy's and NetworkX's readers."""

import io
import numbers
import os
import re
import warnings
from collections import Counter
from typing import Any

import numpy as np

from gridfas.common import files
from gridfas.common.settings import shown
from gridfas.errors import InputError, byte_size, suggest
from gridfas.geometry.graph.network import Network
from gridfas.inputs.graphs.edge_list import read_edge_list, whole_number
from gridfas.inputs.graphs.edges import Edges, check_size, in_order, network_of
from gridfas.inputs.graphs.old_tables import plain_text
from gridfas.workflow.graph import Graph

MAX_FILE_BYTES = 2_000_000_000
MAX_GRAPHML_BYTES = 300_000_000  # its reader needs some twenty times that in memory
EXTRA = "pip install 'gridfas[graph]'"
_NOT_A_NUMBER = re.compile(r"^[-+.0-9eE \t]*+[^%\n].*", re.MULTILINE)
_OTHER_FORMATS = (".gml", ".gexf", ".net", ".paj", ".dot", ".gv", ".json", ".adjlist", ".metis", ".xlsx", ".npz")


def _from_matrix(origin: str, matrix: Any, graph: Graph, first_id: int) -> Edges:
    """Entry (i, j) is an edge from i to j."""
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{origin} has shape {matrix.shape}, but a graph's matrix is square.")
    if graph.weight:
        raise InputError("graph.weight: a matrix's entries are its weights. Leave the key out, or set it to false.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {matrix.dtype} entries, but weights are real numbers.")
    check_size(origin, matrix.shape[0], matrix.nnz)
    entries = matrix.tocoo()
    kept = entries.data != 0
    rows, columns = entries.row[kept], entries.col[kept]
    weights = None if graph.weight is False else entries.data[kept].astype(float)
    # Taken as directed, a symmetric matrix gives each edge once, without a merger to report.
    ids = np.arange(matrix.shape[0], dtype=np.int64) + first_id
    return Edges(origin, ids, rows, columns, weights, graph.directed is not False)


def _from_matrix_market(path: str, text: str, graph: Graph) -> Edges:
    from scipy import io as scipy_io
    from scipy import sparse

    text = plain_text(text)
    if stray := _NOT_A_NUMBER.search(text):  # SciPy would read 2,5 as 2 and say nothing
        line = text.count("\n", 0, stray.start()) + 1
        raise InputError(
            f"{path}, line {line}: {shown(stray[0])} is not plain numbers, such as 3 7 1234.5. Mend the line."
        )
    data = text.lstrip().encode() + b"\n"
    try:
        rows, columns, entries, *_ = scipy_io.mminfo(io.BytesIO(data))
        check_size(path, max(rows, columns), entries)
        with warnings.catch_warnings(action="ignore"):
            matrix = sparse.coo_array(scipy_io.mmread(io.BytesIO(data)))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError, IndexError, TypeError) as error:
        raise InputError(f"{path} is not valid Matrix Market: {str(error).rstrip('.')}.") from None
    return _from_matrix(path, matrix, graph, 1)


def _labels(origin: str, nodes: list[Any], graph: Graph, from_file: bool) -> list[Any]:
    if not graph.ids:
        if from_file and None not in (wholes := [whole_number(node) for node in nodes]):
            nodes = wholes if len(set(wholes)) == len(nodes) else nodes
        if all(isinstance(node, numbers.Integral) and abs(int(node)) < 2**63 for node in nodes):
            return nodes
    texts = [str(node) for node in nodes]
    if len(set(texts)) < len(texts):
        twice = Counter(texts).most_common(1)[0][0]
        raise InputError(f"{origin}: two nodes are both written {shown(twice)}. Give them different names.")
    return texts


def _from_networkx(origin: str, data: Any, graph: Graph, from_file: bool) -> Edges:
    check_size(origin, len(data), 0)
    ids, places = in_order(_labels(origin, list(data), graph, from_file))
    place = dict(zip(data, places.tolist(), strict=True))
    name = graph.weight or "weight"
    listed = list(data.edges(data=name, default=data.graph.get("edge_default", {}).get(name)))
    sources, targets = (np.array([place[edge[end]] for edge in listed], np.int64) for end in (0, 1))
    weights = None
    if graph.weight is not False and any(edge[2] is not None for edge in listed):
        weights = np.ones(len(listed))
        for at, (source, target, weight) in enumerate(listed):
            try:
                weights[at] = 1.0 if weight is None else float(weight)
            except (TypeError, ValueError, OverflowError):
                raise InputError(
                    f"{origin}: the edge from {source!r} to {target!r} has weight {shown(weight)}. "
                    "Give a number, or set graph.weight = false."
                ) from None
    elif graph.weight:
        known = {str(key) for *_, attributes in data.edges(data=True) for key in attributes}
        raise InputError(f"graph.weight: no edge of {origin} has '{name}'. {suggest(str(name), known)}")
    return Edges(origin, ids, sources, targets, weights, data.is_directed() and graph.directed is not False)


def _from_graphml(path: str, text: str, graph: Graph) -> Edges:
    if len(text) > MAX_GRAPHML_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {byte_size(MAX_GRAPHML_BYTES)} for GraphML. Use an edge list."
        )
    try:
        import networkx
    except ImportError:
        raise InputError(f"{path} is GraphML, which needs NetworkX: {EXTRA}.") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            data = networkx.parse_graphml(text.lstrip())
    except (networkx.NetworkXError, SyntaxError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not valid GraphML: {str(error).rstrip('.')}.") from None
    return _from_networkx(path, data, graph, True)


def _from_file(path: str, graph: Graph) -> tuple[Edges, bool]:
    """The edges, and whether they were a matrix. The content tells the format, not the name."""
    if files.is_remote(path):
        raise InputError(f"graph.file: must be a local file, not {path}. Download it first.")
    if (suffix := os.path.splitext(path.lower().removesuffix(".gz"))[1]) in _OTHER_FORMATS:
        raise InputError(
            f"{path}: {suffix} files cannot be read. Save the graph as an edge list, Matrix Market or GraphML."
        )
    text = files.read_text(path, MAX_FILE_BYTES)
    if re.match(r"\s*%%?MatrixMarket", text, re.IGNORECASE) or suffix == ".mtx":
        return _from_matrix_market(path, text, graph), True
    if re.match(r"\s*<(\?xml|graphml|!--|!DOCTYPE)", text):
        return _from_graphml(path, text, graph), False
    return read_edge_list(path, text, graph), False


def load_network(graph: Graph) -> Network:
    if graph.file:
        edges, is_matrix = _from_file(files.location_of(graph.file), graph)
    elif is_matrix := hasattr(graph.data, "tocoo"):
        matrix = graph.data
        if len(matrix.shape) == 2:
            check_size("The matrix", max(matrix.shape), matrix.nnz)
            matrix = matrix.tocoo(copy=True)
            matrix.sum_duplicates()  # which is what they mean in SciPy
        edges = _from_matrix("The matrix", matrix, graph, 0)
    else:
        edges = _from_networkx("The NetworkX graph", graph.data, graph, False)
    network = network_of(edges, graph.repeats == "sum")
    if is_matrix and network.directed and graph.directed is None:
        raise InputError(
            f"{edges.origin} is not symmetric. Set graph.directed = true if entry (i, j) means that i influences j, "
            "or false if every edge works both ways."
        )
    return network
