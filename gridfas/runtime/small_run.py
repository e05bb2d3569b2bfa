"""Do a small run from start to end in one thread, with no store, so that a sweep can do many at once.

The run goes through the same tasks, and the same `PhaseHistory`, as any other. Only its data stays in memory, and it
makes no checkpoint. What comes back is its time series and some digests of its states.
"""

import hashlib
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridfas.geometry.tiling import Piece, Region
from gridfas.kernels.base import Kernel
from gridfas.kernels.tile_data import State, TileData
from gridfas.planning.job import Job
from gridfas.planning.setup import Setup
from gridfas.recording.recorder import Rows
from gridfas.runtime.history import PhaseHistory
from gridfas.runtime.work.advancing import advance
from gridfas.runtime.work.publishing import publish
from gridfas.runtime.work.tasks import Outcome
from gridfas.runtime.work.workplace import ChunkValues
from gridfas.store.manifest import Checkpoint

MAX_NODES = 2**18  # well within one chunk of a dataset
_STATES_COMPARED = 64


def compared_states(count: int) -> list[int]:
    """Return which of `count` saved states get a digest, by which runs that must agree are compared."""
    earliest = range(min(count, _STATES_COMPARED))
    return sorted({*earliest, count - 1})


def state_digest(parts: Iterable[np.ndarray]) -> str:
    """Return a digest of one state, from its fields in the order of their names, each chunk by chunk."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class SmallResult:
    """What a small run gives.

    Attributes:
        rows: The arrays of its dataset that grow, except for the states and the LST surfaces.
        states: The digests of the compared states, by their times.
        warnings: What the user should be told of it.
        events: The number of events that it did.
        phases: The number of its phases.
        seconds: Its wall time.
        kernel_cpu: The CPU seconds of its kernel.
    """

    rows: Rows
    states: dict[float, str]
    warnings: list[str]
    events: int
    phases: int
    seconds: float
    kernel_cpu: float


@dataclass(frozen=True)
class SmallRun:
    """A job of one tile, with all that it would otherwise read from its store. It can be sent to a worker.

    Attributes:
        job: The run.
        initial: The initial fields that have no recipe, as the dataset would hold them.
    """

    job: Job
    initial: State

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """Make the small run of a checked workflow that is one tile of at most `MAX_NODES`."""
        job = setup.job_in_memory(setup.workload(1))
        (chunk,) = job.layout.chunks()
        everything = job.layout.box(chunk)
        initial = {source.field.name: source.read(everything) for source in setup.sources}
        return cls(job, initial)

    def compile(self) -> None:
        """Compile what `run` will call."""
        # A kernel without measured times of its own compiles the sums over whole frames, and not the tallies.
        replace(self.job, timeline=self.job.timeline.saved_only).kernel().compile()

    def run(self) -> SmallResult:
        """Do the run, in this thread. Raises RunError as a run with a store would."""
        place = _Memory(self.job, self.initial)
        warnings: list[str] = []
        # No frame has to travel, so tallies would save nothing, and they would not suit every observable.
        start = Checkpoint(ordered=True)
        history = PhaseHistory(self.job, start, epoch="", lst_every=0, lst_limit=None, warn=warnings.append)

        began = time.perf_counter()
        while not history.finished:
            phase = history.advanced.phases
            outcome = advance(history.advance_task(phase, tile=0, source_epoch=""), place)
            for task in history.add_tile(phase, outcome):
                history.add_publication(task, publish(task, place))
            place.append(history.take_rows())

        return SmallResult(
            rows=place.series(),
            states=place.digests(),
            warnings=warnings,
            events=history.published.events,
            phases=history.published.phases,
            seconds=time.perf_counter() - began,
            kernel_cpu=place.kernel_cpu,
        )


class _LatestPieces:
    """The `PieceStore` of a small run, which needs to hold only the pieces of its latest phase."""

    def __init__(self) -> None:
        self._by_slot: dict[int, TileData] = {}

    def write(self, epoch: str, phase: int, pieces: Iterable[tuple[Piece, TileData]]) -> list[int]:
        """Keep the pieces in place of the earlier ones. No bytes are written."""
        self._by_slot = {piece.slot: data for piece, data in pieces}
        return [0] * len(self._by_slot)

    def read(self, epoch: str, phase: int, pieces: list[Piece]) -> tuple[list[TileData], int]:
        """Return the data of some pieces. No bytes are read."""
        return [self._by_slot[piece.slot] for piece in pieces], 0


class _Memory:
    """The `Workplace` of a small run. Of the dataset it keeps the time series, and the states that are compared."""

    def __init__(self, job: Job, initial: State) -> None:
        self.job = job
        self.kernel: Kernel = job.kernel()
        self.exchange = _LatestPieces()
        self.kernel_cpu = 0.0
        self._initial = initial
        self._series: dict[str, list[np.ndarray]] = defaultdict(list)
        self._compared = set(compared_states(len(job.timeline.saved_times)))
        # For each changing field, its compared states by their numbers, and how many of its states have come as rows.
        self._states: dict[str, dict[int, np.ndarray]] = {field.name: {} for field in job.rule.changing}
        self._rows_appended = dict.fromkeys(self._states, 0)

    def read_initial(self, field: str, region: Region) -> np.ndarray:
        """Return a region's initial values of one field."""
        return self._initial[field][self.job.space.coordinates(region)]

    @contextmanager
    def computing(self, outcome: Outcome) -> Iterator[None]:
        """Add the CPU time of the block to `kernel_cpu`."""
        with outcome.timing("compute_cpu", time.thread_time):
            yield
        self.kernel_cpu += outcome.costs["compute_cpu"]

    def write_chunks(self, chunks: Iterable[ChunkValues]) -> int:
        """Take in the states that a task publishes, each of which is one chunk. No bytes are written."""
        for chunk in chunks:
            if chunk.path in self._states:
                self._keep_states(chunk.path, chunk.place[0], chunk.values)
        return 0

    def append(self, rows: Rows) -> None:
        """Take in the rows that a driver would append to the dataset."""
        for path, values in rows.items():
            if path in self._states:
                self._keep_states(path, self._rows_appended[path], values)
                self._rows_appended[path] += len(values)
            else:
                self._series[path].append(values)

    def _keep_states(self, field: str, first: int, stack: np.ndarray) -> None:
        """Keep those states of a field that are compared, out of a stack that begins with state number `first`."""
        for number in self._compared.intersection(range(first, first + len(stack))):
            self._states[field][number] = stack[number - first].copy()

    def series(self) -> Rows:
        """Return every time series, whole."""
        return {path: np.concatenate(parts) for path, parts in self._series.items()}

    def digests(self) -> dict[float, str]:
        """Return the digest of each compared state, by its time. A rule without changing fields has none."""
        if not self._states:
            return {}
        digests = {}
        for number in sorted(self._compared):
            fields = [self._states[name][number] for name in sorted(self._states)]
            digests[float(self.job.timeline.saved_times[number])] = state_digest(fields)
        return digests
