"""Advance a tile of an event model on a lattice, by thinning.

A rule with few conflicts is swept for the clocks that precede all their conflicts (`sweep.py`). One with many has its
attempts drawn ahead and fired in the order of time (`in_order.py`). A tile freezes at the same horizon either way. The
classes here lay a tile out for those compiled loops, and give them more room when they ask for it.
"""

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid, offsets
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.batch import EventBatch, Saving
from gridfas.kernels.events.in_order import (
    BLOCKED,
    CELLS_AN_ATTEMPT,
    DONE,
    EVENTS,
    FRAME,
    NEEDS_FRAMES,
    FrameStacks,
    InOrderProgress,
    InOrderTile,
    attempts_wanted,
    fire_in_order,
)
from gridfas.kernels.events.scan_plan import Scan
from gridfas.kernels.events.sweep import sweep
from gridfas.kernels.events.timetable import Timetable
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.lattice.seams import copy_fields_across, seams_of
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.kernels.tile_data import Array, State, TileData
from gridfas.rules.rule import Rule

_MOST_SWEPT = 16  # conflicts. With 12 a sweep is still as fast or faster, and with 24 it is much slower.


def nodes_within(steps: int, rule: Rule, grid: Grid) -> float:
    """Count the other nodes that lie within so many steps of a node, on average over the sublattices."""
    if grid.crystal:
        return sum(map(len, grid.crystal.within(steps))) / grid.sublattices
    return len(offsets(grid.axes, steps, rule.moore))


def goes_in_order(rule: Rule, grid: Grid) -> bool:
    """Tell whether thinning is faster in the order of time than by a sweep for minima."""
    if not rule.changing:
        return False
    return nodes_within(rule.conflict_reach, rule, grid) > _MOST_SWEPT


class SweepKernel(ThinningKernel[Box]):
    """Sweeps a tile for the nodes that no conflicting clock precedes, and fires them in batches."""

    space: LatticeKernelSpace

    def advance(self, region: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        """Sweep a tile until it is frozen or `budget` is spent. Return its new data and the events done."""
        tile = self.space.padded(region)
        laid = self.lay_out(region, data.state)
        clock = tile.lay(data.clock, beyond=np.inf)
        scan = Scan.of(tile, laid, clock, self.timeline.until, self.rule, budget)
        near = self.space.relations(region, self.seed)
        batch = EventBatch.empty()
        kernel = self.compiler.entry(sweep)

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            """Call the compiled loop, with these frames."""
            return kernel(self.compiler.constants, laid.cells, clock, near.keys, saving, batch, scan, budget)

        events, frames = self._fire_with_frames(fire, data, budget, laid, near.written)
        return TileData(tile.nodes(clock), laid.state(self.rule), frames, data.first_frame), events


def _with_room(frames: FrameStacks, room: int) -> FrameStacks:
    """Return the stacks with at least so many frames. A new frame starts as the fields were before the task."""
    if room <= frames.room:
        return frames
    grown = []
    for stack, before in zip(frames.stacks, frames.before, strict=True):
        # The kernel needs one frame after another in memory, which np.concatenate does not promise.
        larger = np.empty((room, len(before)), before.dtype)
        larger[: frames.room] = stack
        larger[frames.room :] = before
        grown.append(larger)
    return frames._replace(stacks=tuple(grown), room=room)


class InOrderKernel(ThinningKernel[Box]):
    """Fires a tile's events in the order of time. The rule must have a field that changes."""

    space: LatticeKernelSpace

    def advance(self, region: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        """Fire attempts until the tile is frozen or `budget` is spent. Return its new data and the events done."""
        laid = self.lay_out(region, data.state)
        tile = self._tile(region, laid, data.clock)
        near = self.space.relations(region, self.seed)
        frames = self._received_frames(data, laid)
        progress = self._first_progress(data)
        table = Timetable.empty(3 * attempts_wanted(laid.size) // 2)
        kernel = self.compiler.entry(fire_in_order)
        while True:
            status = kernel(self.compiler.constants, laid.cells, tile, near, table, frames, progress, budget)
            filled = int(progress.counts[FRAME])
            if status == DONE:
                break
            if status == NEEDS_FRAMES:
                frames = _with_room(frames, min(2 * filled + 4, len(frames.marks)))
            else:
                table = Timetable.empty(3 * laid.size // 2)
        clock = laid.nodes(np.abs(tile.clock, out=tile.clock))
        reached = max(self.timeline.frames_before(clock.max()) - data.first_frame, 0)
        saved = self._finished_frames(frames, laid, filled, reached)
        return TileData(clock, laid.state(self.rule), saved, data.first_frame), int(progress.counts[EVENTS])

    def _tile(self, box: Box, laid: LaidOut, clock: Array) -> InOrderTile:
        """Lay out a tile's clocks and flags. Its rim and its ghosts start blocked."""
        padded = self.space.padded(box)
        free = padded.interior
        flags = np.full(laid.size, BLOCKED, np.uint8)
        if laid.edge_flags is None:
            laid.nodes(flags)[free] = 0
        else:
            laid.nodes(flags)[free] = laid.nodes(laid.edge_flags)[free] != 0
        return InOrderTile(
            clock=laid.flat(clock, np.inf),
            flags=flags,
            corner=padded.rim * sum(padded.strides[: padded.grid.axes]),
            seams=seams_of(padded),
            copies_fields=copy_fields_across(padded, self.rule, laid.fields),
        )

    def _first_progress(self, data: TileData) -> InOrderProgress:
        """Start at the tile's earliest clock, with a stretch that should hold the wanted number of attempts."""
        begin = float(data.clock.min())
        length = 1 / CELLS_AN_ATTEMPT / max(self.rule.mean_max_rate, 1e-300)
        frame = self.timeline.frames_before(begin) - data.first_frame
        return InOrderProgress(counts=np.array([0, frame]), stretch=np.array([begin, length]))

    def _received_frames(self, data: TileData, laid: LaidOut) -> FrameStacks:
        """Lay out the frames that came with a tile. A node that has not reached a frame holds its present state."""
        count = data.frame_count
        marks = self.timeline.marks[data.first_frame :]
        before = tuple(flat.copy() for flat in laid.changing(self.rule))
        stacks = tuple(np.tile(flat, (count, 1)) for flat in before)
        has_reached = np.less_equal.outer(marks[:count], data.clock)
        for field, stack in zip(self.rule.changing, stacks, strict=True):
            np.copyto(laid.nodes(stack), data.frames[field.name], where=has_reached)
        return FrameStacks(stacks=stacks, before=before, marks=marks, room=count)

    def _finished_frames(self, frames: FrameStacks, laid: LaidOut, filled: int, reached: int) -> State:
        """Complete the first `reached` frames of the stacks, and return them by field.

        The kernel has `filled` the first few. Each of the rest takes the values that have changed in this task.
        """
        frames = _with_room(frames, reached)
        live = laid.changing(self.rule)
        saved = {}
        for slot, field in enumerate(self.rule.changing):
            stack = frames.stacks[slot]
            bits = f"u{stack.itemsize}"
            has_changed = live[slot].view(bits) != frames.before[slot].view(bits)
            np.copyto(stack[filled:reached], live[slot], where=has_changed)
            saved[field.name] = laid.nodes(stack[:reached])
        return saved
