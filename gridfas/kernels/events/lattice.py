"""Advance a tile of an event model on a lattice, by thinning."""

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.batch import Batch, Saving
from gridfas.kernels.events.sweep import Scan, sweep
from gridfas.kernels.lattice import LatticeKernel
from gridfas.kernels.lattice_keys import key_recipe
from gridfas.kernels.padded_tile import FLAGS
from gridfas.kernels.tile_data import TileData


class EventKernel(ThinningKernel, LatticeKernel):
    """Sweeps a tile for the nodes that no conflicting clock precedes, and fires them in batches."""

    def advance(self, box: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        tile, laid = self._tile(box), self.lay_out(box, data.state)
        clock = tile.lay(data.clock, beyond=np.inf)
        scan = Scan.of(tile, clock, laid.links[FLAGS], self.timeline.until, self.rule.moore, budget)
        kernel, keys, batch = self.compiler.entry(sweep), key_recipe(tile, self.seed), Batch.empty()

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, laid.cells, clock, keys, saving, batch, scan, budget)

        written = tile.flat_offsets(self.rule.write_reach, self.rule.moore)
        events, frames = self._fire_with_frames(fire, data, budget, laid, written)
        return TileData(tile.nodes(clock), laid.state(self.rule), frames, data.first_frame), events
