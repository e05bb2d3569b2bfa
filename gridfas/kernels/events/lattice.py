"""Start and advance a patch of an event model on a lattice."""

from typing import Any

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.kernels.events.batch import Batch, Saving
from gridfas.kernels.events.frames import draw_first_clocks, fire_with_frames, starting_patch
from gridfas.kernels.events.serial import drain_queue
from gridfas.kernels.events.sweep import Scan, key_recipe, sweep
from gridfas.kernels.lattice import LatticeKernel
from gridfas.kernels.padded_tile import FLAGS, Canvas
from gridfas.kernels.tile_data import Patch
from gridfas.rules.compiled import draws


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
        scan = Scan.of(canvas, clock, cells[2][FLAGS], self.timeline.until, self.rule.moore, budget)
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
