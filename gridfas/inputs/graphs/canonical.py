"""The one rule that makes a `Network` of the edges that a reader found, and the line that says what was read."""

import logging
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import InputError, counted
from gridfas.geometry.graph.network import Network, Rows
from gridfas.inputs.graphs.edges import Edges, Places, check_size
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")

Weights = NDArray[np.float64]


def _merged_weights(edges: Edges, order: Places, first: NDArray[np.bool_], graph: Graph) -> Weights | None:
    summed = graph.repeats == "sum"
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
        reverse = edges.sources[earlier] != edges.sources[later] and graph.directed is not True
        raise edges.error(
            later,
            f"{edges.describe(later)} has weight {edges.weights[later]}, but {edges.weights[earlier]} "
            f"{f'on {edges.where(earlier)}' if edges.where(earlier) else 'elsewhere'}. "
            + ("Set graph.directed = true to keep both, or " if reverse else "Remove one, or set ")
            + 'graph.repeats = "sum" to add them. If these are not weights, set graph.weight = false.',
        )
    return weights[first]


class _Merged(NamedTuple):
    """Each edge once, as ascending numbers source × nodes + target, and how many of each kind were left out."""

    pairs: Places
    weights: Weights | None
    loops: int = 0
    repeats: int = 0
    reversals: int = 0


def _paired(size: int, firsts: Places, seconds: Places) -> Places:
    pairs = np.multiply(firsts, size, dtype=np.int64)
    return np.add(pairs, seconds, out=pairs, casting="unsafe")


def _merged(edges: Edges, graph: Graph) -> _Merged:
    size, sources, targets = len(edges.ids), edges.sources, edges.targets
    flipped = np.zeros(len(sources), bool) if edges.directed else sources > targets
    pairs, is_edge = _paired(size, sources, targets), sources != targets
    pairs[flipped] = _paired(size, targets[flipped], sources[flipped])
    if edges.weights is None and is_edge.all() and (pairs[1:] > pairs[:-1]).all():  # as in most matrices
        return _Merged(pairs, None)
    order = np.flatnonzero(is_edge)
    if edges.weights is None:  # much faster, and nothing will ask which edge came from where
        keys = np.sort(2 * pairs[order] + flipped[order])
        pairs, flipped = keys >> 1, (keys & 1).astype(bool)
    else:  # sorting by weight too makes a sum independent of the order of lines
        order = order[np.lexsort((edges.weights[order], pairs[order]))]
        pairs, flipped = pairs[order], flipped[order]
    first = np.ones(len(order), bool)
    first[1:] = pairs[1:] != pairs[:-1]
    weights, heads = _merged_weights(edges, order, first, graph), np.flatnonzero(first)
    reversals = int((np.logical_or.reduceat(flipped, heads) & np.logical_or.reduceat(~flipped, heads)).sum())
    weights = None if weights is None or (weights == 1).all() else weights
    return _Merged(pairs[first], weights, len(sources) - len(order), len(order) - len(heads) - reversals, reversals)


def _arcs(merged: _Merged, size: int, directed: bool) -> tuple[Places, Weights | None]:
    """The arcs as ascending numbers target × nodes + source, with their weights."""
    by_source = Rows.of_sorted(merged.pairs, size)
    arcs, weights = _paired(size, by_source.entries, by_source.owners()), merged.weights
    if not directed:
        arcs, weights = np.concatenate([arcs, merged.pairs]), None if weights is None else np.tile(weights, 2)
    if weights is None:
        arcs.sort()
        return arcs, None
    order = np.argsort(arcs)
    return arcs[order], weights[order]


def network_of(edges: Edges, graph: Graph) -> Network:
    """Make the canonical graph, and log what was read.

    Self-loops are dropped. Repeats of an edge become one, and so do its two directions unless it is directed.

    Raises:
        InputError: If the graph is too large, a weight is not finite, or repeats or a matrix need a key.
    """
    size = len(edges.ids)
    check_size(edges.origin, size, len(edges.sources))
    if edges.weights is not None and not (finite := np.isfinite(edges.weights)).all():
        edge = int(finite.argmin())
        raise edges.error(edge, f"{edges.describe(edge)} has weight {edges.weights[edge]}. Give a finite number.")
    is_plain = edges.weights is not None and (edges.weights == 1).all()
    merged = _merged(replace(edges, weights=None) if is_plain else edges, graph)
    arcs, weights = _arcs(merged, size, edges.directed)
    is_mirrored = np.array_equal(arcs, merged.pairs) and (weights is None or np.array_equal(weights, merged.weights))  # type: ignore[arg-type]
    directed = edges.directed and not is_mirrored
    network = Network(edges.ids, Rows.of_sorted(arcs, size), weights, directed)
    if edges.must_be_symmetric and directed and graph.directed is None:
        raise InputError(
            f"{edges.origin} is not symmetric. Set graph.directed = true if entry (i, j) means that i influences j, "
            "or graph.directed = false if every edge works both ways."
        )
    log.info("%s", _account(edges, network))
    _warn_of_repeats(merged.loops, merged.repeats, merged.reversals, graph.repeats == "sum")
    if merged.loops:
        _warn_of_lost_weights(edges)
    return network


def _account(edges: Edges, network: Network) -> str:
    """Say what was read: from where, the nodes, the edges and their direction, and the weights."""
    name = os.path.basename(edges.origin) if os.path.isabs(edges.origin) else edges.origin.replace("The", "the")
    place = f" from {edges.weighed_by}" if edges.weighed_by else ""
    if network.weights is not None:
        weights = f"weights{place} between {network.weights.min():g} and {network.weights.max():g}"
    else:
        weights = f"weights{place}, all 1" if place else "no weights"
    kind = "directed edge" if network.directed else "undirected edge"
    found = f"{counted(network.size, 'node')}, {counted(network.edges, kind)}, {weights}"
    return f"Read {name}{f' as {edges.form}' * bool(edges.form)}: {'; '.join([found, *edges.remarks])}."


def _warn_of_lost_weights(edges: Edges) -> None:
    """Warn of weights on self-loops, which in a list `i j J` or on a matrix's diagonal are the nodes' own values."""
    if edges.weights is None:
        return
    lost = np.flatnonzero((edges.sources == edges.targets) & (edges.weights != 0))
    if len(lost):
        first = int(lost[0])
        problem = (
            f"the weights of self-loops are lost, such as {edges.weights[first]:g} on {edges.describe(first)}. "
            "If they are the nodes' own values, such as local fields, use a rule with a field for them, and set "
            "that in [initial]."
        )
        log.warning("%s", edges.error(first, problem))


def _warn_of_repeats(loops: int, repeats: int, reversals: int, summed: bool) -> None:
    verb = "added up" if summed else "merged"
    notes = [
        f"{counted(loops, 'self-loop')} dropped" * bool(loops),
        f"{counted(repeats, 'repeated edge')} {verb}" * bool(repeats),
        f"{counted(reversals, 'edge')} given in both directions {verb}" * bool(reversals),
    ]
    if any(notes):
        log.warning("%s.", "; ".join(filter(None, notes)))
