"""Schedule the tiles of a run with near stores. Like the plain scheduler, this is pure logic."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from statistics import fmean

from gridfas.geometry.tiling import Tiling
from gridfas.planning.delays import Conditions
from gridfas.runtime.scheduling.scheduler import Scheduler, Ticket
from gridfas.runtime.scheduling.workers import Key, Site, SpeedEstimate, Worker
from gridfas.runtime.sites.ownership import Ownership
from gridfas.runtime.sites.transfers import ParcelRouter


class SiteScheduler(Scheduler):
    """Releases a tile only to the site that owns it, and only once its pieces are in that site's near store.

    The workers of each near store are a pool. The caller carries out the copies that `transfers` asks for.

    Args:
        tiling: The tiles.
        first_phase: The phase to begin with.
        now: The time.
        conditions: The delays and barriers that hold tiles back.
        piece_bytes: The size to assume of the parcels of the checkpoint that the first phase reads.

    Attributes:
        transfers: Knows where each parcel is, and which copies are needed.
        ownership: Knows which site computes each tile.
    """

    _SPEED_MEMORY = 0.97  # long, since tiles would move between sites if the speeds were noisy

    def __init__(self, tiling: Tiling, first_phase: int, now: float, conditions: Conditions, piece_bytes: int) -> None:
        self.transfers = ParcelRouter(piece_bytes)
        self.ownership = Ownership(tiling, self._site_speeds)
        self._unowned: list[Ticket] | None = []  # the first tiles, until there is a site to own them
        self._site_names: dict[str, Site] = {}  # what the workflow calls each site, in the order in which they joined
        self._core_speeds: dict[str, SpeedEstimate] = {}  # each worker's `speed`, which is kept when it leaves
        super().__init__(tiling, first_phase, now, conditions)
        self._pools = []

    def add_worker(self, name: str, cores: int, site: Site = None, near: str | None = None) -> None:
        """Let a worker take the tiles of the site whose near store it uses."""
        assert near is not None
        if near not in self._site_names:
            self._site_names[near] = site
            self._pools.append(near)
        super().add_worker(name, cores, site, near)
        self._core_speeds[name] = self.workers[name].speed

    def assign(self, now: float) -> Iterator[tuple[Key, str]]:
        """Yield the tiles to start now, each with its worker. The first call that finds a site fixes their owners."""
        if self._unowned and self._site_speeds():
            first_tickets = self._unowned
            self._unowned = None
            for ticket in first_tickets:
                self._offer(ticket)
        return super().assign(now)

    def cores_by_site(self) -> Counter[str]:
        """Count the cores that can take a task, at each site that has any."""
        cores: Counter[str] = Counter()
        for worker in self.workers.values():
            if worker.near and not worker.paused:
                cores[worker.near] += worker.cores
        return cores

    def absent_sites(self) -> set[str]:
        """Return the sites that own tiles or pieces which the run needs, and have no worker that can take a task."""
        return self.ownership.involved() - self.cores_by_site().keys()

    def _site_speeds(self) -> dict[str, float]:
        """Return the events a second of each site that can take a task, in the order in which sites are lined up.

        A worker that has not computed yet counts as an average one.
        """
        estimates = [speed.events_a_second for speed in self._core_speeds.values()]
        measured = [speed for speed in estimates if speed]
        average = fmean(measured or [1.0])
        speeds = dict.fromkeys(self._site_names, 0.0)
        for worker in self.workers.values():
            if worker.near and not worker.paused:
                core_speed = worker.speed.events_a_second or average
                speeds[worker.near] += worker.cores * core_speed
        # The hosts of a site that the workflow names lie together.
        in_line = sorted(speeds, key=lambda near: self._sites.index(self._site_names[near]))
        return {near: speeds[near] for near in in_line if speeds[near]}

    def _send_outputs(self, key: Key, site: Site, sent: Mapping[int, int], now: float) -> None:
        """Send each parcel of a finished tile towards its reader's site at once, though the reader may lack others."""
        phase, tile = key
        self.transfers.add(phase, tile, self._home_pool(key), sent)
        for target in sent:
            destination = self._home_pool((phase + 1, target))
            self.transfers.request(phase, [(tile, target)], destination)
        super()._send_outputs(key, site, sent, now)

    def _offer(self, ticket: Ticket) -> None:
        """Ask for a ready tile's parcels to be brought to its owner, and release the tile there when they have come."""
        if self._unowned is not None:
            self._unowned.append(ticket)
            return
        phase, tile = ticket.key
        pieces = self.tiling.inputs(phase, tile) if phase else []
        if not pieces:
            self._release_to_owner(ticket, arrived=0.0)
            return
        parcels = dict.fromkeys((piece.source, tile) for piece in pieces)
        release = partial(self._release_to_owner, ticket)
        self.transfers.request(phase - 1, parcels, self._home_pool(ticket.key), then=release)

    def _release_to_owner(self, ticket: Ticket, arrived: float) -> None:
        """Release a tile whose parcels have `arrived` at its owner, as soon as any injected delay has passed too."""
        time = max(arrived, ticket.released[self._home_site(ticket.key)])
        ticket.released = dict.fromkeys(self._sites, time)
        self._release_at(time, self._home_pool(ticket.key), ticket.key)

    def _may_copy(self, worker: Worker, ticket: Ticket, now: float) -> bool:
        """Tell whether a worker is at the site that owns a tile. No other site has the tile's pieces."""
        return worker.near == self._home_pool(ticket.key)

    def _home_pool(self, key: Key) -> str:
        """Return the site that owns a tile."""
        return self.ownership.owner(*key)

    def _home_site(self, key: Key) -> Site:
        """Return the workflow's name for the site that owns a tile."""
        return self._site_names[self._home_pool(key)]
