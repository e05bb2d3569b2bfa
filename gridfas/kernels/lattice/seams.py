"""Ghosts across a seam as copies of their nodes, so that a kernel can look across it with no table."""

from typing import Any

import numpy as np

from gridfas.kernels.lattice.padded_tile import SEGMENT, PaddedTile
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.rule import Rule

Seams = tuple[tuple[int, int, int, int], ...]
"""For each of three axes: its stride, its first node, its length, and how many cells its seam's ghosts copy."""


def seams_of(tile: PaddedTile) -> Seams:
    """No cell is copied without a seam, nor on any axis if one is so short that a node has several ghosts along it."""
    axes = [(tile.strides[axis], tile.pads[axis], tile.box.shape[axis], axis) for axis in range(tile.grid.axes)]
    short = any(tile.is_seam(axis) and length < 2 * tile.rim for _, _, length, axis in axes)
    seams = [(*place, tile.rim * (tile.is_seam(axis) and not short)) for *place, axis in axes]
    return (*seams, *[(1, 0, 0, 0)] * 3)[:3]  # type: ignore[return-value]


def fill_ghosts(tile: PaddedTile, flat: Array) -> None:
    """Copy the nodes beside each seam to their ghosts."""
    for axis, (_, first, length, depth) in enumerate(seams_of(tile)[: tile.grid.axes]):
        along = np.moveaxis(tile.padded(flat), axis, 0)
        along[first - depth : first] = along[first + length - depth : first + length]
        along[first + length : first + length + depth] = along[first : first + depth]


def copy_fields_across(tile: PaddedTile, rule: Rule, fields: tuple[Array, ...]) -> bool:
    """Fill the fields' ghosts, if that lets every event do without tables. Tells whether it does."""
    has_walls = any(tile.wall(axis, high) for axis in range(tile.grid.axes) for high in (False, True))
    if has_walls or rule.write_reach or not any(depth for *_, depth in seams_of(tile)):
        return False
    for flat in fields:
        fill_ghosts(tile, flat)
    return True


def ghost_visitor(compiler: Compiler, visit: Any) -> Any:
    """A compiled function (seams, index, what) that calls `visit(what, index, ghost)` for each ghost of a node."""

    @compiler.inline
    def way_to_ghost(seam: Any, rest: int) -> tuple[int, int]:
        """The offset to a node's ghost along one axis, or 0; and what is left of its index for the later axes."""
        stride, first, length, depth = seam
        place, left = divmod(np.uint32(rest), np.uint32(stride))
        way = int(place < first + depth) - int(place >= first + length - depth) if depth else 0
        return way * length * stride, np.int64(left)  # type: ignore[return-value]

    @compiler.inline
    def visit_ghosts(seams: Seams, index: int, what: Any) -> None:
        x, rest = way_to_ghost(seams[0], index - SEGMENT)
        y, rest = way_to_ghost(seams[1], rest)
        z, _ = way_to_ghost(seams[2], rest)
        crossed = corner = int(x != 0) + 2 * int(y != 0) + 4 * int(z != 0)
        while corner:  # each subset of the seams that the node lies beside
            visit(what, index, index + x * (corner & 1) + y * (corner >> 1 & 1) + z * (corner >> 2))
            corner = (corner - 1) & crossed

    return visit_ghosts
