"""Ownership, transfers and shared links, on a fake clock. A tile takes one unit of time, and has 1,000 bytes."""

import math
from collections import Counter

import networkx
import pytest
from support import workflow

from gridfas.forecast import plan as forecast
from gridfas.forecast.probe import Measured
from gridfas.forecast.virtual import Remembered, Timing, simulate
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.planning.delays import Conditions
from gridfas.planning.links import Links, nominal_links
from gridfas.planning.setup import Setup
from gridfas.runtime.sites.ownership import Ownership
from gridfas.runtime.sites.transfers import RUN_STORE, ParcelBatch, ParcelRouter
from gridfas.store.link import LinkSpeed

PHASES = 60


def play(slabs, slowdowns=(1, 1), link=None, **conditions):
    tiling = Remembered(LatticeTiling(Grid((60 * slabs,), (None,)), (slabs,)))
    timing = Timing(lambda *_: 1.0, tile_bytes=1000, links=link and Links(len(slowdowns), LinkSpeed(*link)))
    return simulate(tiling, PHASES, timing, Conditions(lambda _: 0.0, **conditions), slowdowns, record=True)


@pytest.mark.parametrize("slabs", [8, 32])
def test_half_a_slab_crosses_each_border_and_the_link_is_hidden(slabs):
    schedule = play(slabs, link=(0.25, 2000))
    assert {schedule.uploaded[phase] for phase in range(PHASES - 1)} == {2 * 500}
    assert schedule.phase_ends[-1] < 1.02 * PHASES * slabs / 2


def test_a_link_that_is_too_narrow_sets_the_pace():
    assert 1 <= play(8, link=(0.0, 50)).phase_ends[-1] / ((PHASES - 1) * 1000 / 50) < 1.1


def test_ownership_follows_the_measured_speeds():
    schedule = play(20, (1, 4), link=(0.1, 1e5))
    late = Counter(worker for ticket, worker, _ in schedule.tasks if ticket.key[0] == PHASES - 2)
    assert late == {"0": 16, "1": 4}
    assert schedule.phase_ends[-1] < 1.1 * PHASES * 16


def test_noise_in_the_speeds_moves_no_tile():
    speeds = {"a": 1.0, "b": 1.0}
    ownership = Ownership(LatticeTiling(Grid((6000,), (None,)), (100,)), lambda: speeds)
    owned = []
    for phase, speeds["b"] in enumerate([1.0, 1.1, 0.9, 3.0]):
        owned.append(sum(ownership.owner(phase, tile) == "b" for tile in range(100)))
    assert owned == [50, 50, 50, 75]


def test_on_a_graph_most_nodes_stay_at_their_site():
    graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(60, 60))
    tiling = Setup(workflow(None, graph=graph, tile=100)).workload(2).tiling
    ownership = Ownership(tiling, lambda: {"a": 1.0, "b": 1.0})
    for turn, table in enumerate(tiling.pieces):
        moves = [ownership.owner(turn, a) != ownership.owner(turn + 1, b) for a, b in zip(*table[:2], strict=True)]
        assert table.size[moves].sum() < 0.2 * 3600


def test_a_checkpoints_parcel_that_a_tile_needs_jumps_the_queue_and_crosses_once():
    transfers, times = ParcelRouter(0), []
    transfers.add(0, 0, "a", dict.fromkeys(range(3), 3_000_000))
    transfers.request(0, transfers.sizes(0), RUN_STORE, times.append, urgent=False)
    transfers.request(0, [(0, 2)], "b", times.append)
    batches = [ParcelBatch("a", True, 0, ((0, target),)) for target in (2, 0, 1)]
    assert list(transfers.take(lambda site: 1)) == batches[:2]
    for now, batch in enumerate(batches[:2]):
        transfers.arrived(batch, now)
    down = ParcelBatch("b", False, 0, ((0, 2),))
    assert list(transfers.take(lambda site: 1)) == [down, batches[2]]
    transfers.arrived(down, 5)
    transfers.arrived(batches[2], 7)
    transfers.request(0, [(0, 2)], "b", times.append)
    assert times == [5, 7, -math.inf]


def test_transfers_queue_on_a_shared_bandwidth():
    assert play(8, shared_bandwidth=500).phase_ends[-1] == pytest.approx((PHASES - 1) * 8 * 1000 / 500, rel=0.03)


def test_between_sites_only_what_crosses_queues():
    assert play(16, sites=("a", "b"), shared_bandwidth=250).phase_ends[-1] < 1.05 * PHASES * 8
    assert play(16, sites=("a", "b"), shared_bandwidth=25).phase_ends[-1] > 0.95 * PHASES * 16


def test_the_default_tile_between_sites_is_a_slab():
    flow = workflow((4096, 4096), 2000, latency={"sites": ["a", "b"]}, store="s3://runs/a.zarr")
    assert Setup(flow).workload(16).tiling.counts[1] > 1
    assert Setup(flow).workload(16, links=nominal_links(flow, 1)).tiling.counts[1] == 1


@pytest.mark.parametrize(
    ("round_trip", "bandwidth", "limit"),
    [("10ms", "1Gbit/s", "compute"), ("10ms", "5Mbit/s", "bandwidth"), ("5s", "1Gbit/s", "round trip")],
)
def test_a_plan_says_what_limits_the_run(monkeypatch, round_trip, bandwidth, limit):
    monkeypatch.setattr(forecast, "measure", lambda *_: Measured(1.5e-8, 0.0, 1e-9, 0.0))
    plan = forecast.make_plan(workflow((2064, 2064), 1200, tile=[258, 2064], lst_every=0), 2, 2, round_trip, bandwidth)
    assert plan["limit"] == limit
    borders, checkpoints = 2 * 36 * 2064 * 1200, 0.05 * plan["seconds"] * plan["link"]["bandwidth"]
    assert borders < plan["link"]["bytes"] < 1.1 * borders + checkpoints + 2 * 9 * 2064**2
    assert "for 2 sites behind" in forecast.describe_plan(plan)
