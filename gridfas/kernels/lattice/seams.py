"""Keep the ghosts across a seam as copies of their nodes, so that a kernel can look across it with no table."""

from typing import Any, NamedTuple

import numpy as np

from gridfas.kernels.laid_out import FlatFields
from gridfas.kernels.lattice.padded_tile import SEGMENT, PaddedTile
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.rule import Rule


class Seam(NamedTuple):
    """One axis of a tile, and the ghosts that copy nodes across it."""

    stride: int
    first: int  # the padded coordinate of the first node
    length: int  # in nodes
    depth: int  # how many layers of ghosts at each end are copies; 0 without a seam


Seams = tuple[Seam, ...]
"""Always three, so that compiled code has one type for them. An axis that the lattice lacks has depth 0."""

_NO_AXIS = Seam(stride=1, first=0, length=0, depth=0)


def seams_of(tile: PaddedTile) -> Seams:
    """Describe a tile's seams. If one is so short that a node has several ghosts along it, nothing is copied at all."""
    axes = range(tile.grid.axes)
    any_is_short = any(tile.is_seam(axis) and tile.box.shape[axis] < 2 * tile.rim for axis in axes)
    seams = [_NO_AXIS] * 3
    for axis in axes:
        is_copied = tile.is_seam(axis) and not any_is_short
        seams[axis] = Seam(
            stride=tile.strides[axis],
            first=tile.pads[axis],
            length=tile.box.shape[axis],
            depth=tile.rim if is_copied else 0,
        )
    return tuple(seams)


def fill_ghosts(tile: PaddedTile, flat: Array) -> None:
    """Copy the nodes beside each seam to their ghosts."""
    for axis, seam in enumerate(seams_of(tile)[: tile.grid.axes]):
        along = np.moveaxis(tile.padded(flat), axis, 0)
        first = seam.first
        end = first + seam.length
        along[first - seam.depth : first] = along[end - seam.depth : end]
        along[end : end + seam.depth] = along[first : first + seam.depth]


def copy_fields_across(tile: PaddedTile, rule: Rule, fields: FlatFields) -> bool:
    """Fill the fields' ghosts across the seams, if that lets every event do without tables. Tell whether it does."""
    has_walls = any(side.wall for side in tile.sides())
    has_copies = any(seam.depth for seam in seams_of(tile))
    if has_walls or rule.write_reach or not has_copies:
        return False
    for flat in fields:
        fill_ghosts(tile, flat)
    return True


def ghost_visitor(compiler: Compiler, visit: Any) -> Any:
    """Build the function (seams, index, what) that calls `visit(what, index, ghost)` for each ghost of a node."""

    @compiler.inline
    def way_to_ghost(seam: Seam, rest: int) -> Any:
        """Return the offset to a node's ghost along one axis, or 0; and what is left of its index for later axes."""
        place, left = divmod(np.uint32(rest), np.uint32(seam.stride))
        way = 0
        if seam.depth:
            near_start = place < seam.first + seam.depth
            near_end = place >= seam.first + seam.length - seam.depth
            way = int(near_start) - int(near_end)  # 1, -1 or 0, without a branch
        return way * seam.length * seam.stride, np.int64(left)

    @compiler.inline
    def visit_ghosts(seams: Seams, index: int, what: Any) -> None:
        """Visit a node's ghost across each subset of the seams that it lies beside."""
        x, rest = way_to_ghost(seams[0], index - SEGMENT)
        y, rest = way_to_ghost(seams[1], rest)
        z, _ = way_to_ghost(seams[2], rest)
        beside = int(x != 0) + 2 * int(y != 0) + 4 * int(z != 0)  # a bit for each seam
        crossed = beside
        while crossed:
            ghost = index + x * (crossed & 1) + y * (crossed >> 1 & 1) + z * (crossed >> 2)
            visit(what, index, ghost)
            crossed = (crossed - 1) & beside  # the next smaller subset

    return visit_ghosts
