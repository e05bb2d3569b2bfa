"""One attempt to get from a checkpoint to the end of the run. Going back to a checkpoint begins another."""

import math
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridfas.errors import RunError
from gridfas.planning.delays import Conditions
from gridfas.planning.job import Job
from gridfas.runtime.commit_thread import CommitThread
from gridfas.runtime.executor import MOST_LOSSES, Ended, Joined
from gridfas.runtime.history import History, Rows
from gridfas.runtime.scheduling.errands import Errands
from gridfas.runtime.scheduling.scheduler import Scheduler
from gridfas.runtime.trace import Trace
from gridfas.runtime.work.tasks import Advance, Errand, Outcome, Publish, Task
from gridfas.store.layout import ADVANCE, DISCARDED, PUBLISH
from gridfas.store.manifest import Checkpoint

MOST_BUFFERED_BYTES = 64_000_000  # of rows, beyond which a checkpoint is made whether or not one is due
_MOST_UNPUBLISHED = 8  # phases


@dataclass(frozen=True)
class Context:
    """What the epochs of one driver share. `now` gives the seconds since it submitted its first task."""

    job: Job
    conditions: Conditions
    commits: CommitThread
    trace: Trace
    now: Callable[[], float]


class Epoch:
    """Turns results into further tasks, checkpoints and deletions, for workers that all use the run's store.

    Attributes:
        name: Its folder in the exchange area, so that late writes from another epoch land where nobody reads.
        events: The events of the run so far.
    """

    def __init__(self, context: Context, start: Checkpoint) -> None:
        self.context, self.start, self.name = context, start, uuid.uuid4().hex[:12]
        manifest = context.commits.writer.manifest
        self.history = History(context.job, start, self.name, manifest.lst_every, manifest.lst_limit)
        self.scheduler = self._make_scheduler()
        self.publishing = Errands(per_core=1, patience=2.0)
        self.workers: dict[str, Joined] = {}
        self.events = start.events
        self._committed, self._discarded = start, start.phases
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)  # that the next commit will append
        self._losses: Counter[Hashable] = Counter()

    def _make_scheduler(self) -> Scheduler:
        return Scheduler(self.context.job.tiling, self.start.phases, self.context.now(), self.context.conditions)

    @property
    def finished(self) -> bool:
        """Every task that the run needs has ended."""
        return self.history.finished

    @property
    def is_held(self) -> bool:
        """No tile should start: none is needed, or the store is slower than the kernels and pieces would pile up."""
        unpublished = self.history.advanced.phases - self.history.published.phases
        return self.history.reached_end or self.context.commits.is_behind or unpublished > _MOST_UNPUBLISHED

    def add_worker(self, joined: Joined) -> None:
        """Let a worker take tasks."""
        self.workers[joined.worker] = joined
        near = joined.near.identity if joined.near else None
        self.scheduler.add_worker(joined.worker, joined.cores, joined.site, near)

    def remove_worker(self, worker: str) -> None:
        """Offer the tasks of a worker that has left to the others."""
        tiles = list(self.scheduler.workers[worker].tasks)
        errands = [task for queue in self._errand_queues() for task in queue.remove_worker(worker)]
        del self.workers[worker]
        self.scheduler.remove_worker(worker)
        for phase, task in (*tiles, *((task.phase, task) for task in errands)):
            self._count_loss(phase, task)

    def assign(self) -> Iterator[tuple[Task, str]]:
        """Yield the tasks to start now, each with its worker."""
        now = self.context.now()
        for (phase, tile), worker in () if self.is_held else self.scheduler.assign(now):
            source, history = self._epoch_of(phase - 1), self.history
            yield Advance(self.name, phase, tile, source, *history.unfinished, coasts=history.at_rest), worker
        yield from self.publishing.assign(self.scheduler.workers, now)

    def hear(self, news: Ended) -> None:
        """Take in the end of one of this epoch's tasks. Raises what the task raised, if it was still needed."""
        if not isinstance(news.result, Outcome):
            self._take_failure(news.task, self.workers[news.worker], news.result)
        elif isinstance(news.task, Advance):
            self._take_tile(news.task, self.workers[news.worker], news.result)
        else:
            self._take_errand(news.task, self.workers[news.worker], news.result)

    def keep_house(self) -> None:
        """Make a checkpoint if one is due, and delete spent pieces."""
        if self.history.finished:
            return
        if self.context.commits.commit_is_due or self.history.buffered_bytes > MOST_BUFFERED_BYTES:
            self.commit_what_is_whole()
        self._discard_spent()

    def commit_what_is_whole(self) -> None:
        """Make the latest published phase the checkpoint, with no help from the workers."""
        if self.history.published.phases > self._committed.phases:
            self._commit(self._set_aside())

    def wind_down(self) -> bool:
        """Start no more tiles, since the run is to stop. Returns whether workers are still needed for a checkpoint."""
        return False

    def hindrance(self) -> str:
        """Say what the run is waiting for."""
        if busy := [self.workers[name].label for name, worker in self.scheduler.workers.items() if worker.tasks]:
            return (
                f"Waiting for tiles on worker {', '.join(busy[:5])}. If they always take this long, a smaller "
                "schedule.tile or schedule.window would give more checkpoints."
            )
        if self.scheduler.next_change() < math.inf and not self.is_held:
            return "Waiting for the delay that [latency] injects."
        return f"Waiting for transfers to or from {self.context.job.location}."

    def _epoch_of(self, phase: int) -> str:
        """Name the epoch that wrote the pieces of a phase."""
        return self.start.epoch if phase < self.start.phases else self.name

    def _errand_queues(self) -> list[Errands]:
        return [self.publishing]

    def _take_tile(self, task: Advance, joined: Joined, outcome: Outcome) -> None:
        now, costs, key = self.context.now(), outcome.costs, (task.phase, task.tile)
        compute, io = costs["compute_wall"], costs["read"] + costs["write"]
        if ticket := self.scheduler.finish(key, joined.worker, now, outcome.sent, outcome.events, compute, io):
            instants = ticket.ready, ticket.released[joined.site], ticket.copies[joined.worker], now
            self.context.trace.add(ADVANCE, task.phase, task.tile, joined, instants, outcome)
            self.events += outcome.events
            for publication in self.history.add_tile(task.phase, outcome):
                self._publish(publication)
        else:
            self.context.trace.add(DISCARDED, task.phase, task.tile, joined, (*[math.nan] * 3, now), outcome)
            if task.phase < self._discarded:
                self.context.commits.discard(self.name, task.phase)  # a slow copy has written them again

    def _publish(self, task: Publish) -> None:
        self.publishing.add(task, self.context.now())

    def _take_errand(self, task: Errand, joined: Joined, outcome: Outcome) -> None:
        assert isinstance(task, Publish)
        now = self.context.now()
        ready, submitted = self.publishing.finish(task, joined.worker, now)
        kind = PUBLISH if self.history.add_publication(task, outcome) else DISCARDED
        self.context.trace.add(kind, task.phase, -1, joined, (ready, ready, submitted, now), outcome)

    def _abandon_errand(self, task: Errand, worker: str) -> bool:
        """Offer an errand again if it is still needed, and tell whether it is."""
        self.publishing.abandon(task, worker)
        return self.publishing.awaits(task)

    def _take_failure(self, task: Task, joined: Joined, error: Exception | None) -> None:
        if isinstance(task, Advance):
            needed = (task.phase, task.tile) in self.scheduler.tickets and not self.history.reached_end
            self.scheduler.abandon((task.phase, task.tile), joined.worker)
        else:
            needed = self._abandon_errand(task, joined.worker)
        if not needed:
            return  # a spare copy, whose inputs may be gone by now
        if error is None:
            return self._count_loss(task.phase, task.tile if isinstance(task, Advance) else task)
        if isinstance(error, RunError):
            raise error
        raise RunError(f"A task of phase {task.phase} failed on worker {joined.label}: {error!r}") from error

    def _count_loss(self, phase: int, task: Hashable) -> None:
        self._losses[phase, task] += 1
        if self._losses[phase, task] > MOST_LOSSES:
            raise RunError(
                f"A task of phase {phase} has lost its worker {MOST_LOSSES} times. It may be out of memory "
                "(use a smaller schedule.tile), or the rule may crash."
            )

    def _set_aside(self) -> Checkpoint:
        """Keep the dataset's rows up to the latest published phase for the next commit, and return that phase."""
        for name, values in self.history.take_rows().items():
            self._rows[name].append(values)
        return self.history.published

    def _commit(self, checkpoint: Checkpoint) -> None:
        trace = self.context.trace
        rows: Rows = {name: np.concatenate(parts) for name, parts in self._rows.items()}
        self._rows.clear()
        traced, count = trace.take_rows()
        seconds = trace.earlier_seconds + self.context.now()
        self._committed = replace(checkpoint, traced=self._committed.traced + count, seconds=seconds)
        complete = self.history.finished and checkpoint.phases == self.history.published.phases
        self.context.commits.commit(self._committed, rows | traced, trace.workers, trace.sites, complete)

    def _discard_spent(self) -> None:
        """The latest published phase stays: its followers may be unfinished, and it may be the next checkpoint."""
        while self._discarded < self.history.published.phases - 1:
            self._discarded += 1
            self._discard(self._discarded - 1)

    def _discard(self, phase: int) -> None:
        self.context.commits.discard(self.name, phase)
