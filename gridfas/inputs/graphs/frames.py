"""A pandas table of edges, whose columns are found as those of a file are."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.graphs.columns import ONE_WAY, find_columns, label_of
from gridfas.inputs.graphs.edges import Edges, check_size, ordered_names, two_sided
from gridfas.inputs.graphs.matrices import is_adjacency_table, read_matrix_table
from gridfas.inputs.graphs.meshes import doubt_triangles
from gridfas.inputs.tables import Hints, Table
from gridfas.workflow.graph import Graph

if TYPE_CHECKING:
    from pandas import DataFrame

_ORIGIN = "The pandas table"
_SURVEYED_ROWS = 1000


def _as_table(frame: "DataFrame", index: bool) -> Table:
    text = frame.to_csv(index=index, index_label="" if index else None, lineterminator="\n")
    return Table(
        _ORIGIN, text, Hints(header=True, id_columns=2, marked_words=True, delimiter=",", width=frame.shape[1] + index)
    )


def _survey(frame: "DataFrame") -> "DataFrame":
    """Return rows from all over the table, with each cell on one line."""
    rows = frame.iloc[:: max(len(frame) // _SURVEYED_ROWS, 1)]
    return rows.map(lambda cell: " ".join(cell.split()) if isinstance(cell, str) else cell)


def _row_error(frame: "DataFrame", row: int, problem: str) -> InputError:
    return InputError(f"{_ORIGIN}, row {shown(frame.index[row : row + 1].tolist()[0])}: {problem}")


def from_pandas(frame: "DataFrame", graph: Graph) -> Edges:
    """Take a table with an edge in each row, or a matrix whose index and columns are the nodes."""
    import pandas

    if not len(frame) or frame.shape[1] < 2 or frame.columns.nlevels > 1:
        raise InputError(f"{_ORIGIN} holds no edges. It needs a row for each, and plain columns for their two ends.")
    check_size(_ORIGIN, 1, len(frame))
    labelled = not pandas.api.types.is_integer_dtype(frame.index) or frame.shape[0] == frame.shape[1]
    form = graph.format or ("edges" if graph.columns or graph.weight else None)
    if form is None and is_adjacency_table(
        _as_table(frame if frame.shape[0] == frame.shape[1] else _survey(frame), labelled)
    ):
        form = "adjacency"
    if form in ("adjacency", "incidence"):
        return read_matrix_table(_as_table(frame, index=True), graph, two_mode=form == "incidence")
    if form not in (None, "edges"):
        raise InputError(f'graph.format: a pandas table is "edges", "adjacency" or "incidence", not "{form}".')

    survey = _survey(frame)
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    table = _as_table(survey, index=False)
    if not table.head:
        raise InputError(f"{_ORIGIN} holds no edges: its cells are empty.")
    if unnamed:
        table.header = []
    columns = find_columns(table, graph)
    ends = pandas.concat([frame.iloc[:, at] for at in columns.ends], ignore_index=True)
    codes, labels = pandas.factorize(ends)
    if codes.min() < 0:
        raise _row_error(frame, int(codes.argmin()) % len(frame), "an end is missing. Drop the row, or fill it in.")
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in labels.tolist()]
    ids, places = ordered_names(_ORIGIN, names, graph, from_file=False)
    sources, targets = places[codes].reshape(2, -1)
    edges = Edges(_ORIGIN, ids, sources, targets, None, bool(graph.directed))
    edges = replace(edges, where=lambda edge: f"row {shown(frame.index[edge : edge + 1].tolist()[0])}")
    if columns.weight is not None:
        weights = pandas.to_numeric(frame.iloc[:, columns.weight], errors="coerce").to_numpy(float, na_value=np.nan)
        edges = replace(edges, weights=weights, weighed_by=label_of(columns.header, columns.weight))
    if graph.weight is None and columns.unnamed_weight is not None:
        doubt_triangles(edges, columns.unnamed_weight)
    if columns.direction is not None:
        one_way = frame.iloc[:, columns.direction].astype(str).str.lower().map(ONE_WAY)
        if one_way.isna().any():
            problem = "it is neither Directed nor Undirected. Mend it, or set graph.directed for all edges."
            raise _row_error(frame, int(one_way.isna().argmax()), problem)
        edges = replace(edges, directed=bool(one_way.any())).with_mutual(~one_way.to_numpy(bool))
    return two_sided(edges) if graph.bipartite else edges
