"""Decide which tile goes to which worker, and when. This is pure logic: the caller supplies the time.

A tile is *ready* when the tasks that it overlaps are done, and *released* when their data has paid its delay. Until
then it holds no worker. Workers take released tiles from the queues of their *pool*, which is their site. Each tile
has a *home*: the pool that has first call on it, so that neighbouring tiles stay together.
"""

import heapq
import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gridfas.geometry.tiling import Tiling
from gridfas.planning.delays import Conditions
from gridfas.runtime.scheduling.shared_links import SharedLinks
from gridfas.runtime.scheduling.site_map import SiteMap, position_by_number
from gridfas.runtime.scheduling.workers import Key, Site, SpeedEstimate, Worker
from gridfas.workflow.latency import Transfer

# A task is stuck after _STUCK_FACTOR usual turnarounds, plus _STUCK_SECONDS.
_STUCK_FACTOR = 5.0
_STUCK_SECONDS = 0.5
_GUESSED_SECONDS = 10.0  # the usual turnaround, until one has been seen
_SLOW_FACTOR = 2.0  # a worker is slow if the best one is this many times as fast
_BEST_SPEED_FADING = 0.05  # the share that the best speed loses while each worker finishes one tile
_MOST_SPARE = 7  # tasks that a core takes on beyond the one it computes
_NOTABLE_IO_SECONDS = 0.1  # of `Worker.io`, below which one spare task is enough


@dataclass
class TileInput:
    """What one tile of the phase before has sent to a tile.

    Attributes:
        source: The tile that sent it.
        size: Its bytes.
        site: The site at which it was made.
        sent: When it was sent.
        through_link: When it would be through the shared link to each site. It is empty if it queues on no link.
    """

    source: int
    size: int
    site: Site
    sent: float
    through_link: dict[Site, float] = field(default_factory=dict)


@dataclass
class Ticket:
    """Follows a tile of one phase from its first input to its result.

    Attributes:
        key: Its phase and tile.
        missing: How many of the tiles that it reads from are unfinished.
        inputs: What the finished ones have sent.
        ready: When it became ready.
        released: When it is released at each site.
        copies: The workers that it has been submitted to, with the time of each submission.
    """

    key: Key
    missing: int
    inputs: list[TileInput] = field(default_factory=list)
    ready: float = 0.0
    released: dict[Site, float] = field(default_factory=dict)
    copies: dict[str, float] = field(default_factory=dict)


class _Release(NamedTuple):
    """Says that a tile will be released to a pool at some time. `order` keeps equal times first come first served."""

    time: float
    order: int
    pool: Site
    key: Key


@dataclass
class _PoolQueues:
    """The tiles and the workers of one pool that wait for each other.

    Every pool hears of every tile, so an entry is stale once its tile has gone elsewhere.

    Attributes:
        home_tiles: A heap of the released tiles whose home is this pool.
        other_tiles: A heap of the other released tiles.
        idle: The workers that have an idle core, by name, in the order in which they are served.
        with_room: Likewise, the workers whose cores are all busy, and which can take a spare task.
    """

    home_tiles: list[Key] = field(default_factory=list)
    other_tiles: list[Key] = field(default_factory=list)
    idle: dict[str, Worker] = field(default_factory=dict)
    with_room: dict[str, Worker] = field(default_factory=dict)

    def withdraw(self, name: str) -> None:
        """Take a worker out of whichever queue it is in."""
        self.idle.pop(name, None)
        self.with_room.pop(name, None)


class Scheduler:
    """Hands tiles to workers that all read the run's store, so that any of them can take any tile.

    Args:
        tiling: The tiles.
        first_phase: The phase to begin with, whose tiles are all ready.
        now: The time at which they are.
        conditions: The delays and barriers that hold tiles back.

    Attributes:
        workers: The workers, by name.
        tickets: The unfinished tiles that have at least one input, or need none.
    """

    _SPEED_MEMORY = 0.8  # see `SpeedEstimate.memory`

    def __init__(self, tiling: Tiling, first_phase: int, now: float, conditions: Conditions) -> None:
        self.tiling = tiling
        self.workers: dict[str, Worker] = {}
        self.tickets: dict[Key, Ticket] = {}
        self._conditions = conditions
        self._sites: tuple[Site, ...] = conditions.sites or (None,)
        self._links: SharedLinks | None = None
        if conditions.shared_bandwidth:
            self._links = SharedLinks(conditions.shared_bandwidth)
        self._pools = list(self._sites)  # in the order in which they are served
        self._queues: dict[Site, _PoolQueues] = defaultdict(_PoolQueues)  # by pool
        self._site_map: SiteMap | None = None  # made when it is needed, and again once the workers have changed
        self._releases: list[_Release] = []  # a heap
        self._release_order = itertools.count()
        self._running: dict[Key, Ticket] = {}
        self._left_in_phase: dict[int, int] = {}  # the unfinished tiles of each phase, if there are barriers
        self._backlog = 0
        self._best_speed = 0.0
        self._next_stuck_check = math.inf
        for tile in range(tiling.tiles(first_phase)):
            ticket = Ticket((first_phase, tile), missing=0, ready=now)
            self.tickets[ticket.key] = ticket
            self._add_to_backlog(ticket, dict.fromkeys(self._sites, now))

    @property
    def backlog(self) -> int:
        """How many tiles have all their inputs and no worker."""
        return self._backlog

    def add_worker(self, name: str, cores: int, site: Site = None, near: str | None = None) -> None:
        """Let a worker take tiles. `near` is the identity of its near store, if it has one."""
        worker = Worker(name, cores, site, near, SpeedEstimate(self._SPEED_MEMORY))
        self.workers[name] = worker
        self._requeue(worker)
        self._site_map = None

    def remove_worker(self, name: str) -> None:
        """Forget a worker that has left, and offer its tiles to the others."""
        for key in sorted(self.workers[name].tasks):
            self.abandon(key, name)
        worker = self.workers.pop(name)
        self._queues[worker.pool].withdraw(name)
        self._site_map = None

    def pause_worker(self, name: str, paused: bool) -> None:
        """Pause a worker, or end its pause. A paused one gets no more tiles, and others may copy those it holds."""
        worker = self.workers[name]
        worker.paused = paused
        self._next_stuck_check = 0.0
        self._requeue(worker)

    def assign(self, now: float) -> Iterator[tuple[Key, str]]:
        """Yield the tiles to start now, each with the name of its worker. The lowest phase goes first.

        Idle cores get the tiles of their own pool, and then those of any other. Busy cores then take spare tasks, but
        only from their own pool. Cores that are still idle copy tasks that are stuck.
        """
        self._release_due_tiles(now)
        pools = [self._queues[pool] for pool in self._pools]
        for queues in pools:
            yield from self._match(queues.home_tiles, queues.idle, now)
        for queues in pools:
            yield from self._match(queues.other_tiles, queues.idle, now)
        for queues in pools:
            yield from self._match(queues.home_tiles, queues.with_room, now)
        for queues in self._queues.values():
            self._drop_stale(queues.home_tiles)
            self._drop_stale(queues.other_tiles)
        if now >= self._next_stuck_check:
            yield from self._copy_stuck_tasks(now)

    def next_change(self) -> float:
        """Return when `assign` may next have something new, if no task finishes before then."""
        if not self._releases:
            return self._next_stuck_check
        return min(self._releases[0].time, self._next_stuck_check)

    def abandon(self, key: Key, name: str) -> None:
        """Record that a task came to nothing on a worker. Unless another worker has it, it is offered again."""
        self._take_off_worker(key, self.workers[name])
        ticket = self._running.get(key)
        if ticket is None or name not in ticket.copies:
            return
        del ticket.copies[name]
        if not ticket.copies:
            del self._running[key]
            self._add_to_backlog(ticket, ticket.released)

    def finish(
        self, key: Key, name: str, now: float, sent: Mapping[int, int], events: int, compute: float, io: float
    ) -> Ticket | None:
        """Record a finished tile, and offer the tiles of the next phase that it has made ready.

        Args:
            key: Its phase and tile.
            name: The worker that finished it.
            now: The time.
            sent: The bytes that it has sent to each tile of the next phase.
            events: How many events it fired.
            compute: The seconds for which it computed.
            io: The seconds for which it read and wrote.

        Returns:
            Its ticket, or None if another copy of the task finished first.
        """
        worker = self.workers[name]
        worker.record_task(events, compute, io)
        faded_best = self._best_speed * (1 - _BEST_SPEED_FADING / len(self.workers))
        self._best_speed = max(worker.speed.events_a_second, faded_best)
        self._take_off_worker(key, worker)
        ticket = self._running.pop(key, None)
        if ticket is None:
            return None
        worker.turnarounds.append(now - ticket.copies[name])
        del self.tickets[key]
        self._send_outputs(key, worker.site, sent, now)
        if self._conditions.barrier:
            phase, _ = key
            self._arrive_at_barrier(phase, now)
        return ticket

    # How tiles reach workers. A run with near stores does these five things in its own way: see `SiteScheduler`.

    def _send_outputs(self, key: Key, site: Site, sent: Mapping[int, int], now: float) -> None:
        """Add a finished tile's outputs to the tickets of their readers, and offer those that lack nothing more."""
        phase, tile = key
        for target, size in sent.items():
            follower = self._ticket_of((phase + 1, target))
            tile_input = TileInput(source=tile, size=size, site=site, sent=now)
            if self._links and not self._stays_put(tile, target):
                for destination in self._sites:
                    tile_input.through_link[destination] = self._links.arrival(site, destination, size, now)
                self._links.send(site, self._home_site(follower.key), size, now)
            follower.inputs.append(tile_input)
            follower.missing -= 1
            if not follower.missing and not self._conditions.barrier:
                follower.ready = now
                self._add_to_backlog(follower, self._arrivals(follower))

    def _offer(self, ticket: Ticket) -> None:
        """Arrange for a ready tile to be released to every pool, when its inputs arrive there."""
        for site, time in ticket.released.items():
            self._release_at(time, site, ticket.key)

    def _may_copy(self, worker: Worker, ticket: Ticket, now: float) -> bool:
        """Tell whether a worker could start a second copy of a tile now, because the inputs have reached its site."""
        return ticket.released[worker.site] <= now

    def _home_pool(self, key: Key) -> Site:
        """Return the pool that has first call on a tile. Sites get runs of tiles in proportion to their cores."""
        if len(self._sites) == 1:
            return self._sites[0]
        if self._site_map is None:
            self._site_map = self._map_by_cores()
        phase, tile = key
        return self._site_map.site_at(position_by_number(tile, self.tiling.tiles(phase)))

    def _home_site(self, key: Key) -> Site:
        """Return the workflow's name for the site of a tile's home pool."""
        return self._home_pool(key)

    # When tiles are released.

    def _ticket_of(self, key: Key) -> Ticket:
        """Return a tile's ticket, which is made when its first input comes."""
        if key not in self.tickets:
            sources = {piece.source for piece in self.tiling.inputs(*key)}
            self.tickets[key] = Ticket(key, missing=len(sources))
        return self.tickets[key]

    def _stays_put(self, source: int, target: int) -> bool:
        """Tell whether an output needs no transfer, because it goes from a tile that never shifts to itself."""
        return source == target and self.tiling.period == 1

    def _arrivals(self, ticket: Ticket) -> dict[Site, float]:
        """Return when the last of a ready tile's inputs has paid its delay, at each site."""
        phase, tile = ticket.key
        arrivals = dict.fromkeys(self._sites, ticket.ready)
        for tile_input in ticket.inputs:
            if self._stays_put(tile_input.source, tile):
                continue
            for site in self._sites:
                transfer = Transfer(
                    phase=phase - 1,
                    source=tile_input.source,
                    target=tile,
                    bytes=tile_input.size,
                    sent=tile_input.sent,
                    source_site=tile_input.site,
                    target_site=site,
                )
                through_link = tile_input.through_link.get(site, tile_input.sent)
                arrival = through_link + self._conditions.delay(transfer)
                arrivals[site] = max(arrivals[site], arrival)
        return arrivals

    def _arrive_at_barrier(self, phase: int, now: float) -> None:
        """Count a finished tile. After a phase's last one, offer all of the next phase, to be released together."""
        left = self._left_in_phase.pop(phase, self.tiling.tiles(phase)) - 1
        if left:
            self._left_in_phase[phase] = left
            return
        followers = [self.tickets[phase + 1, tile] for tile in range(self.tiling.tiles(phase + 1))]
        latest = dict.fromkeys(self._sites, now)
        for follower in followers:
            follower.ready = now
            for site, arrival in self._arrivals(follower).items():
                latest[site] = max(latest[site], arrival)
        for follower in followers:
            self._add_to_backlog(follower, latest)

    def _add_to_backlog(self, ticket: Ticket, arrivals: dict[Site, float]) -> None:
        """Count a ready tile as waiting for a worker, and offer it from the given time at each site."""
        ticket.released = arrivals
        self._backlog += 1
        self._offer(ticket)

    def _release_at(self, time: float, pool: Site, key: Key) -> None:
        """Arrange for a tile to join a pool's queue at the given time."""
        heapq.heappush(self._releases, _Release(time, next(self._release_order), pool, key))

    def _release_due_tiles(self, now: float) -> None:
        """Move the tiles whose time has come into the queues of their pools."""
        while self._releases and self._releases[0].time <= now:
            release = heapq.heappop(self._releases)
            if release.key not in self.tickets:
                continue
            queues = self._queues[release.pool]
            if self._home_pool(release.key) == release.pool:
                heapq.heappush(queues.home_tiles, release.key)
            else:
                heapq.heappush(queues.other_tiles, release.key)

    # Which worker gets them.

    def _map_by_cores(self) -> SiteMap:
        """Divide the tiles among the sites by their cores. While there is no worker, the first site has them all."""
        sites = self._conditions.sites
        cores = {}
        for site in sites:
            cores[site] = sum(worker.cores for worker in self.workers.values() if worker.site == site)
        if not any(cores.values()):
            cores = {sites[0]: 1}
        return SiteMap.in_proportion_to(cores)

    def _match(self, tiles: list[Key], workers: dict[str, Worker], now: float) -> Iterator[tuple[Key, str]]:
        """Give the tiles of a heap to the workers of a queue, until one of the two is empty."""
        while workers:
            self._drop_stale(tiles)
            if not tiles:
                return
            ticket = self.tickets[heapq.heappop(tiles)]
            worker = next(iter(workers.values()))
            self._give(ticket, worker, now)
            yield ticket.key, worker.name

    def _drop_stale(self, tiles: list[Key]) -> None:
        """Remove from the top of a heap the tiles that another pool has started or finished."""
        while tiles and (tiles[0] not in self.tickets or tiles[0] in self._running):
            heapq.heappop(tiles)

    def _give(self, ticket: Ticket, worker: Worker, now: float) -> None:
        """Record that a tile, or another copy of it, is submitted to a worker."""
        if not ticket.copies:
            self._backlog -= 1
        if self._links and worker.site != self._home_site(ticket.key):
            # Its inputs were sent towards its home, so they have come over other links too.
            for tile_input in ticket.inputs:
                self._links.send(tile_input.site, worker.site, tile_input.size, now)
        ticket.copies[worker.name] = now
        self._running[ticket.key] = ticket
        worker.tasks.add(ticket.key)
        self._requeue(worker)
        self._next_stuck_check = min(self._next_stuck_check, now + _STUCK_SECONDS)

    def _take_off_worker(self, key: Key, worker: Worker) -> None:
        """Record that a worker no longer holds a tile, and so may have room for another."""
        worker.tasks.discard(key)
        self._requeue(worker)

    def _requeue(self, worker: Worker) -> None:
        """Put a worker at the back of the queue that suits its load, or in none if it is full or paused."""
        queues = self._queues[worker.pool]
        queues.withdraw(worker.name)
        if worker.paused:
            return
        if worker.has_idle_core:
            queues.idle[worker.name] = worker
        elif len(worker.tasks) < worker.cores * (1 + self._spare_tasks(worker)):
            queues.with_room[worker.name] = worker

    def _spare_tasks(self, worker: Worker) -> int:
        """Return how many tasks a core takes on beyond the one it computes: enough to cover their reads and writes."""
        if not worker.compute:
            return 1
        is_slow = worker.speed.events_a_second * _SLOW_FACTOR < self._best_speed
        if is_slow and worker.io < worker.compute / 4:
            return 0  # a tile would wait here while a fast worker could have had it
        if worker.io <= _NOTABLE_IO_SECONDS:
            return 1
        return min(1 + int(worker.io / worker.compute), _MOST_SPARE)

    # Tasks that are stuck.

    def _copy_stuck_tasks(self, now: float) -> Iterator[tuple[Key, str]]:
        """Give copies of stuck tasks to cores that have nothing else to do. The first result counts."""
        if self._running:
            self._next_stuck_check = now + _STUCK_SECONDS / 2
        else:
            self._next_stuck_check = math.inf
        idle: list[Worker] = []
        for pool in self._pools:
            idle.extend(self._queues[pool].idle.values())
        if not idle:
            return
        for key in self._stuck_tasks(now):
            ticket = self._running[key]
            for worker in idle:
                if worker.has_idle_core and key not in worker.tasks and self._may_copy(worker, ticket, now):
                    self._give(ticket, worker, now)
                    yield key, worker.name
                    break

    def _stuck_tasks(self, now: float) -> list[Key]:
        """Return the tasks of which every copy is overdue or on a paused worker, lowest phase first."""
        overdue = now - _STUCK_FACTOR * self._usual_turnaround() - _STUCK_SECONDS
        stuck = []
        for key, ticket in self._running.items():
            copies = ticket.copies.items()
            if all(submitted < overdue or self.workers[name].paused for name, submitted in copies):
                stuck.append(key)
        return sorted(stuck)

    def _usual_turnaround(self) -> float:
        """Return the median, over the workers, of each one's longest recent turnaround."""
        longest = [max(worker.turnarounds) for worker in self.workers.values() if worker.turnarounds]
        if not longest:
            return _GUESSED_SECONDS
        return statistics.median_low(longest)
