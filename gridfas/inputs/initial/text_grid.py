"""Read a lattice's initial values from a text table, with a row for each x."""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import InputError
from gridfas.inputs.cells import counts_up, is_counter
from gridfas.inputs.initial.labelled import sublattice_order
from gridfas.inputs.table_text import Hints, Row
from gridfas.inputs.tables import Table

log = logging.getLogger("gridfas")


def _table_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the rows and columns that a lattice needs: one column for a chain, and else its last axis across."""
    if len(shape) == 1:
        return shape[0], 1
    return math.prod(shape[:-1]), shape[-1]


def _from_column(rows: list[Row], first: int) -> list[Row]:
    """Return the rows without their cells before column `first`."""
    return [Row(row.line, row.cells[first:]) for row in rows]


def _without_labels(table: Table, rows: list[Row], shape: tuple[int, ...]) -> list[Row]:
    """Drop the labels of rows and columns. Where they are numbers, only the lattice's shape tells them from values."""
    height, width = _table_shape(shape)
    rows = _from_column(rows, table.left)
    has_extra_row = len(rows) == height + 1 and not table.header
    if has_extra_row and counts_up(rows[0].cells[-width:], 0):
        log.info("%s, line %d: the numbers from 0 are taken as a header.", table.path, rows[0].line)
        rows = rows[1:]
    first_column = [row.cell(0) for row in rows]
    has_text_labels = bool(table.header) and not any(map(table.is_number, first_column))
    if table.has_row_names or has_text_labels:
        return _from_column(rows, 1)
    has_extra_column = len(rows) == height and len(rows[0].cells) == width + 1
    if has_extra_column and height > 1 and is_counter(first_column):
        log.info("%s: the first column counts the rows, and is taken as their labels.", table.path)
        return _from_column(rows, 1)
    return rows


def _rows_of_values(table: Table, shape: tuple[int, ...], name: str) -> list[Row]:
    """Return the rows with only their values: for a chain, the column of this name if there is one."""
    rows = list(table.rows())
    if not rows:
        raise InputError(f"{table.path} holds no data.")
    has_row_per_node = len(shape) == 1 and len(rows) == shape[0]
    if has_row_per_node and name in table.header and not table.short_header:
        column = table.header.index(name)
        return [Row(row.line, [row.cell(column)]) for row in rows]
    return _without_labels(table, rows, shape)


def _numbers_in(table: Table, rows: list[Row]) -> NDArray[np.float64]:
    """Return the rows as an array of numbers, and refuse rows of different lengths."""
    first = rows[0]
    values = []
    for line, cells in rows:
        values.append(table.numbers(line, cells))
        if len(cells) != len(first.cells):
            raise table.error(line, f"there are {len(cells)} values here, but {len(first.cells)} on line {first.line}.")
    return np.array(values)


def read_grid(path: str, shape: tuple[int, ...], name: str, sublattices: tuple[str, ...] = ()) -> NDArray[np.float64]:
    """Read a table of numbers, and give it the lattice's shape if it has as many rows and columns as that needs.

    Args:
        path: The file.
        shape: The lattice's shape.
        name: The column to take, if the lattice is a chain and a header has this name.
        sublattices: The names along the last axis, if the lattice has them. A header may list them in any order.

    Raises:
        InputError: If a cell is not a number, or the rows differ in length.
    """
    is_chain = len(shape) == 1
    table = Table.read(path, Hints())
    if is_chain:
        table = table.as_one_column()
    array = _numbers_in(table, _rows_of_values(table, shape, name))
    width = array.shape[1]
    column_names = table.header[-width:]
    names_a_sublattice = any(column in sublattices for column in column_names)
    if names_a_sublattice and len(column_names) == width:
        array = array[:, sublattice_order(column_names, sublattices, path)]
    if is_chain and 1 in array.shape:
        return array.ravel()
    if len(shape) == 3 and array.shape == _table_shape(shape):
        return array.reshape(shape)
    return array
