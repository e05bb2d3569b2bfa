"""Which arrays a dataset has, and how they are chunked. docs/dataset.md describes them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.rules.rule import Rule
from gridfas.store.arrays import Array, chunk_box, chunk_boxes

TRACE, GRAPH = "trace", "graph"
TRACE_COLUMNS = np.dtype(
    [(name, "i8") for name in ("kind", "phase", "tile", "worker", "events", "bytes_read", "bytes_written")]
    + [(name, "f8") for name in ("ready", "released", "submitted", "finished")]
    + [(name, "f8") for name in ("read", "wait", "compute_wall", "compute_cpu", "write", "process_cpu")]
)
ADVANCE, PUBLISH, DISCARDED = 0, 1, 2  # the trace's `kind`

_CHUNK_NODES = 1_200_000
_SMALL_CHUNK_NODES = 2**15
_ROWS = 4096
_GROUP_TILES = 4  # a block of several chunks has no more nodes than this many tiles

Chunk = tuple[int, ...]
"""The index of a chunk, along the axes of space."""


def _space_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """From the shape alone, since the order of an observable's sum follows the chunks."""
    counts = [1] * len(shape)
    while math.prod(chunks := tuple(-(-size // n) for size, n in zip(shape, counts, strict=True))) > _CHUNK_NODES:
        longest = chunks.index(max(chunks))
        counts[longest] += max(1, counts[longest] // 16)
    return chunks


@dataclass(frozen=True)
class Layout:
    arrays: dict[str, Array]

    @classmethod
    def of(cls, rule: Rule, shape: tuple[int, ...], dims: tuple[str, ...]) -> "Layout":
        chunks = _space_chunks(shape)
        stacked = (min(max(_SMALL_CHUNK_NODES // math.prod(shape), 1), _ROWS), *chunks)

        def series(path: str, dim: str, dtype: Any = "f8") -> Array:
            return Array(path, np.dtype(dtype), (dim,), (), (_ROWS,), compressed=True)

        # Random floats hardly compress, and would take longer to pack than to compute.
        arrays = [Array("lst", np.dtype("f8"), ("lst_phase", *dims), shape, stacked, rule.is_stencil)]
        for field in rule.fields:
            axes = (dims, shape, chunks) if field.constant else (("time", *dims), shape, stacked)
            arrays.append(Array(field.name, field.dtype, *axes, compressed=field.dtype.kind != "f"))
        arrays += [series(name, "time") for name in ("time", *rule.observables)]
        arrays += [series(name, "phase") for name in ("lst_min", "lst_mean", "lst_width2")]
        arrays += [
            series("events", "phase", "i8"),
            series("phase", "phase", "i8"),
            series("lst_phase", "lst_phase", "i8"),
        ]
        arrays += [series(f"{TRACE}/{name}", "task", TRACE_COLUMNS[name]) for name in TRACE_COLUMNS.names or ()]
        return cls({array.path: array for array in arrays})

    @classmethod
    def from_metadata(cls, members: dict[str, Any]) -> "Layout":
        arrays = {path: member for path, member in members.items() if member["node_type"] == "array"}
        return cls({path: Array.from_metadata(path, member) for path, member in arrays.items()})

    @property
    def small(self) -> bool:
        """Several frames share a chunk, so the driver alone writes them."""
        return self.arrays["lst"].chunks[0] > 1

    @property
    def chunk_nodes(self) -> int:
        return math.prod(self.arrays["lst"].chunks[1:])

    def chunks(self) -> Iterator[Chunk]:
        """The index of every chunk of one frame."""
        lst = self.arrays["lst"]
        return (index for index, _ in chunk_boxes(lst.fixed_shape, lst.chunks[1:]))

    def groups(self, tile: tuple[int, ...]) -> list[tuple[Chunk, ...]]:
        """The chunks in blocks of about a tile's shape, so that few blocks need the same piece of a tile."""
        sides = [max(round(side / size), 1) for side, size in zip(tile, self.arrays["lst"].chunks[1:], strict=True)]
        while max(sides) > 1 and math.prod(sides) * self.chunk_nodes > _GROUP_TILES * math.prod(tile):
            sides[sides.index(max(sides))] -= 1
        blocks = defaultdict(list)
        for chunk in self.chunks():
            blocks[tuple(at // side for at, side in zip(chunk, sides, strict=True))].append(chunk)
        return [tuple(block) for block in blocks.values()]

    def box(self, chunk: Chunk) -> Box:
        lst = self.arrays["lst"]
        return chunk_box(lst.fixed_shape, lst.chunks[1:], chunk)
