"""Copy a few frames of each node out of a stack of frames, and back again."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gridfas.geometry.tiling import Where
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.cache import compiled_once


@compiled_once
def _copy(flat: Array, nodes: Array, frames: Array, first: Array, last: Array, packed: Array, packing: bool) -> None:
    at = np.uint64(0)
    for node in range(len(nodes)):
        for number in range(np.uint64(first[node]), np.uint64(last[node])):
            place = np.uint64(nodes[node] + frames[number])
            if packing:
                packed[at] = flat[place]
            else:
                flat[place] = packed[at]
            at += np.uint64(1)


@compiled_once
def _count_passed(marks: Array, clock: Array, counts: Array) -> None:
    """Marks are mostly even, so a guess is mostly right. They begin and end with an infinity."""
    last = len(marks) - 1
    per_clock = (last - 2) / (marks[last - 1] - marks[1]) if last > 2 else 0.0
    for node in range(len(clock)):
        now = clock[node]
        count = np.uint64(min(max((now - marks[1]) * per_clock + 1, 0.0), last - 1))
        if not marks[count] <= now < marks[count + np.uint64(1)]:
            count, above = np.uint64(0), np.uint64(last)
            while above - count > 1:
                middle = (count + above) >> np.uint64(1)
                count, above = (middle, above) if marks[middle] <= now else (count, middle)
        counts[node] = count


def passed(marks: Array, clock: Array) -> Array:
    """How many of the marks each clock has reached."""
    low, high = np.searchsorted(marks, (clock.min(), clock.max()), "right")
    counts = np.zeros(clock.shape, np.int32)
    if high > low:
        between = np.concatenate([[-np.inf], marks[low:high], [np.inf]])
        _count_passed(between, np.array(clock, float, order="C").ravel(), counts.ravel())
    return counts + np.int32(low)


def _transfer(stack: Array, where: Where, rows: Array, first: Array, last: Array, packed: Array, packing: bool) -> None:
    """Kernels return their frames as views of many shapes. By offsets, one compiled loop serves them all."""
    if not len(packed):
        return
    steps, bits = [stride // stack.itemsize for stride in stack.strides], f"u{stack.itemsize}"
    extent = 1 + sum((size - 1) * step for size, step in zip(stack.shape, steps, strict=True))
    flat = as_strided(stack, (extent,), (stack.itemsize,)).view(bits)
    parts = (*where, *[slice(None)] * (stack.ndim - 1 - len(where)))
    along = (np.arange(size)[part] * step for size, step, part in zip(stack.shape[1:], steps[1:], parts, strict=True))
    nodes = sum(np.ix_(*along), start=np.array(0)).ravel()
    _copy(flat, nodes, rows * steps[0], first.flatten(), last.flatten(), packed.view(bits), packing)


def pack(stack: Array, where: Where, rows: Array, first: Array, last: Array) -> Array:
    """The values in `stack[rows[first:last]]` of each node at `where`, one node after the other."""
    packed = np.empty(int((last - first).sum(dtype=np.int64)), stack.dtype)
    _transfer(np.require(stack, requirements="W"), where, rows, first, last, packed, True)
    return packed


def unpack(stack: Array, where: Where, rows: Array, first: Array, last: Array, packed: Array) -> None:
    """Put back what `pack` took."""
    assert len(packed) == (last - first).sum(dtype=np.int64), "compiled code does not check its indices"
    _transfer(stack, where, rows, first, last, np.require(packed, requirements="W"), False)
