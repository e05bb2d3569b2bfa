"""Runs through near stores give the serial bits, send only their borders, and survive what befalls a site."""

import errno
import random
import shutil
import signal
import time
from collections import defaultdict

import networkx
import numpy as np
import pytest
from support import assert_same_states, command_here, committed_phases, run_here, serial, workflow
from zarr.storage import LocalStore

import gridfas
from gridfas.runtime import commit_thread
from gridfas.runtime.executor import Ended, Joined, Left
from gridfas.runtime.sites import monitor, placement
from gridfas.runtime.work.runner import TaskRunner
from gridfas.runtime.work.tasks import Advance, Copy, Publish
from gridfas.store.layout import ADVANCE, DOWNLOAD, UPLOAD
from gridfas.store.link import LinkSpeed

pytestmark = pytest.mark.long

FLOW = {"shape": (48, 24), "until": 12, "every": 4, "tile": [12, 12]}


class Sites:
    """An executor with a real task runner for each worker, such as "lab-1", which runs their tasks in random order.

    `after(self, task)` is called after each task. The tasks of `muted` workers wait.
    """

    def __init__(self, scratch, workers=("lab", "cloud"), after=lambda sites, task: None):
        self.scratch, self.first, self.after = scratch, workers, after
        self.runners, self.queue, self.news, self.done, self.muted = {}, [], [], [], set()
        self.random, self.now = random.Random(0), time.perf_counter

    def start(self, job, token, interrupted):
        self.job, self.token = job, token
        for worker in self.first:
            self.join(worker)

    def join(self, worker, host="host"):
        site = worker.partition("-")[0]
        self.runners[worker] = TaskRunner(self.job, self.token, site=site, scratch=str(self.scratch / host))
        self.news.append(Joined(worker, worker, 1, site, self.runners[worker].prepare()))

    def leave(self, worker):
        self.queue = [entry for entry in self.queue if entry[1] != worker]
        self.news.append(Left(worker))

    def submit(self, task, worker):
        self.queue.append((task, worker))

    def show_backlog(self, tiles):
        pass

    def wait(self, seconds):
        runnable = [entry for entry in self.queue if entry[1] not in self.muted]
        if runnable and not self.news:
            self.queue.remove(entry := self.random.choice(runnable))
            try:
                self.news.append(Ended(*entry, self.runners[entry[1]].run(entry[0])))
            except Exception as error:
                self.news.append(Ended(*entry, error))
            self.done.append(entry)
            self.after(self, entry[0])
        elif not self.news:
            time.sleep(0.002)
        news, self.news = self.news, []
        return news

    def stop(self):
        for runner in self.runners.values():
            runner.close()


def at_sites(**keys):
    """Any `[sites]` table makes a run use near stores, even if its store is a folder."""
    return workflow(**{"sites": {"lab": {}, "cloud": {}, "moon": {}}} | keys)


def once(condition, action):
    def after(sites, task):
        if not after.fired and condition(task):
            after.fired = True
            action(sites)

    after.fired = False
    return after


@pytest.fixture
def hurry(monkeypatch):
    """A checkpoint at every chance, and little patience."""
    monkeypatch.setattr(commit_thread, "COMMIT_SECONDS", 0)
    monkeypatch.setattr(commit_thread, "_COMMIT_SHARE", 1e9)
    monkeypatch.setattr(placement, "LINK_SHARE", 1e9)
    monkeypatch.setattr(monitor, "ABSENCE_SECONDS", 0.1)


@pytest.mark.parametrize(
    "keys",
    [
        FLOW,
        pytest.param(FLOW | {"scheme": "barrier", "latency": {"shared_bandwidth": "1GB/s"}}, marks=pytest.mark.slow),
        FLOW | {"scheme": "conservative", "until": 2},
        FLOW | {"until": 5, "output__measure": {"every": 0.5}, "output__probes": {"a": [30, 5]}},
        {"shape": (200, 200), "until": 12, "every": 4, "tile": 50},
        {"shape": None, "graph": networkx.cycle_graph(240), "until": 20, "every": 4, "tile": 30},
        FLOW | {"method": "rejection-free", "latency": {"delay": "1ms"}},
    ],
    ids=["plain", "barrier", "conservative", "measured", "large", "graph", "rejection-free"],
)
def test_three_sites_give_the_bits_of_one_folder_and_leave_nothing(tmp_path, store, keys, hurry):
    sites = Sites(tmp_path, ("lab-1", "cloud", "lab-2", "moon"))
    found, expected = run_here(at_sites(store=store, **keys), sites), run_here(workflow(**keys))
    for name in expected.variables:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)
    assert {worker for task, worker in sites.done if isinstance(task, Advance)} == set(sites.runners)
    assert list((tmp_path / "host").iterdir()) == []
    assert len(list(store.glob("exchange/*/c/*"))) == 1


def test_only_borders_and_the_last_phase_cross_and_a_finished_store_needs_no_near_store(tmp_path, store, monkeypatch):
    monkeypatch.setattr(placement.NearStores, "_is_checkpoint_due", lambda self: False)
    monkeypatch.setattr("gridfas.runtime.sites.ownership._WORTH_MOVING", np.inf)
    keys = {"shape": (384, 24), "tile": 24, "lst_every": 0, "store": store}
    phases = run_here(at_sites(until=60, **keys), Sites(tmp_path)).sizes["phase"]
    trace = gridfas.open_dataset(store, "trace").load()
    middle = trace.isel(task=(trace.phase > 2) & (trace.phase < phases - 3))
    made, up = (int(middle.bytes_written[middle.kind == kind].sum()) for kind in (ADVANCE, UPLOAD))
    assert up == int(middle.bytes_read[middle.kind == DOWNLOAD].sum()) == pytest.approx(made * 2 / 32, rel=0.05)
    assert trace.attrs["sites"] == {"lab": "lab", "cloud": "cloud"}
    assert_same_states(run_here(workflow(until=65, **keys), resume=True), serial(workflow((384, 24), 65, every=60)))


def test_near_stores_hold_only_a_few_phases(tmp_path):
    counts = []
    sites = Sites(tmp_path, after=lambda *_: counts.append(len(list(tmp_path.glob("host/*/exchange/*/c/*")))))
    phases = run_here(at_sites(**FLOW | {"until": 24}), sites).sizes["phase"]
    assert max(counts) <= 2 * 12 < phases


def after_a_checkpoint(store, action):
    return once(lambda task: isinstance(task, Advance) and committed_phases(store) > 3, action)


def wipe(sites):
    shutil.rmtree(sites.runners["cloud"].near_store.location)


def lose_site(sites):
    sites.leave("cloud")
    wipe(sites)


@pytest.mark.parametrize(("blow", "words"), [(wipe, "missing in the near store"), (lose_site, "Site cloud has left")])
def test_a_lost_near_store_or_site_costs_only_the_work_since_the_checkpoint(
    tmp_path, store, caplog, hurry, blow, words
):
    found = run_here(at_sites(store=store, **FLOW), Sites(tmp_path, after=after_a_checkpoint(store, blow)))
    assert_same_states(found, serial(workflow(**FLOW)))
    assert words in caplog.text
    assert "Going back to phase 0" not in caplog.text


@pytest.mark.parametrize("blow", [["lab-2"], ["lab-1", "lab-2"]], ids=["one of two", "both, and one comes back"])
def test_a_lost_worker_costs_nothing_while_its_near_store_lives(tmp_path, store, caplog, blow):
    def strike(sites):
        for worker in blow:
            sites.leave(worker)
        sites.join("lab-3")

    sites = Sites(tmp_path, ("lab-1", "lab-2", "cloud"), once(lambda task: task.phase == 5, strike))
    assert_same_states(run_here(at_sites(**FLOW), sites), serial(workflow(**FLOW)))
    assert (sites.after.fired, "Going back" in caplog.text) == (True, False)


def test_a_site_that_joins_is_given_tiles(tmp_path):
    sites = Sites(tmp_path, ["lab"], once(lambda task: task.phase == 3, lambda sites: sites.join("cloud")))
    assert_same_states(run_here(at_sites(**FLOW), sites), serial(workflow(**FLOW)))
    assert 3 < min(task.phase for task, worker in sites.done if worker == "cloud" and isinstance(task, Advance)) < 9


def test_a_site_that_is_cut_off_is_left_out_until_it_answers(tmp_path, store, caplog, hurry, monkeypatch):
    monkeypatch.setattr(monitor, "SILENCE_SECONDS", 0.3)
    cut = after_a_checkpoint(store, lambda sites: sites.muted.add("cloud"))

    def cut_and_mend(sites, task):
        cut(sites, task)
        if "stopped answering" in caplog.text:
            sites.muted.clear()

    sites = Sites(tmp_path, after=cut_and_mend)
    assert_same_states(run_here(at_sites(store=store, **FLOW), sites), serial(workflow(**FLOW)))
    assert "Site cloud has stopped answering" in caplog.text
    epochs = defaultdict(set)
    for task, worker in sites.done:
        epochs[worker] |= {task.epoch} if isinstance(task, Advance) else set()
    assert len(epochs["cloud"]) == 2


@pytest.mark.parametrize("tasks", [pytest.param(30, marks=pytest.mark.slow), 170])
def test_a_killed_driver_resumes_and_its_near_stores_are_removed(tmp_path, store, hurry, tasks):
    def die(sites, task):
        if len(sites.done) == tasks:
            raise SystemExit

    first = Sites(tmp_path, after=die)
    first.stop = lambda: None
    with pytest.raises(SystemExit):
        run_here(at_sites(store=store, **FLOW), first)
    assert len(list((tmp_path / "host").iterdir())) == 2
    assert_same_states(run_here(at_sites(store=store, **FLOW), Sites(tmp_path), resume=True), serial(workflow(**FLOW)))
    assert list((tmp_path / "host").iterdir()) == []


def test_an_interrupted_run_copies_its_latest_phase_out(tmp_path, store, monkeypatch):
    monkeypatch.setattr(placement.NearStores, "_is_checkpoint_due", lambda self: False)
    sites = Sites(tmp_path, after=once(lambda task: task.phase == 10, lambda _: signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        run_here(at_sites(store=store, **FLOW), sites)
    assert committed_phases(store) > 3
    assert_same_states(run_here(workflow(store=store, **FLOW), resume=True), serial(workflow(**FLOW)))


def test_workers_that_do_not_share_their_sites_near_store_count_as_two_sites(tmp_path, caplog):
    def join_elsewhere(sites):
        sites.job.near["lab"] = str(tmp_path / "another mount")
        sites.join("lab-2")

    sites = Sites(tmp_path, ["lab-1"], once(lambda task: task.phase == 2, join_elsewhere))
    found = run_here(workflow(sites={"lab": {"near": tmp_path / "mount"}}, **FLOW), sites)
    assert_same_states(found, serial(workflow(**FLOW)))
    assert "Workers lab-1 and lab-2 of site lab do not see the same" in caplog.text
    assert any(isinstance(task, Copy) and not task.batch.upward for task, _ in sites.done)


def test_a_near_store_that_cannot_be_made_is_refused_before_any_work(tmp_path, store):
    (tmp_path / "file").touch()
    with pytest.raises(gridfas.InputError, match=r"near store of site lab, which sites\.lab\.near can move"):
        gridfas.run(workflow(store=store, scheme="serial", sites={"lab": {"near": tmp_path / "file/x"}}))
    assert not store.exists()


def test_a_full_near_store_stops_the_run_and_it_resumes(tmp_path, store, hurry, monkeypatch):
    write = LocalStore.set_sync

    def full(self, key, value):
        if "gridfas-near" in str(self.root) and committed_phases(store) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, key, value)

    with monkeypatch.context() as patch, pytest.raises(gridfas.RunError, match=r"is full.* near store of site"):
        patch.setattr(LocalStore, "set_sync", full)
        run_here(at_sites(store=store, **FLOW), Sites(tmp_path))
    assert_same_states(run_here(at_sites(store=store, **FLOW), Sites(tmp_path), resume=True), serial(workflow(**FLOW)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sites": {"lab": {"near": "ftp://host/x"}}}, "sites.lab.near: must be a folder"),
        ({"sites": {"lab": {"neer": "x"}}}, "Did you mean 'near'"),
        ({"sites": {"lav": {}}, "latency": {"sites": ["lab"]}}, "sites.lav: is not in latency.sites"),
        ({"sites": {"lab": {"near": "run.zarr/near"}}, "store": "run.zarr"}, "is inside output.store"),
    ],
)
def test_mistakes_in_the_sites_table_are_named(keys, words):
    with pytest.raises(gridfas.InputError, match=words):
        run_here(workflow(**keys))


@pytest.mark.parametrize("lst_every", [None, 1])
def test_a_slow_link_thins_the_default_lst_history_and_says_so(tmp_path, caplog, monkeypatch, lst_every):
    monkeypatch.setattr("gridfas.runtime.work.runner.measure_link", lambda *_: LinkSpeed(0.1, 3 * 8 * 200 * 200))
    sites = Sites(tmp_path)
    found = run_here(at_sites(shape=(200, 200), until=40, tile=50, lst_every=lst_every), sites)
    surfaces, phases = found.sizes["lst_phase"], found.sizes["phase"]
    assert not np.isnan(found.lst_width2).any()
    assert (surfaces == phases) if lst_every else (3 <= surfaces <= 4 < phases)
    assert ("to spare a link of 960 kB/s" in caplog.text) == (lst_every is None)
    assert sum(isinstance(task, Publish) and task.surface is not None for task, _ in sites.done) == surfaces


def test_the_report_shows_each_link(tmp_path, store, capsys):
    run_here(at_sites(store=store, **FLOW), Sites(tmp_path), load=False)
    assert command_here(capsys, "report", store, "--out", tmp_path / "report.html")[0] == 0
    trace = gridfas.open_dataset(store, "trace").load()
    sent = trace.bytes_written[(trace.kind == UPLOAD) & (trace.worker == trace.attrs["workers"].index("lab"))].sum()
    assert gridfas.errors.byte_size(float(sent)) in (tmp_path / "report.html").read_text().partition("Links")[2]
