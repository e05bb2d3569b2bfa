"""The driver: the loop that joins the workers, the scheduler and the store, and goes back after a failure."""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from gridfas.errors import RunError
from gridfas.kernels.measuring.tally import Inexact
from gridfas.planning.run_plan import RunPlan
from gridfas.runtime.commit_thread import CommitThread
from gridfas.runtime.epoch import Context, Epoch
from gridfas.runtime.executor import Ended, Executor, Joined, Left, News, Paused
from gridfas.runtime.sites.epoch import SiteEpoch, SiteLost
from gridfas.runtime.trace import Trace
from gridfas.runtime.waiting import Wait
from gridfas.runtime.work.tasks import Outcome, Ping
from gridfas.store import exchange
from gridfas.store.backend import Damaged, StoreError
from gridfas.store.lease import Lease
from gridfas.store.manifest import Checkpoint
from gridfas.store.near import NearDamaged
from gridfas.store.writer import Writer

log = logging.getLogger("gridfas")

_TICK = 0.2
_MOST_FALL_BACKS = 3  # after damage, without a new checkpoint in between, besides one for each damaged checkpoint
_MOST_LOST_SITES = 10  # without a new checkpoint in between
_WIND_DOWN_SECONDS = 20.0  # without a result, after which an interrupted run stops with no new checkpoint


@dataclass(frozen=True)
class Progress:
    """How far a run has got. Every clock has passed `time`, and the average one has reached `mean_time`."""

    time: float
    mean_time: float
    events: int
    seconds: float
    workers: int


class Driver:
    """Drives a run whose store is claimed and prepared, and whose executor has been started."""

    def __init__(self, plan: RunPlan, executor: Executor, writer: Writer, lease: Lease) -> None:
        self.plan, self.job, self.executor, self.writer, self.lease = plan, plan.job, executor, writer, lease
        manifest = writer.manifest
        self.commits = CommitThread(writer)
        self.trace = Trace(manifest.workers, manifest.sites, manifest.latest.seconds)
        self.workers: dict[str, Joined] = {}
        self._context = Context(plan.job, plan.setup.conditions, self.commits, self.trace, self._now)
        self._began: float | None = None
        self._paused: set[str] = set()
        self._cut_off: set[str] = set()  # workers of a silent site, which take no part until one of their tasks ends
        self._stall, self._last_result = Wait(), 0.0
        self._set_backs: Counter[tuple[type, int]] = Counter()
        self._ordered = manifest.latest.ordered

    def run(self, report: Callable[[Progress], None], interrupted: Callable[[], bool], news: list[News]) -> None:
        """Run to the end. Whatever stops it sooner, what is whole in the store by then is committed.

        `news` is what the executor has told of its workers already.
        """
        self._begin_epoch(None)
        for item in news:
            self._hear(item)
        try:
            while not self.epoch.finished:
                if interrupted():
                    self._wind_down()
                    raise KeyboardInterrupt
                try:
                    self._step()
                except Damaged as damage:
                    self._recover_from_damage(damage)
                except SiteLost as loss:
                    self._recover_from_loss(loss)
                except Inexact:
                    self._sum_in_order()
                report(self._progress())
            self._close()
        except (KeyboardInterrupt, RunError):
            with suppress(RunError):  # the first failure is the one to report
                self._close()
            raise
        finally:
            self.commits.close()

    def _close(self) -> None:
        self.executor.stop()
        self.epoch.commit_what_is_whole()
        self.commits.check(wait=True)
        self.writer.tidy()

    def _wind_down(self) -> None:
        """Let the workers copy a last checkpoint out of their near stores, for as long as that makes progress."""
        if self.epoch.wind_down():
            log.warning("Copying a last checkpoint to the store. Ctrl-C again stops without it.")
        self._last_result = self._now()
        with suppress(RunError):
            while self.epoch.wind_down() and self._now() < self._last_result + _WIND_DOWN_SECONDS:
                self._step()

    def _now(self) -> float:
        """Return the seconds since the first task was submitted."""
        return 0.0 if self._began is None else self.executor.now() - self._began

    def _begin_epoch(self, before: Epoch | None) -> None:
        start = replace(self.writer.manifest.latest, ordered=self._ordered)
        self.writer.tidy()
        self.epoch = Epoch(self._context, start) if self.job.near is None else SiteEpoch(self._context, start, before)
        exchange.Exchange(self.writer.backend, self.job.tiling).open_epoch(self.epoch.name)
        for worker in self.workers:
            if worker not in self._cut_off:
                self._enlist(worker)

    def _enlist(self, worker: str) -> None:
        self.epoch.add_worker(self.workers[worker])
        self.epoch.scheduler.pause_worker(worker, worker in self._paused)

    def _step(self) -> None:
        if self.lease.failure:
            raise self.lease.failure
        self.commits.check()
        epoch = self.epoch
        if self._began is None and self.workers:
            self._begin()
        for task, worker in epoch.assign():
            self.executor.submit(task, worker)
        self.executor.show_backlog(epoch.scheduler.backlog)
        pause = 0.02 if epoch.is_held else min(max(epoch.scheduler.next_change() - self._now(), 0.0), _TICK)
        failure = None
        for news in self.executor.wait(pause if self.workers else _TICK):
            try:
                self._hear(news)
            except (Damaged, Inexact) as error:  # the rest of the news may say who has joined or left
                failure = error
        if failure:
            raise failure
        epoch.keep_house()
        if self.workers:  # without any, the executor says why
            self._stall.go_on_for(epoch.hindrance, self.executor.now())

    def _begin(self) -> None:
        """Start the clock, and fit the LST history to the link that the first workers have measured."""
        self._began = self.executor.now()
        if links := [each.near.link for each in self.workers.values() if each.near and each.near.link]:
            cores = sum(each.cores for each in self.workers.values())
            self.plan.fit_surfaces(min(link.bandwidth for link in links), cores)
            self.epoch.history.lst_every = self.plan.manifest.lst_every

    def _hear(self, news: News) -> None:
        worker = news.worker
        if isinstance(news, Joined):
            self._warn_if_not_shared(news)
            self.workers[worker] = news
            self._enlist(worker)
        elif isinstance(news, Left):
            del self.workers[worker]
            self._paused.discard(worker)
            if worker in self._cut_off:
                self._cut_off.remove(worker)
            else:
                self.epoch.remove_worker(worker)
        elif isinstance(news, Paused):
            (self._paused.add if news.paused else self._paused.discard)(worker)
            if worker not in self._cut_off:
                self.epoch.scheduler.pause_worker(worker, news.paused)
        elif worker in self._cut_off:
            self._hear_from_cut_off(news)
        elif news.task.epoch == self.epoch.name:
            self._stall.end()
            self._last_result = self._now()
            self.epoch.hear(news)

    def _hear_from_cut_off(self, news: Ended) -> None:
        if not isinstance(news.task, Ping):
            return
        if isinstance(news.result, Outcome):
            log.info("Worker %s answers again, and takes part.", self.workers[news.worker].label)
            self._cut_off.remove(news.worker)
            self._enlist(news.worker)
        elif isinstance(news.result, StoreError):  # it has tried for a minute
            self.executor.submit(news.task, news.worker)

    def _warn_if_not_shared(self, joined: Joined) -> None:
        if not (joined.near and joined.site and (place := (self.job.near or {}).get(joined.site))):
            return
        fellows = {each.near.identity: each for each in self.workers.values() if each.near and each.site == joined.site}
        if fellows and joined.near.identity not in fellows:
            log.warning(
                "Workers %s and %s of site %s do not see the same %s. They count as two sites, and trade pieces "
                "through the run's store.",
                *(next(iter(fellows.values())).label, joined.label, joined.site, place),
            )

    def _recover_from_damage(self, damage: Damaged) -> None:
        """Go back to the newest checkpoint that the damage has not touched."""
        if not damage.key.startswith(f"{exchange.GROUP}/"):
            raise RunError(f"{damage} It is finished history, so the run cannot go on from it. Use --overwrite.")
        if damage.key.startswith(f"{exchange.GROUP}/{exchange.INITIAL}/"):
            raise RunError(f"{damage} The store holds nothing earlier to go back to. Use --overwrite.")
        self.commits.check(wait=True)
        sound = [
            kept
            for kept in self.writer.manifest.checkpoints
            if isinstance(damage, NearDamaged)
            or not damage.key.startswith(f"{exchange.phase_folder(kept.epoch, kept.phases - 1)}/")
        ]
        self._fall_back(damage, sound, _MOST_FALL_BACKS, "Check the disk.")

    def _recover_from_loss(self, loss: SiteLost) -> None:
        self.commits.check(wait=True)
        for worker, joined in self.workers.items():
            if loss.silent and joined.near and joined.near.identity == loss.identity and worker not in self._cut_off:
                self._cut_off.add(worker)
                self.executor.submit(Ping(), worker)
        fix = "If hosts come and go this often, give them a near store that outlives them, under [sites]."
        self._fall_back(loss, self.writer.manifest.checkpoints, _MOST_LOST_SITES, fix)

    def _fall_back(self, cause: RunError, sound: list[Checkpoint], most: int, fix: str) -> None:
        if not sound and self._is_start_gone():
            raise RunError(f"{cause} The store holds nothing earlier to go back to. Use --overwrite.")
        phases = sound[-1].phases if sound else 0
        self._set_backs[type(cause), phases] += 1
        if self._set_backs[type(cause), phases] > most:
            raise RunError(f"{cause} That has now happened {most + 1} times in a row. {fix}")
        log.warning("%s Going back to phase %d and computing again from there.", cause, phases)
        self._restart(sound)

    def _sum_in_order(self) -> None:
        """Start again, with frames that travel whole. What tiles have tallied cannot be put back in order."""
        self.commits.check(wait=True)
        reason = "An observable has values whose sum depends on the order of the nodes"
        if self._is_start_gone():
            raise RunError(f"{reason}, so the run must start again, and its initial state is gone. Use --overwrite.")
        log.info("%s. Starting again, and measuring whole frames, which is slower.", reason)
        self._ordered = True
        self._restart([])

    def _is_start_gone(self) -> bool:
        return len(self.job.recipes) < len(self.job.rule.fields) and not self.writer.manifest.staged

    def _restart(self, checkpoints: list[Checkpoint]) -> None:
        self.writer.manifest.checkpoints = checkpoints
        self.writer.save()
        self._begin_epoch(self.epoch)

    def _progress(self) -> Progress:
        job, advanced, events = self.job, self.epoch.history.advanced, self.epoch.events
        by_events = events / (job.space.size * job.rule.mean_max_rate)
        mean_time = self.epoch.history.mean_time if job.rule.rejection_free else max(by_events, advanced.time)
        mean_time = min(mean_time, job.timeline.until)
        progress = Progress(
            advanced.time, mean_time, events, self.trace.earlier_seconds + self._now(), len(self.workers)
        )
        self.lease.progress = {**vars(progress), "phases": advanced.phases}
        return progress
