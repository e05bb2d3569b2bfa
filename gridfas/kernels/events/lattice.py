"""Advance a tile of an event model on a lattice, by thinning."""

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid, offsets
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.batch import Batch, Saving
from gridfas.kernels.events.in_order import (
    BLOCKED,
    CELLS_AN_ATTEMPT,
    DONE,
    EVENTS,
    FRAME,
    NEEDS_FRAMES,
    NEEDS_ROOM,
    Frames,
    Progress,
    Tile,
    attempts_wanted,
    fire_in_order,
)
from gridfas.kernels.events.scan_plan import Scan
from gridfas.kernels.events.surroundings import Surroundings
from gridfas.kernels.events.sweep import sweep
from gridfas.kernels.events.timetable import Timetable
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.lattice.kernel import LatticeKernel
from gridfas.kernels.lattice.seams import copy_fields_across, seams_of
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.rule import Rule

_MOST_SWEPT = 16  # conflicts. With 12 a sweep is still as fast or faster, and with 24 it is much slower.


def nodes_within(steps: int, rule: Rule, grid: Grid) -> float:
    """How many other nodes lie within so many steps of a node, on average."""
    if grid.crystal:
        return sum(map(len, grid.crystal.within(steps))) / grid.sublattices
    return len(offsets(grid.axes, steps, rule.moore))


def goes_in_order(rule: Rule, grid: Grid) -> bool:
    """Whether thinning is faster in the order of time than by a sweep for minima."""
    return bool(rule.changing) and nodes_within(rule.conflict_reach, rule, grid) > _MOST_SWEPT


class EventKernel(ThinningKernel, LatticeKernel):
    """Sweeps a tile for the nodes that no conflicting clock precedes, and fires them in batches."""

    def advance(self, box: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        tile, laid = self._tile(box), self.lay_out(box, data.state)
        clock = tile.lay(data.clock, beyond=np.inf)
        scan = Scan.of(tile, laid, clock, self.timeline.until, self.rule, budget)
        kernel, near, batch = (
            self.compiler.entry(sweep),
            Surroundings.on_lattice(tile, self.rule, self.seed),
            Batch.empty(),
        )

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, laid.cells, clock, near.keys, saving, batch, scan, budget)

        events, frames = self._fire_with_frames(fire, data, budget, laid, near.written)
        return TileData(tile.nodes(clock), laid.state(self.rule), frames, data.first_frame), events


def _grown(stacks: tuple[Array, ...], before: tuple[Array, ...], room: int) -> tuple[Array, ...]:
    """The stacks with at least so many frames."""
    held = len(stacks[0])
    if room <= held:
        return stacks
    grown = []
    for stack, flat in zip(stacks, before, strict=True):
        # The kernel needs one frame after another in memory, which np.concatenate does not promise.
        larger = np.empty((room, len(flat)), flat.dtype)
        larger[:held] = stack
        larger[held:] = flat
        grown.append(larger)
    return tuple(grown)


class InOrderKernel(ThinningKernel, LatticeKernel):
    """Fires a tile's events in the order of time. The rule must have a field that changes."""

    def advance(self, box: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        timeline, laid, kernel = self.timeline, self.lay_out(box, data.state), self.compiler.entry(fire_in_order)
        tile, least = self._ready(box, laid, data.clock), float(data.clock.min())
        near, marks = Surroundings.on_lattice(self._tile(box), self.rule, self.seed), timeline.marks[data.first_frame :]
        live = tuple(flat for field, flat in zip(self.rule.fields, laid.fields, strict=True) if not field.constant)
        before = tuple(flat.copy() for flat in live)
        stacks = self._received(data, laid, before, marks)
        counts = np.array([0, timeline.frames_before(least) - data.first_frame])
        progress = Progress(counts, np.array([least, 1 / CELLS_AN_ATTEMPT / max(self.rule.mean_max_rate, 1e-300)]))
        table, status = Timetable.empty(3 * attempts_wanted(laid.size) // 2), NEEDS_FRAMES
        while status != DONE:
            frames = Frames(stacks, before, marks, len(stacks[0]))
            status = kernel(self.compiler.constants, laid.cells, tile, near, table, frames, progress, budget)
            if status == NEEDS_FRAMES:
                stacks = _grown(stacks, before, min(2 * int(counts[FRAME]) + 4, len(marks)))
            elif status == NEEDS_ROOM:
                table = Timetable.empty(3 * laid.size // 2)
        lst = laid.nodes(np.abs(tile.clock, out=tile.clock))
        reached = max(timeline.frames_before(lst.max()) - data.first_frame, 0)
        stacks = _grown(stacks, before, reached)
        for stack, now, then in zip(stacks, live, before, strict=True):  # frames that only some nodes have reached
            bits = f"u{now.itemsize}"
            np.copyto(stack[counts[FRAME] : reached], now, where=now.view(bits) != then.view(bits))
        saved = {field.name: laid.nodes(each[:reached]) for field, each in zip(self.rule.changing, stacks, strict=True)}
        return TileData(lst, laid.state(self.rule), saved, data.first_frame), int(counts[EVENTS])

    def _ready(self, box: Box, laid: LaidOut, clock: Array) -> Tile:
        padded, flags = self._tile(box), np.full(laid.size, BLOCKED, np.uint8)
        free = padded.interior
        laid.nodes(flags)[free] = 0 if laid.edge_flags is None else laid.nodes(laid.edge_flags)[free] != 0
        corner = padded.rim * sum(padded.strides[: self.grid.axes])
        copies_fields = copy_fields_across(padded, self.rule, laid.fields)
        return Tile(laid.flat(clock, np.inf), flags, corner, seams_of(padded), copies_fields)

    def _received(self, data: TileData, laid: LaidOut, before: tuple[Array, ...], marks: Array) -> tuple[Array, ...]:
        """The tile's frames, laid out. A node that has not reached a frame's time holds its present state there."""
        count = data.frame_count
        stacks = tuple(np.tile(flat, (count, 1)) for flat in before)
        has_reached = np.less_equal.outer(marks[:count], data.clock)
        for field, stack in zip(self.rule.changing, stacks, strict=True):
            np.copyto(laid.nodes(stack), data.frames[field.name], where=has_reached)
        return stacks
