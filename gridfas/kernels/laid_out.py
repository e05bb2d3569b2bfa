"""A region as compiled code sees it, on a lattice or a graph."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridfas.kernels.tile_data import Array, State
from gridfas.rules.rule import Rule

_BATCH_BYTES = 4_000_000  # of frames that are laid out at once, so that they are still in cache when read

FlatFields = tuple[Array, ...]
"""One flat array for each field of a rule, in their order."""

LinkTables = tuple[Array | int, ...]
"""The arrays and numbers that a topology reads to find a node's neighbours."""

Cells = tuple[FlatFields, FlatFields, LinkTables]
"""What a compiled node is made from. It must be a plain tuple, so `node_type.py` names its slots."""


class RowSpans(NamedTuple):
    """Equal stretches of a flat array: the index at which each starts, and their length."""

    starts: Array
    length: int


@dataclass(frozen=True)
class LaidOut:
    """A region as compiled code sees it.

    Attributes:
        fields: One flat array for each field, with any ghost cells.
        links: What the topology reads.
        nodes: From a flat array, or a stack of them, to a view in the region's shape.
        size: The length of a flat array.
        row_starts: The flat index of the first node of each row, in the region's shape without its last axis.
        row_length: The nodes in a row.
        edge_flags: By flat index, nonzero if a node needs the topology's tables to find its neighbours. None if that
            makes no difference.
        refresh: Brings the ghosts of one flat array up to date, if they are copies.
    """

    fields: FlatFields
    links: LinkTables
    nodes: Callable[[Array], Array]
    size: int
    row_starts: Array
    row_length: int
    edge_flags: Array | None = None
    refresh: Callable[[Array], None] | None = None

    @cached_property
    def indices(self) -> Array:
        """The flat index of each node, in the region's shape."""
        return self.row_starts[..., None] + np.arange(self.row_length)

    @property
    def cells(self) -> Cells:
        """The tuple from which compiled code makes a node."""
        return (self.fields, (), self.links)

    def rows(self, part: tuple[slice, ...] = ()) -> RowSpans:
        """Find the rows of a part of the region in a flat array. Axes that `part` leaves out are taken whole."""
        left_out = self.row_starts.ndim + 1 - len(part)
        *across, along = part + (slice(None),) * left_out
        low, high, _ = along.indices(self.row_length)
        starts = self.row_starts[tuple(across)] + low
        return RowSpans(np.ravel(starts), high - low)

    def state(self, rule: Rule) -> State:
        """Return a view of each field in the region's shape, by its name."""
        return {field.name: self.nodes(flat) for field, flat in zip(rule.fields, self.fields, strict=True)}

    def changing(self, rule: Rule) -> FlatFields:
        """Return the flat arrays of the fields that are not constant."""
        return tuple(flat for field, flat in zip(rule.fields, self.fields, strict=True) if not field.constant)

    def flat(self, values: Array, beyond: float = 0) -> Array:
        """Copy one value for each node into an array that is laid out like a field. Its ghosts hold `beyond`."""
        flat = np.full(self.size, beyond, values.dtype)
        self.nodes(flat)[...] = values
        return flat

    def batches(self, rule: Rule, frames: State, wanted: Array) -> Iterator[tuple[slice, FlatFields]]:
        """Lay out the `wanted` frames, a few at a time.

        Yields the span of a batch in `wanted`, and a stack of flat arrays for each changing field. The next batch
        overwrites the stacks.
        """
        changing = self.changing(rule)
        frame_bytes = max(sum(flat.nbytes for flat in changing), 1)
        at_once = max(min(_BATCH_BYTES // frame_bytes, len(wanted)), 1)
        stacks = tuple(np.tile(flat, (at_once, 1)) for flat in changing)  # with the values of fixed walls
        for start in range(0, len(wanted), at_once):
            numbers = wanted[start : start + at_once]
            count = len(numbers)
            for field, stack in zip(rule.changing, stacks, strict=True):
                self.nodes(stack)[:count] = _picked(frames[field.name], numbers)
                if self.refresh:
                    for flat in stack[:count]:
                        self.refresh(flat)
            yield slice(start, start + count), stacks


def _picked(frames: Array, numbers: Array) -> Array:
    """Return the frames with these ascending numbers, without a copy if they are consecutive."""
    first = numbers[0]
    last = numbers[-1]
    if last - first == len(numbers) - 1:
        return frames[first : last + 1]
    return frames[numbers]
