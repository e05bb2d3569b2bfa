"""Work out which columns of an edge list hold the ends, the weights and the direction.

An edge's *ends* are its source and its target. The *plain* reading takes them from the first two columns.
"""

import re
from dataclasses import dataclass

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.cells import counts_up, is_counter, plain_name, whole_number
from gridfas.inputs.graphs import meshes
from gridfas.inputs.graphs.edges import WEIGHT_NAMES
from gridfas.inputs.graphs.evidence import ColumnSample, look_like_ends, rival_ends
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
_ID_SUFFIX = re.compile(r"(?<=...)(node)?(id)?$|(?<=^to)(node)?(id)?$")  # as in `fromnodeid`
_DATE_NAMES = ("timestamp", "ts", "unixts", "unixtime", "epoch", "date", "datetime", "timeset")
_TIME_NAMES = ("t", "time", "year", "day", "step")  # which may also be durations, and so weights
_INDEX_NAMES = ("index", "unnamed0", "edgeid", "key")
_NEVER_ENDS = (*WEIGHT_NAMES, *_DATE_NAMES, *_TIME_NAMES, *_INDEX_NAMES)
_NEVER_WEIGHTS = (*_DATE_NAMES, *_INDEX_NAMES, "id")
_MOST_LISTED = 10  # columns in a message

EndColumns = tuple[int, int]  # the columns of the source and the target, from 0


@dataclass(frozen=True)
class Columns:
    """The places of an edge list's columns, from 0.

    Attributes:
        ends: Those of the source and the target.
        weight: That of the weight, if there is one.
        direction: That which says whether each edge is directed, as Gephi's `Type` does.
        header: The name of each column, or nothing.
    """

    ends: EndColumns
    weight: int | None
    direction: int | None
    header: list[str]

    @property
    def unnamed_weight(self) -> int | None:
        """The column of the weights if only its position suggests them, or None if it has a name or there is none.

        The numbers that pandas makes up for a header do not count as names.
        """
        if self.weight is None:
            return None
        is_named = bool(self.header) and not self.header[self.weight].isdigit()
        return None if is_named else self.weight


def label_of(header: list[str], column: int) -> str:
    """Name a column in a message: by its name if it has one, and else by its number from 1."""
    if header and header[column]:
        return f"column {shown(header[column])}"
    return f"column {column + 1}"


def named_ends(cells: list[str], surely_header: bool = False) -> EndColumns | None:
    """Return the columns whose names make them the source and the target, or None.

    Names of one letter, such as `i` and `j`, count only if the row is `surely_header`.
    """
    names = [_ID_SUFFIX.sub("", plain_name(cell[:99])) for cell in cells]
    pairs = _END_NAMES + _SHORT_END_NAMES if surely_header else _END_NAMES
    for source, target in pairs:
        if source in names and target in names:
            return names.index(source), names.index(target)
    return None


def _doubt_of_ends(table: Table, cause: str, rival: EndColumns, plain: EndColumns) -> InputError:
    """Make the error that asks which of two pairs of columns holds the ends, with the first row as an example."""
    row = table.head[0]

    def setting(ends: EndColumns) -> str:
        """Return the key that chooses these ends."""
        source, target = ends
        return f"graph.columns = [{source + 1}, {target + 1}]"

    def example(ends: EndColumns) -> str:
        """Return the first edge, as these ends would read it."""
        source, target = ends
        return f"from {shown(row.cell(source))} to {shown(row.cell(target))}"

    return table.error(
        row.line,
        f"{cause}. Set {setting(rival)} if this is the edge {example(rival)}, "
        f"or {setting(plain)} if it is {example(plain)}.",
    )


def _short_header_skips_row_names(table: Table, graph: Graph) -> bool:
    """Tell whether a header that is one name short leaves out a first column of row names, not the last column.

    Raises:
        InputError: If both are plausible.
    """
    first = ColumnSample(table, 0)
    last = ColumnSample(table, table.width - 1)
    if graph.columns:
        return isinstance(graph.columns[0], int) and 1 not in graph.columns
    if first.kind != "whole" or table.width < 3 or graph.weight == table.width:
        return False
    ends_by_name = named_ends(table.header[1:], surely_header=True)
    source, target = ends_by_name or (0, 1)
    shifted = (source + 1, target + 1)
    if all(ColumnSample(table, column).kind == "text" for column in shifted):
        return True
    if table.width == 3 and last.kind != "whole":
        return False  # the last column holds weights
    has_evidence = bool(ends_by_name) or len(first.cells) > 2
    if has_evidence and (first.is_sorted or table.width > 3):
        cause = "the header is one name short, so the first column may hold row names"
        raise _doubt_of_ends(table, cause, rival=shifted, plain=(source, target))
    return False


def _header_in_comment(table: Table) -> list[str]:
    """Return the names in a comment such as `# t i j`, which is how NumPy and SNAP write a header."""
    for comment in reversed(table.opening_comments()):
        _, _, after_colon = comment.text.lstrip("#% ").rpartition(":")
        cells = re.sub(r"[,;|]", " ", after_colon).split()
        if len(cells) == table.width and named_ends(cells, surely_header=True):
            return cells
    return []


def _column_names(table: Table, graph: Graph) -> list[str]:
    """Return the name of each column, from the header or else from a comment, or nothing."""
    header = table.header
    is_in_doubt = table.short_header and not table.has_row_names
    if is_in_doubt and not _short_header_skips_row_names(table, graph):
        header = []
    if header or graph.header is False:
        return header
    return _header_in_comment(table)


def _is_time(table: Table, column: int, first_end: int) -> bool:
    """Tell whether a column with a name like `time` says when an edge occurred, not how long it takes."""
    sample = ColumnSample(table, column)
    return column < first_end or sample.may_be_time or sample.ascends


def _is_clock(table: Table, column: int) -> bool:
    """Tell whether a column before the ends holds times or row numbers, as in `t i j`."""
    sample = ColumnSample(table, column)
    is_ticking = sample.kind == "whole" and sample.is_sorted
    return is_ticking or sample.is_calendar_time


@dataclass(frozen=True)
class _ColumnFinder:
    """Finds the part that each column of one edge list plays.

    Attributes:
        table: The edge list.
        graph: The user's keys.
        header: The name of each column, or nothing.
        konect: The file is one of the KONECT archive, whose columns are the two ends, a weight and a time.
    """

    table: Table
    graph: Graph
    header: list[str]
    konect: bool

    def _name(self, column: int) -> str:
        """Return a column's name in lower case and without punctuation. It is empty if there is no header."""
        return plain_name(self.header[column]) if self.header else ""

    def _label(self, column: int) -> str:
        """Name a column in a message."""
        return label_of(self.header, column)

    def chosen_by(self, key: str, wanted: Column) -> int:
        """Return the place of the column that one of the user's keys gives, by name or by number from 1."""
        table = self.table
        if isinstance(wanted, int):
            if wanted > table.width:
                raise InputError(f"graph.{key}: {table.path} has no column {wanted}; it has {table.width}.")
            return wanted - 1
        if wanted in self.header:
            return self.header.index(wanted)
        hint = "It has no header, so give a number, from 1."
        if self.header:
            hint = suggest(wanted, filter(None, self.header))
        raise InputError(f"graph.{key}: {table.path} has no column '{wanted}'. {hint}")

    def ends(self, weight: int | None) -> EndColumns:
        """Return the columns of the ends, given that of the weights if the user chose it."""
        if self.graph.columns:
            source, target = (self.chosen_by("columns", column) for column in self.graph.columns)
            if source == target:
                raise InputError(
                    f"graph.columns: both are {self._label(source)} of {self.table.path}. Give two columns."
                )
            return source, target
        names = self.header
        if not names and self.table.above:
            names = self.table.above[-1].cells
        return named_ends(names, surely_header=bool(self.header)) or self._ends_by_order(weight)

    def _ends_by_order(self, weight: int | None) -> EndColumns:
        """Return the first two columns that can hold ids, unless another reading is plausible too."""
        table = self.table
        first = table.left
        if self.header and not self.header[first] and table.filled_width > 2:
            first += 1  # past the row names
        plain = (first, first + 1)
        if table.width == first + 2 or self.konect:
            return plain
        columns = range(first, table.width)
        candidates = [column for column in columns if column != weight and self._name(column) not in _NEVER_ENDS]
        if len(candidates) == 2:
            only_pair = (candidates[0], candidates[1])
            if only_pair == plain or weight in plain or look_like_ends(table, *only_pair):
                return only_pair
        self._refuse_rival_ends(plain, candidates)
        return plain

    def _refuse_rival_ends(self, plain: EndColumns, candidates: list[int]) -> None:
        """Refuse the plain reading if two other columns among the `candidates` may as well be the ends."""
        table = self.table
        if len(candidates) >= 2 and tuple(candidates[:2]) != plain:
            stranger = next(column for column in plain if column not in candidates)
            cause = f"{self._label(stranger)} does not seem to hold node ids"
            raise _doubt_of_ends(table, cause, rival=(candidates[0], candidates[1]), plain=plain)
        if self._first_may_count_rows(plain, candidates):
            cause = f"{self._label(plain[0])} may only count the rows"
            raise _doubt_of_ends(table, cause, rival=(candidates[1], candidates[2]), plain=plain)
        unnamed = [column for column in candidates if column not in plain]
        if rival := rival_ends(table, plain, unnamed):
            stranger = next(column for column in plain if column not in rival)
            cause = f"{self._label(stranger)} may hold times or labels, not node ids"
            raise _doubt_of_ends(table, cause, rival=rival, plain=plain)

    def _first_may_count_rows(self, plain: EndColumns, candidates: list[int]) -> bool:
        """Tell whether the first column may only number the rows, while the next two hold ids of one kind."""
        if not self.header or len(candidates) <= 2:
            return False
        cells = self.table.head_cells(plain[0])
        if len(cells) <= 2 or not is_counter(cells) or look_like_ends(self.table, *plain):
            return False
        kinds = {ColumnSample(self.table, column).kind for column in candidates[1:3]}
        return kinds in ({"whole"}, {"text"})

    def other_columns(self, ends: EndColumns) -> list[int]:
        """Return the columns besides the ends. If there is a header, those that it gives no name are left out."""
        others = [column for column in range(self.table.left, self.table.width) if column not in ends]
        if not self.header:
            return others
        return [column for column in others if self.header[column]]

    def direction(self, others: list[int]) -> int | None:
        """Return the one of the `others` columns that says whether each edge is directed, or None."""
        if not self.header:
            return None
        for column in others:
            name = self._name(column)
            words = {row.cell(column).lower() for row in self.table.survey} - {""}
            if name in ("type", "direction", "edgetype") and words & {"directed", "undirected"}:
                return column
            if name == "directed" and words and words <= set(ONE_WAY):
                return column
        return None

    def weight(self, ends: EndColumns, others: list[int]) -> int | None:
        """Work out which of the `others` columns holds the weights, and return it, or None if there are no weights.

        This is for when `graph.weight` is not set. A column with a usual name for weights is taken first. Failing that,
        a lone candidate after the ends is taken, unless a header calls it something else.

        Raises:
            InputError: If a column may hold weights or something else.
        """
        if self.graph.columns and not self.header:
            others = [column for column in others if self._may_be_unnamed_weight(column, ends)]
        if self.konect and not self.header:
            if others and not ColumnSample(self.table, others[0]).is_calendar_time:
                return others[0]
            return None
        named = self._named_as_weight(others)
        if len(named) == 1:
            return named[0]
        if self.header:
            others = [column for column in others if self._may_be_named_weight(column, ends)]
        if not others:
            return None
        if len(others) == 1 and self._is_weight_by_order(others[0], ends):
            self._refuse_times(others[0], ends)
            return others[0]
        raise self._unclear_weight_error(ends, others)

    def _named_as_weight(self, columns: list[int]) -> list[int]:
        """Return the columns that are called `weight`, or failing that, by another usual name for it."""
        exact = [column for column in columns if self._name(column) == "weight"]
        return exact or [column for column in columns if self._name(column) in WEIGHT_NAMES]

    def _may_be_unnamed_weight(self, column: int, ends: EndColumns) -> bool:
        """Tell whether a column without a name holds numbers, and is no clock that comes before the ends."""
        if not self.table.numeric[column]:
            return False
        return column > max(ends) or not _is_clock(self.table, column)

    def _may_be_named_weight(self, column: int, ends: EndColumns) -> bool:
        """Tell whether a column with a name holds numbers that are neither dates, times nor an index."""
        name = self._name(column)
        if name in _TIME_NAMES and _is_time(self.table, column, first_end=min(ends)):
            return False
        return self.table.numeric[column] and name not in _NEVER_WEIGHTS

    @property
    def _has_real_header(self) -> bool:
        """Whether a row of the table names the columns. A comment proves less, and pandas's 0, 1, 2 says nothing."""
        if not self.header or self.header is not self.table.header:
            return False
        return not counts_up(self.header[self.table.first_data_column :], 0)

    def _is_weight_by_order(self, column: int, ends: EndColumns) -> bool:
        """Tell whether a column stands after the ends, as weights do, with no name to say otherwise."""
        return column > max(ends) and not self._has_real_header and self._name(column) not in _TIME_NAMES

    def _refuse_times(self, column: int, ends: EndColumns) -> None:
        """Refuse to take a column as weights if it may hold the times at which the edges occurred."""
        table = self.table
        source, target = ends
        sample = ColumnSample(table, column)
        pairs = {(row.cell(source), row.cell(target)) for row in table.survey}
        triples = {(row.cell(source), row.cell(target), row.cell(column)) for row in table.survey}
        edges_recur = len(pairs) < len(triples) and self.graph.repeats != "sum"
        if sample.may_be_time or (edges_recur and sample.ascends):
            row = table.head[0]
            raise table.error(
                row.line,
                f"{self._label(column)} may hold times, such as {row.cell(column)}, not weights. "
                f"Set graph.weight = false if they are times, or graph.weight = {column + 1} if they are weights.",
            )

    def _unclear_weight_error(self, ends: EndColumns, candidates: list[int]) -> InputError:
        """Make the error that asks which of the `candidates` holds the weights, if any does."""
        table = self.table
        labels = [self._label(column).removeprefix("column ") for column in candidates[:_MOST_LISTED]]
        problem = (
            f"it is not clear whether a weight is in column {', '.join(labels)}. "
            "Set graph.weight to that column's name or number, or set graph.weight = false."
        )
        if not named_ends(self.header, surely_header=True):
            source, target = ends
            problem += f" The ends are taken from columns {source + 1} and {target + 1}; graph.columns chooses others."
        if not self.header and all(whole_number(cell) is not None for cell in table.head[0].cells):
            problem += (
                " If a row is not one edge, but a matrix's row or a node's neighbours, set graph.format."
                f" If the file is a mesh, {meshes.ADVICE}."
            )
        blamed = table.above[-1] if self._has_real_header else table.head[0]
        return table.error(blamed.line, problem)


def find_columns(table: Table, graph: Graph, konect: bool = False) -> Columns:
    """Find an edge list's columns, from the user's keys, then from their names, and last from their order.

    Raises:
        InputError: If a key names no column, or two readings are plausible.
    """
    header = _column_names(table, graph)
    finder = _ColumnFinder(table, graph, header, konect)
    weight = None
    if graph.weight:
        weight = finder.chosen_by("weight", graph.weight)
    ends = finder.ends(weight)
    if weight in ends:
        raise InputError(f"graph.weight: {label_of(header, weight)} of {table.path} holds node ids. Choose another.")
    others = finder.other_columns(ends)
    direction = None
    if graph.directed is None:
        direction = finder.direction(others)
    if graph.weight is None:
        weight = finder.weight(ends, others)
    return Columns(ends=ends, weight=weight, direction=direction, header=header)
