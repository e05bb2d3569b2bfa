"""The kinds of task that the driver sends to workers, and what comes back from them.

Every task names the `epoch` that sent it, which is one attempt to get from a checkpoint to the end of the run.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gridfas.geometry.lattice.boxes import Slices
from gridfas.geometry.tiling import Region
from gridfas.geometry.timeline import Timeline
from gridfas.planning.job import Job
from gridfas.recording.recorder import Rows
from gridfas.recording.recorders import Shares
from gridfas.recording.tile import TileRecord
from gridfas.runtime.sites.transfers import ParcelBatch
from gridfas.runtime.work.clocks import ClockSummary
from gridfas.store.layout import Chunk
from gridfas.store.link import LinkSpeed


@dataclass(frozen=True)
class Advance:
    """Asks a worker to read a tile's pieces, advance the tile, and write its pieces for the next phase.

    Attributes:
        epoch: The epoch under which the new pieces are written.
        phase: The number of the phase.
        tile: The number of the tile within that phase.
        source_epoch: The epoch that wrote the pieces which are read.
        first_frame: The first frame that is not yet final. Earlier ones need not travel on.
        first_measured: The first unfinished measurement, or None if measurements are taken later from whole frames.
            When it is set, the frames in pieces are the saved states alone, and `first_frame` counts those.
        coasts: Whether an earlier phase has shown that no event is left, so that only the clocks need move on.
    """

    epoch: str
    phase: int
    tile: int
    source_epoch: str
    first_frame: int
    first_measured: int | None = None
    coasts: bool = False

    @property
    def tallies(self) -> bool:
        """Whether the task measures its own tile."""
        return self.first_measured is not None


@dataclass(frozen=True)
class Publish:
    """Asks a worker to copy some chunks' share of a finished phase into the dataset.

    Attributes:
        epoch: The epoch that wrote the phase's pieces.
        phase: The number of the phase.
        chunks: The chunks of the dataset, along the axes of space.
        frames: The frames that have become final, and are to be saved or measured.
        surface: The row of the LST history that the phase's clocks go into, or None if they are not kept.
        tallied: Whether the tiles have measured themselves. The frames are then the saved states alone.
    """

    epoch: str
    phase: int
    chunks: tuple[Chunk, ...]
    frames: range
    surface: int | None
    tallied: bool = False

    def measured(self, timeline: Timeline) -> range:
        """Return the numbers of the measurements that the task takes."""
        if self.tallied:
            return range(0)
        return timeline.measured_among(self.frames)


@dataclass(frozen=True)
class Copy:
    """Asks a worker to copy some pieces that `source_epoch` wrote, between its near store and the run's store."""

    epoch: str
    phase: int
    source_epoch: str
    batch: ParcelBatch


@dataclass(frozen=True)
class Drop:
    """Asks a worker of `site` to delete the pieces of a phase that `source_epoch` wrote from its near store."""

    epoch: str
    phase: int
    source_epoch: str
    site: str


@dataclass(frozen=True)
class Ping:
    """Asks a worker to read the lease, which shows that it can reach the store. It belongs to no epoch."""

    epoch: str = ""
    phase: int = -1


Errand = Publish | Copy | Drop | Ping
"""A task that moves data, and does not advance a tile."""

Task = Advance | Errand


@dataclass(frozen=True)
class Near:
    """A worker's near store, as the driver knows it.

    Attributes:
        identity: A name that is the same for all the workers that share it.
        label: The name of its site, or else of its host.
        link: The speed of the link from there to the run's store, if this worker has measured it.
    """

    identity: str
    label: str
    link: LinkSpeed | None = None


@dataclass
class Outcome:
    """The result of a task.

    Attributes:
        costs: The task's durations and sizes, by their names in the trace.
        events: From `Advance`, the number of events that were done.
        clocks: From `Advance`, the statistics of the clocks of the tile's own nodes.
        at_rest: From `Advance`, whether nothing happened in the tile, and nothing will unless another wakes it.
        sent: From `Advance`, the bytes that were written for each tile of the next phase.
        record: From `Advance`, what the recorders have gathered in the tile.
        shares: From `Publish`, what each chunk adds to the measurements.
        rows: From `Publish` on a small lattice, the states and the LST surface, which the driver writes.
    """

    costs: dict[str, float] = field(default_factory=dict)
    events: int = 0
    clocks: ClockSummary | None = None
    at_rest: bool = False
    sent: dict[int, int] = field(default_factory=dict)
    record: TileRecord | None = None
    shares: dict[Chunk, Shares] = field(default_factory=dict)
    rows: Rows = field(default_factory=dict)

    @contextmanager
    def timing(self, name: str, clock: Callable[[], float] = time.perf_counter) -> Iterator[None]:
        """Add the time that the block takes to one of the costs."""
        began = clock()
        yield
        seconds = clock() - began
        self.costs[name] = self.costs.get(name, 0.0) + seconds


class Cancelled(Exception):
    """The run is over, so its task stopped before writing."""


def published_regions(job: Job, task: Publish) -> list[tuple[Region, Slices]]:
    """Return the nodes that a task reads for each of its chunks, and the chunk's place among them."""
    reach = job.recorders.reach if task.measured(job.timeline) else 0
    return [job.space.around(job.layout.box(chunk), reach) for chunk in task.chunks]
