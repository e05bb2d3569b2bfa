"""Run a trial on some nodes of a graph."""

import numpy as np
from numpy.typing import NDArray

from gridfas.geometry.graph.network import Network
from gridfas.rules.base import Model
from gridfas.rules.rule import NEEDS_LATTICE, Rule
from gridfas.rules.trial import Trial
from gridfas.rules.trial_errors import Mistake
from gridfas.rules.trial_node import NodeGeometry, State, TrialNode
from gridfas.rules.trial_patch import Place

_TRIED_NODES = 64
_AVERAGED_NODES = 256
_MOST_NEIGHBOURS = 20_000  # that the tried nodes may have in all, or plain Python would take minutes over the hubs


class _GraphNode(TrialNode):
    """A node of a trial on a graph. It was reached along `hops` edges, of which the last has `weight`."""

    _geometry_names = ("sublattice",)
    _trial: "GraphTrial"

    def __init__(self, trial: "GraphTrial", number: int, writes: State | None, *, weight: float, hops: int = 0) -> None:
        reach = trial.reach_of_hook()
        if hops > reach:
            raise Mistake(f"this reads a node {hops} steps away, but on this graph {trial.hook} reaches only {reach}.")
        super().__init__(trial, (number,), ndim=0, distance=hops, writes=writes, geometry=NodeGeometry())
        vars(self)["weight"] = weight

    def __getattr__(self, name: str) -> object:
        if name in ("shell", "displacement") and name not in self._trial.state:
            raise Mistake(NEEDS_LATTICE.format(name))
        return super().__getattr__(name)

    @property
    def position(self) -> Place:
        """Raise a Mistake, since a graph's nodes have no coordinates."""
        raise Mistake(NEEDS_LATTICE.format("position"))

    @property
    def degree(self) -> int:
        """The number of the node's neighbours in the whole graph."""
        return int(self._trial.network.degrees[self._spot])

    def at(self, *offset: int) -> TrialNode:
        """Raise a Mistake, since a graph has no offsets."""
        raise Mistake(NEEDS_LATTICE.format("at()"))

    @property
    def neighbours(self) -> list[TrialNode]:
        """The nodes one edge away, each with the weight of its edge."""
        network = self._trial.network
        (number,) = self._spot
        starts = network.neighbours.starts
        arcs = slice(starts[number], starts[number + 1])
        others = network.neighbours.entries[arcs].tolist()
        weights = [1] * self.degree if network.weights is None else network.weights[arcs].tolist()
        return [
            _GraphNode(self._trial, other, self._writes, weight=weight, hops=self._distance + 1)
            for other, weight in zip(others, weights, strict=True)
        ]


class GraphTrial(Trial):
    """Runs a rule on a sample of a graph's nodes, spread over all weighted degrees. `state` is that of all nodes."""

    def __init__(self, model: Model, rule: Rule, network: Network, state: State) -> None:
        super().__init__(model, rule, (network.size,), state)
        self.network = network
        self._by_strength = np.argsort(network.strengths, kind="stable")

    def reach_of_hook(self) -> int:
        """Return how many steps away the running hook may read. Only an event and its rate go beyond neighbours."""
        hooks = self.rule.hooks
        if self.hook in (hooks.get("event"), hooks.get("rate")):
            return self.rule.reach
        return 1

    def _sample(self, count: int) -> NDArray[np.intp]:
        """Sort the nodes by weighted degree into `count` equal groups, and return the middle node of each."""
        size = self.network.size
        count = min(count, size)
        middles = (2 * np.arange(count) + 1) * size // (2 * count)
        return self._by_strength[middles]

    def places(self) -> list[Place]:
        """List the nodes on which the rule is tried: a sample, less the hubs that would take too long."""
        weakest = self._by_strength[0]  # it is isolated, if any node is
        nodes = np.append(weakest, self._sample(_TRIED_NODES))
        neighbours_so_far = np.cumsum(self.network.degrees[nodes])
        affordable = np.count_nonzero(neighbours_so_far <= _MOST_NEIGHBOURS)
        return [(node,) for node in nodes[: max(affordable, 1)].tolist()]

    def _typical_places(self) -> list[Place]:
        """List the nodes from which means are estimated: a sample that is spread over all weighted degrees."""
        return [(node,) for node in self._sample(_AVERAGED_NODES).tolist()]

    def _node(self, place: Place, writes: State | None = None) -> TrialNode:
        """Make the graph's node that a hook is given. Its assignments go to `writes`; without that, it allows none."""
        weight = 1 if self.network.weights is None else 1.0  # of the type that it has in compiled code
        return _GraphNode(self, place[0], writes, weight=weight)
