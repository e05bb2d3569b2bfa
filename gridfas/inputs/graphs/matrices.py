"""Read graphs from sparse matrices: SciPy's own, and Matrix Market files."""

import io
import re
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import line_number_at, plain_text
from gridfas.inputs.graphs.edges import Edges, check_size, two_sided
from gridfas.inputs.table_text import line_error
from gridfas.workflow.graph import Graph

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_NOT_A_NUMBER = re.compile(r"^[-+.0-9eE \t]*+[^%\n].*", re.MULTILINE)


def _check_matrix(origin: str, matrix: "coo_array", graph: Graph) -> None:
    """Refuse a matrix whose shape, type or size no graph can have, and a key that names its weights."""
    is_two_dimensional = len(matrix.shape) == 2
    is_square = is_two_dimensional and matrix.shape[0] == matrix.shape[1]
    if not (is_square or (is_two_dimensional and graph.bipartite)):
        raise InputError(
            f"{origin} has shape {matrix.shape}, but a graph's matrix is square. "
            "If its rows and its columns are different nodes, set graph.bipartite = true."
        )
    if graph.weight:
        raise InputError("graph.weight: a matrix's entries are its weights. Leave the key out, or set it to false.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {matrix.dtype} entries, but weights are real numbers.")
    rows, columns = matrix.shape
    nodes = rows + columns if graph.bipartite else rows
    check_size(origin, nodes, matrix.nnz)


def from_matrix(origin: str, matrix: "coo_array", graph: Graph, first_id: int) -> Edges:
    """Take entry (i, j) of a sparse matrix as an edge from i to j, with nodes numbered from `first_id`."""
    _check_matrix(origin, matrix, graph)
    nonzero = slice(None)  # which spares a copy
    if not matrix.data.all():
        nonzero = matrix.data != 0
    weights = None
    if graph.weight is not False:
        weights = matrix.data[nonzero].astype(float, copy=False)
    directed = graph.directed
    if directed is None:
        # Taken as directed, a symmetric matrix gives each edge once, without a merger to report.
        directed = not graph.bipartite
    edges = Edges(
        origin=origin,
        ids=np.arange(max(matrix.shape), dtype=np.int64) + first_id,
        sources=matrix.row[nonzero],
        targets=matrix.col[nonzero],
        weights=weights,
        directed=directed,
        weighed_by="the entries",
    )
    if graph.bipartite:
        return two_sided(edges, matrix.shape)
    return replace(edges, must_be_symmetric=True)


def from_scipy(matrix: "coo_array", graph: Graph) -> Edges:
    """Take the edges of a SciPy sparse matrix of any layout, which is left unchanged."""
    if len(matrix.shape) == 2:
        check_size("The matrix", max(matrix.shape), matrix.nnz)
        is_canonical = getattr(matrix, "has_canonical_format", False)
        matrix = matrix.tocoo(copy=not is_canonical)
        matrix.sum_duplicates()  # which is what they mean in SciPy
    return from_matrix("The matrix", matrix, graph, first_id=0)


def read_matrix_market(path: str, text: str, graph: Graph) -> Edges:
    """Read a Matrix Market file with SciPy's reader."""
    from scipy import io as scipy_io
    from scipy import sparse

    text = plain_text(text)
    if stray := _NOT_A_NUMBER.search(text):  # SciPy would read 2,5 as 2 and say nothing
        problem = f"{shown(stray[0])} is not plain numbers, such as 3 7 1234.5. Mend the line."
        raise line_error(path, line_number_at(text, stray.start()), problem)
    data = text.lstrip().encode() + b"\n"
    try:
        rows, columns, entries, *_ = scipy_io.mminfo(io.BytesIO(data))
        check_size(path, max(rows, columns), entries)
        if entries > 2 * len(data):  # SciPy would set memory aside for them all
            raise ValueError(f"it announces {entries:,} entries, but is too short to hold them")
        with warnings.catch_warnings(action="ignore"):
            matrix = sparse.coo_array(scipy_io.mmread(io.BytesIO(data)))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError, IndexError, TypeError) as error:
        raise InputError(f"{path} is not valid Matrix Market: {str(error).rstrip('.')}.") from None
    edges = from_matrix(path, matrix, graph, first_id=1)
    return replace(edges, form="Matrix Market")
