"""Copy a few frames of each node out of a stack of frames, and back again.

Each node has its own span of measurements. Its values in those are packed one after the other, and then come those of
the next node.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gridfas.geometry.tiling import Where
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.cache import compiled_once


class Spans(NamedTuple):
    """For each node, the first measurement of its span, and the one after the last."""

    first: Array
    stop: Array

    @property
    def total(self) -> int:
        """The length of all the spans together."""
        return int((self.stop - self.first).sum(dtype=np.int64))


def passed(marks: Array, clock: Array) -> Array:
    """Return for each clock how many of the increasing `marks` it has reached."""
    low, high = np.searchsorted(marks, (clock.min(), clock.max()), "right")
    counts = np.zeros(clock.shape, np.int32)
    if high > low:
        between = np.concatenate([[-np.inf], marks[low:high], [np.inf]])
        clocks = np.array(clock, float, order="C").ravel()
        _count_passed(between, clocks, counts.ravel())
    return counts + np.int32(low)


@compiled_once
def _count_passed(marks: Array, clock: Array, counts: Array) -> None:
    """Write into `counts` the index of the last mark that each clock has reached. The marks run from -inf to inf.

    Marks are mostly evenly spaced, so a guess is mostly right, and bisection does the rest.
    """
    one = np.uint64(1)  # unsigned indices spare Numba's check for negative ones
    last = len(marks) - 1
    marks_per_clock = 0.0
    if last > 2:
        marks_per_clock = (last - 2) / (marks[last - 1] - marks[1])
    for node in range(len(clock)):
        now = clock[node]
        guess = (now - marks[1]) * marks_per_clock + 1
        count = np.uint64(min(max(guess, 0.0), last - 1))
        if not marks[count] <= now < marks[count + one]:
            count = np.uint64(0)
            above = np.uint64(last)
            while above - count > 1:
                middle = (count + above) >> one
                if marks[middle] <= now:
                    count = middle
                else:
                    above = middle
        counts[node] = count


def pack(stack: Array, where: Where, frames: Array, spans: Spans) -> Array:
    """Return each node's values in its own span of measurements, one node after the other.

    Args:
        stack: The frames of one field.
        where: Picks the nodes out of a frame.
        frames: For each measurement, its index in the stack.
        spans: The measurements of each of those nodes.
    """
    packed = np.empty(spans.total, stack.dtype)
    # Numba would compile the loop once more for a read-only array.
    writable = np.require(stack, requirements="W")
    _transfer(writable, where, frames, spans, packed, packing=True)
    return packed


def unpack(stack: Array, where: Where, frames: Array, spans: Spans, packed: Array) -> None:
    """Put values back into the stack, at the places from which `pack` took them."""
    assert len(packed) == spans.total, "compiled code does not check its indices"
    writable = np.require(packed, requirements="W")
    _transfer(stack, where, frames, spans, writable, packing=False)


def _transfer(stack: Array, where: Where, frames: Array, spans: Spans, packed: Array, *, packing: bool) -> None:
    """Copy values from the stack to `packed` if `packing`, and else the other way.

    Kernels return their frames as views of many shapes and types. So that one compiled loop serves them all, the stack
    is addressed as flat memory, by offsets, and its values are copied as unsigned integers.
    """
    if not len(packed):
        return
    steps = [stride // stack.itemsize for stride in stack.strides]
    extent = 1 + sum((size - 1) * step for size, step in zip(stack.shape, steps, strict=True))
    unsigned = f"u{stack.itemsize}"
    flat = as_strided(stack, (extent,), (stack.itemsize,)).view(unsigned)
    frame_step, *node_steps = steps
    _copy(
        flat,
        _node_offsets(stack.shape[1:], node_steps, where),
        frames * frame_step,
        spans.first.flatten(),
        spans.stop.flatten(),
        packed.view(unsigned),
        packing,
    )


def _node_offsets(shape: tuple[int, ...], steps: list[int], where: Where) -> Array:
    """Return the offset within a frame of each node at `where`. A move along each axis changes it by its step."""
    whole_axes = [slice(None)] * (len(shape) - len(where))
    along_axes = []
    for size, step, part in zip(shape, steps, (*where, *whole_axes), strict=True):
        along_axes.append(np.arange(size)[part] * step)
    return sum(np.ix_(*along_axes), start=np.array(0)).ravel()


@compiled_once
def _copy(flat: Array, nodes: Array, frames: Array, first: Array, stop: Array, packed: Array, packing: bool) -> None:
    """Copy each node's span of values between `flat` and `packed`. `nodes` and `frames` hold offsets into `flat`."""
    at = np.uint64(0)
    for node in range(len(nodes)):
        for measurement in range(np.uint64(first[node]), np.uint64(stop[node])):
            place = np.uint64(nodes[node] + frames[measurement])
            if packing:
                packed[at] = flat[place]
            else:
                flat[place] = packed[at]
            at += np.uint64(1)
