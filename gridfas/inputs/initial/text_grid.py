"""A lattice's initial values in a text table, with a row for each x."""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import InputError
from gridfas.inputs.cells import counts_up
from gridfas.inputs.initial.labelled import sublattice_order
from gridfas.inputs.table_text import Hints, Row
from gridfas.inputs.tables import Table

log = logging.getLogger("gridfas")


def _is_counter(cells: list[str]) -> bool:
    return len(cells) > 1 and (counts_up(cells, 0) or counts_up(cells, 1))


def _without_labels(table: Table, rows: list[Row], shape: tuple[int, ...], name: str) -> list[Row]:
    """Drop the labels of rows and columns. Where they are numbers, only the lattice's shape tells them from values."""
    height, width = (shape[0], 1) if len(shape) == 1 else (math.prod(shape[:-1]), shape[-1])
    if len(shape) == 1 and len(rows) == height and name in table.header and not table.short_header:
        return [Row(row.line, [row.cell(table.header.index(name))]) for row in rows]
    rows = [Row(row.line, row.cells[table.left :]) for row in rows]
    if len(rows) == height + 1 and not table.header and counts_up(rows[0].cells[-width:], 0):
        log.info("%s, line %d: the numbers from 0 are taken as a header.", table.path, rows[0].line)
        rows = rows[1:]
    labels = [row.cell(0) for row in rows]
    worded = bool(table.header) and all(table.number(label) is None for label in labels)
    if table.has_row_names or worded:
        return [Row(row.line, row.cells[1:]) for row in rows]
    if len(rows) == height and len(rows[0].cells) == width + 1 and _is_counter(labels):
        log.info("%s: the first column counts the rows, and is taken as their labels.", table.path)
        return [Row(row.line, row.cells[1:]) for row in rows]
    return rows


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
    table = Table.read(path, Hints())
    table = table.as_one_column() if len(shape) == 1 else table
    if not (rows := list(table.rows())):
        raise InputError(f"{path} holds no data.")
    rows = _without_labels(table, rows, shape, name)
    values = []
    for line, cells in rows:
        values.append(table.numbers(line, cells))
        if len(cells) != len(rows[0].cells):
            first = f"{len(rows[0].cells)} on line {rows[0].line}"
            raise table.error(line, f"there are {len(cells)} values here, but {first}.")
    array = np.array(values)
    columns = list(table.header[-array.shape[1] :])
    if len(columns) == array.shape[1] and not set(columns).isdisjoint(sublattices):
        array = array[:, sublattice_order(columns, sublattices, path)]
    if len(shape) == 1 and 1 in array.shape:
        return array.ravel()
    return array.reshape(shape) if len(shape) == 3 and array.shape == (shape[0] * shape[1], shape[2]) else array
