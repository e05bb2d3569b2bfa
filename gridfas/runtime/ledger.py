"""Keep an epoch's accounts: which of its phases are whole, which is the checkpoint, and which are spent."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridfas.planning.delays import Conditions
from gridfas.planning.job import Job
from gridfas.runtime.commit_thread import CommitThread
from gridfas.runtime.history import PhaseHistory
from gridfas.runtime.trace import Trace
from gridfas.store.manifest import Checkpoint

MOST_BUFFERED_BYTES = 64_000_000  # of rows, beyond which a checkpoint is made whether or not one is due


@dataclass(frozen=True)
class RunContext:
    """What all the epochs of one driver share.

    Attributes:
        job: The run.
        conditions: The delays and barriers that hold tiles back.
        commits: The thread that commits checkpoints and deletes pieces.
        trace: The rows of the trace that are not committed yet.
        now: Gives the seconds since the driver submitted its first task.
    """

    job: Job
    conditions: Conditions
    commits: CommitThread
    trace: Trace
    now: Callable[[], float]


class Ledger:
    """Records how far one epoch has got, and commits its checkpoints. The epoch and its placement share it.

    A `Checkpoint` counts whole phases, so the pieces that it resumes from are those of phase `phases - 1`.

    Attributes:
        epoch: The epoch's name. That is its folder in the exchange, so that late writes from another epoch land where
            nobody reads.
        start: The checkpoint that the epoch began from.
        history: The phases that have become whole since.
        committed: The latest checkpoint that was handed to the commit thread.
    """

    def __init__(self, context: RunContext, start: Checkpoint) -> None:
        manifest = context.commits.writer.manifest
        self.epoch = uuid.uuid4().hex[:12]
        self.start = start
        self.history = PhaseHistory(context.job, start, self.epoch, manifest.lst_every, manifest.lst_limit)
        self.committed = start
        self._context = context
        self._first_unspent = start.phases
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)  # that the next commit will append

    @property
    def has_uncommitted_phase(self) -> bool:
        """Whether a phase later than the checkpoint has been published."""
        return self.history.published.phases > self.committed.phases

    @property
    def is_buffer_full(self) -> bool:
        """Whether so many rows of the dataset wait in the driver's memory that a checkpoint must be made."""
        return self.history.buffered_bytes > MOST_BUFFERED_BYTES

    def epoch_of(self, phase: int) -> str:
        """Return the name of the epoch that wrote the pieces of a phase."""
        return self.start.epoch if phase < self.start.phases else self.epoch

    def is_spent(self, phase: int) -> bool:
        """Tell whether a phase is so far back that its turn to be deleted has come already."""
        return phase < self._first_unspent

    def take_spent_phases(self) -> Iterator[int]:
        """Yield each phase whose pieces can now be deleted, once.

        The latest published phase is kept: the tiles that read it may be unfinished, and it may be the next checkpoint.
        """
        while self._first_unspent < self.history.published.phases - 1:
            phase = self._first_unspent
            self._first_unspent += 1
            yield phase

    def prepare_checkpoint(self) -> Checkpoint:
        """Return the latest published phase as a checkpoint, and set aside the dataset's rows up to it for `commit`."""
        for name, values in self.history.take_rows().items():
            self._rows[name].append(values)
        return self.history.published

    def commit(self, checkpoint: Checkpoint) -> None:
        """Queue the commit of the checkpoint that was last prepared. Its pieces must all be in the run's store."""
        trace = self._context.trace
        dataset_rows = {name: np.concatenate(parts) for name, parts in self._rows.items()}
        self._rows.clear()
        trace_rows, traced_tasks = trace.take_rows()
        self.committed = replace(
            checkpoint,
            traced=self.committed.traced + traced_tasks,
            seconds=trace.earlier_seconds + self._context.now(),
        )
        is_latest = checkpoint.phases == self.history.published.phases
        self._context.commits.commit(
            self.committed,
            dataset_rows | trace_rows,
            workers=trace.workers,
            sites=trace.sites,
            complete=self.history.finished and is_latest,
        )
