"""Read graphs whose nodes and edges have attributes: NetworkX's own, and GraphML and GML through its readers."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.cells import number
from gridfas.inputs.graphs.edges import WEIGHT_NAMES, Edges, Weights, check_size, ordered_names
from gridfas.inputs.graphs.markup import plain_gml, plain_graphml
from gridfas.inputs.graphs.names import Aliases
from gridfas.workflow.graph import Graph

if TYPE_CHECKING:
    from networkx import Graph as NetworkX

EXTRA = "pip install 'gridfas[graph]'"
_NAME_ATTRIBUTES = ("name", "label")


def _weight_attribute(origin: str, data: "NetworkX", graph: Graph, from_file: bool) -> str | None:
    """Return the edges' attribute that holds their weights: the user's choice, or one with a usual name, or None."""
    if graph.weight is False:
        return None
    known = {key for *_, attributes in data.edges(data=True) for key in attributes}
    known |= set(data.graph.get("edge_default", {}))
    if graph.weight:
        if graph.weight not in known:
            hint = suggest(str(graph.weight), map(str, known))
            raise InputError(f"graph.weight: no edge of {origin} has '{graph.weight}'. {hint}")
        return str(graph.weight)
    if "weight" in known:
        return "weight"
    if not from_file:
        return None  # in NetworkX, only `weight` is a weight
    likely = [key for key in known if key.lower() == "weight"]
    if not likely:
        likely = [key for key in known if key.lower() in WEIGHT_NAMES]
    if len(likely) > 1:
        choices = " or ".join(f'graph.weight = "{key}"' for key in sorted(likely))
        raise InputError(f"{origin}: several attributes may be the weight. Set {choices}, or graph.weight = false.")
    return likely[0] if likely else None


def _read_weights(origin: str, data: "NetworkX", attribute: str) -> Weights:
    """Return each edge's weight. An edge without the attribute gets the file's default, or else 1."""
    default = data.graph.get("edge_default", {}).get(attribute)
    weights = []
    for source, target, weight in data.edges(data=attribute, default=default):
        try:
            if isinstance(weight, str) and "0x" in weight:  # as graph-tool writes it, to keep every bit
                weight = float.fromhex(weight)
            weights.append(1.0 if weight is None else float(weight))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{origin}: the edge from {source!r} to {target!r} has weight {shown(weight)}. "
                "Give a number, or set graph.weight = false."
            ) from None
    return np.array(weights)


def _node_attributes(data: "NetworkX") -> set[Hashable]:
    """Return the attributes that any node has."""
    return {key for _, attributes in data.nodes(data=True) for key in attributes}


def _name_attributes(data: "NetworkX") -> list[str]:
    """Return the nodes' attributes that are called `name`, and then those called `label`, in any case."""
    known = sorted(key for key in _node_attributes(data) if isinstance(key, str))
    found = []
    for name in _NAME_ATTRIBUTES:
        found += [key for key in known if key.lower() == name]
    return found


def _read_names(origin: str, data: "NetworkX", attribute: str) -> list[Hashable]:
    """Return each node's value of the attribute that names it, as a whole number or as text."""
    names: list[Hashable] = []
    for node, name in data.nodes(data=attribute):
        if name in (None, ""):
            known = set(map(str, _node_attributes(data)))
            hint = "Give it one, or set graph.names = false."
            if attribute not in known:
                hint = suggest(attribute, known)
            raise InputError(f"graph.names: node {shown(node)} of {origin} has no '{attribute}'. {hint}")
        names.append(name if isinstance(name, int | np.integer) else str(name))
    return names


def _read_aliases(data: "NetworkX", place_of: dict[Hashable, int]) -> Aliases:
    """Return the names and labels that nodes have besides their ids. A name wins over an equal label."""
    aliases = {}
    for attribute in reversed(_name_attributes(data)):
        for node, name in data.nodes(data=attribute):
            if name is not None:
                aliases[str(name)] = (attribute, place_of[node])
    return aliases


def _numeric_attributes(data: "NetworkX") -> list[Hashable]:
    """Return the attributes of the first edge that hold numbers, apart from its `id`."""
    first_edge = next(iter(data.edges(data=True)), None)
    if first_edge is None:
        return []
    *_, attributes = first_edge
    return [key for key, value in attributes.items() if key != "id" and number(str(value)) is not None]


def _with_weights(edges: Edges, data: "NetworkX", graph: Graph, from_file: bool) -> Edges:
    """Return the edges with their weights, or else with a remark on the attributes that could be weights."""
    attribute = _weight_attribute(edges.origin, data, graph, from_file)
    if attribute is not None:
        weights = _read_weights(edges.origin, data, attribute)
        return replace(edges, weights=weights, weighed_by=f"the attribute {shown(attribute)}")
    if graph.weight is False:
        return edges
    if unused := _numeric_attributes(data):
        choices = " or ".join(map(shown, unused[:3]))
        return edges.with_remark(f"graph.weight could name {choices}")
    return edges


def from_networkx(origin: str, data: "NetworkX", graph: Graph, from_file: bool = False) -> Edges:
    """Take the edges of a NetworkX graph. If it comes `from_file`, ids written as whole numbers become numbers."""
    check_size(origin, nodes=len(data), edges=0)
    nodes = _read_names(origin, data, graph.names) if graph.names else list(data)
    ids, places = ordered_names(origin, nodes, graph, from_file)
    place_of = dict(zip(data, places.tolist(), strict=True))
    pairs = [(place_of[source], place_of[target]) for source, target in data.edges()]
    sources, targets = np.array(pairs, np.int64).reshape(-1, 2).T
    del pairs  # to free its memory before the weights are read
    directed = data.is_directed() and graph.directed is not False
    edges = Edges(origin=origin, ids=ids, sources=sources, targets=targets, directed=directed)
    if graph.names:
        edges = edges.with_remark(f"nodes known by their {shown(graph.names)}")
    elif from_file and graph.names is None:
        edges = replace(edges, aliases=_read_aliases(data, place_of))
    return _with_weights(edges, data, graph, from_file)


def _parse(path: str, form: str, parse: Callable[[ModuleType], "NetworkX"]) -> "NetworkX":
    """Call `parse` with the NetworkX module, and turn a missing module or a broken file into an `InputError`."""
    try:
        import networkx
    except ImportError:
        raise InputError(f"{path} is {form}, which needs NetworkX: {EXTRA}.") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse(networkx)
    except (networkx.NetworkXError, SyntaxError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = str(error)[:200].rstrip(".")
        raise InputError(f"{path} is not valid {form}: {cause}.") from None
    except RecursionError:
        raise InputError(f"{path} is not valid {form}: it is nested too deeply.") from None


def read_graphml(path: str, text: str, graph: Graph) -> Edges:
    """Read GraphML. Nodes are known by their ids, unless `graph.names` chooses an attribute."""
    text = text.lstrip()
    try:
        data = _parse(path, "GraphML", lambda networkx: networkx.parse_graphml(text))
    except InputError:  # rewriting doubles the work, so only the files that need it pay for it
        undirected = graph.directed is False
        data = _parse(path, "GraphML", lambda networkx: networkx.parse_graphml(plain_graphml(text, undirected)))
    edges = from_networkx(path, data, graph, from_file=True)
    unused_attributes = set()
    for name, (attribute, place) in edges.aliases.items():
        if name != str(edges.ids[place]):
            unused_attributes.add(attribute)
    if unused_attributes:
        edges = edges.with_remark(f"nodes known by id, not by {shown(min(unused_attributes))} (see graph.names)")
    return replace(edges, form="GraphML")


def _unique_name_attribute(data: "NetworkX") -> str | None:
    """Return the attribute, `label` or else `name`, of which each node has a value of its own, or None."""
    for attribute in reversed(_name_attributes(data)):
        names = {str(name) for _, name in data.nodes(data=attribute) if name not in (None, "")}
        if len(names) == len(data):
            return attribute
    return None


def read_gml(path: str, text: str, graph: Graph) -> Edges:
    """Read GML. Nodes are known by their labels or names, if each has its own."""
    data = _parse(path, "GML", lambda networkx: networkx.parse_gml(plain_gml(text), label=None))
    if graph.names is None:
        attribute = _unique_name_attribute(data)
        if attribute:
            graph = graph.replace(names=attribute)
    edges = from_networkx(path, data, graph, from_file=True)
    if edges.aliases:
        edges = edges.with_remark("nodes known by id, since some lack a label of their own")
    return replace(edges, form="GML")
