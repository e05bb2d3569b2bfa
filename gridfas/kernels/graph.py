"""A graph as kernels see it: a tile's arrays, and how compiled code gets from a node to its neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.core import cgutils

from gridfas.geometry.graph.network import INDEX, Subgraph
from gridfas.kernels.laid_out import LaidOut
from gridfas.kernels.relations import KeyRecipe, Relations
from gridfas.kernels.space import KernelSpace
from gridfas.kernels.tile_data import State
from gridfas.rules.compiled.draws import node_keys, seed_key
from gridfas.rules.compiled.faults import I64
from gridfas.rules.compiled.node_type import EVENT, RATE, EmittedNode
from gridfas.rules.rule import Rule

_STARTS, _NEIGHBOURS, _DEGREES, _WEIGHTS, _NUMBERS = range(5)  # the slots of `links_of`


def links_of(region: Subgraph) -> tuple[np.ndarray, ...]:
    """Return the arrays of a region that `GraphTopology` reads."""
    return (region.starts, region.neighbours, region.degrees, region.weights, region.nodes)


@dataclass(frozen=True)
class GraphTopology:
    """Emits the LLVM instructions that lead from a node of a graph to others. Neighbours are the entries of its row.

    A tile has the rows of all that its events reach. Other hooks may run on a node whose neighbours have none.
    """

    weighted: bool
    ndim: int = 0
    crystal: None = None
    folded: bool = False
    has_gaps: bool = False

    def place(self, emitted: EmittedNode) -> list[Any]:
        """Emit the node's number in the whole graph."""
        number = emitted.link(_NUMBERS, emitted.node.index)
        return [emitted.builder.zext(number, I64)]

    def sublattice(self, emitted: EmittedNode) -> Any:
        """Emit 0, since a graph has no sublattices."""
        return I64(0)

    def home(self, emitted: EmittedNode) -> Any:
        """Emit the node's own index, since a graph has no ghosts."""
        return emitted.node.index

    def outside(self, emitted: EmittedNode) -> Any:
        """Emit false, since a graph has no walls."""
        return cgutils.false_bit

    missing = loses_writes = outside

    def directions(self, emitted: EmittedNode) -> Any:
        """Emit the node's degree."""
        degree = emitted.link(_DEGREES, emitted.node.index)
        return emitted.builder.zext(degree, I64)

    def neighbour(self, emitted: EmittedNode, direction: Any) -> EmittedNode:
        """Emit the node that is entry number `direction` in this node's row."""
        builder = emitted.builder
        other = emitted.copy()
        other.node.hops = builder.add(emitted.node.hops, I64(1))
        reach = emitted.rule.reach if emitted.kind.role in (EVENT, RATE) else 1
        other.refuse_beyond(reach, "reads a node")  # before the row is read: this node may have none
        row_start = builder.zext(emitted.link(_STARTS, emitted.node.index), I64)
        arc = builder.add(row_start, direction)
        other.node.index = builder.zext(emitted.link(_NEIGHBOURS, arc), I64)
        if self.weighted:
            other.node.weight = emitted.link(_WEIGHTS, arc)
        return other

    def shifted(self, *_: Any) -> Any:
        """Fail, since only a lattice has offsets, shells and displacements."""
        raise AssertionError("what needs a lattice is refused while the rule is being typed")

    shell = displacement = shifted


class GraphKernelSpace(KernelSpace[Subgraph]):
    """The space of a kernel whose tiles are parts of a graph. `user_id` gives the user's id for a node's number."""

    def __init__(self, rule: Rule, weighted: bool, user_id: Callable[[int], object] = int) -> None:
        self.rule = rule
        self.topology = GraphTopology(weighted)
        self._user_id = user_id

    def lay_out(self, region: Subgraph, state: State) -> LaidOut:
        """Copy a region's fields. They are flat already, and make one row with no ghosts."""
        return LaidOut(
            fields=tuple(np.array(state[field.name], field.dtype) for field in self.rule.fields),
            links=links_of(region),
            nodes=lambda flat: flat,
            size=region.size,
            row_starts=np.array(0),
            row_length=region.size,
        )

    def node_keys(self, region: Subgraph, seed: int) -> np.ndarray:
        """Return the key of each node of a region, from its number in the whole graph."""
        return node_keys(seed, region.nodes[: region.size].astype(np.uint64))

    def key_recipe(self, region: Subgraph, seed: int) -> KeyRecipe:
        """Return the nodes' numbers, and the part of a key that comes from the seed."""
        return (region.nodes, seed_key(seed))

    def relations(self, region: Subgraph, seed: int) -> Relations:
        """Return the relations of a region's nodes, each with a row for every node."""
        neighbours = (region.starts, region.neighbours)
        conflicts = (region.conflicts.starts, region.conflicts.entries)
        # Where conflicts reach further than one step no edge has a direction, so a node's neighbours read it in turn.
        only_neighbours_read = self.rule.reach == 1 and self.rule.conflict_reach > 1
        return Relations(
            written=neighbours,
            readers=neighbours if only_neighbours_read else conflicts,
            conflicts=conflicts,
            keys=self.key_recipe(region, seed),
            rows=(0,),
            wider_rows=(0,),
        )

    def related_cells(self, region: Subgraph) -> int:
        """Count the region's nodes together with those just beyond it."""
        return len(region.nodes)

    def free_nodes(self, region: Subgraph) -> np.ndarray:
        """Mark the nodes of a tile that are not on its rim."""
        return ~region.frozen

    def least_nearby(self, region: Subgraph, values: np.ndarray) -> np.ndarray:
        """Return, for each free node, the least of its own value and those of its conflicts."""
        starts, conflicts = region.conflicts
        linked = np.flatnonzero(np.diff(starts))
        least = values.copy()
        if len(linked):
            # Only a frozen node has conflicts beyond the tile, so any value may stand for those.
            of_conflicts = values.take(conflicts, mode="clip")
            nearby = np.minimum.reduceat(of_conflicts, starts[linked].astype(np.intp))
            least[linked] = np.minimum(least[linked], nearby)
        return least

    def tiny_region(self) -> Subgraph:
        """Return a graph of two nodes and one edge."""
        return Subgraph(
            size=2,
            nodes=np.array([0, 1], INDEX),
            degrees=np.array([1, 1], INDEX),
            starts=np.array([0, 1, 2], INDEX),
            neighbours=np.array([1, 0], INDEX),
            weights=np.ones(2),
            frozen=np.zeros(2, bool),
        )

    def name_node(self, place: tuple[int, ...]) -> str:
        """Name a node by the user's id, from its number in the whole graph."""
        return repr(self._user_id(place[0]))
