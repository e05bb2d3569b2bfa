"""Hands out publish tasks. They take no compute permit, so each core may hold one beside its tiles."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping

from gridfas.runtime.scheduler import Worker
from gridfas.runtime.tasks import Publish

_STUCK_FACTOR, _STUCK_SECONDS = 10.0, 2.0
_GUESSED_SECONDS = 1.0  # the usual turnaround, until one has been seen


class Publishers:
    def __init__(self) -> None:
        self._queue: deque[Publish] = deque()
        self._ready: dict[Publish, float] = {}  # of unfinished tasks
        self._held: dict[str, dict[Publish, float]] = {}  # by worker, with the time of submission
        self._turnarounds: deque[float] = deque(maxlen=16)
        self._next_look = 0.0

    def add(self, tasks: Iterable[Publish], now: float) -> None:
        for task in tasks:
            self._queue.append(task)
            self._ready[task] = now

    def assign(self, workers: Mapping[str, Worker], now: float) -> Iterator[tuple[Publish, str]]:
        if now >= self._next_look:
            self._next_look = now + _STUCK_SECONDS / 4
            self._queue_stuck(workers, now)
        if not self._queue:
            return
        for worker in sorted(workers.values(), key=lambda worker: len(worker.tasks) / worker.cores):
            held = self._held.setdefault(worker.name, {})
            while self._queue and not worker.paused and len(held) < worker.cores and self._queue[0] not in held:
                if (task := self._queue.popleft()) in self._ready:
                    held[task] = now
                    yield task, worker.name

    def finish(self, task: Publish, worker: str, now: float) -> tuple[float, float]:
        """Returns when the task was ready, and when it was submitted to this worker."""
        submitted = self._held[worker].pop(task)
        if task in self._ready:
            self._turnarounds.append(now - submitted)
        return self._ready.pop(task, submitted), submitted

    def abandon(self, task: Publish, worker: str) -> None:
        del self._held[worker][task]
        self._queue.appendleft(task)

    def remove_worker(self, worker: str) -> list[Publish]:
        lost = list(self._held.pop(worker, ()))
        self._queue.extendleft(lost)
        return lost

    def _queue_stuck(self, workers: Mapping[str, Worker], now: float) -> None:
        overdue = now - _STUCK_FACTOR * max(self._turnarounds, default=_GUESSED_SECONDS) - _STUCK_SECONDS
        latest: dict[Publish, float] = {}
        for name, held in self._held.items():
            for task, submitted in held.items():
                submitted = -math.inf if workers[name].paused else submitted
                latest[task] = max(submitted, latest.get(task, submitted))
        stuck = [task for task, submitted in latest.items() if submitted < overdue and task in self._ready]
        self._queue.extendleft(task for task in stuck if task not in self._queue)
