"""Work out which columns of an edge list hold the ends, the weights and the direction."""

import re
from dataclasses import dataclass

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.cells import counts_up, plain_name, whole_number
from gridfas.inputs.graphs import meshes
from gridfas.inputs.graphs.edges import WEIGHT_NAMES
from gridfas.inputs.graphs.evidence import Sample, look_like_ends, rival_ends
from gridfas.inputs.tables import Table
from gridfas.workflow.graph import Column, Graph

ONE_WAY = {"directed": True, "undirected": False, "mutual": False, "true": True, "false": False}
_END_NAMES = (
    *(("source", target) for target in ("target", "destination", "dest")),
    *(("src", target) for target in ("dst", "dest", "tgt", "trg")),
    ("from", "to"),
    ("origin", "destination"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("id1", "id2"),
)
_SHORT_END_NAMES = (("i", "j"), ("u", "v"))  # too short to show that their row is a header
_DATE_NAMES = ("timestamp", "ts", "unixts", "unixtime", "epoch", "date", "datetime", "timeset")
_TIME_NAMES = ("t", "time", "year", "day", "step")  # which may also be durations, and so weights
_INDEX_NAMES = ("index", "unnamed0", "edgeid", "key")


@dataclass(frozen=True)
class Columns:
    """The places of an edge list's columns, from 0.

    Attributes:
        ends: Those of the source and the target.
        weight: That of the weight, if there is one.
        direction: That which says whether each edge is directed, as Gephi's `Type` does.
        header: The name of each column, or nothing.
    """

    ends: tuple[int, int]
    weight: int | None
    direction: int | None
    header: list[str]

    @property
    def unnamed_weight(self) -> int | None:
        """The place of the weights, unless a header vouches for them. The numbers that pandas makes up do not."""
        if self.weight is None or (self.header and not self.header[self.weight].isdigit()):
            return None
        return self.weight


def label_of(header: list[str], column: int) -> str:
    """Name a column in a message."""
    return f"column {shown(header[column]) if header and header[column] else column + 1}"


def named_ends(cells: list[str], surely_header: bool = False) -> tuple[int, int] | None:
    """Return the columns whose names make them the source and the target, or None."""
    names = [re.sub(r"(?<=...)(node)?(id)?$|(?<=^to)(node)?(id)?$", "", plain_name(cell[:99])) for cell in cells]
    pairs = _END_NAMES + (_SHORT_END_NAMES if surely_header else ())
    return next(((names.index(a), names.index(b)) for a, b in pairs if a in names and b in names), None)


def _header_in_comment(table: Table) -> list[str]:
    """Return the names in a comment such as `# t i j`, which is how NumPy and SNAP write a header."""
    for _, line in reversed(table.opening_comments()):
        cells = re.sub(r"[,;|]", " ", line.lstrip("#% ").rpartition(":")[2]).split()
        if len(cells) == table.width and named_ends(cells, surely_header=True):
            return cells
    return []


def _place(table: Table, header: list[str], key: str, wanted: Column) -> int:
    if isinstance(wanted, int):
        if wanted > table.width:
            raise InputError(f"graph.{key}: {table.path} has no column {wanted}; it has {table.width}.")
        return wanted - 1
    if wanted not in header:
        hint = suggest(wanted, filter(None, header)) if header else "It has no header, so give a number, from 1."
        raise InputError(f"graph.{key}: {table.path} has no column '{wanted}'. {hint}")
    return header.index(wanted)


def _doubt_of_ends(table: Table, cause: str, rival: tuple[int, int], plain: tuple[int, int]) -> InputError:
    pairs = [f"graph.columns = [{a + 1}, {b + 1}]" for a, b in (rival, plain)]
    examples = [f"{shown(table.head[0].cell(a))} to {shown(table.head[0].cell(b))}" for a, b in (rival, plain)]
    return table.error(
        table.head[0].line,
        f"{cause}. Set {pairs[0]} if this is the edge from {examples[0]}, or {pairs[1]} if it is from {examples[1]}.",
    )


def _header(table: Table, graph: Graph) -> list[str]:
    """Return the names of the columns. A header that is one short leaves out either row names or the last column."""
    if not table.short_header or table.has_row_names:
        return table.header
    names, first, last = table.header[1:], Sample(table, 0), Sample(table, table.width - 1)
    ends = named_ends(names, surely_header=True)
    if graph.columns:
        return table.header if isinstance(graph.columns[0], int) and 1 not in graph.columns else []
    a, b = ends or (0, 1)
    if first.kind != "whole" or table.width < 3 or graph.weight == table.width:
        return []
    if Sample(table, a + 1).kind == Sample(table, b + 1).kind == "text":
        return table.header
    weighted = table.width == 3 and last.kind != "whole"
    if not weighted and (ends or len(first.cells) > 2) and (first.numbers == sorted(first.numbers) or table.width > 3):
        cause = "the header is one name short, so the first column may hold row names"
        raise _doubt_of_ends(table, cause, (a + 1, b + 1), (a, b))
    return []


def _counts_rows(table: Table, column: int) -> bool:
    cells = [row.cell(column) for row in table.head]
    return len(cells) > 2 and (counts_up(cells, 0) or counts_up(cells, 1))


def _ends(table: Table, graph: Graph, header: list[str], weight: int | None, konect: bool) -> tuple[int, int]:
    if graph.columns:
        source, target = (_place(table, header, "columns", column) for column in graph.columns)
        if source == target:
            raise InputError(f"graph.columns: both are {label_of(header, source)} of {table.path}. Give two columns.")
        return source, target
    names = header or (table.above[-1].cells if table.above else [])
    if ends := named_ends(names, surely_header=bool(header)):
        return ends
    left = table.left + (bool(header) and not header[table.left] and table.width > table.left + 2)
    plain = (left, left + 1)
    if table.width == left + 2 or konect:
        return plain
    known = (*WEIGHT_NAMES, *_DATE_NAMES, *_TIME_NAMES, *_INDEX_NAMES)
    free = [at for at in range(left, table.width) if at != weight and not (header and plain_name(header[at]) in known)]
    if len(free) == 2 and (tuple(free) == plain or weight in plain or look_like_ends(table, *free)):
        return free[0], free[1]
    if len(free) >= 2 and tuple(free[:2]) != plain:
        cause = f"{label_of(header, next(at for at in plain if at not in free))} does not seem to hold node ids"
        raise _doubt_of_ends(table, cause, (free[0], free[1]), plain)
    if header and len(free) > 2 and _counts_rows(table, left) and not look_like_ends(table, *plain):
        kinds = {Sample(table, at).kind for at in free[1:3]}
        if kinds in ({"whole"}, {"text"}):
            raise _doubt_of_ends(table, f"{label_of(header, left)} may only count the rows", (free[1], free[2]), plain)
    if rival := rival_ends(table, plain, [at for at in free if at not in plain]):
        stranger = label_of(header, next(at for at in plain if at not in rival))
        raise _doubt_of_ends(table, f"{stranger} may hold times or labels, not node ids", rival, plain)
    return plain


def _direction(table: Table, header: list[str], others: list[int]) -> int | None:
    for at in others if header else ():
        words = {row.cell(at).lower() for row in table.survey} - {""}
        if plain_name(header[at]) in ("type", "direction", "edgetype") and words & {"directed", "undirected"}:
            return at
        if plain_name(header[at]) == "directed" and words and words <= set(ONE_WAY):
            return at
    return None


def _refuse_times(table: Table, header: list[str], ends: tuple[int, int], column: int, summed: bool) -> None:
    sample = Sample(table, column)
    pairs = [(row.cell(ends[0]), row.cell(ends[1])) for row in table.survey]
    recurring = len(set(pairs)) < len(set(zip(pairs, sample.cells, strict=True))) and not summed
    if sample.may_be_time or (recurring and sample.ascends):
        raise table.error(
            table.head[0].line,
            f"{label_of(header, column)} may hold times, such as {table.head[0].cell(column)}, not weights. "
            f"Set graph.weight = false if they are times, or graph.weight = {column + 1} if they are weights.",
        )


def _is_time(table: Table, column: int, first_end: int) -> bool:
    """Tell whether a column with a name like `time` says when an edge occurred, not how long it takes."""
    sample = Sample(table, column)
    return column < first_end or sample.may_be_time or sample.ascends


def _is_clock(table: Table, column: int) -> bool:
    """Tell whether a column before the ends holds times or row numbers, as in `t i j`."""
    sample = Sample(table, column)
    ticking = sample.kind == "whole" and sample.numbers == sorted(sample.numbers)
    return ticking or sample.is_calendar_time


def _weight(
    table: Table, graph: Graph, header: list[str], ends: tuple[int, int], others: list[int], konect: bool
) -> int | None:
    """Find the weights among the `others` columns, when no key names them."""
    if konect and not header:
        return others[0] if others and not Sample(table, others[0]).is_calendar_time else None
    names = {at: plain_name(header[at]) if header else "" for at in others}
    likely = [at for at in others if names[at] == "weight"] or [at for at in others if names[at] in WEIGHT_NAMES]
    if len(likely) == 1:
        return likely[0]
    if header:
        timed = (at for at in others if names[at] in _TIME_NAMES and _is_time(table, at, min(ends)))
        ignored = {*timed, *(at for at in others if names[at] in (*_DATE_NAMES, *_INDEX_NAMES, "id"))}
        others = [at for at in others if table.numeric[at] and at not in ignored]
    if not others:
        return None
    is_made_up = counts_up(header[table.left + table.has_row_names :], 0)  # by pandas, so it says nothing
    headed = bool(header) and header is table.header and not is_made_up  # a name in a comment proves less
    if len(others) == 1 and others[0] > max(ends) and not headed and names[others[0]] not in _TIME_NAMES:
        _refuse_times(table, header, ends, others[0], graph.repeats == "sum")
        return others[0]
    listed = ", ".join(label_of(header, at).removeprefix("column ") for at in others[:10])
    taken = f" The ends are taken from columns {ends[0] + 1} and {ends[1] + 1}; graph.columns chooses others."
    rows = all(whole_number(cell) is not None for cell in table.head[0].cells) and not header
    other_forms = (
        " If a row is not one edge, but a matrix's row or a node's neighbours, set graph.format."
        f" If the file is a mesh, {meshes.ADVICE}."
    )
    raise table.error(
        table.above[-1].line if headed else table.head[0].line,
        f"it is not clear whether a weight is in column {listed}. Set graph.weight to that column's name or number, "
        f"or set graph.weight = false.{taken * (not named_ends(header, True))}" + other_forms * rows,
    )


def find_columns(table: Table, graph: Graph, konect: bool = False) -> Columns:
    """Find an edge list's columns, from the user's keys, then from their names, and last from their order.

    Raises:
        InputError: If a key names no column, or two readings are plausible.
    """
    header = _header(table, graph) or (_header_in_comment(table) if graph.header is not False else [])
    weight = _place(table, header, "weight", graph.weight) if graph.weight else None
    ends = _ends(table, graph, header, weight, konect)
    if weight in ends:
        raise InputError(f"graph.weight: {label_of(header, weight)} of {table.path} holds node ids. Choose another.")
    others = [at for at in range(table.left, table.width) if at not in ends and (not header or header[at])]
    direction = _direction(table, header, others) if graph.directed is None else None
    if graph.weight is None:
        if graph.columns and not header:
            others = [at for at in others if table.numeric[at] and (at > max(ends) or not _is_clock(table, at))]
        weight = _weight(table, graph, header, ends, others, konect)
    return Columns(ends, weight, direction, header)
