"""A region as compiled code sees it, on a lattice or a graph."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gridfas.kernels.tile_data import Array
from gridfas.rules.rule import Rule

_BATCH_BYTES = 4_000_000  # of frames that are laid out at once, so that they are still in cache when read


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

    fields: tuple[Array, ...]
    links: tuple[Any, ...]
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

    def rows(self, part: tuple[slice, ...] = ()) -> tuple[Array, int]:
        """The flat index at which each row of a part of the region starts, and the length of those rows."""
        *across, along = *part, *[slice(None)] * (self.row_starts.ndim + 1 - len(part))
        low, high, _ = along.indices(self.row_length)
        return np.ravel(self.row_starts[tuple(across)] + low), high - low

    @property
    def cells(self) -> tuple[Any, ...]:
        """What a compiled node is made from."""
        return (self.fields, (), self.links)

    def state(self, rule: Rule) -> dict[str, Array]:
        """Views of the fields, in the region's shape."""
        return {field.name: self.nodes(flat) for field, flat in zip(rule.fields, self.fields, strict=True)}

    def flat(self, values: Array, beyond: float = 0) -> Array:
        """A copy of one value for each node, laid out like a field. Ghosts hold `beyond`."""
        flat = np.full(self.size, beyond, values.dtype)
        self.nodes(flat)[...] = values
        return flat

    def batches(self, rule: Rule, frames: dict[str, Array], wanted: Array) -> Iterator[tuple[slice, tuple[Array, ...]]]:
        """Lay out the `wanted` frames, a few at a time. Yields their span in `wanted`, and a stack a changing field."""
        changing = [flat for field, flat in zip(rule.fields, self.fields, strict=True) if not field.constant]
        at_once = min(max(_BATCH_BYTES // max(sum(flat.nbytes for flat in changing), 1), 1), max(len(wanted), 1))
        stacks = tuple(np.tile(flat, (at_once, 1)) for flat in changing)  # with the values of fixed walls
        for start in range(0, len(wanted), at_once):
            rows = wanted[start : start + at_once]
            is_span = rows[-1] - rows[0] == len(rows) - 1
            for field, stack in zip(rule.changing, stacks, strict=True):
                self.nodes(stack)[: len(rows)] = frames[field.name][slice(rows[0], rows[-1] + 1) if is_span else rows]
                if self.refresh:
                    for flat in stack[: len(rows)]:
                        self.refresh(flat)
            yield slice(start, start + len(rows)), stacks
