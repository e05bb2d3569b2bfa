"""Read a graph from a pandas table, whose layout and columns are found as those of a file are."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.graphs.columns import ONE_WAY, Columns, EndColumns, find_columns, label_of
from gridfas.inputs.graphs.declarations import names_two_kinds
from gridfas.inputs.graphs.edges import Edges, check_size, ordered_names, two_sided
from gridfas.inputs.graphs.matrix_evidence import is_adjacency_table
from gridfas.inputs.graphs.matrix_tables import read_matrix_table
from gridfas.inputs.graphs.meshes import doubt_triangles
from gridfas.inputs.table_text import Hints
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Format, Graph

if TYPE_CHECKING:
    from pandas import DataFrame

_ORIGIN = "The pandas table"
_SURVEYED_ROWS = 1000


def _as_table(frame: "DataFrame", with_index: bool) -> Table:
    """Write a pandas table as text, and lay that out as a file would be. Its index may come first, as row names."""
    width = len(frame.columns)
    if with_index:
        text = frame.to_csv(index=True, index_label="", lineterminator="\n")
        width += 1
    else:
        text = frame.to_csv(index=False, lineterminator="\n")
    hints = Hints(header=True, id_columns=2, marked_words=True, delimiter=",", width=width)
    return Table(_ORIGIN, text, hints)


def _on_one_line(cell: object) -> object:
    """Return a cell of text with single spaces in place of its line breaks and gaps, and any other as it is."""
    return " ".join(cell.split()) if isinstance(cell, str) else cell


def _survey(frame: "DataFrame") -> "DataFrame":
    """Return rows from all over the table, with each cell on one line."""
    step = max(len(frame) // _SURVEYED_ROWS, 1)
    return frame.iloc[::step].map(_on_one_line)


def _name_row(frame: "DataFrame", row: int) -> str:
    """Name a row in a message, by its label in the index."""
    (label,) = frame.index[row : row + 1].tolist()  # a list holds Python's own numbers, not NumPy's
    return f"row {shown(label)}"


def _row_error(frame: "DataFrame", row: int, problem: str) -> InputError:
    """Make the error for a problem in one row."""
    return InputError(f"{_ORIGIN}, {_name_row(frame, row)}: {problem}")


def _format_of(frame: "DataFrame", graph: Graph) -> Format:
    """Return the format that the user's keys give, or else the one that the table's labels show."""
    import pandas

    if graph.format:
        return graph.format
    if graph.columns or graph.weight:
        return "edges"
    if len(frame) == len(frame.columns):
        table = _as_table(frame, with_index=True)
    else:
        has_labels = not pandas.api.types.is_integer_dtype(frame.index)
        table = _as_table(_survey(frame), with_index=has_labels)
    return "adjacency" if is_adjacency_table(table) else "edges"


def _find_columns(frame: "DataFrame", graph: Graph) -> Columns:
    """Find the columns of a table of edges, from a survey of its rows."""
    table = _as_table(_survey(frame), with_index=False)
    if not table.head:
        raise InputError(f"{_ORIGIN} holds no edges: its cells are empty.")
    has_default_names = list(frame.columns) == list(range(len(frame.columns)))
    if has_default_names:
        table.header = []
    columns = find_columns(table, graph)
    if max(columns.ends) >= len(frame.columns):  # empty columns on the left were skipped
        raise InputError(f"{_ORIGIN} holds no edges: only its last column is filled. It needs two, for their ends.")
    return columns


def _as_id(label: object) -> object:
    """Return a label as an id. A float such as 7.0 becomes a whole number."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label


def _read_ends(frame: "DataFrame", ends: EndColumns, graph: Graph) -> Edges:
    """Read the source and the target of each row, as edges without weights."""
    import pandas

    sources_then_targets = pandas.concat([frame.iloc[:, column] for column in ends], ignore_index=True)
    codes, labels = pandas.factorize(sources_then_targets)
    if codes.min() < 0:
        row = int(codes.argmin()) % len(frame)
        raise _row_error(frame, row, "an end is missing. Drop the row, or fill it in.")
    nodes = [_as_id(label) for label in labels.tolist()]
    ids, places = ordered_names(_ORIGIN, nodes, graph, from_file=False)
    sources, targets = places[codes].reshape(2, -1)
    return Edges(
        origin=_ORIGIN,
        ids=ids,
        sources=sources,
        targets=targets,
        directed=bool(graph.directed),
        where=partial(_name_row, frame),
    )


def _read_directions(frame: "DataFrame", column: int) -> NDArray[np.bool_]:
    """Return for each row whether a column calls its edge directed."""
    words = frame.iloc[:, column].astype(str).str.lower()
    one_way = words.map(ONE_WAY)
    is_unknown = one_way.isna()
    if is_unknown.any():
        problem = "it is neither Directed nor Undirected. Mend it, or set graph.directed for all edges."
        raise _row_error(frame, int(is_unknown.argmax()), problem)
    return one_way.to_numpy(bool)


def _read_edge_rows(frame: "DataFrame", graph: Graph) -> Edges:
    """Read a table that has an edge in each row."""
    import pandas

    columns = _find_columns(frame, graph)
    edges = _read_ends(frame, columns.ends, graph)
    if columns.weight is not None:
        numbers = pandas.to_numeric(frame.iloc[:, columns.weight], errors="coerce")
        weights = numbers.to_numpy(float, na_value=np.nan)
        edges = replace(edges, weights=weights, weighed_by=label_of(columns.header, columns.weight))
    if graph.weight is None and columns.unnamed_weight is not None:
        doubt_triangles(edges, columns.unnamed_weight)
    if graph.bipartite is None and columns.header:
        # This comes before undirected edges get their reversed copies, with which any two columns share ids.
        _refuse_merged_sides(edges, [columns.header[column] for column in columns.ends])
    if columns.direction is not None:
        edges = edges.with_directions(_read_directions(frame, columns.direction))
    if graph.bipartite:
        edges = two_sided(edges)
    return edges


def _refuse_merged_sides(edges: Edges, end_names: list[str]) -> None:
    """Refuse a table whose two columns of ends share ids, if their names suggest two kinds of node."""
    if names_two_kinds(end_names) and np.isin(edges.targets, edges.sources).any():
        raise InputError(
            f"{_ORIGIN}: its two columns seem to hold two kinds of node, but they share ids. Set graph.bipartite = "
            "true if each column has its own ids, and graph.bipartite = false if they share them."
        )


def from_pandas(frame: "DataFrame", graph: Graph) -> Edges:
    """Take the edges of a table with one in each row, or of a matrix whose index and columns are the nodes."""
    if not len(frame) or len(frame.columns) < 2 or frame.columns.nlevels > 1:
        raise InputError(f"{_ORIGIN} holds no edges. It needs a row for each, and plain columns for their two ends.")
    check_size(_ORIGIN, nodes=1, edges=len(frame))
    form = _format_of(frame, graph)
    if form == "edges":
        return _read_edge_rows(frame, graph)
    if form in ("adjacency", "incidence"):
        table = _as_table(frame, with_index=True)
        return read_matrix_table(table, graph, two_mode=form == "incidence")
    raise InputError(f'graph.format: a pandas table is "edges", "adjacency" or "incidence", not "{form}".')
