"""Notice when a site that holds pieces has left, or is cut off. This is pure logic: the caller supplies the time."""

import math
from collections.abc import Sequence

from gridfas.errors import RunError
from gridfas.runtime.scheduling.errands import ErrandQueue
from gridfas.runtime.sites.scheduler import SiteScheduler

ABSENCE_SECONDS = 20.0  # for which a site's pieces are waited for, since a nanny restarts a worker in less
# A busy site is cut off if none of its tasks ends for SILENCE_SECONDS, plus _SILENT_TURNAROUNDS turnarounds.
SILENCE_SECONDS = 30.0
_SILENT_TURNAROUNDS = 10
_CHECK_SECONDS = 0.25  # between checks


class SiteLost(RunError):
    """A site that holds pieces has no worker left, or has stopped answering.

    Attributes:
        identity: The identity of the site's near store.
        silent: Whether it still has workers, which do not answer.
    """

    def __init__(self, identity: str, message: str, silent: bool) -> None:
        super().__init__(message)
        self.identity = identity
        self.silent = silent


class SiteMonitor:
    """Keeps track of when each site last had a worker, and when it last answered.

    Args:
        scheduler: Knows the workers, and the tiles that they hold.
        errand_queues: Know the errands that they hold.

    Attributes:
        labels: The name that people know each site by.
    """

    def __init__(self, scheduler: SiteScheduler, errand_queues: Sequence[ErrandQueue]) -> None:
        self.labels: dict[str, str] = {}
        self._scheduler = scheduler
        self._errand_queues = errand_queues
        self._last_heard: dict[str, float] = {}  # when each site was last idle, or had a task end
        self._last_staffed: dict[str, float] = {}  # when each site last had a worker
        self._next_check = 0.0

    def note_worker(self, site: str, label: str, now: float) -> None:
        """Record that a worker has joined at a site."""
        self.labels[site] = label
        self._last_heard[site] = now
        self._last_staffed[site] = now

    def note_answer(self, site: str, now: float) -> None:
        """Record that a task has ended at a site."""
        self._last_heard[site] = now

    def check(self, now: float) -> None:
        """Raise SiteLost if a site whose pieces are needed has long been absent or silent, and another can go on."""
        if now < self._next_check:
            return
        self._next_check = now + _CHECK_SECONDS
        staffed = set(self._scheduler.cores_by_site())
        for site in staffed:
            self._last_staffed[site] = now
        for site in self._last_heard.keys() - self._busy_sites():
            self._last_heard[site] = now
        patience = SILENCE_SECONDS + _SILENT_TURNAROUNDS * self._longest_turnaround()
        silent = {site for site in staffed if now - self._last_heard[site] > patience}
        if silent == staffed:
            return  # nobody could take over
        for site in sorted(self._scheduler.ownership.involved()):
            label = self.labels[site]
            if site in silent:
                raise SiteLost(site, f"Site {label} has stopped answering, and is left out until it does.", silent=True)
            if now - self._last_staffed[site] > ABSENCE_SECONDS:
                raise SiteLost(site, f"Site {label} has left, with pieces that only it had.", silent=False)

    def _busy_sites(self) -> set[str | None]:
        """Return the sites at which a tile or an errand is under way."""
        workers = self._scheduler.workers
        busy = {name for name, worker in workers.items() if worker.tasks}
        for queue in self._errand_queues:
            busy |= queue.busy_workers()
        return {workers[name].near for name in busy}

    def _longest_turnaround(self) -> float:
        """Return the longest time that a recent task took. Until a tile has ended, that is taken as infinite."""
        turnarounds: list[float] = []
        for worker in self._scheduler.workers.values():
            turnarounds.extend(worker.turnarounds)
        if not turnarounds:
            return math.inf
        for queue in self._errand_queues:
            turnarounds.extend(queue.turnarounds)
        return max(turnarounds)
