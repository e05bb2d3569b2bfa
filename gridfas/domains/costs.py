"""Estimate the work, memory and disk that a tiling means. The default tile and `gridfas plan` both rest on this.

The *gain* of a phase is the number of events that a node fires in it, on average.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from gridfas.geometry.graph.tiling import GraphTiling
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.measuring.tally import can_tally
from gridfas.kernels.stencils.shares import tile_threads
from gridfas.rules.rule import FieldSpec, Rule

DomainTiling: TypeAlias = LatticeTiling | GraphTiling
"""The tiling of any kind of domain."""

UNLIMITED = 2**62  # a window that is never spent

# By the number of axes: an attempt with a rim of 1, and a stencil's step of one node.
_EVENT_SECONDS = {1: 1e-8, 2: 1.2e-8, 3: 2.5e-8}
_STEP_SECONDS = {1: 5e-10, 2: 5e-10, 3: 6.5e-10}
# Of the rejection-free kernel: a real event, and freezing a node.
_REAL_EVENT_SECONDS = 5e-7
_FREEZE_SECONDS = 2e-7

_EASY_FRAME_BYTES = 64_000_000  # of all frames in a tile
_FEW_FRAMES = 16  # so many are allowed, however large they are
_THREAD_GAIN = 0.8  # of a core, for each further thread that shares a tile
_PADDING = 256  # cells, about, around a tile that is laid out


@dataclass(frozen=True)
class Prices:
    """The seconds that each kind of work takes.

    Attributes:
        event: One attempt at `max_rate`, whether it is a real event or not.
        byte: One byte of a tile, which is read, laid out and written once.
        task: A worker's fixed cost for each task.
        driver: The cost of each task to the driver and to Dask's scheduler.
        round_trip: The time from a task's end to its follower's start.
        freeze: Freezing one node, in a kernel that goes in the order of time.
    """

    event: float
    byte: float
    task: float
    driver: float
    round_trip: float
    freeze: float = 0.0


def _event_price(rule: Rule, axes: int) -> float:
    """Return the nominal seconds of one attempt, or of one node's step."""
    if rule.is_stencil:
        return _STEP_SECONDS[axes]
    if rule.rejection_free:
        share = 1.0 if rule.rate_reads_time else rule.real_share
        return _REAL_EVENT_SECONDS * rule.rim * share
    # The scan for the earliest clocks grows with the number of conflicts.
    seconds = _EVENT_SECONDS[axes] * rule.rim**axes
    if rule.moore:
        seconds *= (3**axes - 1) / (2 * axes)
    return seconds


def nominal_prices(rule: Rule, axes: int = 2) -> Prices:
    """Return the prices of a rule on a plain lattice with so many axes. Each kind of domain starts from them.

    They are fixed, not measured, so that the default tile and with it the LST history are reproducible.
    """
    freezes_nodes = rule.rejection_free and not rule.is_stencil
    return Prices(
        event=_event_price(rule, axes),
        freeze=_FREEZE_SECONDS if freezes_nodes else 0.0,
        byte=6e-9,
        task=4e-3,
        driver=3e-3,
        round_trip=1e-2,
    )


def real_events_window(nodes: int) -> int:
    """Return the default window of a rejection-free tile that may never freeze.

    It lasts a few seconds, and is long enough to be worth laying the tile out.
    """
    return max(2**22, nodes)


def window_for_frames(window: int, rule: Rule, nodes: int, timeline: Timeline) -> int:
    """Shorten a default window until the frames that it passes, in a tile of `nodes`, are easy to hold."""
    if window == UNLIMITED or not (timeline.measure or timeline.listed):
        return window
    if rule.rejection_free:
        return window  # its kernel sees to that itself, since only it knows how fast time will pass
    frame_bytes = max((nodes + _PADDING) * rule.frame_bytes, 1)
    most_frames = max(_EASY_FRAME_BYTES // frame_bytes, _FEW_FRAMES)
    while window > nodes:
        duration = window / nodes / rule.mean_max_rate
        if timeline.most_frames_within(duration) <= most_frames:
            break
        window //= 2
    return window


def _compressed_bytes(spec: FieldSpec) -> float:
    """Estimate the bytes that one value of a field takes in the dataset. Few distinct values compress well."""
    if spec.values:
        return min(spec.dtype.itemsize, math.log2(len(spec.values)) / 4)
    return spec.dtype.itemsize


@dataclass(frozen=True)
class Workload(ABC):
    """A run with its tiles and window, and estimates of its phases, memory, disk and time.

    Each kind of domain has a subclass, which says how far a phase gets and how long the run takes.

    Attributes:
        rule: What happens to a node.
        tiling: The tiles.
        timeline: The times that are saved and measured.
        window: The most events that a tile may fire in a phase.
        worker_cores: The cores of one worker, which may share a tile.
    """

    rule: Rule
    tiling: DomainTiling
    timeline: Timeline
    window: int
    worker_cores: int = field(default=1, kw_only=True)

    @property
    @abstractmethod
    def nodes(self) -> int:
        """The number of nodes in the domain."""

    @property
    @abstractmethod
    def tile_nodes(self) -> int:
        """The number of nodes in the largest tile."""

    @property
    @abstractmethod
    def free_gain(self) -> float:
        """The events that a node fires before its tile freezes, if neither the window nor `until` ends the phase."""

    @property
    @abstractmethod
    def rough_prices(self) -> Prices:
        """Fixed prices that are good enough for a rough idea of the run's length."""

    @abstractmethod
    def seconds(self, prices: Prices, cores: int, delay: float) -> float:
        """Estimate the run's wall time on so many cores, if every exchange takes `delay` seconds."""

    @abstractmethod
    def uneven_seconds(self, prices: Prices, cores: int) -> float:
        """Return a lower bound on the wall time that tiles of unequal size impose, or 0 if they are equal."""

    @property
    def tiles(self) -> int:
        """The most tiles that any phase has."""
        return max(self.tiling.tiles(turn) for turn in range(self.tiling.period))

    @property
    def threads(self) -> int:
        """The number of cores that work on one tile."""
        return tile_threads(self.rule, self.tiling, self.worker_cores)

    @property
    def events_per_node(self) -> float:
        """The attempts that a node makes in the whole run."""
        return self.timeline.until * self.rule.mean_max_rate

    @property
    def window_gain(self) -> float:
        """The attempts per node that use up a window, which counts only real events if the method is rejection-free."""
        return self.window / self.tile_nodes / self.rule.real_share

    @property
    def gain(self) -> float:
        """The attempts per node in a phase, which ends when its tile is frozen or its window is spent."""
        return min(self.free_gain, self.window_gain)

    @property
    def gain_within_run(self) -> float:
        """The gain of a phase, or the attempts per node of the whole run if those are fewer."""
        return min(self.gain, self.events_per_node)

    @property
    def phases(self) -> int:
        """The number of phases that the run takes."""
        return math.ceil(self.events_per_node / self.gain) + self.tiling.period - 1

    def _frames_in_flight(self, timeline: Timeline) -> float:
        """Estimate the most frames that lie between the earliest clock and the latest."""
        if self.rule.rejection_free and self.tiles == 1:
            return 1.0  # its clocks are level between tasks
        events_apart = self.tiling.period * self.gain + math.log(self.nodes)
        spread = events_apart / self.rule.mean_max_rate
        if timeline.listed or timeline.measure:
            return float(timeline.most_frames_within(spread))
        return min(spread / (timeline.every or math.inf), len(timeline.times))

    @property
    def _clock_bytes(self) -> int:
        """The bytes of a node's clock, with whatever else its kernel keeps beside the fields."""
        if self.rule.is_stencil:
            return 4 + self.rule.frame_bytes  # a count of steps, and the state before
        return 20 if self.rule.rejection_free else 8

    @cached_property
    def node_bytes(self) -> float:
        """The bytes that travel with each node: its state, its clock and the frames that are still filling."""
        state = sum(spec.dtype.itemsize for spec in self.rule.fields)
        carried = self.timeline
        if can_tally(self.rule, self.timeline):  # then tiles sum up the measurements, whose frames do not travel
            carried = self.timeline.saved_only
        frames = self.rule.frame_bytes * self._frames_in_flight(carried)
        return state + self._clock_bytes + frames

    @property
    def transfer_bytes(self) -> float:
        """The bytes of a typical transfer between two tiles, which is half a tile."""
        return self.tile_nodes * self.node_bytes / 2

    @property
    def border_bytes(self) -> float:
        """The bytes that cross one border between two sites in a phase. Sites own whole rows of tiles if they can."""
        tiling = self.tiling
        rows = next((count for count in tiling.counts if count > 1), 1)
        if tiling.period > 1:
            share_of_row = 2 * (tiling.period - 1) / tiling.period**2
        else:
            share_of_row = tiling.halo / max(tiling.tile_shape)
        return share_of_row * self.nodes / rows * self.node_bytes

    @property
    def task_bytes(self) -> float:
        """The memory of one task.

        It holds the pieces read, the tile, its working copy, the pieces written, and frames that are only measured.
        """
        per_node = 4 * self.node_bytes + 16
        if can_tally(self.rule, self.timeline):
            per_node += 2 * self.rule.frame_bytes * self._frames_in_flight(self.timeline)
        return self.tile_nodes * per_node

    @property
    def worker_bytes(self) -> float:
        """The memory of one worker, which computes one tile while it reads a second and publishes a block of chunks."""
        return self.task_bytes * min(3, 1 + self.tiles)

    @property
    def exchange_bytes(self) -> float:
        """The most that the exchange holds on disk, which is the pieces of a few phases."""
        return self.nodes * self.node_bytes * min(6, self.phases + 1)

    @property
    def states_bytes(self) -> float:
        """The size of the saved states on disk."""
        per_node = sum(_compressed_bytes(spec) for spec in self.rule.changing)
        return self.nodes * len(self.timeline.saved_times) * per_node

    def event_seconds(self, prices: Prices) -> float:
        """Return the wall time that one event adds to its task."""
        speed_up = 1 + _THREAD_GAIN * (self.threads - 1)
        return prices.event / speed_up

    def node_seconds(self, prices: Prices) -> float:
        """Return what a node costs in each phase, besides its events."""
        seconds = self.node_bytes * prices.byte
        if self.tiles > 1:
            frozen_share = self.gain_within_run / self.free_gain
            seconds += prices.freeze * frozen_share
        return seconds

    def task_overhead(self, prices: Prices) -> float:
        """Return the seconds that a task takes, besides its events."""
        return prices.task + self.tile_nodes * self.node_seconds(prices)

    def task_seconds(self, prices: Prices) -> float:
        """Return the seconds that it takes to advance the largest tile by one phase."""
        events = self.tile_nodes * self.gain_within_run
        return events * self.event_seconds(prices) + self.task_overhead(prices)

    def exchange_seconds(self, prices: Prices, delay: float) -> float:
        """Return how long a tile waits between its tasks, over the whole run. A lone tile meets no delay."""
        wait = prices.round_trip
        if self.tiles > 1:
            wait += delay
        return self.phases * wait

    def driver_seconds(self, prices: Prices) -> float:
        """Return how long the driver works on the run's tasks."""
        return self.phases * self.tiles * prices.driver
