"""See errands through, from their queue to their results. This file has the interface, and the one for publishing."""

from collections.abc import Iterator, Mapping
from typing import Protocol

from gridfas.runtime.executor import Joined
from gridfas.runtime.ledger import Ledger, RunContext
from gridfas.runtime.scheduling.errands import ErrandQueue
from gridfas.runtime.scheduling.workers import Worker
from gridfas.runtime.work.tasks import Errand, Outcome, Publish
from gridfas.store.layout import DISCARDED, PUBLISH


class ErrandHandler(Protocol):
    """Starts the errands of some kinds, and takes in their results.

    Attributes:
        queue: The errands that are waiting or under way.
    """

    queue: ErrandQueue

    def handles(self, task: Errand) -> bool:
        """Tell whether an errand is of one of this handler's kinds."""
        ...

    def assign(self, workers: Mapping[str, Worker]) -> Iterator[tuple[Errand, str]]:
        """Yield the errands to start now, each with the name of its worker."""
        ...

    def finish(self, task: Errand, joined: Joined, outcome: Outcome) -> None:
        """Record an errand's result."""
        ...

    def abandon(self, task: Errand, worker: str) -> bool:
        """Record that an errand has failed or been lost. Offer it again if it is still needed, and tell if it is."""
        ...


class Publishing:
    """The `ErrandHandler` of the tasks that copy whole phases into the dataset."""

    def __init__(self, context: RunContext, ledger: Ledger) -> None:
        self.queue = ErrandQueue(per_core=1, patience=2.0)
        self._context = context
        self._history = ledger.history

    def add(self, task: Publish, near: str | None = None) -> None:
        """Queue a task for the workers of one near store, or for any worker if the run has none."""
        self.queue.add(task, self._context.now(), near)

    def handles(self, task: Errand) -> bool:
        """Tell whether an errand publishes."""
        return isinstance(task, Publish)

    def assign(self, workers: Mapping[str, Worker]) -> Iterator[tuple[Errand, str]]:
        """Yield the tasks to start now, each with the name of its worker."""
        return self.queue.assign(workers, self._context.now())

    def finish(self, task: Errand, joined: Joined, outcome: Outcome) -> None:
        """Add a task's result to the history, unless another copy of it came first, and add it to the trace."""
        assert isinstance(task, Publish)
        now = self._context.now()
        times = self.queue.finish(task, joined.worker, now)
        is_first = self._history.add_publication(task, outcome)
        kind = PUBLISH if is_first else DISCARDED
        self._context.trace.add_errand(kind, task.phase, joined, times, now, outcome)

    def abandon(self, task: Errand, worker: str) -> bool:
        """Offer a task again unless another copy of it has finished, and tell whether it was offered."""
        self.queue.abandon(task, worker)
        return self.queue.awaits(task)
