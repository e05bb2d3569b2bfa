"""A graph's initial values in a text table, with a row for each node."""

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.cells import counts_up
from gridfas.inputs.graphs.names import Names
from gridfas.inputs.initial.recipes import first_invalid
from gridfas.inputs.table_text import Hints
from gridfas.inputs.tables import Table
from gridfas.rules.rule import FieldSpec

_ID_NAMES = ("node", "id", "name")


def _value_column(table: Table, header: list[str], field: FieldSpec, variable: str | None) -> int | None:
    """Return the column that bears the wanted name, or None if the table is just ids and values."""
    wanted = variable or field.name
    if wanted.lower() in header:
        return header.index(wanted.lower())
    indexed = table.has_row_names and any(name in header for name in _ID_NAMES)
    if variable is None and table.width - table.left - indexed <= 2:
        return None
    raise InputError(
        f"{table.path} has no column '{wanted}'. {suggest(wanted, filter(None, table.header))} "
        'Name the columns in a header, and choose one with { file = "…", variable = "…" }.'
    )


def _id_column(table: Table, header: list[str], values: int | None, names: Names) -> int:
    if (named := next((header.index(name) for name in _ID_NAMES if name in header), None)) is not None:
        return named
    first, *others = [at for at in range(table.left, max(table.width, table.left + 2)) if at != values]
    labels = [row.cell(first) for row in table.head]
    if values is None or not (counts_up(labels, 0) or counts_up(labels, 1)):
        return first

    def lists_nodes(column: int) -> bool:
        places = {names.find(row.cell(column)) for row in table.head}
        return None not in places and len(places) == len(table.head)

    # The first column may only count the rows, as a data frame's index does.
    rivals = [at for at in others if lists_nodes(at) and [row.cell(at) for row in table.head] != labels]
    if len(rivals) == 1 and not lists_nodes(first):
        return rivals[0]
    if rivals:
        raise table.error(
            table.above[-1].line,
            f"the ids may be in column {first + 1} or in column {rivals[0] + 1}. Name the right one 'node'.",
        )
    return first


def read_values_by_id(path: str, field: FieldSpec, variable: str | None, names: Names) -> dict[int, float]:
    """Read a field's values, by each node's place in the graph.

    Raises:
        InputError: If a column is unclear, an id is unknown or repeated, or the field cannot hold a value.
    """

    def is_header(cells: list[str]) -> bool:
        return len(cells) > 1 and any(cell.lower() in _ID_NAMES and names.find(cell) is None for cell in cells[:2])

    table = Table.read(
        path, Hints(is_header=is_header, marked_words=names.has_marked_words, labels=field.labels), strict=True
    )
    for row in table.above:
        if names.find(row.cell(table.left)) is not None:
            raise table.error(row.line, f"expected a node's id and a plain number, not {shown(row.cells)}.")
    if not table.head:
        raise InputError(f"{path} holds no values. Each line needs a node's id and its value.")
    header = [name.lower() for name in table.header]
    if any(name in header for name in _ID_NAMES):
        table.refuse_short_header()
    column = _value_column(table, header, field, variable)
    ids = _id_column(table, header, column, names)
    if column is None:
        column = max(at for at in range(max(table.width, table.left + 2)) if at != ids)
    values: dict[int, float] = {}
    lines: dict[int, int] = {}
    for line, cells in table.rows():
        if len(cells) <= max(ids, column) or (len(cells) > table.width and not header):
            raise table.error(line, f"expected a node's id and its value, not {shown(cells)}.")
        try:
            place = names.place(cells[ids])
        except InputError as error:
            raise table.error(line, str(error)) from None
        if (value := table.number(cells[column])) is None:
            wanted = (
                f"a species. {suggest(cells[column], field.labels)}"
                if field.labels
                else "a plain number, such as 1234.5."
            )
            raise table.error(line, f"{shown(cells[column])} is not {wanted}")
        if place in values and values[place] != value:
            raise table.error(line, f"node {shown(cells[ids])} has another value on line {lines[place]}. Remove one.")
        values[place], lines[place] = value, line
    if broken := first_invalid(field, np.array(list(values.values()))):
        place = list(values)[broken[0][0]]
        raise table.error(lines[place], f"{field.name} must be {broken[1]}, not {values[place]:g}.")
    return values
