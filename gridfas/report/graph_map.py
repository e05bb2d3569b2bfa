"""Place a graph's nodes in the plane, so that their distances resemble the numbers of hops between them.

The method is pivot MDS (multidimensional scaling): count the hops from a few pivot nodes to all others, centre the
table of their squares, and project it on its two leading singular vectors.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridfas.domains.graph.walks import nearest_roots

_PIVOTS = 16
_RING_RADIUS = 1.2


class GraphMap(NamedTuple):
    """Some nodes of a graph, with their positions in the plane."""

    nodes: np.ndarray  # their numbers
    positions: np.ndarray  # a row of two coordinates for each


def _largest_component(adjacency: sparse.csr_array) -> np.ndarray:
    """Return the numbers of the nodes in the largest connected component."""
    _, component_of = csgraph.connected_components(adjacency, directed=False)
    largest = np.bincount(component_of).argmax()
    return np.flatnonzero(component_of == largest)


def _hops_from_pivots(adjacency: sparse.csr_array, nodes: np.ndarray) -> np.ndarray:
    """Return the hops between `nodes` and the pivots, with a row for each node and a column for each pivot.

    The first pivot is the first of `nodes`, and each later one is the farthest from all earlier pivots.
    """
    starts = adjacency.indptr.astype(np.uint32)
    neighbours = adjacency.indices.astype(np.uint32)
    columns = []
    pivot = 0  # an index into `nodes`
    for _ in range(_PIVOTS):
        hops, _ = nearest_roots(starts, neighbours, nodes[[pivot]])
        columns.append(hops[nodes])
        pivot = np.min(columns, axis=0).argmax()
    return np.array(columns, float).T


def map_of_sample(size: int, sources: np.ndarray, targets: np.ndarray, most: int) -> GraphMap:
    """Place up to `most` nodes of the largest component, chosen at random but the same each time.

    The graph has `size` nodes, and an edge from each of `sources` to its match in `targets`. Directions are ignored.
    """
    one_way = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(size, size))
    adjacency = (one_way + one_way.T).tocsr()
    random = np.random.default_rng(0)
    nodes = random.permutation(_largest_component(adjacency))[:most]

    hops = _hops_from_pivots(adjacency, nodes)
    jitter = random.uniform(-0.5, 0.5, hops.shape)  # or nodes with equal hops would hide each other
    squares = np.square(hops + jitter)
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, eigenvectors = np.linalg.eigh(squares.T @ squares)
    leading_two = eigenvectors[:, -1:-3:-1]  # they come in the order of rising eigenvalues
    return GraphMap(nodes, squares @ leading_two)


def map_of_all(size: int, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return a position for every node: the largest component within the unit circle, the rest on a ring around it."""
    positions = np.empty((size, 2))
    component = map_of_sample(size, sources, targets, most=size)
    radius = np.hypot(*component.positions.T).max()
    positions[component.nodes] = component.positions / max(radius, 1e-12)

    others = np.setdiff1d(np.arange(size), component.nodes)
    angles = np.linspace(0, 2 * np.pi, len(others), endpoint=False)
    positions[others] = _RING_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    return positions
