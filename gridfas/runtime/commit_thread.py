"""Commits and deletions, in order, on a thread of their own so that scheduling never waits for the store."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from gridfas.runtime.history import Rows
from gridfas.store import exchange
from gridfas.store.manifest import Checkpoint
from gridfas.store.writer import Writer

COMMIT_SECONDS = 1.0  # at least this long between checkpoints
_COMMIT_SHARE = 0.05  # and at most this share of the time spent on them


class CommitThread:
    """The only thread that changes the store while a run goes on. Its methods queue work and return at once."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self._thread = ThreadPoolExecutor(1, "gridfas-commits")
        self._pending: deque[Future[None]] = deque()
        self._failure: BaseException | None = None
        self._committing, self._next_commit = False, 0.0

    @property
    def commit_is_due(self) -> bool:
        """Another commit now would keep within their share of the time."""
        return not self._committing and time.monotonic() >= self._next_commit

    @property
    def is_behind(self) -> bool:
        """Spent pieces are piling up, so no more should be made for now."""
        return len(self._pending) > 8

    def commit(
        self, checkpoint: Checkpoint, rows: Rows, workers: list[str], sites: dict[str, str], complete: bool
    ) -> None:
        """Append rows to the dataset and move its checkpoint. `workers` and `sites` are those of the trace."""
        self._committing = True
        self._queue(self._commit, checkpoint, rows, workers, sites, complete, time.monotonic())

    def discard(self, epoch: str, phase: int) -> None:
        """Delete a phase's pieces, unless they are a checkpoint."""
        self._queue(self._discard, epoch, phase)

    def check(self, wait: bool = False) -> None:
        """Raise what the thread has run into."""
        while self._pending and (wait or self._pending[0].done()):
            self._pending.popleft().result()

    def close(self) -> None:
        """Wait for the step that is under way, and drop the rest."""
        self._thread.shutdown(cancel_futures=True)

    def _queue(self, action: Callable[..., None], *args: object) -> None:
        def guarded() -> None:
            if self._failure:  # later steps rely on earlier ones
                raise self._failure
            try:
                action(*args)
            except BaseException as error:
                self._failure = error
                raise

        self._pending.append(self._thread.submit(guarded))

    def _commit(
        self,
        checkpoint: Checkpoint,
        rows: Rows,
        workers: list[str],
        sites: dict[str, str],
        complete: bool,
        asked: float,
    ) -> None:
        began = time.monotonic()
        self.writer.manifest.workers, self.writer.manifest.sites = workers, sites
        for displaced in self.writer.commit(checkpoint, rows, complete, asked):
            self._discard(displaced.epoch, displaced.phases - 1)
        self._next_commit = began + max(COMMIT_SECONDS, (time.monotonic() - began) / _COMMIT_SHARE)
        self._committing = False

    def _discard(self, epoch: str, phase: int) -> None:
        if all((kept.epoch, kept.phases - 1) != (epoch, phase) for kept in self.writer.manifest.checkpoints):
            exchange.delete_phase(self.writer.backend, epoch, phase)
