"""Measurements and probes equal what saved states give, bit for bit."""

import json
import logging
import shutil
from contextlib import suppress

import networkx as nx
import numpy as np
import pytest
from support import ISING, ROOT, Shuffled, StopAfter, run_here, serial, workflow

import gridfas
from gridfas.runtime import commit_thread
from gridfas.runtime.work.tasks import Advance
from gridfas.store import local_disk
from gridfas.store.local_disk import fsync

PROBES = {"corner": [0, 0], "far": [23, 11], "again": [0, 0]}
pytestmark = pytest.mark.long

KAWASAKI = {"name": "kawasaki", "temperature": 2.0}
HEAT = {"name": "heat", "dt": 0.125, "dx": 2.0}


def saving_all(flow, every):
    return serial(flow.replace(output={"every": every}))


def assert_measured(found, states, probes=None):
    at = states.sel(time=found.measured.values)
    observables = [name for name, values in states.data_vars.items() if values.dims == ("time",)]
    assert observables
    for name in observables:
        assert found[name].dims == ("measured",)
        assert found[name].values.tobytes() == at[name].values.tobytes(), name
    for name in (name for name, values in states.data_vars.items() if values.dims[0] == "time" and values.ndim > 1):
        np.testing.assert_array_equal(found[name], states[name].sel(time=found.time.values), strict=True)
        for probe, place in (probes or {}).items():
            place = place if isinstance(place, list) else [list(states.node.values).index(place)]
            expected = at[name].values[(slice(None), *place)]
            np.testing.assert_array_equal(found[f"{name}_at"].sel(probe=probe).values, expected, strict=True)
    assert found.events.sum() == states.events.sum()


def tallied(executor):
    return [task for task in executor.done if isinstance(task, Advance)][-1].first_measured is not None


@pytest.mark.parametrize(
    "keys",
    [
        {"tile": 12},
        {"tile": [8, 24]},
        {"tile": 8, "scheme": "conservative"},
        {"tile": 24, "window": 1500},
        {"scheme": "serial", "window": 1500},
        pytest.param({"tile": 12, "boundary": {"fixed": 1}}, marks=pytest.mark.slow),
        pytest.param({"tile": 12, "boundary": ["no-flux", "open"]}, marks=pytest.mark.slow),
        pytest.param({"tile": 12, "model": KAWASAKI, "shape": (36, 36)}, marks=pytest.mark.slow),
        pytest.param({"scheme": "serial", "window": 1500, "model": KAWASAKI}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_tiles_measure_what_saved_states_would_give(keys):
    flow, executor = workflow(every=4, output__measure={"every": 0.25}, output__probes=PROBES, **keys), Shuffled()
    found = run_here(flow, executor)
    assert tallied(executor)
    assert list(found.time) == [0, 4, 8, 10]
    assert list(found.measured) == list(np.arange(41) / 4)
    assert found.attrs["format_version"] == 2
    assert_measured(found, saving_all(flow, 0.25), PROBES)


def test_magnetisation_and_energy_are_those_of_the_states():
    found = run_here(workflow(shape=(24, 150), tile=[12, 75], output__times=[1.5, 7], output__measure=[1.5, 7]))
    spin = found.spin.sel(time=[1.5, 7]).values.astype(float)
    energy = -(spin * (np.roll(spin, 1, 1) + np.roll(spin, 1, 2))).mean((1, 2))
    assert list(found.magnetisation) == list(spin.mean((1, 2)))
    assert list(found.energy) == list(energy)


def test_listed_and_logarithmic_times():
    flow = workflow(tile=12, output__times={"log": [0.1, 10, 3]}, output__measure={"log": [0.5, 8, 5]})
    found = run_here(flow)
    assert list(found.time) == [0, 0.1, 1, 10]
    assert list(found.measured) == [0.5, 1, 2, 4, 8]
    assert_measured(found, saving_all(flow, 0.1))


def test_sums_that_depend_on_order_keep_their_bits(caplog, tmp_path):
    model = {"name": "ising", "temperature": 2.5, "field": 0.1}
    keys = {"output__measure": {"every": 0.5}, "output__probes": PROBES, "store": tmp_path / "run"}
    flow, executor = workflow(model=model, tile=12, every=3, **keys), Shuffled()
    with caplog.at_level(logging.INFO, "gridfas"):
        run_here(flow, executor)
        found = run_here(flow.replace(until=14), resume=True)
    assert not tallied(executor)
    assert caplog.text.count("measuring whole frames") == 1
    assert_measured(found.drop_sel(time=10), saving_all(flow.replace(until=14), 0.5), PROBES)


def test_stencils_measure_on_whole_steps_and_carry_positions(monkeypatch):
    monkeypatch.setattr(local_disk, "fsync", fsync)  # which finds out if a key is wrong
    keys = {"output__measure": {"log": [0.125, 10, 30]}, "output__probes": PROBES, "initial__u": {"uniform": [0, 1]}}
    flow = workflow(model=HEAT, tile=12, output__times=[5], **keys)
    found = run_here(flow)
    assert list(found.measured[:3]) == [0.125, 0.25, 0.375]
    assert_measured(found, saving_all(flow, 0.125), PROBES)
    assert list(found.u.position_y[:3]) == [0, 2, 4]
    assert all(each.attrs["long_name"] for each in found.variables.values())


def test_probes_alone_follow_the_saved_states():
    found = run_here(workflow(tile=12, every=2, output__probes={"a": [3, 4]}))
    assert found.energy.dims == ("time",)
    assert list(found.measured) == list(found.time)
    np.testing.assert_array_equal(found.spin_at.values[:, 0], found.spin.values[:, 3, 4])


@pytest.mark.parametrize("scheme", ["fas", "conservative"])
def test_graphs_measure_and_probe_by_id(scheme):
    graph = nx.relabel_nodes(nx.grid_2d_graph(14, 14), lambda at: f"n{at[0]}_{at[1]}")
    graph.add_node("alone")
    probes = {"hub": "n7_7", "lonely": "alone"}
    keys = {"graph": graph, "output__measure": {"every": 0.5}, "output__probes": probes}
    flow, executor = workflow(shape=None, tile=50, scheme=scheme, **keys), Shuffled()
    assert_measured(run_here(flow, executor), saving_all(flow, 0.5), probes)
    assert tallied(executor)


@pytest.mark.parametrize("scheme", ["fas", "serial"])
def test_measurements_survive_stopping_and_extending(tmp_path, scheme):
    keys = {"store": tmp_path / "run", "output__probes": PROBES, "tile": 12, "window": 900, "scheme": scheme}
    flow = workflow(output__measure={"every": 0.25}, **keys)
    stopping = StopAfter(26 if scheme == "fas" else 5)
    stopping.hold = lambda task: isinstance(task, Advance)  # so that whatever is whole has been published
    with pytest.raises(KeyboardInterrupt):
        run_here(flow, stopping)
    assert 0 < gridfas.open_dataset(tmp_path / "run").sizes["measured"] < 41
    for until in (10, 10.25, 13):
        found = run_here(flow.replace(until=until), resume=True)
    assert len(found.measured) == 53
    assert_measured(found, saving_all(flow.replace(until=13), 0.25), PROBES)


def test_a_stored_run_that_was_stopped_while_measuring_goes_on(store):
    shutil.copytree(ROOT / "tests/data/format-2-measured.zarr", store)
    before = gridfas.open_dataset(store).load()
    assert before.attrs["format_version"] == 2 and 0 < before.sizes["measured"] < 41
    keys = {"output__times": [1, 7], "output__measure": {"every": 0.25}, "output__probes": {"a": [3, 4]}}
    found = run_here(flow := workflow(store=store, tile=12, **keys), resume=True)
    assert list(found.energy[: before.sizes["measured"]]) == list(before.energy)
    assert_measured(found, saving_all(flow, 0.25), {"a": [3, 4]})


def test_a_resumed_run_may_add_only_later_times(tmp_path):
    run_here(workflow(store=tmp_path / "run", tile=12, output__measure=[1, 5]))
    for changed in ({"output__measure": [1, 6]}, {}, {"output__measure": [1, 5], "output__probes": PROBES}):
        with pytest.raises(gridfas.InputError, match=r"Cannot resume .* output\.(measure|probes)"):
            run_here(workflow(store=tmp_path / "run", until=12, tile=12, **changed), resume=True)
    flow = workflow(store=tmp_path / "run", until=12, tile=12, output__measure=[1, 5, 10.5])
    assert_measured(run_here(flow, resume=True), saving_all(flow, 0.5))


@pytest.mark.slow
def test_a_million_measurements():
    flow = workflow((8, 8), 1000, output__measure={"every": 0.001}, output__probes={"a": [1, 2]})
    found = run_here(flow)
    assert found.sizes["measured"] == 1_000_001
    assert_measured(found.isel(measured=slice(None, None, 1000)), saving_all(flow, 1), {"a": [1, 2]})


class Late(gridfas.models.Ising):
    @gridfas.observable
    def late(self, node):
        return node.spin * (0.1 if node.time > 8 else 1)


@pytest.mark.slow
def test_a_late_value_that_cannot_be_tallied_starts_the_run_again(monkeypatch):
    monkeypatch.setattr(commit_thread, "COMMIT_SECONDS", 0)
    start = np.where(np.arange(24 * 24).reshape(24, 24) % 3, 1, -1)
    flow = workflow(model=Late(temperature=2.5), tile=12, initial={"spin": start}, output__measure={"every": 0.5})
    assert_measured(run_here(flow), saving_all(flow, 0.5))


class Life(gridfas.StencilModel):
    neighbourhood = "moore"
    alive, age = gridfas.Field(values=(0, 1)), gridfas.Field(dtype="uint16")
    soil = gridfas.Field(values=(1, 2, 3), constant=True)

    def step(self, old, new):
        near = 0
        for other in old.neighbours:
            near += other.alive
        new.alive, new.age = int(near == 3 or (near == 2 and old.alive == 1)), old.age + 900 * old.alive

    @gridfas.observable
    def crowding(self, node):
        return node.soil * node.at(1, -1).alive / 4 - node.age


@pytest.mark.slow
@pytest.mark.parametrize("case", range(24))
def test_random_runs_measure_what_saved_states_would_give(tmp_path, case):
    dice = np.random.default_rng(case)
    model, axes = [(Life(dt=0.25), 2), (ISING, 3), (KAWASAKI, 1), (ISING, 2)][case % 4]
    shape = dice.integers(*[(40, 200), (14, 80), (9, 20)][axes - 1], axes).tolist()
    probes = {str(name): dice.integers(shape).tolist() for name in range(3)}
    measure = [{"every": 0.25}, {"every": 1.5}, {"times": np.unique(dice.integers(0, 25, 9)) / 4}][dice.integers(3)]
    keys = {"tile": dice.integers(9, 24, axes).tolist(), "window": [None, 700][dice.integers(2)], "every": 2.25}
    keys |= {"boundary": dice.choice(["periodic", "no-flux"], axes).tolist(), "output__probes": probes}
    flow, executor = workflow(shape, 6, model, tmp_path / "run", output__measure=measure, **keys), Shuffled(case)
    with suppress(KeyboardInterrupt):
        run_here(flow, StopAfter(dice.integers(5, 60)))
    run_here(flow, resume=True)
    found = run_here(flow.replace(until=7.5), executor, resume=True)
    assert tallied(executor)
    assert_measured(found, saving_all(flow.replace(until=7.5), 0.25), probes)


def test_measuring_adds_little_to_the_pieces(tmp_path):
    def bytes_per_task(name, **keys):
        run_here(workflow(shape=(256, 256), until=60, tile=[64, 256], store=tmp_path / name, lst_every=0, **keys))
        trace = gridfas.open_dataset(tmp_path / name, "trace")
        return float(trace.bytes_written[trace.kind == 0].mean())

    assert bytes_per_task("measured", output__measure={"every": 1}) < 1.2 * bytes_per_task("plain")
    root = json.loads((tmp_path / "plain/zarr.json").read_text())["attributes"]
    assert root["format_version"] == 1
    assert "measured" not in root["gridfas"]["checkpoints"][0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"output__times": [2, 1]}, "output.times: times must increase, but 1 follows 2"),
        ({"output__times": [1], "every": 2}, "output.times: stands in place of output.every"),
        ({"output__measure": [1, 11]}, "output.measure: the time 11 is beyond until = 10"),
        ({"output__measure": {"log": [1, 11, 4]}}, "beyond until"),
        ({"output__measure": {"log": [0, 10, 4]}}, r"output.measure.log\[0\]: must be greater than 0"),
        ({"output__measure": {"log": [1, 10]}}, r"must be \[first, last, count\]"),
        ({"output__measure": {"log": [1, 10, 10**9]}}, "the limit is 1,000,000"),
        ({"output__measure": {"every": 1e-9}}, "use 1e-05 or more"),
        ({"output__measure": 0.1}, "must be a list of times, or one of"),
        ({"output__measure": {"every": 1, "times": [1]}}, "must be one of"),
        ({"output__measure": [0.3], "model": HEAT}, "whole number of steps of dt = 0.125, not 0.3"),
        ({"output__probes": {"a": [0, 24]}}, r"output.probes.a: \[0, 24\] is outside the lattice"),
        ({"output__probes": {"a": [-1, 2]}}, "outside the lattice"),
        ({"output__probes": {"a": [1.5, 2]}}, "must be a position"),
        ({"output__probes": {"a": 9}, "shape": None, "graph": nx.path_graph(4)}, "the graph has no node 9"),
        ({"output__measure": [1], "model": {"name": "horizon"}}, "the model has no observables"),
    ],
)
def test_bad_times_and_probes_are_refused_before_any_work(tmp_path, keys, message):
    with pytest.raises(gridfas.InputError, match=message):
        run_here(workflow(store=tmp_path / "run", **keys))
    assert not (tmp_path / "run").exists()
