"""Work out ahead which cells of a stencil tile take which step, so that its kernel tests no cell.

Arrays have three axes here, the last contiguous. Nothing in this file depends on the model.
"""

import numpy as np
from numba import njit

from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.fragments import INLINE


@njit(**INLINE)
def _is_level(row: np.ndarray) -> bool:
    """Whether a row's values are all the same, as they are in a slab. Unlike the work on a row, this is vectorised."""
    differs, first = False, row[0]
    for z in range(len(row)):
        differs |= row[z] != first
    return not differs


@compiled_once
def spread(distance: np.ndarray) -> None:
    """Lower each cell to the least of (another cell's value + the king's moves between them)."""
    nx, ny, nz = distance.shape
    for way in (1, -1):
        for i in range(nx):
            x = i if way > 0 else nx - 1 - i
            for j in range(ny):
                y = j if way > 0 else ny - 1 - j
                row = distance[x, y]
                for dx, dy in ((-1, -1), (-1, 0), (-1, 1), (0, -1)):
                    if 0 <= x + way * dx < nx and 0 <= y + way * dy < ny:
                        done = distance[x + way * dx, y + way * dy]
                        row[0] = min(row[0], min(done[0], done[min(1, nz - 1)]) + 1)
                        row[nz - 1] = min(row[nz - 1], min(done[nz - 1], done[max(nz - 2, 0)]) + 1)
                        inner, left, middle, right = row[1:], done, done[1:], done[2:]
                        for z in range(nz - 2):
                            inner[z] = min(inner[z], min(left[z], middle[z], right[z]) + 1)
                along, least = row[::way], row[::way][0]
                for z in range(0 if _is_level(row) else nz):
                    least = min(least + 1, along[z])
                    along[z] = least


@njit(**INLINE)
def _close(spans: np.ndarray, count: int, head: np.ndarray, cells: np.ndarray, level: int, low: int, high: int) -> int:
    last, at = np.uint64(count), np.uint64(level)
    # Most spans of a slab are alike. Sharing them keeps the list in the cache.
    if spans[last, 0] != low or spans[last, 1] != high or spans[last, 2] != head[at]:
        count += 1
        spans[count, 0], spans[count, 1], spans[count, 2] = low, high, head[at]
    head[at] = count
    cells[at] += high - low
    return count


@compiled_once
def list_spans(
    start: np.ndarray, goal: np.ndarray, base: int, heads: np.ndarray, spans: np.ndarray, cells: np.ndarray
) -> None:
    """For each row and each level from `base`, the runs of cells with start ≤ level < goal.

    `heads[x, y, level]` is the row's last span, a span is (from, to, the one before or 0), and
    `cells[level]` counts them all.
    """
    levels, count = heads.shape[2], 0
    opened = np.zeros(levels, np.int32)
    spans[0, :] = 0  # the empty span, which ends every list
    for x in range(start.shape[0]):
        for y in range(start.shape[1]):
            starts, goals, head = start[x, y], goal[x, y], heads[x, y]
            low = high = 0
            for z in range(0, len(starts) + 1, len(starts) if _is_level(starts) and _is_level(goals) else 1):
                new_low = new_high = 0
                if z < len(starts):
                    new_low = min(max(starts[z] - base, 0), levels)
                    new_high = min(max(goals[z] - base, new_low), levels)
                if new_low == low and new_high == high:
                    continue
                for level in range(low, min(high, new_low)):
                    count = _close(spans, count, head, cells, level, opened[level], z)
                for level in range(max(low, new_high), high):
                    count = _close(spans, count, head, cells, level, opened[level], z)
                for level in range(new_low, min(new_high, low)):
                    opened[level] = z
                for level in range(max(new_low, high), new_high):
                    opened[level] = z
                low, high = new_low, new_high


def listed(start: np.ndarray, goal: np.ndarray, base: int, levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The heads, spans and cells of `list_spans`, for so many levels."""
    nx, ny, nz = start.shape
    heads, cells = np.zeros((nx, ny, levels), np.int32), np.zeros(levels, np.int64)
    spans = np.empty((nx * ny * min(2 * (levels + nz), levels * nz) + 1, 3), np.int32)  # mostly untouched
    list_spans(start, goal, base, heads, spans, cells)
    return heads, spans, cells
