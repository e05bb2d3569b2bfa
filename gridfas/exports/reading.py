"""Cut a large array into blocks, so that an export reads it a part at a time."""

import itertools
import math
from collections.abc import Iterator

PART_VALUES = 4_000_000  # the most that are in memory at once, unless one chunk has more

Block = tuple[slice, ...]
"""A box within an array, as a slice for each axis."""


def clipped_chunks(chunks: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the sides of a chunk, cut down to the array's `shape`, but at least 1 even along an empty axis."""
    return tuple(max(min(chunk, size), 1) for chunk, size in zip(chunks, shape, strict=True))


def _slices(size: int, step: int) -> list[slice]:
    """Cut an axis of `size` values into slices of `step`. The last may be shorter."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def blocks(shape: tuple[int, ...], chunks: tuple[int, ...], most: int) -> Iterator[Block]:
    """Cut an array into blocks of whole chunks. A block has at most `most` values, or else is a single chunk."""
    sides = list(clipped_chunks(chunks, shape))
    for axis in reversed(range(len(shape))):
        times_that_fit = max(most // math.prod(sides), 1)
        grown = min(sides[axis] * times_that_fit, shape[axis])
        sides[axis] = max(grown, 1)
    slices = [_slices(size, side) for size, side in zip(shape, sides, strict=True)]
    return itertools.product(*slices)
