"""Start and advance a tile of an event model on a graph.

Each node counts the conflicts whose clocks precede its own. Those whose count is 0 are ready, and no two of
them are conflicts, so they fire in batches. An event then costs one pass over its node's edges.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.geometry.graph.network import Subgraph
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.batch import BATCH, Batch, Saving, batch_firer
from gridfas.kernels.graph import GraphKernel
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.compiler import Compiler

u64 = np.uint64


class Waiting(NamedTuple):
    """Which nodes of a graph's tile are ready, and how many others each still waits for."""

    starts: Array  # with the next, each node's conflicts
    conflicts: Array
    ahead: Array  # the conflicts that precede a node; more if it is frozen or has reached `stop`
    stack: Array  # of ready nodes. Taking the newest keeps the work in one place, and in cache.
    height: Array
    stop: float


@compiled_once
def _count_ahead(waiting: Waiting, frozen: Array, clock: Array, keys: Array) -> None:
    height = 0
    for node in range(len(clock) - 1, -1, -1):
        now, ahead = clock[node], 1
        if not frozen[node] and now < waiting.stop:
            ahead = 0
            for arc in range(waiting.starts[node], waiting.starts[node + 1]):
                other = waiting.conflicts[arc]
                ahead += clock[other] < now
                if clock[other] == now:
                    ahead += keys[other] < keys[node]
        else:
            ahead += waiting.starts[node + 1] - waiting.starts[node]  # more than its conflicts can ever take off
        waiting.ahead[node], waiting.stack[height] = ahead, node
        height += ahead == 0
    waiting.height[0] = height


def fire_ready(compiler: Compiler) -> Any:
    """The kernel that fires ready nodes in batches, until none is left or its budget is spent."""
    key_of = compiler.inline(lambda keys, index: keys[index])
    as_model, fire_batch = compiler.model_maker(), batch_firer(compiler, key_of)

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        clock: Array,
        keys: Array,
        saving: Saving,
        batch: Batch,
        waiting: Waiting,
        budget: int,
    ) -> tuple[int, bool]:
        """Returns the events fired, and False if it must be called again with room for more frames."""
        starts, conflicts, ahead, stack, _, stop = waiting
        model, height, events = as_model(constants), waiting.height[0], 0
        while height and events < budget:
            count = min(height, BATCH, budget - events)
            for i in range(count):
                batch.ready[u64(i)] = stack[u64(height - count + i)]
            if not fire_batch(model, cells, clock, keys, saving, batch, count):
                waiting.height[0] = height
                return events, False
            height, events = height - count, events + count
            for i in range(u64(count)):
                node, due = batch.ready[i], batch.later[i]
                clock[node], passed = due, np.int64(due >= stop)
                for arc in range(u64(starts[node]), u64(starts[node + u64(1)])):
                    other = conflicts[arc]
                    overtaken = clock[other] < due
                    if clock[other] == due:
                        overtaken = keys[other] < keys[node]
                    left = ahead[other] - overtaken
                    ahead[other], stack[u64(height)] = left, other  # written always, kept only if ready
                    height += left == 0
                    passed += overtaken
                ahead[node], stack[u64(height)] = passed, node
                height += passed == 0
        return events, True

    return kernel


class GraphEventKernel(ThinningKernel, GraphKernel):
    """Counts for each node the conflicting clocks that precede its own, and fires those with none in batches."""

    def _stop(self, clock: np.ndarray, budget: int) -> float:
        """No node gets further ahead of the tile than its share of the window.

        An isolated node would otherwise run to the end at once, and every saved state would travel with it.
        """
        least = float(clock.min())
        lead = max(0.9 * budget / len(clock), 1.0) / self.rule.mean_max_rate  # a little less, so that all get there
        return min(max(least + lead, float(np.nextafter(least, np.inf))), self.timeline.until)

    def advance(self, region: Subgraph, data: TileData, budget: int) -> tuple[TileData, int]:
        laid, clock, keys = self.lay_out(region, data.state), data.clock.copy(), self.node_keys(region)
        kernel, batch = self.compiler.entry(fire_ready), Batch.empty()
        counts, stack = np.empty(region.size, np.int32), np.empty(region.size + 1, np.uint32)
        waiting = Waiting(*region.conflicts, counts, stack, np.zeros(1, np.int64), self._stop(clock, budget))
        _count_ahead(waiting, region.frozen, clock, keys)

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, laid.cells, clock, keys, saving, batch, waiting, budget)

        events, frames = self._fire_with_frames(fire, data, budget, laid, (region.starts, region.neighbours))
        return TileData(clock, laid.state(self.rule), frames, data.first_frame), events
