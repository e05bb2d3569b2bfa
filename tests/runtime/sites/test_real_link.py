"""Real Dask workers at two sites, with the store on an S3 server behind a real slow link."""

import os
import subprocess
import sys
import threading
import time

import boto3
import pytest
from clusters import Processes, kill, s3_environment
from support import ROOT, assert_same_states, serial, wait_until, workflow

import gridfas
from gridfas.planning.run_plan import plan_run
from gridfas.runtime.dask import remote
from gridfas.runtime.sites import monitor
from gridfas.runtime.work.runner import TaskRunner
from gridfas.store import lease
from gridfas.store.backend import Backend
from gridfas.store.manifest import find_manifest
from gridfas.store.near import NearStore, Owner

sys.path.append(str(ROOT / "workflows/benchmarks"))
from slow_link import slow_link


@pytest.mark.slow
def test_a_cut_link_and_a_killed_site(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(monitor, "ABSENCE_SECONDS", 0.5)
    keys, store, held = {"shape": (48, 24), "until": 8, "every": 4, "tile": 12}, "s3://runs/a.zarr", [True]

    class Brake:
        def delay(self, transfer):
            return 0.5 * bool(held)

    with Processes() as processes, slow_link(processes.s3(), 0.01, 12.5e6) as link:
        for name, value in s3_environment(f"http://127.0.0.1:{link.port}").items():
            monkeypatch.setenv(name, value)
        boto3.client("s3").create_bucket(Bucket="runs")
        _, address = processes.scheduler()
        workers = {
            site: processes.worker(address, "--name", site, "--local-directory", tmp_path / site) for site in "ab"
        }

        def disturb():
            wait_until(lambda: (found := find_manifest(Backend(store))) and found.checkpoints and near_pieces("b"))
            link.cut()
            time.sleep(1)
            link.cut(False)
            kill(workers["b"])
            held.clear()

        def near_pieces(site):
            return any(path.is_dir() for path in (tmp_path / site).glob("*/gridfas-near-*/exchange/*"))

        threading.Thread(target=disturb, daemon=True).start()
        flow = workflow(store=store, latency={"sites": ["a", "b"], "policy": Brake()}, **keys)
        assert_same_states(gridfas.run(flow, address).dataset, serial(workflow(**keys)))
    assert "Site b has left" in caplog.text
    assert "Going back to phase 0" not in caplog.text
    assert not list((tmp_path / "a").glob("*/gridfas-near-*"))


@pytest.mark.skipif(os.name != "posix", reason="needs file locks")
def test_any_later_run_removes_the_near_store_of_a_killed_worker_but_not_a_live_one(tmp_path):
    code = (
        "import sys; from gridfas.store.near import NearStore, Owner;"
        "NearStore(None, sys.argv[1], Owner('a.zarr', ('a',), 'dead'), None)"
    )
    live = NearStore(None, str(tmp_path), Owner("b.zarr", ("b",), "live"), None)
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    assert len(list(tmp_path.iterdir())) == 2
    later = NearStore(None, str(tmp_path), Owner("c.zarr", ("c",), "later"), None)
    assert set(tmp_path.iterdir()) == {live.folder, later.folder}


@pytest.mark.parametrize("fate", ["silent", "replaced"])
def test_a_worker_removes_the_near_store_of_a_dead_driver(tmp_path, store, monkeypatch, fate):
    monkeypatch.setattr(remote, "WATCH_SECONDS", 0.001)
    job, driver = (
        plan_run(workflow(store=store, sites={"lab": {}}), lambda: 1, False, False).job,
        lease.Lease(Backend(str(store))),
    )
    driver._take()
    runner = TaskRunner(job, driver.token if fate == "silent" else "earlier", scratch=str(tmp_path / "scratch"))
    monkeypatch.setitem(remote._runners, ("run", "worker"), runner)
    assert runner.near_store.folder.exists()
    remote._attend(("run", "worker"), runner, lambda: None)
    assert (runner.near_store.folder.exists(), runner.cancelled.is_set()) == (False, True)
