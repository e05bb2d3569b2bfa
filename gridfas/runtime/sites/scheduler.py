"""The scheduler of a run with near stores. Like the plain one, it is pure logic."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from statistics import fmean

from gridfas.geometry.tiling import Tiling
from gridfas.planning.delays import Conditions
from gridfas.runtime.scheduling.scheduler import Key, Scheduler, Site, Ticket, Worker
from gridfas.runtime.sites.ownership import Ownership
from gridfas.runtime.sites.transfers import Transfers

_MEMORY = 0.97  # of a core's speed, from one task to the next


class SiteScheduler(Scheduler):
    """Releases a tile only to the site that owns it, and only once its pieces are in that site's near store.

    Here a site is the workers of one near store, and is named by that store's identity. The caller carries out
    the copies that `transfers` asks for.
    """

    def __init__(self, tiling: Tiling, first_phase: int, now: float, conditions: Conditions, piece_bytes: int) -> None:
        self.transfers, self.ownership = Transfers(piece_bytes), Ownership(tiling, self._speeds)
        self._unowned: list[Ticket] | None = []  # until there is a site to own them
        self._names: dict[str, Site] = {}  # what the workflow calls each site, in the order in which they joined
        self._work: dict[str, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))  # events and seconds, by worker
        super().__init__(tiling, first_phase, now, conditions)
        self._pools = []

    def add_worker(self, name: str, cores: int, site: Site = None, near: str | None = None) -> None:
        assert near is not None
        if near not in self._names:
            self._names[near] = site
            self._pools.append(near)
        super().add_worker(name, cores, site, near)

    def assign(self, now: float) -> Iterator[tuple[Key, str]]:
        if self._unowned and self._speeds():
            tickets, self._unowned = self._unowned, None
            for ticket in tickets:
                self._offer(ticket)
        return super().assign(now)

    def finish(
        self, key: Key, name: str, now: float, sent: Mapping[int, int], events: int, compute: float, io: float
    ) -> Ticket | None:
        (phase, tile), (done, seconds) = key, self._work[name]
        self._work[name] = _MEMORY * done + events, _MEMORY * seconds + compute
        if key in self._running:
            self.transfers.add(phase, tile, self._home(key), sent)
            for target in sent:  # each parcel sets out at once, though its reader may still lack others
                self.transfers.request(phase, [(tile, target)], self._home((phase + 1, target)))
        return super().finish(key, name, now, sent, events, compute, io)

    def _speeds(self) -> dict[str, float]:
        """Measure each site's events a second. A worker that has not computed yet counts as an average one."""
        measured = {name: done / seconds for name, (done, seconds) in self._work.items() if done and seconds}
        usual, speeds = fmean(measured.values() or [1.0]), dict.fromkeys(self._names, 0.0)
        for worker in self.workers.values():
            if worker.near and not worker.paused:
                speeds[worker.near] += worker.cores * measured.get(worker.name, usual)
        in_line = sorted(speeds, key=lambda near: self.sites.index(self._names[near]))  # a site's hosts lie together
        return {near: speeds[near] for near in in_line if speeds[near]}

    def _home(self, key: Key) -> str:
        return self.ownership.owner(*key)

    def _home_site(self, key: Key) -> Site:
        return self._names[self._home(key)]

    def _offer(self, ticket: Ticket) -> None:
        if self._unowned is not None:
            return self._unowned.append(ticket)
        phase, tile = ticket.key
        parcels = {(piece.source, tile): None for piece in self.tiling.inputs(phase, tile)} if phase else {}
        if not parcels:
            return self._release(ticket, 0.0)
        self.transfers.request(phase - 1, parcels, self._home(ticket.key), partial(self._release, ticket))

    def _release(self, ticket: Ticket, arrived: float) -> None:
        time = max(arrived, ticket.released[self._home_site(ticket.key)])
        ticket.released = dict.fromkeys(self.sites, time)
        heapq.heappush(self._in_flight, (time, next(self._order), self._home(ticket.key), ticket.key))

    def _may_take(self, worker: Worker, ticket: Ticket, now: float) -> bool:
        return worker.near == self._home(ticket.key)
