"""The real scheduler, driving imaginary workers on a virtual clock."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from gridfas.geometry.tiling import Piece, Tiling
from gridfas.planning.delays import Conditions
from gridfas.runtime.scheduler import Key, Scheduler, Ticket


@dataclass(frozen=True)
class Timing:
    """In seconds. A task holds its core for `compute(phase, tile)`; `io` is waited out without it."""

    compute: Callable[[int, int], float]
    io: float = 0.0
    driver: float = 0.0  # for each task, one after another
    round_trip: float = 0.0
    tile_bytes: int = 0


@dataclass
class Schedule:
    """What happened: when each phase was whole, and each task's ticket, worker and end."""

    phase_ends: list[float] = field(default_factory=list)
    tasks: list[tuple[Ticket, str, float]] = field(default_factory=list)


class Remembered:
    """A tiling that works out each tile's neighbours once."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling, self.period = tiling, tiling.period
        self._tiles = [tiling.tiles(turn) for turn in range(self.period)]
        self._inputs: dict[Key, list[Piece]] = {}
        self._targets: dict[Key, list[int]] = {}

    def tiles(self, phase: int) -> int:
        return self._tiles[phase % self.period]

    def inputs(self, phase: int, tile: int) -> list[Piece]:
        if (key := (phase % self.period, tile)) not in self._inputs:
            self._inputs[key] = self._tiling.inputs(phase, tile)
        return self._inputs[key]

    def targets(self, phase: int, tile: int) -> list[int]:
        if (key := (phase % self.period, tile)) not in self._targets:
            self._targets[key] = sorted({piece.target for piece in self._tiling.outputs(phase, tile)})
        return self._targets[key]


def simulate(
    tiling: Remembered,
    phases: int,
    timing: Timing,
    conditions: Conditions,
    slowdowns: Sequence[float],
    record: bool = False,
) -> Schedule:
    """One worker of one core for each of `slowdowns`."""
    shape: Any = tiling  # the scheduler needs no more of a tiling than this has
    scheduler = Scheduler(shape, 0, 0.0, conditions.delay, conditions.sites, conditions.barrier)
    factors = {str(number): factor for number, factor in enumerate(slowdowns)}
    for number, name in enumerate(factors):
        scheduler.add_worker(name, 1, conditions.sites[number % len(conditions.sites)] if conditions.sites else None)
    core_free, driver_free, now = dict.fromkeys(factors, 0.0), 0.0, 0.0
    running: list[tuple[float, int, Key, str, float]] = []
    order, done, schedule = itertools.count(), Counter[int](), Schedule()
    outward = (timing.round_trip + timing.io) / 2
    while len(schedule.phase_ends) < phases:
        for key, name in scheduler.assign(now):
            driver_free = max(driver_free, now) + timing.driver
            work = timing.compute(*key) * factors[name] * (key[0] < phases)
            core_free[name] = max(core_free[name], driver_free + outward) + work
            heapq.heappush(running, (core_free[name] + outward, next(order), key, name, work))
        now = min(running[0][0] if running else math.inf, scheduler.next_change())
        while running and running[0][0] <= now:
            _, _, key, name, work = heapq.heappop(running)
            targets = tiling.targets(*key)
            sent = dict.fromkeys(targets, timing.tile_bytes // len(targets))
            if ticket := scheduler.finish(key, name, now, sent, round(1e9 * work / factors[name]), work, timing.io):
                done[key[0]] += 1
                if record:
                    schedule.tasks.append((ticket, name, now))
        while done[len(schedule.phase_ends)] == tiling.tiles(len(schedule.phase_ends)):
            schedule.phase_ends.append(now)
    return schedule
