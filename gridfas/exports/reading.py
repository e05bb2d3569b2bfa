"""What is exported: the dataset of a run or of an experiment, read a part at a time."""

import importlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import xarray

from gridfas.common.files import is_remote, location_of
from gridfas.errors import InputError
from gridfas.store import journal
from gridfas.store.layout import GRAPH
from gridfas.store.reader import open_dataset

PART_VALUES = 4_000_000  # that are in memory at once, unless one chunk has more


@dataclass(frozen=True)
class Source:
    """A dataset to export.

    Attributes:
        location: Where it is.
        dataset: Its variables, not yet read.
        graph: The edges, if it is a run on a graph.
        is_sweep: Whether it is an experiment's, and so holds no states.
    """

    location: str
    dataset: xarray.Dataset
    graph: xarray.Dataset | None = None
    is_sweep: bool = False

    @classmethod
    def open(cls, store: str) -> "Source":
        """From a run's store, an experiment's folder or the dataset in it."""
        location = location_of(store)
        if not is_remote(location):
            folder = Path(location).parent if Path(location).name == journal.RESULTS else Path(location)
            if (folder / journal.NAME).is_file():
                return cls(str(folder), journal.read_results(folder), is_sweep=True)
        dataset = open_dataset(location)
        return cls(location, dataset, open_dataset(location, GRAPH) if "node" in dataset.dims else None)

    def is_by_node(self, variable: xarray.DataArray) -> bool:
        return not self.is_sweep and self.dataset.lst.dims[1] in variable.dims


def blocks(shape: tuple[int, ...], chunks: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """Cut an array into blocks of whole chunks, each of at most `most` values if one chunk is."""
    sides = [max(min(chunk, size), 1) for chunk, size in zip(chunks, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        sides[axis] = max(min(sides[axis] * max(most // math.prod(sides), 1), shape[axis]), 1)
    spans = (
        [slice(at, min(at + side, size)) for at in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*spans)


def optional(module: str, extra: str) -> ModuleType:
    """Import a library that only one of gridfas's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"This format needs a library: pip install 'gridfas[{extra}]'. ({error})") from None
