"""What Dask calls on a worker. Arguments and results are bytes, so the scheduler imports nothing heavy."""

import os
import pickle
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from distributed import get_worker, secede

from gridfas.runtime.dask.profiler import pause_profiler

if TYPE_CHECKING:
    from gridfas.runtime.work.runner import TaskRunner

_DRAIN_SECONDS = 3.0
WATCH_SECONDS, _SILENT_LOOKS = 30.0, 10  # a driver whose heartbeat stands still for so many looks is dead

_runners: dict[tuple[str, str], "TaskRunner"] = {}  # by run and worker, since workers may share a process
_running: list[str] = []


def prepare(token: str, job: bytes, slowdown: float, site: str | None) -> bytes | str:
    """Check that the store here is the driver's, and compile. Returns the near store, pickled, or what is wrong."""
    from dask.system import CPU_COUNT

    from gridfas.runtime.work.runner import TaskRunner
    from gridfas.store.backend import Backend, StoreError
    from gridfas.store.fence import holder

    worker = get_worker()
    resume_profiler = pause_profiler(worker)
    runner = None
    try:
        unpacked = pickle.loads(job)
        if (holder(Backend(unpacked.location, read_only=True)) or {}).get("token") != token:
            raise StoreError(
                f"it does not see the store {unpacked.location} that the driver sees. Put the store in a folder "
                "that all machines mount at one path, or in a bucket."
            )
        scratch = os.path.dirname(worker.local_directory)  # which a host's workers share, and which outlives them
        runner = TaskRunner(unpacked, token, min(worker.state.nthreads, CPU_COUNT), slowdown, site, scratch)
        near = runner.prepare()
    except Exception as error:
        resume_profiler()
        if runner and runner.near_store and runner.near_store.is_new:
            runner.close()
        return str(error) if type(error).__module__.startswith("gridfas") else repr(error)
    key = (token, worker.address)
    _runners[key] = runner
    threading.Thread(target=_attend, args=(key, runner, resume_profiler), name="gridfas-watch", daemon=True).start()
    return pickle.dumps(near)


def _attend(key: tuple[str, str], runner: "TaskRunner", resume_profiler: Callable[[], None]) -> None:
    """Wait for a run to end, and clean up after a driver that is killed and so never asks to be forgotten."""
    try:
        is_over = _wait_for_the_end(runner)
        if not is_over and runner.near_store:  # the site's other workers may be going on with it
            runner.near_store.leave()
        if _runners.get(key) is runner:
            _forget(key)
    finally:
        resume_profiler()


def _wait_for_the_end(runner: "TaskRunner") -> bool:
    """Return True once the run is over or its driver is dead, and False once this worker has long lost the store."""
    from gridfas.store.backend import Backend, StoreError
    from gridfas.store.lease import last_heard

    store = Backend(runner.job.location, read_only=True, patient=False)
    last_beat = None
    silent_looks = 0
    failed_looks = 0
    while silent_looks < _SILENT_LOOKS and not runner.cancelled.wait(WATCH_SECONDS):
        try:
            driver = last_heard(store) or {}
        except StoreError:
            failed_looks += 1
            if failed_looks == _SILENT_LOOKS:
                return False
            continue
        if driver.get("token") != runner.token:
            break
        failed_looks = 0
        silent_looks = silent_looks + 1 if driver["beat"] == last_beat else 0
        last_beat = driver["beat"]
    return True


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
