"""Which tile goes to which worker, and when. Pure logic: the caller supplies the time.

A tile is *ready* when the tasks that it overlaps are done, and *released* when their data has paid its
delay. Until then it holds no worker.
"""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from gridfas.geometry.tiling import Tiling
from gridfas.planning.delays import Conditions
from gridfas.runtime.scheduling.shared_links import SharedLinks
from gridfas.workflow.latency import Transfer

Key = tuple[int, int]  # phase, tile
Site = str | None

_STUCK_FACTOR, _STUCK_SECONDS = 5.0, 0.5  # a task is stuck after this many usual turnarounds, plus this
_GUESSED_SECONDS = 10.0  # the usual turnaround, until one has been seen
_SLOW_FACTOR = 2.0
_MOST_SPARE = 7


@dataclass
class Ticket:
    """A tile of one phase, from its first input to its result."""

    key: Key
    missing: int
    inputs: list[tuple[int, int, Site]] = field(default_factory=list)  # source tile, bytes, site
    sent: list[float] = field(default_factory=list)
    queued: list[dict[Site, float]] = field(default_factory=list)  # when each would be through a shared link, by site
    ready: float = 0.0
    released: dict[Site, float] = field(default_factory=dict)
    copies: dict[str, float] = field(default_factory=dict)  # worker, and when it was submitted there


@dataclass
class Worker:
    """A worker, with the tiles that it holds and what is known of its speed."""

    name: str
    cores: int
    site: Site
    near: str | None = None  # the identity of its near store
    tasks: set[Key] = field(default_factory=set)
    turnarounds: deque[float] = field(default_factory=lambda: deque(maxlen=16))
    compute: float = 0.0  # these three are decaying sums
    io: float = 0.0
    events: float = 0.0
    paused: bool = False

    @property
    def speed(self) -> float:
        """Events a second on one core, or 0 until it has computed."""
        return self.events / self.compute if self.compute else 0.0

    @property
    def pool(self) -> Site:
        """Names the workers that take their tiles from the same queues as this one."""
        return self.near or self.site


class Scheduler:
    """Hands tiles to workers that all read the run's store, so that any of them can take any tile."""

    def __init__(self, tiling: Tiling, first_phase: int, now: float, conditions: Conditions) -> None:
        self.tiling, self.delay, self.barrier = tiling, conditions.delay, conditions.barrier
        self.sites: tuple[Site, ...] = conditions.sites or (None,)
        self.workers: dict[str, Worker] = {}
        self.tickets: dict[Key, Ticket] = {}
        self._links = SharedLinks(conditions.shared_bandwidth) if conditions.shared_bandwidth else None
        self._running: dict[Key, Ticket] = {}
        self._left_in_phase: dict[int, int] = {}
        self._order, self._offered = itertools.count(), 0
        # Every pool hears of every tile. An entry is stale once its tile has gone elsewhere.
        self._pools = list(self.sites)
        self._in_flight: list[tuple[float, int, Site, Key]] = []
        self._released: dict[tuple[Site, bool], list[Key]] = defaultdict(list)  # by pool, and whether at home there
        self._hungry: dict[tuple[Site, bool], dict[str, Worker]] = defaultdict(dict)  # by pool, and whether idle
        self._shares: list[float] = []
        self._best_speed, self._next_look = 0.0, math.inf
        for tile in range(tiling.tiles(first_phase)):
            ticket = self.tickets[first_phase, tile] = Ticket((first_phase, tile), 0, ready=now)
            self._send(ticket, dict.fromkeys(self.sites, now))

    def add_worker(self, name: str, cores: int, site: Site = None, near: str | None = None) -> None:
        """Let a worker take tiles."""
        self.workers[name] = Worker(name, cores, site, near)
        self._file(self.workers[name])
        self._shares = []

    def remove_worker(self, name: str) -> None:
        """Offer the tiles of a worker that has left to the others."""
        for key in sorted(self.workers[name].tasks):
            self.abandon(key, name)
        worker = self.workers.pop(name)
        for idle in (True, False):
            self._hungry[worker.pool, idle].pop(name, None)
        self._shares = []

    def pause_worker(self, name: str, paused: bool) -> None:
        """Give a worker no more tasks and let others copy those that it holds, or end that."""
        self.workers[name].paused, self._next_look = paused, 0.0
        self._file(self.workers[name])

    @property
    def backlog(self) -> int:
        """How many tiles have all their inputs and no worker."""
        return self._offered

    def abandon(self, key: Key, name: str) -> None:
        """Note that a task came to nothing on a worker. Unless another has it, it is offered again."""
        self._unload(key, name)
        ticket = self._running.get(key)
        if ticket and ticket.copies.pop(name, None) is not None and not ticket.copies:
            del self._running[key]
            self._send(ticket, ticket.released)

    def finish(
        self, key: Key, name: str, now: float, sent: Mapping[int, int], events: int, compute: float, io: float
    ) -> Ticket | None:
        """Take in a result, with the bytes `sent` to each target. None if another copy came first."""
        worker, ticket = self.workers[name], self._running.pop(key, None)
        worker.compute, worker.io, worker.events = (
            0.8 * old + new for old, new in ((worker.compute, compute), (worker.io, io), (worker.events, events))
        )
        self._best_speed = max(worker.speed, self._best_speed * (1 - 0.05 / len(self.workers)))
        self._unload(key, name)
        if ticket is None:
            return None
        worker.turnarounds.append(now - ticket.copies[name])
        phase, tile = key
        del self.tickets[key]
        for target, size in sent.items():
            follower = self._ticket((phase + 1, target))
            follower.inputs.append((tile, size, worker.site))
            follower.sent.append(now)
            if self._links and not self._stays_put(tile, target):
                follower.queued.append({site: self._links.arrival(worker.site, site, size, now) for site in self.sites})
                self._links.send(worker.site, self._home_site(follower.key), size, now)
            follower.missing -= 1
            if not follower.missing and not self.barrier:
                follower.ready = now
                self._send(follower, self._arrivals(follower))
        if self.barrier:
            self._pass_barrier(phase, now)
        return ticket

    def assign(self, now: float) -> Iterator[tuple[Key, str]]:
        """Hand out released tiles, lowest phase first: to idle cores, and then one ahead for each core."""
        while self._in_flight and self._in_flight[0][0] <= now:
            _, _, pool, key = heapq.heappop(self._in_flight)
            if key in self.tickets:
                heapq.heappush(self._released[pool, self._home(key) == pool], key)
        for idle, at_home in ((True, True), (True, False), (False, True)):
            for pool in self._pools:
                hungry, queue = self._hungry[pool, idle], self._released[pool, at_home]
                while hungry and (ticket := self._take(queue)):
                    yield self._give(ticket, next(iter(hungry.values())), now)
        for queue in self._released.values():
            self._drop_stale(queue)
        if now >= self._next_look:
            yield from self._copy_stuck(now)

    def next_change(self) -> float:
        """Return when `assign` may next have something new without a task finishing."""
        return min(self._in_flight[0][0] if self._in_flight else math.inf, self._next_look)

    def _ticket(self, key: Key) -> Ticket:
        if key not in self.tickets:
            self.tickets[key] = Ticket(key, len({piece.source for piece in self.tiling.inputs(*key)}))
        return self.tickets[key]

    def _arrivals(self, ticket: Ticket) -> dict[Site, float]:
        phase, tile = ticket.key
        arrivals = dict.fromkeys(self.sites, ticket.ready)
        inputs = zip(ticket.inputs, ticket.sent, strict=True)
        for number, ((source, size, origin), sent) in enumerate(
            each for each in inputs if not self._stays_put(each[0][0], tile)
        ):
            for site in self.sites:
                through = ticket.queued[number][site] if ticket.queued else sent
                delay = self.delay(Transfer(phase - 1, source, tile, size, sent, origin, site))
                arrivals[site] = max(arrivals[site], through + delay)
        return arrivals

    def _stays_put(self, source: int, target: int) -> bool:
        """A tile that never shifts sends nothing to itself."""
        return source == target and self.tiling.period == 1

    def _pass_barrier(self, phase: int, now: float) -> None:
        self._left_in_phase[phase] = self._left_in_phase.get(phase, self.tiling.tiles(phase)) - 1
        if not self._left_in_phase[phase]:
            del self._left_in_phase[phase]
            followers = [self.tickets[phase + 1, tile] for tile in range(self.tiling.tiles(phase + 1))]
            for follower in followers:
                follower.ready = now
            arrivals = [self._arrivals(follower) for follower in followers]
            last = {site: max(arrival[site] for arrival in arrivals) for site in self.sites}
            for follower in followers:
                self._send(follower, last)

    def _send(self, ticket: Ticket, arrivals: dict[Site, float]) -> None:
        ticket.released = arrivals
        self._offered += 1
        self._offer(ticket)

    def _offer(self, ticket: Ticket) -> None:
        for site, time in ticket.released.items():
            heapq.heappush(self._in_flight, (time, next(self._order), site, ticket.key))

    def _may_take(self, worker: Worker, ticket: Ticket, now: float) -> bool:
        return ticket.released[worker.site] <= now

    def _home_site(self, key: Key) -> Site:
        return self._home(key)

    def _home(self, key: Key) -> Site:
        """Name the pool that has first call on a tile. Sites hold runs of consecutive tiles, by their cores."""
        if len(self.sites) == 1:
            return self.sites[0]
        if not self._shares:
            cores = [sum(w.cores for w in self.workers.values() if w.site == site) for site in self.sites]
            self._shares = [total / max(sum(cores), 1) for total in itertools.accumulate(cores)]
        place = (key[1] + 0.5) / self.tiling.tiles(key[0])
        return next(
            (site for site, share in zip(self.sites, self._shares, strict=True) if place < share),
            self.sites[0],
        )

    def _drop_stale(self, queue: list[Key]) -> None:
        while queue and (queue[0] not in self.tickets or queue[0] in self._running):
            heapq.heappop(queue)

    def _take(self, queue: list[Key]) -> Ticket | None:
        self._drop_stale(queue)
        return self.tickets[heapq.heappop(queue)] if queue else None

    def _give(self, ticket: Ticket, worker: Worker, now: float) -> tuple[Key, str]:
        self._offered -= not ticket.copies
        if self._links and worker.site != self._home_site(ticket.key):  # its inputs have come over other links too
            for _, size, origin in ticket.inputs:
                self._links.send(origin, worker.site, size, now)
        ticket.copies[worker.name], self._running[ticket.key] = now, ticket
        worker.tasks.add(ticket.key)
        self._file(worker)
        self._next_look = min(self._next_look, now + _STUCK_SECONDS)
        return ticket.key, worker.name

    def _unload(self, key: Key, name: str) -> None:
        self.workers[name].tasks.discard(key)
        self._file(self.workers[name])

    def _spare(self, worker: Worker) -> int:
        """Tasks a core takes on beyond the one it computes: enough to cover their reads and writes."""
        if not worker.compute:
            return 1
        if worker.speed * _SLOW_FACTOR < self._best_speed and worker.io < worker.compute / 4:
            return 0  # a tile would wait here while a fast worker could have had it
        return min(1 + int(worker.io / worker.compute), _MOST_SPARE if worker.io > 0.1 else 1)

    def _file(self, worker: Worker) -> None:
        """Put the worker at the back of the right queue."""
        for idle in (True, False):
            self._hungry[worker.pool, idle].pop(worker.name, None)
        if not worker.paused and len(worker.tasks) < worker.cores * (1 + self._spare(worker)):
            self._hungry[worker.pool, len(worker.tasks) < worker.cores][worker.name] = worker

    def _copy_stuck(self, now: float) -> Iterator[tuple[Key, str]]:
        """Give overdue tasks to cores that have nothing else to do. The first result counts."""
        self._next_look = now + _STUCK_SECONDS / 2 if self._running else math.inf
        if not (idle := [worker for pool in self._pools for worker in self._hungry[pool, True].values()]):
            return
        known = sorted(max(worker.turnarounds) for worker in self.workers.values() if worker.turnarounds)
        overdue = now - _STUCK_FACTOR * (known[(len(known) - 1) // 2] if known else _GUESSED_SECONDS) - _STUCK_SECONDS

        def is_stuck(ticket: Ticket) -> bool:
            return all(given < overdue or self.workers[name].paused for name, given in ticket.copies.items())

        for key in sorted(key for key, ticket in self._running.items() if is_stuck(ticket)):
            ticket = self._running[key]
            fit = (w for w in idle if len(w.tasks) < w.cores and key not in w.tasks and self._may_take(w, ticket, now))
            if worker := next(fit, None):
                yield self._give(ticket, worker, now)
