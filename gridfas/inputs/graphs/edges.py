"""Edges as a reader found them, and what all readers share: limits, and the order of ids.

A node's *id* is the user's name for it. Its *place* is its index among all ids in ascending order. A *label* is an id
as it stands in a file, where it may occur many times.
"""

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
Weights = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Edges:
    """The edges of a graph in the order in which they were read, with any repeats and self-loops.

    Attributes:
        origin: The file or object that they came from.
        ids: The nodes' ids, ascending.
        sources: The place in `ids` of each edge's source.
        targets: The same for its target.
        weights: Each edge's weight, or None.
        directed: Whether an edge works only from its source to its target.
        where: Given an edge's index, says where it was read, as in "line 7". The text is empty if that is unknown.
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
    weights: Weights | None = None
    directed: bool
    where: Callable[[int], str] = lambda edge: ""
    form: str = ""
    weighed_by: str = ""
    remarks: tuple[str, ...] = ()
    aliases: Aliases = field(default_factory=dict)
    must_be_symmetric: bool = False

    @property
    def has_text_ids(self) -> bool:
        """Whether the ids are text, rather than whole numbers."""
        return self.ids.dtype.hasobject

    def describe(self, edge: int) -> str:
        """Name an edge by its ends."""
        ends = [self.sources[edge], self.targets[edge]]
        source, target = self.ids[ends].tolist()
        return f"the edge from {source!r} to {target!r}"

    def error(self, edge: int, problem: str) -> InputError:
        """Make the error for a problem with one edge."""
        location = ", ".join(filter(None, [self.origin, self.where(edge)]))
        return InputError(f"{location}: {problem}")

    def with_remark(self, remark: str) -> "Edges":
        """Return the edges with one more remark for the line that says what was read."""
        return replace(self, remarks=(*self.remarks, remark))

    def with_mutual(self, mutual: NDArray[np.bool_]) -> "Edges":
        """Return the edges with a reversed copy of each one that is `mutual`, which means that it works both ways.

        An undirected graph needs no copies, and neither does a self-loop.
        """
        if not self.directed:
            return self
        to_reverse = np.flatnonzero(mutual & (self.sources != self.targets))
        originals = np.append(np.arange(len(mutual)), to_reverse)
        return replace(
            self,
            sources=np.append(self.sources, self.targets[to_reverse]),
            targets=np.append(self.targets, self.sources[to_reverse]),
            weights=None if self.weights is None else self.weights[originals],
            where=lambda edge: self.where(int(originals[edge])),
        )

    def with_directions(self, one_way: NDArray[np.bool_]) -> "Edges":
        """Return the edges with a direction for each. The graph is directed if any edge is `one_way`."""
        return replace(self, directed=bool(one_way.any())).with_mutual(~one_way)


def check_size(origin: str, nodes: int, edges: int) -> None:
    """Refuse a graph that is empty, or larger than the limits."""
    if nodes > MAX_NODES:
        raise InputError(f"{origin} has {nodes:,} nodes, and the limit is {MAX_NODES:,}.")
    if edges > MAX_EDGES:
        raise InputError(f"{origin} has {edges:,} edges, and the limit is {MAX_EDGES:,}.")
    if not nodes:
        raise InputError(f"{origin} holds no nodes.")


def agrees_with_count(listed: int, announced: int) -> bool:
    """Tell whether a file lists the edges that it announces. Some files count each edge twice, or list it twice."""
    return listed in (announced, 2 * announced, announced / 2)


def refuse_keys(graph: Graph, origin: str, *keys: str) -> None:
    """Raise InputError if the user set any of these `keys` of `[graph]`, which do not apply to `origin`."""
    for key in keys:
        if getattr(graph, key):
            raise InputError(f"graph.{key}: does not apply to {origin}. Leave the key out.")


def _numbers_in_order(labels: NDArray[np.int64]) -> tuple[Ids, Places]:
    """Return the distinct numbers in ascending order, and each label's place among them."""
    if not len(labels):
        return np.unique(labels, return_inverse=True)
    least = int(labels.min())
    if int(labels.max()) - least > 4 * len(labels):
        return np.unique(labels, return_inverse=True)
    # Ids without large gaps need no sorting.
    is_used = np.bincount(labels - least) > 0
    ids = np.flatnonzero(is_used) + least
    place_of = np.cumsum(is_used, dtype=np.int32) - 1
    return ids, place_of[labels - least]


def in_order(labels: Sequence[int] | Sequence[str] | NDArray[np.int64]) -> tuple[Ids, Places]:
    """Return the distinct ids in ascending order, and each label's place among them."""
    if not len(labels) or not isinstance(labels[0], str):
        return _numbers_in_order(np.asarray(labels, np.int64))
    ids = sorted(set(map(str, labels)))
    place_of = {label: place for place, label in enumerate(ids)}
    places = [place_of[str(label)] for label in labels]
    return np.array(ids, object), np.array(places)


def _as_whole_numbers(nodes: Sequence[Hashable], from_file: bool) -> list[int] | None:
    """Return the nodes as distinct whole numbers of 64 bits, or None if they are not all such."""
    if from_file:
        nodes = [whole_number(str(node)) for node in nodes]
    numbers = [int(node) for node in nodes if isinstance(node, int | np.integer)]
    if len(set(numbers)) != len(nodes):
        return None
    largest = max(map(abs, numbers), default=0)
    return numbers if largest < 2**63 else None


def ordered_names(origin: str, nodes: Sequence[Hashable], graph: Graph, from_file: bool = True) -> tuple[Ids, Places]:
    """Turn the names of all nodes into ids, and return the ids in ascending order and each node's place among them.

    The ids are whole numbers if all names are, or if they come `from_file` and are all written as such. Otherwise, or
    if `graph.ids` is set, they are text.

    Raises:
        InputError: If two nodes are written alike.
    """
    if not graph.ids:
        numbers = _as_whole_numbers(nodes, from_file)
        if numbers is not None:
            return in_order(numbers)
    texts = [str(node) for node in nodes]
    if len(set(texts)) < len(texts):
        repeated, _ = Counter(texts).most_common(1)[0]
        raise InputError(f"{origin}: two nodes are both written {shown(repeated)}. Give them different names.")
    return in_order(texts)


def two_sided(edges: Edges, sizes: tuple[int, int] | None = None) -> Edges:
    """Make sources and targets different nodes, named L1, L2, … and R1, R2, … after their ids.

    Args:
        edges: Edges whose two ends draw on one list of ids.
        sizes: How many of the first ids are nodes on each side. By default, only those that have edges are.
    """
    if sizes:
        left, right = map(np.arange, sizes)
    else:
        left = np.unique(edges.sources)
        right = np.unique(edges.targets)
    left_names = [f"L{name}" for name in edges.ids[left].tolist()]
    right_names = [f"R{name}" for name in edges.ids[right].tolist()]
    ids, places = in_order(left_names + right_names)
    sources = places[np.searchsorted(left, edges.sources)]
    targets = places[len(left) + np.searchsorted(right, edges.targets)]
    edges = replace(edges, ids=ids, sources=sources, targets=targets)
    return edges.with_remark(f"bipartite, with {len(left):,} nodes L… and {len(right):,} nodes R…")
