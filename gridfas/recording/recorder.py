"""The interface of a recorder, which adds one kind of time series to a run's dataset.

A `StateRecorder` reads the nodes' values at the measured times, and an `EventRecorder` watches events as they fire.
To add one, write a subclass in a file of its own, and name it in `RECORDERS` in `recorders.py`. Tiles, checkpoints,
resuming and sweeps then work with no further code.

A recorder is made once, when the run is planned, and is sent to every worker. So it holds nothing that changes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridfas.domains.protocol import Domain
from gridfas.geometry.lattice.boxes import Slices
from gridfas.geometry.tiling import Region, Space
from gridfas.kernels.base import Kernel
from gridfas.kernels.measuring.backlog import Spans
from gridfas.kernels.tile_data import TileData
from gridfas.rules.rule import Rule
from gridfas.store.arrays import Array
from gridfas.store.layout import MEASURED, Layout
from gridfas.workflow.output import Output

Rows = dict[str, np.ndarray]
"""The rows that some arrays of the dataset gain along their first axes, by the arrays' paths."""

Notes = dict[str, np.ndarray]
"""Arrays that travel with a piece of a tile, and do not hold a value for each node. Their names begin with `NOTE`."""

NOTE = "measuring/"  # no field has a slash in its name


@dataclass(frozen=True)
class Subject:
    """The run that is to be recorded, as far as it is known when the recorders are made.

    Attributes:
        rule: The model's rule.
        output: The workflow's `[output]` table.
        domain: The lattice or the graph. A graph is loaded when it is first asked about.
    """

    rule: Rule
    output: Output
    domain: Domain

    @property
    def time_axis(self) -> str:
        """The dataset's axis of measured times. Without `output.measure`, that is the axis of the saved states."""
        return MEASURED if self.output.measure else "time"


@dataclass(frozen=True)
class Sample:
    """Some nodes at some consecutive measured times, which are numbered from 0 here.

    Nodes have clocks of their own, so each is due for its own span of those measurements.

    Attributes:
        kernel: The run's kernel.
        space: The lattice or the graph.
        region: The nodes that `data` holds. They include whatever the sampled nodes read.
        data: The region's state and frames.
        part: Picks the sampled nodes out of the region's arrays.
        frames: For each measurement, its index in the stacks of `data.frames`.
        times: For each measurement, its simulated time.
        spans: For each sampled node, the measurements that it is due for.
    """

    kernel: Kernel
    space: Space
    region: Region
    data: TileData
    part: Slices
    frames: np.ndarray
    times: np.ndarray
    spans: Spans


class Recorder(ABC):
    """Adds one kind of time series to the dataset."""

    @classmethod
    @abstractmethod
    def of(cls, subject: Subject) -> Self | None:
        """Return the recorder for a run, or None if the run does not need one. Raises InputError if it cannot work."""

    @abstractmethod
    def arrays(self, layout: Layout) -> list[Array]:
        """Return the arrays that this adds to `layout`, or replaces in it."""

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Return the labels along each axis that its arrays add to the dataset."""
        return {}

    @classmethod
    def changes(cls, before: Output, now: Output) -> Iterator[str]:
        """Describe each change to this recorder's settings that keeps a run from being resumed."""
        return iter(())


class StateRecorder(Recorder):
    """Records sums over the nodes at the measured times.

    Each task adds up its own nodes, and the driver adds up the tasks. The sums are whole numbers, so that the order
    of adding, and hence the tiling, cannot change a bit.
    """

    reach = 0
    """How many steps away from a sampled node it reads."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of sums in one measurement."""

    @abstractmethod
    def tally(self, sample: Sample) -> np.ndarray:
        """Return what the sampled nodes add to each sum, as int64: a row for each measurement, with `width` columns."""

    @abstractmethod
    def rows(self, totals: np.ndarray) -> Rows:
        """Return the dataset's rows for some measurements, from their tallies summed over all nodes."""

    def chunk_share(self, sample: Sample) -> np.ndarray:
        """Return what one chunk of the dataset adds to each sum, in a run that measures whole frames.

        Every node is due for every measurement. Chunks are added in an order that no tiling changes, so a subclass
        may return floats, and then overrides `rows_of_chunks` too.
        """
        return self.tally(sample)

    def rows_of_chunks(self, totals: np.ndarray) -> Rows:
        """Return the dataset's rows for some measurements, from the sum of every `chunk_share`."""
        return self.rows(totals)


class EventWatcher(ABC):
    """Watches the events of one tile during one phase.

    Attributes:
        kernel: The kernel to advance the tile with, which reports its events to this watcher.
    """

    kernel: Kernel

    @abstractmethod
    def notes(self, received: list[Notes]) -> Notes:
        """Return what was seen, merged with the notes that the tile `received` in its pieces.

        The result goes to the driver, and on to the next phase in one of the tile's pieces. So the tiles of a phase
        hold each note exactly once, and a checkpoint needs nothing but its pieces.
        """


class EventRecorder(Recorder):
    """Records what the events do, as they fire."""

    @abstractmethod
    def watcher(self, kernel: Kernel, first: int) -> EventWatcher:
        """Return the watcher of one task. The measurements before number `first` are already in the dataset."""

    @abstractmethod
    def rows(self, notes: list[Notes], measured: range) -> Rows:
        """Return the dataset's rows for the `measured` times, from the notes of every tile of a phase."""
