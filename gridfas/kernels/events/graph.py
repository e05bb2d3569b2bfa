"""Advance a tile of an event model on a graph, by thinning.

Each node counts the conflicts whose clocks precede its own. Those whose count is 0 are *ready*, and no two of them
conflict, so they fire in batches. A node that has fired counts again, and takes one off the count of each conflict that
it has overtaken. An event thus costs one pass over its node's edges.
"""

from typing import Any, NamedTuple

import numpy as np

from gridfas.geometry.graph.network import Subgraph
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.batch import BATCH, EventBatch, Saving, batch_firer
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.compiled.cache import compiled_once
from gridfas.rules.compiled.compiler import Compiler

u64 = np.uint64


class Waiting(NamedTuple):
    """Which nodes of a graph's tile are ready, and how many others each still waits for.

    A node is pushed without a branch: it is always written above the top, and the height grows only if it is ready.
    """

    starts: Array  # where each node's row of `conflicts` starts
    conflicts: Array
    ahead: Array  # how many conflicts precede each node; more if it is frozen or has reached `stop`
    stack: Array  # the ready nodes. Taking the newest keeps the work in one place, and in cache.
    height: Array  # one number: how many nodes are on the stack
    stop: float  # no node fires at this time or later


@compiled_once
def _count_ahead(waiting: Waiting, frozen: Array, clock: Array, keys: Array) -> None:
    """Count the conflicts that precede each node, and stack the nodes that have none."""
    height = 0
    for node in range(len(clock) - 1, -1, -1):
        now = clock[node]
        first = waiting.starts[node]
        last = waiting.starts[node + 1]
        ahead = 0
        if not frozen[node] and now < waiting.stop:
            for arc in range(first, last):
                other = waiting.conflicts[arc]
                ahead += clock[other] < now  # a branch here would be mispredicted half of the time
                if clock[other] == now:
                    ahead += keys[other] < keys[node]
        else:
            ahead = 1 + last - first  # more than its conflicts can ever take off
        waiting.ahead[node] = ahead
        waiting.stack[height] = node
        height += ahead == 0
    waiting.height[0] = height


def _clock_mover(compiler: Compiler) -> Any:
    """Build the function that brings the counts up to date after one event."""

    @compiler.inline
    def move_clock(waiting: Waiting, clock: Array, keys: Array, node: Any, due: float, height: int) -> int:
        """Set a node's clock to `due`, and stack the nodes that this makes ready. Return the stack's new height."""
        clock[node] = due
        ahead = np.int64(due >= waiting.stop)  # a node that has reached `stop` waits for ever
        for arc in range(u64(waiting.starts[node]), u64(waiting.starts[node + u64(1)])):
            other = waiting.conflicts[arc]
            goes_first = clock[other] < due
            if clock[other] == due:
                goes_first = keys[other] < keys[node]
            left = waiting.ahead[other] - goes_first  # booleans count as 0 or 1, which spares a branch
            waiting.ahead[other] = left
            waiting.stack[u64(height)] = other
            height += left == 0
            ahead += goes_first
        waiting.ahead[node] = ahead
        waiting.stack[u64(height)] = node
        height += ahead == 0
        return height

    return move_clock


def fire_ready(compiler: Compiler) -> Any:
    """Build the kernel that fires ready nodes in batches, until none is left or its budget is spent."""
    as_model = compiler.model_maker()
    key_of = compiler.inline(lambda keys, index: keys[index])
    fire_batch = batch_firer(compiler, key_of)
    move_clock = _clock_mover(compiler)

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        clock: Array,
        keys: Array,
        saving: Saving,
        batch: EventBatch,
        waiting: Waiting,
        budget: int,
    ) -> tuple[int, bool]:
        """Fire ready nodes until none is left or `budget` is spent.

        Returns the count of events, and False if the kernel must be called again with room for more frames.
        """
        model = as_model(constants)
        height = waiting.height[0]
        events = 0
        while height and events < budget:
            count = min(height, BATCH, budget - events)
            for i in range(count):
                batch.ready[u64(i)] = waiting.stack[u64(height - count + i)]
            if not fire_batch(model, cells, clock, keys, saving, batch, count):
                waiting.height[0] = height
                return events, False
            height -= count
            events += count
            for i in range(u64(count)):
                height = move_clock(waiting, clock, keys, batch.ready[i], batch.later[i], height)
        return events, True

    return kernel


class GraphEventKernel(ThinningKernel[Subgraph]):
    """Counts for each node the conflicting clocks that precede its own, and fires those with none in batches."""

    def advance(self, region: Subgraph, data: TileData, budget: int) -> tuple[TileData, int]:
        """Fire ready nodes until none is left or `budget` is spent. Return the new data and the events done."""
        laid = self.lay_out(region, data.state)
        clock = data.clock.copy()
        keys = self.space.node_keys(region, self.seed)
        starts, conflicts = region.conflicts
        waiting = Waiting(
            starts=starts,
            conflicts=conflicts,
            ahead=np.empty(region.size, np.int32),
            stack=np.empty(region.size + 1, np.uint32),
            height=np.zeros(1, np.int64),
            stop=self._stop(clock, budget),
        )
        _count_ahead(waiting, region.frozen, clock, keys)
        kernel = self.compiler.entry(fire_ready)
        batch = EventBatch.empty()

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            """Call the compiled loop, with these frames."""
            return kernel(self.compiler.constants, laid.cells, clock, keys, saving, batch, waiting, budget)

        written = (region.starts, region.neighbours)
        events, frames = self._fire_with_frames(fire, data, budget, laid, written)
        return TileData(clock, laid.state(self.rule), frames, data.first_frame), events

    def _stop(self, clock: np.ndarray, budget: int) -> float:
        """Choose the time at which a task stops, so that no node gets further ahead than its share of the window.

        An isolated node would otherwise run to the end at once, and every saved state would travel with it.
        """
        least = float(clock.min())
        events_a_node = max(0.9 * budget / len(clock), 1.0)  # a little less than its share, so that all get there
        lead = events_a_node / self.rule.mean_max_rate
        stop = max(least + lead, float(np.nextafter(least, np.inf)))
        return min(stop, self.timeline.until)
