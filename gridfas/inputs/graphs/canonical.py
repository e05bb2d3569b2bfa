"""Make a `Network` of the edges that any reader found, by one rule, and log what was read.

To sort edges quickly, a pair of places (a, b) is held as one number, its *key*: a × nodes + b. An *arc* is an edge in
one direction, so an undirected edge has two.
"""

import logging
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridfas.errors import InputError, counted
from gridfas.geometry.graph.network import Network, Rows
from gridfas.inputs.graphs.edges import Edges, Places, Weights, check_size
from gridfas.workflow.graph import Graph

log = logging.getLogger("gridfas")


class _Merged(NamedTuple):
    """Each edge once, and how many of each kind were left out.

    Attributes:
        keys: The key of each edge's source and target, ascending.
        weights: Each edge's weight, or None if all are 1.
        loops: How many edges led from a node to itself.
        repeats: How many were given again.
        reversals: How many undirected edges were given in both directions.
    """

    keys: Places
    weights: Weights | None
    loops: int = 0
    repeats: int = 0
    reversals: int = 0


def _keys_of(size: int, firsts: Places, seconds: Places) -> Places:
    """Return the key of each pair of places, in a graph of `size` nodes."""
    keys = np.multiply(firsts, size, dtype=np.int64)
    return np.add(keys, seconds, out=keys, casting="unsafe")


def _clash_error(edges: Edges, earlier: int, later: int, graph: Graph) -> InputError:
    """Make the error for an edge that is given twice, with two weights."""
    assert edges.weights is not None
    earlier_location = edges.where(earlier)
    elsewhere = f"on {earlier_location}" if earlier_location else "elsewhere"
    is_reverse = edges.sources[earlier] != edges.sources[later]
    first_fix = "Remove one, or set"
    if is_reverse and graph.directed is not True:
        first_fix = "Set graph.directed = true to keep both, or"
    return edges.error(
        later,
        f"{edges.describe(later)} has weight {edges.weights[later]}, but {edges.weights[earlier]} {elsewhere}. "
        f'{first_fix} graph.repeats = "sum" to add them. If these are not weights, set graph.weight = false.',
    )


def _merged_weights(edges: Edges, order: Places, is_first: NDArray[np.bool_], graph: Graph) -> Weights | None:
    """Return one weight for each distinct edge: the sum over its repeats if asked, or the one that they agree on.

    Args:
        edges: The edges as they were read.
        order: The indices of those that are not self-loops, with repeats side by side.
        is_first: For each in that order, whether it is the first of its repeats.
        graph: The user's keys.
    """
    summed = graph.repeats == "sum"
    if edges.weights is not None:
        weights = edges.weights[order] + 0.0  # which turns a negative zero into zero
    elif summed:
        weights = np.ones(len(order))
    else:
        return None

    if summed:
        distinct_edge = np.cumsum(is_first) - 1
        with np.errstate(over="ignore"):
            sums = np.bincount(distinct_edge, weights).astype(float)
        is_finite = np.isfinite(sums)
        if not is_finite.all():
            edge = order[is_first][is_finite.argmin()]
            raise edges.error(edge, "the sum of an edge's weights overflows.")
        return sums

    clashes_with_next = ~is_first[1:] & (weights[1:] != weights[:-1])
    if clashes_with_next.any():
        index = int(clashes_with_next.argmax())
        earlier, later = sorted(order[index : index + 2].tolist())
        raise _clash_error(edges, earlier, later, graph)
    return weights[is_first]


def _count_reversals(is_flipped: NDArray[np.bool_], starts: Places) -> int:
    """Count the edges that were given in both directions. The repeats of each edge begin at one of the `starts`."""
    given_backwards = np.logical_or.reduceat(is_flipped, starts)
    given_forwards = np.logical_or.reduceat(~is_flipped, starts)
    return int((given_backwards & given_forwards).sum())


def _merge(edges: Edges, graph: Graph) -> _Merged:
    """Return each distinct edge once with its weight, and count the self-loops and repeats that are left out.

    An undirected edge is turned to lead from its end of lower place, so that its two directions are repeats. Repeats
    must agree on their weight, unless `graph.repeats` asks for the sum.

    Raises:
        InputError: If repeats differ in weight, or their sum overflows.
    """
    size = len(edges.ids)
    sources = edges.sources
    targets = edges.targets
    is_flipped = np.zeros(len(sources), bool) if edges.directed else sources > targets
    keys = _keys_of(size, sources, targets)
    keys[is_flipped] = _keys_of(size, targets[is_flipped], sources[is_flipped])
    is_no_loop = sources != targets
    if edges.weights is None and is_no_loop.all() and (keys[1:] > keys[:-1]).all():
        return _Merged(keys, weights=None)  # sorted and without repeats, as most matrices are

    order = np.flatnonzero(is_no_loop)
    if edges.weights is None:
        # Nothing will ask which edge came from where. So the keys themselves are sorted, which is much faster, and
        # each carries its flag along in an extra lowest bit.
        flagged = np.sort(2 * keys[order] + is_flipped[order])
        keys = flagged >> 1
        is_flipped = (flagged & 1).astype(bool)
    else:
        # Sorting by weight too makes a sum independent of the order of lines.
        order = order[np.lexsort((edges.weights[order], keys[order]))]
        keys = keys[order]
        is_flipped = is_flipped[order]

    is_first = np.ones(len(order), bool)
    is_first[1:] = keys[1:] != keys[:-1]
    weights = _merged_weights(edges, order, is_first, graph)
    if weights is not None and (weights == 1).all():
        weights = None
    starts = np.flatnonzero(is_first)
    reversals = _count_reversals(is_flipped, starts)
    return _Merged(
        keys=keys[is_first],
        weights=weights,
        loops=len(sources) - len(order),
        repeats=len(order) - len(starts) - reversals,
        reversals=reversals,
    )


def _arcs_by_target(merged: _Merged, size: int, directed: bool) -> tuple[Places, Weights | None]:
    """Return the key of each arc's target and source, in ascending order, and each arc's weight."""
    by_source = Rows.of_sorted(merged.keys, size)
    arcs = _keys_of(size, by_source.entries, by_source.owners())
    weights = merged.weights
    if not directed:
        arcs = np.concatenate([arcs, merged.keys])
        if weights is not None:
            weights = np.tile(weights, 2)
    if weights is None:
        arcs.sort()
        return arcs, None
    order = np.argsort(arcs)
    return arcs[order], weights[order]


def _is_symmetric(merged: _Merged, arcs: Places, weights: Weights | None) -> bool:
    """Tell whether the arcs by target equal the edges by source, so that each edge has a reverse of its weight."""
    if not np.array_equal(arcs, merged.keys):
        return False
    if weights is None or merged.weights is None:
        return True
    return np.array_equal(weights, merged.weights)


def _refuse_infinite_weights(edges: Edges) -> None:
    """Refuse the first weight that is infinite or not a number."""
    if edges.weights is None:
        return
    is_finite = np.isfinite(edges.weights)
    if not is_finite.all():
        edge = int(is_finite.argmin())
        raise edges.error(edge, f"{edges.describe(edge)} has weight {edges.weights[edge]}. Give a finite number.")


def _without_unit_weights(edges: Edges) -> Edges:
    """Return the edges without their weights if these are all 1, since they are then merged faster."""
    if edges.weights is not None and (edges.weights == 1).all():
        return replace(edges, weights=None)
    return edges


def network_of(edges: Edges, graph: Graph) -> Network:
    """Make the canonical graph, and log what was read.

    Self-loops are dropped. Repeats of an edge become one, and so do its two directions unless it is directed.

    Raises:
        InputError: If the graph is too large, a weight is not finite, or repeats or a matrix need a key.
    """
    size = len(edges.ids)
    check_size(edges.origin, size, len(edges.sources))
    _refuse_infinite_weights(edges)
    merged = _merge(_without_unit_weights(edges), graph)
    arcs, weights = _arcs_by_target(merged, size, edges.directed)
    directed = edges.directed and not _is_symmetric(merged, arcs, weights)
    network = Network(edges.ids, Rows.of_sorted(arcs, size), weights, directed)
    if edges.must_be_symmetric and directed and graph.directed is None:
        raise InputError(
            f"{edges.origin} is not symmetric. Set graph.directed = true if entry (i, j) means that i influences j, "
            "or graph.directed = false if every edge works both ways."
        )
    log.info("%s", _summary(edges, network))
    _warn_of_merged_edges(merged, summed=graph.repeats == "sum")
    if merged.loops:
        _warn_of_lost_weights(edges)
    return network


def _describe_weights(edges: Edges, network: Network) -> str:
    """Say where the weights were found and what range they have, or that there are none."""
    subject = "weights"
    if edges.weighed_by:
        subject += f" from {edges.weighed_by}"
    if network.weights is not None:
        return f"{subject} between {network.weights.min():g} and {network.weights.max():g}"
    if edges.weighed_by:
        return f"{subject}, all 1"
    return "no weights"


def _summary(edges: Edges, network: Network) -> str:
    """Say what was read: from where, the nodes, the edges and their direction, and the weights."""
    is_file = os.path.isabs(edges.origin)
    name = os.path.basename(edges.origin) if is_file else edges.origin.replace("The", "the")
    if edges.form:
        name += f" as {edges.form}"
    kind = "directed edge" if network.directed else "undirected edge"
    facts = [counted(network.size, "node"), counted(network.edges, kind), _describe_weights(edges, network)]
    clauses = [", ".join(facts), *edges.remarks]
    return f"Read {name}: {'; '.join(clauses)}."


def _warn_of_lost_weights(edges: Edges) -> None:
    """Warn of weights on self-loops, which in a list `i j J` or on a matrix's diagonal are the nodes' own values."""
    if edges.weights is None:
        return
    is_lost = (edges.sources == edges.targets) & (edges.weights != 0)
    if not is_lost.any():
        return
    first = int(is_lost.argmax())
    problem = (
        f"the weights of self-loops are lost, such as {edges.weights[first]:g} on {edges.describe(first)}. "
        "If they are the nodes' own values, such as local fields, use a rule with a field for them, and set "
        "that in [initial]."
    )
    log.warning("%s", edges.error(first, problem))


def _warn_of_merged_edges(merged: _Merged, summed: bool) -> None:
    """Warn in one line of the self-loops that were dropped, and the repeats that were merged or `summed`."""
    verb = "added up" if summed else "merged"
    notes = []
    if merged.loops:
        notes.append(f"{counted(merged.loops, 'self-loop')} dropped")
    if merged.repeats:
        notes.append(f"{counted(merged.repeats, 'repeated edge')} {verb}")
    if merged.reversals:
        notes.append(f"{counted(merged.reversals, 'edge')} given in both directions {verb}")
    if notes:
        log.warning("%s.", "; ".join(notes))
