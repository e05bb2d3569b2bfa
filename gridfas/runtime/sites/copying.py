"""Run the errands that copy pieces between near stores and the run's store, and that delete them from near stores."""

from collections.abc import Iterator, Mapping

from gridfas.runtime.executor import Joined
from gridfas.runtime.ledger import Ledger, RunContext
from gridfas.runtime.scheduling.errands import ErrandQueue
from gridfas.runtime.scheduling.workers import Worker
from gridfas.runtime.sites.scheduler import SiteScheduler
from gridfas.runtime.sites.transfers import RUN_STORE
from gridfas.runtime.work.tasks import Copy, Drop, Errand, Outcome
from gridfas.store.layout import DISCARDED, DOWNLOAD, UPLOAD

_CORES_A_BACKGROUND_COPY = 4


class Copying:
    """The `ErrandHandler` that makes the copies which the scheduler's `transfers` ask for, and empties near stores."""

    def __init__(self, context: RunContext, ledger: Ledger, scheduler: SiteScheduler) -> None:
        self.queue = ErrandQueue(per_core=4, patience=10.0)
        self._context = context
        self._ledger = ledger
        self._scheduler = scheduler
        self._transfers = scheduler.transfers

    def drop(self, source_epoch: str, phase: int, places: set[str]) -> None:
        """Queue the deletion of the pieces that an epoch wrote in a phase, from each near store among `places`."""
        for site in sorted(places - {RUN_STORE}):
            task = Drop(epoch=self._ledger.epoch, phase=phase, source_epoch=source_epoch, site=site)
            self.queue.add(task, self._context.now(), site)

    def handles(self, task: Errand) -> bool:
        """Tell whether an errand copies or deletes pieces."""
        return isinstance(task, Copy | Drop)

    def assign(self, workers: Mapping[str, Worker]) -> Iterator[tuple[Errand, str]]:
        """Queue a copy for each batch of parcels that is due. Yield the errands to start now, each with its worker."""
        now = self._context.now()
        for batch in self._transfers.take(self._room_in_background):
            source_epoch = self._ledger.epoch_of(batch.phase)
            task = Copy(epoch=self._ledger.epoch, phase=batch.phase, source_epoch=source_epoch, batch=batch)
            self.queue.add(task, now, batch.site)
        yield from self.queue.assign(workers, now)

    def finish(self, task: Errand, joined: Joined, outcome: Outcome) -> None:
        """Record a finished errand. A copy is traced, and lets the tasks that wait for its parcels go on."""
        now = self._context.now()
        is_first = self.queue.awaits(task)
        times = self.queue.finish(task, joined.worker, now)
        if not isinstance(task, Copy):
            return
        if not is_first:
            kind = DISCARDED
        elif task.batch.upward:
            kind = UPLOAD
        else:
            kind = DOWNLOAD
        self._context.trace.add_errand(kind, task.phase, joined, times, now, outcome)
        if task.batch.upward and not self._transfers.is_needed(task.phase):
            # The phase was deleted while the upload was under way, so some of its pieces are back.
            self._context.commits.discard(task.source_epoch, task.phase)
        if is_first:
            self._transfers.arrived(task.batch, now)

    def abandon(self, task: Errand, worker: str) -> bool:
        """Offer a failed copy again if it is still needed, and tell whether it is. A failed deletion is given up."""
        if not isinstance(task, Copy):
            self.queue.abandon(task, worker, again=False)
            return False
        if not self._transfers.is_needed(task.phase):
            self.queue.abandon(task, worker, again=False)
            self._transfers.arrived(task.batch, self._context.now())  # which frees its room in the background
            return False
        self.queue.abandon(task, worker)
        return self.queue.awaits(task)

    def _room_in_background(self, site: str) -> int:
        """Return how many background copies a site may make at once. It gets one more when no tile is left to do."""
        room = 1 + self._scheduler.cores_by_site()[site] // _CORES_A_BACKGROUND_COPY
        if self._ledger.history.reached_end:
            room += 1
        return room
