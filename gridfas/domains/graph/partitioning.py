"""Partition a graph with METIS, again and again, until every node is interior in some partition."""

import math
from functools import cached_property

import numpy as np

from gridfas.domains.graph.walks import breadth_first, freeze, nearest_roots
from gridfas.errors import InputError
from gridfas.geometry.graph.cutting import Partitions
from gridfas.geometry.graph.network import INDEX, Network, Rows
from gridfas.inputs.graphs.attributed import EXTRA

_MOST_BY_METIS = 5
_DEEP_ENOUGH = 0.3  # the shallowest node's mean depth, over that of an average node
_HEAVIEST = 200
_SHALLOW_SHARE = 0.2
_IMBALANCE = 300  # per mille. Room to steer clear of earlier interfaces is worth more than equal tiles.
_BLOCK = 509  # nodes
_PILOT_ARCS = 20_000_000


def _renumbered(tile_of: np.ndarray) -> np.ndarray:
    """Without the tiles that came out empty."""
    return (np.cumsum(np.bincount(tile_of) > 0) - 1)[tile_of].astype(np.int32)


def _metis(rows: Rows, count: int, sizes: np.ndarray | None = None, costs: np.ndarray | None = None) -> np.ndarray:
    try:
        import pymetis
    except ImportError:
        raise InputError(
            f"Cutting a graph into tiles needs METIS: {EXTRA}. Or run it as one tile, by setting schedule.tile to "
            "its number of nodes."
        ) from None
    kind, nodes = pymetis.zero_copy_dtype(), len(rows.starts) - 1
    # METIS complains on standard output when a part may come out empty, so it is never given the chance.
    if nodes < 8 * count:
        return _renumbered(np.arange(nodes) * count // nodes)
    while sizes is not None and 4 * count * sizes.max() > sizes.sum():
        sizes = np.minimum(sizes, (sizes.max() + 1) // 2)
    if costs is not None:  # their sum must fit METIS's integers
        costs = np.ceil(costs * min(np.iinfo(kind).max / 8 / costs.sum(), 1)).astype(kind)
    found = pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(rows.starts.astype(kind), rows.entries.astype(kind)),
        vweights=None if sizes is None else sizes.astype(kind),
        eweights=costs,
        recursive=nodes < 30 * count,  # where the k-way method leaves most tiles empty
        options=pymetis.Options(seed=1, ufactor=30 if sizes is None else _IMBALANCE),
    )
    return _renumbered(np.asarray(found.vertex_part))


class Partitioner:
    """Works on a copy whose nodes are in breadth-first order, where neighbours are close in memory."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.order, self._begins = breadth_first(*network.conflicts)

    @cached_property
    def _in_blocks(self) -> np.ndarray:
        """An order for the kernel, which works in one place at a time: compact blocks of nodes that fit the cache."""
        hops, block = (
            each[self.order] for each in nearest_roots(*self.network.conflicts, self.order[::_BLOCK].astype(int))
        )
        block = np.where(hops < len(hops), block, np.arange(len(hops)) // _BLOCK)
        return self.order[np.argsort(block, kind="stable")]

    @cached_property
    def _conflicts(self) -> Rows:
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank))
        starts, arcs = self.network.conflicts.select(self.order)
        return Rows(starts, rank[self.network.conflicts.entries[arcs]])

    @cached_property
    def _joined(self) -> Network:
        """With its components in a chain. Tiles then overlap across them, which keeps their clocks together."""
        (starts, entries), heads = self._conflicts, np.flatnonzero(self._begins)[1:]
        ends, others = np.stack([heads - 1, heads], axis=1).ravel(), np.stack([heads, heads - 1], axis=1).ravel()
        added = np.append(0, np.cumsum(np.bincount(ends, minlength=self.network.size)))
        entries = np.insert(entries, starts[ends].astype(np.int64), others)
        return Network(self.order, Rows((starts + added).astype(INDEX), entries), None, False)

    def _around_shallows(self, count: int, depth: np.ndarray) -> np.ndarray:
        """A partition with the shallowest nodes in its bulk.

        Every node joins its nearest shallow one, so cuts run midway between them. METIS then groups these
        basins, and pays dearly for a cut from one shallow node to another.
        """
        rows, limit = self._joined.neighbours, np.quantile(depth, _SHALLOW_SHARE, method="lower")
        shallow = depth <= limit
        _, basin = nearest_roots(*rows, np.flatnonzero(shallow))
        crossing = np.flatnonzero(np.repeat(basin, rows.lengths) != basin[rows.entries])
        ends = rows.owners()[crossing], rows.entries[crossing]
        nearness = np.maximum(limit + 1 - np.maximum(depth[ends[0]], depth[ends[1]]), 0) / (limit + 1)
        sizes = np.bincount(basin)
        pairs, pair = np.unique(basin[ends[0]].astype(np.int64) * len(sizes) + basin[ends[1]], return_inverse=True)
        costs = np.bincount(pair, 1 + np.rint(_HEAVIEST * nearness))
        return _metis(Rows.of_sorted(pairs, len(sizes)), count, sizes, costs)[basin]

    def _enclosing(self, stuck: np.ndarray, tile_of: np.ndarray) -> np.ndarray:
        """`tile_of`, changed so that each stuck node shares a tile with all of its conflicts, however many they are."""
        rows = self._conflicts
        owners = rows.owners()
        kept = stuck[owners] | stuck[rows.entries]
        starts = np.append(0, np.cumsum(np.bincount(owners[kept], minlength=len(stuck)))).astype(INDEX)
        order, begins = breadth_first(starts, rows.entries[kept])
        merged = np.empty_like(tile_of)
        merged[order] = tile_of[order[begins]][np.cumsum(begins) - 1]
        return _renumbered(merged)

    def _shifting(self, count: int) -> list[np.ndarray]:
        """A node's depth is its distance from the rim. The least sum of depths limits what a period gains."""
        joined, made, scores = self._joined, list[np.ndarray](), []
        depth = np.zeros(joined.size, np.int64)
        while len(made) < _MOST_BY_METIS:
            made.append(self._around_shallows(count, depth) if made else _metis(joined.neighbours, count))
            depth += nearest_roots(*joined.neighbours, np.flatnonzero(joined.rim(made[-1])))[0]
            scores.append(depth.min() / len(made))
            hopeless = len(made) > 1 and np.mean(depth == 0) > 0.5 ** (len(made) - 1)
            if hopeless or depth.min() >= max(_DEEP_ENOUGH * depth.mean(), 1):
                break
        if max(scores) > 0:
            return made[: scores.index(max(scores)) + 1]
        real = Network(self.order, self._conflicts, None, False)
        stuck = np.all([real.rim(tile_of) for tile_of in made[:-1]], axis=0)
        return [*made[:-1], self._enclosing(stuck, made[-1])]

    def partitions(self, count: int, shifting: bool) -> Partitions:
        if count == 1:
            return Partitions.whole(self._in_blocks)
        made = self._shifting(count) if shifting else [_metis(self._joined.neighbours, count)]
        tiles = np.empty((len(made), self.network.size), np.int32)
        tiles[:, self.order] = made
        return Partitions(tiles, self._in_blocks)

    def gain(self, rims: np.ndarray, steps: bool) -> float:
        """Events per node per phase, from a pilot run of bare clocks. Infinite if nothing holds a node back."""
        if not rims.any(axis=1).all():
            return math.inf
        rims, clock, least = rims[:, self.order], np.zeros(self.network.size), []
        periods = min(max(_PILOT_ARCS // len(self._conflicts.entries), 2), 12)
        for period in range(periods):
            for turn, rim in enumerate(rims):
                freeze(*self._conflicts, np.ascontiguousarray(rim), clock, period * len(rims) + turn, steps)
            least.append(float(clock.min()))
        return math.inf if least[-1] == math.inf else (least[-1] - least[0]) / ((periods - 1) * len(rims))
