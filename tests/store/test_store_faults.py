"""Whatever the store does, a run ends in the same bits or a clear error."""

import errno
import json
import os
import shutil
import time

import numpy as np
import pytest
from support import Shuffled, StopAfter, assert_same_states, committed_phases, files_of, run_here, serial, workflow
from zarr.storage import LocalStore

import gridfas
from gridfas.runtime import commit_thread
from gridfas.runtime.work.tasks import Advance, Publish
from gridfas.store import backend, lease, local_disk, retries


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    """A checkpoint at every chance, and no pauses."""
    monkeypatch.setattr(commit_thread, "COMMIT_SECONDS", 0)
    monkeypatch.setattr(commit_thread, "_COMMIT_SHARE", 1e9)
    monkeypatch.setattr(retries, "BACK_OFF", (0, 0, 0))


@pytest.fixture
def faulty(monkeypatch):
    """Returns a function that installs `hook(action, key)`, to be called before each use of the store."""
    hooks = [lambda action, key: None]

    class FaultyStore(LocalStore):
        def get_sync(self, key, **options):
            hooks[-1]("get", key)
            return super().get_sync(key, **options)

        def set_sync(self, key, value):
            hooks[-1]("set", key)
            super().set_sync(key, value)

        async def delete(self, key):
            await self.delete_dir(key)

        async def delete_dir(self, prefix):  # a file at a time, as a crash would see it
            top = self.root / prefix
            for path in sorted([*top.rglob("*"), top], reverse=True):
                if path.is_file():
                    hooks[-1]("delete", str(path.relative_to(self.root)))
                    path.unlink()
                elif path.is_dir():
                    shutil.rmtree(path)

    monkeypatch.setattr(backend, "open_store", lambda location, read_only: FaultyStore(location, read_only=read_only))
    return hooks.append


@pytest.mark.long
@pytest.mark.parametrize("part", ["every eleventh", pytest.param("all", marks=pytest.mark.slow)])
def test_a_crash_at_every_write_and_delete(store, tmp_path, faulty, monkeypatch, part):
    """The store is copied before each one, while it is created, run, cleaned, finished and replaced."""
    monkeypatch.setattr(
        commit_thread.CommitThread, "_queue", lambda self, action, *args: action(*args)
    )  # one writer at a time
    monkeypatch.setattr(lease, "BEAT_SECONDS", 1e6)
    monkeypatch.setattr(commit_thread, "COMMIT_SECONDS", 1e6)  # one checkpoint on the way, and one at the end
    keys = {"shape": (12,), "until": 2, "every": 1, "tile": 6, "initial__spin": [1, -1, -1] * 4}
    crashes = []
    faulty(lambda action, key: action == "get" or crashes.append((action, key, files_of(store))))
    expected = run_here(workflow(store=store, **keys))
    first_run = len(crashes)
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=store, **keys), StopAfter(1), overwrite=True)
    faulty(lambda action, key: None)
    assert_same_states(expected, serial(workflow(**keys)))
    assert {key.split("/")[0] for action, key, _ in crashes[:first_run] if action == "delete"} == {"exchange", "driver"}

    for number in range(0, len(crashes), 1 if part == "all" else 11):
        files = crashes[number][2]
        left = tmp_path / f"crash-{number}"
        for name, content in files.items():
            (left / name).parent.mkdir(parents=True, exist_ok=True)
            (left / name).write_bytes(content)
        if committed_phases(left):
            shown = gridfas.open_dataset(left).spin.values
            np.testing.assert_array_equal(shown, expected.spin[: len(shown)])
        run_here(workflow(store=left, **keys), resume=True, load=False)
        assert json.loads((left / "zarr.json").read_text())["attributes"]["complete"]
        found = files_of(left)
        assert len({name.rpartition("/")[0] for name in found if name.startswith("exchange/") and "/c/" in name}) == 1
        assert "driver/zarr.json" not in found
        for name, content in crashes[first_run][2].items():
            if not name.startswith(("exchange/", "trace/", "driver/", "zarr.json")):
                assert found[name] == content, (crashes[number][:2], name)
        shutil.rmtree(left)


def spoil(path, how):
    data = path.read_bytes()
    path.unlink()
    if how != "deleted":
        flipped = data[:-20] + bytes([data[-20] ^ 1]) + data[-19:]
        path.write_bytes({"flipped": flipped, "truncated": data[:-8], "empty": b""}[how])


FLOW = {"until": 14, "every": 2, "tile": 12}


@pytest.mark.long
@pytest.mark.parametrize("how", ["flipped", "truncated", "empty", "deleted"])
def test_a_damaged_piece_is_computed_again_from_a_checkpoint(store, how, caplog):
    spoiled = []

    def spoil_once(task):
        if isinstance(task, Advance) and task.phase >= 8 and committed_phases(store) > 2 and not spoiled:
            spoiled.append(store / f"exchange/{task.epoch}/c/{task.phase}/{task.tile * 9}")
            spoil(spoiled[0], how)

    found, expected = run_here(workflow(store=store, **FLOW), Shuffled(after=spoil_once)), run_here(workflow(**FLOW))
    assert_same_states(found, expected)
    np.testing.assert_array_equal(found.lst, expected.lst)
    assert "Going back to phase" in caplog.text
    assert "Going back to phase 0" not in caplog.text


@pytest.mark.long
@pytest.mark.parametrize("checkpoints", [1, 2])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(store, checkpoints, caplog):
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=store, **FLOW), StopAfter(60))
    kept = sorted(store.glob("exchange/*/c/*"), key=lambda path: int(path.name))
    assert len(kept) == 2
    for folder in kept[-checkpoints:]:
        spoil(folder / "0", "flipped")
    assert_same_states(run_here(workflow(store=store, **FLOW), resume=True), serial(workflow(**FLOW)))
    assert ("Going back to phase 0 " in caplog.text) == (checkpoints == 2)


def test_a_disk_that_spoils_every_piece_stops_the_run(store):
    def spoil_all(task):
        for piece in store.glob("exchange/*/c/0/0"):
            piece.write_bytes(b"")

    with pytest.raises(gridfas.RunError, match="4 times in a row"):
        run_here(workflow(store=store, **FLOW), Shuffled(after=spoil_all))


def test_checkpoints_are_synced_before_the_root_names_them(store, monkeypatch):
    synced, replace = set(), os.replace
    monkeypatch.setattr(local_disk, "fsync", synced.add)

    def checked(draft, target):
        if target == store / "zarr.json" and (
            kept := json.loads(draft.read_text())["attributes"]["gridfas"]["checkpoints"]
        ):
            pieces = set(store.glob(f"exchange/{kept[-1]['epoch']}/c/{kept[-1]['phases'] - 1}/*"))
            frames = {store / f"spin/c/{frame}/0/0" for frame in range(kept[-1]["frames"])}
            verdicts.append(len(pieces) == 16 and pieces | frames | {draft} <= synced)
        replace(draft, target)

    verdicts = []
    monkeypatch.setattr(os, "replace", checked)
    run_here(workflow((200, 200), 30, store=store, tile=100, every=5))
    assert verdicts
    assert all(verdicts)


@pytest.mark.long
@pytest.mark.parametrize("room", [3, 60, 250])
def test_a_full_disk_stops_the_run_and_it_resumes(store, faulty, room):
    writes = []

    def fill_up(action, key):
        writes.extend([key] * (action == "set"))
        if action == "set" and len(writes) > room:
            raise OSError(errno.ENOSPC, "No space left on device")

    faulty(fill_up)
    with pytest.raises(gridfas.RunError, match="is full"):
        run_here(workflow(store=store, **FLOW))
    faulty(lambda action, key: None)
    assert_same_states(run_here(workflow(store=store, **FLOW), resume=True), serial(workflow(**FLOW)))


def test_a_run_too_large_for_the_disk_is_refused_with_a_setting_that_fits(store, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 5e6))
    heat = {"shape": (100, 100), "until": 100, "model": {"name": "heat", "dt": 0.1}, "store": store, "tile": 10}
    with pytest.raises(gridfas.InputError, match=r"5 MB is free. Set output.every = \S+ or more") as refusal:
        run_here(workflow(every=0.1, **heat))
    assert not store.exists()
    advised = float(str(refusal.value).split("output.every = ")[1].split()[0])
    with pytest.raises(KeyboardInterrupt):  # it starts
        run_here(workflow(every=advised, lst_every=0, **heat), StopAfter(1))


def test_the_default_lst_history_stays_in_its_budget_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr("gridfas.domains.surfaces.LST_BUDGET", 5 * 8 * 24 * 24)
    found = run_here(workflow(**FLOW))
    assert 3 <= found.sizes["lst_phase"] <= 5 < found.sizes["phase"]
    assert f"keeps one phase in {int(found.lst_phase[1])}" in caplog.text


def test_transient_errors_are_retried(store, faulty):
    calls = []

    def flaky(action, key):
        if key.startswith("exchange/") and action != "delete":
            calls.append((action, key))
            if calls.count((action, key)) % 3:
                raise OSError(errno.ESTALE, "Stale file handle")

    faulty(flaky)
    assert_same_states(run_here(workflow(store=store, until=3, tile=12)), serial(workflow(until=3)))
    assert calls


def test_a_dead_drivers_late_tasks_harm_nothing(store):
    keys, old = {"shape": (200, 200), "every": 4, "tile": 100, "store": store}, StopAfter(14)
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(until=12, **keys), old)
    first_tiles = [task for task in old.done if isinstance(task, Advance) and task.phase == 0]

    def write_late(_):
        for task in first_tiles:
            old.runner.run(task)
        with pytest.raises(gridfas.RunError):  # its pieces are whole, but it has lost the lease
            old.runner.run(Publish(first_tiles[0].epoch, 0, ((0, 0),), range(1), 1))

    found = run_here(workflow(until=20, **keys), Shuffled(after=write_late), resume=True)
    assert_same_states(found, serial(workflow(until=20, **keys)))
    np.testing.assert_array_equal(found.lst.min(["x", "y"]), found.lst_min)


def test_a_driver_on_another_machine_is_live_while_it_beats(store, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.02)
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=store, **FLOW), StopAfter(9))
    other = lease.Lease(backend.Backend(str(store)))
    other._identity["host"] = "elsewhere"
    with other, pytest.raises(gridfas.InputError, match="on elsewhere"):
        run_here(workflow(store=store, **FLOW), overwrite=True)
    other._take()  # and dies
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.1)
    assert run_here(workflow(store=store, **FLOW), resume=True).attrs["complete"]


def test_a_driver_that_loses_its_lease_stops(store):
    def usurp(task):
        lease.Lease(backend.Backend(str(store)))._take()
        time.sleep(0.001)

    with pytest.raises(gridfas.RunError, match="taken over"):
        run_here(workflow(store=store, **FLOW), Shuffled(after=usurp))


@pytest.mark.long
def test_resuming_reads_no_more_of_a_long_history_than_of_a_short_one(tmp_path, faulty):
    def reads_to_extend(until):
        keys, reads = {"shape": (40,), "every": 5, "tile": 20, "store": tmp_path / str(until)}, []
        run_here(workflow(until=until, **keys))
        faulty(lambda action, key: reads.extend([key] * (action == "get" and "/c/" in key and "exchange" not in key)))
        run_here(workflow(until=until + 1, **keys), resume=True, load=False)
        faulty(lambda action, key: None)
        return {
            key.rpartition("/c/")[0]: {other for other in reads if other.startswith(key.split("/c/")[0] + "/")}
            for key in reads
        }

    assert max(map(len, reads_to_extend(900).values())) == max(map(len, reads_to_extend(20).values())) == 1
