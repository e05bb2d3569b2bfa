"""Start and advance a tile of a stencil model on a graph.

A frozen node stays at its level, and no node may get more than one level ahead of a conflict. A breadth-first search
from the rim thus gives each node its *goal*, the level that it can reach in this task. The tile is then stepped one
level at a time, each node from its clock up to its goal.
"""

from functools import partial
from typing import Any

import numpy as np

from gridfas.geometry.graph.network import Subgraph
from gridfas.kernels.base import Kernel
from gridfas.kernels.cell_copies import frame_recorder
from gridfas.kernels.graph import links_of
from gridfas.kernels.stencils.cells import cell_stepper
from gridfas.kernels.stencils.levels import StepTimes, advance_checked, frames_up_to, odd, starting_levels, step_times
from gridfas.kernels.tile_data import Array, State, TileData
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.node_type import KERNEL_ARRAYS

_MOST_LEVELS = 2**18  # in one task


@compiled_once
def _lower_goals(starts: Array, conflicts: Array, frozen: Array, rim: Array, goal: Array) -> None:
    """Lower each node's goal until it is at most one above those of its conflicts.

    This is a breadth-first search, which the frozen nodes join as it gets to their levels. `rim` lists them by level.
    """
    queue = np.empty(len(goal), np.uint32)
    settled = frozen.copy()
    joined = 0  # nodes taken from the rim
    done = 0  # nodes taken from the queue
    found = 0  # nodes put in the queue
    while joined < len(rim) or done < found:
        if done == found or (joined < len(rim) and goal[rim[joined]] <= goal[queue[done]]):
            node = np.int64(rim[joined])
            joined += 1
        else:
            node = np.int64(queue[done])
            done += 1
        for arc in range(starts[node], starts[node + 1]):
            other = conflicts[arc]
            if other < len(goal) and not settled[other] and goal[other] > goal[node] + 1:
                goal[other] = goal[node] + 1
                settled[other] = True
                queue[found] = other
                found += 1


def step_levels(compiler: Compiler) -> Any:
    """Build the kernel that steps a graph's tile, one level at a time."""
    as_model = compiler.model_maker()
    step_cell = cell_stepper(compiler)
    record = frame_recorder(compiler)

    @compiler.inline
    def kernel(
        constants: Any, buffers: Any, frames: Any, clock: Array, goal: Array, base: int, steps: StepTimes
    ) -> None:
        """Step each node from its `clock` to its `goal`. The first of the `steps` starts at the level `base`."""
        model = as_model(constants)
        even, odds, links = buffers
        for step in range(len(steps.times)):
            level = base + step
            cells = (odds, even, links) if level & 1 else (even, odds, links)
            for node in range(len(clock)):
                if clock[node] <= level < goal[node]:
                    step_cell(model, cells, node, steps.times[step], (0,))
                    if steps.frame_after[step] >= 0:
                        record(frames, cells[KERNEL_ARRAYS], steps.frame_after[step], node)

    return kernel


class GraphStencilKernel(Kernel[Subgraph]):
    """Steps a part of a graph as far as its rim allows. On one tile it is plain stepping, and its own reference."""

    def start(self, region: Subgraph, state: State) -> TileData:
        """Make a tile's data at step 0."""
        return starting_levels(self.rule, region.shape, state)

    def advance(self, region: Subgraph, data: TileData, budget: int) -> tuple[TileData, int]:
        """Step a tile by as many whole levels above its lowest as `budget` allows, and by at least one.

        Returns its new data and the updates done.
        """
        levels = 0
        if budget > 0:
            levels = min(max(budget // region.size, 1), _MOST_LEVELS)
        last = min(int(data.clock.min()) + levels, int(self.timeline.marks[-1]))

        def name_node(at: tuple[int, ...]) -> str:
            """Name a node by the user's id, from its index in the tile."""
            return self.space.name_node((int(region.nodes[at]),))

        return advance_checked(data, partial(self._run, region, data), last, self.timeline, name_node)

    def _run(self, region: Subgraph, data: TileData, last: int) -> TileData:
        """Return a copy of a tile, stepped as far as its rim allows, but not beyond the level `last`."""
        clock = data.clock.copy()
        goal = _goals(region, clock, last)
        state = {name: np.array(values) for name, values in data.state.items()}
        even = []
        odds = []
        for field in self.rule.fields:
            even.append(state[field.name])
            odds.append(state[field.name if field.constant else odd(field.name)])
        buffers = (tuple(even), tuple(odds), links_of(region))
        base = int(clock.min())
        top = int(goal.max())
        frames = frames_up_to(top, data, self.timeline, region.size, lambda rows: rows)
        steps = step_times(np.arange(base, min(top, last)), data, self.timeline)
        kernel = self.compiler.entry(step_levels)
        kernel(self.compiler.constants, buffers, tuple(frames.values()), clock, goal, base, steps)
        return TileData(goal, state, frames, data.first_frame)


def _goals(region: Subgraph, clock: Array, last: int) -> Array:
    """Return the level that each node can reach while the rim is frozen, which is at most `last` or its own."""
    rim = np.flatnonzero(region.frozen)
    rim_by_level = rim[np.argsort(clock[rim], kind="stable")]
    goal = np.where(region.frozen, clock, np.int32(last))
    starts, conflicts = region.conflicts
    _lower_goals(starts, conflicts, region.frozen, rim_by_level, goal)
    return np.maximum(goal, clock)
