"""The real scheduler, driving imaginary workers and links on a virtual clock."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from gridfas.geometry.tiling import Piece, Tiling
from gridfas.planning.delays import Conditions
from gridfas.planning.links import Links
from gridfas.runtime.scheduling.scheduler import Key, Scheduler, Ticket
from gridfas.runtime.sites.scheduler import SiteScheduler
from gridfas.runtime.sites.transfers import ParcelBatch


@dataclass(frozen=True)
class Timing:
    """What things take, in seconds.

    Attributes:
        compute: How long a tile holds its core, by phase and tile.
        io: A task's reads and writes, which are waited out without the core.
        driver: The driver's work for each task, one after another.
        round_trip: From a task's end to its follower's start.
        tile_bytes: The size of a tile's pieces together.
        links: If pieces pass through near stores, the sites, which share one link to the run's store.
    """

    compute: Callable[[int, int], float]
    io: float = 0.0
    driver: float = 0.0
    round_trip: float = 0.0
    tile_bytes: int = 0
    links: Links | None = None


@dataclass
class Schedule:
    """What happened: when each phase was whole, each task's ticket, worker and end, and the bytes sent up by phase."""

    phase_ends: list[float] = field(default_factory=list)
    tasks: list[tuple[Ticket, str, float]] = field(default_factory=list)
    uploaded: Counter[int] = field(default_factory=Counter)


class Remembered:
    """A tiling that works out each tile's neighbours once."""

    def __init__(self, tiling: Tiling) -> None:
        self.whole, self.period = tiling, tiling.period
        self._tiles = [tiling.tiles(turn) for turn in range(self.period)]
        self._inputs: dict[Key, list[Piece]] = {}
        self._shares: dict[Key, dict[int, float]] = {}

    def __getattr__(self, name: str) -> object:
        return getattr(self.whole, name)

    def tiles(self, phase: int) -> int:
        return self._tiles[phase % self.period]

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        if (key := (phase % self.period, tile)) not in self._inputs:
            self._inputs[key] = self.whole.inputs(phase, tile)
        return self._inputs[key]

    def shares(self, phase: int, tile: int) -> dict[int, float]:
        """Return the share of a tile's nodes that goes to each tile of the next phase."""
        if (key := (phase % self.period, tile)) not in self._shares:
            nodes: Counter[int] = Counter()
            for piece in self.whole.outputs(phase, tile):
                nodes[piece.target] += math.prod(span.stop - span.start for span in piece.in_target)
            self._shares[key] = {target: nodes[target] / nodes.total() for target in sorted(nodes)}
        return self._shares[key]


def simulate(
    tiling: Remembered,
    phases: int,
    timing: Timing,
    conditions: Conditions,
    slowdowns: Sequence[float],
    record: bool = False,
) -> Schedule:
    """Play so many phases, with one worker of one core for each of `slowdowns`. `record` keeps every task."""
    return _Simulation(tiling, phases, timing, conditions, slowdowns, record).play()


class _Simulation:
    def __init__(
        self,
        tiling: Remembered,
        phases: int,
        timing: Timing,
        conditions: Conditions,
        slowdowns: Sequence[float],
        record: bool,
    ) -> None:
        self.tiling, self.phases, self.timing, self.record = tiling, phases, timing, record
        shape, links, names = cast(Tiling, tiling), timing.links, conditions.sites
        self.scheduler = SiteScheduler(shape, 0, 0.0, conditions, 0) if links else Scheduler(shape, 0, 0.0, conditions)
        self.factors = {str(number): factor for number, factor in enumerate(slowdowns)}
        for number, name in enumerate(self.factors):
            place = number % links.sites if links else number
            site = names[place % len(names)] if names else None
            self.scheduler.add_worker(name, 1, site, f"near {place}" if links else None)
        self.schedule, self.now = Schedule(), 0.0
        self._free_at: dict[str | bool, float] = dict.fromkeys([*self.factors, "driver", True, False], 0.0)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order, self._done = itertools.count(), Counter[int]()

    def play(self) -> Schedule:
        scheduler, ends = self.scheduler, self.schedule.phase_ends
        while len(ends) < self.phases:
            for key, name in scheduler.assign(self.now):
                self._start_tile(key, name)
            if isinstance(scheduler, SiteScheduler):
                for batch in scheduler.transfers.take(lambda site: 0):
                    self._start_copy(scheduler, batch)
            self.now = max(self.now, min(self._events[0][0] if self._events else math.inf, scheduler.next_change()))
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            while self._done[len(ends)] == self.tiling.tiles(len(ends)):
                if isinstance(scheduler, SiteScheduler):
                    scheduler.transfers.forget(len(ends) - 1)
                    scheduler.ownership.forget(len(ends) - 1)
                ends.append(self.now)
        return self.schedule

    def _occupy(self, resource: str | bool, earliest: float, seconds: float) -> float:
        """Queue for a core, the driver, or the link up (True) or down (False). Returns when the turn ends."""
        self._free_at[resource] = max(self._free_at[resource], earliest) + seconds
        return self._free_at[resource]

    def _run(self, resource: str | bool, seconds: float, waiting: float, then: Callable[[], None]) -> None:
        """Submit a task that holds a resource for a while, and waits without it before and after."""
        one_way = (self.timing.round_trip + waiting) / 2
        end = self._occupy(resource, self._occupy("driver", self.now, self.timing.driver) + one_way, seconds) + one_way
        heapq.heappush(self._events, (end, next(self._order), then))

    def _start_tile(self, key: Key, name: str) -> None:
        work = self.timing.compute(*key) * self.factors[name] * (key[0] < self.phases)
        self._run(name, work, self.timing.io, partial(self._end_tile, key, name, work))

    def _end_tile(self, key: Key, name: str, work: float) -> None:
        sent = {target: int(share * self.timing.tile_bytes) for target, share in self.tiling.shares(*key).items()}
        events = round(1e9 * work / self.factors[name])
        if ticket := self.scheduler.finish(key, name, self.now, sent, events, work, self.timing.io):
            self._done[key[0]] += 1
            if self.record:
                self.schedule.tasks.append((ticket, name, self.now))

    def _start_copy(self, scheduler: SiteScheduler, batch: ParcelBatch) -> None:
        assert self.timing.links is not None
        link, size = self.timing.links.speed, scheduler.transfers.size(batch)
        self.schedule.uploaded[batch.phase] += size * batch.upward
        self._run(
            batch.upward, size / link.bandwidth, link.round_trip, lambda: scheduler.transfers.arrived(batch, self.now)
        )
