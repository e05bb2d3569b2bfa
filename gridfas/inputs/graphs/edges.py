"""Edges as a reader found them, and the one rule that makes a `Network` of them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gridfas.errors import InputError
from gridfas.geometry.graph.network import Network, Rows

log = logging.getLogger("gridfas")

MAX_NODES = 50_000_000
MAX_EDGES = 200_000_000


@dataclass(frozen=True)
class Edges:
    """`sources` and `targets` are places in `ids`, which ascend. `where` names an edge's place in its file."""

    origin: str
    ids: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None
    directed: bool
    where: Callable[[int], str] = lambda edge: ""

    def describe(self, edge: int) -> str:
        source, target = self.ids[[self.sources[edge], self.targets[edge]]].tolist()
        return f"the edge from {source!r} to {target!r}"

    def error(self, edge: int, problem: str) -> InputError:
        return InputError(f"{', '.join(filter(None, [self.origin, self.where(edge)]))}: {problem}")


def check_size(origin: str, nodes: int, edges: int) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > limit:
            raise InputError(f"{origin} has {count:,} {what}, and the limit is {limit:,}.")
    if not nodes:
        raise InputError(f"{origin} holds no nodes.")


def _numbers_in_order(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(labels) or int(labels.max()) - (least := int(labels.min())) > 4 * len(labels):
        return np.unique(labels, return_inverse=True)
    used = np.bincount(labels - least) > 0  # ids without large gaps need no sorting
    return np.flatnonzero(used) + least, (np.cumsum(used, dtype=np.int32) - 1)[labels - least]


def in_order(labels: Sequence[int] | Sequence[str] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids in ascending order, and each label's place among them."""
    if not len(labels) or not isinstance(labels[0], str):
        return _numbers_in_order(np.asarray(labels, np.int64))
    ids = sorted(set(map(str, labels)))
    places = {label: place for place, label in enumerate(ids)}
    return np.array(ids, object), np.array([places[str(label)] for label in labels])


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _merged_weights(edges: Edges, order: np.ndarray, first: np.ndarray, summed: bool) -> np.ndarray | None:
    if edges.weights is None and not summed:
        return None
    weights = np.ones(len(order)) if edges.weights is None else edges.weights[order] + 0.0  # no negative zero
    if summed:
        with np.errstate(over="ignore"):
            weights = np.bincount(np.cumsum(first) - 1, weights).astype(float)
        if not np.isfinite(weights).all():
            raise edges.error(order[first][np.isfinite(weights).argmin()], "the sum of an edge's weights overflows.")
        return weights
    if len(clashes := np.flatnonzero(~first[1:] & (weights[1:] != weights[:-1]))):
        earlier, later = sorted(order[clashes[0] : clashes[0] + 2].tolist())
        assert edges.weights is not None
        reverse = edges.sources[earlier] != edges.sources[later]
        raise edges.error(
            later,
            f"{edges.describe(later)} has weight {edges.weights[later]}, but {edges.weights[earlier]} "
            f"{f'on {edges.where(earlier)}' if edges.where(earlier) else 'elsewhere'}. "
            + ("Set graph.directed = true to keep both, or " if reverse else "Remove one, or set ")
            + 'graph.repeats = "sum" to add them. If these are not weights, set graph.weight = false.',
        )
    return weights[first]


def _rows(size: int, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray | None) -> tuple[Rows, np.ndarray]:
    pairs = targets * size + sources
    if weights is None:
        return Rows.of_sorted(np.sort(pairs), size), np.zeros(0)
    order = np.argsort(pairs)
    return Rows.of_sorted(pairs[order], size), weights[order]


def network_of(edges: Edges, summed: bool) -> Network:
    """Self-loops are dropped. Repeats of an edge become one, and so do its two directions unless it is directed."""
    size, directed = len(edges.ids), edges.directed
    check_size(edges.origin, size, len(edges.sources))
    if edges.weights is not None and not (finite := np.isfinite(edges.weights)).all():
        edge = int(finite.argmin())
        raise edges.error(edge, f"{edges.describe(edge)} has weight {edges.weights[edge]}. Give a finite number.")
    sources, targets = edges.sources.astype(np.int64), edges.targets.astype(np.int64)
    flipped = np.zeros(len(sources), bool) if directed else sources > targets
    pairs = np.where(flipped, targets * size + sources, sources * size + targets)
    order = np.flatnonzero(sources != targets)
    if edges.weights is None:  # much faster, and nothing will ask which edge came from where
        keys = np.sort(2 * pairs[order] + flipped[order])
        pairs, flipped = keys >> 1, (keys & 1).astype(bool)
    else:  # sorting by weight too makes a sum independent of the order of lines
        order = order[np.lexsort((edges.weights[order], pairs[order]))]
        pairs, flipped = pairs[order], flipped[order]
    first = np.ones(len(order), bool)
    first[1:] = pairs[1:] != pairs[:-1]
    weights = _merged_weights(edges, order, first, summed)
    weights = None if weights is None or (weights == 1).all() else weights
    heads = np.flatnonzero(first)
    both_ways = np.logical_or.reduceat(flipped, heads) & np.logical_or.reduceat(~flipped, heads)
    loops, reversals = len(sources) - len(order), int(both_ways.sum())

    sources, targets = np.divmod(pairs[first], size)
    if directed:
        rows, by_row = _rows(size, targets, sources, weights)
        mirror = (*Rows.of_sorted(pairs[first], size), by_row if weights is None else weights)
        directed = not all(map(np.array_equal, (*rows, by_row), mirror))
    else:
        doubled = None if weights is None else np.tile(weights, 2)
        rows, by_row = _rows(size, np.concatenate([targets, sources]), np.concatenate([sources, targets]), doubled)
    network = Network(edges.ids, rows, None if weights is None else by_row, directed)
    _announce(network, loops, len(order) - len(heads) - reversals, reversals, summed)
    return network


def _announce(network: Network, loops: int, repeats: int, reversals: int, summed: bool) -> None:
    kind = f"{'' if network.weights is None else 'weighted '}{'directed' if network.directed else 'undirected'} edge"
    log.info("The graph has %s and %s.", _counted(network.size, "node"), _counted(network.edges, kind))
    verb = "added up" if summed else "merged"
    notes = [
        f"{_counted(loops, 'self-loop')} dropped" * bool(loops),
        f"{_counted(repeats, 'repeated edge')} {verb}" * bool(repeats),
        f"{_counted(reversals, 'edge')} given in both directions {verb}" * bool(reversals),
    ]
    if any(notes):
        log.warning("%s.", "; ".join(filter(None, notes)))
