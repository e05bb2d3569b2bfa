"""The loop that joins the scheduler, the workers and the store."""

import logging
import math
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gridfas.errors import RunError
from gridfas.kernels.tally import Inexact
from gridfas.planning.delays import Conditions
from gridfas.planning.job import Job
from gridfas.runtime.commit_thread import CommitThread
from gridfas.runtime.executor import Ended, Executor, Joined, Left, News, Paused
from gridfas.runtime.history import History
from gridfas.runtime.publishers import Publishers
from gridfas.runtime.scheduler import Scheduler
from gridfas.runtime.tasks import Advance, Outcome, Publish, Task
from gridfas.runtime.trace import Trace
from gridfas.runtime.waiting import Wait
from gridfas.store import exchange
from gridfas.store.backend import Damaged
from gridfas.store.layout import ADVANCE, DISCARDED, PUBLISH
from gridfas.store.lease import Lease
from gridfas.store.writer import Writer

log = logging.getLogger("gridfas")

_TICK = 0.2
_MOST_LOSSES = 10  # of one task
_MOST_FALL_BACKS = 3  # without a new checkpoint in between, besides one for each damaged checkpoint
_MOST_BUFFERED_BYTES = 64_000_000


@dataclass(frozen=True)
class Progress:
    time: float  # every clock has passed it
    mean_time: float
    events: int
    seconds: float
    workers: int


class Driver:
    def __init__(self, job: Job, conditions: Conditions, executor: Executor, writer: Writer, lease: Lease) -> None:
        self.job, self.conditions, self.executor, self.writer, self.lease = (
            job,
            conditions,
            executor,
            writer,
            lease,
        )
        self.pieces = exchange.Exchange(writer.backend, job.tiling)
        self.commits = CommitThread(writer)
        self.workers: dict[str, Joined] = {}
        self.trace = Trace(writer.manifest.workers)
        self._earlier_seconds = writer.manifest.latest.seconds
        self._began: float | None = None
        self._paused: set[str] = set()
        self._stall = Wait()
        self._fall_backs: Counter[int] = Counter()
        self._ordered = writer.manifest.latest.ordered

    def run(self, report: Callable[[Progress], None], interrupted: Callable[[], bool]) -> None:
        """Run to the end. Whatever stops it sooner, what is whole by then is committed."""
        self._begin_epoch()
        try:
            while not self.history.finished:
                if interrupted():
                    raise KeyboardInterrupt
                try:
                    self._step()
                except Damaged as damage:
                    self._fall_back(damage)
                except Inexact:
                    self._sum_in_order()
                report(self._progress())
            self.executor.stop()
            self._commit()
            self.commits.check(wait=True)
            self.writer.tidy()
        except (KeyboardInterrupt, RunError):
            self.executor.stop()
            with suppress(RunError):  # the first failure is the one to report
                self._commit()
                self.commits.check(wait=True)
                self.writer.tidy()
            raise
        finally:
            self.commits.close()

    def _now(self) -> float:
        """Seconds since the first task was submitted."""
        return 0.0 if self._began is None else self.executor.now() - self._began

    def _begin_epoch(self) -> None:
        manifest, conditions = self.writer.manifest, self.conditions
        self.start, self.epoch = replace(manifest.latest, ordered=self._ordered), uuid.uuid4().hex[:12]
        self.writer.tidy()
        self.pieces.open_epoch(self.epoch)
        self.history = History(self.job, self.start, self.epoch, manifest.lst_every, manifest.lst_limit)
        self.scheduler = Scheduler(
            self.job.tiling,
            self.start.phases,
            self._now(),
            conditions.delay,
            conditions.sites,
            conditions.barrier,
        )
        self.publishers = Publishers()
        self._committed, self._discarded, self._events = self.start, self.start.phases, self.start.events
        self._losses: Counter[tuple[int, object]] = Counter()
        for worker in self.workers.values():
            self.scheduler.add_worker(worker.worker, worker.cores, worker.site)
            self.scheduler.pause_worker(worker.worker, worker.worker in self._paused)

    def _step(self) -> None:
        if self.lease.failure:
            raise self.lease.failure
        self.commits.check()
        self._dispatch()
        self.executor.show_backlog(self.scheduler.backlog)
        held = self.history.reached_end or self._is_backed_up()
        pause = 0.02 if held else min(max(self.scheduler.next_change() - self._now(), 0.0), _TICK)
        damage = None
        for news in self.executor.wait(pause if self.workers else _TICK):
            try:
                self._hear(news)
            except (Damaged, Inexact) as error:  # the rest of the news may say who has joined or left
                damage = error
        if damage:
            raise damage
        if not self.history.finished:
            if self.commits.commit_is_due or self.history.buffered_bytes > _MOST_BUFFERED_BYTES:
                self._commit()
            self._discard_spent()
        self._say_if_stalled()

    def _is_backed_up(self) -> bool:
        """The store is slower than the kernels. Going on would only fill the exchange area."""
        return self.commits.is_behind or self.history.advanced.phases - self.history.published.phases > 8

    def _dispatch(self) -> None:
        if self._began is None and self.workers:
            self._began = self.executor.now()
        for task, worker in self.publishers.assign(self.scheduler.workers, self._now()):
            self.executor.submit(task, worker)
        if self.history.reached_end or self._is_backed_up():
            return
        for (phase, tile), worker in self.scheduler.assign(self._now()):
            source = self.start.epoch if phase == self.start.phases else self.epoch
            self.executor.submit(Advance(self.epoch, phase, tile, source, *self.history.unfinished), worker)

    def _hear(self, news: News) -> None:
        if isinstance(news, Joined):
            self.workers[news.worker] = news
            self.scheduler.add_worker(news.worker, news.cores, news.site)
        elif isinstance(news, Paused):
            (self._paused.add if news.paused else self._paused.discard)(news.worker)
            self.scheduler.pause_worker(news.worker, news.paused)
        elif isinstance(news, Left):
            held = self.scheduler.workers[news.worker].tasks
            lost = [*held, *((task.phase, task.chunks) for task in self.publishers.remove_worker(news.worker))]
            del self.workers[news.worker]
            self.scheduler.remove_worker(news.worker)
            for key in lost:
                self._count_loss(key)
        elif news.task.epoch != self.epoch:
            return
        elif isinstance(news.result, Outcome):
            self._take_result(news.task, news.worker, news.result)
        else:
            self._take_failure(news)

    def _take_result(self, task: Task, worker: str, outcome: Outcome) -> None:
        self._stall.end()
        now, costs, joined = self._now(), outcome.costs, self.workers[worker]
        if isinstance(task, Publish):
            ready, submitted = self.publishers.finish(task, worker, now)
            kind, tile, released = (
                PUBLISH if self.history.add_publication(task, outcome) else DISCARDED,
                -1,
                ready,
            )
        else:
            key, tile, io = (task.phase, task.tile), task.tile, costs["read"] + costs["write"]
            ticket = self.scheduler.finish(key, worker, now, outcome.sent, outcome.events, costs["compute_wall"], io)
            kind, ready, released, submitted = DISCARDED, math.nan, math.nan, math.nan
            if ticket:
                kind, ready, released, submitted = (
                    ADVANCE,
                    ticket.ready,
                    ticket.released[joined.site],
                    ticket.copies[worker],
                )
                self._events += outcome.events
                self.publishers.add(self.history.add_tile(task.phase, outcome), now)
            elif task.phase < self._discarded:
                self.commits.discard(self.epoch, task.phase)  # a slow copy has written them again
        times = np.array([ready, released, submitted, now]) + self._earlier_seconds
        self.trace.add(kind, task.phase, tile, joined.label, times, outcome)

    def _take_failure(self, news: Ended) -> None:
        task, error = news.task, news.result
        key: tuple[int, object]
        if isinstance(task, Publish):
            key, needed = (task.phase, task.chunks), self.history.awaits(task)
            self.publishers.abandon(task, news.worker)
        else:
            key, needed = (task.phase, task.tile), (task.phase, task.tile) in self.scheduler.tickets
            self.scheduler.abandon((task.phase, task.tile), news.worker)
        if not needed or (self.history.reached_end and isinstance(task, Advance)):
            return  # a spare copy, whose inputs may be gone by now
        if error is None:
            return self._count_loss(key)
        if isinstance(error, RunError):
            raise error
        label = self.workers[news.worker].label
        raise RunError(f"A task of phase {task.phase} failed on worker {label}: {error!r}") from error  # type: ignore[misc]

    def _count_loss(self, key: tuple[int, object]) -> None:
        self._losses[key] += 1
        if self._losses[key] > _MOST_LOSSES:
            raise RunError(
                f"A task of phase {key[0]} has lost its worker {_MOST_LOSSES} times. It may be out of memory "
                "(use a smaller schedule.tile), or the rule may crash."
            )

    def _commit(self) -> None:
        published = self.history.published
        if published.phases > self._committed.phases:
            rows, traced = self.trace.take_rows()
            seconds = self._earlier_seconds + self._now()
            self._committed = replace(published, traced=self._committed.traced + traced, seconds=seconds)
            rows |= self.history.take_rows()
            self.commits.commit(self._committed, rows, self.trace.workers, self.history.finished)

    def _discard_spent(self) -> None:
        """The latest published phase stays: its followers may be unfinished, and it may be the next checkpoint."""
        while self._discarded < self.history.published.phases - 1:
            self.commits.discard(self.epoch, self._discarded)
            self._discarded += 1

    def _fall_back(self, damage: Damaged) -> None:
        """Go back to the newest checkpoint that the damage has not touched."""
        manifest = self.writer.manifest
        if not damage.key.startswith(f"{exchange.GROUP}/"):
            raise RunError(f"{damage} It is finished history, so the run cannot go on from it. Use --overwrite.")
        self.commits.check(wait=True)
        sound = [
            kept
            for kept in manifest.checkpoints
            if not damage.key.startswith(f"{exchange.phase_folder(kept.epoch, kept.phases - 1)}/")
        ]
        start_is_gone = len(self.job.recipes) < len(self.job.rule.fields) and not manifest.staged
        if (not sound and start_is_gone) or damage.key.startswith(f"{exchange.GROUP}/{exchange.INITIAL}/"):
            raise RunError(f"{damage} The store holds nothing earlier to go back to. Use --overwrite.")
        phases = sound[-1].phases if sound else 0
        self._fall_backs[phases] += 1
        if self._fall_backs[phases] > _MOST_FALL_BACKS:
            raise RunError(f"{damage} That has now happened {_MOST_FALL_BACKS + 1} times in a row. Check the disk.")
        log.warning("%s Going back to phase %d and computing again from there.", damage, phases)
        manifest.checkpoints = sound
        self.writer.save()
        self._begin_epoch()

    def _sum_in_order(self) -> None:
        """Start again, with frames that travel whole. What tiles have tallied cannot be put back in order."""
        manifest = self.writer.manifest
        self.commits.check(wait=True)
        reason = "An observable has values whose sum depends on the order of the nodes"
        if len(self.job.recipes) < len(self.job.rule.fields) and not manifest.staged:
            raise RunError(f"{reason}, so the run must start again, and its initial state is gone. Use --overwrite.")
        log.info("%s. Starting again, and measuring whole frames, which is slower.", reason)
        manifest.checkpoints, self._ordered = [], True
        self.writer.save()
        self._begin_epoch()

    def _say_if_stalled(self) -> None:
        """Name what has kept the run for a minute. Without a worker, the executor says why."""
        if busy := [self.workers[name].label for name, worker in self.scheduler.workers.items() if worker.tasks]:
            cause = f"Waiting for tiles on worker {', '.join(busy[:5])}. If they always take this long, a smaller "
            cause += "schedule.tile or schedule.window would give more checkpoints."
        elif self.scheduler.next_change() < math.inf:
            cause = "Waiting for the delay that [latency] injects."
        else:
            cause = f"Waiting for writes to {self.job.location}."
        if self.workers:
            self._stall.go_on(cause, self.executor.now(), expected=True)

    def _progress(self) -> Progress:
        job, advanced = self.job, self.history.advanced
        mean_time = max(self._events / (job.space.size * job.rule.mean_max_rate), advanced.time)
        progress = Progress(
            advanced.time,
            min(mean_time, job.timeline.until),
            self._events,
            self._earlier_seconds + self._now(),
            len(self.workers),
        )
        self.lease.progress = {**vars(progress), "phases": advanced.phases}
        return progress
