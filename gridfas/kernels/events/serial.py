"""The serial reference for thinning: one global queue, earliest (clock, node key) first.

Every node is in a binary heap. The root fires, draws its next clock, and sinks to its place. At each frame's time the
whole state is copied. This shares an event's draws and rule with the tiled kernels, and none of their ways to order
events or to fill frames.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.tiling import RegionT
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.firing import BAD_WAIT, make_firing
from gridfas.kernels.tile_data import Array, TileData
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, bits_of, mix, uniform


def run_queue(compiler: Compiler) -> Any:
    """Build the kernel that fires the earliest node, again and again."""
    as_model = compiler.model_maker()
    fire = make_firing(compiler).fire
    next_clock = make_firing(compiler).next_clock

    @compiler.inline
    def precedes(clock: Array, keys: Array, a: int, b: int) -> bool:
        """Tell whether node `a` fires before node `b`."""
        return clock[a] < clock[b] or (clock[a] == clock[b] and keys[a] < keys[b])

    @compiler.inline
    def sink_root(clock: Array, keys: Array, heap: Array) -> None:
        """Move the heap's root down to its place, after its clock has moved on."""
        node = heap[0]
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

    @compiler.inline
    def kernel(constants: Any, cells: Any, clock: Array, keys: Array, heap: Array, stop: float, budget: int) -> int:
        """Fire every event before `stop`, or `budget` of them, and count them. `heap` is a min-heap of nodes."""
        model = as_model(constants)
        events = 0
        while clock[heap[0]] < stop and events < budget:
            node = heap[0]
            now = clock[node]
            seed = mix(keys[node] ^ bits_of(now))
            fire(model, cells, node, now, seed, uniform(mix(seed + GAMMA)))
            clock[node] = next_clock(model, cells, node, now, seed)
            if clock[node] - clock[node] != 0:  # NaN or infinite
                raise RunError(BAD_WAIT)
            events += 1
            sink_root(clock, keys, heap)
        return events

    return kernel


class SerialEventKernel(ThinningKernel[RegionT]):
    """The serial reference of thinning, on a lattice or a graph. Its one tile holds all the nodes."""

    def advance(self, region: RegionT, data: TileData, budget: int) -> tuple[TileData, int]:
        """Fire events in order until the run ends or `budget` is spent. Return the new data and the events done."""
        laid = self.lay_out(region, data.state)
        clock = laid.flat(data.clock)
        keys = laid.flat(self.space.node_keys(region, self.seed))
        nodes = laid.indices.ravel()
        heap = nodes[np.lexsort((keys[nodes], clock[nodes]))]  # a sorted array is a heap
        kernel = self.compiler.entry(run_queue)

        def run(stop: float, budget: int) -> tuple[int, bool]:
            """Fire events up to `stop`. Return their count, and whether it was reached."""
            events = kernel(self.compiler.constants, laid.cells, clock, keys, heap, stop, budget)
            return events, clock[heap[0]] >= stop

        live = TileData(laid.nodes(clock), laid.state(self.rule), data.frames, data.first_frame)
        return run_from_frame_to_frame(run, live, self.timeline, budget)


def run_from_frame_to_frame(
    run: Callable[[float, int], tuple[int, bool]], live: TileData, timeline: Timeline, budget: int
) -> tuple[TileData, int]:
    """Run to each frame's time in turn, and copy the state there. Return the new data and the events done.

    `run(stop, budget)` returns its events and whether it got to `stop`. `live` is a view of what it changes.
    """
    events, _ = run(0.0, 0)  # compiles, even if no frame is left
    finished = timeline.frames_before(live.clock.min())
    frames = {name: list(stack[: finished - live.first_frame]) for name, stack in live.frames.items()}
    for mark in timeline.marks[finished:]:
        fired, arrived = run(mark, budget - events)
        events += fired
        if not arrived:
            break
        for name, states in frames.items():
            states.append(live.state[name].copy())
    stacks = {}
    for name, states in frames.items():
        stacks[name] = np.array(states, live.state[name].dtype).reshape(-1, *live.clock.shape)
    return TileData(live.clock, live.state, stacks, live.first_frame), events
