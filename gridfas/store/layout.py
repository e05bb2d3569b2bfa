"""Which arrays a dataset has, and how they are chunked. docs/dataset.md describes them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridfas.geometry.lattice.boxes import SUBLATTICE, Box
from gridfas.rules.rule import STATE, Rule
from gridfas.store.arrays import Array, chunk_box, chunk_boxes

TRACE, GRAPH = "trace", "graph"
MEASURED, PROBE = "measured", "probe"
COUNT, COVERAGE, PROCESS, SPECIES = "count", "coverage", "process", "species"
TRACE_COLUMNS = np.dtype(
    [(name, "i8") for name in ("kind", "phase", "tile", "worker", "events", "bytes_read", "bytes_written")]
    + [(name, "f8") for name in ("ready", "released", "submitted", "finished")]
    + [(name, "f8") for name in ("read", "wait", "compute_wall", "compute_cpu", "write", "process_cpu")]
)
ADVANCE, PUBLISH, DISCARDED, UPLOAD, DOWNLOAD = range(5)  # the trace's `kind`

_CHUNK_NODES = 1_200_000
_SMALL_CHUNK_NODES = 2**15
_ROWS = 4096
_GROUP_TILES = 4  # a block of several chunks has no more nodes than this many tiles

_LONG_NAMES = {
    "time": "simulated time of the saved state",
    MEASURED: "simulated time of the measurement",
    PROBE: "name of the probe",
    PROCESS: "name of the process",
    SPECIES: "name of the species",
    SUBLATTICE: "name of the sublattice",
    "phase": "number of the phase",
    "events": "events in the phase",
    "lst": "local simulation time",
    "lst_phase": "phase of the LST surface",
    "lst_min": "least local simulation time",
    "lst_mean": "mean local simulation time",
    "lst_width2": "variance of the local simulation time",
}

Chunk = tuple[int, ...]
"""The index of a chunk, along the axes of space."""


def probed_name(field: str) -> str:
    """The variable that holds a field's values at the probes."""
    return f"{field}_at"


def position_name(axis: str) -> str:
    """The coordinate that holds the nodes' physical positions along an axis."""
    return f"position_{axis}"


def _named(array: Array, long_name: str) -> Array:
    return replace(array, attributes={**array.attributes, "long_name": long_name})


def _series(path: str, dim: str, dtype: Any = "f8") -> Array:
    return Array(path, np.dtype(dtype), (dim,), (), (_ROWS,), compressed=True)


def _table(path: str, dtype: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> Array:
    """A series whose rows have labelled columns."""
    rows = min(max(_SMALL_CHUNK_NODES // math.prod(shape), 1), _ROWS)
    return Array(path, np.dtype(dtype), dims, shape, (rows, *shape), compressed=True)


def _space_chunks(shape: tuple[int, ...], dims: tuple[str, ...]) -> tuple[int, ...]:
    """From the shape alone, since the order of an observable's sum follows the chunks."""
    counts = [1] * len(shape)
    while math.prod(chunks := tuple(-(-size // n) for size, n in zip(shape, counts, strict=True))) > _CHUNK_NODES:
        longest = chunks.index(max(chunks[: len(dims) - (SUBLATTICE in dims)]))
        counts[longest] += max(1, counts[longest] // 16)
    return chunks


@dataclass(frozen=True)
class Layout:
    """The arrays of one store, by path."""

    arrays: dict[str, Array]

    @classmethod
    def of(cls, rule: Rule, shape: tuple[int, ...], dims: tuple[str, ...]) -> "Layout":
        chunks = _space_chunks(shape, dims)
        stacked = (min(max(_SMALL_CHUNK_NODES // math.prod(shape), 1), _ROWS), *chunks)
        # Random floats hardly compress, and would take longer to pack than to compute.
        arrays = [Array("lst", np.dtype("f8"), ("lst_phase", *dims), shape, stacked, rule.is_stencil)]
        arrays += [_series("time", "time"), _series("lst_phase", "lst_phase", "i8")]
        arrays += [_series(name, "phase") for name in ("lst_min", "lst_mean", "lst_width2")]
        arrays += [_series(name, "phase", "i8") for name in ("events", "phase")]
        arrays = [_named(array, _LONG_NAMES[array.path]) for array in arrays]
        for field in rule.fields:
            axes = (dims, shape, chunks) if field.constant else (("time", *dims), shape, stacked)
            array = Array(field.name, field.dtype, *axes, compressed=field.dtype.kind != "f")
            arrays.append(_named(array, f"{field.name} of each node"))
        arrays += [_named(_series(name, "time"), f"{name}, mean over the nodes") for name in rule.observables]
        arrays += [_series(f"{TRACE}/{name}", "task", TRACE_COLUMNS[name]) for name in TRACE_COLUMNS.names or ()]
        return cls({array.path: array for array in arrays})

    def with_measurements(self, rule: Rule, apart: bool, probes: int) -> "Layout":
        """With the axis `measured`, for the observables if they are measured `apart` from states, and for probes."""
        arrays = [_named(_series(MEASURED, MEASURED), _LONG_NAMES[MEASURED])] if apart or probes else []
        arrays += [replace(self.arrays[name], dims=(MEASURED,)) for name in rule.observables if apart]
        for field in rule.changing if probes else ():
            array = _table(probed_name(field.name), field.dtype, (MEASURED, PROBE), (probes,))
            arrays.append(_named(array, f"{field.name} at the probe"))
        return Layout(self.arrays | {array.path: array for array in arrays})

    def with_species(self, rule: Rule, apart: bool) -> "Layout":
        """With `coverage`, `count` and the names of the states, if the rule has species."""
        if not rule.species:
            return self
        state, along = self.arrays[STATE], MEASURED if apart else "time"
        flags = {"flag_values": list(range(len(rule.species))), "flag_meanings": " ".join(rule.species)}
        cell = int(state.dims[-1] == SUBLATTICE)
        dims, shape = (along, SPECIES, *[SUBLATTICE] * cell), (len(rule.species), *state.fixed_shape[-1:] * cell)
        arrays = [
            replace(state, attributes=state.attributes | flags),
            _named(_table(COVERAGE, "f8", dims, shape), "share of the nodes"),
            _named(_table(COUNT, "i8", (along, PROCESS), (len(rule.counters),)), "events so far"),
        ]
        return Layout(self.arrays | {array.path: array for array in arrays})

    def with_coordinate(self, name: str, dims: tuple[str, ...], values: np.ndarray) -> "Layout":
        """With an array of one chunk that labels `dims`. Its values are written when the store is created."""
        coordinate = Array(name, values.dtype, dims, values.shape, values.shape, compressed=True)
        arrays = {name: _named(coordinate, _LONG_NAMES.get(name) or name.replace("_", " along "))}
        for path, array in self.arrays.items() if name not in dims else ():
            if set(dims) <= set(array.dims):  # CF's way to tie a coordinate to a variable
                listed = [*array.attributes.get("coordinates", "").split(), name]
                arrays[path] = replace(array, attributes={**array.attributes, "coordinates": " ".join(listed)})
        return Layout(self.arrays | arrays)

    @classmethod
    def from_metadata(cls, members: dict[str, Any]) -> "Layout":
        arrays = {path: member for path, member in members.items() if member["node_type"] == "array"}
        return cls({path: Array.from_metadata(path, member) for path, member in arrays.items()})

    def curves(self) -> list[Array]:
        """The series in time that are not of every node, such as observables, and then their coordinates."""
        space = set(self.arrays["lst"].dims[1:2])
        in_time = (array for array in self.arrays.values() if array.dims[0] in ("time", MEASURED))
        series = [array for array in in_time if array.dims != (array.path,) and not space & set(array.dims)]
        return series + [self.arrays[dim] for dim in dict.fromkeys(dim for array in series for dim in array.dims)]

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
