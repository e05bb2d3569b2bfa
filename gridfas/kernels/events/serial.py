"""The serial reference for event models: one global queue, earliest (clock, node key) first."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.tiling import Region
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.firing import BAD_WAIT, make_firing
from gridfas.kernels.graph import GraphKernel
from gridfas.kernels.lattice.kernel import LatticeKernel
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, bits_of, mix, uniform


def run_queue(compiler: Compiler) -> Any:
    """The kernel that fires the earliest node, again and again."""
    as_model, (*_, next_clock, fire) = compiler.model_maker(), make_firing(compiler)

    @compiler.inline
    def precedes(clock: Array, keys: Array, a: int, b: int) -> bool:
        return clock[a] < clock[b] or (clock[a] == clock[b] and keys[a] < keys[b])

    @compiler.inline
    def kernel(constants: Any, cells: Any, clock: Array, keys: Array, heap: Array, stop: float, budget: int) -> int:
        """Fire every event before `stop`, or `budget` of them. `heap` is a binary min-heap of nodes."""
        model, events = as_model(constants), 0
        while clock[heap[0]] < stop and events < budget:
            node = heap[0]
            now = clock[node]
            seed = mix(keys[node] ^ bits_of(now))
            fire(model, cells, node, now, seed, uniform(mix(seed + GAMMA)))
            clock[node] = next_clock(model, cells, node, now, seed)
            if clock[node] - clock[node] != 0:
                raise RunError(BAD_WAIT)
            events += 1

            parent = 0
            while 2 * parent + 1 < len(heap):
                child = 2 * parent + 1
                if child + 1 < len(heap) and precedes(clock, keys, heap[child + 1], heap[child]):
                    child += 1
                if precedes(clock, keys, node, heap[child]):
                    break
                heap[parent] = heap[child]
                parent = child
            heap[parent] = node
        return events

    return kernel


class _Serial(ThinningKernel):
    def advance(self, region: Region, data: TileData, budget: int) -> tuple[TileData, int]:
        laid, kernel = self.lay_out(region, data.state), self.compiler.entry(run_queue)
        clock, keys, nodes = laid.flat(data.clock), laid.flat(self.node_keys(region)), laid.indices.ravel()
        heap = nodes[np.lexsort((keys[nodes], clock[nodes]))]

        def run(stop: float, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, laid.cells, clock, keys, heap, stop, budget), clock[heap[0]] >= stop

        live = TileData(laid.nodes(clock), laid.state(self.rule), data.frames, data.first_frame)
        return run_from_frame_to_frame(run, live, self.timeline, budget)


class SerialEventKernel(_Serial, LatticeKernel):
    """The serial reference of thinning on a lattice."""


class SerialGraphEventKernel(_Serial, GraphKernel):
    """The serial reference of thinning on a graph."""


def run_from_frame_to_frame(
    run: Callable[[float, int], tuple[int, bool]], live: TileData, timeline: Timeline, budget: int
) -> tuple[TileData, int]:
    """Run to each frame's time in turn, and copy the state there.

    `run(stop, budget)` returns its events and whether it got to `stop`. `live` is a view of what it changes.
    """
    events, _ = run(0.0, 0)  # compiles, even if no frame is left
    saved = timeline.frames_before(live.clock.min())
    frames = {name: list(stack[: saved - live.first_frame]) for name, stack in live.frames.items()}
    for mark in timeline.marks[saved:]:
        fired, arrived = run(mark, budget - events)
        events += fired
        if not arrived:
            break
        for name, stack in frames.items():
            stack.append(live.state[name].copy())
    stacks = {
        name: np.array(stack, live.state[name].dtype).reshape(-1, *live.clock.shape) for name, stack in frames.items()
    }
    return TileData(live.clock, live.state, stacks, live.first_frame), events
