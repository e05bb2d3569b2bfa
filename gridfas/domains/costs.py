"""How much work, memory and disk a tiling means. The default tile and `gridfas plan` both rest on this."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.events.lattice import goes_in_order, nodes_within
from gridfas.kernels.measuring.tally import can_tally
from gridfas.kernels.stencils.shares import tile_threads
from gridfas.rules.rule import FieldSpec, Rule

# Events per node per phase, over (tile side / rim), by the number of axes and then of those that are cut.
# Fitted to runs of the horizon and heat models, as is the power of the rim below.
_GAIN = {
    "nearest": ((0.48,), (0.22, 0.078), (0.14, 0.053, 0.028)),
    "moore": ((0.48,), (0.1, 0.037), (0.025, 0.01, 0.0055)),
    "stencil": ((0.5,), (0.5, 1 / 6), (0.5, 1 / 6, 0.078)),
}
_THIN_AXIS = 4  # nodes; such an axis hardly holds a horizon back
_CONSERVATIVE_GAIN = (0.77, 0.37, 0.25)
_EVENT_SECONDS = (1e-8, 1.2e-8, 2.5e-8)  # by the number of axes, with a rim of 1. The scan grows with the conflicts.
_STEP_SECONDS = (5e-10, 5e-10, 6.5e-10)
_REAL_EVENT_SECONDS, _FREEZE_SECONDS = 5e-7, 2e-7
_IN_ORDER_SECONDS, _NEIGHBOUR_SECONDS = 2.5e-8, 2.8e-9  # to draw and sort an attempt; to read or block one node
_EASY_FRAME_BYTES, _FEW_FRAMES = 64_000_000, 16
_UNCUT_STEPS = 1024  # a stencil's node costs about as much to save as 150 steps do
_THREAD_GAIN = 0.8  # of a core, for each further thread that shares a tile
_PADDING = 256  # cells, about, around a tile that is laid out
UNLIMITED = 2**62


@dataclass(frozen=True)
class Prices:
    """In seconds."""

    event: float  # an attempt at max_rate, real or not
    byte: float  # of a tile: read, laid out and written once
    task: float  # a worker's fixed cost
    driver: float  # the driver's and the Dask scheduler's, for each task
    round_trip: float  # from a task's end to its follower's start
    freeze: float = 0.0  # a node's turn to settle, where a kernel goes in the order of time


def nominal_prices(rule: Rule, grid: Grid | None = None) -> Prices:
    """Fixed, not measured, so that the default tile and with it the LST history are reproducible."""
    axes, freeze = grid.axes if grid else 2, 0.0
    if rule.is_stencil:
        event = _STEP_SECONDS[axes - 1]
    elif rule.rejection_free:
        event = _REAL_EVENT_SECONDS * rule.rim * (1.0 if rule.rate_reads_time else rule.real_share)
        freeze = _FREEZE_SECONDS
    elif grid and goes_in_order(rule, grid):
        event = _IN_ORDER_SECONDS + _NEIGHBOUR_SECONDS * nodes_within(1, rule, grid) * rule.reach
        freeze = _IN_ORDER_SECONDS + _NEIGHBOUR_SECONDS * nodes_within(rule.conflict_reach, rule, grid)
    else:
        event = _EVENT_SECONDS[axes - 1] * rule.rim**axes * ((3**axes - 1) / (2 * axes) if rule.moore else 1)
    return Prices(event=event, freeze=freeze, byte=6e-9, task=4e-3, driver=3e-3, round_trip=1e-2)


def real_events_window(nodes: int) -> int:
    """The default window of a rejection-free tile that may never freeze: a few seconds, and worth laying it out."""
    return max(2**22, nodes)


def default_window(rule: Rule, tiling: LatticeTiling, serial: bool) -> int:
    """A tile without a cut never freezes, so it pauses now and then to save."""
    if any(count > 1 for count in tiling.counts):
        return UNLIMITED
    if rule.rejection_free:
        return real_events_window(tiling.grid.size)
    least = (2**30 if rule.is_stencil else 2**25) // (8 if serial else 1)
    return max(least, (_UNCUT_STEPS if rule.is_stencil and not serial else 8) * tiling.grid.size)


def window_for_frames(window: int, rule: Rule, nodes: int, timeline: Timeline) -> int:
    """A default window, shortened until the frames that it passes in a tile of `nodes` are easy to hold.

    A rejection-free kernel sees to that itself, since only it knows how fast time will pass.
    """
    if window == UNLIMITED or rule.rejection_free or not (timeline.measure or timeline.listed):
        return window
    most = max(_EASY_FRAME_BYTES // max((nodes + _PADDING) * rule.frame_bytes, 1), _FEW_FRAMES)
    while window > nodes and timeline.most_frames_within(window / nodes / rule.mean_max_rate) > most:
        window //= 2
    return window


@dataclass(frozen=True)
class Workload:
    """A run with a tiling and a window, and estimates of its phases, memory, disk and time."""

    rule: Rule
    tiling: LatticeTiling
    timeline: Timeline
    window: int
    worker_cores: int = field(default=1, kw_only=True)

    @property
    def threads(self) -> int:
        """The cores that work on one tile."""
        return tile_threads(self.rule, self.tiling, self.worker_cores)

    def event_seconds(self, prices: Prices) -> float:
        """The wall time that an event adds to its task."""
        return prices.event / (1 + _THREAD_GAIN * (self.threads - 1))

    @property
    def nodes(self) -> int:
        return self.tiling.grid.size

    @property
    def tiles(self) -> int:
        return max(map(self.tiling.tiles, range(self.tiling.period)))

    @property
    def tile_nodes(self) -> int:
        return math.prod(self.tiling.tile_shape)

    @property
    def events_per_node(self) -> float:
        return self.timeline.until * self.rule.mean_max_rate

    @cached_property
    def free_gain(self) -> float:
        """Events per node in one phase, were there no window and no end."""
        sides = [side for side, count in zip(self.tiling.tile_shape, self.tiling.counts, strict=True) if count > 1]
        if not sides:
            return math.inf
        grid = self.tiling.grid
        axes = max(sum(size > _THIN_AXIS for size in grid.shape[: grid.axes]), len(sides))
        if self.tiling.halo:
            return 1.0 if self.rule.is_stencil else _CONSERVATIVE_GAIN[axes - 1]
        if grid.crystal:  # the horizon's speed goes inversely with the conflicts
            conflicts = nodes_within(self.rule.conflict_reach, self.rule, grid)
            return (
                _GAIN["nearest"][axes - 1][len(sides) - 1] * min(sides) / self.rule.rim * min(2 * axes / conflicts, 1)
            )
        kind = "stencil" if self.rule.is_stencil else "moore" if self.rule.moore else "nearest"
        power = 1 if self.rule.is_stencil else 1 + 0.55 * axes
        return _GAIN[kind][axes - 1][len(sides) - 1] * min(sides) / self.rule.rim**power

    @property
    def window_gain(self) -> float:
        """Attempts per node that use up a window, which counts only real events if the method is rejection-free."""
        return self.window / self.tile_nodes / self.rule.real_share

    @property
    def gain(self) -> float:
        return min(self.free_gain, self.window_gain)

    @property
    def phases(self) -> int:
        return math.ceil(self.events_per_node / self.gain) + self.tiling.period - 1

    def _frames_in_flight(self, timeline: Timeline) -> float:
        """The most frames that lie between the earliest clock and the latest."""
        if self.rule.rejection_free and self.tiles == 1:
            return 1.0  # its clocks are level between tasks
        spread = (self.tiling.period * self.gain + math.log(self.nodes)) / self.rule.mean_max_rate
        if timeline.listed or timeline.measure:
            return float(timeline.most_frames_within(spread))
        return min(spread / (timeline.every or math.inf), len(timeline.times))

    @cached_property
    def node_bytes(self) -> float:
        """What travels with each node: its clock, its state and the frames that are still filling."""
        state = sum(spec.dtype.itemsize for spec in self.rule.fields)
        state += 4 + self.rule.frame_bytes if self.rule.is_stencil else 20 if self.rule.rejection_free else 8
        carried = self.timeline.saved_only if can_tally(self.rule, self.timeline) else self.timeline
        return state + self.rule.frame_bytes * self._frames_in_flight(carried)

    @property
    def border_bytes(self) -> float:
        """What crosses one border between two sites in a phase. Sites own whole rows of tiles where they can."""
        rows, period = next((count for count in self.tiling.counts if count > 1), 1), self.tiling.period
        share = 2 * (period - 1) / period**2 if period > 1 else self.tiling.halo / max(self.tiling.tile_shape)
        return share * self.nodes / rows * self.node_bytes

    @property
    def task_bytes(self) -> float:
        """The pieces read, the tile, its working copy and the pieces written; and frames that are only measured."""
        measured = self._frames_in_flight(self.timeline) if can_tally(self.rule, self.timeline) else 0
        return self.tile_nodes * (4 * self.node_bytes + 16 + 2 * self.rule.frame_bytes * measured)

    @property
    def worker_bytes(self) -> float:
        """One tile computes while a second is read and a block of chunks is published."""
        return self.task_bytes * min(3, 1 + self.tiles)

    @property
    def exchange_bytes(self) -> float:
        return self.nodes * self.node_bytes * min(6, self.phases + 1)

    @property
    def states_bytes(self) -> float:
        def packed(spec: FieldSpec) -> float:
            values, size = spec.values, spec.dtype.itemsize
            return min(size, math.log2(len(values)) / 4) if values else size

        return self.nodes * len(self.timeline.saved_times) * sum(map(packed, self.rule.changing))

    def node_seconds(self, prices: Prices) -> float:
        """What a node costs in each phase, besides its events."""
        settling = min(self.gain, self.events_per_node) / self.free_gain if self.tiles > 1 else 0.0
        return self.node_bytes * prices.byte + prices.freeze * settling

    def task_overhead(self, prices: Prices) -> float:
        return prices.task + self.tile_nodes * self.node_seconds(prices)

    def task_seconds(self, prices: Prices) -> float:
        events = self.tile_nodes * min(self.gain, self.events_per_node)
        return events * self.event_seconds(prices) + self.task_overhead(prices)

    def seconds(self, prices: Prices, cores: int, delay: float) -> float:
        """The largest of three bounds: the cores, the chain of exchanges, and the driver."""
        events = self.tile_nodes * self.events_per_node
        one_tile = events * self.event_seconds(prices) + self.phases * self.task_overhead(prices)
        work = one_tile * self.nodes / self.tile_nodes / cores
        # A tile waits for its neighbours too, and with few tiles a core those are a good part of a phase.
        waiting = work * min(1.0, 2.5 / max(self.tiling.counts)) * (1 - 1 / max(self.tiles / cores, 1))
        chain = one_tile + waiting + self.phases * (delay * (self.tiles > 1) + prices.round_trip)
        tail = self.task_seconds(prices) / 2 * (self.tiles != cores)  # with a tile each, the cores end together
        return max(work + tail, chain, self.phases * self.tiles * prices.driver)
