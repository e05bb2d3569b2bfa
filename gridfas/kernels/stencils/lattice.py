"""Start and advance a tile of a stencil model on a lattice."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gridfas.common.threads import side_by_side
from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.lattice.kernel import LatticeKernel
from gridfas.kernels.lattice.padded_tile import PaddedTile
from gridfas.kernels.stencils import ghosts, spans
from gridfas.kernels.stencils.levels import advance_checked, frames_up_to, odd, starting_levels, times_and_frames
from gridfas.kernels.stencils.shares import Share, slabs_and_wedges
from gridfas.kernels.stencils.stepping import (
    BAND,
    Axes,
    Round,
    as_three,
    line_cells,
    step_skewed,
    step_whole,
    three_axes,
)
from gridfas.kernels.tile_data import TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.faults import DeferredFault
from gridfas.rules.rule import Rule

_CACHE_BYTES = 2_800_000  # a core's share of the last level
_ROUND_LEVELS, _ROUND_ROWS = 1024, 4_000_000  # bound the list of spans
_STRIP_CELLS = (1024, 4096)  # in 1D, where a strip stays in L1; and else, since long rows are prefetched well
_MOST_DEPTH, _DEPTH_IN_3D = 256, 24  # levels in a block
Buffers = tuple[np.ndarray, ...]


def _axes(tile: PaddedTile) -> Axes:
    grid, box = tile.grid, tile.box
    origin = (start % size for start, size in zip(box.start, grid.shape, strict=True))
    first, strides = as_three([tile.rim] * grid.ndim, 0), as_three(tile.strides, 0)[:2]
    return Axes(as_three(box.shape, 1), first, strides, as_three(origin, 0), as_three(grid.shape, 1))


class StencilKernel(LatticeKernel):
    """Steps each cell as far as the frozen rim allows, in blocks that stay in cache."""

    def __init__(self, rule: Rule, grid: Grid, seed: int, timeline: Timeline, has_seams: bool) -> None:
        super().__init__(rule, grid, seed, timeline, has_seams)
        self._strict, self.compiler = self.compiler, Compiler(rule, self.topology, defers_checks=True)

    def start(self, box: Box, state: dict[str, np.ndarray]) -> TileData:
        return starting_levels(self.rule, box.shape, state)

    def advance(self, box: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        """A window ends with a whole level, and holds at least one."""
        tile = PaddedTile(self.grid, box, self.rule.rim, nodes_aligned=True)

        def up_to(level: int) -> TileData:
            try:
                return self._run(self.compiler, tile, data, budget, level)
            except DeferredFault:
                return self._run(self._strict, tile, data, budget, level)  # stops at the cell, and names it

        def place(at: tuple[int, ...]) -> tuple[int, ...]:
            return tuple((i + start) % size for i, start, size in zip(at, box.start, self.grid.shape, strict=True))

        return advance_checked(data, up_to, int(self.timeline.marks[-1]) if budget else 0, self.timeline, place)

    def _refresh(self, tile: PaddedTile, fields: Buffers) -> None:
        for flat in fields if self.topology.folded else ():
            ghosts.refresh_all(tile, flat)

    def _levels(self, tile: PaddedTile, data: TileData) -> tuple[Buffers, Buffers]:
        even = self._lay(tile, data.state)
        self._refresh(tile, tuple(flat for field, flat in zip(self.rule.fields, even, strict=True) if field.constant))
        return even, tuple(
            flat if field.constant else tile.lay(data.state[odd(field.name)], field.name)
            for field, flat in zip(self.rule.fields, even, strict=True)
        )

    def _state(self, tile: PaddedTile, even: Buffers, odds: Buffers) -> dict[str, np.ndarray]:
        fields = list(zip(self.rule.fields, even, odds, strict=True))
        state = {field.name: tile.nodes(flat) for field, flat, _ in fields}
        return state | {odd(field.name): tile.nodes(flat) for field, _, flat in fields if not field.constant}

    def _goal(self, tile: PaddedTile, clock: np.ndarray, last: int) -> np.ndarray:
        """The level that each node can reach: one more than the rim's for each `reach` of distance from it."""
        lowest, reach = int(clock.min()), self.rule.reach
        if clock[tile.interior].size == clock.size:
            return np.full(clock.shape, max(last, lowest), np.int32)
        distance = clock - np.int32(lowest)
        distance *= reach
        distance[tile.interior] = 2**30
        spans.spread(three_axes(distance))
        if reach > 1:
            distance += reach - 1
            distance //= reach
        np.minimum(distance, last - lowest, out=distance)
        return np.maximum(np.add(distance, lowest, out=distance), clock, out=distance)

    def _blocking(self, tile: PaddedTile) -> tuple[int, tuple[int, int], tuple[int, int, int], tuple[Share, ...]]:
        """Depth, strips, skew and shares of blocks that fit the cache.

        Around a seam each level starts further on than the one before, and ends with the cells that it left out.
        """
        ndim, reach = self.grid.ndim, self.rule.reach
        shape, seams = as_three(tile.box.shape, 1), as_three(map(tile.is_seam, range(ndim)), False)
        cells = _CACHE_BYTES // sum(field.dtype.itemsize * (2 - field.constant) for field in self.rule.fields)
        (_, ny, nz), line, widest = shape, max(line_cells(self.rule), reach), _STRIP_CELLS[ndim > 1]
        strip_z = nz if nz <= 1.5 * widest else widest
        depth = min((_MOST_DEPTH, max(cells // (strip_z * reach) - 2, 1), _DEPTH_IN_3D)[ndim - 1], _MOST_DEPTH)
        strip_y = ny if ndim < 3 else max(cells // (strip_z * reach * (depth + 2)), 4)
        skew = (reach * (ndim > 1), reach * (strip_y < ny), line * (strip_z < nz))
        leans = [lean * seam for seam, lean in zip(seams, skew, strict=True)]
        depth = min([depth, *(max(size // lean, 1) for size, lean in zip(shape, leans, strict=True) if lean)])
        shares = tuple(Share(0, size, lean, lean) for size, lean in zip(shape, leans, strict=True))
        return depth, (strip_y, strip_z), skew, shares

    def _step(self, step: Callable[[Round], None], tile: PaddedTile, todo: Round, threads: int) -> None:
        if threads == 1:
            return step(todo)
        rows, (_, levels) = tile.box.shape[0], todo.levels
        parts = slabs_and_wedges(rows, tile.is_seam(0), self.rule.reach, todo.depth, levels, threads)
        rounds = (
            todo._replace(levels=part.levels, shares=(part.share, *todo.shares[1:]), band=todo.band.copy())
            for part in parts
        )
        side_by_side([partial(step, each) for each in rounds], threads, [part.needs for part in parts])

    def _run(self, compiler: Compiler, tile: PaddedTile, data: TileData, budget: int, last: int) -> TileData:
        # One thread always meets the same fault first.
        threads = self.threads if tile.box == self.grid.whole and compiler is not self._strict else 1
        clock = np.array(data.clock, copy=None if data.clock.flags.writeable else True, order="C")
        base = int(clock.min())
        goal = self._goal(tile, clock, min(last, int(clock.max()) + budget // clock.size * 2 + 2))
        top = int(goal.max())
        lay_frames = partial(frames_up_to, top, data, self.timeline, tile.cells, tile.nodes)
        (even, odds), frames = side_by_side([partial(self._levels, tile, data), lay_frames], threads)
        tables = as_three((ghosts.recipes(tile, axis) for axis in range(self.grid.ndim)), np.zeros((1, 3), np.int64))
        fixed = (even, odds, self._links(tile), tuple(frames.values()), tables, _axes(tile))
        kernel, blocking, spent = compiler.entry(step_skewed), self._blocking(tile), 0
        (nx, ny, _), band = as_three(clock.shape, 1), np.zeros((BAND, 3), np.int64)
        pulls = any((table[:, 0] != np.arange(len(table))).any() for table in tables)
        is_level, listing = base == clock.max() and top == goal.min(), None  # then every round has the same spans
        while True:
            levels = min(top - base, _ROUND_LEVELS, max(_ROUND_ROWS // (nx * ny), 1))
            if not (is_level and listing):
                listing = spans.listed(three_axes(clock), three_axes(goal), base, levels)
            heads, listed, cells = listing[0], listing[1], listing[2][:levels]
            totals = spent + np.cumsum(cells)
            taken = min(max(np.searchsorted(totals, budget, "right"), np.searchsorted(totals, 0, "right") + 1), levels)
            times, frame_after = times_and_frames(np.arange(base, base + taken), data, self.timeline)
            todo = Round(base, (0, int(taken)), times, frame_after, heads, listed, band, pulls, *blocking)
            self._step(partial(kernel, compiler.constants, *fixed), tile, todo, threads)
            base, spent = base + int(taken), totals[taken - 1] if taken else spent
            if taken < levels or base >= top:
                break
        reached = np.maximum(np.minimum(goal, base, out=goal), clock, out=goal)
        stacks = {name: tile.nodes(stack) for name, stack in frames.items()}
        return TileData(reached, self._state(tile, even, odds), stacks, data.first_frame)


class SerialStencilKernel(StencilKernel):
    """Plain whole-grid stepping: the reference."""

    def _run(self, compiler: Compiler, tile: PaddedTile, data: TileData, budget: int, last: int) -> TileData:
        levels, links = self._levels(tile, data), self._links(tile)
        kernel, axes, first = compiler.entry(step_whole), _axes(tile), int(data.clock.min())
        frames = {name: list(stack) for name, stack in data.frames.items()}
        last, marks = (
            max(min(last, first + max(budget // data.clock.size, 1)), first),
            set(self.timeline.marks.tolist()),
        )
        kernel(compiler.constants, (*levels, links), axes._replace(shape=(0, 0, 0)), 0.0)  # compiles
        for step in range(first, last):
            old, new = levels[step % 2], levels[1 - step % 2]
            self._refresh(tile, old)
            kernel(compiler.constants, (old, new, links), axes, float(self.timeline.to_time(np.array(step))))
            for field, flat in zip(self.rule.fields, new, strict=True):
                if step + 1 in marks and not field.constant:
                    frames[field.name].append(tile.nodes(flat).copy())
        shape = data.clock.shape
        stacks = {name: np.array(stack, data.frames[name].dtype).reshape(-1, *shape) for name, stack in frames.items()}
        return TileData(np.full(shape, last, np.int32), self._state(tile, *levels), stacks, data.first_frame)
