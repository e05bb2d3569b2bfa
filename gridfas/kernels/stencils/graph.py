"""Start and advance a tile of a stencil model on a graph."""

from typing import Any

import numpy as np

from gridfas.geometry.graph.network import Subgraph
from gridfas.kernels.graph import GraphKernel, links_of
from gridfas.kernels.recording import frame_recorder
from gridfas.kernels.stencils.levels import advance_checked, frames_up_to, odd, starting_levels, times_and_frames
from gridfas.kernels.stencils.stepping import cell_stepper
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.compiler import Compiler

_MOST_LEVELS = 2**18  # in one task


@compiled_once
def _lower_goals(starts: Array, conflicts: Array, frozen: Array, rim: Array, goal: Array) -> None:
    """Keep each node within one level of its conflicts: a breadth-first search that `rim` joins in order of level."""
    queue, settled = np.empty(len(goal), np.uint32), frozen.copy()
    joined = done = found = 0
    while joined < len(rim) or done < found:
        if done == found or (joined < len(rim) and goal[rim[joined]] <= goal[queue[done]]):
            node, joined = np.int64(rim[joined]), joined + 1
        else:
            node, done = np.int64(queue[done]), done + 1
        for arc in range(starts[node], starts[node + 1]):
            other = conflicts[arc]
            if other < len(goal) and not settled[other] and goal[other] > goal[node] + 1:
                settled[other], goal[other], queue[found] = True, goal[node] + 1, other
                found += 1


def step_levels(compiler: Compiler) -> Any:
    """The kernel that steps a graph's tile, one level at a time."""
    as_model, step_cell, record = compiler.model_maker(), cell_stepper(compiler), frame_recorder(compiler)

    @compiler.inline
    def kernel(constants: Any, buffers: Any, frames: Any, clock: Array, goal: Array, base: int, levels: Any) -> None:
        """Step each node from its `clock` to its `goal`. `levels` gives the times, and the frame after each or -1."""
        model, (even, odds, links), (times, frame_after) = as_model(constants), buffers, levels
        for at in range(len(times)):
            level = base + at
            cells = (odds, even, links) if level & 1 else (even, odds, links)
            for node in range(len(clock)):
                if clock[node] <= level < goal[node]:
                    step_cell(model, cells, node, times[at], (0,))
                    if frame_after[at] >= 0:
                        record(frames, cells[1], frame_after[at], node)

    return kernel


class GraphStencilKernel(GraphKernel):
    """On one tile this is plain stepping of the whole graph, so it is the serial reference too."""

    def start(self, region: Subgraph, state: dict[str, np.ndarray]) -> TileData:
        return starting_levels(self.rule, region.shape, state)

    def advance(self, region: Subgraph, data: TileData, budget: int) -> tuple[TileData, int]:
        """A window is a number of whole levels above the tile's lowest, and at least one."""

        def up_to(level: int) -> TileData:
            return self._run(region, data, level)

        lowest, levels = int(data.clock.min()), min(max(budget // region.size, budget > 0), _MOST_LEVELS)
        last = min(lowest + levels, int(self.timeline.marks[-1]))
        return advance_checked(data, up_to, last, self.timeline, lambda at: repr(self._name(region.nodes[at])))

    def _run(self, region: Subgraph, data: TileData, last: int) -> TileData:
        clock, rim = data.clock.copy(), np.flatnonzero(region.frozen)
        goal = np.where(region.frozen, clock, np.int32(last))
        _lower_goals(*region.conflicts, region.frozen, rim[np.argsort(clock[rim], kind="stable")], goal)
        goal = np.maximum(goal, clock)
        state = {name: np.array(values) for name, values in data.state.items()}
        even = tuple(state[field.name] for field in self.rule.fields)
        odds = tuple(state[field.name if field.constant else odd(field.name)] for field in self.rule.fields)

        frames = frames_up_to(goal.max(), data, self.timeline, region.size, lambda rows: rows)
        levels = times_and_frames(np.arange(clock.min(), min(goal.max(), last)), data, self.timeline)
        buffers = (even, odds, links_of(region))
        kernel = self.compiler.entry(step_levels)
        kernel(self.compiler.constants, buffers, tuple(frames.values()), clock, goal, int(clock.min()), levels)
        return TileData(goal, state, frames, data.first_frame)
