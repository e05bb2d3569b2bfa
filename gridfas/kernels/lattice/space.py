"""What event models and stencils share on a lattice."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.base import Kernel, State
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.lattice.keys import key_recipe
from gridfas.kernels.lattice.padded_tile import FLAGS, PaddedTile
from gridfas.kernels.lattice.topology import LatticeTopology
from gridfas.rules.compiled.draws import node_keys
from gridfas.rules.rule import Rule


class LatticeKernel(Kernel):
    """A kernel whose tiles are boxes of a lattice.

    `has_seams` says whether some periodic axis is not cut; without one, neighbours need no table.
    """

    def __init__(self, rule: Rule, grid: Grid, seed: int, timeline: Timeline, has_seams: bool) -> None:
        self.grid, self.topology = grid, LatticeTopology.of(grid, rule, has_seams)
        super().__init__(rule, self.topology, seed, timeline)

    def _tile(self, box: Box) -> PaddedTile:
        return PaddedTile(self.grid, box, self.rule.rim)

    def _few_nodes(self) -> Box:
        return Box((0,) * self.grid.ndim, self.grid.whole_cells(min(size, 2) for size in self.grid.shape))

    def _lay(self, tile: PaddedTile, state: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        return tuple(tile.lay(state[field.name], field.name) for field in self.rule.fields)

    def _links(self, tile: PaddedTile) -> tuple[Any, ...]:
        return tile.links(self.topology.folded, self.rule.is_stencil)

    def _refresh(self, tile: PaddedTile, fields: tuple[np.ndarray, ...]) -> None:
        """Bring ghosts up to date with the nodes."""

    def node_keys(self, box: Box) -> np.ndarray:
        return node_keys(self.seed, self.grid.node_ids(box))

    def key_recipe(self, box: Box) -> tuple[Any, ...]:
        return key_recipe(self._tile(box), self.seed)

    def lay_out(self, box: Box, state: State) -> LaidOut:
        tile, folded = self._tile(box), self.topology.folded
        fields, links = self._lay(tile, state), self._links(tile)
        row_starts = tile.indices((*tile.everything[:-1], slice(0, 1))).reshape(box.shape[:-1])
        laid = LaidOut(fields, links, tile.nodes, tile.cells, row_starts, box.shape[-1])
        if folded and self.rule.is_stencil:
            self._refresh(tile, fields)
            return replace(laid, refresh=lambda flat: self._refresh(tile, (flat,)))
        return replace(laid, edge_flags=links[FLAGS]) if folded else laid

    def free_nodes(self, box: Box) -> np.ndarray:
        free = np.zeros(box.shape, bool)
        free[self._tile(box).interior] = True
        return free

    def least_nearby(self, box: Box, values: np.ndarray) -> np.ndarray:
        tile = self._tile(box)
        if self.grid.sublattices > 1:
            values = np.broadcast_to(values.min(axis=-1, keepdims=True), values.shape)
        for axis in (axis for axis in range(self.grid.axes) for _ in range(self.rule.rim)):
            before = np.moveaxis(values, axis, 0)
            least = np.moveaxis(values := values.copy(), axis, 0)
            np.minimum(least[1:], before[:-1], out=least[1:])
            np.minimum(least[:-1], before[1:], out=least[:-1])
            if tile.is_seam(axis):
                least[[0, -1]] = np.minimum(least[[0, -1]], before[[-1, 0]])
        return values
