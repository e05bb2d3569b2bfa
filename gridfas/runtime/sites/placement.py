"""An epoch of a run with near stores: copies across the link, checkpoints behind the computing, and lost sites."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial

from gridfas.errors import RunError
from gridfas.geometry.graph.tiling import GraphTiling
from gridfas.planning.links import LINK_SHARE
from gridfas.runtime.epoch import MOST_BUFFERED_BYTES, Context, Epoch
from gridfas.runtime.executor import Ended, Joined
from gridfas.runtime.scheduling.errands import Errands
from gridfas.runtime.sites.scheduler import SiteScheduler
from gridfas.runtime.sites.transfers import RUN_STORE, Parcel
from gridfas.runtime.work.tasks import Advance, Copy, Drop, Errand, Outcome, Publish, Task, published_regions
from gridfas.store.layout import DISCARDED, DOWNLOAD, UPLOAD
from gridfas.store.manifest import Checkpoint

ABSENCE_SECONDS = 20.0  # for which a site's pieces are waited for, since a nanny restarts a worker in less
SILENCE_SECONDS = 30.0  # a site is cut off if none of its tasks ends for this long, plus ten usual turnarounds
_LOOK_SECONDS = 0.25


class SiteLost(RunError):
    """A site that holds pieces has no worker left, or has stopped answering."""

    def __init__(self, identity: str, message: str, silent: bool) -> None:
        super().__init__(message)
        self.identity, self.silent = identity, silent


class SiteEpoch(Epoch):
    """An `Epoch` whose pieces lie in near stores.

    A checkpoint is a published phase whose pieces have all been copied to the run's store. That happens in the
    background while later phases are computed, and so seldom that it takes `LINK_SHARE` of the time.

    Args:
        context: What the driver's epochs share.
        start: The checkpoint to go on from.
        before: The epoch that this one replaces, whose pieces the near stores still hold.
    """

    scheduler: SiteScheduler

    def __init__(self, context: Context, start: Checkpoint, before: Epoch | None = None) -> None:
        super().__init__(context, start)
        self.transfers, self.copying = self.scheduler.transfers, Errands(per_core=4, patience=10.0)
        self._labels: dict[str, str] = {}
        self._heard: dict[str, float] = {}  # when each site was last idle, or had a task end
        self._seen: dict[str, float] = {}  # when each site last had a worker
        self._saving: Checkpoint | None = None
        self._began, self._next_look = context.now(), 0.0
        self._likely_last = start.phases
        self._next_save: float | None = None
        self._is_last_phase_sent = self._is_stopping = False
        if isinstance(before, SiteEpoch):
            self._next_save = 0.0  # what has gone wrong once may do so again
            for phase in set(before.transfers.phases()) - {start.phases - 1}:
                self._drop(before._epoch_of(phase), phase, before.transfers.forget(phase))

    def _make_scheduler(self) -> SiteScheduler:
        job, conditions = self.context.job, self.context.conditions
        piece_bytes = (8 + job.rule.frame_bytes) * job.space.size // job.tiling.tiles(0) // 2
        return SiteScheduler(job.tiling, self.start.phases, self.context.now(), conditions, piece_bytes)

    @property
    def finished(self) -> bool:
        return self.history.finished and self._committed.phases == self.history.published.phases

    @property
    def is_held(self) -> bool:
        return super().is_held or self._is_stopping or self.history.buffered_bytes > 2 * MOST_BUFFERED_BYTES

    def add_worker(self, joined: Joined) -> None:
        assert joined.near is not None
        super().add_worker(joined)
        self._labels[joined.near.identity] = joined.near.label
        self._heard[joined.near.identity] = self._seen[joined.near.identity] = self.context.now()

    def assign(self) -> Iterator[tuple[Task, str]]:
        yield from super().assign()
        now = self.context.now()
        for batch in self.transfers.take(self._room_in_background):
            self.copying.add(Copy(self.name, batch.phase, self._epoch_of(batch.phase), batch), now, batch.site)
        yield from self.copying.assign(self.scheduler.workers, now)

    def hear(self, news: Ended) -> None:
        if near := self.workers[news.worker].near:
            self._heard[near.identity] = self.context.now()
        super().hear(news)

    def keep_house(self) -> None:
        history, now = self.history, self.context.now()
        if history.reached_end and not self._is_last_phase_sent:  # behind what the publishing of it needs
            self._is_last_phase_sent, last = True, history.advanced.phases - 1
            self.transfers.request(last, self.transfers.sizes(last), RUN_STORE, urgent=False)
        if history.published.phases > (self._saving or self._committed).phases:
            if history.finished:
                self._save(urgent=True)
            elif not (self._saving or history.reached_end or self._is_stopping) and self._is_save_due(now):
                self._save(urgent=history.buffered_bytes > MOST_BUFFERED_BYTES)
        if not history.finished:
            self._discard_spent()
        if now >= self._next_look and not self.finished:
            self._next_look = now + _LOOK_SECONDS
            self._look_for_lost_sites(now)

    def commit_what_is_whole(self) -> None:
        """Nothing is whole in the run's store but what has been committed already."""

    def wind_down(self) -> bool:
        if not self._is_stopping and self.history.published.phases > self._committed.phases:
            self._save(urgent=True)
        self._is_stopping = True
        return self._saving is not None and self.scheduler.ownership.involved() <= self._cores().keys()

    def hindrance(self) -> str:
        if absent := self.scheduler.ownership.involved() - self._cores().keys():
            return f"Waiting for a worker at site {self._labels[min(absent)]}."
        return super().hindrance()

    def _errand_queues(self) -> list[Errands]:
        return [self.publishing, self.copying]

    def _cores(self) -> Counter[str]:
        """Count the cores that can take a task, by site."""
        cores: Counter[str] = Counter()
        for worker in self.scheduler.workers.values():
            if worker.near and not worker.paused:
                cores[worker.near] += worker.cores
        return cores

    def _room_in_background(self, site: str) -> int:
        return 1 + self.history.reached_end + self._cores()[site] // 4

    def _take_tile(self, task: Advance, joined: Joined, outcome: Outcome) -> None:
        """The run must wait for its last phase to be copied, so that begins once a phase looks like the last."""
        super()._take_tile(task, joined, outcome)
        assert outcome.horizon is not None
        if outcome.horizon.least < self.context.job.timeline.marks[-1]:
            self._likely_last = max(self._likely_last, task.phase + 1)
        elif task.phase == self._likely_last and self.transfers.is_needed(task.phase):
            self.transfers.request(task.phase, [(task.tile, each) for each in outcome.sent], RUN_STORE, urgent=False)

    def _publish(self, task: Publish) -> None:
        """Publish each block of chunks at the site that has most of it, once the rest has been brought there."""
        parcels = self._parcels_of(task)
        site = self.transfers.best_site(task.phase, parcels)
        self.transfers.request(task.phase, parcels, site, lambda _: self.publishing.add(task, self.context.now(), site))

    def _parcels_of(self, task: Publish) -> list[Parcel]:
        job = self.context.job
        if isinstance(job.tiling, GraphTiling):  # its chunks follow the ids of the nodes, which tiles do not
            return list(self.transfers.sizes(task.phase))
        regions = (region for region, _ in published_regions(job, task))
        pieces = (piece for region in regions for piece, _, _ in job.tiling.covering(task.phase, region))
        return sorted({(piece.source, piece.target) for piece in pieces})

    def _take_errand(self, task: Errand, joined: Joined, outcome: Outcome) -> None:
        if isinstance(task, Publish):
            return super()._take_errand(task, joined, outcome)
        now, is_first = self.context.now(), self.copying.awaits(task)
        ready, submitted = self.copying.finish(task, joined.worker, now)
        if not isinstance(task, Copy):
            return
        kind = DISCARDED if not is_first else UPLOAD if task.batch.upward else DOWNLOAD
        self.context.trace.add(kind, task.phase, -1, joined, (ready, ready, submitted, now), outcome)
        if not self.transfers.is_needed(task.phase) and task.batch.upward:
            self.context.commits.discard(task.source_epoch, task.phase)  # it has outlasted their deletion
        if is_first:
            self.transfers.arrived(task.batch, now)

    def _abandon_errand(self, task: Errand, worker: str) -> bool:
        if isinstance(task, Publish):
            return super()._abandon_errand(task, worker)
        needed = isinstance(task, Copy) and self.copying.awaits(task) and self.transfers.is_needed(task.phase)
        self.copying.abandon(task, worker, again=needed)
        if isinstance(task, Copy) and not self.transfers.is_needed(task.phase):
            self.transfers.arrived(task.batch, self.context.now())  # which frees its room in the background
        return needed

    def _is_save_due(self, now: float) -> bool:
        if self.history.buffered_bytes > MOST_BUFFERED_BYTES:
            return True
        if self._next_save is None:  # until a checkpoint has been timed, go by the speed that the sites measured
            speeds = [each.near.link.bandwidth for each in self.workers.values() if each.near and each.near.link]
            size = sum(self.transfers.sizes(self.history.published.phases - 1).values())
            self._next_save = self._began + size / min(speeds, default=math.inf) / LINK_SHARE
        return now >= self._next_save and self.context.commits.commit_is_due

    def _save(self, urgent: bool) -> None:
        """Begin to copy the latest published phase to the run's store, in place of any that is on its way."""
        replaced, self._saving = self._saving, self._set_aside()
        if replaced and replaced.phases - 1 < self._discarded:
            self._discard(replaced.phases - 1)
        phase, saved = self._saving.phases - 1, partial(self._saved, self._saving, self.context.now())
        self.transfers.request(phase, self.transfers.sizes(phase), RUN_STORE, saved, urgent)

    def _saved(self, checkpoint: Checkpoint, began: float, _arrived: float) -> None:
        if checkpoint != self._saving:
            return
        self._saving, self._next_save = None, began + (self.context.now() - began) / LINK_SHARE
        self._commit(checkpoint)
        if checkpoint.phases - 1 < self._discarded:
            self._discard(checkpoint.phases - 1)

    def _discard(self, phase: int) -> None:
        if phase == self.start.phases:
            self._drop(self.start.epoch, phase - 1, self.transfers.forget(phase - 1))
        if self._saving and phase == self._saving.phases - 1:
            return  # it is discarded once it has been copied
        self.scheduler.ownership.forget(phase)
        self._drop(self.name, phase, places := self.transfers.forget(phase))
        if RUN_STORE in places:
            super()._discard(phase)

    def _drop(self, epoch: str, phase: int, places: set[str]) -> None:
        for site in sorted(places - {RUN_STORE}):
            self.copying.add(Drop(self.name, phase, epoch, site), self.context.now(), site)

    def _look_for_lost_sites(self, now: float) -> None:
        cores, workers = self._cores(), self.scheduler.workers
        holders = {name for name, worker in workers.items() if worker.tasks}
        busy = {workers[name].near for name in holders.union(*(queue.holders() for queue in self._errand_queues()))}
        self._seen |= dict.fromkeys(cores, now)
        self._heard |= dict.fromkeys(self._heard.keys() - busy, now)
        turnarounds = [seconds for worker in workers.values() for seconds in worker.turnarounds]
        usual = (
            max([*turnarounds, *self.copying.turnarounds, *self.publishing.turnarounds]) if turnarounds else math.inf
        )
        silent = {site for site in cores if now - self._heard[site] > SILENCE_SECONDS + 10 * usual}
        if not cores.keys() - silent:
            return  # nobody could take over
        for site in sorted(self.scheduler.ownership.involved()):
            label = self._labels[site]
            if site in silent:
                raise SiteLost(site, f"Site {label} has stopped answering, and is left out until it does.", silent=True)
            if now - self._seen[site] > ABSENCE_SECONDS:
                raise SiteLost(site, f"Site {label} has left, with pieces that only it had.", silent=False)
