"""Refuse a model that cannot run on its graph, or a graph that is not the one that a store began with."""

from gridfas import models
from gridfas.common.json_types import JsonTable
from gridfas.errors import InputError
from gridfas.geometry.graph.network import Network
from gridfas.rules import usage
from gridfas.rules.base import Model
from gridfas.rules.rule import Rule
from gridfas.workflow.model import is_built_in, name_of

MAX_WALKS = 200_000_000
_UNSIGNED_MODELS = (models.SIS, models.SIR, models.Reactions, models.Heat, models.Wave, models.GrayScott)


def refuse_lattice_models(model: Model, rule: Rule) -> None:
    """Refuse a model that needs a lattice. A user's rule that asks for at() or position is refused later, by line."""
    most_reach = 1 if rule.is_stencil else 2
    if rule.write_reach > 1:
        reason = f"it changes nodes {rule.write_reach} steps away"
    elif rule.reach > most_reach:
        reason = f"it reads nodes {rule.reach} steps away"
    elif rule.moore:
        reason = 'it has neighbourhood = "moore"'
    elif is_built_in(model) and "at" in usage.names_used(rule):
        reason = "it needs a lattice's directions"
    else:
        return
    raise InputError(
        f"model: {name_of(model)} cannot run on a graph, since {reason}. On a graph, a stencil "
        "reads one step away; an event reads two steps away at most, and changes one. "
        "Use a [lattice], or another model."
    )


def refuse_negative_weights(model: Model, network: Network) -> None:
    """Refuse a negative weight, if the model is one of ours that takes weights as rates."""
    weights = network.weights
    if not isinstance(model, _UNSIGNED_MODELS) or weights is None:
        return
    if weights.min() < 0:
        arc = int(weights.argmin())
        source = network.name(int(network.neighbours.entries[arc]))
        target = network.name(int(network.neighbours.owners()[arc]))
        raise InputError(
            f"graph: the edge from {source!r} to {target!r} has weight {weights[arc]:g}, but "
            f"{name_of(model)} needs weights of 0 or more. Mend it, or set graph.weight = false."
        )


def check_distant_conflicts(model: Model, network: Network, steps: int) -> None:
    """Refuse a graph on which we cannot list the nodes that conflict within several `steps`."""
    name = name_of(model)
    if network.directed:
        raise InputError(
            f"graph: {name} changes a neighbour or reads beyond one, so its edges must go both ways. "
            "Set graph.directed = false."
        )
    walks = network.walks(steps)
    if walks > MAX_WALKS:
        raise InputError(
            f"graph: the events of {name} conflict within {steps} steps, and this graph has {walks:.2g} walks of "
            f"that length; the limit is {MAX_WALKS:.0e}. Use a graph with smaller hubs, or a rule that changes "
            "only its own node."
        )


def check_same_graph(stored: JsonTable, network: Network, location: str) -> None:
    """Refuse to resume on another graph than the one whose size and digest are `stored`."""
    if stored.get("digest") == network.digest:
        return
    if stored["nodes"] == network.size and stored["edges"] == network.edges:
        change = "has other ids, edges or weights now"
    else:
        change = (
            f"had {stored['nodes']:,} nodes and {stored['edges']:,} edges, "
            f"and now has {network.size:,} nodes and {network.edges:,} edges"
        )
    raise InputError(
        f"Cannot resume {location}: the graph {change}. Put that back, or start a new run with another store "
        "or --overwrite. If the file is as it was, an earlier gridfas read it in another way: give the [graph] "
        "keys that spell out that reading (see CHANGELOG.md)."
    )
