"""Simulate a run's schedule: the real scheduler drives imaginary workers and links on a virtual clock."""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from gridfas.geometry.tiling import Piece, Region, Tiling, Where
from gridfas.planning.delays import Conditions
from gridfas.planning.links import Links
from gridfas.runtime.scheduling.scheduler import Key, Scheduler, Ticket
from gridfas.runtime.sites.scheduler import SiteScheduler
from gridfas.runtime.sites.transfers import ParcelBatch


@dataclass(frozen=True)
class Timing:
    """The seconds that each part of a simulated run takes.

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


class PlayedTask(NamedTuple):
    """A task of a simulated run."""

    ticket: Ticket
    worker: str
    end: float


@dataclass
class Playback:
    """What happened in a simulated run.

    Attributes:
        phase_ends: The time at which each phase was whole.
        tasks: Every task, if they were recorded.
        uploaded: The bytes that were sent up the link, by phase.
    """

    phase_ends: list[float] = field(default_factory=list)
    tasks: list[PlayedTask] = field(default_factory=list)
    uploaded: Counter[int] = field(default_factory=Counter)


class Remembered:
    """A `Tiling` that remembers the answers of another, since simulations ask for the same tiles again and again."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling
        self.period = tiling.period
        self.most_slots = tiling.most_slots
        self._tiles = [tiling.tiles(turn) for turn in range(self.period)]
        self._inputs: dict[tuple[int, int], list[Piece]] = {}  # by turn and tile
        self._shares: dict[tuple[int, int], dict[int, float]] = {}  # likewise

    def tiles(self, phase: int) -> int:
        """Return the number of tiles in a phase."""
        return self._tiles[phase % self.period]

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces of the phase before that make up a tile."""
        key = (phase % self.period, tile)
        if key not in self._inputs:
            self._inputs[key] = self._tiling.inputs(phase, tile)
        return self._inputs[key]

    def shares(self, phase: int, tile: int) -> dict[int, float]:
        """Return the share of a tile's nodes that goes to each tile of the next phase."""
        key = (phase % self.period, tile)
        if key not in self._shares:
            nodes: Counter[int] = Counter()
            for piece in self._tiling.outputs(phase, tile):
                nodes[piece.target] += piece.size
            self._shares[key] = {target: nodes[target] / nodes.total() for target in sorted(nodes)}
        return self._shares[key]

    # The rest of `Tiling` is passed on as it is.

    def line_up(self) -> list[npt.NDArray[np.float64]]:
        """Return a place between 0 and 1 for each tile of each turn, so that tiles which share nodes lie close."""
        return self._tiling.line_up()

    def region(self, phase: int, tile: int) -> Region:
        """Return the nodes that a tile holds."""
        return self._tiling.region(phase, tile)

    def owned(self, phase: int, tile: int) -> Where:
        """Return the part of a tile's region that is its own, and not a copy of another tile's nodes."""
        return self._tiling.owned(phase, tile)

    def outputs(self, phase: int, tile: int) -> list[Piece]:
        """List the pieces that a tile hands to the next phase."""
        return self._tiling.outputs(phase, tile)

    def covering(self, phase: int, region: Region) -> Iterator[tuple[Piece, Where, Where]]:
        """Yield the pieces of a phase that make up a region, as `Tiling.covering` describes."""
        return self._tiling.covering(phase, region)


def simulate(
    tiling: Remembered,
    phases: int,
    timing: Timing,
    conditions: Conditions,
    slowdowns: Sequence[float],
    record: bool = False,
) -> Playback:
    """Simulate the first phases of a run, and return when each ended.

    Args:
        tiling: The tiles.
        phases: How many phases to play.
        timing: How long each task takes.
        conditions: What holds the tasks back.
        slowdowns: For each worker of one core, the factor by which it computes more slowly than `timing` says.
        record: Whether to keep a list of every task.
    """
    return _Simulation(tiling, phases, timing, conditions, slowdowns, record).play()


class _SharedResource(Enum):
    """What tasks queue for, besides a worker's core. A core goes by its worker's name."""

    DRIVER = auto()
    LINK_UP = auto()
    LINK_DOWN = auto()


class _TaskEnd(NamedTuple):
    """The end of a task that is under way."""

    time: float
    number: int  # counts the tasks, so that those which end together do so in the order of their starts
    then: Callable[[], None]


class _Simulation:
    """One simulated run. `simulate` describes its arguments."""

    def __init__(
        self,
        tiling: Remembered,
        phases: int,
        timing: Timing,
        conditions: Conditions,
        slowdowns: Sequence[float],
        record: bool,
    ) -> None:
        self.tiling = tiling
        self.phases = phases
        self.timing = timing
        self.record = record
        self.slowdowns = {str(number): factor for number, factor in enumerate(slowdowns)}  # by worker
        self.scheduler = self._new_scheduler(conditions)
        self.playback = Playback()
        self.now = 0.0
        self._free_at: dict[str | _SharedResource, float] = defaultdict(float)
        self._under_way: list[_TaskEnd] = []  # a heap
        self._task_numbers = itertools.count()
        self._tiles_done: Counter[int] = Counter()  # by phase

    def _new_scheduler(self, conditions: Conditions) -> Scheduler:
        """Make the scheduler that a real run would have, and deal the workers out to its sites in turn."""
        links = self.timing.links
        scheduler: Scheduler
        if links:
            scheduler = SiteScheduler(self.tiling, 0, 0.0, conditions, 0)
        else:
            scheduler = Scheduler(self.tiling, 0, 0.0, conditions)
        names = conditions.sites
        for number, worker in enumerate(self.slowdowns):
            place = number
            near_store = None
            if links:
                place = number % links.sites
                near_store = f"near {place}"
            site = names[place % len(names)] if names else None
            scheduler.add_worker(worker, 1, site, near_store)
        return scheduler

    def play(self) -> Playback:
        """Run the simulation until its last phase is whole."""
        while len(self.playback.phase_ends) < self.phases:
            self._start_tasks()
            self._advance_clock()
            self._close_whole_phases()
        return self.playback

    def _start_tasks(self) -> None:
        """Start every tile and every copy that the scheduler hands out now."""
        scheduler = self.scheduler
        for key, worker in scheduler.assign(self.now):
            self._start_tile(key, worker)
        if isinstance(scheduler, SiteScheduler):
            for batch in scheduler.transfers.take(lambda site: 0):
                self._start_copy(scheduler, batch)

    def _advance_clock(self) -> None:
        """Go to the next time at which anything happens, and end the tasks that are due by then."""
        next_end = self._under_way[0].time if self._under_way else math.inf
        self.now = max(self.now, min(next_end, self.scheduler.next_change()))
        while self._under_way and self._under_way[0].time <= self.now:
            heapq.heappop(self._under_way).then()

    def _close_whole_phases(self) -> None:
        """Record the end of each phase whose tiles are now all done, and forget the pieces that they read."""
        ends = self.playback.phase_ends
        phase = len(ends)
        while self._tiles_done[phase] == self.tiling.tiles(phase):
            if isinstance(self.scheduler, SiteScheduler):
                self.scheduler.transfers.forget(phase - 1)
                self.scheduler.ownership.forget(phase - 1)
            ends.append(self.now)
            phase += 1

    def _occupy(self, resource: str | _SharedResource, earliest: float, seconds: float) -> float:
        """Queue for a resource from the time `earliest`, hold it for some seconds, and return when that ends."""
        self._free_at[resource] = max(self._free_at[resource], earliest) + seconds
        return self._free_at[resource]

    def _submit(
        self, resource: str | _SharedResource, seconds: float, waiting: float, then: Callable[[], None]
    ) -> None:
        """Submit a task that holds a resource for some seconds, and call `then` when the driver hears of its end.

        The task spends `waiting` seconds without the resource, half before and half after.
        """
        one_way = (self.timing.round_trip + waiting) / 2
        submitted = self._occupy(_SharedResource.DRIVER, self.now, self.timing.driver)
        finished = self._occupy(resource, submitted + one_way, seconds)
        heapq.heappush(self._under_way, _TaskEnd(finished + one_way, next(self._task_numbers), then))

    def _start_tile(self, key: Key, worker: str) -> None:
        """Submit the task that advances a tile. One that lies beyond the last phase has nothing to compute."""
        phase, tile = key
        seconds = 0.0
        if phase < self.phases:
            seconds = self.timing.compute(phase, tile) * self.slowdowns[worker]
        self._submit(worker, seconds, waiting=self.timing.io, then=partial(self._end_tile, key, worker, seconds))

    def _end_tile(self, key: Key, worker: str, seconds: float) -> None:
        """Tell the scheduler that a tile is done, after so many seconds of computing."""
        phase, tile = key
        shares = self.tiling.shares(phase, tile)
        sent = {target: int(share * self.timing.tile_bytes) for target, share in shares.items()}
        # The scheduler judges a worker by its events a second, so any constant rate will do.
        events = round(1e9 * seconds / self.slowdowns[worker])
        ticket = self.scheduler.finish(key, worker, self.now, sent, events, seconds, self.timing.io)
        if not ticket:
            return  # another copy of the task came first
        self._tiles_done[phase] += 1
        if self.record:
            self.playback.tasks.append(PlayedTask(ticket, worker, self.now))

    def _start_copy(self, scheduler: SiteScheduler, batch: ParcelBatch) -> None:
        """Submit the task that copies a batch of pieces up or down the link."""
        assert self.timing.links is not None
        link = self.timing.links.speed
        size = scheduler.transfers.size(batch)
        direction = _SharedResource.LINK_DOWN
        if batch.upward:
            direction = _SharedResource.LINK_UP
            self.playback.uploaded[batch.phase] += size
        self._submit(
            direction,
            size / link.bandwidth,
            waiting=link.round_trip,
            then=lambda: scheduler.transfers.arrived(batch, self.now),
        )
