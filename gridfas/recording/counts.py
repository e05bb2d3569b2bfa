"""The exact count of each process's events, however a run is tiled or interrupted.

A task counts its events by the first measurement that follows each. It adds the counts that came in its pieces, and
one of its own pieces takes the sum on. So the tiles of a phase hold every event so far exactly once, and a checkpoint
needs nothing but its pieces.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass

import numpy as np

from gridfas.geometry.tiling import Piece
from gridfas.kernels.base import Kernel
from gridfas.kernels.tile_data import TileData
from gridfas.planning.job import Job
from gridfas.rules.compiled.counters import ROWS_USED, Counters
from gridfas.store.layout import COUNT

_FIRST, _EVENTS = "measuring/first_counted", "measuring/events"  # `nodes_only` leaves out names that begin so


@dataclass(frozen=True)
class Counts:
    """Some events, by process. Row i holds those since the measurement before number `first + i`; row 0, all before."""

    first: int
    events: np.ndarray

    @classmethod
    def total(cls, parts: Iterable["Counts"], first: int, rows: int, processes: int) -> "Counts":
        """The sum of parts in `rows` rows from `first`. Later events are left out."""
        events = np.zeros((rows, processes), np.int64)
        for part in parts:
            skipped, later = max(first - part.first, 0), events[max(part.first - first, 0) :]
            kept = part.events[skipped : skipped + len(later)]
            events[0] += part.events[:skipped].sum(axis=0)
            later[: len(kept)] += kept
        return cls(first, events)


def count_rows(job: Job, parts: list[Counts], measured: range) -> dict[str, np.ndarray]:
    """The dataset's rows for some measurements, from the counts of a whole phase."""
    if not (parts and measured):
        return {}
    return {COUNT: Counts.total(parts, measured.start, len(measured), len(job.rule.counters)).events.cumsum(axis=0)}


class TileCounter:
    """The counting of one task.

    Args:
        job: The run. If its rule counts nothing, neither does this.
        kernel: The worker's kernel, which other tasks may be using.
        first_frame: The first frame that no earlier phase has completed.
        first_measured: The same for measurements, if they do not follow from the frames.

    Attributes:
        kernel: The kernel to advance the tile with.
    """

    def __init__(self, job: Job, kernel: Kernel, first_frame: int = 0, first_measured: int | None = None) -> None:
        self.kernel, self._received, self._counters = kernel, list[Counts](), None
        if job.rule.counters:
            following = job.timeline.measured_among(range(first_frame, first_frame)).start
            self._first = following if first_measured is None else first_measured
            self._counters = Counters.between(job.timeline.measured_times[self._first :], len(job.rule.counters))
            self.kernel = copy(kernel)
            self.kernel.compiler = kernel.compiler.counting_into(self._counters)

    def receive(self, parts: Iterable[TileData]) -> None:
        """Take over the counts in the tile's pieces."""
        self._received = [Counts(int(p.state[_FIRST][0]), p.state[_EVENTS]) for p in parts if _EVENTS in p.state]

    def counts(self) -> Counts | None:
        """What was received and what the kernel has counted."""
        if self._counters is None:
            return None
        used = max(int(self._counters.cursor[ROWS_USED]), 1)
        parts = [*self._received, Counts(self._first, self._counters.counts[:used])]
        rows = max(part.first + len(part.events) for part in parts) - self._first
        return Counts.total(parts, self._first, rows, self._counters.counts.shape[1])


def carrying(counts: Counts | None, piece: Piece, data: TileData) -> TileData:
    """A piece's data, which holds the tile's counts if it is the first piece."""
    if counts and piece.slot == 0:
        data.state |= {_FIRST: np.array([counts.first]), _EVENTS: counts.events}
    return data
