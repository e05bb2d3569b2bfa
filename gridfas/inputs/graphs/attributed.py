"""Graphs whose nodes and edges have attributes: NetworkX's own, and GraphML and GML through its readers."""

import itertools
import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.inputs.cells import number
from gridfas.inputs.graphs.edges import WEIGHT_NAMES, Edges, check_size, ordered_names
from gridfas.inputs.graphs.markup import plain_gml, plain_graphml
from gridfas.workflow.graph import Graph

if TYPE_CHECKING:
    from networkx import Graph as NetworkX

EXTRA = "pip install 'gridfas[graph]'"
_NAME_ATTRIBUTES = ("name", "label")


def _weight_attribute(origin: str, data: "NetworkX", graph: Graph, from_file: bool) -> str | None:
    if graph.weight is False:
        return None
    known = {key for *_, attributes in data.edges(data=True) for key in attributes}
    known |= set(data.graph.get("edge_default", {}))
    if graph.weight:
        if graph.weight not in known:
            hint = suggest(str(graph.weight), map(str, known))
            raise InputError(f"graph.weight: no edge of {origin} has '{graph.weight}'. {hint}")
        return str(graph.weight)
    if "weight" in known or not from_file:  # in NetworkX, only `weight` is a weight
        return "weight" if "weight" in known else None
    likely = [key for key in known if key.lower() == "weight"] or [key for key in known if key.lower() in WEIGHT_NAMES]
    if len(likely) > 1:
        choices = " or ".join(f'graph.weight = "{key}"' for key in sorted(likely))
        raise InputError(f"{origin}: several attributes may be the weight. Set {choices}, or graph.weight = false.")
    return likely[0] if likely else None


def _weights(origin: str, data: "NetworkX", name: str) -> NDArray[np.float64]:
    weights = []
    for source, target, weight in data.edges(data=name, default=data.graph.get("edge_default", {}).get(name)):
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


def _name_attributes(data: "NetworkX") -> list[str]:
    known = {key for _, attributes in data.nodes(data=True) for key in attributes if isinstance(key, str)}
    return [key for name in _NAME_ATTRIBUTES for key in sorted(known) if key.lower() == name]


def _names(origin: str, data: "NetworkX", attribute: str) -> list[Hashable]:
    named = dict(data.nodes(data=attribute))
    if (bare := next((node for node, name in named.items() if name in (None, "")), None)) is not None:
        known = {str(key) for _, attributes in data.nodes(data=True) for key in attributes}
        hint = "Give it one, or set graph.names = false." if attribute in known else suggest(attribute, known)
        raise InputError(f"graph.names: node {shown(bare)} of {origin} has no '{attribute}'. {hint}")
    return [name if isinstance(name, int | np.integer) else str(name) for name in named.values()]


def _numeric_attributes(data: "NetworkX") -> list[str]:
    first = (item for *_, attributes in itertools.islice(data.edges(data=True), 1) for item in attributes.items())
    return [shown(key) for key, value in first if key != "id" and number(str(value)) is not None]


def from_networkx(origin: str, data: "NetworkX", graph: Graph, from_file: bool = False) -> Edges:
    """Take a NetworkX graph. If it comes `from_file`, ids that are written as whole numbers become numbers."""
    check_size(origin, len(data), 0)
    nodes = _names(origin, data, graph.names) if graph.names else list(data)
    ids, places = ordered_names(origin, nodes, graph, from_file)
    place = dict(zip(data, places.tolist(), strict=True))
    ends = np.array([(place[source], place[target]) for source, target in data.edges()], np.int64).reshape(-1, 2)
    weight = _weight_attribute(origin, data, graph, from_file)
    aliases = {
        str(name): (attribute, place[node])
        for attribute in reversed(_name_attributes(data) if from_file and graph.names is None else [])
        for node, name in data.nodes(data=attribute)
        if name is not None
    }
    unused = _numeric_attributes(data) if weight is None and graph.weight is None else []
    return Edges(
        origin,
        ids,
        ends[:, 0],
        ends[:, 1],
        None if weight is None else _weights(origin, data, weight),
        data.is_directed() and graph.directed is not False,
        weighed_by="" if weight is None else f"the attribute {shown(weight)}",
        remarks=(f"nodes known by their {shown(graph.names)}",) * bool(graph.names)
        + (f"graph.weight could name {' or '.join(unused[:3])}",) * bool(unused),
        aliases=aliases,
    )


def _parsed(path: str, form: str, parse: Callable[[ModuleType], "NetworkX"]) -> "NetworkX":
    try:
        import networkx
    except ImportError:
        raise InputError(f"{path} is {form}, which needs NetworkX: {EXTRA}.") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse(networkx)
    except (networkx.NetworkXError, SyntaxError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not valid {form}: {str(error)[:200].rstrip('.')}.") from None
    except RecursionError:
        raise InputError(f"{path} is not valid {form}: it is nested too deeply.") from None


def read_graphml(path: str, text: str, graph: Graph) -> Edges:
    """Read GraphML. Nodes are known by their ids, unless `graph.names` chooses an attribute."""
    text = text.lstrip()
    try:
        data = _parsed(path, "GraphML", lambda networkx: networkx.parse_graphml(text))
    except InputError:  # rewriting doubles the work, so only the files that need it pay for it
        undirected = graph.directed is False
        data = _parsed(path, "GraphML", lambda networkx: networkx.parse_graphml(plain_graphml(text, undirected)))
    edges = from_networkx(path, data, graph, from_file=True)
    unused = {attribute for name, (attribute, place) in edges.aliases.items() if name != str(edges.ids[place])}
    hints = tuple(f"nodes known by id, not by {shown(name)} (see graph.names)" for name in sorted(unused)[:1])
    return replace(edges, form="GraphML", remarks=edges.remarks + hints)


def read_gml(path: str, text: str, graph: Graph) -> Edges:
    """Read GML. Nodes are known by their labels or names, if each has its own."""
    data = _parsed(path, "GML", lambda networkx: networkx.parse_gml(plain_gml(text), label=None))
    for attribute in reversed(_name_attributes(data)) if graph.names is None else ():
        names = {str(name) for _, name in data.nodes(data=attribute) if name not in (None, "")}
        if len(names) == len(data):
            graph = graph.replace(names=attribute)
            break
    edges = from_networkx(path, data, graph, from_file=True)
    why = ("nodes known by id, since some lack a label of their own",) * bool(edges.aliases)
    return replace(edges, form="GML", remarks=edges.remarks + why)
