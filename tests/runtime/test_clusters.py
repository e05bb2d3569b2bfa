"""Runs on ordinary Dask processes, which are killed, join late or are unfit."""

import os
import signal
import subprocess
import sys
import threading

import networkx
import psutil
import pytest
from clusters import SECRET, Processes, answers, free_port, kill, meanwhile, s3_environment
from distributed import Client
from support import (
    COMMAND,
    ROOT,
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
from gridfas.runtime import waiting
from gridfas.runtime.dask import cluster

SLOW = {"until": 30, "every": 5, "tile": 12}


@pytest.fixture
def processes():
    with Processes() as processes:
        yield processes


def slow_file(folder, delay):
    text = f"[schedule]\ntile = 12\n[output]\nevery = 5\n[latency]\ndelay = {delay}\n"
    return write_workflow(folder / "flow.toml", text, until=SLOW["until"])


class Brake:
    """A latency policy that keeps a run going until the test has done its worst."""

    on = True

    def delay(self, transfer):
        return 0.4 * self.on

    def release(self):
        self.on = False


@pytest.mark.slow
def test_sigkill_of_one_worker_and_then_of_all(store):
    def killing(count):
        return lambda: [os.kill(pid, signal.SIGKILL) for pid in list(client.run(os.getpid).values())[:count]]

    brake = Brake()
    flow = workflow(store=store, latency={"policy": brake}, **SLOW | {"until": 50})
    with cluster.local_client(2) as client, meanwhile(store, killing(1), killing(2), brake.release):
        found = gridfas.run(flow, client).dataset
    assert_same_states(found, serial(flow))


@pytest.mark.slow
def test_a_run_waits_for_workers_which_join_with_a_users_rule_or_are_turned_away(
    processes, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(waiting, "FIRST_NOTICE_SECONDS", 0.1)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    _, address = processes.scheduler()
    store = (
        "/proc/self/cwd/run.zarr" if sys.platform == "linux" else pytest.skip("needs a path that differs by process")
    )
    flow = workflow((60,), model={"name": f"{ROOT}/workflows/voter.py:Voter"}, store=store, tile=20)

    def join():
        wait_until(lambda: "Waiting for workers" in caplog.text)
        processes.worker(address, "--name", "astray", cwd=tmp_path / "elsewhere")
        wait_until(lambda: "Worker astray" in caplog.text)
        processes.worker(address, "--nthreads", 3, cwd=tmp_path)

    threading.Thread(target=join, daemon=True).start()
    assert_same_states(gridfas.run(flow, address).dataset, serial(flow))
    assert "does not see the store" in caplog.text
    before = files_of(tmp_path / "run.zarr")
    with pytest.raises(gridfas.InputError, match=r"Worker astray .* does not see the store"):
        gridfas.run(flow, address, overwrite=True)
    assert (files_of(tmp_path / "run.zarr"), os.listdir(tmp_path / "elsewhere")) == (before, [])


def test_a_worker_with_another_version_is_named(client, store, monkeypatch):
    monkeypatch.setattr("gridfas.version.build", lambda: "9.9")
    with pytest.raises(gridfas.InputError, match=r"Worker \d .* it has gridfas 0\..* the driver has 9\.9"):
        gridfas.run(workflow(store=store), client)
    assert not store.exists()


@pytest.mark.slow
def test_a_frozen_workers_tasks_are_run_elsewhere(client, store):
    brake, frozen = Brake(), psutil.Process(next(iter(client.run(os.getpid).values())))
    flow = workflow(store=store, latency={"policy": brake}, **SLOW)
    try:
        with meanwhile(store, lambda: (frozen.suspend(), brake.release())):
            found = gridfas.run(flow, client).dataset
    finally:
        frozen.resume()
    assert_same_states(found, serial(flow))


@pytest.mark.slow
def test_sigkill_of_the_scheduler_fails_the_run_and_it_resumes(processes, tmp_path, store, capsys):
    scheduler, address = processes.scheduler()
    processes.worker(address)
    with meanwhile(store, lambda: kill(scheduler)):
        code, _, err = command_here(capsys, "run", slow_file(tmp_path, 0.4), "--out", store, "--scheduler", address)
    assert code == 1
    assert "scheduler" in err.splitlines()[-1]
    flow = workflow(store=store, **SLOW)
    assert_same_states(run_here(flow, resume=True), serial(flow))


def test_sigkill_of_the_driver_leaves_tasks_that_write_after_the_resume(processes, client, tmp_path, store):
    arguments = ["run", slow_file(tmp_path, 0.2), "--out", store, "--scheduler", client.scheduler.address]
    first = processes.start(*COMMAND, *arguments)
    wait_until(lambda: committed_phases(store))
    (epoch,) = (path for path in (store / "exchange").iterdir() if path.is_dir())

    def hold_writes(gate):  # as a slow link would
        runner = next(reversed(sys.modules["gridfas.runtime.dask.remote"]._runners.values()))
        write = runner.exchange.write

        def held(*args):
            open(gate + ".held", "w").close()
            while not os.path.exists(gate):
                threading.Event().wait(0.02)
            sizes = write(*args)
            open(gate + ".written", "w").close()
            return sizes

        runner.exchange.write = held

    gate, brake = tmp_path / "gate", Brake()
    client.run(hold_writes, str(gate))
    wait_until(gate.with_suffix(".held").exists)
    kill(first)
    flow = workflow(store=store, latency={"policy": brake}, **SLOW)
    with meanwhile(store, lambda: (gate.touch(), wait_until(gate.with_suffix(".written").exists), brake.release())):
        found = gridfas.run(flow, client, resume=True).dataset
    assert_same_states(found, serial(flow))
    assert not epoch.exists()


@pytest.mark.slow
def test_tls_and_s3_from_the_deploy_script(processes, tmp_path, monkeypatch, capsys):
    script, keys, port, scheduler_file = ROOT / "deploy/tls.sh", tmp_path / "keys", free_port(), tmp_path / "dask.json"
    for name, value in s3_environment(f"http://127.0.0.1:{port}").items():
        monkeypatch.setenv(name, value)
    subprocess.run([script, "keys", keys], check=True)
    processes.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    address = f"tls://127.0.0.1:{(tls_port := free_port())}"
    processes.start(script, "scheduler", keys, "127.0.0.1", tls_port, "--scheduler-file", scheduler_file)
    processes.start(script, "worker", keys, address, "--nworkers", 1, "--host", "127.0.0.1", "--no-nanny")
    wait_until(lambda: answers(port) and scheduler_file.exists())
    file, store = write_workflow(tmp_path / "flow.toml", "[schedule]\ntile = 12\n", 3, "[24]"), "s3://runs/a.zarr"
    code, _, err = command_here(capsys, "run", file, "--out", store)
    assert (code, "bucket" in err) == (2, True), err

    import s3fs

    bucket = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
    bucket.mkdir("runs")
    bucket.pipe("runs/a.zarr.notes", b"a neighbour")
    for more in ([], ["--resume", "--set", "until=5"]):
        command = [script, "with", keys, *COMMAND, "run", file, "--out", store, "--scheduler", scheduler_file, *more]
        done = subprocess.run(command, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        assert SECRET not in done.stdout
        assert all(line.startswith(("A chain", "Resuming")) for line in done.stderr.splitlines()), done.stderr
    assert_same_states(gridfas.open_dataset(store), serial(workflow((24,), until=5, every=3)))
    assert command_here(capsys, "status", store, "--verify")[0] == 0
    assert command_here(capsys, "report", store, "--out", tmp_path / "report.html")[0] == 0
    assert SECRET not in (tmp_path / "report.html").read_text()
    on_a_ring = workflow(None, 0.5, graph=networkx.cycle_graph(60), tile=30, store="s3://runs/ring.zarr")
    assert_same_states(run_here(on_a_ring), serial(on_a_ring))
    assert not any(SECRET.encode() in content for content in bucket.cat(bucket.find("runs")).values())
    assert (
        len({name.split("/c/")[1].split("/")[0] for name in bucket.find("runs/a.zarr/exchange") if "/c/" in name}) == 1
    )
    assert run_here(workflow((24,), until=1, store=store), overwrite=True).time.values.tolist() == [0, 1]
    assert bucket.cat("runs/a.zarr.notes") == b"a neighbour"
    with pytest.raises(OSError):  # nobody gets in without the key
        Client(address.replace("tls", "tcp"), timeout=1)
