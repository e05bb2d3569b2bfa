"""A store belongs to one run. Late writes, stale datasets, copies and overwriting neither mix two runs nor lose one."""

import dataclasses
import errno
import os
import shutil

import numpy as np
import pytest
import zarr
from support import Shuffled, StopAfter, assert_same_states, command_here, files_of, run_here, serial, workflow

import gridfas
from gridfas.runtime import commit_thread
from gridfas.runtime.executor import InProcess
from gridfas.store import fence, lease, retries
from gridfas.store.backend import Backend
from gridfas.store.fence import FencedBackend

pytestmark = pytest.mark.long

LARGE = {"shape": (200, 200), "until": 2, "every": 1, "scheme": "serial"}  # so that tasks write the states themselves
FLOW = {"until": 14, "every": 2, "tile": 12}


def dataset_files(store):
    return {name: content for name, content in files_of(store).items() if not name.startswith("driver/")}


def suspend_once(monkeypatch, owner, name, when, meanwhile):
    """Call `meanwhile` before the first call of a function that `when` accepts, as if its caller were suspended."""
    function = getattr(owner, name)
    done = []

    def suspended(*arguments):
        if not done and when(*arguments):
            done.append(True)
            meanwhile()
        return function(*arguments)

    monkeypatch.setattr(owner, name, suspended)
    return done


@pytest.mark.parametrize("key", ["spin/c/1/0/0", "lst/c/0/0/0", "time/c/0", "spin/zarr.json", "zarr.json"])
@pytest.mark.parametrize("step", ["draft", "move"])
def test_a_writer_that_is_suspended_while_its_store_is_replaced_changes_nothing(store, monkeypatch, step, key):
    replaced = {}

    def replace_from_another_machine():
        with monkeypatch.context() as patch:
            patch.setattr(lease, "live_holder", lambda backend: None)
            run_here(workflow(store=store, seed=2, **LARGE), overwrite=True, load=False)
        replaced.update(dataset_files(store))

    def writes_the_key(backend, keys):
        return key in (keys if step == "draft" else keys.values())

    monkeypatch.setattr(lease, "BEAT_SECONDS", 1e6)  # which is suspended too
    suspend_once(monkeypatch, FencedBackend, step, writes_the_key, replace_from_another_machine)
    with pytest.raises(gridfas.RunError, match="taken over"):
        run_here(workflow(store=store, seed=1, **LARGE))
    late_pieces = {name for name in dataset_files(store).keys() - replaced.keys() if name.startswith("exchange/")}
    assert {name: each for name, each in dataset_files(store).items() if name not in late_pieces} == replaced
    assert_same_states(gridfas.open_dataset(store), serial(workflow(seed=2, **LARGE)))


def test_a_late_heartbeat_does_not_take_the_lease_back(store, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.01)
    second = lease.Lease(Backend(str(store)))
    first = lease.Lease(Backend(str(store)))
    suspend_once(monkeypatch, first.backend, "put", lambda objects: fence.LEASE not in objects, second._take)
    with first:
        first._thread.join(60)
        assert "taken over" in str(first.failure)
    assert fence.holder(second.backend)["token"] == second.token


def test_a_driver_that_is_suspended_while_it_tidies_spares_its_successors_pieces(store, monkeypatch):
    def finish_from_another_machine():
        with monkeypatch.context() as patch:
            patch.setattr(lease, "live_holder", lambda backend: None)
            run_here(workflow(store=store, **FLOW), resume=True, load=False)

    suspend_once(monkeypatch, FencedBackend, "names", lambda _, *at: at == ("exchange",), finish_from_another_machine)
    with pytest.raises(gridfas.RunError, match="taken over"):
        run_here(workflow(store=store, **FLOW))
    assert len(list(store.glob("exchange/*/c/*/0"))) == 1


def test_late_pieces_do_not_keep_a_run_from_the_place_of_a_deleted_store(store):
    old = StopAfter(2)
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=store, **FLOW), old)
    shutil.rmtree(store)
    old.runner.run(old.done[0])
    assert os.listdir(store) == ["exchange"]
    assert run_here(workflow(store=store, **FLOW)).attrs["complete"]


@pytest.mark.parametrize("change", ["overwrite", "remove"])
def test_a_dataset_gives_its_own_runs_values_or_an_error(store, change):
    def run(spin, **options):
        return gridfas.run(workflow(store=store, scheme="serial", until=1, initial__spin=spin), **options)

    first = run(1)
    lazy = first.dataset
    trace = gridfas.open_dataset(store, "trace")
    loaded = gridfas.open_dataset(store).load()
    unopened = gridfas.run(workflow(store=store, scheme="serial", until=1, initial__spin=1), resume=True)
    if change == "remove":
        shutil.rmtree(store)
    else:
        assert run(-1, overwrite=True).dataset.magnetisation[0] == -1
        with pytest.raises(gridfas.RunError, match="no longer holds the run"):
            unopened.dataset.load()
    for stale in (lazy.magnetisation, lazy.spin.chunk(), trace.events):
        with pytest.raises(gridfas.RunError, match="no longer holds the run"):
            stale.load()
    assert loaded.magnetisation[0] == 1
    assert "_run_id" not in dataclasses.asdict(first)


def test_a_dataset_stays_readable_while_its_run_is_extended(store):
    expected = run_here(workflow(store=store, **FLOW))
    lazy = gridfas.open_dataset(store)
    run_here(workflow(store=store, **FLOW | {"until": 20}), resume=True, load=False)
    assert_same_states(lazy, expected)


@pytest.mark.parametrize("lazily", [lambda spin: spin, lambda spin: spin.chunk().data], ids=["xarray", "dask"])
def test_a_run_may_replace_the_one_that_it_starts_from(store, lazily):
    last = run_here(workflow(store=store, **FLOW)).spin[-1].values
    start = lazily(gridfas.open_dataset(store).spin[-1])
    found = run_here(workflow(store=store, seed=2, initial__spin=start, **FLOW), overwrite=True)
    assert_same_states(found, serial(workflow(seed=2, initial__spin=last, **FLOW)))


def test_the_old_run_survives_an_initial_state_that_fails_at_its_last_reading(store):
    run_here(workflow(store=store, **FLOW), load=False)
    before = files_of(store)

    def start(x, y):
        if (store / "driver").exists():
            raise OSError("the disk has gone")
        return np.ones_like(x)

    with pytest.raises(gridfas.InputError, match="the disk has gone"):
        run_here(workflow(store=store, initial__spin=start, **FLOW), overwrite=True)
    assert files_of(store) == before


@pytest.mark.parametrize("worker_comes", [False, True])
def test_the_old_run_survives_until_a_worker_has_come(store, worker_comes):
    class Queued(InProcess):
        looks = 0

        def wait(self, seconds):
            self.looks += 1
            if self.looks < 5:
                assert dataset_files(store) == before
                return []
            if not worker_comes:
                raise KeyboardInterrupt
            return super().wait(seconds)

    run_here(workflow(store=store, **FLOW), load=False)
    before = files_of(store)
    flow = workflow(store=store, seed=2, **FLOW)
    if worker_comes:
        assert_same_states(run_here(flow, Queued(), overwrite=True), serial(flow))
        return
    with pytest.raises(KeyboardInterrupt):
        run_here(flow, Queued(), overwrite=True)
    assert files_of(store) == before


def test_a_copy_of_a_live_store_resumes_while_the_store_itself_is_refused(store, tmp_path, monkeypatch):
    monkeypatch.setattr(commit_thread.CommitThread, "_queue", lambda self, action, *args: action(*args))
    monkeypatch.setattr(commit_thread, "COMMIT_SECONDS", 0)
    (tmp_path / "link.zarr").symlink_to(store)
    found = []

    def copy_and_resume(task):
        if task.phase == 8 and not found:
            shutil.copytree(store, tmp_path / "copy.zarr", ignore=shutil.ignore_patterns("*.partial"))
            found.append(run_here(workflow(store=tmp_path / "copy.zarr", **FLOW), resume=True))
            with pytest.raises(gridfas.InputError, match="in use by a live run"):
                run_here(workflow(store=tmp_path / "link.zarr", **FLOW), resume=True)

    original = run_here(workflow(store=store, **FLOW), Shuffled(after=copy_and_resume))
    assert_same_states(found[0], original)


@pytest.mark.parametrize("until", [2, 3], ids=["finished", "extended"])
def test_a_copy_that_lacks_a_saved_state_is_refused(store, until):
    run_here(workflow(store=store, **LARGE), load=False)
    (store / "spin/c/1/0/0").unlink()
    before = files_of(store)
    with pytest.raises(gridfas.InputError, match=r"spin/c/1/0/0 is missing. If it is a copy"):
        run_here(workflow(store=store, **LARGE | {"until": until}), resume=True)
    assert files_of(store) == before


def test_a_run_goes_on_without_the_lst_surfaces_that_were_deleted(store, caplog):
    run_here(workflow(store=store, **LARGE), load=False)
    shutil.rmtree(store / "lst/c")
    run_here(workflow(store=store, **LARGE | {"until": 3}), resume=True, load=False)
    assert gridfas.open_dataset(store).spin.values.shape == (4, 200, 200)
    assert "LST history" in caplog.text


@pytest.mark.parametrize("key", ["spin/c/0/0/0", "energy/c/0", "events/c/0"])
def test_a_chunk_that_was_copied_before_its_last_rows_is_found_out(store, capsys, key):
    run_here(workflow(store=store, **FLOW | {"until": 4}), load=False)
    earlier = (store / key).read_bytes()
    run_here(workflow(store=store, **FLOW), resume=True, load=False)
    (store / key).write_bytes(earlier)
    with pytest.raises(gridfas.InputError, match=f"{key} lacks its last rows"):
        run_here(workflow(store=store, **FLOW), resume=True)
    with pytest.raises(gridfas.RunError, match=f"{key} lacks its last rows"):
        gridfas.open_dataset(store).load()
    assert command_here(capsys, "status", store, "--verify")[0] == 1


def test_values_that_equal_the_fill_value_are_not_taken_for_missing_rows(store):
    class Full(gridfas.EventModel):
        level = gridfas.Field("uint8", initial=255)

        def event(self, node):
            node.level = 255

    for until in (1, 2):
        flow = gridfas.Workflow(until=until, model=Full(), lattice={"shape": 4}, output={"store": store})
        assert (run_here(flow, resume=True).level == 255).all()


def test_a_file_that_a_reader_holds_open_on_windows_is_replaced_once_it_is_closed(store, monkeypatch):
    monkeypatch.setattr(retries, "BACK_OFF", (0,) * 3)
    replace = os.replace
    refused = []

    def as_on_windows(source, target):
        if target == store / "zarr.json" and source not in refused:
            refused.append(source)
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    assert run_here(workflow(store=store, **FLOW)).attrs["complete"]
    assert refused


def test_the_state_that_a_run_starts_from_is_in_place_before_the_old_one_is_deleted(store, monkeypatch):
    last = run_here(workflow(store=store, until=2)).spin[-1]
    remove = FencedBackend.remove

    def crash_after_the_states(backend, name):
        remove(backend, name)
        if name == "spin":
            raise KeyboardInterrupt

    monkeypatch.setattr(FencedBackend, "remove", crash_after_the_states)
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=store, seed=2, initial__spin=gridfas.open_dataset(store).spin[-1]), overwrite=True)
    assert not (store / "spin").exists()
    np.testing.assert_array_equal(zarr.open_array(store / "exchange/initial/spin")[:], last)


def test_a_run_goes_on_when_an_array_is_linked_to_another_disk(store, tmp_path, monkeypatch):
    other_disk = tmp_path / "other-disk"
    run_here(workflow(store=store, **FLOW | {"until": 4}))
    (store / "spin").rename(other_disk)
    (store / "spin").symlink_to(other_disk)
    replace = os.replace

    def replace_within_a_disk(source, target):
        if ("other-disk" in os.path.realpath(source)) != ("other-disk" in os.path.realpath(target)):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_within_a_disk)
    (other_disk / "zarr.late.partial").write_bytes(b"what a suspended driver was about to move into place")
    assert_same_states(run_here(workflow(store=store, **FLOW), resume=True), serial(workflow(**FLOW)))
    assert not list(other_disk.rglob("*.partial"))
