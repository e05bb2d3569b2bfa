"""Tiled runs on graphs against the serial reference, the lattice kernels and plain linear algebra."""

import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    ISING,
    Shuffled,
    StopAfter,
    assert_same_states,
    assert_tiles_give_the_serial_states,
    run_here,
    serial,
    workflow,
)

import gridfas
from gridfas.domains.graph.partitioning import Partitioner
from gridfas.geometry.graph.cutting import Cutter, Partitions
from gridfas.inputs.graphs.reading import load_network
from gridfas.planning.setup import Setup
from gridfas.runtime.work.tasks import Advance

SIS = {"name": "sis", "infection": 0.5}
FAMILIES = {
    "geometric": lambda n, seed: nx.random_geometric_graph(n, (2 / n) ** 0.5, seed=seed),
    "grid": lambda n, seed: nx.grid_2d_graph(5 + seed % 5, n // 7),
    "tree": lambda n, seed: nx.random_labeled_tree(n, seed=seed),
    "star": lambda n, seed: nx.star_graph(n),
    "small world": lambda n, seed: nx.watts_strogatz_graph(n, 4, 0.05, seed=seed),
    "scale-free": lambda n, seed: nx.barabasi_albert_graph(n, 2, seed=seed),
    "expander": lambda n, seed: nx.random_regular_graph(4, n, seed=seed),
    "fragments": lambda n, seed: nx.gnm_random_graph(n, n // 2, seed=seed),
}


def on(graph, model=SIS, until=2.0, **keys):
    start = {"state": "random"} if model is SIS else {}
    return workflow(None, until, model, graph=graph, **{"initial": start, "every": until / 4, **keys})


def tangled(nodes, seed=0, low=0.2):
    """Directed and weighted, with text ids and isolated nodes."""
    dice, graph = np.random.default_rng(seed), nx.DiGraph()
    graph.add_nodes_from(f"n{i}" for i in range(nodes + 5))
    for a, b in nx.watts_strogatz_graph(nodes, 4, 0.01, seed=seed).edges:
        for one, other in [[(a, b)], [(b, a)], [(a, b), (b, a)]][dice.integers(3)]:
            graph.add_edge(f"n{one}", f"n{other}", weight=dice.uniform(low, 1.5))
    return graph


# A star may lie whole in one tile, and fragments need no cut edge. Only a window then makes a second phase.
DONE_IN_ONE_PHASE = ("star", "fragments")


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=settings().max_examples // 5)  # the first is always the simplest
@given(
    nodes=st.integers(30, 200),
    tiles=st.integers(2, 9),
    seed=st.integers(0, 2**31),
    scheme=st.sampled_from(["fas", "fas", "barrier", "conservative"]),
    window=st.sampled_from([None, None, 40]),
)
def test_every_tiling_gives_the_serial_states(family, nodes, tiles, seed, scheme, window):
    graph = FAMILIES[family](nodes, seed)
    if family in DONE_IN_ONE_PHASE:
        window = nodes // (3 * tiles) + 1
    until = 0.2 if family == "star" and scheme == "conservative" else 1.0  # each event of the hub is a phase
    flow = on(graph, until=until, seed=seed, tile=len(graph) // tiles, scheme=scheme, window=window)
    assert_tiles_give_the_serial_states(flow, Shuffled(seed))


@pytest.mark.parametrize("family", DONE_IN_ONE_PHASE)
def test_tiles_that_need_not_wait_for_each_other(family):
    flow = on(FAMILIES[family](30, 0), tile=15)
    assert_same_states(run_here(flow), serial(flow))


@settings(max_examples=max(100, settings().max_examples))
@given(st.sampled_from(list(FAMILIES)), st.integers(14, 400), st.integers(2, 40), st.integers(0, 1000))
def test_every_node_is_interior_in_some_partition_and_tasks_wait_only_for_overlaps(family, nodes, count, seed):
    graph = nx.convert_node_labels_to_integers(FAMILIES[family](nodes, seed))
    network = load_network(gridfas.Graph(data=graph))
    partitions = Partitioner(network).partitions(count, shifting=True)
    tiles, tiling = partitions.tiles, Cutter(network, partitions, 0, network.size, False).tiling()
    for node in graph:
        assert (tiles[:, list(graph[node])] == tiles[:, [node]]).all(axis=1).any()
    for turn, tile_of in enumerate(tiles):
        for tile in range(tiling.tiles(turn)):
            assert {piece.source for piece in tiling.inputs(turn, tile)} == set(tiles[turn - 1][tile_of == tile])


@pytest.mark.slow
def test_partitioning_prints_nothing_into_a_json_answer():
    script = """
import gridfas, networkx as nx
from gridfas.domains.graph.partitioning import Partitioner
from gridfas.inputs.graphs.reading import load_network
for graph in nx.lollipop_graph(30, 100), nx.barabasi_albert_graph(130, 1, seed=1), nx.star_graph(130):
    for count in range(2, 130, 3):
        Partitioner(load_network(gridfas.Graph(data=graph))).partitions(count, True)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, timeout=200).stdout == b""


def test_partitions_that_leave_a_node_frozen_are_refused_before_the_run(monkeypatch, store):
    halves = Partitions(np.array([[0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 1, 1]], np.int32), np.arange(6, dtype=np.uint32))
    monkeypatch.setattr(Partitioner, "partitions", lambda *_: halves)
    with pytest.raises(gridfas.InputError, match="Node 2 would be frozen in every partition"):
        run_here(on(nx.path_graph(6), tile=3, store=store))
    assert not store.exists()


@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.empty_graph(9), nx.path_graph(2), nx.complete_graph(7)])
def test_the_smallest_graphs_run_with_a_tile_a_node(graph):
    flow = on(graph, tile=1)
    assert_same_states(run_here(flow), serial(flow))


@pytest.mark.parametrize("scheme", ["fas", "conservative"])
def test_directed_weighted_edges_in_a_dataset_of_several_chunks(scheme, monkeypatch):
    monkeypatch.setattr("gridfas.store.layout._CHUNK_NODES", 100)
    monkeypatch.setattr("gridfas.store.layout._SMALL_CHUNK_NODES", 1)
    graph = tangled(300, low=-1.5)
    flow = on(graph, ISING, until=4.0, tile=70, scheme=scheme)
    found = run_here(flow)
    assert_same_states(found, serial(flow))
    spin, matrix = found.spin.values.astype(float), nx.to_numpy_array(graph, found.node.values.tolist())
    np.testing.assert_allclose(
        found.energy, -0.5 * np.einsum("ti,ij,tj->t", spin, matrix, spin) / len(graph), atol=1e-12
    )


def test_a_grid_given_as_a_graph_follows_the_lattice_bit_for_bit():
    lattice = run_here(
        workflow((12, 15), 2.0, SIS, boundary="open", every=0.5, initial={"state": "random"}, scheme="serial")
    )
    graph = run_here(on(nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 15)), tile=50))
    np.testing.assert_array_equal(graph.state.values, lattice.state.values.reshape(5, -1))
    assert graph.events.sum() == lattice.events.sum()


class Gossip(gridfas.EventModel):
    """All clocks tie at every whole time, and a node's pace depends on its neighbours' degrees."""

    opinion = gridfas.Field(values=range(50))
    stubborn = gridfas.Field(values=(0, 1), constant=True)

    def max_rate(self, node):
        pace = 1.0
        for other in node.neighbours:
            if other.degree > 5:
                pace = 2.0
        return pace

    def wait(self, node):
        return 1.0

    def event(self, node):
        other = node.random_neighbour()
        if not (node.stubborn and other.stubborn):
            node.opinion = other.opinion


def test_a_users_rule_with_tied_clocks_and_varying_neighbours():
    flow = on(FAMILIES["geometric"](300, 3), Gossip(), until=6.0, tile=80)
    found = run_here(flow)
    assert (found.opinion[0] != found.opinion[-1]).mean() > 0.5
    assert_same_states(found, serial(flow))


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "window"),
    [("fas", None), pytest.param("fas", 200, marks=pytest.mark.slow), ("conservative", None), ("serial", 2000)],
)
def test_diffusion_is_the_matrix_iteration(scheme, window):
    graph = tangled(400)
    flow = on(graph, {"name": "heat", "dt": 0.05}, tile=100, scheme=scheme, window=window, initial={"u": "random"})
    found = run_here(flow)
    inflow = nx.to_numpy_array(graph, found.node.values.tolist()).T
    step = np.eye(len(graph)) + 0.05 * (inflow - np.diag(inflow.sum(axis=1)))
    for frame in range(5):
        np.testing.assert_allclose(
            found.u[frame], np.linalg.matrix_power(step, 10 * frame) @ found.u[0].values, rtol=1e-12
        )
    assert_same_states(found, serial(flow))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        ISING | {"dynamics": "metropolis"},
        {"name": "potts", "temperature": 1.0},
        {"name": "contact", "infection": 2.0},
        {"name": "horizon", "noise": "constant"},
        {"name": "wave", "dt": 0.1},
        {"name": "gray_scott", "dt": 0.1},
    ],
    ids=lambda model: model["name"],
)
@pytest.mark.parametrize("graph", [tangled(300), FAMILIES["scale-free"](300, 1)], ids=["weighted", "hubs"])
def test_the_other_models(model, graph):
    flow = on(graph, model, until=4.0, tile=70, initial={"u": "random"} if "dt" in model else {})
    assert_same_states(run_here(flow), serial(flow))


def test_the_horizon_does_not_depend_on_the_sample_times_or_the_order_of_tasks():
    graph = FAMILIES["geometric"](300, 1)
    one, other = (
        run_here(on(graph, tile=100, window=150, every=every), Shuffled(order))
        for every, order in ((2.0, 1), (0.01, 2))
    )
    np.testing.assert_array_equal(one.lst, other.lst)


@pytest.mark.long
def test_an_isolated_node_does_not_run_ahead_of_its_tile():
    graph = nx.disjoint_union(nx.path_graph(200), nx.empty_graph(20))
    lst = run_here(on(graph, until=600.0, tile=55)).lst.values
    assert len(lst) > 16
    assert (lst.max(axis=1) - lst.min(axis=1)).max() < 300


def test_the_job_does_not_grow_with_the_graph():
    setup = Setup(on(nx.path_graph(50_000), tile=12_500))
    assert len(pickle.dumps(setup.job(setup.workload(2), "unused.zarr").tiling)) < 5000


def test_a_resume_uses_the_stored_partitions_and_extends_the_run(store, monkeypatch):
    flow = on(FAMILIES["geometric"](400, 2), until=4.0, tile=130, store=store)
    whole = run_here(flow.replace(output=flow.output.replace(store=None)))
    longer = serial(flow.replace(until=6.0))
    with pytest.raises(KeyboardInterrupt):
        run_here(flow, StopAfter(30))
    assert 0 < gridfas.open_dataset(store).sizes["phase"] < whole.sizes["phase"]
    partition = Partitioner.partitions
    monkeypatch.setattr(Partitioner, "partitions", lambda self, count, _: partition(self, count + 3, True))
    resumed, executor = run_here(flow.replace(schedule={"tile": 40}), resume=True), Shuffled()
    assert_same_states(resumed, whole)
    np.testing.assert_array_equal(resumed.lst, whole.lst)
    assert not (store / "exchange" / "graph").exists()
    assert_same_states(run_here(flow.replace(until=6.0), executor, resume=True), longer)
    assert min(task.phase for task in executor.done if isinstance(task, Advance)) == whole.sizes["phase"]


def test_a_resume_refuses_a_changed_graph_or_start_but_not_a_reordered_file(store, tmp_path):
    path, start = tmp_path / "edges.txt", {"state": {"default": 0, "nodes": {"1": 1}}}
    path.write_text("1 2\n2 3\n3 4\n")
    flow = on(path, store=store, initial=start)
    run_here(flow)
    with pytest.raises(gridfas.InputError, match=r"initial\.state\.nodes was"):
        run_here(flow.replace(initial={"state": {"default": 0, "nodes": {"1": 1, "2": 1}}}), resume=True)
    with pytest.raises(gridfas.InputError, match="it ran on a graph, not a lattice"):
        run_here(flow.replace(graph=None, lattice={"shape": 4}, initial={}), resume=True)
    for text, message in (("1 2\n2 3\n2 4\n", "has other ids, edges or weights"), ("1 2\n", "had 4 nodes and 3 edges")):
        path.write_text(text)
        with pytest.raises(gridfas.InputError, match=message):
            run_here(flow, resume=True)
    path.write_text("4,3\n1,2\n3,2\n")
    assert run_here(flow.replace(until=3.0), resume=True).time[-1] == 3


def test_a_damaged_tile_of_the_graph_is_mended_by_a_resume(store):
    def damage(task):
        for part in (store / "exchange/graph/c/0/1").iterdir():
            part.write_bytes(b"rubbish")

    flow = on(FAMILIES["grid"](200, 1), tile=60, store=store)
    with pytest.raises(gridfas.RunError, match=r"fails its checksum\. Go on with --resume"):
        run_here(flow, Shuffled(after=damage))
    assert_same_states(run_here(flow, resume=True), serial(flow))


def test_on_a_dask_cluster(client, store):
    flow = on(nx.to_scipy_sparse_array(FAMILIES["geometric"](500, 4)), tile=170, store=store, latency__delay="5ms")
    assert_same_states(gridfas.run(flow, client, progress=False).dataset, serial(flow))
