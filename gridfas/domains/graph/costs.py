"""Estimate the work, memory and disk that a graph's partitions mean, and how many tiles to ask for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridfas.domains.costs import Prices, Workload, nominal_prices
from gridfas.geometry.graph.cutting import Cutter
from gridfas.geometry.graph.network import Network
from gridfas.geometry.graph.tiling import GraphTiling
from gridfas.rules.rule import Rule

MAX_TILES = 4096
_EVENT_SECONDS = 3e-8  # of an event, apart from its node's edges
_EDGE_SECONDS = 5e-9  # of each edge, in an event
_STEP_EDGE_SECONDS = 1.2e-9  # of each edge, in a stencil's step
_PIECE_SECONDS = 5e-4  # to pass a piece through the store, apart from its bytes
_BYTE_SECONDS = 3e-9  # to read and to write
_NODE_SECONDS = 3e-8  # to lay a node out for the kernel, in each phase
_PARTITION_SECONDS = 1e-6  # for each end of an edge
_PLANAR_GAIN = 0.3  # events per node per phase, over √(tile's nodes) / degree; fitted to geometric graphs
_WINDOW_GAINS = 8  # a default window, in phases' gains: the top of a tile's horizon fits below that
_EASY_TASK_BYTES = 1e9


def _degree_of_an_event(rule: Rule, network: Network) -> float:
    """Return the mean number of conflicts that the node of an event has."""
    degrees = network.conflicts.lengths.astype(float)
    if "max_rate" in rule.functions:
        # Where the rate of attempts differs by node it mostly follows the degree, so hubs count double.
        return float(np.square(degrees).sum() / max(degrees.sum(), 1))
    return float(degrees.mean())


def graph_prices(rule: Rule, network: Network) -> Prices:
    """Return the fixed prices of a rule on a graph, where an event costs more the more edges its node has."""
    prices = replace(nominal_prices(rule), byte=_BYTE_SECONDS)
    if rule.rejection_free:
        return prices
    degree = _degree_of_an_event(rule, network)
    if rule.is_stencil:
        return replace(prices, event=_STEP_EDGE_SECONDS * (degree + 2))
    return replace(prices, event=_EVENT_SECONDS + _EDGE_SECONDS * degree)


def edge_bytes(network: Network) -> float:
    """Return the bytes that each node adds to the subgraphs that tasks fetch, with its edges."""
    per_arc = 4
    if network.weights is not None:
        per_arc += 8
    if network.directed:  # an arc then makes a conflict at each of its ends
        per_arc += 8
    total = per_arc * len(network.neighbours.entries)
    if network.conflict_reach > 1:
        total += 4 * len(network.conflicts.entries)
    return 17 + total / network.size


def default_window(nodes: int, largest_tile: int, gain: float, serial: bool) -> int:
    """Return the window of a run that sets none.

    It is never unlimited, since a tile, or a component inside one, may have no rim to stop it.
    """
    least_events = 2**22 if serial else 2**25
    if_uncut = max(least_events, 8 * nodes)
    if_cut = max(_WINDOW_GAINS * gain, 16) * largest_tile
    return int(min(if_uncut, if_cut))


@dataclass(frozen=True)
class GraphWorkload(Workload):
    """A `Workload` on a graph, whose gain in a phase comes from a pilot run on its partitions.

    Attributes:
        cutter: Holds the graph and its partitions. The tiling fetches its parts from it.
        pilot_gain: The gain that the pilot found. It is infinite if some partition freezes no node.
    """

    tiling: GraphTiling
    cutter: Cutter
    pilot_gain: float

    @property
    def nodes(self) -> int:
        """The number of nodes in the graph."""
        return self.cutter.network.size

    @cached_property
    def tile_nodes(self) -> int:
        """The number of nodes in the largest tile of any partition."""
        return max(int(self.tiling.sizes(turn).max()) for turn in range(self.tiling.period))

    @property
    def pieces(self) -> int:
        """The most pieces that any phase writes."""
        return max(len(table.size) for table in self.tiling.pieces)

    @property
    def rough_prices(self) -> Prices:
        """Fixed prices that take no account of the graph's degrees."""
        return nominal_prices(self.rule)

    @cached_property
    def free_gain(self) -> float:
        """The events that a node fires in a phase, on average over the partitions, if `until` does not end it."""
        if self.pilot_gain < math.inf:
            return self.pilot_gain
        # One partition frees every node, so that one does the work of all.
        return self.window_gain / self.tiling.period

    @property
    def task_bytes(self) -> float:
        """The memory of one task, with its tile's edges."""
        return super().task_bytes + self.tile_nodes * edge_bytes(self.cutter.network)

    @property
    def exchange_bytes(self) -> float:
        """The most that the exchange holds on disk, with the graph itself and its parts."""
        graph_bytes = self.nodes * edge_bytes(self.cutter.network)
        return super().exchange_bytes + graph_bytes * (self.tiling.period + 2)

    def seconds(self, prices: Prices, cores: int, delay: float) -> float:
        """Estimate the run's wall time as the largest of three bounds: the cores, one tile's chain, and the driver.

        Large tiles hold most of the work, so the largest says how many cores can be kept busy.
        """
        tasks = self.tiles * prices.task
        pieces = self.pieces * _PIECE_SECONDS
        phase_overhead = tasks + pieces + self.nodes * self.node_seconds(prices)
        work = self.nodes * self.events_per_node * prices.event + self.phases * phase_overhead
        chain = work * self.tile_nodes / self.nodes + self.exchange_seconds(prices, delay)
        return max(work / cores, chain, self.driver_seconds(prices))

    def uneven_seconds(self, prices: Prices, cores: int) -> float:
        """Return the wall time without any delay, which allows for the largest tile."""
        return self.seconds(prices, cores, delay=0.0)


def _planar_seconds(whole: GraphWorkload, prices: Prices, *, count: int, cores: int, delay: float) -> float:
    """Estimate the time to partition a graph into `count` tiles and run it, were its cuts as good as a plane's."""
    nodes = whole.nodes
    degree = max(len(whole.cutter.network.conflicts.entries) / nodes, 2)
    side = math.sqrt(nodes / count)
    gain = side / 20 if whole.rule.is_stencil else _PLANAR_GAIN * side / degree
    phases = whole.events_per_node / gain + 3

    per_tile = prices.task + 4 * _PIECE_SECONDS
    per_node = _NODE_SECONDS + 20 * prices.byte + prices.freeze
    events = nodes * whole.events_per_node * prices.event
    work = events + phases * (count * per_tile + nodes * per_node)
    # A tile's work counts double, since tiles are uneven and wait for each other.
    chain = 2 * work / count + phases * (delay + prices.round_trip)
    driver = phases * count * prices.driver
    return max(work / cores, chain, driver) + _PARTITION_SECONDS * degree * nodes


def promising_count(whole: GraphWorkload, cores: int, delay: float) -> int:
    """Guess how many tiles would be fastest, before any partition is made.

    Args:
        whole: The run as one tile.
        cores: The cores of the cluster.
        delay: The seconds that an exchange takes.
    """
    prices = graph_prices(whole.rule, whole.cutter.network)

    def seconds(count: int) -> float:
        """Estimate the wall time with so many tiles."""
        if count == 1:
            return whole.seconds(prices, cores=1, delay=0.0)
        return _planar_seconds(whole, prices, count=count, cores=cores, delay=delay)

    fewest = min(math.ceil(whole.task_bytes / _EASY_TASK_BYTES), MAX_TILES)
    counts = [fewest]
    for tiles_per_core in (2, 4, 8, 16, 32):
        count = cores * tiles_per_core
        if fewest < count <= MAX_TILES:
            counts.append(count)
    return min(counts, key=seconds)
