"""Start and advance a tile of a stencil model on a lattice.

A node can get one level ahead of the frozen rim for each `reach` of its distance from it, which gives it a *goal*. The
steps from each node's clock up to its goal are listed as spans (`spans.py`), a *round* of levels at a time, and the
compiled loop in `stepping.py` takes them in blocks that stay in cache. A tile that is the whole lattice may share each
round among threads (`shares.py`).

A value that a field cannot hold is at first only flagged, so that the loops stay vectorised. The task is then run again
by a strict compilation, which stops at the cell and names it.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gridfas.common.threads import side_by_side
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.base import Kernel
from gridfas.kernels.laid_out import FlatFields
from gridfas.kernels.lattice.padded_tile import PaddedTile
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.kernels.stencils.ghosts import NO_AXIS, follows_nodes, ghost_table, refresh_ghosts
from gridfas.kernels.stencils.levels import advance_checked, frames_up_to, odd, starting_levels, step_times
from gridfas.kernels.stencils.rows import GANG, Axes, X, as_three, three_axes
from gridfas.kernels.stencils.shares import Share, trapezoids_and_wedges
from gridfas.kernels.stencils.spans import list_spans, spread
from gridfas.kernels.stencils.stepping import Blocking, Round, line_cells, step_skewed
from gridfas.kernels.tile_data import Array, State, TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.faults import DeferredFault

_CACHE_BYTES = 2_800_000  # a core's share of the last level
_STRIP_CELLS = (1024, 4096)  # in 1D, where a strip stays in L1; and else, since long rows are prefetched well
_MOST_DEPTH = 256  # levels in a block
_DEPTH_IN_3D = 24
# These two bound the lists of spans: the levels in a round, and its levels times its rows.
_ROUND_LEVELS = 1024
_ROUND_ROWS = 4_000_000


class StencilKernel(Kernel[Box]):
    """Steps each cell as far as the frozen rim allows, in blocks that stay in cache."""

    space: LatticeKernelSpace

    def __init__(self, space: LatticeKernelSpace, seed: int, timeline: Timeline) -> None:
        super().__init__(space, seed, timeline)
        self._strict = self.compiler
        self.compiler = Compiler(space.rule, space.topology, defers_checks=True)

    def start(self, region: Box, state: State) -> TileData:
        """Make a tile's data at step 0."""
        return starting_levels(self.rule, region.shape, state)

    def advance(self, region: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        """Step a tile by as many whole levels as its rim and `budget` allow, and by at least one.

        Returns its new data and the updates done.
        """
        tile = self.space.padded(region, nodes_aligned=True)

        def up_to(level: int) -> TileData:
            """Step a copy of the tile. If a check fails, do it again strictly, which raises the error."""
            try:
                return self._run(self.compiler, tile, data, budget, level)
            except DeferredFault:
                return self._run(self._strict, tile, data, budget, level)

        def name_node(at: tuple[int, ...]) -> str:
            """Name a node by its coordinates in the lattice, from its index in the tile."""
            place = np.add(region.start, at) % self.space.grid.shape
            return self.space.name_node(tuple(place.tolist()))

        last = int(self.timeline.marks[-1]) if budget else 0
        return advance_checked(data, up_to, last, self.timeline, name_node)

    def _buffers(self, tile: PaddedTile, data: TileData) -> tuple[FlatFields, FlatFields]:
        """Lay out the even and the odd level of each field. A constant field is one array in both, with its ghosts."""
        even = self.space.flat_fields(tile, data.state)
        odds = []
        for field, flat in zip(self.rule.fields, even, strict=True):
            if field.constant:
                self._refresh(tile, flat)
                odds.append(flat)
            else:
                odds.append(tile.lay(data.state[odd(field.name)], field.name))
        return even, tuple(odds)

    def _refresh(self, tile: PaddedTile, flat: Array) -> None:
        """Bring one field's ghosts up to date with its nodes, if the lattice has seams or walls."""
        if self.space.topology.folded:
            refresh_ghosts(tile, flat)

    def _state(self, tile: PaddedTile, even: FlatFields, odds: FlatFields) -> State:
        """Return views of the nodes in both buffers, under the names that a tile's state gives them."""
        state = {field.name: tile.nodes(flat) for field, flat in zip(self.rule.fields, even, strict=True)}
        for field, flat in zip(self.rule.fields, odds, strict=True):
            if not field.constant:
                state[odd(field.name)] = tile.nodes(flat)
        return state

    def _run(self, compiler: Compiler, tile: PaddedTile, data: TileData, budget: int, last: int) -> TileData:
        """Return a copy of a tile, stepped as far as its rim and `budget` allow, but not beyond the level `last`."""
        threads = 1  # one thread always meets the same fault first
        if tile.box == tile.grid.whole and compiler is not self._strict:
            threads = self.threads
        clock = np.require(data.clock, requirements=["C_CONTIGUOUS", "WRITEABLE"])  # or Numba would compile again
        beyond_budget = int(clock.max()) + budget // clock.size * 2 + 2
        goal = self._goal(tile, clock, min(last, beyond_budget))

        lay_buffers = partial(self._buffers, tile, data)
        lay_frames = partial(frames_up_to, int(goal.max()), data, self.timeline, tile.cells, tile.nodes)
        (even, odds), frames = side_by_side([lay_buffers, lay_frames], threads)
        tables = as_three([ghost_table(tile, axis) for axis in range(tile.grid.ndim)], NO_AXIS)
        arguments = (even, odds, self.space.links(tile), tuple(frames.values()), tables, Axes.of(tile))
        step = partial(compiler.entry(step_skewed), compiler.constants, *arguments)

        for todo in self._rounds(tile, data, clock, goal, budget, any(map(follows_nodes, tables))):
            self._step_round(step, tile, todo, threads)
            top = todo.base + len(todo.times)
        np.minimum(goal, top, out=goal)
        reached = np.maximum(goal, clock, out=goal)
        stacks = {name: tile.nodes(stack) for name, stack in frames.items()}
        return TileData(reached, self._state(tile, even, odds), stacks, data.first_frame)

    def _goal(self, tile: PaddedTile, clock: Array, last: int) -> Array:
        """Return the level that each node can reach: one more than the rim's for each `reach` of distance from it."""
        lowest = int(clock.min())
        reach = self.rule.reach
        if clock[tile.interior].size == clock.size:  # there is no rim
            return np.full(clock.shape, max(last, lowest), np.int32)
        # One array is worked in place, first in cells and then in levels above the lowest.
        goal = clock - np.int32(lowest)
        goal *= reach
        goal[tile.interior] = 2**30
        spread(three_axes(goal))
        if reach > 1:
            goal += reach - 1
            goal //= reach
        np.minimum(goal, last - lowest, out=goal)
        goal += lowest
        return np.maximum(goal, clock, out=goal)

    def _rounds(
        self, tile: PaddedTile, data: TileData, clock: Array, goal: Array, budget: int, has_live_ghosts: bool
    ) -> Iterator[Round]:
        """Yield the rounds that take each node from its clock to its goal, or as many levels of them as fit `budget`.

        There is always one round, even if it has no level, so that the kernel is compiled.
        """
        base = int(clock.min())
        top = int(goal.max())
        nx, ny, _ = as_three(clock.shape, 1)
        most_levels = min(_ROUND_LEVELS, max(_ROUND_ROWS // (nx * ny), 1))
        spans_repeat = base == clock.max() and top == goal.min()  # all nodes take all steps
        blocking = self._blocking(tile)
        gang = np.zeros((GANG, 3), np.int64)
        lists = None
        spent = 0
        while True:
            levels = min(top - base, most_levels)
            if lists is None or not spans_repeat:
                lists = list_spans(three_axes(clock), three_axes(goal), base, levels)
            totals = spent + np.cumsum(lists.cells[:levels])
            taken = _levels_within(totals, budget)
            steps = step_times(np.arange(base, base + taken), data, self.timeline)
            yield Round(
                base=base,
                levels=(0, taken),
                times=steps.times,
                frame_after=steps.frame_after,
                heads=lists.heads,
                spans=lists.spans,
                gang=gang,
                has_live_ghosts=has_live_ghosts,
                blocking=blocking,
            )
            base += taken
            if taken < levels or base >= top:
                return
            spent = int(totals[-1])

    def _blocking(self, tile: PaddedTile) -> Blocking:
        """Choose the size of the blocks, so that they fit the cache, and how far they lean back with each level.

        Around a seam each level starts further on than the one before, and ends with the cells that it left out.
        """
        ndim = tile.grid.ndim
        reach = self.rule.reach
        shape = as_three(tile.box.shape, 1)
        _, ny, nz = shape
        bytes_of_one_level = sum(field.dtype.itemsize for field in self.rule.fields)
        cells = _CACHE_BYTES // (bytes_of_one_level + self.rule.frame_bytes)  # a changing field has two levels

        widest_in_1d, widest_else = _STRIP_CELLS
        widest = widest_in_1d if ndim == 1 else widest_else
        strip_z = nz if nz <= 1.5 * widest else widest
        strip_y = ny
        if ndim == 1:
            depth = _MOST_DEPTH
        elif ndim == 2:
            depth = min(max(cells // (strip_z * reach) - 2, 1), _MOST_DEPTH)
        else:
            depth = _DEPTH_IN_3D
            strip_y = max(cells // (strip_z * reach * (depth + 2)), 4)

        skew_x = reach if ndim > 1 else 0
        skew_y = reach if strip_y < ny else 0
        skew_z = max(line_cells(self.rule), reach) if strip_z < nz else 0
        skew = (skew_x, skew_y, skew_z)
        seams = as_three(map(tile.is_seam, range(ndim)), False)
        shares = []
        for size, is_seam, axis_skew in zip(shape, seams, skew, strict=True):
            lean = axis_skew if is_seam else 0
            shares.append(Share(0, size, lean, lean))
            if lean:  # a block may lean by one lap at most
                depth = min(depth, max(size // lean, 1))
        return Blocking(depth=depth, strip=(strip_y, strip_z), skew=skew, shares=tuple(shares))

    def _step_round(self, step: Callable[[Round], None], tile: PaddedTile, todo: Round, threads: int) -> None:
        """Call the kernel on a round: once, or for each of its trapezoids and wedges if several threads share it."""
        if threads == 1:
            step(todo)
            return
        parts = trapezoids_and_wedges(
            rows=tile.box.shape[X],
            is_seam=tile.is_seam(X),
            reach=self.rule.reach,
            depth=todo.blocking.depth,
            levels=len(todo.times),
            threads=threads,
        )
        calls = []
        for part in parts:
            blocking = todo.blocking._replace(shares=(part.share, *todo.blocking.shares[1:]))
            own = todo._replace(levels=part.levels, blocking=blocking, gang=todo.gang.copy())
            calls.append(partial(step, own))
        side_by_side(calls, threads, [part.needs for part in parts])


def _levels_within(totals: Array, budget: int) -> int:
    """Count the levels to take, given the total of updates after each. The first with any update is always taken."""
    affordable = int(np.searchsorted(totals, budget, "right"))
    up_to_first_update = int(np.searchsorted(totals, 0, "right")) + 1
    return min(max(affordable, up_to_first_update), len(totals))
