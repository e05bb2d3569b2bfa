"""No wait for a cluster is silent or endless, and an unfit cluster is refused by name and left alive."""

import sys

import pytest
from clusters import Processes, meanwhile, threads_cluster
from distributed import Client
from support import assert_same_states, serial, wait_until, workflow

import gridfas
from gridfas.runtime import waiting
from gridfas.runtime.dask import executor, pool, remote

pytestmark = pytest.mark.long

FLOW = {"until": 12, "every": 5, "tile": 12}


def pause(client, name):
    client.cluster.workers[name].memory_manager.memory_pause_fraction = 1e-6
    wait_until(lambda: client.cluster.workers[name].status.name == "paused")


def test_a_wait_is_reported_after_a_while_and_then_once_a_minute(caplog):
    wait = waiting.Wait()
    assert [wait.go_on("Waiting.", now) for now in (10, 12, 13, 50, 74)] == [0, 2, 3, 40, 64]
    wait.end()
    assert (wait.go_on("Waiting.", 200), caplog.messages) == (0, ["Waiting."] * 2)


def test_a_worker_that_pauses_is_named_and_routed_around(pair, store, caplog):
    flow = workflow(store=store, latency={"delay": 0.1}, **FLOW)
    with meanwhile(store, lambda: pause(pair, 0)):
        found = gridfas.run(flow, pair).dataset
    assert_same_states(found, serial(flow))
    assert "Dask has paused worker 0, which uses" in caplog.text


def test_a_run_whose_workers_are_all_paused_says_so_and_then_fails(pair, store, caplog, monkeypatch):
    monkeypatch.setattr(waiting, "FIRST_NOTICE_SECONDS", 0)
    monkeypatch.setattr(executor, "_PAUSE_LIMIT", 0.3)
    for name in (0, 1):
        pause(pair, name)
    with pytest.raises(gridfas.RunError, match=r"Every worker has been paused .* --memory-limit"):
        gridfas.run(workflow(store=store, **FLOW), pair)
    assert "all are paused" in caplog.text


def test_a_local_cluster_that_has_lost_every_worker_fails(pair, store):
    def close_all():
        for worker in list(pair.cluster.workers.values()):
            pair.loop.add_callback(worker.close)

    with meanwhile(store, close_all), pytest.raises(gridfas.RunError, match="lost every worker"):
        gridfas.run(workflow(store=store, latency={"delay": 0.3}, **FLOW), pair)


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_another_python_is_refused_before_any_code_is_sent(pair, store, role):
    server = pair.cluster.scheduler if role == "scheduler" else pair.cluster.workers[1]
    server.handlers["versions"] = lambda **_: {"host": {"python": "3.99.1.final.0"}, "packages": {}}
    ours = "{}.{}".format(*sys.version_info)
    with pytest.raises(
        gridfas.InputError, match=rf"(?i){role} .* runs Python 3\.99, and the driver runs Python {ours}"
    ):
        gridfas.run(workflow(store=store, **FLOW), pair)
    assert (pair.cluster.workers[1].state.executed_count, store.exists()) == (0, False)
    assert len(pair.nthreads()) == 2


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_a_pool_of_runs_refuses_another_python_before_it_submits_any(pair, role):
    server = pair.cluster.scheduler if role == "scheduler" else pair.cluster.workers[1]
    server.handlers["versions"] = lambda **_: {"host": {"python": "3.99.1.final.0"}, "packages": {}}
    runs = iter([("only", int)])
    with pytest.raises(gridfas.InputError, match=rf"(?i){role} .* runs Python 3\.99"):
        list(pool.run_each(pair, runs))
    assert list(runs) == [("only", int)]


def test_a_scheduler_without_gridfas_is_refused_by_name(store):
    with Processes() as processes:
        _, address = processes.scheduler("--preload", "import sys; sys.modules['gridfas'] = None")
        with pytest.raises(gridfas.InputError, match=f"scheduler at {address} .* gridfas is not installed there"):
            gridfas.run(workflow(store=store, **FLOW), address)
    assert not store.exists()


def test_an_error_of_dasks_is_passed_on(pair, store, monkeypatch):
    def refuse():
        raise LookupError("a plugin said no")

    monkeypatch.setattr(remote, "secede", refuse)
    with pytest.raises(gridfas.RunError, match=r"Dask could not run a task on worker \d.*a plugin said no"):
        gridfas.run(workflow(store=store, **FLOW), pair)


def test_an_adaptive_cluster_starts_from_zero_grows_and_shrinks(store):
    flow = workflow(store=store, latency={"delay": 0.1}, **FLOW)
    with threads_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(maximum=2, interval="100ms")
        found = gridfas.run(flow, client).dataset
        wait_until(lambda: not client.nthreads())
    assert_same_states(found, serial(flow))
    assert len(gridfas.open_dataset(store, "trace").attrs["workers"]) >= 2
