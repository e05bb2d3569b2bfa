"""Read a graph's initial values from a text table, with a row for each node."""

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.cells import is_counter
from gridfas.inputs.graphs.names import Names
from gridfas.inputs.initial.recipes import first_invalid
from gridfas.inputs.table_text import Hints
from gridfas.inputs.tables import Table
from gridfas.rules.rule import FieldSpec

_ID_NAMES = ("node", "id", "name")


def _read_table(path: str, field: FieldSpec, names: Names) -> Table:
    """Lay out a table of ids and values, and refuse one without data or with a node's row among its titles."""

    def is_header(cells: list[str]) -> bool:
        """Tell whether one of the first two cells is a usual name for a column of ids, and is not itself an id."""
        if len(cells) < 2:
            return False
        return any(cell.lower() in _ID_NAMES and names.find(cell) is None for cell in cells[:2])

    hints = Hints(is_header=is_header, marked_words=names.has_marked_words, labels=field.labels)
    table = Table.read(path, hints, strict=True)
    for row in table.above:
        if names.find(row.cell(table.left)) is not None:
            raise table.error(row.line, f"expected a node's id and a plain number, not {shown(row.cells)}.")
    if not table.head:
        raise InputError(f"{path} holds no values. Each line needs a node's id and its value.")
    return table


def _column_named(table: Table, *wanted: str) -> int | None:
    """Return the column that bears the first of the `wanted` names that the header has, in any case, or None."""
    header = [name.lower() for name in table.header]
    for name in wanted:
        if name.lower() in header:
            return header.index(name.lower())
    return None


def _columns(table: Table) -> range:
    """Return the columns that may hold ids or values, which are at least two."""
    return range(table.left, max(table.width, table.left + 2))


def _named_value_column(table: Table, field: FieldSpec, variable: str | None) -> int | None:
    """Return the column named `variable` or else as the field, or None if the table is just ids and values."""
    wanted = variable or field.name
    column = _column_named(table, wanted)
    if column is not None:
        return column
    width = table.filled_width
    if table.has_row_names and _column_named(table, *_ID_NAMES) is not None:
        width -= 1  # the row names are only an index
    if variable is None and width <= 2:
        return None
    raise InputError(
        f"{table.path} has no column '{wanted}'. {suggest(wanted, filter(None, table.header))} "
        'Name the columns in a header, and choose one with { file = "…", variable = "…" }.'
    )


def _lists_nodes(cells: list[str], names: Names) -> bool:
    """Tell whether each cell is the id of a different node."""
    places = {names.find(cell) for cell in cells}
    return None not in places and len(places) == len(cells)


def _unnamed_id_column(table: Table, value_column: int | None, names: Names) -> int:
    """Return the column of ids where no name shows it: the first, unless that only counts the rows.

    Raises:
        InputError: If two columns may hold the ids.
    """
    first, *others = [column for column in _columns(table) if column != value_column]
    first_cells = table.head_cells(first)
    if value_column is None or not is_counter(first_cells):
        return first
    # The first column may only count the rows, as a data frame's index does.
    rivals = []
    for column in others:
        cells = table.head_cells(column)
        if cells != first_cells and _lists_nodes(cells, names):
            rivals.append(column)
    if not rivals:
        return first
    if len(rivals) == 1 and not _lists_nodes(first_cells, names):
        return rivals[0]
    raise table.error(
        table.above[-1].line,
        f"the ids may be in column {first + 1} or in column {rivals[0] + 1}. Name the right one 'node'.",
    )


def _find_columns(table: Table, field: FieldSpec, variable: str | None, names: Names) -> tuple[int, int]:
    """Return the column of the ids, and that of the values."""
    id_column = _column_named(table, *_ID_NAMES)
    if id_column is not None:
        table.refuse_short_header()
    value_column = _named_value_column(table, field, variable)
    if id_column is None:
        id_column = _unnamed_id_column(table, value_column, names)
    if value_column is None:
        value_column = max(column for column in range(_columns(table).stop) if column != id_column)
    return id_column, value_column


def _not_a_value_error(table: Table, line: int, cell: str, field: FieldSpec) -> InputError:
    """Make the error for a cell that is neither a number nor one of the field's species."""
    if field.labels:
        return table.error(line, f"{shown(cell)} is not a species. {suggest(cell, field.labels)}")
    return table.error(line, f"{shown(cell)} is not a plain number, such as 1234.5.")


def _may_have_decimal_comma(table: Table, cells: list[str], value_column: int) -> bool:
    """Tell whether a row runs on beyond its header with digits that may be the decimals of its value, as in `a,0,5`."""
    if table.delimiter != "," or not table.header or len(cells) <= max(len(table.header), value_column + 1):
        return False
    return cells[value_column + 1].isdigit() and cells[-1].isdigit()


def read_values_by_id(path: str, field: FieldSpec, variable: str | None, names: Names) -> dict[int, float]:
    """Read a table of node ids and values, and return each listed node's value by its place in the graph.

    The values are in the column called `variable`, or else in the one named as the field, or else beside the ids in a
    table of two columns. A node may be listed again with the same value.

    Raises:
        InputError: If a column is unclear, an id is unknown or has two values, or the field cannot hold a value.
    """
    table = _read_table(path, field, names)
    id_column, value_column = _find_columns(table, field, variable, names)
    fewest_cells = max(id_column, value_column) + 1
    values: dict[int, float] = {}
    lines: dict[int, int] = {}
    for line, cells in table.rows():
        is_too_long = len(cells) > table.width and not table.header
        if len(cells) < fewest_cells or is_too_long:
            raise table.error(line, f"expected a node's id and its value, not {shown(cells)}.")
        if _may_have_decimal_comma(table, cells, value_column):
            raise table.error(line, f"{shown(cells)} has more cells than the header. Write decimals with a point.")
        name = cells[id_column]
        try:
            place = names.place(name)
        except InputError as error:
            raise table.error(line, str(error)) from None
        value = table.number(cells[value_column])
        if value is None:
            raise _not_a_value_error(table, line, cells[value_column], field)
        if place in values and values[place] != value:
            raise table.error(line, f"node {shown(name)} has another value on line {lines[place]}. Remove one.")
        values[place] = value
        lines[place] = line
    if invalid := first_invalid(field, np.array(list(values.values()))):
        (index,) = invalid.position
        place = list(values)[index]
        raise table.error(lines[place], f"{field.name} must be {invalid.requirement}, not {values[place]:g}.")
    return values
