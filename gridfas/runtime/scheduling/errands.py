"""Hands out errands: the tasks that publish, copy or delete pieces. This is pure logic; the caller supplies the time.

Errands mostly wait for a store and take no compute permit, so each core may hold some beside its tiles.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gridfas.runtime.scheduling.scheduler import Worker
from gridfas.runtime.work.tasks import Errand

_STUCK_FACTOR = 10.0
_GUESSED_SECONDS = 1.0  # the usual turnaround, until one has been seen


@dataclass(frozen=True)
class _Job:
    near: str | None
    ready: float


class Errands:
    """A queue of errands, first come first served. One that is overdue also goes to a second worker.

    Args:
        per_core: How many of them a worker may hold for each of its cores.
        patience: An errand is overdue after this many seconds, plus ten times the longest recent turnaround.
    """

    def __init__(self, per_core: int, patience: float) -> None:
        self._per_core, self._patience = per_core, patience
        self._queues: dict[str | None, deque[Errand]] = defaultdict(deque)
        self._unfinished: dict[Errand, _Job] = {}
        self._held: dict[str, dict[Errand, float]] = defaultdict(dict)  # by worker, with the time of submission
        self.turnarounds: deque[float] = deque(maxlen=16)
        self._next_look = 0.0

    def add(self, task: Errand, now: float, near: str | None = None) -> None:
        """Queue an errand for the workers of one near store, or for any if the run has none."""
        self._queues[near].append(task)
        self._unfinished[task] = _Job(near, now)

    def awaits(self, task: Errand) -> bool:
        """Tell whether no worker has finished the errand yet."""
        return task in self._unfinished

    def holders(self) -> set[str]:
        """Return the workers that have an errand under way."""
        return {worker for worker, held in self._held.items() if held}

    def assign(self, workers: Mapping[str, Worker], now: float) -> Iterator[tuple[Errand, str]]:
        """Yield errands with the workers to run them, which are those with the fewest tiles."""
        if now >= self._next_look:
            self._next_look = now + self._patience / 4
            self._queue_stuck(workers, now)
        if not any(self._queues.values()):
            return
        able = (worker for worker in workers.values() if self._queues[worker.near] and not worker.paused)
        for worker in sorted(able, key=lambda worker: len(worker.tasks) / worker.cores):
            held, queue, passed = self._held[worker.name], self._queues[worker.near], []
            while queue and len(held) < self._per_core * worker.cores:
                if (task := queue.popleft()) in held:
                    passed.append(task)  # it is stuck on this very worker
                elif task in self._unfinished:
                    held[task] = now
                    yield task, worker.name
            queue.extendleft(reversed(passed))

    def finish(self, task: Errand, worker: str, now: float) -> tuple[float, float]:
        """Take in a result. Returns when the errand was ready, and when it was submitted to this worker."""
        submitted = self._held[worker].pop(task)
        if (job := self._unfinished.pop(task, None)) is None:
            return submitted, submitted
        self.turnarounds.append(now - submitted)
        return job.ready, submitted

    def abandon(self, task: Errand, worker: str, again: bool = True) -> None:
        """Note that an errand came to nothing on a worker, and offer it again or give it up."""
        del self._held[worker][task]
        if again:
            self._queue_again(task)
        else:
            self._unfinished.pop(task, None)

    def remove_worker(self, worker: str) -> list[Errand]:
        """Offer a lost worker's errands again, and return them."""
        lost = list(self._held.pop(worker, ()))
        for task in lost:
            self._queue_again(task)
        return lost

    def _queue_again(self, task: Errand) -> None:
        if (job := self._unfinished.get(task)) and task not in self._queues[job.near]:
            self._queues[job.near].appendleft(task)

    def _queue_stuck(self, workers: Mapping[str, Worker], now: float) -> None:
        overdue = now - _STUCK_FACTOR * max(self.turnarounds, default=_GUESSED_SECONDS) - self._patience
        latest: dict[Errand, float] = defaultdict(lambda: -math.inf)
        for name, held in self._held.items():
            for task, submitted in held.items():
                latest[task] = max(latest[task], -math.inf if workers[name].paused else submitted)
        for task, submitted in latest.items():
            if submitted < overdue:
                self._queue_again(task)
