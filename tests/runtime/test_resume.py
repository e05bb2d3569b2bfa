import json
import os
import signal
import subprocess

import numpy as np
import pytest
from support import (
    COMMAND,
    StopAfter,
    assert_same_states,
    command_here,
    committed_phases,
    files_of,
    run_here,
    serial,
    wait_until,
    workflow,
    write_workflow,
)

import gridfas


@pytest.mark.long
@pytest.mark.parametrize("tasks", [1, 9, 30])
@pytest.mark.parametrize("keys", [{"tile": 12}, {"tile": 12, "window": 150}, {"scheme": "serial", "window": 300}])
def test_a_resumed_run_equals_an_undisturbed_one(store, tasks, keys):
    flow = workflow(until=12, every=1.5, store=store, **keys)
    with pytest.raises(KeyboardInterrupt):
        run_here(flow, StopAfter(tasks))
    expected, part = run_here(workflow(until=12, every=1.5, **keys)), gridfas.open_dataset(store).load()
    assert part.attrs["complete"] is False
    np.testing.assert_array_equal(part.spin, expected.spin[: part.sizes["time"]])  # only finished frames show
    found = run_here(flow, resume=True)
    assert_same_states(found, expected)
    np.testing.assert_array_equal(found.lst, expected.lst)


@pytest.mark.parametrize("scheme", ["fas", "serial"])
def test_a_finished_run_is_extended_and_keeps_its_old_end(store, scheme):
    for until in (5, 5.001, 12):
        found = run_here(workflow(until=until, every=2, tile=12, scheme=scheme, store=store), resume=True)
    assert found.time.values.tolist() == [0, 2, 4, 5, 5.001, 6, 8, 10, 12]
    assert_same_states(
        found.drop_sel(time=5.001), serial(workflow(until=12, every=1)).sel(time=[0, 2, 4, 5, 6, 8, 10, 12])
    )


def test_an_unfinished_run_is_extended(store):
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(until=5.5, every=1, tile=12, store=store), StopAfter(20))
    found = run_here(workflow(until=14, every=1, tile=8, store=store), resume=True)
    assert_same_states(found, serial(workflow(until=14, every=0.5)).sel(time=found.time))
    assert found.attrs["workflow"]["schedule"]["tile"] == [12, 12]


def test_resuming_a_finished_run_does_nothing(store):
    flow = workflow(scheme="serial", store=store)
    first, before = gridfas.run(flow), files_of(store)
    again = gridfas.run(flow, resume=True)
    assert (again.events, again.new_events, files_of(store)) == (first.events, 0, before)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"model__temperature": 2.0}, "model.temperature was 2.5 and is now 2.0"),
        ({"model": {"name": "horizon"}}, "model.name was 'ising' and is now 'horizon'"),
        ({"shape": (24, 25)}, "lattice.shape was [24, 24] and is now [24, 25]"),
        ({"initial__spin": 1}, "initial.spin was 'random' and is now 1"),
        ({"every": 1}, "output.every was not set and is now 1.0"),
        ({"scheme": "serial"}, "schedule.scheme was 'fas'"),
        ({"until": 5}, "can only be extended"),
    ],
)
def test_a_changed_run_is_refused_by_name(store, change, named):
    run_here(workflow(store=store))
    before = files_of(store)
    with pytest.raises(gridfas.InputError) as refusal:
        run_here(workflow(store=store, **change), resume=True)
    assert named in str(refusal.value)
    assert files_of(store) == before


def test_a_store_is_replaced_only_on_request(store):
    run_here(workflow(store=store))
    before = files_of(store)
    with pytest.raises(gridfas.InputError, match="--overwrite"):
        run_here(workflow(store=store))
    with pytest.raises(gridfas.InputError, match=r"initial\.spin"):
        run_here(workflow(store=store, initial__spin=np.zeros((24, 24))), overwrite=True)
    assert files_of(store) == before
    found = run_here(workflow((50,), model={"name": "horizon"}, store=store), overwrite=True)
    assert "spin" not in found
    assert not (store / "spin").exists()


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json", "driver/thesis.tex"])
def test_overwrite_deletes_only_a_gridfas_store(store, name):
    (store / name).parent.mkdir(parents=True)
    (store / name).write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    before = files_of(store)
    with pytest.raises(gridfas.InputError, match="not a gridfas store"):
        run_here(workflow(store=store), overwrite=True)
    assert files_of(store) == before


def heed_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # tests that run in the background inherit "ignore"


@pytest.mark.slow
def test_ctrl_c_sigterm_and_sigkill_of_the_command(tmp_path, store, capsys):
    file = write_workflow(tmp_path / "flow.toml", "[schedule]\ntile = 12\n[output]\nevery = 5\n", until=80)
    arguments = ["run", str(file), "--out", str(store), "--resume"]

    def status():
        return json.loads(command_here(capsys, "status", store, "--json")[1])

    for number, code in ((signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)):
        before, slowly = committed_phases(store), ["--workers", "1", "--set", "latency.delay=0.3"]
        with subprocess.Popen(
            [*COMMAND, *arguments, *slowly], stderr=subprocess.PIPE, start_new_session=True, preexec_fn=heed_ctrl_c
        ) as driver:
            wait_until(lambda before=before: committed_phases(store) > before)
            assert status()["state"] == "running"
            second = command_here(capsys, *arguments)
            os.killpg(driver.pid, number)  # the whole group, as a terminal and Slurm do
            assert b"Traceback" not in driver.communicate()[1]
        assert (driver.returncode, status()["state"]) == (code, "stopped")
        assert second[0] == 2
        assert f"in use by a live run (process {driver.pid}" in second[2]
    flow = workflow(until=80, every=5, tile=12, store=store)
    assert_same_states(run_here(flow, resume=True), serial(flow))
    assert status()["state"] == "complete"
