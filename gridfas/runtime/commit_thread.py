"""Commit checkpoints and delete pieces, in order, on a thread of their own, so that scheduling never waits for them."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from gridfas.recording.recorder import Rows
from gridfas.store import exchange
from gridfas.store.manifest import Checkpoint
from gridfas.store.writer import Writer

COMMIT_SECONDS = 1.0  # at least this long between checkpoints
_COMMIT_SHARE = 0.05  # and at most this share of the time spent on them
_MOST_PENDING = 8  # commits and deletions, beyond which the thread is behind


class CommitThread:
    """The driver's only thread that changes the store while a run goes on.

    `commit` and `discard` queue their work and return at once.
    """

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="gridfas-commits")
        self._pending: deque[Future[None]] = deque()
        self._failure: BaseException | None = None
        self._is_committing = False
        self._next_commit = 0.0

    @property
    def commit_is_due(self) -> bool:
        """Whether another commit now would keep commits within their share of the time."""
        return not self._is_committing and time.monotonic() >= self._next_commit

    @property
    def is_behind(self) -> bool:
        """Whether so much work is queued that spent pieces pile up, and no more should be made for now."""
        return len(self._pending) > _MOST_PENDING

    def commit(
        self, checkpoint: Checkpoint, rows: Rows, workers: list[str], sites: dict[str, str], complete: bool
    ) -> None:
        """Queue a commit, which also deletes the pieces of the checkpoints that it displaces.

        Args:
            checkpoint: The new checkpoint.
            rows: What the dataset and the trace gain up to it.
            workers: The names of the trace's workers.
            sites: The sites of those that have used a near store.
            complete: Whether the run ends with this checkpoint.
        """
        asked = time.monotonic()

        def write() -> None:
            """Do the commit, and work out from its duration when the next may come."""
            began = time.monotonic()
            self.writer.manifest.workers = workers
            self.writer.manifest.sites = sites
            for displaced in self.writer.commit(checkpoint, rows, complete, asked):
                self._delete_unless_checkpoint(displaced.epoch, displaced.phases - 1)
            duration = time.monotonic() - began
            self._next_commit = began + max(COMMIT_SECONDS, duration / _COMMIT_SHARE)
            self._is_committing = False

        self._is_committing = True
        self._queue(write)

    def discard(self, epoch: str, phase: int) -> None:
        """Queue the deletion of a phase's pieces. They are spared if they are a checkpoint by then."""
        self._queue(partial(self._delete_unless_checkpoint, epoch, phase))

    def check(self, wait: bool = False) -> None:
        """Raise any error that the queued work has run into. With `wait`, first let all of that work end."""
        while self._pending and (wait or self._pending[0].done()):
            self._pending.popleft().result()

    def close(self) -> None:
        """Wait for the work that is under way, and drop the rest."""
        self._thread.shutdown(cancel_futures=True)

    def _queue(self, action: Callable[[], None]) -> None:
        """Have the thread call a function, after all that is queued already."""
        self._pending.append(self._thread.submit(self._do_unless_failed, action))

    def _do_unless_failed(self, action: Callable[[], None]) -> None:
        """Call a function, unless an earlier one has failed. Later work relies on earlier work, so it fails too."""
        if self._failure:
            raise self._failure
        try:
            action()
        except BaseException as error:
            self._failure = error
            raise

    def _delete_unless_checkpoint(self, epoch: str, phase: int) -> None:
        """Delete a phase's pieces from the run's store, unless the manifest lists them as a checkpoint."""
        for kept in self.writer.manifest.checkpoints:
            if kept.epoch == epoch and kept.phases - 1 == phase:
                return
        exchange.delete_phase(self.writer.backend, epoch, phase)
