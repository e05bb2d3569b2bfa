"""Places in the plane for a graph's nodes, whose distances resemble their hops. The method is pivot MDS."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridfas.domains.graph.walks import nearest_roots

_PIVOTS = 16


def map_of_sample(size: int, sources: np.ndarray, targets: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` nodes of the largest component, and their places."""
    one_way = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(size, size))
    joined = (one_way + one_way.T).tocsr()
    labels = csgraph.connected_components(joined, directed=False)[1]
    members = np.flatnonzero(labels == np.bincount(labels).argmax())
    dice, rows = np.random.default_rng(0), (joined.indptr.astype(np.uint32), joined.indices.astype(np.uint32))
    shown = dice.permutation(members)[:most]
    hops = [nearest_roots(*rows, shown[:1])[0][shown]]
    while len(hops) < _PIVOTS:  # each pivot is the node farthest from the earlier ones
        hops.append(nearest_roots(*rows, shown[[np.min(hops, axis=0).argmax()]])[0][shown])
    squares = np.square(np.array(hops, float).T + dice.uniform(-0.5, 0.5, (len(shown), _PIVOTS)))
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    return shown, squares @ np.linalg.eigh(squares.T @ squares)[1][:, -1:-3:-1]


def map_of_all(size: int, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A place for every node: the largest component within the unit circle, and the others on a ring around it."""
    members, mapped = map_of_sample(size, sources, targets, size)
    others, places = np.setdiff1d(np.arange(size), members), np.empty((size, 2))
    angles = np.linspace(0, 2 * np.pi, len(others), endpoint=False)
    places[members] = mapped / max(np.hypot(*mapped.T).max(), 1e-12)
    places[others] = 1.2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return places
