"""Partition a graph with METIS, again and again, until every node is interior in some partition.

A node's *depth* is its distance from the rim, summed over the partitions so far. The least depth limits how far the
clocks get in one round of all partitions. So each new partition keeps its cuts away from the *shallow* nodes.
"""

import math
from functools import cached_property

import numpy as np

from gridfas.domains.graph.walks import advance_bare_clocks, breadth_first, nearest_roots
from gridfas.errors import InputError
from gridfas.geometry.graph.cutting import Partitions
from gridfas.geometry.graph.network import INDEX, Network, Rows
from gridfas.inputs.graphs.attributed import EXTRA

_MOST_PARTITIONS = 5
_DEEP_ENOUGH = 0.3  # the shallowest node's depth, over that of an average node
_SHALLOW_SHARE = 0.2  # of the nodes
_SHALLOW_CUT_COST = 200  # of cutting between two nodes of no depth, on top of the 1 that any cut edge costs
# How unequal tiles may be, per mille. In later partitions, room to steer clear of earlier rims is worth more.
_FIRST_IMBALANCE = 30
_LATER_IMBALANCE = 300
_BLOCK_NODES = 509
_PILOT_ARCS = 20_000_000  # about the most that a pilot walks over, for each partition


def _without_empty_tiles(tile_of: np.ndarray) -> np.ndarray:
    """Renumber the tiles of a partition, leaving out those that have no node."""
    is_used = np.bincount(tile_of) > 0
    new_numbers = np.cumsum(is_used) - 1
    return new_numbers[tile_of].astype(np.int32)


def _metis(rows: Rows, count: int, sizes: np.ndarray | None = None, costs: np.ndarray | None = None) -> np.ndarray:
    """Divide a graph into at most `count` tiles with few edges between them, and return each node's tile.

    Args:
        rows: The neighbours of each node.
        count: The number of tiles to aim for.
        sizes: How much each node counts towards the size of its tile. The default is 1.
        costs: What it costs to cut each arc. The default is 1.
    """
    try:
        import pymetis
    except ImportError:
        raise InputError(
            f"Cutting a graph into tiles needs METIS: {EXTRA}. Or run it as one tile, by setting schedule.tile to "
            "its number of nodes."
        ) from None
    integer = pymetis.zero_copy_dtype()
    nodes = len(rows.starts) - 1
    # METIS complains on standard output when a part may come out empty, so it is never given the chance:
    # it gets neither too few nodes, nor one that would fill much of a tile.
    if nodes < 8 * count:
        return _without_empty_tiles(np.arange(nodes) * count // nodes)
    imbalance = _FIRST_IMBALANCE
    if sizes is not None:
        while 4 * count * sizes.max() > sizes.sum():
            sizes = np.minimum(sizes, (sizes.max() + 1) // 2)
        sizes = sizes.astype(integer)
        imbalance = _LATER_IMBALANCE
    if costs is not None:  # their sum must fit METIS's integers
        scale = min(np.iinfo(integer).max / 8 / costs.sum(), 1)
        costs = np.ceil(costs * scale).astype(integer)
    found = pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(rows.starts.astype(integer), rows.entries.astype(integer)),
        vweights=sizes,
        eweights=costs,
        recursive=nodes < 30 * count,  # where the k-way method leaves most tiles empty
        options=pymetis.Options(seed=1, ufactor=imbalance),
    )
    return _without_empty_tiles(np.asarray(found.vertex_part))


def _row_starts(owners: np.ndarray, size: int) -> np.ndarray:
    """Return where each of `size` rows begins, given the row of each entry."""
    return np.append(0, np.cumsum(np.bincount(owners, minlength=size)))


class Partitioner:
    """Makes the partitions of one graph, and estimates how far a phase gets with them.

    It works on a copy whose nodes are numbered in breadth-first order, so that neighbours are close in memory. Its
    private methods use those numbers, and its public ones the graph's own.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.order, self._begins_component = breadth_first(*network.conflicts)

    @cached_property
    def _kernel_order(self) -> np.ndarray:
        """The graph's nodes in compact blocks that fit the cache, since a kernel works in one place at a time."""
        centres = self.order[::_BLOCK_NODES].astype(int)
        hops, nearest = nearest_roots(*self.network.conflicts, centres)
        size = self.network.size
        has_centre = hops[self.order] < size  # a small component may have none
        block = np.where(has_centre, nearest[self.order], np.arange(size) // _BLOCK_NODES)
        return self.order[np.argsort(block, kind="stable")]

    @cached_property
    def _conflicts(self) -> Rows:
        """The conflicts of each node of the copy."""
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank))
        starts, arcs = self.network.conflicts.select(self.order)
        return Rows(starts, rank[self.network.conflicts.entries[arcs]])

    @cached_property
    def _connected(self) -> Network:
        """The copy, with an edge added from each component to the next.

        Tiles then overlap across components, which keeps their clocks together.
        """
        starts, entries = self._conflicts
        firsts = np.flatnonzero(self._begins_component)[1:]
        lasts = firsts - 1
        owners = np.stack([lasts, firsts], axis=1).ravel()
        others = np.stack([firsts, lasts], axis=1).ravel()
        entries = np.insert(entries, starts[owners].astype(np.int64), others)
        starts = starts + _row_starts(owners, self.network.size)
        return Network(self.order, Rows(starts.astype(INDEX), entries), weights=None, directed=False)

    def _around_shallows(self, count: int, depth: np.ndarray) -> np.ndarray:
        """Make a partition that has the shallowest nodes far from its cuts.

        Every node joins the *basin* of its nearest shallow one, so cuts run midway between them. METIS then groups
        these basins, and pays dearly for a cut from one shallow node to another.
        """
        rows = self._connected.neighbours
        limit = np.quantile(depth, _SHALLOW_SHARE, method="lower")
        _, basin = nearest_roots(*rows, np.flatnonzero(depth <= limit))
        sizes = np.bincount(basin)

        crossing = np.flatnonzero(np.repeat(basin, rows.lengths) != basin[rows.entries])
        owners = rows.owners()[crossing]
        others = rows.entries[crossing]
        deeper = np.maximum(depth[owners], depth[others])
        shallowness = np.maximum(limit + 1 - deeper, 0) / (limit + 1)
        arc_costs = 1 + np.rint(_SHALLOW_CUT_COST * shallowness)

        # All arcs from one basin to another become one arc, with the sum of their costs.
        basin_pairs = basin[owners].astype(np.int64) * len(sizes) + basin[others]
        distinct_pairs, pair_of_arc = np.unique(basin_pairs, return_inverse=True)
        costs = np.bincount(pair_of_arc, arc_costs)
        tile_of_basin = _metis(Rows.of_sorted(distinct_pairs, len(sizes)), count, sizes, costs)
        return tile_of_basin[basin]

    def _freeing(self, stuck: np.ndarray, tile_of: np.ndarray) -> np.ndarray:
        """Change a partition so that each `stuck` node shares a tile with all of its conflicts, however many."""
        rows = self._conflicts
        owners = rows.owners()
        must_stay_uncut = stuck[owners] | stuck[rows.entries]
        starts = _row_starts(owners[must_stay_uncut], len(stuck)).astype(INDEX)
        # Each group of nodes that those arcs connect moves to the tile of its first node.
        order, begins_group = breadth_first(starts, rows.entries[must_stay_uncut])
        tile_of_group = tile_of[order[begins_group]]
        merged = np.empty_like(tile_of)
        merged[order] = tile_of_group[np.cumsum(begins_group) - 1]
        return _without_empty_tiles(merged)

    def _shifting(self, count: int) -> list[np.ndarray]:
        """Return partitions of about `count` tiles, such that every node is off the rim in at least one of them.

        Each is an array with the tile of every node. They are made one by one, until the shallowest node is deep enough
        or more would not help. Each one costs a phase, so the list is cut off where the least depth, divided by the
        number of partitions, is greatest.
        """
        graph = self._connected
        made: list[np.ndarray] = []
        scores = []
        depth = np.zeros(graph.size, np.int64)
        while len(made) < _MOST_PARTITIONS:
            tile_of = self._around_shallows(count, depth) if made else _metis(graph.neighbours, count)
            made.append(tile_of)
            hops, _ = nearest_roots(*graph.neighbours, np.flatnonzero(graph.rim(tile_of)))
            depth += hops
            scores.append(depth.min() / len(made))
            if depth.min() >= max(_DEEP_ENOUGH * depth.mean(), 1):
                break
            stuck_share = np.mean(depth == 0)
            if len(made) > 1 and stuck_share > 0.5 ** (len(made) - 1):
                break  # it does not even halve with each partition, so more of them are hopeless
        if max(scores) > 0:
            best = scores.index(max(scores))
            return made[: best + 1]
        # Some nodes lie on every rim, so the last partition is made to free them.
        *earlier, last = made
        unconnected = Network(self.order, self._conflicts, weights=None, directed=False)
        stuck = np.all([unconnected.rim(tile_of) for tile_of in earlier], axis=0)
        return [*earlier, self._freeing(stuck, last)]

    def partitions(self, count: int, shifting: bool) -> Partitions:
        """Partition the graph into about `count` tiles.

        If `shifting`, it makes several partitions, so that no node lies on a rim in all of them. Otherwise it makes
        one.
        """
        if count == 1:
            return Partitions.whole(self._kernel_order)
        made = self._shifting(count) if shifting else [_metis(self._connected.neighbours, count)]
        tiles = np.empty((len(made), self.network.size), np.int32)
        tiles[:, self.order] = made
        return Partitions(tiles, self._kernel_order)

    def gain(self, rims: np.ndarray, is_stencil: bool) -> float:
        """Estimate the events that a node fires in a phase, from a pilot run of clocks without a rule.

        Args:
            rims: Whether each node lies on a rim, with a row for each partition.
            is_stencil: Whether clocks count steps, rather than wait for random times.

        Returns:
            How far the earliest clock moves in a phase. It is infinite if nothing holds a node back.
        """
        if not rims.any(axis=1).all():
            return math.inf
        rims = rims[:, self.order]
        clock = np.zeros(self.network.size)
        affordable = _PILOT_ARCS // len(self._conflicts.entries)
        rounds = min(max(affordable, 2), 12)
        earliest = []
        phase = 0
        for _ in range(rounds):
            for rim in rims:
                advance_bare_clocks(*self._conflicts, np.ascontiguousarray(rim), clock, phase, is_stencil)
                phase += 1
            earliest.append(float(clock.min()))
        if earliest[-1] == math.inf:
            return math.inf
        return (earliest[-1] - earliest[0]) / ((rounds - 1) * len(rims))
