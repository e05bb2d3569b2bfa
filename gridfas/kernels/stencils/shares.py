"""Share the steps of one tile among threads. This is Freeze-and-Shift again, in place.

A range of rows whose cuts are frozen narrows with every level, which makes it a *trapezoid*. The *wedge* that this
leaves around a cut is filled once the two trapezoids beside it are done, and then they can go on. There are more
trapezoids than threads, so that no thread need wait.
"""

from typing import NamedTuple

from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.tiling import Tiling
from gridfas.rules.rule import Rule

_NODES_A_THREAD = 2**18  # with fewer, meeting would cost more than it saves
_THINNEST = 16  # rows for a thread, in units of reach
_EASY_DEPTHS = 8  # a thread has four trapezoids and not two, if each is then so many blocks thick


class Share(NamedTuple):
    """The cells from `low` up to `high` along one axis, and how far each end moves with a level.

    Cells beyond the axis's end are those at its start, across a seam.
    """

    low: int
    high: int
    low_slope: int = 0
    high_slope: int = 0


def tile_threads(rule: Rule, tiling: Tiling, cores: int) -> int:
    """Count the worker's cores that work on one tile. Only a stencil that is one tile, in 2D or 3D, uses several."""
    if not (rule.is_stencil and isinstance(tiling, LatticeTiling)):
        return 1
    grid = tiling.grid
    if grid.ndim == 1 or tiling.tiles(0) > 1:
        return 1
    by_rows = grid.shape[0] // (_THINNEST * rule.reach)
    by_nodes = grid.size // _NODES_A_THREAD
    return max(min(cores, by_rows, by_nodes), 1)


class Part(NamedTuple):
    """A trapezoid or a wedge, which one thread takes through some levels."""

    share: Share  # its rows
    levels: tuple[int, int]  # from the first up to the second
    needs: list[int]  # the numbers of the parts that must end before it starts


def trapezoids_and_wedges(rows: int, is_seam: bool, reach: int, depth: int, levels: int, threads: int) -> list[Part]:
    """List the parts that take a tile of `rows` through `levels`, at most `depth` at a time.

    `is_seam` says whether the last row meets the first, which makes one more cut.
    """
    has_rows_to_spare = rows >= 4 * threads * _EASY_DEPTHS * depth * reach
    trapezoids = threads * (4 if has_rows_to_spare else 2)
    depth = min(depth, rows // trapezoids // (2 * reach))  # no trapezoid may narrow to less than nothing
    ends = [rows * trapezoid // trapezoids for trapezoid in range(trapezoids + 1)]
    cuts = range(1, trapezoids + 1) if is_seam else range(1, trapezoids)
    parts: list[Part] = []
    wedges_beside: list[list[int]] = [[] for _ in range(trapezoids)]  # the latest, for each trapezoid
    for first in range(0, levels, depth):
        span = (first, min(first + depth, levels))
        first_trapezoid = len(parts)
        for trapezoid in range(trapezoids):
            low = ends[trapezoid]
            high = ends[trapezoid + 1]
            low_slope = reach if is_seam or low > 0 else 0
            high_slope = -reach if is_seam or high < rows else 0
            parts.append(Part(Share(low, high, low_slope, high_slope), span, wedges_beside[trapezoid]))
        wedges_beside = [[] for _ in range(trapezoids)]
        for cut in cuts:
            below = cut - 1
            above = cut % trapezoids
            wedges_beside[below].append(len(parts))
            wedges_beside[above].append(len(parts))
            wedge = Share(ends[cut], ends[cut], -reach, reach)
            parts.append(Part(wedge, span, [first_trapezoid + below, first_trapezoid + above]))
    return parts
