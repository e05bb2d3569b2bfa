"""Share the steps of one tile among threads. This is Freeze-and-Shift again, in place.

A slab whose cuts are frozen narrows with every level. The wedge that this leaves around a cut is filled once the two
slabs beside it are done, and then they can go on. There are more slabs than threads, so that no thread need wait.
"""

import itertools
from typing import NamedTuple

from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.tiling import Tiling
from gridfas.rules.rule import Rule

_NODES_A_THREAD = 2**18  # with fewer, meeting would cost more than it saves
_THINNEST = 16  # rows for a thread, in units of reach
_EASY_DEPTHS = 8  # a thread has four slabs and not two, if each is then so many blocks thick


class Share(NamedTuple):
    """The cells from `low` up to `high` along one axis, and how far each end moves with a level.

    Cells beyond the axis's end are those at its start, across a seam.
    """

    low: int
    high: int
    low_slope: int = 0
    high_slope: int = 0


def tile_threads(rule: Rule, tiling: Tiling, cores: int) -> int:
    """How many of a worker's cores work on one tile. Only a stencil that is one tile, in 2D or 3D, uses several."""
    if not (rule.is_stencil and isinstance(tiling, LatticeTiling) and tiling.grid.ndim > 1 and tiling.tiles(0) == 1):
        return 1
    return max(min(cores, tiling.grid.shape[0] // (_THINNEST * rule.reach), tiling.grid.size // _NODES_A_THREAD), 1)


class Part(NamedTuple):
    """A slab or a wedge over some levels, and the numbers of the parts that must end before it starts."""

    share: Share
    levels: tuple[int, int]
    needs: list[int]


def slabs_and_wedges(rows: int, is_seam: bool, reach: int, depth: int, levels: int, threads: int) -> list[Part]:
    """The parts that take a tile of `rows` through `levels`, at most `depth` at a time."""
    count = threads * (4 if rows >= 4 * threads * _EASY_DEPTHS * depth * reach else 2)
    ends, depth = [rows * slab // count for slab in range(count + 1)], min(depth, rows // count // (2 * reach))
    parts, beside = list[Part](), [list[int]() for _ in range(count)]  # the latest wedges, by slab
    for first in range(0, levels, depth):
        span, slabs = (first, min(first + depth, levels)), len(parts)
        for (low, high), needs in zip(itertools.pairwise(ends), beside, strict=True):
            share = Share(low, high, reach * (is_seam or low > 0), -reach * (is_seam or high < rows))
            parts.append(Part(share, span, needs))
        beside = [[] for _ in range(count)]
        for cut in range(1, count + is_seam):
            for slab in (cut - 1, cut % count):
                beside[slab].append(len(parts))
            parts.append(Part(Share(ends[cut], ends[cut], -reach, reach), span, [slabs + cut - 1, slabs + cut % count]))
    return parts
