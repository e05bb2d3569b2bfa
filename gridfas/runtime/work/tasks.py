"""The kinds of task, and what comes back from them."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from gridfas.geometry.tiling import Region, Where
from gridfas.planning.job import Job
from gridfas.runtime.sites.transfers import Batch
from gridfas.recording.counts import Counts
from gridfas.recording.tallying import (
    Tally,
)
from gridfas.store.layout import Chunk
from gridfas.store.link import LinkSpeed


@dataclass(frozen=True)
class Advance:
    """Read a tile's pieces from `source_epoch`, advance it, and write its pieces to `epoch`."""

    epoch: str
    phase: int
    tile: int
    source_epoch: str
    first_frame: int  # earlier frames are final in an earlier phase, and need not travel on
    first_measured: int | None = None  # likewise, if tiles tally; the frames of pieces are then the saved states alone
    coasts: bool = False  # an earlier phase has shown that nothing more can happen


@dataclass(frozen=True)
class Publish:
    """Copy some chunks' share of a whole phase into the dataset: final `frames`, and the LST `surface`."""

    epoch: str
    phase: int
    chunks: tuple[Chunk, ...]
    frames: range
    surface: int | None
    tallied: bool = False  # as in `Advance`, the frames are then the saved states alone


@dataclass(frozen=True)
class Copy:
    """Copy some pieces that `source_epoch` wrote, between a site's near store and the run's store."""

    epoch: str
    phase: int
    source_epoch: str
    batch: Batch


@dataclass(frozen=True)
class Drop:
    """Delete the pieces of a phase that `source_epoch` wrote from the near store of `site`."""

    epoch: str
    phase: int
    source_epoch: str
    site: str


@dataclass(frozen=True)
class Ping:
    """Read the lease, which shows that a worker and its link to the store are alive. It belongs to no epoch."""

    epoch: str = ""
    phase: int = -1


Errand = Publish | Copy | Drop | Ping
Task = Advance | Errand


@dataclass(frozen=True)
class Near:
    """A worker's near store.

    Attributes:
        identity: Is the same for all the workers that share it.
        label: The name of its site, or else of its host.
        link: The speed of the link from there to the run's store, if this worker has measured it.
    """

    identity: str
    label: str
    link: LinkSpeed | None = None


@dataclass(frozen=True)
class Horizon:
    """Statistics of a set of clocks. `least` is a clock value; the others are in simulated time."""

    nodes: int
    least: float
    mean: float
    squares: float  # summed, about the mean

    @classmethod
    def merged(cls, parts: list["Horizon"]) -> "Horizon":
        """The statistics of all the parts' clocks together."""
        nodes = sum(each.nodes for each in parts)
        mean = math.fsum(each.nodes * each.mean for each in parts) / nodes
        squares = math.fsum(each.squares + each.nodes * (each.mean - mean) ** 2 for each in parts)
        return cls(nodes, min(each.least for each in parts), mean, squares)


@dataclass
class Outcome:
    """The result of a task. Its `costs` are durations and sizes, by their names in the trace."""

    costs: dict[str, float] = field(default_factory=dict)
    events: int = 0
    horizon: Horizon | None = None
    at_rest: bool = False  # nothing happened in the tile, and nothing will unless another wakes it
    sent: dict[int, int] = field(default_factory=dict)  # bytes, by target tile
    sums: dict[Chunk, np.ndarray] = field(default_factory=dict)  # of observables, by measurement
    probed: np.ndarray | None = None  # the columns of the probes and the census in its chunks, by measurement
    tally: Tally | None = None
    counts: Counts | None = None
    rows: dict[str, np.ndarray] = field(default_factory=dict)  # of a small lattice, for the driver to write

    @contextmanager
    def timing(self, name: str, clock: Callable[[], float] = time.perf_counter) -> Iterator[None]:
        """Add the time that the block takes to one of the costs."""
        began = clock()
        yield
        self.costs[name] = self.costs.get(name, 0.0) + clock() - began


class Cancelled(Exception):
    """The run is over, so its task stopped before writing."""


def published_regions(job: Job, task: Publish) -> list[tuple[Region, Where]]:
    """Return the nodes that a task reads for each of its chunks, and the chunk's place among them."""
    observing = bool(job.rule.observables and not task.tallied and job.timeline.measured_among(task.frames))
    return [job.space.around(job.layout.box(chunk), job.rule.reach * observing) for chunk in task.chunks]
