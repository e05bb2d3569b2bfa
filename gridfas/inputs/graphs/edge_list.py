"""Read an edge list: at NumPy's speed if its ids are plain whole numbers, and else line by line."""

import logging
import math
import re
import unicodedata
from array import array
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import is_comment, plain_text, whole_number
from gridfas.inputs.graphs import meshes
from gridfas.inputs.graphs.columns import ONE_WAY, Columns, find_columns, label_of, named_ends
from gridfas.inputs.graphs.declarations import declared_by, names_two_kinds
from gridfas.inputs.graphs.edges import Edges, Ids, Places, in_order, two_sided
from gridfas.inputs.graphs.first_row import HEADER_FIX, refuse_counts, with_pandas_header_checked
from gridfas.inputs.graphs.python_text import refuse_cut_brackets, with_quoted_tuples, without_dictionaries
from gridfas.inputs.tables import Hints, Table
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")

_DIGITS = re.compile(r"[-+]?[0-9]+")


class _Found(NamedTuple):
    ids: Ids
    ends: Places  # of each edge's source and target among the ids
    weights: NDArray[np.float64] | None
    one_way: NDArray[np.bool_] | None = None


def edge_table(path: str, text: str, graph: Graph) -> Table:
    """Lay out a text whose rows begin with node ids."""
    text = unicodedata.normalize("NFC", plain_text(text))  # ë is one name, however it was typed
    names = [column for column in graph.columns or () if isinstance(column, str)]
    hints = Hints(
        header=graph.header,
        is_header=lambda cells: all(name in cells for name in names) if names else bool(named_ends(cells)),
        id_columns=2,
        text_ids=bool(graph.ids),
        marked_words=graph.comments is False,
    )
    return Table(path, with_quoted_tuples(without_dictionaries(text), graph), hints)


def _read_plain(table: Table, columns: Columns) -> _Found | None:
    kinds = dict.fromkeys(columns.ends, "i8") | ({} if columns.weight is None else {columns.weight: "f8"})
    if (rows := table.plain_columns(kinds)) is None:
        return None
    weights = None if columns.weight is None else rows[str(columns.weight)].copy()
    labels = np.stack([rows[str(at)] for at in columns.ends], axis=1).ravel()
    del rows
    ids, ends = in_order(labels)
    return _Found(ids, ends.reshape(-1, 2), weights)


def _read_carefully(table: Table, columns: Columns, graph: Graph) -> _Found:
    """Read any edge list. The ids are as they were written, in the order of their first use."""
    (source, target), weight, direction = columns.ends, columns.weight, columns.direction
    least = max(source, target, weight or 0) + 1
    most = math.inf if graph.weight is False and table.width > least else table.width
    places: dict[str, int] = {}
    ends, weights, one_way = array("q"), array("d"), array("b")
    for row in table.rows():
        line, cells = row
        if not (least <= len(cells) <= most and cells[source] and cells[target]):
            wanted = "two node ids" + " and a weight" * (weight is not None)
            hint = " For a node without edges, give its id twice." if len(cells) == 1 else ""
            raise table.error(
                line, f"expected {wanted} in {table.width} columns, not {shown(cells)}. Mend the line.{hint}"
            )
        ends.append(places.setdefault(cells[source], len(places)))
        ends.append(places.setdefault(cells[target], len(places)))
        if weight is not None:
            if (number := table.number(cells[weight])) is None:
                problem = f"the weight {shown(cells[weight])} is not a plain number, such as 1234.5."
                raise table.error(line, f"{problem} Mend it, or set graph.weight = false to ignore that column.")
            weights.append(number)
        if direction is not None:
            if (word := row.cell(direction)).lower() not in ONE_WAY:
                problem = f"{shown(word)} is neither Directed nor Undirected."
                raise table.error(line, f"{problem} Mend it, or set graph.directed for all edges.")
            one_way.append(ONE_WAY[word.lower()])
    return _Found(
        np.array(list(places), object),
        np.array(ends).reshape(-1, 2),
        None if weight is None else np.array(weights),
        None if direction is None else np.array(one_way, bool),
    )


def _with_ordered_ids(table: Table, found: _Found, graph: Graph, bipartite: bool) -> _Found:
    labels: list[str] = found.ids.tolist()
    numbers = [] if graph.ids else [number for label in labels if (number := whole_number(label)) is not None]
    if len(labels) > len(numbers) >= len(labels) / 2 and not bipartite:
        odd = (at for at, label in enumerate(labels) if whole_number(label) is None and not _DIGITS.fullmatch(label))
        if (stray := next(odd, None)) is not None:
            raise table.error(
                table.line_of(int((found.ends == stray).any(axis=1).argmax())),
                f"the id {shown(labels[stray])} is not a whole number, as most others are. "
                'Mend it, or set graph.ids = "text".',
            )
    ids, places = in_order(numbers if len(numbers) == len(labels) else labels)
    return found._replace(ids=ids, ends=places[found.ends])


def _refuse_half_header(table: Table, columns: Columns, graph: Graph) -> None:
    line, cells = first = table.head[0]
    numbers = [table.number(first.cell(at)) is not None for at in columns.ends]
    if not (table.header or graph.ids or graph.header is not None or all(numbers)):
        problem = f"{shown(' '.join(cells))} may be a header, or an edge with a mistake. Mend it if it is."
        wanted = "expected two node ids. For a node without edges, give its id twice."
        raise table.error(line, wanted if len(cells) == 1 else f"{problem} {HEADER_FIX}")


def _refuse_doubtful_start(table: Table, columns: Columns, found: _Found) -> None:
    """Among text ids, a header looks like an edge. It is taken for an edge only if an end of it appears again."""
    known, ends = set(found.ids.tolist()), found.ends
    named = bool(table.above) and (table.hints.is_header(table.above[-1].cells) or table.has_row_names)
    for line, cells in table.above[: -1 if named else None]:
        if known.intersection(cells[:2]):
            raise table.error(line, f"{shown(cells)} names a node, but is not like the edges below. Mend it.")
    if not (named or columns.header) and columns.weight is None:
        line, cells = table.head[0]
        if len(ends) > 1 and ends[0, 0] != ends[0, 1] and not np.isin(ends[1:], ends[0]).any():
            raise table.error(line, f"{shown(' '.join(cells))} may be a header or an edge. {HEADER_FIX}")


def _is_mirrored(found: _Found) -> bool:
    """Tell whether every edge is listed in both directions."""
    sources, targets = found.ends.astype(np.int64).T
    size = len(found.ids)
    return bool(np.isin(targets * size + sources, sources * size + targets).all())


def _refuse_marked_edges(table: Table, known: list[str]) -> None:
    """Refuse a comment that has the form of an edge, such as `#red,#blue`."""
    ids = set(known)
    tagged = any(name.startswith(("#", "%")) for name in ids)
    for number, line in table.comments():
        if is_comment(line, marked_words=True):
            continue
        cells = table.split(number, line).cells
        if table.head:
            shaped = len(cells) == table.width and not named_ends(cells, surely_header=True)
            shaped = shaped and all(
                table.number(cells[at]) is not None for at in range(2, table.width) if table.numeric[at]
            )
            if not (shaped and (tagged or table.delimiter or number > table.head[0].line or cells[1] in ids)):
                continue
        raise table.error(
            number,
            f"{shown(line)} may be an edge or a comment. Set graph.comments = false if ids start with '{line[0]}', "
            "and graph.comments = true if such lines are comments.",
        )


def _refuse_merged_sides(table: Table, found: _Found) -> None:
    """Refuse an id that is in both columns, where they seem to hold two kinds of node."""
    if (shared := np.isin(found.ends[:, 1], found.ends[:, 0])).any():
        name = found.ids[found.ends[shared, 1][:1]].tolist()[0]
        raise table.error(
            table.line_of(int(shared.argmax())),
            f"the two columns seem to hold two kinds of node, but the id {shown(name)} is in both. Set "
            "graph.bipartite = true if each column has its own ids, and graph.bipartite = false if they share them.",
        )


def _warn_of_lookalikes(path: str, names: list[str]) -> None:
    first: dict[str, str] = {}
    for name in names:
        if (other := first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            log.warning(
                "%s: ids that look alike, such as %s and %s, are different nodes.", path, shown(other), shown(name)
            )
            return


def read_edge_list(table: Table, graph: Graph) -> Edges:
    """Read a table that has an edge in each row.

    Raises:
        InputError: If a line is broken, or the table has two plausible readings.
    """
    if not table.head:
        if graph.comments is None:
            _refuse_marked_edges(table, [])
        raise InputError(f"{table.path} holds no edges. Each line needs two node ids.")
    refuse_cut_brackets(table, graph)
    declared = declared_by(table, graph)
    columns = find_columns(table, graph, declared.konect)
    numeric = all(table.numeric[at] for at in columns.ends)
    if numeric:
        _refuse_half_header(table, columns, graph)
    found = _read_plain(table, columns) if numeric and not graph.ids and columns.direction is None else None
    if found is None:
        found = _read_carefully(table, columns, graph)
        if graph.comments is None and not (numeric and all(map(_DIGITS.match, found.ids))):
            _refuse_marked_edges(table, found.ids.tolist())
        if graph.header is None and not numeric:
            _refuse_doubtful_start(table, columns, found)
        found = _with_ordered_ids(table, found, graph, declared.bipartite)
    if found.ids.dtype.hasobject:
        _warn_of_lookalikes(table.path, found.ids.tolist())
    if declared.doubt and (declared.bipartite or not _is_mirrored(found)):
        raise declared.doubt
    names = [columns.header[at] for at in columns.ends if columns.header]
    if graph.bipartite is None and not declared.konect and (declared.may_be_bipartite or names_two_kinds(names)):
        _refuse_merged_sides(table, found)
    for line, cells in table.above[
        : -1 if table.header and (named_ends(columns.header) or table.has_row_names) else None
    ]:
        log.info("%s, line %d: %s is taken as a title or header.", table.path, line, shown(" ".join(cells)))
    edges = Edges(
        table.path,
        found.ids,
        found.ends[:, 0],
        found.ends[:, 1],
        found.weights,
        bool(declared.directed),
        lambda edge: f"line {table.line_of(edge)}",
        form="an edge list" + f", ends in columns {columns.ends[0] + 1} and {columns.ends[1] + 1}" * (table.width > 2),
        weighed_by="" if columns.weight is None else label_of(columns.header, columns.weight),
    )
    if graph.weight is None and columns.unnamed_weight is not None and not declared.konect:
        meshes.doubt_triangles(edges, columns.unnamed_weight)
    if not (table.above or declared.konect) and graph.header is None:
        if not (found.ids.dtype.hasobject or graph.columns or graph.format):
            refuse_counts(table, edges)
        edges = with_pandas_header_checked(table, edges, graph)
    if found.one_way is not None:
        edges = replace(edges, directed=bool(found.one_way.any())).with_mutual(~found.one_way)
    return two_sided(edges) if declared.bipartite else edges
