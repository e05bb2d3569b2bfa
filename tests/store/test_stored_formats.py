"""Stores that released versions wrote. They are never regenerated."""

import shutil

import pytest
import xarray
from support import ROOT, assert_same_states, command_here, run_here, serial, workflow

import gridfas
from gridfas.runtime.executor import InProcess
from gridfas.store import journal, lease

DATA = ROOT / "tests/data"
STORES = {
    "format-1.zarr": {"shape": (12, 14), "tile": 6},
    "format-1-graph.zarr": {"shape": None, "tile": 8, "graph__file": str(DATA / "ring.txt")},
}


@pytest.mark.parametrize(("name", "keys"), STORES.items())
def test_a_format_1_store_opens_reports_and_extends(store, capsys, name, keys):
    shutil.copytree(DATA / name, store)
    before = xarray.open_zarr(store).load()
    assert before.attrs["format_version"] == 1
    assert_same_states(before, serial(workflow(until=4, every=2, **keys)))
    assert command_here(capsys, "status", store, "--verify")[0] == 0
    assert command_here(capsys, "report", store)[0] == 0
    after = run_here(workflow(until=8, every=2, store=store, **keys), resume=True)
    assert_same_states(after, serial(workflow(until=8, every=2, **keys)))
    xarray.testing.assert_equal(after.lst[: before.sizes["lst_phase"]], before.lst)
    assert after.events[: before.sizes["phase"]].equals(before.events)


def users(name, **parameters):
    return {"name": f"data.released_rules:{name}", **parameters}


GAS = {"shape": (26, 12), "model": users("StickyGas"), "tile": 13}
USERS_STORES = {
    "event-rule": GAS | {"every": 2},
    "stencil-rule": {
        "shape": (12, 14),
        "model": users("Fisher", dt=0.2),
        "boundary": [{"fixed": 1}, "periodic"],
        "every": 2,
    },
    "subclass": {"shape": (12, 14), "model": users("Staggered", temperature=2.5), "every": 2},
    "interrupted": GAS | {"every": 1, "initial__occupied": lambda x, y: (x + y) % 3 == 0},
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "keys"), USERS_STORES.items(), ids=USERS_STORES)
def test_a_format_1_store_of_a_users_rule_opens_reports_and_goes_on(store, capsys, name, keys):
    shutil.copytree(DATA / f"format-1-{name}.zarr", store)
    before = xarray.open_zarr(store).load()
    assert before.attrs["complete"] == (name != "interrupted")
    assert command_here(capsys, "status", store, "--verify")[0] == 0
    assert command_here(capsys, "report", store)[0] == 0
    for until in (8, 10):  # the second time, from the digest that the first has stored
        after = run_here(workflow(until=until, store=store, **keys), resume=True)
    assert_same_states(after, serial(workflow(until=10, **keys)))
    for variable in (each for each in before.data_vars if "time" in before[each].dims):
        xarray.testing.assert_equal(after[variable].sel(time=before.time), before[variable])


def frozen(tmp_path, name):
    """Copy what commit b6c2dd6 wrote for a workflow of tests/data, and return the copy of the workflow."""
    for path in (*DATA.glob(f"format-2-{name}[.-]*"), *DATA.glob("*.txt")):
        copy = shutil.copytree if path.is_dir() else shutil.copy
        copy(path, tmp_path / path.name)
    return tmp_path / f"format-2-{name}.toml"


@pytest.mark.long
@pytest.mark.parametrize("name", ["crystal", "near", "graph-probes"])
def test_an_unfinished_format_2_store_opens_reports_and_goes_on(tmp_path, capsys, monkeypatch, name):
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.1)  # the driver of "near" was killed, and has left its lease
    flow = gridfas.Workflow.load(frozen(tmp_path, name))
    before = gridfas.open_dataset(flow.output.store).load()
    assert (before.attrs["format_version"], before.attrs["complete"]) == (2, False)
    assert before.sizes["time"] > 1
    assert command_here(capsys, "status", flow.output.store, "--verify")[0] == 0
    assert command_here(capsys, "report", flow.output.store)[0] == 0
    after = run_here(flow, InProcess(*flow.site_names[:1]), resume=True)
    expected = serial(flow.replace(sites={}))
    for variable in expected.variables:
        if {"time", "measured"} & set(expected[variable].dims):
            xarray.testing.assert_equal(after[variable], expected[variable])
    assert after.events.sum() == expected.events.sum()
    xarray.testing.assert_equal(after.isel({dim: slice(size) for dim, size in before.sizes.items()}), before)


def test_a_format_2_sweep_opens_reports_and_goes_on(tmp_path, capsys, client):
    folder = tmp_path / "format-2-sweep-results"
    text = frozen(tmp_path, "sweep").read_text().partition("[experiment")[0]
    (tmp_path / "one.toml").write_text(text)
    before = xarray.open_zarr(folder / "results.zarr").load()
    entries = journal.read(folder)
    assert command_here(capsys, "report", folder)[0] == 0
    assert command_here(capsys, "export", folder, tmp_path / "sweep.csv")[0] == 0
    values = {"model.temperature": [2.0, 3.0], "seed": [1, 2, 3]}
    after = gridfas.sweep(tmp_path / "one.toml", values, client, folder=folder)
    xarray.testing.assert_equal(after.sel(seed=[1, 2]), before)
    xarray.testing.assert_equal(after, gridfas.sweep(tmp_path / "one.toml", values, client))
    kept = {(entry.run, entry.seconds) for entry in entries}
    assert kept < {(entry.run, entry.seconds) for entry in journal.read(folder)}


@pytest.mark.parametrize(("name", "release"), [("format-1.zarr", "0.1.0"), ("format-2-crystal.zarr", "0.2.0")])
def test_status_tells_apart_the_releases_that_had_one_version(capsys, name, release):
    assert f"under gridfas {release}" in command_here(capsys, "status", DATA / name)[1]


def test_a_resumed_store_remembers_the_release_that_began_it(store):
    shutil.copytree(DATA / "format-1.zarr", store)
    for until in (6, 8):
        after = run_here(workflow(until=until, every=2, store=store, **STORES["format-1.zarr"]), resume=True)
        assert after.attrs["versions"]["began_under"] == "0.1.0"
        assert after.attrs["versions"]["gridfas"] == gridfas.__version__ > "0.2.0"
    anew = run_here(workflow(store=store), overwrite=True)
    assert anew.attrs["versions"]["began_under"] == gridfas.__version__


@pytest.mark.long
def test_the_wrong_results_in_a_format_2_sweep_on_a_graph_are_done_again(tmp_path, capsys, client):
    """Node 2 is infected, and has no neighbour. So one node in four recovers, where 0.2.0 found three."""
    file = frozen(tmp_path, "graph-sweep")
    results = tmp_path / "format-2-graph-sweep-results/results.zarr"
    assert xarray.open_zarr(results).recovered.values[0, :, -1].tolist() == [0.75, 0.75]
    for is_said in (True, False):
        code, _, notes = command_here(capsys, "experiment", file, "--scheduler", client.scheduler.address)
        assert (code, "Doing 4 runs again. The earlier results are from gridfas 0.2.0" in notes) == (0, is_said)
        assert xarray.open_zarr(results).recovered.values[0, :, -1].tolist() == [0.25, 0.25]
