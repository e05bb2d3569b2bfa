"""What event models and stencils share on a lattice."""

from typing import Any

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid, Slices
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.base import Kernel, State
from gridfas.kernels.lattice_topology import LatticeTopology
from gridfas.kernels.observe import sum_observables
from gridfas.kernels.padded_tile import PaddedTile
from gridfas.rules.rule import Rule


class LatticeKernel(Kernel):
    """`has_seams` says whether some periodic axis is not cut; without one, neighbours need no table."""

    def __init__(self, rule: Rule, grid: Grid, seed: int, timeline: Timeline, has_seams: bool) -> None:
        self.grid, self.topology = grid, LatticeTopology.of(grid, rule, has_seams)
        super().__init__(rule, self.topology, seed, timeline)

    def _few_nodes(self) -> Box:
        return Box((0,) * self.grid.ndim, tuple(min(size, 2) for size in self.grid.shape))

    def _lay(self, tile: PaddedTile, state: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        return tuple(tile.lay(state[field.name], field.name) for field in self.rule.fields)

    def _links(self, tile: PaddedTile) -> tuple[Any, ...]:
        return tile.links(self.topology.folded, self.rule.is_stencil)

    def _refresh(self, tile: PaddedTile, fields: tuple[np.ndarray, ...]) -> None:
        """Bring ghosts up to date with the nodes."""

    def observe(self, box: Box, part: Slices, state: State, frames: State, times: np.ndarray) -> np.ndarray:
        tile = PaddedTile(self.grid, box, self.rule.rim)
        fields, links = self._lay(tile, state), self._links(tile)
        rows = tile.indices((*part[:-1], slice(part[-1].start, part[-1].start + 1)))
        length = part[-1].stop - part[-1].start
        views = {field.name: tile.nodes(flat) for field, flat in zip(self.rule.fields, fields, strict=True)}
        sums, kernel = (
            np.zeros((len(times), len(self.rule.observables))),
            self.compiler.entry(sum_observables),
        )
        for frame, time in enumerate(times):
            for name, stack in frames.items():
                views[name][...] = stack[frame]
            self._refresh(tile, fields)
            kernel(self.compiler.constants, (fields, (), links), time, rows, length, sums[frame])
        return sums
