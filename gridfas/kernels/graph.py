"""What event models and stencils share on a graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.core import cgutils

from gridfas.geometry.graph.network import INDEX, Subgraph
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.base import Kernel, State
from gridfas.kernels.laid_out import LaidOut
from gridfas.rules.compiled.draws import node_keys, seed_key
from gridfas.rules.compiled.faults import I64
from gridfas.rules.compiled.node_type import EVENT, RATE, EmittedNode
from gridfas.rules.rule import Rule

_STARTS, _NEIGHBOURS, _DEGREES, _WEIGHTS, NUMBERS = range(5)


def links_of(region: Subgraph) -> tuple[np.ndarray, ...]:
    """What `GraphTopology` reads."""
    return (region.starts, region.neighbours, region.degrees, region.weights, region.nodes)


@dataclass(frozen=True)
class GraphTopology:
    """Neighbours are the entries of a node's row.

    A tile has the rows of all that its events reach. Other hooks may run on a node whose neighbours have none.
    """

    weighted: bool
    ndim: int = 0
    crystal: None = None
    folded: bool = False
    has_gaps: bool = False

    def place(self, emitted: EmittedNode) -> list[Any]:
        return [emitted.builder.zext(emitted.link(NUMBERS, emitted.node.index), I64)]

    def sublattice(self, emitted: EmittedNode) -> Any:
        return I64(0)

    def home(self, emitted: EmittedNode) -> Any:
        return emitted.node.index

    def outside(self, emitted: EmittedNode) -> Any:
        return cgutils.false_bit

    missing = loses_writes = outside

    def directions(self, emitted: EmittedNode) -> Any:
        return emitted.builder.zext(emitted.link(_DEGREES, emitted.node.index), I64)

    def neighbour(self, emitted: EmittedNode, direction: Any) -> EmittedNode:
        builder, other = emitted.builder, emitted.copy()
        other.node.hops = builder.add(emitted.node.hops, I64(1))
        reach = emitted.rule.reach if emitted.kind.role in (EVENT, RATE) else 1
        other.refuse_beyond(reach, "reads a node")  # before the row is read: this node may have none
        arc = builder.add(builder.zext(emitted.link(_STARTS, emitted.node.index), I64), direction)
        other.node.index = builder.zext(emitted.link(_NEIGHBOURS, arc), I64)
        if self.weighted:
            other.node.weight = emitted.link(_WEIGHTS, arc)
        return other

    def shifted(self, *_: Any) -> Any:
        raise AssertionError("what needs a lattice is refused while the rule is being typed")

    shell = displacement = shifted


class GraphKernel(Kernel):
    """A kernel whose tiles are parts of a graph. `name` gives the user's id of a node's number."""

    def __init__(
        self, rule: Rule, weighted: bool, seed: int, timeline: Timeline, name: Callable[[int], object] = int
    ) -> None:
        self._name = name
        super().__init__(rule, GraphTopology(weighted), seed, timeline, lambda place: repr(name(place[0])))

    def node_keys(self, region: Subgraph) -> np.ndarray:
        return node_keys(self.seed, region.nodes[: region.size].astype(np.uint64))

    def key_recipe(self, region: Subgraph) -> tuple[Any, ...]:
        return (region.nodes, seed_key(self.seed))

    def _few_nodes(self) -> Subgraph:
        nodes, degrees, starts, neighbours = (np.array(each, INDEX) for each in ([0, 1], [1, 1], [0, 1, 2], [1, 0]))
        return Subgraph(2, nodes, degrees, starts, neighbours, np.ones(2), np.zeros(2, bool))

    def lay_out(self, region: Subgraph, state: State) -> LaidOut:
        fields = tuple(np.array(state[field.name], field.dtype) for field in self.rule.fields)
        return LaidOut(fields, links_of(region), lambda flat: flat, region.size, np.array(0), region.size)

    def free_nodes(self, region: Subgraph) -> np.ndarray:
        return ~region.frozen

    def least_nearby(self, region: Subgraph, values: np.ndarray) -> np.ndarray:
        starts, conflicts = region.conflicts
        linked, least = np.flatnonzero(np.diff(starts)), values.copy()
        if len(linked):  # only a frozen node has conflicts beyond the tile, so any value may stand for those
            nearby = np.minimum.reduceat(values.take(conflicts, mode="clip"), starts[linked].astype(np.intp))
            least[linked] = np.minimum(least[linked], nearby)
        return least
