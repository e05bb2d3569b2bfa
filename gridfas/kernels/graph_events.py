"""Start and advance a patch of an event model on a graph."""

import numpy as np

from gridfas.geometry.network import Subgraph
from gridfas.kernels import draws
from gridfas.kernels.batch import Batch, Saving
from gridfas.kernels.events import draw_first_clocks, fire_with_frames, starting_patch
from gridfas.kernels.graph import GraphKernel, links_of
from gridfas.kernels.graph_sweep import Arcs, Waiting, fire_ready
from gridfas.kernels.patch import Patch
from gridfas.kernels.queue import drain_queue


class GraphEventKernel(GraphKernel):
    def _keys(self, region: Subgraph) -> np.ndarray:
        return draws.node_keys(self.seed, region.nodes[: region.size].astype(np.uint64))

    def start(self, region: Subgraph, state: dict[str, np.ndarray]) -> Patch:
        cells = (tuple(self._copies(state).values()), (), links_of(region))
        clock = draw_first_clocks(self.compiler, cells, self._keys(region), np.arange(region.size))
        return starting_patch(clock, state, [field.name for field in self.rule.changing], self.timeline)

    def _stop(self, clock: np.ndarray, budget: int) -> float:
        """No node gets further ahead of the tile than its share of the window.

        An isolated node would otherwise run to the end at once, and every saved state would travel with it.
        """
        least = float(clock.min())
        lead = max(0.9 * budget / len(clock), 1.0) / self.rule.pace  # a little less, so that all get there
        return min(max(least + lead, float(np.nextafter(least, np.inf))), self.timeline.until)

    def advance(self, region: Subgraph, patch: Patch, budget: int) -> tuple[Patch, int]:
        state, clock, keys, size = self._copies(patch.state), patch.clock.copy(), self._keys(region), region.size
        cells, kernel = (tuple(state.values()), (), links_of(region)), self.compiler.entry(fire_ready)
        waiting = Waiting.of(region.rivals, region.frozen, clock, keys, self._stop(clock, budget))
        batch, arcs = Batch.empty(), Arcs.of(region.rivals)

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, cells, clock, keys, saving, batch, waiting, arcs, budget)

        no_others = np.zeros(0, np.int64)
        events, frames = fire_with_frames(fire, patch, self.timeline, budget, size, lambda flat: flat, no_others)
        return Patch(clock, state, frames, patch.first_frame), events


class SerialGraphEventKernel(GraphEventKernel):
    def advance(self, region: Subgraph, patch: Patch, budget: int) -> tuple[Patch, int]:
        live = Patch(patch.clock.copy(), self._copies(patch.state), patch.frames, patch.first_frame)
        cells, nodes = (tuple(live.state.values()), (), links_of(region)), np.arange(region.size)
        return drain_queue(self.compiler, cells, live.clock, self._keys(region), nodes, live, self.timeline, budget)
