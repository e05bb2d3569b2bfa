"""Advance a tile of an event model on a lattice, by thinning."""

import numpy as np

from gridfas.geometry.lattice.boxes import Box
from gridfas.kernels.events.base import ThinningKernel
from gridfas.kernels.events.batch import Batch, Saving
from gridfas.kernels.events.scan_plan import Scan
from gridfas.kernels.events.surroundings import Surroundings
from gridfas.kernels.events.sweep import sweep
from gridfas.kernels.lattice.kernel import LatticeKernel
from gridfas.kernels.tile_data import TileData


class EventKernel(ThinningKernel, LatticeKernel):
    """Sweeps a tile for the nodes that no conflicting clock precedes, and fires them in batches."""

    def advance(self, box: Box, data: TileData, budget: int) -> tuple[TileData, int]:
        tile, laid = self._tile(box), self.lay_out(box, data.state)
        clock = tile.lay(data.clock, beyond=np.inf)
        scan = Scan.of(tile, laid, clock, self.timeline.until, self.rule, budget)
        kernel, near, batch = (
            self.compiler.entry(sweep),
            Surroundings.on_lattice(tile, self.rule, self.seed),
            Batch.empty(),
        )

        def fire(saving: Saving, budget: int) -> tuple[int, bool]:
            return kernel(self.compiler.constants, laid.cells, clock, near.keys, saving, batch, scan, budget)

        events, frames = self._fire_with_frames(fire, data, budget, laid, near.written)
        return TileData(tile.nodes(clock), laid.state(self.rule), frames, data.first_frame), events
