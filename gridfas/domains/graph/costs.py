"""How much work, memory and disk a graph's partitions mean, and how many tiles to ask for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridfas.domains.costs import Prices, Workload, nominal_prices
from gridfas.geometry.graph.cutting import Cutter
from gridfas.geometry.graph.network import Network
from gridfas.rules.rule import Rule

MAX_TILES = 4096
_EVENT_SECONDS, _EDGE_SECONDS = 3e-8, 5e-9  # an event, and each edge of its node
_STEP_EDGE_SECONDS = 1.2e-9
_PIECE_SECONDS = 5e-4
_BYTE_SECONDS = 3e-9  # to read and to write
_NODE_SECONDS = 3e-8  # to lay a node out for the kernel, in each phase
_PARTITION_SECONDS = 1e-6  # for each end of an edge
_PLANAR_GAIN = 0.3  # events per node per phase, over √(tile's nodes) / degree; fitted to geometric graphs
_LEAD = 8  # a default window, in phases' gains: the top of a tile's horizon fits below that
_EASY_TASK_BYTES = 1e9


def graph_prices(rule: Rule, network: Network) -> Prices:
    """Where the rate of attempts differs by node it mostly follows the degree, so hubs count double."""
    degrees = network.conflicts.lengths.astype(float)
    degree = np.square(degrees).sum() / max(degrees.sum(), 1) if "max_rate" in rule.functions else degrees.mean()
    event = _STEP_EDGE_SECONDS * (degree + 2) if rule.is_stencil else _EVENT_SECONDS + _EDGE_SECONDS * degree
    event = nominal_prices(rule).event if rule.rejection_free else event
    return replace(nominal_prices(rule), event=float(event), byte=_BYTE_SECONDS)


def edge_bytes(network: Network) -> float:
    """For each node, in the parts that tasks fetch."""
    each = 4 + 8 * (network.weights is not None) + 8 * network.directed
    conflicts = 4 * len(network.conflicts.entries) * (network.conflict_reach > 1)
    return 17 + (each * len(network.neighbours.entries) + conflicts) / network.size


def default_window(nodes: int, largest_tile: int, gain: float, serial: bool) -> int:
    """Never unlimited: a tile, or a component inside one, may have no rim to stop it."""
    uncut = max(2**22 if serial else 2**25, 8 * nodes)
    return int(min(uncut, max(_LEAD * gain, 16) * largest_tile))


@dataclass(frozen=True)
class GraphWorkload(Workload):
    """A `Workload` on a graph, whose gain in a phase comes from a pilot on its partitions."""

    tiling: Any  # a GraphTiling that fetches from `cutter`
    cutter: Cutter
    pilot_gain: float

    @property
    def nodes(self) -> int:
        return self.cutter.network.size

    @cached_property
    def tile_nodes(self) -> int:
        """Of the largest tile."""
        return max(int(self.tiling.sizes(turn).max()) for turn in range(self.tiling.period))

    @property
    def pieces(self) -> int:
        return max(len(links.size) for links in self.tiling.links)

    @cached_property
    def free_gain(self) -> float:
        """If one partition frees every node, that one does the work of all."""
        return self.pilot_gain if self.pilot_gain < math.inf else self.window_gain / self.tiling.period

    @property
    def task_bytes(self) -> float:
        return super().task_bytes + self.tile_nodes * edge_bytes(self.cutter.network)

    @property
    def exchange_bytes(self) -> float:
        """With the graph itself, and its parts."""
        return super().exchange_bytes + self.nodes * edge_bytes(self.cutter.network) * (self.tiling.period + 2)

    def seconds(self, prices: Prices, cores: int, delay: float) -> float:
        """Large tiles hold most of the work, so the largest says how many cores can be kept busy."""
        phase = self.tiles * prices.task + self.pieces * _PIECE_SECONDS + self.nodes * self.node_seconds(prices)
        work = self.nodes * self.events_per_node * prices.event + self.phases * phase
        chain = work * self.tile_nodes / self.nodes + self.phases * (delay * (self.tiles > 1) + prices.round_trip)
        return max(work / cores, chain, self.phases * self.tiles * prices.driver)


def promising_count(whole: GraphWorkload, cores: int, delay: float) -> int:
    """How many tiles would be fastest, partitioning included, if the graph's cuts were as good as a plane's."""
    network, nodes = whole.cutter.network, whole.nodes
    prices, degree = graph_prices(whole.rule, network), max(len(network.conflicts.entries) / nodes, 2)
    work = nodes * whole.events_per_node * prices.event

    def seconds(count: int) -> float:
        if count == 1:
            return whole.seconds(prices, 1, 0.0)
        side = math.sqrt(nodes / count)
        gain = side / 20 if whole.rule.is_stencil else _PLANAR_GAIN * side / degree
        phases = whole.events_per_node / gain + 3
        total = work + phases * (
            count * (prices.task + 4 * _PIECE_SECONDS) + nodes * (_NODE_SECONDS + 20 * prices.byte + prices.freeze)
        )
        chain = 2 * total / count + phases * (delay + prices.round_trip)  # tiles are uneven, and wait for each other
        return max(total / cores, chain, phases * count * prices.driver) + _PARTITION_SECONDS * degree * nodes

    least = min(math.ceil(whole.task_bytes / _EASY_TASK_BYTES), MAX_TILES)
    counts = {least, *(count for count in (cores * 2**k for k in range(1, 6)) if least < count <= MAX_TILES)}
    return min(sorted(counts), key=seconds)
