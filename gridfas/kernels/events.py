"""Start and advance a patch of an event model on a lattice."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.boxes import Box
from gridfas.kernels import draws
from gridfas.kernels.batch import Batch, Saving
from gridfas.kernels.canvas import Canvas
from gridfas.kernels.compiler import Compiler
from gridfas.kernels.firing import BAD_WAIT, first_clocks
from gridfas.kernels.lattice import LatticeKernel
from gridfas.kernels.patch import Patch
from gridfas.kernels.queue import drain_queue
from gridfas.kernels.sweep import Scan, key_recipe, sweep
from gridfas.timeline import Timeline


def draw_first_clocks(compiler: Compiler, cells: Any, keys: np.ndarray, indices: np.ndarray) -> np.ndarray:
    clock = np.zeros(keys.shape)
    if not compiler.rule.starts_at_zero:
        compiler.entry(first_clocks)(compiler.constants, cells, keys.ravel(), indices, clock.ravel())
    if not np.all((clock >= 0) & (clock < np.inf)):
        raise RunError(BAD_WAIT)
    return clock


def starting_patch(clock: np.ndarray, state: dict[str, np.ndarray], changing: list[str], timeline: Timeline) -> Patch:
    count = timeline.frames_before(clock.max())
    return Patch(clock, state, {name: np.broadcast_to(state[name], (count, *clock.shape)) for name in changing}, 0)


def fire_with_frames(
    fire: Callable[[Saving, int], tuple[int, bool]],
    patch: Patch,
    timeline: Timeline,
    budget: int,
    cells: int,
    nodes: Callable[[np.ndarray], np.ndarray],
    written: np.ndarray,
) -> tuple[int, dict[str, np.ndarray]]:
    """Call `fire` until it is done, giving it more frames when it asks. Returns events and frames."""
    marks = np.append(timeline.marks[patch.first_frame :], np.inf)
    per_time = 1 / timeline.every if timeline.every else 0.0
    irregular = min((stop for stop in timeline.stops if stop >= marks[0]), default=np.inf)
    first = int(marks[0] * per_time) - 1 if len(marks) > 1 else 0
    frames, events, done = patch.frames, 0, False
    room = patch.frame_count if frames else len(marks)
    while not done:
        room = min(2 * room + 4, len(marks) - 1)
        stacks = {name: np.zeros((room, cells), stack.dtype) for name, stack in frames.items()}
        for name, stack in frames.items():
            nodes(stacks[name])[: len(stack)] = stack
        saving = Saving(tuple(stacks.values()), marks, room, per_time, first, irregular, written)
        fired, done = fire(saving, budget - events)
        frames, events = {name: nodes(stack) for name, stack in stacks.items()}, events + fired
    return events, frames


class EventKernel(LatticeKernel):
    def _cells(self, canvas: Canvas, state: dict[str, np.ndarray]) -> Any:
        return (self._lay(canvas, state), (), self._links(canvas))

    def _state(self, canvas: Canvas, cells: Any) -> dict[str, np.ndarray]:
        return {field.name: canvas.nodes(flat) for field, flat in zip(self.rule.fields, cells[0], strict=True)}

    def start(self, box: Box, state: dict[str, np.ndarray]) -> Patch:
        canvas, keys = (
            Canvas(self.grid, box, self.rule.rim),
            draws.node_keys(self.seed, self.grid.node_ids(box)),
        )
        clock = draw_first_clocks(self.compiler, self._cells(canvas, state), keys, canvas.indices(canvas.everything))
        return starting_patch(clock, state, [field.name for field in self.rule.changing], self.timeline)

    def advance(self, box: Box, patch: Patch, budget: int) -> tuple[Patch, int]:
        canvas = Canvas(self.grid, box, self.rule.rim)
        cells, clock = self._cells(canvas, patch.state), canvas.lay(patch.clock, beyond=np.inf)
        scan = Scan.of(canvas, clock, self.timeline.until, self.rule.moore, budget)
        kernel, keys, batch = self.compiler.entry(sweep), key_recipe(canvas, self.seed), Batch.empty()

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, cells, clock, keys, saving, batch, scan, budget)

        written = canvas.flat_offsets(self.rule.write_reach, self.rule.moore)
        events, frames = fire_with_frames(fire, patch, self.timeline, budget, canvas.cells, canvas.nodes, written)
        return Patch(canvas.nodes(clock), self._state(canvas, cells), frames, patch.first_frame), events


class SerialEventKernel(EventKernel):
    def advance(self, box: Box, patch: Patch, budget: int) -> tuple[Patch, int]:
        canvas = Canvas(self.grid, box, self.rule.rim)
        cells, clock = self._cells(canvas, patch.state), canvas.lay(patch.clock)
        keys = canvas.lay(draws.node_keys(self.seed, self.grid.node_ids(box)))
        live = Patch(canvas.nodes(clock), self._state(canvas, cells), patch.frames, patch.first_frame)
        nodes = canvas.indices(canvas.everything)
        return drain_queue(self.compiler, cells, clock, keys, nodes, live, self.timeline, budget)
