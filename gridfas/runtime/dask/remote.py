"""Hold the functions that Dask calls on a worker during a run.

Arguments and results are bytes, and imports are made late, so that the scheduler imports nothing heavy.
"""

import os
import pickle
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from distributed import get_worker, secede

from gridfas.runtime.dask.profiler import pause_profiler

if TYPE_CHECKING:
    from gridfas.planning.job import Job
    from gridfas.runtime.work.runner import TaskRunner

WATCH_SECONDS = 30.0  # between a worker's looks at the lease
_SILENT_LOOKS = 10  # a driver whose heartbeat stands still for so many looks is dead
_DRAIN_SECONDS = 3.0  # for which a run's cancelled tasks are waited for

RunnerKey = tuple[str, str]
"""The token of a run's driver and the address of a worker. It takes both, since workers may share a process."""

_runners: dict[RunnerKey, "TaskRunner"] = {}
_running: list[str] = []  # the driver's token, for each task that is under way in this process


def prepare(token: str, job: bytes, slowdown: float, site: str | None) -> bytes | str:
    """Make this worker ready for a run: check that it sees the driver's store, and compile the kernel.

    Args:
        token: The token of the driver's lease.
        job: The job, pickled.
        slowdown: The injected factor on this worker's compute time.
        site: The name of its site, if the workflow names any.

    Returns:
        The worker's near store or None, pickled; or else a string that says what is wrong.
    """
    from dask.system import CPU_COUNT

    from gridfas.runtime.work.runner import TaskRunner

    worker = get_worker()
    resume_profiler = pause_profiler(worker)
    runner = None
    try:
        unpacked = pickle.loads(job)
        _check_store(unpacked, token)
        cores = min(worker.state.nthreads, CPU_COUNT)
        scratch = os.path.dirname(worker.local_directory)  # which a host's workers share, and which outlives them
        runner = TaskRunner(unpacked, token, cores=cores, slowdown=slowdown, site=site, scratch=scratch)
        near = runner.prepare()
    except Exception as error:
        resume_profiler()
        if runner and runner.near_store and runner.near_store.is_new:
            runner.close()
        is_ours = type(error).__module__.startswith("gridfas")
        return str(error) if is_ours else repr(error)
    key = (token, worker.address)
    _runners[key] = runner
    attendant = threading.Thread(target=_attend, args=(key, runner, resume_profiler), name="gridfas-watch", daemon=True)
    attendant.start()
    return pickle.dumps(near)


def _check_store(job: "Job", token: str) -> None:
    """Raise a StoreError unless the job's store, as seen from here, is the one whose lease the driver holds."""
    from gridfas.store.backend import Backend, StoreError
    from gridfas.store.fence import holder

    claim = holder(Backend(job.location, read_only=True)) or {}
    if claim.get("token") != token:
        raise StoreError(
            f"it does not see the store {job.location} that the driver sees. Put the store in a folder "
            "that all machines mount at one path, or in a bucket."
        )


def _attend(key: RunnerKey, runner: "TaskRunner", resume_profiler: Callable[[], None]) -> None:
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
    """Block until this worker's part in a run is over, and return whether the run itself is over.

    It is if the runner is cancelled, the lease is gone or has passed to another driver, or the driver's heartbeat has
    stopped. False means that this worker has long been unable to read the lease, so others may be going on.
    """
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
        if driver["beat"] == last_beat:
            silent_looks += 1
        else:
            silent_looks = 0
        last_beat = driver["beat"]
    return True


def run_task(token: str, task: bytes) -> bytes | None:
    """Run a pickled task. Return its outcome or its exception, pickled; or None if this worker is not prepared."""
    runner = _runners.get((token, get_worker().address))
    if runner is None:
        return None
    secede()  # the runner's permits limit compute, so another task may read or write meanwhile
    _running.append(token)
    try:
        outcome = runner.run(pickle.loads(task))
        return pickle.dumps(outcome)
    except Exception as error:
        return _pickle_error(error)
    finally:
        _running.remove(token)
        if runner.cancelled.is_set():  # a write that was under way may have made the near store again
            runner.close()


def _pickle_error(error: Exception) -> bytes:
    """Return an error, pickled. Some libraries' errors cannot be pickled or rebuilt, and those travel as their text."""
    try:
        packed = pickle.dumps(error)
        pickle.loads(packed)
    except Exception:
        return pickle.dumps(RuntimeError(repr(error)))
    return packed


def forget(token: str) -> None:
    """End this worker's part in a run, at the driver's request."""
    _forget((token, get_worker().address))


def _forget(key: RunnerKey) -> None:
    """Stop a run's tasks short of writing, wait for them a little, and remove the near store."""
    token, _address = key
    runner = _runners.pop(key, None)
    if runner:
        runner.cancelled.set()
    deadline = time.monotonic() + _DRAIN_SECONDS
    while token in _running and time.monotonic() < deadline:
        time.sleep(0.005)
    if runner:
        runner.close()
