"""Read an edge list: at NumPy's speed if its ids are plain whole numbers, and else line by line."""

import logging
import math
import re
import unicodedata
from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import is_comment, plain_text, whole_number
from gridfas.inputs.graphs import first_row, meshes
from gridfas.inputs.graphs.columns import ONE_WAY, Columns, find_columns, label_of, named_ends
from gridfas.inputs.graphs.declarations import Declared, declared_by, names_two_kinds
from gridfas.inputs.graphs.edges import Edges, Ids, Places, Weights, in_order, two_sided
from gridfas.inputs.graphs.python_text import refuse_cut_brackets, with_quoted_tuples, without_dictionaries
from gridfas.inputs.table_text import Hints, Line, Row
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")

_DIGITS = re.compile(r"[-+]?[0-9]+")


class _ParsedRows(NamedTuple):
    """What the rows of an edge list hold."""

    ids: Ids
    ends: Places  # a row for each edge, with the places in `ids` of its source and its target
    weights: Weights | None
    one_way: NDArray[np.bool_] | None = None  # whether each edge is directed, if a column says so


def edge_table(path: str, text: str, graph: Graph) -> Table:
    """Lay out a text as a table whose rows begin with node ids."""
    text = unicodedata.normalize("NFC", plain_text(text))  # ë is one name, however it was typed
    text = without_dictionaries(text)
    text = with_quoted_tuples(text, graph)
    chosen_names = [column for column in graph.columns or () if isinstance(column, str)]

    def is_header(cells: list[str]) -> bool:
        """Tell whether a row names the ends: as the user's `columns` do, or else in a usual way."""
        if chosen_names:
            return all(name in cells for name in chosen_names)
        return named_ends(cells) is not None

    hints = Hints(
        header=graph.header,
        is_header=is_header,
        id_columns=2,
        text_ids=bool(graph.ids),
        marked_words=graph.comments is False,
    )
    return Table(path, text, hints)


def _parse_with_numpy(table: Table, columns: Columns) -> _ParsedRows | None:
    """Parse an edge list of plain whole numbers at NumPy's speed, or return None if it holds anything else."""
    kinds = dict.fromkeys(columns.ends, "i8")
    if columns.weight is not None:
        kinds[columns.weight] = "f8"
    rows = table.plain_columns(kinds)
    if rows is None:
        return None
    weights = None
    if columns.weight is not None:
        weights = rows[str(columns.weight)].copy()
    labels = np.stack([rows[str(column)] for column in columns.ends], axis=1)
    del rows  # to free its memory before the ids are sorted
    ids, places = in_order(labels.ravel())
    return _ParsedRows(ids, places.reshape(-1, 2), weights)


def _broken_row_error(table: Table, row: Row, columns: Columns) -> InputError:
    """Make the error for a row that lacks an end, or has too few or too many cells."""
    wanted = "two node ids"
    if columns.weight is not None:
        wanted += " and a weight"
    problem = f"expected {wanted} in {table.width} columns, not {shown(row.cells)}. Mend the line."
    if len(row.cells) == 1:
        problem += " For a node without edges, give its id twice."
    return table.error(row.line, problem)


def _is_one_way(table: Table, row: Row, column: int) -> bool:
    """Tell whether a row's cell in the column of directions says that its edge is directed."""
    word = row.cell(column)
    if word.lower() not in ONE_WAY:
        raise table.error(
            row.line,
            f"{shown(word)} is neither Directed nor Undirected. Mend it, or set graph.directed for all edges.",
        )
    return ONE_WAY[word.lower()]


def _parse_by_line(table: Table, columns: Columns, graph: Graph) -> _ParsedRows:
    """Parse any edge list. The ids are as they were written, in the order of their first use."""
    source, target = columns.ends
    weight = columns.weight
    direction = columns.direction
    fewest_cells = max(source, target, weight or 0) + 1
    ignores_the_rest = graph.weight is False and table.width > fewest_cells
    most_cells = math.inf if ignores_the_rest else table.width

    places: dict[str, int] = {}
    ends = array("q")
    weights = array("d")
    one_way = array("b")
    for row in table.rows():
        cells = row.cells
        if not (fewest_cells <= len(cells) <= most_cells and cells[source] and cells[target]):
            raise _broken_row_error(table, row, columns)
        ends.append(places.setdefault(cells[source], len(places)))
        ends.append(places.setdefault(cells[target], len(places)))
        if weight is not None:
            number = table.number(cells[weight])
            if number is None:
                raise table.error(
                    row.line,
                    f"the weight {shown(cells[weight])} is not a plain number, such as 1234.5. "
                    "Mend it, or set graph.weight = false to ignore that column.",
                )
            weights.append(number)
        if direction is not None:
            one_way.append(_is_one_way(table, row, direction))
    return _ParsedRows(
        ids=np.array(list(places), object),
        ends=np.array(ends).reshape(-1, 2),
        weights=None if weight is None else np.array(weights),
        one_way=None if direction is None else np.array(one_way, bool),
    )


def _refuse_text_among_numbers(table: Table, parsed: _ParsedRows) -> None:
    """Refuse the first id that is not made of digits, in a list where most ids are whole numbers."""
    for place, label in enumerate(parsed.ids.tolist()):
        if whole_number(label) is None and not _DIGITS.fullmatch(label):
            is_in_edge = (parsed.ends == place).any(axis=1)
            raise table.error(
                table.line_of(int(is_in_edge.argmax())),
                f'the id {shown(label)} is not a whole number, as most others are. Mend it, or set graph.ids = "text".',
            )


def _with_ordered_ids(table: Table, parsed: _ParsedRows, graph: Graph, bipartite: bool) -> _ParsedRows:
    """Return the rows with their ids in ascending order: as whole numbers if all are such, and else as text."""
    labels: list[str] = parsed.ids.tolist()
    numbers = []
    if not graph.ids:
        numbers = [number for number in map(whole_number, labels) if number is not None]
    if len(numbers) == len(labels):
        ids, places = in_order(numbers)
    else:
        if len(numbers) >= len(labels) / 2 and not bipartite:
            _refuse_text_among_numbers(table, parsed)
        ids, places = in_order(labels)
    return parsed._replace(ids=ids, ends=places[parsed.ends])


def _refuse_doubtful_start(table: Table, columns: Columns, parsed: _ParsedRows) -> None:
    """Refuse a list of text ids whose first rows may be edges as well as titles or a header.

    Among text ids, a header looks like an edge. A first row is taken for an edge only if an end of it appears again.
    """
    has_sure_header = bool(table.above) and (table.hints.is_header(table.above[-1].cells) or table.has_row_names)
    titles = table.above[:-1] if has_sure_header else table.above
    ids = set(parsed.ids.tolist())
    for line, cells in titles:
        if ids.intersection(cells[:2]):
            raise table.error(line, f"{shown(cells)} names a node, but is not like the edges below. Mend it.")
    if has_sure_header or columns.header or columns.weight is not None:
        return
    first_ends = parsed.ends[0]
    later_ends = parsed.ends[1:]
    is_loop = first_ends[0] == first_ends[1]
    if len(later_ends) and not is_loop and not np.isin(later_ends, first_ends).any():
        row = table.head[0]
        raise table.error(row.line, f"{shown(row.text)} may be a header or an edge. {first_row.HEADER_FIX}")


def _is_mirrored(parsed: _ParsedRows) -> bool:
    """Tell whether every edge is listed in both directions."""
    sources, targets = parsed.ends.astype(np.int64).T
    size = len(parsed.ids)
    forwards = sources * size + targets
    backwards = targets * size + sources
    return bool(np.isin(backwards, forwards).all())


def _is_shaped_like_edge(table: Table, cells: list[str]) -> bool:
    """Tell whether cells could be an edge of this table: they are as many, with numbers where it has numbers."""
    if len(cells) != table.width or named_ends(cells, surely_header=True):
        return False
    numeric_columns = [column for column in range(2, table.width) if table.numeric[column]]
    return all(table.is_number(cells[column]) for column in numeric_columns)


def _refuse_marked_edges(table: Table, ids: set[str]) -> None:
    """Refuse a comment that has the form of an edge, such as `#red,#blue`, given the ids of the other rows."""
    has_marked_ids = any(name.startswith(("#", "%")) for name in ids)

    def may_be_edge(comment: Line) -> bool:
        """Tell whether a comment has an edge's shape, and is not just a few words above a list with spaces."""
        cells = table.split(comment.number, comment.text).cells
        if not table.head:
            return True
        if not _is_shaped_like_edge(table, cells):
            return False
        is_among_edges = comment.number > table.head[0].line
        return has_marked_ids or bool(table.delimiter) or is_among_edges or cells[1] in ids

    for comment in table.comments():
        if not is_comment(comment.text, marked_words=True) and may_be_edge(comment):
            raise table.error(
                comment.number,
                f"{shown(comment.text)} may be an edge or a comment. Set graph.comments = false if ids start with "
                f"'{comment.text[0]}', and graph.comments = true if such lines are comments.",
            )


def _seems_bipartite(columns: Columns, declared: Declared) -> bool:
    """Tell whether a comment or the names of the two ends suggest that they hold two kinds of node."""
    if declared.konect:
        return False  # KONECT's first line settles it
    if declared.may_be_bipartite:
        return True
    if not columns.header:
        return False
    return names_two_kinds([columns.header[column] for column in columns.ends])


def _refuse_merged_sides(table: Table, parsed: _ParsedRows) -> None:
    """Refuse an id that is in both columns, where they seem to hold two kinds of node."""
    sources, targets = parsed.ends.T
    is_shared = np.isin(targets, sources)
    if not is_shared.any():
        return
    edge = int(is_shared.argmax())
    name = parsed.ids.item(targets[edge])
    raise table.error(
        table.line_of(edge),
        f"the two columns seem to hold two kinds of node, but the id {shown(name)} is in both. Set "
        "graph.bipartite = true if each column has its own ids, and graph.bipartite = false if they share them.",
    )


def _warn_of_lookalikes(path: str, names: list[str]) -> None:
    """Warn of the first two ids that differ only in case, in the form of a character or by a final dot."""
    first_spelling: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        other = first_spelling.setdefault(folded, name)
        if other != name:
            log.warning(
                "%s: ids that look alike, such as %s and %s, are different nodes.", path, shown(other), shown(name)
            )
            return


def _log_skipped_rows(table: Table, columns: Columns) -> None:
    """Log each row above the edges, except one that is plainly the header."""
    skipped = table.above
    if table.header and (named_ends(columns.header) or table.has_row_names):
        skipped = skipped[:-1]
    for row in skipped:
        log.info("%s, line %d: %s is taken as a title or header.", table.path, row.line, shown(row.text))


def _parse_rows(table: Table, columns: Columns, graph: Graph, bipartite: bool) -> _ParsedRows:
    """Parse the rows in the fastest way that fits them, and put the ids in ascending order."""
    ends_are_numbers = all(table.numeric[column] for column in columns.ends)
    if ends_are_numbers:
        first_row.refuse_half_header(table, columns.ends, graph)
    if ends_are_numbers and not graph.ids and columns.direction is None:
        parsed = _parse_with_numpy(table, columns)
        if parsed is not None:
            return parsed

    parsed = _parse_by_line(table, columns, graph)
    if graph.comments is None:
        ids_are_numbers = ends_are_numbers and all(map(_DIGITS.match, parsed.ids))
        if not ids_are_numbers:
            _refuse_marked_edges(table, set(parsed.ids.tolist()))
    if graph.header is None and not ends_are_numbers:
        _refuse_doubtful_start(table, columns, parsed)
    return _with_ordered_ids(table, parsed, graph, bipartite)


def _edges_of(table: Table, columns: Columns, parsed: _ParsedRows, directed: bool) -> Edges:
    """Make `Edges` of the parsed rows, with the words that say how they were read."""
    form = "an edge list"
    if table.width > 2:
        source, target = columns.ends
        form += f", ends in columns {source + 1} and {target + 1}"
    weighed_by = ""
    if columns.weight is not None:
        weighed_by = label_of(columns.header, columns.weight)
    return Edges(
        origin=table.path,
        ids=parsed.ids,
        sources=parsed.ends[:, 0],
        targets=parsed.ends[:, 1],
        weights=parsed.weights,
        directed=directed,
        where=lambda edge: f"line {table.line_of(edge)}",
        form=form,
        weighed_by=weighed_by,
    )


def read_edge_list(table: Table, graph: Graph) -> Edges:
    """Read a table that has an edge in each row.

    Raises:
        InputError: If a line is broken, or the table has two plausible readings.
    """
    if not table.head:
        if graph.comments is None:
            _refuse_marked_edges(table, set())
        raise InputError(f"{table.path} holds no edges. Each line needs two node ids.")
    refuse_cut_brackets(table, graph)
    declared = declared_by(table, graph)
    columns = find_columns(table, graph, konect=declared.konect)
    parsed = _parse_rows(table, columns, graph, bipartite=declared.bipartite)
    edges = _edges_of(table, columns, parsed, directed=declared.directed)

    if edges.has_text_ids:
        _warn_of_lookalikes(table.path, edges.ids.tolist())
    if declared.doubt and (declared.bipartite or not _is_mirrored(parsed)):
        raise declared.doubt
    if graph.bipartite is None and _seems_bipartite(columns, declared):
        _refuse_merged_sides(table, parsed)
    _log_skipped_rows(table, columns)
    if not declared.konect:  # whose columns and first row are known
        if graph.weight is None and columns.unnamed_weight is not None:
            meshes.doubt_triangles(edges, columns.unnamed_weight)
        if graph.header is None and not table.above:
            edges = first_row.with_first_row_checked(table, edges, graph)

    if parsed.one_way is not None:
        edges = edges.with_directions(parsed.one_way)
    if declared.bipartite:
        edges = two_sided(edges)
    return edges
