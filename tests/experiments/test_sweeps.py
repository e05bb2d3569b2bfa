"""`gridfas.sweep`, and what `gridfas experiment` keeps and does again."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import xarray
from support import ROOT, command_here, files_of, run_here, workflow

import gridfas
from gridfas.domains.graph import sharing
from gridfas.experiments import running
from gridfas.experiments.cases import checked_cases, digest
from gridfas.experiments.code_digest import code_digest
from gridfas.experiments.design import design_of
from gridfas.rules.loading import load_object
from gridfas.store import journal

HEAT = 'until = 1.0\nmodel = { name = "heat", dt = 0.25 }\nlattice = { shape = [8] }\n'
RING = 'until = 1.0\nmodel = { name = "ising", temperature = 2.5 }\ngraph = { file = "ring.txt" }\n'
ONE_SEED = "experiment = { sweep = { seed = [1] } }\n"
POLICY = """
SECONDS = [0.001]
def pause():
    return SECONDS[0]
class Slow:
    "Holds every transfer back."
    def delay(self, transfer):
        return pause()
"""


@pytest.fixture
def started(monkeypatch):
    """The runs that have been done, by name."""
    names, add = [], running.Folder.add
    monkeypatch.setattr(running.Folder, "add", lambda *args: names.append(args[1].run) or add(*args))
    return names


@pytest.fixture
def experiment(tmp_path, client, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ring.txt").write_text("0 1\n1 2\n2 0\n")

    def start(text, code=0):
        Path("sweep.toml").write_text(text)
        found, _, err = command_here(capsys, "experiment", "sweep.toml", "--scheduler", client.scheduler.address)
        assert found == code, err
        return err if code else list(csv.DictReader(Path("sweep-results/results.csv").read_text().splitlines()))

    return start


def test_each_run_equals_the_same_run_alone(client):
    keys = {"output__measure": {"log": [0.1, 10, 9]}, "output__probes": {"b": [5, 6], "a": [0, 0]}, "window": 2000}
    values = {"model.field": np.array([0.0, 0.1]), "lattice.shape": [[24, 24], [24, 30]], "seed": range(2)}
    found = gridfas.sweep(workflow(**keys), values, client)
    assert found.energy.dims == ("model.field", "lattice.shape", "seed", "measured")
    assert list(found["lattice.shape"]) == ["[24, 24]", "[24, 30]"]
    for field, shape, seed in [(0.0, [24, 24], 0), (0.1, [24, 30], 1)]:
        alone = run_here(workflow(shape, model__field=field, seed=seed, tile=12, **keys))
        ours = found.sel({"model.field": field, "lattice.shape": str(shape), "seed": seed}, drop=True)
        xarray.testing.assert_identical(ours.drop_attrs(deep=False), alone[list(ours)].drop_attrs(deep=False))


@pytest.mark.slow
@pytest.mark.parametrize("space", [{"tile": 12}, {"shape": None, "graph": nx.cycle_graph(90), "tile": 30}], ids=len)
def test_rejection_free_runs_equal_the_same_runs_tiled_and_with_states(client, space):
    probes = {"a": 7 if "graph" in space else [3, 4]}
    flow = workflow(until=64, method="rejection-free", output__measure={"log": [1, 64, 7]}, **space)
    flow = flow.replace(output=flow.output.replace(probes=probes), model={"name": "ising", "temperature": 0.9})
    swept = gridfas.sweep(flow.replace(schedule={}), {"seed": [1]}, client).squeeze("seed", drop=True)
    xarray.testing.assert_equal(swept, run_here(flow)[list(swept)])
    states = run_here(flow.replace(output={"every": 1})).sel(time=swept.measured.values)
    assert list(swept.energy) == list(states.energy)
    assert list(swept.spin_at[:, 0]) == list(states.spin.values[(slice(None), *np.ravel(probes["a"]))])


@pytest.mark.slow
def test_graphs_and_runs_with_stores_give_the_same_dataset(client):
    flow = workflow(shape=None, graph=nx.karate_club_graph(), every=2, output__probes={"hub": 33})
    whole = gridfas.sweep(flow, {"seed": [3, 1]}, client)
    stored = gridfas.sweep(flow, {"schedule.scheme": ["fas"], "seed": [3, 1]}, client)
    xarray.testing.assert_equal(whole, stored.squeeze("schedule.scheme", drop=True))
    assert whole.energy.dims == ("seed", "time")
    assert (whole.energy[0] != whole.energy[1]).any()


def test_states_of_small_and_of_stored_runs_on_a_graph_have_one_digest(client, tmp_path):
    flow = workflow(shape=None, graph=nx.karate_club_graph(), every=2)
    gridfas.sweep(flow, {"seed": [3]}, client, folder=tmp_path / "whole")
    gridfas.sweep(flow, {"schedule.scheme": ["fas"], "seed": [3]}, client, folder=tmp_path / "stored")
    (whole,), (stored,) = (journal.read(tmp_path / name) for name in ("whole", "stored"))
    assert whole.digests == stored.digests


def test_overwrite_keeps_a_sweeps_results_until_a_new_run_has_ended(client, tmp_path, started, monkeypatch):
    gridfas.sweep(workflow(until=1), {"seed": [1, 2]}, client, folder=tmp_path)
    before = files_of(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(gridfas.InputError, match="cannot take part"):
        patch.setattr("gridfas.version.build", lambda: "9.9")
        gridfas.sweep(workflow(until=1), {"seed": [1, 2]}, client, folder=tmp_path, overwrite=True)
    assert files_of(tmp_path) == before
    gridfas.sweep(workflow(until=1), {"seed": [1, 2]}, client, folder=tmp_path, overwrite=True)
    assert len(started) == 4


def test_a_sweep_in_which_every_run_fails_leaves_the_folder_as_it_was(client, tmp_path, monkeypatch):
    gridfas.sweep(workflow(until=1), {"seed": [1, 2]}, client, folder=tmp_path)
    before = files_of(tmp_path)
    monkeypatch.setattr(running, "run_each", lambda _, runs: ((name, gridfas.RunError("No.")) for name, _ in runs))
    with pytest.raises(gridfas.RunError, match="Every run failed"):
        gridfas.sweep(workflow(until=1), {"seed": [3]}, client, folder=tmp_path, overwrite=True)
    assert files_of(tmp_path) == before


def test_a_run_through_a_store_is_measured_as_a_small_one_is(client):
    flow = workflow(until=2, output__measure={"every": 0.5})
    small = gridfas.sweep(flow, {"seed": [1]}, client)
    stored = gridfas.sweep(flow.replace(schedule={"tile": 12}), {"seed": [1]}, client)
    xarray.testing.assert_identical(stored, small)


def test_the_largest_seeds_label_their_runs_exactly(client, tmp_path):
    seeds = [1, 2**64 - 2, 2**64 - 1]
    gridfas.sweep(workflow(until=1), {"seed": seeds}, client, folder=tmp_path)
    assert xarray.open_zarr(tmp_path / "results.zarr").seed.values.tolist() == seeds


@pytest.mark.slow
def test_a_sweep_resumes_and_grows(client, tmp_path, started):
    flow = {"model": {"name": "heat", "dt": 0.25}, "lattice": {"shape": [8]}, "initial": {"u": {"uniform": [0, 1]}}}
    first = gridfas.sweep(flow, {"until": [1], "seed": range(3)}, client, folder=tmp_path)
    (tmp_path / "curves" / f"{started[0]}.npz").write_bytes(b"PK")
    second = gridfas.sweep(flow, {"until": [1, 2], "seed": range(3)}, client, folder=tmp_path)
    assert len(started) == 3 + 1 + 3
    xarray.testing.assert_equal(second.sel(until=[1], time=[0, 1]), first)
    assert second.mean_u.isnull().sum() == 6  # each run lacks the other's last time
    xarray.testing.assert_identical(xarray.open_zarr(tmp_path / "results.zarr").load(), second)


def test_a_failed_run_is_named_and_leaves_the_others_whole(client, caplog):
    flow = workflow((8,), 1, {"name": "heat", "dt": 0.25, "dtype": "float64"})
    caplog.set_level("WARNING")
    overflowing = np.array([1.7e308, -1.7e308] * 4)
    found = gridfas.sweep(flow, {"initial.u": [2.0, overflowing]}, client)
    assert list(found.mean_u[0]) == [2, 2]
    assert found.mean_u[1].isnull().all()
    assert found.attrs["failed"].startswith("The run with initial.u = <array ")
    assert "NaN or infinite" in found.attrs["failed"] and found.attrs["failed"] in caplog.text
    with pytest.raises(gridfas.RunError, match="Every run failed"):
        gridfas.sweep(flow, {"initial.u": [overflowing]}, client)


def test_functions_of_one_name_are_different_cases(client):
    flow = workflow((8,), 1, {"name": "heat", "dt": 0.25})
    found = gridfas.sweep(flow, {"initial.u": [lambda x: 1 + 0 * x, lambda x: 2 + 0 * x]}, client)
    assert found.mean_u.values.tolist() == [[1, 1], [2, 2]]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"model.temprature": [1]}, "Did you mean 'temperature'"),
        ({"model.temperature": [1, -1]}, "model.temperature: must be"),
        ({"seed": 3}, "seed must be a list"),
        ({"seed": range(10**12)}, "the limit is 10,000"),
        ({"output.probes": [{"a": [0, 99]}]}, r"(?s)outside the lattice.*The case has output.probes"),
        ({"output.measure.every": [1e-5], "seed": range(300)}, "Measure less often"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(tmp_path, values, message):
    with pytest.raises(gridfas.InputError, match=message):
        gridfas.sweep(workflow(), values, folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("text", "name"), [(HEAT, "run-450e2204581428c1"), (RING, "run-53d1d16df421db9a")])
def test_runs_keep_the_names_that_the_first_release_gave(experiment, started, text, name):
    assert experiment(text + ONE_SEED)[0]["run"] == name
    record = json.loads(Path("sweep-results/experiment.json").read_text())
    for key in ("case", "inputs", "version"):  # which that release did not write
        del record["runs"][0][key]
    Path("sweep-results/experiment.json").write_text(json.dumps(record))
    shutil.rmtree("sweep-results/curves")
    assert experiment(text + ONE_SEED)[0]["run"] == name
    assert started == [name]


@pytest.mark.parametrize(
    ("key", "file", "before", "after"),
    [
        ('initial = { u = "start.csv" }', "start.csv", "1\n" * 8, "2\n" * 8),
        ('latency = { replay = "ping.csv" }', "ping.csv", "rtt_ms\n1\n1\n", "rtt_ms\n2\n1\n"),
        ('latency = { policy = "slow.py:Slow" }', "slow.py", POLICY, POLICY.replace("0.001", "0.002")),
    ],
    ids=["start", "replay", "policy"],
)
def test_a_run_is_done_again_when_what_it_read_has_changed(experiment, started, key, file, before, after):
    for content, runs in ((before, 1), (before, 1), (after, 2)):
        Path(file).write_text(content)
        assert len(experiment(f"{HEAT}{key}\n{ONE_SEED}")) == 1
        assert len(started) == runs
    assert file != "start.csv" or xarray.open_zarr("sweep-results/results.zarr").mean_u.values.tolist() == [[2, 2]]


def test_a_policys_digest_follows_its_neighbouring_modules_and_its_state(tmp_path, monkeypatch):
    def of(text):
        (tmp_path / "slow.py").write_text(text)
        return code_digest(load_object(f"{tmp_path}/slow.py:Slow")())

    (tmp_path / "pauses_of_test.py").write_text("SECONDS = [0.001]")
    importing = POLICY.replace("SECONDS = [0.001]", "import pauses_of_test").replace(
        "SECONDS", "pauses_of_test.SECONDS"
    )
    first = of(importing)
    assert of("\n" + importing.replace("Holds", "Keeps")) == first
    monkeypatch.setattr("pauses_of_test.SECONDS", [0.002])
    assert of(importing) != first
    assert of(POLICY + "    def __init__(self): self.n = 1") != of(POLICY + "    def __init__(self): self.n = 2")


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="those names hold a digest of bytecode")
@pytest.mark.parametrize(
    ("model", "name"),
    [
        ({"name": "StickyGas"}, "8e97da80928e788e"),
        ({"name": "Fisher", "dt": 0.1}, "cb80914a20883009"),
        ({"name": "Staggered", "temperature": 2}, "10fdac64191777d9"),
    ],
)
def test_users_rules_keep_the_names_that_the_first_release_gave(model, name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests/data")  # an enum counts by its module's name, which a path would change
    model = model | {"name": f"released_rules:{model['name']}"}
    (case,) = checked_cases(design_of({"until": 1, "model": model, "lattice": {"shape": [8, 8]}}, {"seed": [0]}, ""))
    assert digest([case.name, "cluster", 0]) == name


@pytest.mark.slow
def test_a_users_rule_is_run_again_for_an_edit_that_matters_and_no_other(experiment, started):
    rule = (ROOT / "tests/data/released_rules.py").read_text()
    text = 'until = 1\nmodel = { name = "rules.py:StickyGas" }\nlattice = { shape = [8, 8] }\n' + ONE_SEED
    swapped = rule.replace("EMPTY = 0", "EMPTY = 1").replace("FULL = 1", "FULL = 0")
    for content, runs in ((rule, 1), (rule.replace("Hop, if", "Jump, if"), 1), (swapped, 2)):
        Path("rules.py").write_text(content)
        assert (len(experiment(text)), len(started)) == (1, runs)


def test_twin_files_each_get_a_row(experiment):
    shutil.copy("ring.txt", "twin.txt")
    rows = experiment(RING + 'experiment = { sweep = { seed = [1], "graph.file" = ["ring.txt", "twin.txt"] } }')
    assert [Path(row["graph.file"]).name for row in rows] == ["ring.txt", "twin.txt"]
    assert rows[0]["run"] != rows[1]["run"] == "run-53d1d16df421db9a"
    assert list(xarray.open_zarr("sweep-results/results.zarr")["graph.file"]) == ["ring.txt", "twin.txt"]


def test_the_runs_of_a_sweep_read_their_graph_once(experiment, monkeypatch):
    loads, load = [], sharing.load_named
    monkeypatch.setattr(sharing, "load_named", lambda graph: loads.append(graph) or load(graph))
    assert len(experiment(RING + "experiment.sweep.seed = [1, 2, 3]")) == 3
    assert len(loads) == 1


def test_an_experiment_with_a_failed_run_writes_the_rest_and_exits_1(experiment):
    Path("huge.csv").write_text("1.7e308\n-1.7e308\n" * 4)
    text = HEAT.replace("0.25", '0.25, dtype = "float64"') + 'experiment.sweep."initial.u" = [1, "huge.csv"]'
    assert "holds the other 1 run" in (err := experiment(text, code=1))
    assert "initial.u = huge.csv" in err
    assert "huge.csv failed" in Path("sweep-results/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "known", "bias"), [("binder", 2.269, 0.0), ("domain_growth", 0.5, 0.03)])
def test_the_examples_find_the_known_values(tmp_path, name, known, bias):
    """`bias` allows for early times, at which the law of growth does not yet hold."""
    script = [sys.executable, ROOT / f"workflows/{name}.py"]
    printed = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    found, error = map(float, re.search(r"([\d.]+) ± (\d+\.\d+)", printed).groups())
    assert abs(found - known) < 3 * error + bias and error < 0.01
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
