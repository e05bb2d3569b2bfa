"""Graphs as matrices: SciPy's, Matrix Market files, and adjacency and incidence tables."""

import io
import itertools
import re
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import counts_up, plain_name, plain_text, whole_number
from gridfas.inputs.graphs.columns import named_ends
from gridfas.inputs.graphs.edges import WEIGHT_NAMES, Edges, check_size, ordered_names, two_sided
from gridfas.inputs.tables import Row, Table, line_error
from gridfas.workflow.graph import Format, Graph

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_NOT_A_NUMBER = re.compile(r"^[-+.0-9eE \t]*+[^%\n].*", re.MULTILINE)
_TRUTHS = {"": "0", "false": "0", "true": "1"}


def from_matrix(origin: str, matrix: "coo_array", graph: Graph, first_id: int) -> Edges:
    """Take entry (i, j) of a sparse matrix as an edge from i to j, with nodes numbered from `first_id`."""
    if len(matrix.shape) != 2 or (matrix.shape[0] != matrix.shape[1] and not graph.bipartite):
        raise InputError(
            f"{origin} has shape {matrix.shape}, but a graph's matrix is square. "
            "If its rows and its columns are different nodes, set graph.bipartite = true."
        )
    if graph.weight:
        raise InputError("graph.weight: a matrix's entries are its weights. Leave the key out, or set it to false.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {matrix.dtype} entries, but weights are real numbers.")
    check_size(origin, sum(matrix.shape) if graph.bipartite else matrix.shape[0], matrix.nnz)
    kept = slice(None) if matrix.data.all() else matrix.data != 0
    weights = None if graph.weight is False else matrix.data[kept].astype(float, copy=False)
    ids = np.arange(max(matrix.shape), dtype=np.int64) + first_id
    # Taken as directed, a symmetric matrix gives each edge once, without a merger to report.
    directed = bool(graph.directed) if graph.bipartite else graph.directed is not False
    edges = Edges(origin, ids, matrix.row[kept], matrix.col[kept], weights, directed, weighed_by="the entries")
    return two_sided(edges, matrix.shape) if graph.bipartite else replace(edges, must_be_symmetric=True)


def from_scipy(matrix: "coo_array", graph: Graph) -> Edges:
    """Take a SciPy sparse matrix of any layout, which is left unchanged."""
    if len(matrix.shape) == 2:
        check_size("The matrix", max(matrix.shape), matrix.nnz)
        matrix = matrix.tocoo(copy=not getattr(matrix, "has_canonical_format", False))
        matrix.sum_duplicates()  # which is what they mean in SciPy
    return from_matrix("The matrix", matrix, graph, 0)


def read_matrix_market(path: str, text: str, graph: Graph) -> Edges:
    """Read a Matrix Market file with SciPy's reader."""
    from scipy import io as scipy_io
    from scipy import sparse

    text = plain_text(text)
    if stray := _NOT_A_NUMBER.search(text):  # SciPy would read 2,5 as 2 and say nothing
        problem = f"{shown(stray[0])} is not plain numbers, such as 3 7 1234.5. Mend the line."
        raise line_error(path, text.count("\n", 0, stray.start()) + 1, problem)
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
    return replace(from_matrix(path, matrix, graph, 1), form="Matrix Market")


def _first_rows(table: Table) -> list[Row]:
    """Return the first rows, with the one that may label the columns, even if it is all numbers."""
    return table.above[-1:] + table.head if table.header else table.head


def _labels_twice(table: Table) -> list[str]:
    """Return the labels in the first row, if the first column repeats them. Otherwise return none."""
    top = table.above[-1] if table.above and len(table.above[-1].cells) >= table.width - 1 else table.head[0]
    below = [row.cell(table.left) for row in table.head if row.line > top.line]
    whole_row = not table.above and len(top.cells) == table.width
    if whole_row and all(table.number(cell) is not None for cell in top.cells[table.left :]):
        return []  # every symmetric matrix repeats its first row in its first column
    entries = table.head[-1].cells[table.left + 1 :]
    if 2 * sum(_entry(table, cell) is None for cell in entries) > len(entries):
        return []
    for labels in (top.cells[table.left + 1 :], top.cells):
        fits = len(labels) == table.width - table.left - 1 or (bool(table.above) and len(labels) >= table.width)
        if fits and len(set(labels)) == len(labels) > 1 and set(below) <= set(labels):
            rows = (row.cell(table.left) for row in table.rows() if row.line > top.line)
            if sorted(itertools.islice(rows, len(labels) + 1)) == sorted(labels):
                return labels
    return []


def _entry(table: Table, cell: str) -> float | None:
    return table.number(_TRUTHS.get(cell.lower(), cell))


def _ask(table: Table, form: Format, meaning: str) -> InputError:
    return table.error(
        _first_rows(table)[0].line,
        f'this may be a matrix or a list of edges. Set graph.format = "{form}" if {meaning}, '
        'or graph.format = "edges" if each row is one edge.',
    )


def _are_made_up(tops: list[str], lefts: list[str]) -> bool:
    """Tell whether the columns' labels are those that pandas and R make up, as V1, or the rows' as R mends them."""
    mended = [[plain_name(label).removeprefix("x") for label in labels] for labels in (tops, lefts)]
    return mended[0] == mended[1] or counts_up(tops, 0) or counts_up([label.removeprefix("V") for label in tops], 1)


def _shares_labels(table: Table) -> bool:
    """Tell whether most rows begin with a name from the header, as in an adjacency table with a slip or a total."""
    tops = {cell.lower() for row in table.above[-2:] for cell in row.cells if table.number(cell) is None}
    shared = tops & {row.cell(table.left).lower() for row in table.head}
    return len(shared) >= 2 and 2 * len(shared) >= len(table.head)


def _has_counted_columns(table: Table) -> bool:
    """Tell whether a row 0, 1, 2, … stands above a square of entries, as pandas writes it without an index."""
    if table.header or not counts_up(table.head[0].cells, 0) or len(table.head[0].cells) != table.width:
        return False
    entries = [_entry(table, cell) for row in table.head[1:50] for cell in row.cells]
    hollow = all(_entry(table, row.cell(at)) == 0 for at, row in enumerate(table.head[1:]))
    return (
        None not in entries
        and hollow
        and sum(1 for _ in itertools.islice(table.rows(), table.width + 2)) == table.width + 1
    )


def _has_row_labels(table: Table) -> bool:
    """Tell whether a matrix's first column labels its rows. Numbers do if they all differ, unlike the entries."""
    if table.has_row_names or _entry(table, table.head[-1].cell(table.left)) is None:
        return True
    labels = [whole_number(row.cell(table.left)) for row in table.head]
    if None in labels or len(set(labels)) < max(len(labels), 3) or table.width - table.left < 4 - bool(table.header):
        return False
    entries = [_entry(table, row.cell(at)) for row in table.head[:50] for at in range(table.left + 1, table.width)]
    return 3 * entries.count(0) >= len(entries) and len(labels) != table.width - table.left


def is_adjacency_table(table: Table) -> bool:
    """Tell a matrix whose rows and columns bear the same labels from a list of edges.

    Raises:
        InputError: If the table may be a matrix, but does not say so.
    """
    width = table.width - table.left
    if not table.head or (table.above and named_ends(table.above[-1].cells)):
        return False
    square = "row i and column j hold the weight from node i to node j"
    if labels := _labels_twice(table):
        if len(labels) <= 3 and (table.has_row_names or labels == table.header) and counts_up(labels, 0):
            raise _ask(table, "adjacency", square)  # pandas labels a table of three edges just so
        if len(labels) > 2 or table.has_row_names or any(_entry(table, label) is None for label in labels):
            return True
    if width < 3 or named_ends(table.header, surely_header=True):
        return False
    if _shares_labels(table) or _has_counted_columns(table):
        raise _ask(table, "adjacency", square)
    named = _has_row_labels(table)
    rows = [[_entry(table, row.cell(at)) for at in range(table.left + named, table.width)] for row in table.head[:50]]
    if any(None in row for row in rows) or any(plain_name(name) in WEIGHT_NAMES for name in table.header):
        return False
    entries = np.array(rows, float)
    binary = bool(np.isin(entries, (0, 1)).all()) and not entries.all() and len(rows) > 2
    if not named and len(table.head) <= width == sum(1 for _ in itertools.islice(table.rows(), width + 1)):
        corner = entries[:, : len(rows)]
        fractional = bool((np.nan_to_num(entries[:, :2]) % 1).any(axis=0).all())  # so neither column holds ids
        if binary or fractional or not corner.diagonal().any() or (width > 3 and (corner == corner.T).all()):
            raise _ask(table, "adjacency", square)
    labels = [row.cell(table.left) for row in table.head]
    worded = table.has_row_names and not table.numeric[table.left]
    sparse = named and (entries == 0).mean() >= 1 / 3 and (width > 3 or not table.numeric[table.left])
    if (binary or worded or sparse) and (not named or len(set(labels)) == len(labels)):
        if width - named == len(table.head) and (
            not table.header or _are_made_up(table.header[table.left + 1 :], labels)
        ):
            raise _ask(table, "adjacency", square)
        raise _ask(table, "incidence", "rows and columns are two kinds of node, joined where an entry is not 0")
    return False


def _labelled_rows(table: Table, two_mode: bool) -> tuple[list[str], bool, int]:
    """Return a matrix's column labels, whether its rows are labelled, and the line after which its entries begin."""
    top = _first_rows(table)[0]
    if not two_mode and (labels := _labels_twice(table)):
        return labels, True, table.above[-1].line if table.above and labels[-1] in table.above[-1].cells else top.line
    if not two_mode and _has_counted_columns(table):
        return top.cells, False, top.line
    if not table.header and not top.cell(table.left) and len(table.head) > 1 and all(top.cells[table.left + 1 :]):
        return top.cells[table.left + 1 :], True, top.line
    named = table.short_header or _has_row_labels(table)
    return table.header[table.left + named :], named, 0


def read_matrix_table(table: Table, graph: Graph, two_mode: bool) -> Edges:
    """Read an adjacency table or, if `two_mode`, an incidence table. Rows or columns without labels count from 0."""
    from scipy import sparse

    if not table.head:
        raise InputError(f"{table.path} holds no matrix.")
    tops, named, start = _labelled_rows(table, two_mode)
    first = table.left + named
    width = len(tops) or max(len(row.cells) for row in table.head) - first
    lefts, lines, places, values = [], [], [], []
    for line, cells in (row for row in table.rows() if row.line > start):
        if len(cells) > first + width or (table.delimiter is None and len(cells) < first + width):
            raise table.error(line, f"expected {width} entries, not {len(cells) - first}. Mend the line.")
        filled = [at for at in range(first, len(cells)) if cells[at] != "0"]
        entries = table.numbers(line, [_TRUTHS.get(cells[at].lower(), cells[at]) for at in filled])
        places.append(np.array(filled, np.int64)[entries != 0] - first)
        values.append(entries[entries != 0])
        lefts.append(cells[table.left])
        lines.append(line)
    if not two_mode and len(lefts) != width:
        raise InputError(
            f"{table.path} has {len(lefts):,} rows of {width:,} entries, but an adjacency table is square. "
            'If its rows and its columns are different nodes, set graph.format = "incidence".'
        )
    check_size(table.path, min(len(lefts), width), sum(map(len, places)))
    rows = np.repeat(np.arange(len(lefts)), list(map(len, places)))
    matrix = sparse.coo_array((np.concatenate(values), (rows, np.concatenate(places))), (len(lefts), width))
    lefts = lefts if named else [str(at) for at in range(len(lefts))] if two_mode or not tops else tops
    tops = tops or ([str(at) for at in range(width)] if two_mode else lefts)
    for labels in (lefts, tops):
        ordered_names(table.path, labels, graph)  # which refuses a label that is used twice
    if two_mode:
        if set(lefts) & set(tops) or graph.bipartite:
            lefts, tops = [f"L{label}" for label in lefts], [f"R{label}" for label in tops]
        ids, order = ordered_names(table.path, lefts + tops, graph)
        by_row, by_column = order[: len(lefts)], order[len(lefts) :]
    else:
        ids, by_row = ordered_names(table.path, lefts, graph)
        by_column = by_row[_matching(table, lefts, tops)]
    kept = from_matrix(table.path, matrix, graph.replace(bipartite=two_mode), 0)
    return replace(
        kept,
        ids=ids,
        sources=by_row[matrix.row],
        targets=by_column[matrix.col],
        where=lambda edge: f"line {lines[rows[edge]]}",
        remarks=(f"{len(lefts):,} rows and {width:,} columns are the nodes",) * two_mode,
        form="an incidence table" if two_mode else "an adjacency table",
    )


def _matching(table: Table, lefts: list[str], tops: list[str]) -> list[int]:
    """Return the row of each column."""
    if set(lefts) == set(tops):
        rows = {label: at for at, label in enumerate(lefts)}
        return [rows[label] for label in tops]
    if not _are_made_up(tops, lefts):
        stray = next(label for label in tops if label not in lefts)
        raise InputError(
            f"{table.path} has a column {shown(stray)}, but no such row. Mend the labels, or if its rows and its "
            'columns are different nodes, set graph.format = "incidence".'
        )
    return list(range(len(tops)))
