"""Decide which arrays a dataset has, and how they are chunked. docs/dataset.md describes them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from gridfas.common.json_types import JsonTable
from gridfas.geometry.lattice.boxes import SUBLATTICE, Box
from gridfas.rules.rule import Rule
from gridfas.store.arrays import Array, chunk_box, chunk_indices, divided_up

# The names of groups
TRACE = "trace"
GRAPH = "graph"
# The names of dimensions
MEASURED = "measured"
PROBE = "probe"
PROCESS = "process"
SPECIES = "species"
# The names of variables
COUNT = "count"
COVERAGE = "coverage"

_TRACE_INTEGERS = ("kind", "phase", "tile", "worker", "events", "bytes_read", "bytes_written")
_TRACE_MOMENTS = ("ready", "released", "submitted", "finished")
_TRACE_DURATIONS = ("read", "wait", "compute_wall", "compute_cpu", "write", "process_cpu")
TRACE_COLUMNS = np.dtype(
    [(name, "i8") for name in _TRACE_INTEGERS] + [(name, "f8") for name in _TRACE_MOMENTS + _TRACE_DURATIONS]
)
ADVANCE, PUBLISH, DISCARDED, UPLOAD, DOWNLOAD = range(5)  # the trace's `kind`

_CHUNK_NODES = 1_200_000  # the most nodes in one chunk
_SMALL_CHUNK_NODES = 2**15  # small rows share a chunk, up to this many values
_MOST_CHUNK_ROWS = 4096
_GROUP_TILES = 4  # a group of several chunks has no more nodes than this many tiles

_LONG_NAMES = {
    "time": "simulated time of the saved state",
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
    """Return the name of the variable that holds a field's values at the probes."""
    return f"{field}_at"


def position_name(axis: str) -> str:
    """Return the name of the coordinate that holds the nodes' physical positions along an axis."""
    return f"position_{axis}"


@dataclass(frozen=True)
class Layout:
    """The arrays of one store's dataset. Each method `with_…` returns a copy with more of them.

    Attributes:
        arrays: The arrays by path, in the order in which they are written.
    """

    arrays: dict[str, Array]

    @classmethod
    def of(cls, rule: Rule, shape: tuple[int, ...], dims: tuple[str, ...]) -> "Layout":
        """Return the arrays of a rule's fields, clocks and tasks, on nodes of this shape, with axes named `dims`."""
        lst = Array(
            path="lst",
            dtype=np.dtype("f8"),
            dims=("lst_phase", *dims),
            fixed_shape=shape,
            chunks=(_rows_per_chunk(shape), *_space_chunks(shape, dims)),
            # Only a stencil's clocks are regular. Random floats hardly compress, and take longer to pack than to make.
            compressed=rule.is_stencil,
        )
        arrays = [
            *_history_arrays(lst),
            *_field_arrays(rule, lst),
            *_trace_arrays(),
        ]
        return cls({array.path: array for array in arrays})

    @classmethod
    def from_metadata(cls, members: JsonTable) -> "Layout":
        """Return the layout of a store, from the `zarr.json` of each of its members by path."""
        arrays = {}
        for path, member in members.items():
            if member["node_type"] == "array":
                arrays[path] = Array.from_metadata(path, member)
        return cls(arrays)

    def with_arrays(self, arrays: Iterable[Array]) -> "Layout":
        """Add arrays. One whose path is there already takes the place of the old one."""
        return Layout(self.arrays | {array.path: array for array in arrays})

    def with_coordinate(self, name: str, dims: tuple[str, ...], values: np.ndarray) -> "Layout":
        """Add an array of one chunk that labels `dims`. Its values are written when the store is created."""
        coordinate = Array(
            path=name,
            dtype=values.dtype,
            dims=dims,
            fixed_shape=values.shape,
            chunks=values.shape,
            compressed=True,
        )
        long_name = _LONG_NAMES.get(name) or name.replace("_", " along ")
        arrays = [_with_long_name(coordinate, long_name)]
        if name not in dims:
            # By the CF conventions, such a coordinate is listed in an attribute of each variable that it labels.
            for array in self.arrays.values():
                if set(dims) <= set(array.dims):
                    listed = array.attributes.get("coordinates", "").split()
                    arrays.append(_with_attributes(array, coordinates=" ".join([*listed, name])))
        return self.with_arrays(arrays)

    @property
    def space_dims(self) -> tuple[str, ...]:
        """The names of the axes along which the nodes lie."""
        return self.arrays["lst"].dims[1:]

    @property
    def space_shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return self.arrays["lst"].fixed_shape

    @property
    def space_chunks(self) -> tuple[int, ...]:
        """The number of nodes in a chunk, along each axis."""
        return self.arrays["lst"].chunks[1:]

    @property
    def small(self) -> bool:
        """Whether there are so few nodes that several frames share a chunk. The driver alone then writes them."""
        frames_per_chunk = self.arrays["lst"].chunks[0]
        return frames_per_chunk > 1

    @property
    def chunk_nodes(self) -> int:
        """The number of nodes in a chunk of one frame."""
        return math.prod(self.space_chunks)

    def curves(self) -> list[Array]:
        """Return the time series that do not hold a value for each node, such as observables, and then their axes."""
        found = []
        for array in self.arrays.values():
            is_time_series = array.dims[0] in ("time", MEASURED) and not array.is_axis
            if is_time_series and self.space_dims[0] not in array.dims:
                found.append(array)
        axes = {}
        for array in found:
            for dim in array.dims:
                axes[dim] = self.arrays[dim]
        return [*found, *axes.values()]

    def chunks(self) -> Iterator[Chunk]:
        """Yield the index of every chunk of one frame."""
        return chunk_indices(self.space_shape, self.space_chunks)

    def box(self, chunk: Chunk) -> Box:
        """Return the nodes that a chunk holds."""
        return chunk_box(self.space_shape, self.space_chunks, chunk)

    def groups(self, tile: tuple[int, ...]) -> list[tuple[Chunk, ...]]:
        """Divide the chunks of a frame into blocks of neighbours, each of about the shape of a `tile`.

        One task publishes each block, and with this shape few of them need the same piece of a tile.
        """
        block_shape = self._block_shape(tile)
        blocks = defaultdict(list)
        for chunk in self.chunks():
            block = tuple(index // side for index, side in zip(chunk, block_shape, strict=True))
            blocks[block].append(chunk)
        return [tuple(chunks) for chunks in blocks.values()]

    def _block_shape(self, tile: tuple[int, ...]) -> list[int]:
        """Return the number of chunks along each axis of a block that is about as large as a tile."""
        sides = []
        for tile_side, chunk_side in zip(tile, self.space_chunks, strict=True):
            sides.append(max(round(tile_side / chunk_side), 1))
        most_nodes = _GROUP_TILES * math.prod(tile)
        while max(sides) > 1 and math.prod(sides) * self.chunk_nodes > most_nodes:
            longest = sides.index(max(sides))
            sides[longest] -= 1
        return sides


def _history_arrays(lst: Array) -> list[Array]:
    """Return the LST surfaces `lst`, the axes of time and phase, and the series that have a value for each phase."""
    arrays = [
        lst,
        _series("time", "time"),
        _series("lst_phase", "lst_phase", "i8"),
        _series("lst_min", "phase"),
        _series("lst_mean", "phase"),
        _series("lst_width2", "phase"),
        _series("events", "phase", "i8"),
        _series("phase", "phase", "i8"),
    ]
    return [_with_long_name(array, _LONG_NAMES[array.path]) for array in arrays]


def _field_arrays(rule: Rule, lst: Array) -> Iterator[Array]:
    """Yield an array for each of a rule's fields, chunked as `lst` is. A constant field has no axis of time."""
    space_dims = lst.dims[1:]
    for field in rule.fields:
        if field.constant:
            dims = space_dims
            chunks = lst.chunks[1:]
        else:
            dims = ("time", *space_dims)
            chunks = lst.chunks
        array = Array(
            path=field.name,
            dtype=field.dtype,
            dims=dims,
            fixed_shape=lst.fixed_shape,
            chunks=chunks,
            compressed=field.dtype.kind != "f",  # floats hardly compress
        )
        yield _with_long_name(array, f"{field.name} of each node")


def _trace_arrays() -> Iterator[Array]:
    """Yield an array for each column of the trace, with a value for each task."""
    for name in TRACE_COLUMNS.names or ():
        yield _series(f"{TRACE}/{name}", "task", TRACE_COLUMNS[name])


def _series(path: str, dim: str, dtype: DTypeLike = "f8") -> Array:
    """Return an array of one axis, `dim`, along which it grows."""
    return Array(
        path=path,
        dtype=np.dtype(dtype),
        dims=(dim,),
        fixed_shape=(),
        chunks=(_MOST_CHUNK_ROWS,),
        compressed=True,
    )


def series(path: str, dim: str, *, long_name: str) -> Array:
    """Return a time series of floats, which grows along `dim`. Plots use the `long_name` as its label."""
    return _with_long_name(_series(path, dim), long_name)


def table(path: str, dtype: DTypeLike, dim: str, columns: dict[str, int], *, long_name: str) -> Array:
    """Return a time series that grows along `dim`. `columns` gives the name and the size of each further axis."""
    row_shape = tuple(columns.values())
    array = Array(
        path=path,
        dtype=np.dtype(dtype),
        dims=(dim, *columns),
        fixed_shape=row_shape,
        chunks=(_rows_per_chunk(row_shape), *row_shape),
        compressed=True,
    )
    return _with_long_name(array, long_name)


def _with_attributes(array: Array, **attributes: object) -> Array:
    """Return a copy of an array with these attributes set."""
    return replace(array, attributes={**array.attributes, **attributes})


def _with_long_name(array: Array, long_name: str) -> Array:
    """Return a copy of an array with the description that plots use as its label."""
    return _with_attributes(array, long_name=long_name)


def _rows_per_chunk(row_shape: tuple[int, ...]) -> int:
    """Return how many rows of this shape share a chunk. A large row has its own."""
    fitting = _SMALL_CHUNK_NODES // math.prod(row_shape)
    return min(max(fitting, 1), _MOST_CHUNK_ROWS)


def _space_chunks(shape: tuple[int, ...], dims: tuple[str, ...]) -> tuple[int, ...]:
    """Return the shape of a chunk of nodes, by cutting its longest side ever finer until it is small enough.

    It depends on the shape of the nodes alone, since the order of an observable's sum follows the chunks.
    """
    cut_axes = len(dims)
    if SUBLATTICE in dims:  # which is the last axis; a unit cell stays whole
        cut_axes -= 1
    counts = [1] * len(shape)
    chunks = divided_up(shape, counts)
    while math.prod(chunks) > _CHUNK_NODES:
        longest = chunks.index(max(chunks[:cut_axes]))
        counts[longest] += max(1, counts[longest] // 16)  # in larger steps once there are many
        chunks = divided_up(shape, counts)
    return chunks
