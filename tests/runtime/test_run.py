"""Whole runs: the dataset, the Python API and the command line."""

import json
import os
import pty
import subprocess
import sys
import textwrap

import numpy as np
import psutil
import pytest
import xarray
from support import (
    COMMAND,
    Shuffled,
    assert_same_states,
    command,
    command_here,
    run_here,
    serial,
    workflow,
    write_workflow,
)

import gridfas
from gridfas.planning.setup import Setup
from gridfas.runtime import commit_thread
from gridfas.runtime.work.tasks import Advance


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_the_dataset(store):
    run_here(workflow((30, 40), until=25, every=10, tile=15, lst_every=2, store=store))
    found = xarray.open_zarr(store)
    assert found.time.values.tolist() == [0, 10, 20, 25]
    assert (found.spin.dims, found.spin.dtype) == (("time", "x", "y"), np.int8)
    assert set(np.unique(found.spin)) == {-1, 1}
    assert found.lst.dims == ("lst_phase", "x", "y")
    assert found.lst_phase.values.tolist() == list(range(0, found.sizes["phase"], 2))
    at_surfaces = found.sel(phase=found.lst_phase)
    np.testing.assert_array_equal(at_surfaces.lst_min, found.lst.min(["x", "y"]))
    np.testing.assert_allclose(at_surfaces.lst_mean, found.lst.mean(["x", "y"]), rtol=1e-13)
    np.testing.assert_allclose(at_surfaces.lst_width2, found.lst.var(["x", "y"]), rtol=1e-12)
    assert found.lst_min[-2] < 25 <= found.lst_min[-1]
    assert found.attrs["complete"] is True
    assert found.attrs["format_version"] == 1
    assert found.attrs["versions"]["gridfas"] == gridfas.__version__
    assert found.attrs["workflow"]["model"] == {
        "name": "ising",
        "temperature": 2.5,
        "neighbourhood": "nearest",
        "field": 0,
        "dynamics": "glauber",
    }
    assert found.attrs["workflow"]["schedule"]["tile"] == [15, 14]
    assert xarray.open_zarr(store, group="trace").events.sum() == found.events.sum()
    xarray.testing.assert_identical(xarray.open_zarr(store, consolidated=False), found)


def test_sample_times_are_the_decimals_that_the_user_means():
    assert run_here(workflow(until=0.7, every=0.1)).time.values.tolist() == [
        0,
        0.1,
        0.2,
        0.3,
        0.4,
        0.5,
        0.6,
        0.7,
    ]


def test_a_window_is_a_budget_of_events(store):
    run_here(workflow((40, 40), tile=20, window=333, store=store))
    assert gridfas.open_dataset(store, "trace").events.max() == 333


def test_distant_tiles_run_ahead_of_one_that_is_held_back():
    def is_held(task):
        return isinstance(task, Advance) and (task.phase, task.tile) == (0, 0)

    flow, executor = workflow((320,), until=120, tile=20), Shuffled(hold=is_held)
    assert_same_states(run_here(flow, executor), serial(flow))
    before = executor.done[: [is_held(task) for task in executor.done].index(True)]
    assert max(task.phase for task in before) >= 10


def test_spent_pieces_are_deleted(store, monkeypatch):
    monkeypatch.setattr(commit_thread, "COMMIT_SECONDS", 0)
    alive = []
    executor = Shuffled(after=lambda task: alive.append(len(os.listdir(next(store.glob("exchange/*/c"))))))
    found = run_here(workflow((40,), until=1500, tile=20, lst_every=0, store=store), executor)
    assert found.sizes["phase"] > 120
    assert max(alive) < 20
    assert [path.name for path in store.glob("exchange/*/c/*")] == [str(found.sizes["phase"] - 1)]
    assert not (store / "driver").exists()


@pytest.mark.parametrize("damage", ["delete", "flip", "truncate"])
def test_a_damaged_chunk_is_never_read_as_data(store, damage, capsys):
    run_here(workflow((200, 200), until=2, every=1, store=store))
    chunk = store / "spin/c/1/0/0"
    data = chunk.read_bytes()
    chunk.unlink()
    if damage != "delete":
        chunk.write_bytes(data[:-9] if damage == "truncate" else data[:99] + bytes([data[99] ^ 4]) + data[100:])
        with pytest.raises(ValueError, match="checksum"):
            xarray.open_zarr(store).spin.load()
    else:
        assert (xarray.open_zarr(store).spin[1] == -128).all()
    with pytest.raises(gridfas.RunError, match="spin/c/1/0/0"):
        gridfas.open_dataset(store).spin.load()
    code, out, _ = command_here(capsys, "status", store, "--verify")
    assert code == 1
    assert "damaged spin/c/1/0/0" in out


def test_the_users_client_is_used_and_left_clean(client, store):
    flow = workflow((48, 48), tile=16, every=5, store=store)
    result = gridfas.run(flow, client)
    assert_same_states(result.dataset, serial(flow))
    assert (result.events, result.tasks, result.tile) == (
        result.dataset.events.sum(),
        9 * result.phases,
        (16, 16),
    )
    assert client.submit(sum, [1, 2]).result() == 3
    assert set(client.run(lambda: len(sys.modules["gridfas.runtime.dask.remote"]._runners)).values()) == {0}


def test_a_worker_compiles_once_for_a_model(client, tmp_path):
    def signatures():
        entries = sys.modules["gridfas.rules.compiled.compiler"]._entries
        return {name: len(entry.signatures) for name, entry in entries.items()}

    gridfas.run(workflow((48, 48), tile=16, store=tmp_path / "a"), client)
    before = client.run(signatures)
    gridfas.run(
        workflow((61, 70), tile=23, every=0.5, window=900, model__temperature=1.1, store=tmp_path / "b"),
        client,
    )
    assert client.run(signatures) == before
    setup = Setup(workflow((48, 48), tile=16))
    digest = setup.job(setup.workload(2), "").kernel().compiler.spec.digest
    for counts in before.values():
        # Other tests share these workers, and one that measures may have added the kernel that tallies.
        own = [count for name, count in counts.items() if digest in name and not name.startswith("tally_observables")]
        assert own == [1, 1, 1]


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"]
    assert len(listening) >= 5
    assert set(listening) == {"127.0.0.1"}


def test_a_script_needs_no_main_guard(tmp_path):
    script = """
        import gridfas
        print("started")
        flow = gridfas.Workflow(
            until=5, model=gridfas.models.Ising(temperature=2), lattice=gridfas.Lattice(shape=(24, 24)),
            schedule=gridfas.Schedule(tile=12), output=gridfas.Output(store="run.zarr"),
        )
        print(gridfas.run(flow, workers=1).dataset.spin.shape)
    """
    (tmp_path / "job.py").write_text(textwrap.dedent(script))
    done = subprocess.run([sys.executable, "job.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.stdout == "started\n(2, 24, 24)\n"
    assert done.stderr == "A lattice of 24 × 24 nodes. Tile 12 × 12 (2 × 2 tiles).\n"


def test_the_command_prints_one_json_object_and_no_bar_when_piped(tmp_path, client):
    file = write_workflow(tmp_path / "flow.toml", '[output]\nstore = "out/run.zarr"\n')
    done = command("run", file, "--json", "--set", "schedule.tile=[12, 12]", "--scheduler", client.scheduler.address)
    result = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (0, "A lattice of 24 × 24 nodes. Tile 12 × 12 (2 × 2 tiles).\n")
    assert result["store"] == str(tmp_path / "out/run.zarr")
    assert result["tasks"] == 4 * result["phases"]
    assert result["seconds"] > 0
    assert result["events"] == serial(workflow()).events.sum()


def test_a_terminal_gets_a_progress_bar(tmp_path):
    file, (ours, theirs) = write_workflow(tmp_path / "flow.toml", until=4000), pty.openpty()
    arguments = ["run", str(file), "--set", "schedule.scheme=serial", "--set", "schedule.window=100000"]
    with subprocess.Popen([*COMMAND, *arguments], stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"}):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # how a terminal ends
            while more := os.read(ours, 4096):
                shown += more
            raise OSError
    assert all(part in shown.decode() for part in ("of 4000", "M events/s", "left"))


def test_help_imports_nothing_heavy():
    script = "import sys, gridfas.cli; print({'numpy', 'numba', 'dask', 'zarr', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_every_public_name_exists():
    assert all(getattr(gridfas, name) is not None for name in gridfas.__all__)
