"""What the code of a task needs from the place where it runs."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from gridfas.geometry.tiling import Piece, Region
from gridfas.kernels.base import Kernel
from gridfas.kernels.tile_data import TileData
from gridfas.planning.job import Job
from gridfas.runtime.work.tasks import Outcome


class ChunkValues(NamedTuple):
    """The values of one chunk of the dataset, with the path of its array and its index in that."""

    path: str
    place: tuple[int, ...]
    values: np.ndarray


class PieceStore(Protocol):
    """Holds the pieces of tiles on their way from one phase to the next."""

    def write(self, epoch: str, phase: int, pieces: Iterable[tuple[Piece, TileData]]) -> list[int]:
        """Write pieces, and return the size of each in bytes."""
        ...

    def read(self, epoch: str, phase: int, pieces: list[Piece]) -> tuple[list[TileData], int]:
        """Return the data of some pieces, and their total size in bytes."""
        ...


class Workplace(Protocol):
    """Gives a task its kernel and its data. A worker keeps the data in a store, and a small run keeps it in memory."""

    @property
    def job(self) -> Job:
        """The run."""
        ...

    @property
    def kernel(self) -> Kernel:
        """The run's kernel."""
        ...

    @property
    def exchange(self) -> PieceStore:
        """The place where pieces are kept."""
        ...

    def read_initial(self, field: str, region: Region) -> np.ndarray:
        """Return the initial values in a region of a field that has no recipe."""
        ...

    def write_chunks(self, chunks: Iterable[ChunkValues]) -> int:
        """Write chunks of the dataset, and return their size in bytes."""
        ...

    def computing(self, outcome: Outcome) -> AbstractContextManager[None]:
        """Return the context in which a kernel runs, which adds its times to the `outcome`."""
        ...
