"""Tell how good a graph's cuts are, and whether one tile would be faster. `gridfas plan` shows this."""

from typing import TypedDict

from gridfas.domains.costs import Prices
from gridfas.domains.graph.costs import GraphWorkload

# Cuts are good if the rims, and the largest tile, hold no more than these shares of the nodes.
GOOD_RIM_SHARE = 0.1
_GOOD_TILE_SHARE = 0.8


class CutQuality(TypedDict):
    """The entry "graph" of a forecast."""

    nodes: int
    edges: int
    tiles: int
    partitions: int
    interface_share: float  # of the nodes, that lie on a rim in the first partition
    largest_tile_share: float  # of the nodes
    events_per_exchange: int  # those of one task, on average
    good_cuts: bool
    tiled_seconds: float
    one_tile_seconds: float


def judge_cuts(tiled: GraphWorkload, whole: GraphWorkload, prices: Prices, *, workers: int, delay: float) -> CutQuality:
    """Measure the cuts of a tiled run, and compare its time with that of the same run as one tile."""
    network = tiled.cutter.network
    rim_share = float(tiled.cutter.rims[0].mean())
    largest_share = tiled.tile_nodes / tiled.nodes
    return CutQuality(
        nodes=network.size,
        edges=network.edges,
        tiles=tiled.tiles,
        partitions=tiled.tiling.period,
        interface_share=rim_share,
        largest_tile_share=largest_share,
        events_per_exchange=round(tiled.nodes * tiled.gain_within_run / tiled.tiles),
        good_cuts=rim_share <= GOOD_RIM_SHARE and largest_share <= _GOOD_TILE_SHARE,
        tiled_seconds=tiled.seconds(prices, workers, delay),
        one_tile_seconds=whole.seconds(prices, cores=1, delay=0.0),
    )


def _advice(cuts: CutQuality, is_tiled: bool) -> str:
    """Say whether one tile or many would be faster. Return empty text if the run is tiled, and rightly so."""
    if cuts["one_tile_seconds"] <= cuts["tiled_seconds"]:
        cause = "This run is too small to gain from tiles" if cuts["good_cuts"] else "This graph has no good cuts"
        if is_tiled:
            return f"{cause}: one tile would be faster. Set schedule.tile = {cuts['nodes']}."
        return f"{cause}: one tile is faster, and is used."
    if is_tiled:
        return ""
    speed_up = cuts["one_tile_seconds"] / cuts["tiled_seconds"]
    tile = cuts["nodes"] // cuts["tiles"]
    return f"With schedule.tile = {tile} it would run {speed_up:.1f} times as fast, after the time to partition."


def describe_cuts(cuts: CutQuality, is_tiled: bool) -> dict[str, str]:
    """Word the cuts as rows for the terminal, by label. `is_tiled` says whether the run itself would use them."""
    give = "give" if is_tiled else "would give"
    rows = {
        "graph": f"{cuts['nodes']:,} nodes and {cuts['edges']:,} edges",
        "cuts": f"{cuts['tiles']:,} tiles in {cuts['partitions']} partitions {give} an "
        f"interface share of {cuts['interface_share']:.1%} and {cuts['events_per_exchange']:,} events per exchange; "
        f"the largest tile holds {cuts['largest_tile_share']:.0%} of the nodes",
    }
    if advice := _advice(cuts, is_tiled):
        rows["note"] = advice
    return rows
