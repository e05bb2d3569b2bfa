"""Keep a stencil's ghost cells up to date with its nodes.

Across a seam a ghost copies a node. Beyond a wall it follows that wall's `GhostFormula`; if the wall has none, the
ghost is laid once and never changes. A table for each axis holds all this. Corners follow the axes in order, as with
numpy.pad.
"""

from typing import Any

import numpy as np

from gridfas.kernels.lattice.padded_tile import SEGMENT, PaddedTile
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler

SOURCE, INNER, WEIGHT, SLOPE = range(4)  # the columns of a ghost table, which are those of a `GhostFormula`
NO_AXIS = np.array([[0, 0, 1, 0]], np.int64)  # the ghost table of an axis that the lattice lacks


def ghost_table(tile: PaddedTile, axis: int) -> np.ndarray:
    """Make the table that has a formula for each padded coordinate of an axis, with nodes as padded coordinates too.

    A node, and a ghost that follows no node, is its own source.
    """
    length = tile.box.shape[axis]
    sources = tile.wrapped(axis)[: length + 2 * tile.rim]
    table = np.stack([sources, sources, np.ones_like(sources), np.zeros_like(sources)], axis=1)
    for side in tile.ends(axis):
        if side.wall is None:
            continue
        for depth in range(1, tile.rim + 1):
            formula = side.wall.ghost_formula(depth, length)
            if formula is not None:
                source = tile.from_side(side, formula.source)
                inner = tile.from_side(side, formula.inner)
                table[tile.from_side(side, -depth)] = source, inner, formula.weight, formula.slope
    return table


def follows_nodes(table: np.ndarray) -> bool:
    """Tell whether any ghost in a table follows a node, and so must be refreshed."""
    return bool((table[:, SOURCE] != np.arange(len(table))).any())


def refresh_ghosts(tile: PaddedTile, flat: np.ndarray) -> None:
    """Bring every ghost of one field up to date with the nodes."""
    for axis in range(tile.grid.ndim):
        values = np.moveaxis(tile.padded(flat), axis, 0)
        table = ghost_table(tile, axis)
        low_ghosts = range(tile.rim)
        high_ghosts = range(len(table) - tile.rim, len(table))
        for ghost in (*low_ghosts, *high_ghosts):
            source, inner, weight, slope = table[ghost]
            if weight == 1 and slope == 0:
                values[ghost] = values[source]
            else:
                edge = values[source].astype(float)
                values[ghost] = weight * edge + slope * (edge - values[inner])


def _run_refresher(compiler: Compiler) -> Any:
    """Build the function that refreshes a run of cells which all have the same padded coordinate on one axis."""

    @compiler.inline
    def refresh_run(values: Array, table: Array, at: int, stride: int, row: int, low: int, high: int) -> None:
        """Refresh the cells from `low` up to `high` of a row, if the coordinate `at` is a ghost that follows nodes.

        `table` and `stride` are those of the axis, and `row` is where the row would start if that coordinate were 0.
        """
        source = table[at, SOURCE]
        if source == at:
            return
        inner = table[at, INNER]
        weight = table[at, WEIGHT]
        slope = table[at, SLOPE]
        if weight == 1 and slope == 0:
            for cell in range(row + low, row + high):
                values[cell + at * stride] = values[cell + source * stride]
        else:
            for cell in range(row + low, row + high):
                edge = np.float64(values[cell + source * stride])
                values[cell + at * stride] = weight * edge + slope * (edge - values[cell + inner * stride])

    return refresh_run


def _field_refresher(compiler: Compiler) -> Any:
    """Build the function that refreshes one field's ghosts around the cells from `low` up to `high` of row (x, y)."""
    refresh_run = _run_refresher(compiler)
    reach = compiler.rule.reach
    ndim = compiler.spec.topology.ndim
    reach_x = reach if ndim > 1 else 0
    reach_y = reach if ndim > 2 else 0

    @compiler.inline
    def with_corners(values: Array, tables: Any, strides: Any, x: int, y: int, low: int, high: int) -> None:
        """Refresh every ghost within reach of the span, one axis after another."""
        along_x, along_y, along_z = tables
        stride_x, stride_y = strides
        first = max(low - reach, reach)  # from here up to `last`, the cells in reach are no ghosts along z
        last = min(high + reach, len(along_z) - reach)
        for near_x in range(x - reach_x, x + reach_x + 1):
            for near_y in range(y - reach_y, y + reach_y + 1):
                source_row = SEGMENT + along_y[near_y, SOURCE] * stride_y
                refresh_run(values, along_x, near_x, stride_x, source_row, first, last)
            for near_y in range(y - reach_y, y + reach_y + 1):
                layer = SEGMENT + near_x * stride_x
                refresh_run(values, along_y, near_y, stride_y, layer, first, last)
                for is_high in range(2):  # a loop compiles the call only once
                    begin, end = (last, high + reach) if is_high else (low - reach, first)
                    for z in range(begin, end):
                        refresh_run(values, along_z, z, 1, layer + near_y * stride_y, 0, 1)

    @compiler.inline
    def faces_only(values: Array, tables: Any, strides: Any, x: int, y: int, low: int, high: int) -> None:
        """Refresh the ghosts beside the span, which is enough for a rule that reads only its nearest neighbours."""
        along_x, along_y, along_z = tables
        stride_x, stride_y = strides
        for way in range(-1, 2, 2):
            if reach_x:
                refresh_run(values, along_x, x + way, stride_x, SEGMENT + y * stride_y, low, high)
            if reach_y:
                refresh_run(values, along_y, y + way, stride_y, SEGMENT + x * stride_x, low, high)
            z = high if way > 0 else low - 1
            refresh_run(values, along_z, z, 1, SEGMENT + x * stride_x + y * stride_y, 0, 1)

    reads_corners = compiler.rule.moore or reach > 1
    return with_corners if reads_corners else faces_only


def ghost_refresher(compiler: Compiler) -> Any:
    """Build the function that refreshes the ghosts which one span is about to read, in every changing field.

    It takes (fields, tables, strides, x, y, low, high), in padded coordinates. The ghosts' sources are within reach of
    the span too, so they hold the right time level.
    """
    refresh_field = _field_refresher(compiler)

    def and_field(slot: int, refresh_earlier: Any) -> Any:
        """Extend a function by one more field. Fields differ in type, so Numba cannot loop over them."""

        @compiler.inline
        def refresh(fields: Any, tables: Any, strides: Any, x: int, y: int, low: int, high: int) -> None:
            """Refresh the ghosts around a span in the earlier fields, and then in this one."""
            refresh_earlier(fields, tables, strides, x, y, low, high)
            refresh_field(fields[slot], tables, strides, x, y, low, high)

        return refresh

    refresh = compiler.inline(lambda fields, tables, strides, x, y, low, high: None)
    for slot, field in enumerate(compiler.rule.fields):
        if compiler.spec.topology.folded and not field.constant:
            refresh = and_field(slot, refresh)
    return refresh
