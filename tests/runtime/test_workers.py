"""Runs and sweeps on workers that are profiled, suspended, killed or restarted."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest
import xarray
from clusters import Processes, meanwhile
from distributed import Client, get_worker
from support import wait_until, workflow

import gridfas
from gridfas.runtime.dask import pool, watcher
from gridfas.runtime.dask.watcher import Heartbeats

pytestmark = pytest.mark.long


def is_profiled(worker):
    return worker.periodic_callbacks["profile"].is_running()


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the profiler is safe here, and is left on")
def test_dasks_profiler_is_stopped_for_the_length_of_a_run_and_of_a_sweeps_run(pair, store):
    workers = list(pair.cluster.workers.values())
    seen = []

    class Spy:
        def delay(self, transfer):
            seen.append(any(map(is_profiled, workers)))
            return 0

    assert all(map(is_profiled, workers))
    gridfas.run(workflow(store=store, until=3, tile=12, latency={"policy": Spy()}), pair)
    assert seen[-5:] == [False] * 5
    wait_until(lambda: all(map(is_profiled, workers)))
    runs = [("spy", lambda: wait_until(lambda: not is_profiled(get_worker()), 20))]
    assert dict(pool.run_each(pair, runs)) == {"spy": True}
    wait_until(lambda: all(map(is_profiled, workers)))


def test_a_worker_is_silent_once_its_last_heartbeat_has_stood_still_for_long():
    heartbeats = Heartbeats()

    def silent(now, last_of_b):
        return heartbeats.silent({"a": {"last_seen": 1000 + now}, "b": {"last_seen": last_of_b}}, now)

    assert [silent(0, 5), silent(9, 5), silent(11, 5), silent(12, 6)] == [set(), set(), {"b"}, set()]


def test_a_sweep_copies_the_runs_of_a_suspended_worker(client, monkeypatch, caplog):
    flow = workflow(until=2)
    expected = gridfas.sweep(flow, {"seed": range(8)}, client)
    frozen = psutil.Process(next(iter(client.run(os.getpid).values())))
    monkeypatch.setattr(watcher, "SILENCE_SECONDS", 1.5)
    monkeypatch.setattr(pool, "_PYTHON_CHECK_SECONDS", 0.2)
    frozen.suspend()
    try:
        found = gridfas.sweep(flow, {"seed": range(8)}, client)
    finally:
        frozen.resume()
    xarray.testing.assert_equal(found, expected)
    assert "has stopped answering. Its runs go to the others." in caplog.text


@pytest.mark.slow
def test_a_sweeps_run_survives_the_loss_of_ten_workers_and_no_more(tmp_path):
    def die(times, deaths):
        with open(deaths, "a") as file:
            file.write("x")
        if Path(deaths).stat().st_size <= times:
            os.kill(os.getpid(), signal.SIGKILL)
        return "done"

    with Processes() as processes:
        _, address = processes.scheduler()
        processes.start(
            "dask",
            "worker",
            address,
            "--nworkers",
            2,
            "--nthreads",
            1,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        )
        with Client(address, set_as_default=False) as client:
            assert dict(pool.run_each(client, [(10, partial(die, 10, tmp_path / "ten"))])) == {10: "done"}
            ((_, failure),) = pool.run_each(client, [(99, partial(die, 99, tmp_path / "many"))])
    assert "lost its worker 12 times" in str(failure)


@pytest.mark.slow
def test_restarts_for_memory_are_named(store, caplog):
    def swell():
        sys.modules["gridfas"].ballast = b"x" * 10**9

    class Brake:
        def delay(self, transfer):
            return 0 if "restarted" in caplog.text else 0.3

    with Processes() as processes:
        _, address = processes.scheduler(env={"DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH": "0"})
        options = ["--name", "small", "--memory-limit", "900MB", "--nthreads", 1, "--host", "127.0.0.1"]
        processes.start("dask", "worker", address, *options, "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        with (
            Client(address, set_as_default=False) as client,
            meanwhile(store, lambda: client.run(swell, on_error="ignore")),
        ):
            result = gridfas.run(workflow(store=store, until=40, tile=12, latency={"policy": Brake()}), client)
    assert "Dask has restarted worker small, which used" in caplog.text
    assert result.dataset.attrs["complete"]
