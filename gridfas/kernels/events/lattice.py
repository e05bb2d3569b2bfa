"""Start and advance a tile of an event model on a lattice."""

from typing import Any

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.kernels.events.batch import Batch, Saving
from gridfas.kernels.events.frames import draw_first_clocks, fire_with_frames, starting_data
from gridfas.kernels.events.serial import drain_queue
from gridfas.kernels.events.sweep import Scan, key_recipe, sweep
from gridfas.kernels.lattice import LatticeKernel
from gridfas.kernels.padded_tile import FLAGS, PaddedTile
from gridfas.kernels.tile_data import TileData
from gridfas.rules.compiled import draws


class EventKernel(LatticeKernel):
    def _cells(self, tile: PaddedTile, state: dict[str, np.ndarray]) -> Any:
        return (self._lay(tile, state), (), self._links(tile))

    def _state(self, tile: PaddedTile, cells: Any) -> dict[str, np.ndarray]:
        return {field.name: tile.nodes(flat) for field, flat in zip(self.rule.fields, cells[0], strict=True)}

    def start(self, box: Box, state: dict[str, np.ndarray]) -> TileData:
        tile, keys = (
            PaddedTile(self.grid, box, self.rule.rim),
            draws.node_keys(self.seed, self.grid.node_ids(box)),
        )
        clock = draw_first_clocks(self.compiler, self._cells(tile, state), keys, tile.indices(tile.everything))
        return starting_data(clock, state, [field.name for field in self.rule.changing], self.timeline)

    def advance(self, box: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        tile = PaddedTile(self.grid, box, self.rule.rim)
        cells, clock = self._cells(tile, data.state), tile.lay(data.clock, beyond=np.inf)
        scan = Scan.of(tile, clock, cells[2][FLAGS], self.timeline.until, self.rule.moore, budget)
        kernel, keys, batch = self.compiler.entry(sweep), key_recipe(tile, self.seed), Batch.empty()

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, cells, clock, keys, saving, batch, scan, budget)

        written = tile.flat_offsets(self.rule.write_reach, self.rule.moore)
        events, frames = fire_with_frames(fire, data, self.timeline, budget, tile.cells, tile.nodes, written)
        return TileData(tile.nodes(clock), self._state(tile, cells), frames, data.first_frame), events


class SerialEventKernel(EventKernel):
    def advance(self, box: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        tile = PaddedTile(self.grid, box, self.rule.rim)
        cells, clock = self._cells(tile, data.state), tile.lay(data.clock)
        keys = tile.lay(draws.node_keys(self.seed, self.grid.node_ids(box)))
        live = TileData(tile.nodes(clock), self._state(tile, cells), data.frames, data.first_frame)
        nodes = tile.indices(tile.everything)
        return drain_queue(self.compiler, cells, clock, keys, nodes, live, self.timeline, budget)
