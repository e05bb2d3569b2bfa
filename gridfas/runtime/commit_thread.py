"""Commits and deletions, in order, on a thread of their own so that scheduling never waits for the store."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from gridfas.store import exchange
from gridfas.store.manifest import Checkpoint
from gridfas.store.writer import Writer

COMMIT_SECONDS = 1.0  # at least this long between checkpoints
_COMMIT_SHARE = 0.05  # and at most this share of the time spent on them


class CommitThread:
    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self._thread = ThreadPoolExecutor(1, "gridfas-keeper")
        self._pending: deque[Future[None]] = deque()
        self._failure: BaseException | None = None
        self._committing, self._next_commit = False, 0.0

    @property
    def commit_is_due(self) -> bool:
        return not self._committing and time.monotonic() >= self._next_commit

    @property
    def is_behind(self) -> bool:
        """Spent pieces are piling up, so no more should be made for now."""
        return len(self._pending) > 8

    def commit(self, checkpoint: Checkpoint, rows: dict[str, np.ndarray], workers: list[str], complete: bool) -> None:
        self._committing = True
        self._queue(self._commit, checkpoint, rows, workers, complete, time.monotonic())

    def discard(self, epoch: str, phase: int) -> None:
        """Delete a phase's pieces, unless they are a checkpoint."""
        self._queue(self._discard, epoch, phase)

    def check(self, wait: bool = False) -> None:
        """Raise what the thread has run into."""
        while self._pending and (wait or self._pending[0].done()):
            self._pending.popleft().result()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _queue(self, action: Any, *args: Any) -> None:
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
        self, checkpoint: Checkpoint, rows: dict[str, np.ndarray], workers: list[str], complete: bool, asked: float
    ) -> None:
        began = time.monotonic()
        self.writer.manifest.workers = workers
        for displaced in self.writer.commit(checkpoint, rows, complete, asked):
            self._discard(displaced.epoch, displaced.phases - 1)
        self._next_commit = began + max(COMMIT_SECONDS, (time.monotonic() - began) / _COMMIT_SHARE)
        self._committing = False

    def _discard(self, epoch: str, phase: int) -> None:
        if all((kept.epoch, kept.phases - 1) != (epoch, phase) for kept in self.writer.manifest.checkpoints):
            exchange.delete_phase(self.writer.backend, epoch, phase)
