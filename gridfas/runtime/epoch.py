"""Make one attempt to get from a checkpoint to the end of the run. Going back to a checkpoint begins another."""

import math
from collections import Counter
from collections.abc import Iterator

from gridfas.errors import RunError
from gridfas.runtime.errand_handlers import ErrandHandler
from gridfas.runtime.executor import MOST_LOSSES, Ended, Joined
from gridfas.runtime.ledger import Ledger, RunContext
from gridfas.runtime.placement import Placement, SharedStore
from gridfas.runtime.scheduling.workers import Key
from gridfas.runtime.sites.placement import NearStores
from gridfas.runtime.trace import Instants
from gridfas.runtime.work.tasks import Advance, Errand, Outcome, Task
from gridfas.store.layout import ADVANCE, DISCARDED
from gridfas.store.manifest import Checkpoint

_MOST_UNPUBLISHED = 8  # phases
_MOST_WORKERS_NAMED = 5  # in a notice


class Epoch:
    """Says which tasks to start, and turns their results into further tasks, checkpoints and deletions.

    Args:
        context: What the driver's epochs share.
        start: The checkpoint to go on from.
        before: The epoch that this one replaces, if the driver has gone back.

    Attributes:
        name: Its folder in the exchange.
        history: Its phases, as they become whole.
        placement: Does all that depends on where the pieces lie.
        scheduler: Picks the next tile.
        events: The events of the run so far.
    """

    def __init__(self, context: RunContext, start: Checkpoint, before: "Epoch | None" = None) -> None:
        self._context = context
        self._ledger = Ledger(context, start)
        self._workers: dict[str, Joined] = {}
        self._losses: Counter[Key | Errand] = Counter()  # how often each task has lost its worker
        self.name = self._ledger.epoch
        self.history = self._ledger.history
        self.placement: Placement = self._choose_placement(before)
        self.scheduler = self.placement.scheduler
        self.events = start.events

    def _choose_placement(self, before: "Epoch | None") -> Placement:
        """Return the placement that the job asks for."""
        if self._context.job.near is None:
            return SharedStore(self._context, self._ledger)
        placement = NearStores(self._context, self._ledger, self._workers)
        if before is not None and isinstance(before.placement, NearStores):
            placement.take_over_from(before.placement)
        return placement

    @property
    def finished(self) -> bool:
        """Whether every task that the run needs has ended."""
        return self.history.finished and not self.placement.needs_workers

    @property
    def is_held(self) -> bool:
        """Whether no tile should start: none is needed, or pieces would pile up as the store falls behind."""
        unpublished = self.history.advanced.phases - self.history.published.phases
        return (
            self.history.reached_end
            or self._context.commits.is_behind
            or unpublished > _MOST_UNPUBLISHED
            or self.placement.holds_tiles_back
        )

    def add_worker(self, joined: Joined) -> None:
        """Let a worker take tasks."""
        self._workers[joined.worker] = joined
        near = joined.near.identity if joined.near else None
        self.scheduler.add_worker(joined.worker, joined.cores, joined.site, near)
        self.placement.note_worker(joined)

    def remove_worker(self, worker: str) -> None:
        """Offer the tasks of a worker that has left to the others. Raises RunError if one has lost too many."""
        lost_tiles = list(self.scheduler.workers[worker].tasks)
        lost_errands = []
        for handler in self.placement.errand_handlers:
            lost_errands += handler.queue.remove_worker(worker)
        del self._workers[worker]
        self.scheduler.remove_worker(worker)
        for phase, tile in lost_tiles:
            self._count_loss((phase, tile), phase)
        for errand in lost_errands:
            self._count_loss(errand, errand.phase)

    def assign(self) -> Iterator[tuple[Task, str]]:
        """Yield the tasks to start now, each with the name of its worker: first tiles, and then errands."""
        if not self.is_held:
            for (phase, tile), worker in self.scheduler.assign(self._context.now()):
                yield self.history.advance_task(phase, tile, self._ledger.epoch_of(phase - 1)), worker
        for handler in self.placement.errand_handlers:
            yield from handler.assign(self.scheduler.workers)

    def record_end(self, news: Ended) -> None:
        """Record the end of one of this epoch's tasks. If it failed and is still needed, raise a RunError."""
        task = news.task
        joined = self._workers[news.worker]
        self.placement.note_answer(joined)
        if not isinstance(news.result, Outcome):
            self._record_failure(task, joined, news.result)
        elif isinstance(task, Advance):
            self._record_tile(task, joined, news.result)
        else:
            self._handler_of(task).finish(task, joined, news.result)

    def hindrance(self) -> str:
        """Return a sentence that tells the user what the run is waiting for."""
        if reason := self.placement.hindrance():
            return reason
        busy = [self._workers[name].label for name, worker in self.scheduler.workers.items() if worker.tasks]
        if busy:
            labels = ", ".join(busy[:_MOST_WORKERS_NAMED])
            return (
                f"Waiting for tiles on worker {labels}. If they always take this long, a smaller "
                "schedule.tile or schedule.window would give more checkpoints."
            )
        if self.scheduler.next_change() < math.inf and not self.is_held:
            return "Waiting for the delay that [latency] injects."
        return f"Waiting for transfers to or from {self._context.job.location}."

    def _handler_of(self, task: Errand) -> ErrandHandler:
        """Return the handler that started an errand."""
        return next(handler for handler in self.placement.errand_handlers if handler.handles(task))

    def _record_tile(self, task: Advance, joined: Joined, outcome: Outcome) -> None:
        """Tell the scheduler, the trace, the history and the placement of a finished tile.

        Any phases that it has made whole begin to be published. If another worker finished the same tile first, this
        copy adds nothing to the history.
        """
        now = self._context.now()
        ticket = self.scheduler.finish(
            key=(task.phase, task.tile),
            name=joined.worker,
            now=now,
            sent=outcome.sent,
            events=outcome.events,
            compute=outcome.costs["compute_wall"],
            io=outcome.costs["read"] + outcome.costs["write"],
        )
        if ticket is None:
            self._record_late_copy(task, joined, outcome, now)
        else:
            instants = Instants(
                ready=ticket.ready,
                released=ticket.released[joined.site],
                submitted=ticket.copies[joined.worker],
                finished=now,
            )
            self._context.trace.add(ADVANCE, task.phase, task.tile, joined, instants, outcome)
            self.events += outcome.events
            for publication in self.history.add_tile(task.phase, outcome):
                self.placement.publish(publication)
        self.placement.note_tile(task, outcome)

    def _record_late_copy(self, task: Advance, joined: Joined, outcome: Outcome, now: float) -> None:
        """Trace a tile that another worker finished first. If it has written deleted pieces anew, delete them again."""
        instants = Instants(ready=math.nan, released=math.nan, submitted=math.nan, finished=now)
        self._context.trace.add(DISCARDED, task.phase, task.tile, joined, instants, outcome)
        if self._ledger.is_spent(task.phase):
            self._context.commits.discard(self.name, task.phase)

    def _record_failure(self, task: Task, joined: Joined, error: Exception | None) -> None:
        """Record a task that gave no result. One that the cluster lost is tried again, and an `error` is raised."""
        identity: Key | Errand
        if isinstance(task, Advance):
            identity = (task.phase, task.tile)
            is_needed = identity in self.scheduler.tickets and not self.history.reached_end
            self.scheduler.abandon(identity, joined.worker)
        else:
            identity = task
            is_needed = self._handler_of(task).abandon(task, joined.worker)
        if not is_needed:
            return  # a spare copy, whose inputs may be gone by now
        if error is None:
            self._count_loss(identity, task.phase)
        elif isinstance(error, RunError):
            raise error
        else:
            raise RunError(f"A task of phase {task.phase} failed on worker {joined.label}: {error!r}") from error

    def _count_loss(self, task: Key | Errand, phase: int) -> None:
        """Count that a tile or an errand has lost its worker, and raise a RunError if that has happened too often."""
        self._losses[task] += 1
        if self._losses[task] > MOST_LOSSES:
            raise RunError(
                f"A task of phase {phase} has lost its worker {MOST_LOSSES} times. It may be out of memory "
                "(use a smaller schedule.tile), or the rule may crash."
            )
