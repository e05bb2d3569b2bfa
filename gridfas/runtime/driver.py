"""Drive a run: submit the tasks that its epoch asks for, pass on their results, and go back after a setback."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from gridfas.errors import RunError
from gridfas.kernels.measuring.tally import Inexact
from gridfas.planning.run_plan import RunPlan
from gridfas.runtime.commit_thread import CommitThread
from gridfas.runtime.epoch import Epoch
from gridfas.runtime.executor import Ended, Executor, Joined, Left, News, Paused, link_bandwidths
from gridfas.runtime.ledger import RunContext
from gridfas.runtime.recovery import Recovery
from gridfas.runtime.sites.monitor import SiteLost
from gridfas.runtime.trace import Trace
from gridfas.runtime.waiting import Wait
from gridfas.runtime.work.tasks import Outcome, Ping
from gridfas.store import exchange
from gridfas.store.backend import Damaged, StoreError
from gridfas.store.lease import Lease
from gridfas.store.manifest import Checkpoint
from gridfas.store.writer import Writer

log = logging.getLogger("gridfas")

_STEP_SECONDS = 0.2  # the longest that one step waits for news
_HELD_STEP_SECONDS = 0.02  # while tiles are held back, since no news tells when the commit thread has caught up
_WIND_DOWN_SECONDS = 20.0  # without a result, after which an interrupted run stops with no new checkpoint


@dataclass(frozen=True)
class RunProgress:
    """How far a run has got, earlier starts included.

    Attributes:
        time: The simulated time that every clock has passed.
        mean_time: The simulated time that the average clock has reached.
        events: The events so far.
        seconds: The wall time so far.
        workers: How many workers the run has now.
    """

    time: float
    mean_time: float
    events: int
    seconds: float
    workers: int


class Driver:
    """Drives a run whose store is claimed and prepared, and whose executor has been started."""

    def __init__(self, plan: RunPlan, executor: Executor, writer: Writer, lease: Lease) -> None:
        manifest = writer.manifest
        self._plan = plan
        self._job = plan.job
        self._executor = executor
        self._writer = writer
        self._lease = lease
        self._commits = CommitThread(writer)
        self._trace = Trace(manifest.workers, manifest.sites, manifest.latest.seconds)
        self._context = RunContext(plan.job, plan.setup.conditions, self._commits, self._trace, self._now)
        self._recovery = Recovery(plan.job, self._commits)
        self._workers: dict[str, Joined] = {}
        self._paused: set[str] = set()
        self._cut_off: set[str] = set()  # workers of a silent site, which take no part until they answer a ping
        self._began: float | None = None  # when the first task was submitted, on the executor's clock
        self._last_result = 0.0  # when the latest task ended
        self._stall = Wait()  # for the next task to end
        self._ordered = manifest.latest.ordered  # whether observables are summed in order, from whole frames

    def run(self, report: Callable[[RunProgress], None], interrupted: Callable[[], bool], news: list[News]) -> None:
        """Run to the end. Whatever stops it sooner, what is whole in the store by then is committed.

        Args:
            report: Is told of the run's progress after each step.
            interrupted: Tells whether the user has asked the run to stop.
            news: What the executor has told of its workers already.
        """
        self._begin_epoch(before=None)
        for item in news:
            self._handle(item)
        try:
            while not self._epoch.finished:
                if interrupted():
                    self._wind_down()
                    raise KeyboardInterrupt
                self._step_or_go_back()
                self._report_progress(report)
            self._close()
        except (KeyboardInterrupt, RunError):
            with suppress(RunError):  # the first failure is the one to report
                self._close()
            raise
        finally:
            self._commits.close()

    def _now(self) -> float:
        """Return the seconds since the first task was submitted."""
        if self._began is None:
            return 0.0
        return self._executor.now() - self._began

    # The steps of a run.

    def _step_or_go_back(self) -> None:
        """Take one step. If it meets a setback that the run can get over, begin a new epoch from a checkpoint."""
        try:
            self._step()
        except Damaged as damage:
            self._go_back(self._recovery.after_damage(damage))
        except SiteLost as loss:
            checkpoints = self._recovery.after_lost_site(loss)
            if loss.silent:
                self._cut_off_site(loss.identity)
            self._go_back(checkpoints)
        except Inexact:
            checkpoints = self._recovery.after_inexact_sum()
            self._ordered = True
            self._go_back(checkpoints)

    def _step(self) -> None:
        """Submit the tasks that can start, wait a moment for news and handle it, and see to checkpoints."""
        if self._lease.failure:
            raise self._lease.failure
        self._commits.check()
        if self._began is None and self._workers:
            self._began = self._executor.now()
            self._fit_lst_history_to_link()
        epoch = self._epoch
        for task, worker in epoch.assign():
            self._executor.submit(task, worker)
        self._executor.show_backlog(epoch.scheduler.backlog)
        self._handle_all(self._executor.wait(self._seconds_to_wait()))
        epoch.placement.keep_house()
        if self._workers:  # without any, the executor says why the run waits
            self._stall.go_on_for(epoch.hindrance, self._executor.now())

    def _seconds_to_wait(self) -> float:
        """Return how long to wait for news, so as to be back when the scheduler may have another tile to start."""
        if not self._workers:
            return _STEP_SECONDS
        if self._epoch.is_held:
            return _HELD_STEP_SECONDS
        until_change = self._epoch.scheduler.next_change() - self._now()
        return min(max(until_change, 0.0), _STEP_SECONDS)

    def _fit_lst_history_to_link(self) -> None:
        """Save fewer LST surfaces by default, if the slowest link that the workers have measured calls for that."""
        bandwidths = link_bandwidths(self._workers.values())
        if not bandwidths:
            return
        cores = sum(joined.cores for joined in self._workers.values())
        self._plan.fit_surfaces(min(bandwidths), cores)
        self._epoch.history.lst_every = self._plan.manifest.lst_every

    def _report_progress(self, report: Callable[[RunProgress], None]) -> None:
        """Tell `report` how far the run has got, and the lease too, from which other processes read it."""
        advanced = self._epoch.history.advanced
        progress = RunProgress(
            time=advanced.time,
            mean_time=min(self._mean_time(), self._job.timeline.until),
            events=self._epoch.events,
            seconds=self._trace.earlier_seconds + self._now(),
            workers=len(self._workers),
        )
        self._lease.progress = {**vars(progress), "phases": advanced.phases}
        report(progress)

    def _mean_time(self) -> float:
        """Estimate the mean of all clocks. If events come at a known rate, their count shows it between phases too."""
        job = self._job
        history = self._epoch.history
        if job.rule.rejection_free:
            return history.mean_time
        total_rate = job.space.size * job.rule.mean_max_rate
        return max(self._epoch.events / total_rate, history.advanced.time)

    def _wind_down(self) -> None:
        """Let the workers copy a last checkpoint out of their near stores, for as long as that makes progress."""
        placement = self._epoch.placement
        if placement.wind_down():
            log.warning("Copying a last checkpoint to the store. Ctrl-C again stops without it.")
        self._last_result = self._now()
        with suppress(RunError):
            while placement.wind_down() and self._now() < self._last_result + _WIND_DOWN_SECONDS:
                self._step()

    def _close(self) -> None:
        """Stop the workers, commit what is whole in the store, and delete the pieces that no checkpoint needs."""
        self._executor.stop()
        self._epoch.placement.commit_without_workers()
        self._commits.check(wait=True)
        self._writer.tidy()

    # Epochs.

    def _begin_epoch(self, before: Epoch | None) -> None:
        """Begin an epoch from the store's latest checkpoint, with all the workers that are not cut off."""
        start = replace(self._writer.manifest.latest, ordered=self._ordered)
        self._writer.tidy()
        self._epoch = Epoch(self._context, start, before)
        exchange.Exchange(self._writer.backend, self._job.tiling).open_epoch(self._epoch.name)
        for worker in self._workers:
            if worker not in self._cut_off:
                self._add_to_epoch(worker)

    def _go_back(self, checkpoints: list[Checkpoint]) -> None:
        """Keep only the given checkpoints, and begin a new epoch from the last of them, or else from the start."""
        self._writer.manifest.checkpoints = checkpoints
        self._writer.save()
        self._begin_epoch(before=self._epoch)

    def _add_to_epoch(self, worker: str) -> None:
        """Let a worker take the epoch's tasks, unless it is paused."""
        self._epoch.add_worker(self._workers[worker])
        self._epoch.scheduler.pause_worker(worker, worker in self._paused)

    def _cut_off_site(self, identity: str) -> None:
        """Leave the workers of a silent site out of later epochs, and ping each, to learn when it answers again."""
        for worker, joined in self._workers.items():
            is_at_site = joined.near is not None and joined.near.identity == identity
            if is_at_site and worker not in self._cut_off:
                self._cut_off.add(worker)
                self._executor.submit(Ping(), worker)

    # News.

    def _handle_all(self, news: list[News]) -> None:
        """Handle each item of news. A setback is raised only at the end, since later items may say who has left."""
        setback = None
        for item in news:
            try:
                self._handle(item)
            except (Damaged, Inexact) as error:
                setback = error
        if setback:
            raise setback

    def _handle(self, news: News) -> None:
        """Act on one item of news. The end of a task from an earlier epoch is ignored."""
        if isinstance(news, Joined):
            self._handle_joined(news)
        elif isinstance(news, Left):
            self._handle_left(news.worker)
        elif isinstance(news, Paused):
            self._handle_paused(news)
        elif news.worker in self._cut_off:
            self._handle_answer_from_cut_off(news)
        elif news.task.epoch == self._epoch.name:
            self._stall.end()
            self._last_result = self._now()
            self._epoch.record_end(news)

    def _handle_joined(self, joined: Joined) -> None:
        """Take on a new worker."""
        self._warn_if_near_store_is_not_shared(joined)
        self._workers[joined.worker] = joined
        self._add_to_epoch(joined.worker)

    def _handle_left(self, worker: str) -> None:
        """Forget a worker that has gone, and have its tasks done by others."""
        del self._workers[worker]
        self._paused.discard(worker)
        if worker in self._cut_off:
            self._cut_off.remove(worker)
        else:
            self._epoch.remove_worker(worker)

    def _handle_paused(self, news: Paused) -> None:
        """Record that a worker has paused, or goes on again."""
        if news.paused:
            self._paused.add(news.worker)
        else:
            self._paused.discard(news.worker)
        if news.worker not in self._cut_off:
            self._epoch.scheduler.pause_worker(news.worker, news.paused)

    def _handle_answer_from_cut_off(self, news: Ended) -> None:
        """Take a cut-off worker back if its ping has reached the store, and ping it again if the store was away."""
        if not isinstance(news.task, Ping):
            return
        if isinstance(news.result, Outcome):
            log.info("Worker %s answers again, and takes part.", self._workers[news.worker].label)
            self._cut_off.remove(news.worker)
            self._add_to_epoch(news.worker)
        elif isinstance(news.result, StoreError):  # it has tried for a minute
            self._executor.submit(news.task, news.worker)

    def _warn_if_near_store_is_not_shared(self, joined: Joined) -> None:
        """Warn if the workflow names one near store for a new worker's site, but its other workers see another."""
        if not (joined.near and joined.site and self._job.near):
            return
        place = self._job.near.get(joined.site)
        if not place:
            return
        fellows = {}  # a worker of the site for each near store that is seen there
        for other in self._workers.values():
            if other.near and other.site == joined.site:
                fellows[other.near.identity] = other
        if fellows and joined.near.identity not in fellows:
            fellow = next(iter(fellows.values()))
            log.warning(
                "Workers %s and %s of site %s do not see the same %s. They count as two sites, and trade pieces "
                "through the run's store.",
                fellow.label,
                joined.label,
                joined.site,
                place,
            )
