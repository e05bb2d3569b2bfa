"""What Dask calls on a worker. Arguments and results are bytes, so the scheduler imports nothing heavy."""

import os
import pickle
import threading
import time
from typing import TYPE_CHECKING

from distributed import get_worker, secede

if TYPE_CHECKING:
    from gridfas.runtime.work.runner import TaskRunner

_DRAIN_SECONDS = 3.0
WATCH_SECONDS, _SILENT_LOOKS = 30.0, 10  # a driver whose lease stands still for so many looks is dead

_runners: dict[tuple[str, str], "TaskRunner"] = {}  # by run and worker, since workers may share a process
_running: list[str] = []


def prepare(token: str, job: bytes, slowdown: float, site: str | None) -> bytes | str:
    """Check that the store here is the driver's, and compile. Returns the near store, pickled, or what is wrong."""
    from dask.system import CPU_COUNT

    from gridfas.runtime.work.runner import TaskRunner
    from gridfas.store.backend import Backend
    from gridfas.store.lease import holder

    worker, runner = get_worker(), None
    try:
        unpacked = pickle.loads(job)
        if (holder(Backend(unpacked.location, read_only=True, patient=False)) or {}).get("token") != token:
            return (
                f"it does not see the store {unpacked.location} that the driver sees. Put the store in a folder "
                "that all machines mount at one path, or in a bucket."
            )
        scratch = os.path.dirname(worker.local_directory)  # which a host's workers share, and which outlives them
        runner = TaskRunner(unpacked, token, min(worker.state.nthreads, CPU_COUNT), slowdown, site, scratch)
        near = runner.prepare()
    except Exception as error:
        if runner and runner.near_store and runner.near_store.is_new:
            runner.close()
        return str(error) if type(error).__module__.startswith("gridfas") else repr(error)
    _runners[key := (token, worker.address)] = runner
    threading.Thread(target=_outlive_driver, args=(key, runner), name="gridfas-watch", daemon=True).start()
    return pickle.dumps(near)


def _outlive_driver(key: tuple[str, str], runner: "TaskRunner") -> None:
    """Clean up after a driver that is killed, and so never asks to be forgotten."""
    from gridfas.store.backend import Backend, StoreError
    from gridfas.store.lease import holder

    store, last, silent = Backend(runner.job.location, read_only=True, patient=False), None, 0
    while silent < _SILENT_LOOKS and not runner.cancelled.wait(WATCH_SECONDS):
        try:
            driver = holder(store) or {}
        except StoreError:
            silent += 1
            continue
        if driver.get("token") != runner.token:
            break
        silent, last = silent + 1 if driver["beat"] == last else 0, driver["beat"]
    if _runners.get(key) is runner:
        _forget(key)


def run_task(token: str, task: bytes) -> bytes | None:
    """Run a task. Returns an outcome or an exception, pickled; or None if this process has not been prepared."""
    if (runner := _runners.get((token, get_worker().address))) is None:
        return None
    secede()  # the runner's permits limit compute, so another task may read or write meanwhile
    _running.append(token)
    try:
        return pickle.dumps(runner.run(pickle.loads(task)))
    except Exception as error:
        return _pickled(error)
    finally:
        _running.remove(token)
        if runner.cancelled.is_set():  # a write that was under way may have made the near store again
            runner.close()


def _pickled(error: Exception) -> bytes:
    """Some libraries' errors cannot be pickled or cannot be rebuilt, and those travel as their text."""
    try:
        pickle.loads(packed := pickle.dumps(error))
    except Exception:
        return pickle.dumps(RuntimeError(repr(error)))
    return packed


def forget(token: str) -> None:
    """Stop the run's tasks short of writing, wait for them a little, and remove the near store."""
    _forget((token, get_worker().address))


def _forget(key: tuple[str, str]) -> None:
    if runner := _runners.pop(key, None):
        runner.cancelled.set()
    deadline = time.monotonic() + _DRAIN_SECONDS
    while key[0] in _running and time.monotonic() < deadline:
        time.sleep(0.005)
    if runner:
        runner.close()
