"""Hand out errands: the tasks that publish, copy or delete pieces. This is pure logic; the caller supplies the time.

Errands mostly wait for a store and take no compute permit, so each core may hold some beside its tiles.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from gridfas.runtime.scheduling.workers import Worker, recent_turnarounds
from gridfas.runtime.work.tasks import Errand

_STUCK_FACTOR = 10.0
_GUESSED_SECONDS = 1.0  # the usual turnaround, until one has been seen


class ErrandTimes(NamedTuple):
    """When a finished errand was ready, and when it was submitted to the worker that finished it."""

    ready: float
    submitted: float


class _Order(NamedTuple):
    """The near store whose workers may do an unfinished errand, if it matters, and when the errand was queued."""

    near: str | None
    ready: float


class ErrandQueue:
    """Hands errands to workers, first come first served. One that is overdue also goes to a second worker.

    Args:
        per_core: How many of them a worker may hold for each of its cores.
        patience: An errand is overdue after this many seconds, plus ten times the longest recent turnaround.

    Attributes:
        turnarounds: The seconds from submission to result of the latest errands.
    """

    def __init__(self, per_core: int, patience: float) -> None:
        self.turnarounds = recent_turnarounds()
        self._per_core = per_core
        self._patience = patience
        self._waiting: dict[str | None, deque[Errand]] = defaultdict(deque)  # by near store
        self._unfinished: dict[Errand, _Order] = {}
        self._held: dict[str, dict[Errand, float]] = defaultdict(dict)  # by worker, with the time of submission
        self._next_stuck_check = 0.0

    def add(self, task: Errand, now: float, near: str | None = None) -> None:
        """Queue an errand for the workers of one near store, or for any worker if the run has none."""
        self._waiting[near].append(task)
        self._unfinished[task] = _Order(near, now)

    def awaits(self, task: Errand) -> bool:
        """Tell whether no worker has finished an errand yet."""
        return task in self._unfinished

    def busy_workers(self) -> set[str]:
        """Return the workers that have an errand under way."""
        return {worker for worker, held in self._held.items() if held}

    def assign(self, workers: Mapping[str, Worker], now: float) -> Iterator[tuple[Errand, str]]:
        """Yield the errands to start now, each with its worker. Workers with the fewest tiles a core go first."""
        if now >= self._next_stuck_check:
            self._next_stuck_check = now + self._patience / 4
            self._requeue_stuck(workers, now)
        if not any(self._waiting.values()):
            return
        able = [worker for worker in workers.values() if self._waiting[worker.near] and not worker.paused]
        able.sort(key=lambda worker: len(worker.tasks) / worker.cores)
        for worker in able:
            for task in self._take_for(worker, now):
                yield task, worker.name

    def finish(self, task: Errand, worker: str, now: float) -> ErrandTimes:
        """Record that a worker has finished an errand, and return the errand's times for the trace."""
        submitted = self._held[worker].pop(task)
        order = self._unfinished.pop(task, None)
        if order is None:  # another copy came first
            return ErrandTimes(ready=submitted, submitted=submitted)
        self.turnarounds.append(now - submitted)
        return ErrandTimes(ready=order.ready, submitted=submitted)

    def abandon(self, task: Errand, worker: str, again: bool = True) -> None:
        """Record that an errand came to nothing on a worker, and offer it `again` or give it up."""
        del self._held[worker][task]
        if again:
            self._requeue(task)
        else:
            self._unfinished.pop(task, None)

    def remove_worker(self, worker: str) -> list[Errand]:
        """Offer a lost worker's errands again, and return them."""
        lost = list(self._held.pop(worker, ()))
        for task in lost:
            self._requeue(task)
        return lost

    def _take_for(self, worker: Worker, now: float) -> Iterator[Errand]:
        """Take as many errands off the queue as a worker has room for, and record that it holds them."""
        held = self._held[worker.name]
        waiting = self._waiting[worker.near]
        skipped = []
        while waiting and len(held) < self._per_core * worker.cores:
            task = waiting.popleft()
            if task in held:
                skipped.append(task)  # it is stuck on this very worker
            elif task in self._unfinished:
                held[task] = now
                yield task
        waiting.extendleft(reversed(skipped))

    def _requeue(self, task: Errand) -> None:
        """Put an errand at the front of its queue, unless it is finished or is in the queue already."""
        order = self._unfinished.get(task)
        if order is not None and task not in self._waiting[order.near]:
            self._waiting[order.near].appendleft(task)

    def _requeue_stuck(self, workers: Mapping[str, Worker], now: float) -> None:
        """Queue again each errand of which every copy is overdue or on a paused worker."""
        longest = max(self.turnarounds, default=_GUESSED_SECONDS)
        overdue = now - _STUCK_FACTOR * longest - self._patience
        last_submitted: dict[Errand, float] = {}  # to a worker that is not paused
        for name, held in self._held.items():
            for task, submitted in held.items():
                last_submitted.setdefault(task, -math.inf)
                if not workers[name].paused:
                    last_submitted[task] = max(last_submitted[task], submitted)
        for task, submitted in last_submitted.items():
            if submitted < overdue:
                self._requeue(task)
