"""Near stores share their places with other users, other clusters and odd disks."""

import errno
import os
import stat
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import assert_same_states, run_here, serial, workflow, write_workflow

import gridfas
from gridfas.runtime.dask import remote
from gridfas.runtime.executor import InProcess
from gridfas.store import lease
from gridfas.store.backend import StoreError
from gridfas.store.near import NearStore, Owner


def near_store(place, run_ids=("a",), token="1" * 32):
    return NearStore(str(place), "", Owner("/data/run.zarr", run_ids, token), "lab")


@pytest.mark.parametrize("mode", [0o1777, 0o2775, 0o700], ids=oct)
def test_a_place_is_made_as_open_to_other_users_as_the_folder_around_it(tmp_path, mode):
    tmp_path.chmod(mode)
    store = near_store(tmp_path / "gridfas/near")
    assert stat.S_IMODE((tmp_path / "gridfas/near").stat().st_mode) == mode
    assert store.folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("near", ["$NEAR_OF_TEST/near", "${NEAR_OF_TEST}/near", "~/near"])
def test_each_worker_fills_in_its_own_variables(tmp_path, monkeypatch, near):
    class Elsewhere(InProcess):
        def start(self, *arguments):
            monkeypatch.setenv("NEAR_OF_TEST", str(tmp_path / "worker"))
            monkeypatch.setenv("HOME", str(tmp_path / "worker"))
            super().start(*arguments)
            assert self.runner.near_store.folder.parent == tmp_path / "worker/near"

    file = write_workflow(tmp_path / "flow.toml", f'[sites]\nlab = {{ near = "{near}" }}', until=1)
    assert_same_states(run_here(gridfas.Workflow.load(file), Elsewhere("lab")), serial(workflow(until=1)))
    assert sorted(os.listdir(tmp_path)) == ["flow.toml", "flow.zarr", "worker"]


@pytest.mark.parametrize(("value", "words"), [(None, "is not set"), ("", "is empty"), ("run.zarr", "is inside")])
def test_a_variable_that_gives_no_place_is_named_before_any_work(tmp_path, store, monkeypatch, value, words):
    monkeypatch.chdir(tmp_path)
    if value is not None:
        monkeypatch.setenv("NEAR_OF_TEST", value)
    with pytest.raises(gridfas.InputError, match=rf"sites\.lab\.near.* {words}"):
        gridfas.run(workflow(store=store, scheme="serial", sites={"lab": {"near": "$NEAR_OF_TEST/near"}}))
    assert os.listdir(tmp_path) == []


def test_two_clusters_whose_stores_have_one_path_keep_their_own_near_stores(tmp_path):
    ours = near_store(tmp_path, ("a",), "1" * 32)
    theirs = near_store(tmp_path, ("b",), "2" * 32)
    resumed = near_store(tmp_path, ("a",), "3" * 32)
    assert set(tmp_path.iterdir()) == {theirs.folder, resumed.folder} != {ours.folder}
    replacing = near_store(tmp_path, ("c", "a"), "4" * 32)
    assert set(tmp_path.iterdir()) == {theirs.folder, replacing.folder}


def test_the_mark_needs_no_hard_links(tmp_path, monkeypatch):
    def no_links(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", no_links)
    first = near_store(tmp_path)
    second = near_store(tmp_path)
    assert (first.is_new, second.is_new, first.identity) == (True, False, second.identity)


@pytest.mark.parametrize("is_cut_off", [True, False])
def test_a_worker_removes_the_near_store_of_a_dead_driver_but_not_of_one_that_it_cannot_hear(
    tmp_path, monkeypatch, is_cut_off
):
    def last_heard(backend):
        if is_cut_off:
            raise StoreError("The link is cut.")
        return {"token": "driver", "beat": 7}

    monkeypatch.setattr(lease, "last_heard", last_heard)
    monkeypatch.setattr(remote, "WATCH_SECONDS", 0)
    near = near_store(tmp_path)
    job = SimpleNamespace(location="/data/run.zarr")
    runner = SimpleNamespace(job=job, token="driver", near_store=near, close=near.remove, cancelled=threading.Event())
    monkeypatch.setitem(remote._runners, ("driver", "worker"), runner)
    remote._attend(("driver", "worker"), runner, lambda: None)
    assert runner.cancelled.is_set()
    assert Path(near.location).exists() == is_cut_off
