"""Work out ahead which cells of a stencil tile take which step, so that its kernel tests no cell.

A distance transform from the rim gives the level that each cell can reach. Each row is then cut, for every level, into
*spans*: runs of consecutive cells that all take that step.

Arrays have three axes here, the last contiguous. Nothing in this file depends on the model.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.fragments import INLINE

LOW, HIGH, NEXT = range(3)  # the columns of `SpanLists.spans`


class SpanLists(NamedTuple):
    """The spans of a tile, in a linked list for each row and level."""

    heads: np.ndarray  # by x, y and level, the number of the list's first span, which is the row's last
    spans: np.ndarray  # by number: the cells from LOW up to HIGH, and the NEXT span. Span 0 ends every list.
    cells: np.ndarray  # by level, how many cells take the step


@njit(**INLINE)
def _is_uniform(row: np.ndarray) -> bool:
    """Tell whether a row's values are all the same, as in a slab. Unlike the work on a row, this is vectorised."""
    first = row[0]
    differs = False
    for z in range(len(row)):
        differs |= row[z] != first
    return not differs


@njit(**INLINE)
def _lower_from_beside(row: np.ndarray, beside: np.ndarray) -> None:
    """Lower each cell of a row to one more than the least of the three cells that it touches in the row beside it."""
    last = len(row) - 1
    row[0] = min(row[0], min(beside[0], beside[min(1, last)]) + 1)
    row[last] = min(row[last], min(beside[last], beside[max(last - 1, 0)]) + 1)
    inner = row[1:]  # with views no index can be negative, and the loop is vectorised
    middle = beside[1:]
    right = beside[2:]
    for z in range(last - 1):
        inner[z] = min(inner[z], min(beside[z], middle[z], right[z]) + 1)


@compiled_once
def spread(distance: np.ndarray) -> None:
    """Lower each cell to the least of (another cell's value + the king's moves between them).

    This is a distance transform in two passes, one forwards and one backwards.
    """
    nx, ny, nz = distance.shape
    for way in (1, -1):
        for i in range(nx):
            x = i if way > 0 else nx - 1 - i
            for j in range(ny):
                y = j if way > 0 else ny - 1 - j
                row = distance[x, y]
                for dx, dy in ((-1, -1), (-1, 0), (-1, 1), (0, -1)):  # the rows beside it that this pass has done
                    if 0 <= x + way * dx < nx and 0 <= y + way * dy < ny:
                        _lower_from_beside(row, distance[x + way * dx, y + way * dy])
                if _is_uniform(row):
                    continue
                along = row[::way]
                least = along[0]
                for z in range(nz):
                    least = min(least + 1, along[z])
                    along[z] = least


@njit(**INLINE)
def _add_span(
    spans: np.ndarray, count: int, head: np.ndarray, cells: np.ndarray, level: int, low: int, high: int
) -> int:
    """Put a span at the head of a row's list for one level. `count` is the newest span's number; return the new one."""
    newest = np.uint64(count)
    at = np.uint64(level)
    # Most spans of a slab are alike. Sharing them keeps the list in the cache.
    if spans[newest, LOW] != low or spans[newest, HIGH] != high or spans[newest, NEXT] != head[at]:
        count += 1
        spans[count, LOW] = low
        spans[count, HIGH] = high
        spans[count, NEXT] = head[at]
    head[at] = count
    cells[at] += high - low
    return count


@compiled_once
def _fill_lists(
    start: np.ndarray, goal: np.ndarray, base: int, heads: np.ndarray, spans: np.ndarray, cells: np.ndarray
) -> None:
    """Fill the arrays of `SpanLists`, by a walk along each row.

    The levels from `low` up to `high` have a span open. Where the next cell takes other levels, spans end or begin.
    """
    levels = heads.shape[2]
    count = 0
    opened = np.zeros(levels, np.int32)  # where each level's open span began
    spans[0, :] = 0
    for x in range(start.shape[0]):
        for y in range(start.shape[1]):
            starts = start[x, y]
            goals = goal[x, y]
            head = heads[x, y]
            length = len(starts)
            stride = length if _is_uniform(starts) and _is_uniform(goals) else 1
            low = high = 0
            for z in range(0, length + 1, stride):
                new_low = new_high = 0  # past the row's end, every span closes
                if z < length:
                    new_low = min(max(starts[z] - base, 0), levels)
                    new_high = min(max(goals[z] - base, new_low), levels)
                if new_low == low and new_high == high:
                    continue
                for level in range(low, min(high, new_low)):
                    count = _add_span(spans, count, head, cells, level, opened[level], z)
                for level in range(max(low, new_high), high):
                    count = _add_span(spans, count, head, cells, level, opened[level], z)
                for level in range(new_low, min(new_high, low)):
                    opened[level] = z
                for level in range(max(new_low, high), new_high):
                    opened[level] = z
                low, high = new_low, new_high


def list_spans(start: np.ndarray, goal: np.ndarray, base: int, levels: int) -> SpanLists:
    """List, for each row and each of so many levels from `base`, the runs of cells with start ≤ level < goal."""
    nx, ny, nz = start.shape
    most_in_a_row = min(2 * (levels + nz), levels * nz)
    lists = SpanLists(
        heads=np.zeros((nx, ny, levels), np.int32),
        spans=np.empty((nx * ny * most_in_a_row + 1, 3), np.int32),  # mostly untouched
        cells=np.zeros(levels, np.int64),
    )
    _fill_lists(start, goal, base, lists.heads, lists.spans, lists.cells)
    return lists
