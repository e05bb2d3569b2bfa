"""A lattice as kernels see it: each tile is a box, padded with ghosts and laid out flat."""

from dataclasses import replace
from functools import partial

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid, offsets
from gridfas.kernels.laid_out import FlatFields, LaidOut, LinkTables
from gridfas.kernels.lattice.keys import LatticeKeyRecipe, key_recipe
from gridfas.kernels.lattice.padded_tile import PaddedTile
from gridfas.kernels.lattice.topology import LatticeTopology
from gridfas.kernels.relations import Relation, Relations
from gridfas.kernels.space import KernelSpace
from gridfas.kernels.stencils.ghosts import refresh_ghosts
from gridfas.kernels.tile_data import State
from gridfas.rules.compiled.draws import node_keys
from gridfas.rules.rule import Rule


class LatticeKernelSpace(KernelSpace[Box]):
    """The space of a kernel whose tiles are boxes of a lattice.

    `has_seams` says whether some periodic axis is not cut. With no seam and no wall, neighbours need no table.
    """

    def __init__(self, rule: Rule, grid: Grid, has_seams: bool) -> None:
        self.rule = rule
        self.grid = grid
        self.topology = LatticeTopology.of(grid, rule, has_seams)

    def padded(self, box: Box, nodes_aligned: bool = False) -> PaddedTile:
        """Return a box with as many ghosts around it as the rule needs."""
        return PaddedTile(self.grid, box, self.rule.rim, nodes_aligned)

    def flat_fields(self, tile: PaddedTile, state: State) -> FlatFields:
        """Copy each field into a flat array, in which only the ghosts of fixed walls are filled."""
        return tuple(tile.lay(state[field.name], field.name) for field in self.rule.fields)

    def links(self, tile: PaddedTile) -> LinkTables:
        """Return the tables that the topology reads in a tile."""
        return tile.links(folded=self.topology.folded, is_stencil=self.rule.is_stencil)

    def lay_out(self, region: Box, state: State) -> LaidOut:
        """Copy a box's fields into flat arrays. A stencil's ghosts are filled, while events find theirs by tables."""
        tile = self.padded(region)
        first_column = (*tile.everything[:-1], slice(0, 1))
        laid = LaidOut(
            fields=self.flat_fields(tile, state),
            links=self.links(tile),
            nodes=tile.nodes,
            size=tile.cells,
            row_starts=tile.indices(first_column).reshape(region.shape[:-1]),
            row_length=region.shape[-1],
        )
        if not self.topology.folded:
            return laid
        if not self.rule.is_stencil:
            return replace(laid, edge_flags=tile.flags)
        for flat in laid.fields:
            refresh_ghosts(tile, flat)
        return replace(laid, refresh=partial(refresh_ghosts, tile))

    def node_keys(self, region: Box, seed: int) -> np.ndarray:
        """Return the key of each node of a box, from its number in the whole lattice."""
        return node_keys(seed, self.grid.node_ids(region))

    def key_recipe(self, region: Box, seed: int) -> LatticeKeyRecipe:
        """Return the numbers from which compiled code gets a node's key, given its flat index."""
        return key_recipe(self.padded(region), seed)

    def relations(self, region: Box, seed: int) -> Relations:
        """Return the relations of a box's nodes, each with a row of flat offsets for every sublattice."""
        tile = self.padded(region)
        return Relations(
            written=self._relation(tile, self.rule.write_reach),
            readers=self._relation(tile, self.rule.reach),
            conflicts=self._relation(tile, self.rule.conflict_reach),
            keys=key_recipe(tile, seed),
            rows=self._row_offsets(tile, 1),
            wider_rows=self._row_offsets(tile, 2),
        )

    def _relation(self, tile: PaddedTile, radius: int) -> Relation:
        """Return the relation of each node to the others within `radius` steps."""
        rows = tile.offsets_within(radius, self.rule.moore)
        starts = np.cumsum([0, *map(len, rows)])
        return starts, np.concatenate(rows)

    def _row_offsets(self, tile: PaddedTile, radius: int) -> tuple[int, ...]:
        """Return the flat offsets from a node to its own row and to the others within `radius` steps."""
        across = self.grid.axes - 1
        steps = offsets(across, radius, self.rule.moore)
        others = [int(np.dot(step, tile.strides[:across])) for step in steps]
        return (0, *others)

    def related_cells(self, region: Box) -> int:
        """Count the cells of a box's flat arrays."""
        return self.padded(region).cells

    def free_nodes(self, region: Box) -> np.ndarray:
        """Mark the nodes of a box that are not on its rim."""
        free = np.zeros(region.shape, bool)
        free[self.padded(region).interior] = True
        return free

    def least_nearby(self, region: Box, values: np.ndarray) -> np.ndarray:
        """Return, for each node, the least value in the cube around it that holds all its conflicts."""
        tile = self.padded(region)
        if self.grid.sublattices > 1:
            least_in_cell = values.min(axis=-1, keepdims=True)
            values = np.broadcast_to(least_in_cell, values.shape)
        for axis in range(self.grid.axes):
            for _ in range(self.rule.rim):
                values = _least_of_three(values, axis, wraps=tile.is_seam(axis))
        return values

    def tiny_region(self) -> Box:
        """Return a corner of the lattice that is at most two cells long."""
        shape = self.grid.whole_cells(min(size, 2) for size in self.grid.shape)
        return Box((0,) * self.grid.ndim, shape)

    def name_node(self, place: tuple[int, ...]) -> str:
        """Name a node by its coordinates."""
        return str(place)


def _least_of_three(values: np.ndarray, axis: int, wraps: bool) -> np.ndarray:
    """Return the least of each value and the two beside it along an axis."""
    result = values.copy()
    before = np.moveaxis(values, axis, 0)
    least = np.moveaxis(result, axis, 0)
    np.minimum(least[1:], before[:-1], out=least[1:])
    np.minimum(least[:-1], before[1:], out=least[:-1])
    if wraps:
        least[[0, -1]] = np.minimum(least[[0, -1]], before[[-1, 0]])
    return result
