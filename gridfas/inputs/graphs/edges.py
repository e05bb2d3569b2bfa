"""Edges as a reader found them, and what all readers share: limits, and the order of ids."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError
from gridfas.inputs.cells import whole_number
from gridfas.inputs.graphs.names import Aliases
from gridfas.workflow.graph import Graph

MAX_NODES = 50_000_000
MAX_EDGES = 200_000_000
WEIGHT_NAMES = ("weight", "weights", "w", "value", "strength")

Ids = NDArray[np.int64] | NDArray[np.object_]  # whole numbers, or text
Places = NDArray[np.signedinteger]


@dataclass(frozen=True)
class Edges:
    """The edges of a graph in the order of their source, with any repeats and self-loops.

    Attributes:
        origin: The file or object that they came from.
        ids: The nodes' ids, ascending.
        sources: The place in `ids` of each edge's source.
        targets: The same for its target.
        weights: Each edge's weight, or None.
        directed: Whether an edge works only from its source to its target.
        where: Names the place of an edge in its file.
        form: The format, as in "read as an edge list".
        weighed_by: Where the weights were found.
        remarks: What else the user should know of this reading.
        aliases: The names that the file gives to nodes besides their ids.
        must_be_symmetric: These are a matrix's entries, which are directed only if the user says so.
    """

    origin: str
    ids: Ids
    sources: Places
    targets: Places
    weights: NDArray[np.float64] | None
    directed: bool
    where: Callable[[int], str] = lambda edge: ""
    form: str = ""
    weighed_by: str = ""
    remarks: tuple[str, ...] = ()
    aliases: Aliases = field(default_factory=dict)
    must_be_symmetric: bool = False

    def describe(self, edge: int) -> str:
        """Name an edge by its ends."""
        source, target = self.ids[[self.sources[edge], self.targets[edge]]].tolist()
        return f"the edge from {source!r} to {target!r}"

    def error(self, edge: int, problem: str) -> InputError:
        """Make the error for a problem with one edge."""
        return InputError(f"{', '.join(filter(None, [self.origin, self.where(edge)]))}: {problem}")

    def with_mutual(self, mutual: NDArray[np.bool_]) -> "Edges":
        """In a directed graph, add the reverse of each edge that works both ways."""
        if not self.directed:
            return self
        again = np.flatnonzero(mutual & (self.sources != self.targets))
        origins = np.append(np.arange(len(mutual)), again)
        return replace(
            self,
            sources=np.append(self.sources, self.targets[again]),
            targets=np.append(self.targets, self.sources[again]),
            weights=None if self.weights is None else self.weights[origins],
            where=lambda edge: self.where(int(origins[edge])),
        )


def check_size(origin: str, nodes: int, edges: int) -> None:
    """Refuse a graph that is empty, or larger than the limits."""
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > limit:
            raise InputError(f"{origin} has {count:,} {what}, and the limit is {limit:,}.")
    if not nodes:
        raise InputError(f"{origin} holds no nodes.")


def refuse_keys(graph: Graph, origin: str, *keys: str) -> None:
    """Refuse those of these keys that are set, since the source has no use for them."""
    for key in keys:
        if getattr(graph, key):
            raise InputError(f"graph.{key}: does not apply to {origin}. Leave the key out.")


def _numbers_in_order(labels: NDArray[np.int64]) -> tuple[Ids, Places]:
    if not len(labels) or int(labels.max()) - (least := int(labels.min())) > 4 * len(labels):
        return np.unique(labels, return_inverse=True)
    used = np.bincount(labels - least) > 0  # ids without large gaps need no sorting
    return np.flatnonzero(used) + least, (np.cumsum(used, dtype=np.int32) - 1)[labels - least]


def in_order(labels: Sequence[int] | Sequence[str] | NDArray[np.int64]) -> tuple[Ids, Places]:
    """Return the distinct ids in ascending order, and each label's place among them."""
    if not len(labels) or not isinstance(labels[0], str):
        return _numbers_in_order(np.asarray(labels, np.int64))
    ids = sorted(set(map(str, labels)))
    places = {label: place for place, label in enumerate(ids)}
    return np.array(ids, object), np.array([places[str(label)] for label in labels])


def ordered_names(origin: str, nodes: Sequence[Hashable], graph: Graph, from_file: bool = True) -> tuple[Ids, Places]:
    """Make ids of a list of all nodes, and return them ascending with each node's place among them.

    The ids are whole numbers if all nodes are, or if they come `from_file` and are all written as such.

    Raises:
        InputError: If two nodes are written alike.
    """
    if not graph.ids:
        given = [whole_number(str(node)) for node in nodes] if from_file else nodes
        wholes = [int(node) for node in given if isinstance(node, int | np.integer)]
        if len(set(wholes)) == len(nodes) and max(map(abs, wholes), default=0) < 2**63:
            return in_order(wholes)
    texts = [str(node) for node in nodes]
    if len(set(texts)) < len(texts):
        twice = Counter(texts).most_common(1)[0][0]
        raise InputError(f"{origin}: two nodes are both written {shown(twice)}. Give them different names.")
    return in_order(texts)


def two_sided(edges: Edges, sizes: tuple[int, ...] = ()) -> Edges:
    """Make sources and targets different nodes, named L1, L2, … and R1, R2, … after their ids.

    Args:
        edges: Edges whose two ends draw on one list of ids.
        sizes: How many of the first ids are nodes on each side. By default, only those that have edges are.
    """
    sides = [np.arange(size) for size in sizes] or [np.unique(edges.sources), np.unique(edges.targets)]
    names = [f"{letter}{name}" for letter, side in zip("LR", sides, strict=True) for name in edges.ids[side].tolist()]
    ids, places = in_order(names)
    return replace(
        edges,
        ids=ids,
        sources=places[np.searchsorted(sides[0], edges.sources)],
        targets=places[len(sides[0]) + np.searchsorted(sides[1], edges.targets)],
        remarks=(*edges.remarks, f"bipartite, with {len(sides[0]):,} nodes L… and {len(sides[1]):,} nodes R…"),
    )
