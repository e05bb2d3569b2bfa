"""A `Trial` on some nodes of a graph."""

from typing import Any

import numpy as np

from gridfas.geometry.graph.network import Network
from gridfas.rules.base import Model
from gridfas.rules.rule import NEEDS_LATTICE, Rule
from gridfas.rules.trial import Mistake, Place, Trial, TrialNode

_SAMPLE = 64
_MOST_NEIGHBOURS = 20_000  # that the sample may have in all, or plain Python would take minutes over its hubs


class _GraphNode(TrialNode):
    ndim = 0

    def __init__(self, trial: "GraphTrial", node: int, weight: float, hops: int, writes: Any) -> None:
        if hops > (reach := trial.rule.reach if trial.hook in map(trial.rule.hooks.get, ("event", "rate")) else 1):
            raise Mistake(f"this reads a node {hops} steps away, but on this graph {trial.hook} reaches only {reach}.")
        vars(self).update(_trial=trial, _spot=(node,), _distance=hops, _writes=writes)
        vars(self).update(weight=weight, _geometry={"sublattice": 0})

    def __getattr__(self, name: str) -> Any:
        if name in ("shell", "displacement") and name not in self._trial.state:
            raise Mistake(NEEDS_LATTICE.format(name))
        return super().__getattr__(name)

    @property
    def position(self) -> Place:
        raise Mistake(NEEDS_LATTICE.format("position"))

    @property
    def degree(self) -> int:
        return int(self._trial.network.degrees[self._spot])

    def at(self, *offset: int) -> TrialNode:
        raise Mistake(NEEDS_LATTICE.format("at()"))

    @property
    def neighbours(self) -> list[TrialNode]:
        network, (node,) = self._trial.network, self._spot
        arcs = slice(*network.neighbours.starts[node : node + 2])
        weights = [1] * self.degree if network.weights is None else network.weights[arcs].tolist()
        pairs = zip(network.neighbours.entries[arcs].tolist(), weights, strict=True)
        return [_GraphNode(self._trial, other, weight, self._distance + 1, self._writes) for other, weight in pairs]


class GraphTrial(Trial):
    """`state` is the whole initial state. The nodes that are tried are spread over all weighted degrees."""

    def __init__(self, model: Model, rule: Rule, network: Network, state: dict[str, np.ndarray]) -> None:
        super().__init__(model, rule, (network.size,), state)
        self.network, self._ranked = network, np.argsort(network.strengths, kind="stable")

    def _spread(self, count: int) -> np.ndarray:
        count = min(count, self.network.size)
        return self._ranked[(2 * np.arange(count) + 1) * self.network.size // (2 * count)]

    def places(self) -> list[Place]:
        nodes = np.append(self._ranked[0], self._spread(_SAMPLE))  # the first is isolated, if any is
        affordable = np.cumsum(self.network.degrees[nodes]) <= _MOST_NEIGHBOURS
        return [(node,) for node in nodes[: max(affordable.sum(), 1)].tolist()]

    def _node(self, place: Place, writes: dict[str, np.ndarray] | None = None) -> TrialNode:
        return _GraphNode(self, place[0], 1 if self.network.weights is None else 1.0, 0, writes)

    def _typical_places(self) -> list[Place]:
        return [(node,) for node in self._spread(4 * _SAMPLE).tolist()]
