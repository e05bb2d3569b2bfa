"""A stencil's ghost cells: wrapped, mirrored, or continued in a straight line at an open end.

Corners follow the axes in order, as with numpy.pad. Fixed walls are laid once and never change.
"""

from typing import Any

import numpy as np

from gridfas.kernels.lattice.padded_tile import SEGMENT, PaddedTile
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler


def recipes(tile: PaddedTile, axis: int) -> np.ndarray:
    """Rows (source, inner, k) for each padded coordinate: its value is source + k·(source - inner)."""
    source = tile.folds(axis)
    table = np.stack([source, source, np.zeros_like(source)], axis=1)
    first, last = tile.rim, tile.rim + tile.box.shape[axis] - 1
    for high, edge, outwards in ((False, first, -1), (True, last, 1)):
        if (wall := tile.wall(axis, high)) and wall.kind == "open":
            for k in range(1, tile.rim + 1):
                table[edge + outwards * k] = edge, np.clip(edge - outwards, first, last), k
    return table[: last + tile.rim + 1]


def refresh_all(tile: PaddedTile, flat: np.ndarray) -> None:
    """Bring every ghost of one field up to date with the nodes."""
    for axis in range(tile.grid.ndim):
        values, table = np.moveaxis(tile.padded(flat), axis, 0), recipes(tile, axis)
        for at in (*range(tile.rim), *range(len(table) - tile.rim, len(table))):
            source, inner, k = table[at]
            edge = values[source].astype(float) if k else values[source]
            values[at] = edge + k * (edge - values[inner]) if k else edge


def ghost_puller(compiler: Compiler) -> Any:
    """A compiled function that refreshes the ghosts which one span is about to read.

    Their sources are within reach of the span too, so they hold the right time level.
    """
    reach, ndim = compiler.rule.reach, compiler.spec.topology.ndim
    reach_x, reach_y = reach * (ndim > 1), reach * (ndim > 2)

    @compiler.inline
    def copy(values: Array, recipe: Array, at: int, stride: int, row: int, low: int, high: int) -> None:
        source, inner, k = recipe[at, 0], recipe[at, 1], recipe[at, 2]
        if source != at:
            for cell in range(row + low, row + high):
                edge = values[cell + source * stride]
                line = np.float64(edge) + k * (np.float64(edge) - values[cell + inner * stride])
                values[cell + at * stride] = line if k else edge

    @compiler.inline
    def pull_with_corners(values: Array, tables: Any, strides: Any, x: int, y: int, low: int, high: int) -> None:
        along_x, along_y, along_z = tables
        first, last = max(low - reach, reach), min(high + reach, len(along_z) - reach)
        for near_x in range(x - reach_x, x + reach_x + 1):
            for near_y in range(y - reach_y, y + reach_y + 1):
                copy(values, along_x, near_x, strides[0], SEGMENT + along_y[near_y, 0] * strides[1], first, last)
            for near_y in range(y - reach_y, y + reach_y + 1):
                row = SEGMENT + near_x * strides[0]
                copy(values, along_y, near_y, strides[1], row, first, last)
                for side in range(2):
                    for z in range(last if side else low - reach, high + reach if side else first):
                        copy(values, along_z, z, 1, row + near_y * strides[1], 0, 1)

    @compiler.inline
    def pull_faces(values: Array, tables: Any, strides: Any, x: int, y: int, low: int, high: int) -> None:
        """All that a rule needs if it reads only its nearest neighbours along the axes."""
        for way in range(-1, 2, 2):
            if reach_x:
                copy(values, tables[0], x + way, strides[0], SEGMENT + y * strides[1], low, high)
            if reach_y:
                copy(values, tables[1], y + way, strides[1], SEGMENT + x * strides[0], low, high)
            copy(values, tables[2], high if way > 0 else low - 1, 1, SEGMENT + x * strides[0] + y * strides[1], 0, 1)

    pull_field = pull_with_corners if compiler.rule.moore or reach > 1 else pull_faces

    def also(slot: int, earlier: Any) -> Any:
        @compiler.inline
        def pull(fields: Any, tables: Any, strides: Any, x: int, y: int, low: int, high: int) -> None:
            earlier(fields, tables, strides, x, y, low, high)
            pull_field(fields[slot], tables, strides, x, y, low, high)

        return pull

    pull = compiler.inline(lambda fields, tables, strides, x, y, low, high: None)
    for slot, field in enumerate(compiler.rule.fields):
        if compiler.spec.topology.folded and not field.constant:
            pull = also(slot, pull)
    return pull
