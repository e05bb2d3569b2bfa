"""Reactions on crystals, and catalysts from the literature."""

import csv
import importlib.util

import networkx as nx
import numpy as np
import pytest
import xarray
from master_equation import assert_follows
from support import ROOT, Shuffled, assert_agrees, assert_same_states, command_here, run_here, serial, workflow
from test_reactions import SURFACE, assert_books_balance, surface_moves

import gridfas
from gridfas import InputError
from gridfas.planning.setup import Setup


def example(name, **keys):
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    return gridfas.Workflow.load(ROOT / f"workflows/{name}.toml", {"output.store": None} | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"model__process": [{"name": "p", "change": "* -> O", "on": "cuss", "rate": 1}]},
            "'p': unknown sublattice 'cuss'. Did you mean 'cus'",
        ),
        ({"lattice__cutoff": 3.15}, "'o2_off': cus and bridge are never neighbours"),
        ({"initial__state": {"brige": "O"}}, "initial.state.brige: unknown sublattice or key. Did you mean 'bridge'"),
        ({"initial__state": {"cus": 5}}, "initial.state.cus: state must be one of 0, 1, 2"),
        ({"output__probes": {"p": [0, 0]}}, "must be a cell and one of the sublattices bridge, cus"),
    ],
)
def test_mistakes_about_sublattices(keys, message):
    with pytest.raises(InputError) as error:
        Setup(example("ruo2", **keys))
    assert message in str(error.value)


@pytest.mark.slow
def test_a_crystals_dataset_report_and_exports(store, capsys):
    start = {"bridge": "O", "cus": {"choice": ["*", "CO"]}}
    output = {"store": store, "every": 1e-7, "measure": {"every": 5e-8}, "probes": {"p": [2, 3, "cus"]}}
    run = run_here(example("ruo2", until=2e-7, lattice__shape=[5, 4], initial__state=start, output=output))
    assert run.state.dims == ("time", "x", "y", "sublattice") and run.attrs["format_version"] == 2
    assert set(run.state[0].sel(sublattice="bridge").values.flat) == {2}
    assert set(run.state[0].sel(sublattice="cus").values.flat) == {0, 1}
    node = run.sel(x=2, y=3, sublattice="cus")
    assert (node.position_x, node.position_y) == pytest.approx((2.5 * 6.43, 3.5 * 3.12))
    assert gridfas.open_dataset(store).position_y[2, [3, -4], 1].values == pytest.approx([3.5 * 3.12, 0.5 * 3.12])
    np.testing.assert_array_equal(run.state_at[::2, 0], node.state)
    np.testing.assert_array_equal(run.coverage[::2].sel(species="CO"), (run.state == 1).mean(["x", "y"]))

    assert command_here(capsys, "status", store, "--verify")[0] == command_here(capsys, "report", store)[0] == 0
    page = next(store.parent.glob("*.html")).read_text()
    assert all(text in page for text in ("Turnover frequencies", "<td>co_on</td>", "each node at its position"))
    assert command_here(capsys, "export", store, store.with_suffix(".csv"))[0] == 0
    last = list(csv.DictReader(store.with_suffix(".csv").read_text().splitlines()))[-1]
    assert int(last["count[co_on]"]) == run["count"][-1, 0] > 0
    assert float(last["coverage[CO, cus]"]) == run.coverage[-1, 1, 1]
    if importlib.util.find_spec("netCDF4"):
        assert command_here(capsys, "export", store, store.with_suffix(".nc"))[0] == 0
        with xarray.open_dataset(store.with_suffix(".nc")) as copy:
            assert copy.state.flag_meanings == "* CO O"
            np.testing.assert_array_equal(copy.state.position_x, run.position_x)
    if importlib.util.find_spec("vtkmodules"):
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

        assert command_here(capsys, "export", store, store.with_suffix(".pvd"))[0] == 0
        (reader := vtkXMLPolyDataReader()).SetFileName(str(next(store.parent.rglob("state-2-0.vtp"))))
        reader.Update()
        points = reader.GetOutput()
        np.testing.assert_array_equal(vtk_to_numpy(points.GetPoints().GetData())[:, 0], run.position_x.values.ravel())
        np.testing.assert_array_equal(
            vtk_to_numpy(points.GetPointData().GetArray("state")), run.state[2].values.ravel()
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rejection-free", "thinning"])
def test_tiles_of_a_crystal_give_the_serial_states_and_counts(method):
    walls = ["periodic", "no-flux"]
    keys = {"lattice__kind": "honeycomb", "boundary": walls, "output__measure": {"every": 0.1}, "method": method}
    flow = workflow((28, 26), 1.5, SURFACE, every=0.5, tile=13, **keys)
    run, expected = run_here(flow, Shuffled(2)), serial(flow)
    assert_same_states(run, expected)
    xarray.testing.assert_equal(run[["count", "coverage"]], expected[["count", "coverage"]])
    assert_books_balance(run)


@pytest.mark.slow
def test_a_reservoir_beside_a_crystal_has_sublattices_and_a_rate_may_see_shell_and_time():
    def late_and_nearest(model, first, second):
        return 50.0 * (first.time > 1 and first.shell + second.shell == 1)

    process = {"change": "W + * -> W + X", "on": ["B", "A"], "rate": late_and_nearest, "max_rate": 50, "reach": 0}
    model = {"name": "reactions", "species": ["*", "W", "X"], "process": [process]}
    lattice = {"kind": "honeycomb", "shape": [6, 7], "shells": 3, "boundary": [{"fixed": "W"}, "periodic"]}
    run = run_here(workflow(None, 2, model, lattice=lattice, every=1))
    expected = np.zeros((6, 7, 2))
    expected[0, :, 0] = 2  # an A node's nearest B nodes are in its own cell and in those before it
    np.testing.assert_array_equal(run.state, [0 * expected, 0 * expected, expected])
    assert run["count"].values.ravel().tolist() == [0, 0, 7]


@pytest.mark.slow
def test_pairs_on_a_graph_follow_the_master_equation():
    bonds = [(0, 1), (1, 2), (1, 3)]
    states = run_here(workflow(None, 8000, SURFACE, graph=nx.Graph(bonds), every=0.3)).state.values
    assert_follows(states[:-1], states[1:], 0.3, range(3), lambda state: surface_moves(state, bonds))
    flow = workflow(None, 3, SURFACE, graph=nx.ladder_graph(200), every=0.5, tile=100)
    assert_same_states(run := run_here(flow), serial(flow))
    assert_books_balance(run)


@pytest.mark.slow
def test_ruo2_gives_the_figures_of_kmcos(client):
    """kmcos 877866a gave these for 32 × 32 cells from empty, as means from 0.1 to 0.5 ms, with their errors."""
    runs = gridfas.sweep(example("ruo2"), {"seed": range(6)}, client, progress=False).sel(measured=slice(1e-4, None))
    co2, coverage = runs["count"].sel(process="co2"), runs.coverage.mean("measured")
    for samples, expected, theirs in [
        ((co2[:, -1] - co2[:, 0]) / 4e-4 / 32**2, 8.36e4, 300),
        (coverage.sel(species="CO", sublattice="cus"), 0.753, 0.002),
        (coverage.sel(species="CO", sublattice="bridge"), 0.074, 0.002),
        (coverage.sel(species="O", sublattice="cus"), 0.237, 0.003),
        (coverage.sel(species="O", sublattice="bridge"), 0.926, 0.002),
    ]:
        mean, error = float(samples.mean()), float(samples.std(ddof=1)) / len(samples) ** 0.5
        print(f"{mean:.5g} ± {error:.2g}, against {expected:g} ± {theirs:g}")
        assert abs(mean - expected) < 4 * np.hypot(error, theirs) and error < 3 * theirs


@pytest.mark.slow
def test_zgb_is_poisoned_outside_its_two_transitions(client):
    """Ziff, Gulari and Barshad's surface works only for y from 0.3874 to 0.5256."""
    flow = example("reactions", until=3000, lattice__shape=[48, 48], model__parameters__k=1e4, output={"every": 1500})
    runs = gridfas.sweep(flow, {"model.parameters.y": [0.37, 0.405, 0.515, 0.535]}, client, progress=False)
    print(runs.coverage[:, -1].values)
    assert runs.coverage[0, -1].sel(species="O") == runs.coverage[3, -1].sel(species="CO") == 1
    assert (runs["count"][1:3].sel(process="react").diff("time")[:, -1] > 0.01 * 1500 * 48**2).all()
    assert (runs.coverage[1:3, -1].sel(species="*") > 0.05).all()


@pytest.mark.slow
def test_the_alloys_vacancies_jump_at_the_rate_that_its_barriers_give():
    from gridfas.rules.loading import load_object

    flow = load_object(f"{ROOT}/workflows/vacancy.py:workflow")
    flow = flow.replace(lattice={"kind": "fcc", "shape": [8, 8, 8]}, until=2e-4, output={"every": 1e-5})
    start = np.zeros((8, 8, 8), int)
    start[0, 0, 0] = 2
    jumps = run_here(flow.replace(initial={"state": start}))["count"].sel(process="Al_jump").diff("time")
    rate = 12 * 1e13 * np.exp(-(0.45 + 11 * 0.02) / (8.617333e-5 * 500))
    assert_agrees(jumps / 1e-5, rate, largest_error=0.025 * rate)  # 4,200 jumps give 1.5%
