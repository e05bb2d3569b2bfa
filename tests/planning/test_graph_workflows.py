"""Graph workflows as users write them: initial states, refusals, the dataset, plans and reports."""

import json
import runpy
import sys

import networkx as nx
import numpy as np
import pytest
import xarray
from support import ROOT, command_here, run_here, workflow

import gridfas
from gridfas.forecast.plan import Forecast

SIS = {"name": "sis", "infection": 0.5}
FRIENDS = nx.Graph([("cy", "bob"), ("bob", "alice"), ("cy", "<b>Zoë")])


def on(graph=FRIENDS, model=SIS, **keys):
    return workflow(None, 1.0, model, graph=graph, **keys)


def infected_at_first(start, graph=FRIENDS):
    dataset = run_here(on(graph, initial={"state": start}))
    return dataset.node.values[dataset.state[0].values == 1].tolist()


def test_initial_states_by_id(tmp_path):
    assert infected_at_first({"default": 0, "nodes": {"alice": 1}}) == ["alice"]
    assert infected_at_first({"default": 1, "nodes": {"5": 0}}, nx.Graph([(5, 70)])) == [70]
    assert infected_at_first(lambda ids: ids == "bob") == ["bob"]
    assert infected_at_first([0, 0, 0, 1]) == ["cy"]
    assert infected_at_first(xarray.DataArray([1, 0, 0, 0], {"node": ["cy", "bob", "alice", "<b>Zoë"]})) == ["cy"]
    path = tmp_path / "start.csv"
    path.write_bytes("Day one\r\nage;name;state\r\n31;<b>Zoë;1\r\n40;bob;0\r\n".encode("utf-16"))
    assert infected_at_first({"file": path, "default": 0}) == ["<b>Zoë"]
    path.write_text("cy,1\nbob,0\nalice,1\n<b>Zoë,0\n", "utf-8")
    assert infected_at_first(path) == ["alice", "cy"]


def test_plain_xarray_reads_the_users_ids_and_a_run_starts_from_another(store):
    first = run_here(on(store=store, initial={"state": 1}))
    assert xarray.open_zarr(store).node.values.tolist() == ["<b>Zoë", "alice", "bob", "cy"]
    graph = xarray.open_zarr(store, group="graph")
    assert set(zip(graph.source.values.tolist(), graph.target.values.tolist(), strict=True)) == {(0, 3), (1, 2), (2, 3)}
    np.testing.assert_array_equal(run_here(on(initial={"state": store})).state[0], first.state[-1])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"default": 0, "nodes": {"alise": 1}}, "no node 'alise'. Did you mean 'alice'"),
        ({"default": 0, "nodes": {"bob": 2}}, "node 'bob' is 2, but it must be one of 0, 1"),
        ({"nodes": {"bob": 1}}, "needs a default"),
        ([0, 1], "2 values, but the graph has 4 nodes"),
        ("id,state\nbob,1\ndan,1\n", "line 3: the graph has no node 'dan'"),
        ("bob,1\n", "3 of the nodes have no value"),
        ("bob,yes\ncy,1\n", "line 1: expected a node's id and a plain number"),
        ("bob,1\ncy,7\n", "line 2: state must be one of 0, 1, not 7"),
        ("bob,1\ncy,1\nbob,0\n", "line 3: node 'bob' has another value on line 1"),
    ],
)
def test_a_wrong_initial_state_is_named(start, message, tmp_path):
    if isinstance(start, str):
        (tmp_path / "start.csv").write_text(start)
        start = tmp_path / "start.csv"
    with pytest.raises(gridfas.InputError, match=rf"initial\.state: .*{message}"):
        infected_at_first(start)


class Drift(gridfas.EventModel):
    height = gridfas.Field("int32")

    def event(self, node):
        node.height = node.at(1).height


class Slope(Drift):
    def event(self, node):
        if node.height > 10**6:  # so that only the compiler meets it
            node.height = node.position[0]


class FarSighted(Drift):
    def event(self, node):
        node.height = node.random_neighbour().random_neighbour().height


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": {"name": "asep"}}, "asep cannot run on a graph"),
        ({"model": {"name": "burgers", "dt": 0.1, "viscosity": 1}}, "burgers cannot run on a graph, since it needs"),
        ({"model": Drift()}, r"line \d+: at\(\) needs a lattice"),
        ({"model": Slope()}, r"line \d+: .*position needs a lattice"),
        ({"model": FarSighted()}, r"line \d+: this reads a node 2 steps away"),
        (
            {"model": {"name": "heat", "dt": 0.5}, "graph": nx.Graph([(1, 2, {"weight": 3}), (2, 3)])},
            "stable dt is 0.25",
        ),
        ({"graph": nx.Graph([(1, 2, {"weight": -1})])}, "has weight -1, but sis needs weights of 0 or more"),
        ({"graph": nx.Graph([(1, "1")])}, "two nodes are both written '1'"),
        ({"graph": nx.Graph()}, "holds no nodes"),
        ({"graph": {"fiel": "x"}}, "Did you mean 'file'"),
        ({"graph": "absent.txt"}, "there is no such file"),
        ({"graph": nx.path_graph(5000), "tile": 1}, "the limit on a graph is 4,096"),
        ({"tile": [2, 2]}, "on a graph it is one number"),
        ({"lattice": {"shape": 4}}, "not both"),
    ],
)
def test_what_cannot_run_is_refused_before_any_work(keys, message, store):
    with pytest.raises(gridfas.InputError, match=message):
        run_here(on(store=store, **keys))
    assert not store.exists()


def test_without_metis_one_tile_runs_and_more_name_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert run_here(on()).attrs["complete"]
    with pytest.raises(gridfas.InputError, match=r"needs METIS: pip install 'gridfas\[graph\]'"):
        run_here(on(tile=2))


def test_an_overflow_names_the_users_node():
    graph = nx.Graph([("a", "b", {"weight": 2.0})])
    with pytest.raises(gridfas.RunError, match="step 1\\), at node 'a'"):
        run_here(on(graph, {"name": "heat", "dt": 0.25}, initial={"u": [1e308, -1e308]}))


def plan_for(graph, folder, capsys, *options):
    nx.write_edgelist(graph, folder / "edges.txt")
    (folder / "run.toml").write_text(
        'until = 1e4\n[model]\nname = "sis"\ninfection = 0.5\n[graph]\nfile = "edges.txt"\n'
    )
    code, out, _ = command_here(capsys, "plan", folder / "run.toml", "--workers", 2, *options)
    assert code == 0
    return out


@pytest.fixture
def no_search_for_the_hidden_delay(monkeypatch):
    """That takes eight more simulations of the run, and says nothing of its cuts."""
    monkeypatch.setattr(Forecast, "hidden_delay", lambda _: 0.0)


@pytest.mark.long
@pytest.mark.usefixtures("no_search_for_the_hidden_delay")
def test_a_plan_says_when_a_graph_has_no_good_cuts(tmp_path, capsys):
    expander = nx.random_regular_graph(6, 4000, seed=1)
    text = plan_for(expander, tmp_path, capsys, "--set", "schedule.tile=1000")
    assert "This graph has no good cuts: one tile would be faster. Set schedule.tile = 4000." in text
    assert json.loads(plan_for(expander, tmp_path, capsys, "--json"))["tiles"] == 1


@pytest.mark.usefixtures("no_search_for_the_hidden_delay")
def test_a_plan_knows_a_rings_interface_and_events_per_exchange(tmp_path, capsys):
    cuts = json.loads(plan_for(nx.cycle_graph(4000), tmp_path, capsys, "--set", "schedule.tile=1000", "--json"))[
        "graph"
    ]
    assert cuts["good_cuts"]
    assert cuts["interface_share"] == 8 / 4000
    assert 0.5 < cuts["events_per_exchange"] / (1000**2 / 2) < 1.1  # the paper's ℓ²/2 for an exact half shift


@pytest.mark.long
def test_the_epidemic_workflow_and_its_report(tmp_path, store, capsys):
    contacts = runpy.run_path(str(ROOT / "workflows/contacts.py"))["contacts"](3000)
    (tmp_path / "contacts.csv").write_text("".join(f"{a},{b},{w}\n" for a, b, w in contacts))
    changes = {
        "graph.file": str(tmp_path / "contacts.csv"),
        "schedule.tile": 1500,
        "until": 4,
        "output.store": str(store),
    }
    dataset = run_here(gridfas.Workflow.load(ROOT / "workflows/epidemic.toml", changes))
    assert dataset.infected[0] == 5 / 3000
    assert dataset.recovered[-1] > 0.02
    assert command_here(capsys, "status", store, "--verify")[0] == 0
    assert command_here(capsys, "report", store, "--out", tmp_path / "report.html")[0] == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(part in page for part in ("<h2>Partitions", 'alt="The tiles of each partition', "<h2>Epidemic curve"))
