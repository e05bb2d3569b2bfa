"""What `gridfas plan` adds on a graph: how good its cuts are, and whether one tile would be faster."""

from typing import Any

from gridfas.domains.costs import Prices
from gridfas.domains.graph.costs import MAX_TILES, GraphWorkload
from gridfas.domains.graph.domain import GraphDomain
from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.lattice.boxes import Box
from gridfas.planning.setup import Setup

_GOOD_INTERFACE = 0.1  # of the nodes, at most
_GOOD_TILE = 0.8  # likewise


def _domain(setup: Setup) -> GraphDomain:
    assert isinstance(setup.domain, GraphDomain)
    return setup.domain


def probe_tile(setup: Setup, load: GraphWorkload) -> tuple[Subgraph, dict[str, Any]]:
    """A tile to time the kernel on, and its state: the whole graph, if the first tile is mostly rim."""
    region = load.tiling.region(0, 0)
    if region.frozen.mean() > _GOOD_INTERFACE:
        region = _domain(setup).workload_of(load.rule, load.timeline, 1).tiling.region(0, 0)
    state = setup.initial_state(Box((0,), (load.nodes,)))
    return region, {name: values[region.nodes[: region.size]] for name, values in state.items()}


def judge_cuts(setup: Setup, load: GraphWorkload, prices: Prices, workers: int) -> dict[str, Any]:
    """Of the run's own partitions or, if it has one tile, of those with two tiles a worker."""
    domain, network = _domain(setup), load.cutter.network
    whole = domain.workload_of(load.rule, load.timeline, 1)
    tiled = load if load.tiles > 1 else domain.workload_of(load.rule, load.timeline, min(2 * workers, MAX_TILES))
    share, largest = float(tiled.cutter.rims[0].mean()), tiled.tile_nodes / tiled.nodes
    delay = setup.policy.typical(tiled.tile_nodes * tiled.node_bytes / 2)
    seconds = tiled.seconds(prices, workers, delay), whole.seconds(prices, 1, 0.0)
    return {
        "nodes": network.size,
        "edges": network.edges,
        "tiles": tiled.tiles,
        "partitions": tiled.tiling.period,
        "interface_share": share,
        "largest_tile_share": largest,
        "events_per_exchange": round(tiled.nodes * min(tiled.gain, tiled.events_per_node) / tiled.tiles),
        "good_cuts": share <= _GOOD_INTERFACE and largest <= _GOOD_TILE,
        "tiled_seconds": seconds[0],
        "one_tile_seconds": seconds[1],
    }


def describe_cuts(plan: dict[str, Any]) -> dict[str, str]:
    """The rows that a plan on a graph adds for the terminal."""
    cuts, is_cut = plan["graph"], plan["tiles"] > 1
    rows = {
        "graph": f"{cuts['nodes']:,} nodes and {cuts['edges']:,} edges",
        "cuts": f"{cuts['tiles']:,} tiles in {cuts['partitions']} partitions {'give' if is_cut else 'would give'} an "
        f"interface share of {cuts['interface_share']:.1%} and {cuts['events_per_exchange']:,} events per exchange; "
        f"the largest tile holds {cuts['largest_tile_share']:.0%} of the nodes",
    }
    if cuts["one_tile_seconds"] <= cuts["tiled_seconds"]:
        cause = "This run is too small to gain from tiles" if cuts["good_cuts"] else "This graph has no good cuts"
        advice = f"would be faster. Set schedule.tile = {cuts['nodes']}." if is_cut else "is faster, and is used."
        rows["note"] = f"{cause}: one tile {advice}"
    elif not is_cut:
        gain, tile = cuts["one_tile_seconds"] / cuts["tiled_seconds"], cuts["nodes"] // cuts["tiles"]
        rows["note"] = (
            f"With schedule.tile = {tile} it would run {gain:.1f} times as fast, after the time to partition."
        )
    return rows
