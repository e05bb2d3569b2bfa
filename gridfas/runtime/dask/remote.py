"""What Dask calls on a worker. Arguments and results are bytes, so the scheduler imports nothing heavy."""

import pickle
import threading
import time
from typing import Any

from distributed import get_worker, secede

_MOST_RUNS = 64  # a driver that is killed never asks to be forgotten
_DRAIN_SECONDS = 3.0

_runners: dict[tuple[str, str], Any] = {}  # by run and worker, since workers may share a process
_running: list[str] = []
_lock = threading.Lock()


def prepare(token: str, job: bytes, slowdown: float) -> str | None:
    """Check that the store here is the driver's, and compile. Returns what is wrong, if anything."""
    from dask.system import CPU_COUNT

    from gridfas.runtime.tasks import TaskRunner
    from gridfas.store.backend import Backend
    from gridfas.store.lease import holder

    try:
        unpacked = pickle.loads(job)
        if (holder(Backend(unpacked.location, read_only=True, patient=False)) or {}).get("token") != token:
            return (
                f"it does not see the store {unpacked.location} that the driver sees. Put the store in a folder "
                "that all machines mount at one path, or on S3."
            )
        runner = TaskRunner(unpacked, token, min(get_worker().state.nthreads, CPU_COUNT), slowdown)
        runner.compile()
    except Exception as error:
        return str(error) if type(error).__module__.startswith("gridfas") else repr(error)
    with _lock:
        _runners[token, get_worker().address] = runner
        while len(_runners) > _MOST_RUNS:
            del _runners[next(iter(_runners))]
    return None


def run_task(token: str, task: bytes) -> bytes | None:
    """Returns an outcome or an exception, pickled; None if this process has not been prepared."""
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


def _pickled(error: Exception) -> bytes:
    """Some libraries' errors cannot be pickled or cannot be rebuilt, and those travel as their text."""
    try:
        pickle.loads(packed := pickle.dumps(error))
    except Exception:
        return pickle.dumps(RuntimeError(repr(error)))
    return packed


def forget(token: str) -> None:
    """Stop the run's tasks short of writing, and wait for them a little."""
    if runner := _runners.pop((token, get_worker().address), None):
        runner.cancelled.set()
    deadline = time.monotonic() + _DRAIN_SECONDS
    while token in _running and time.monotonic() < deadline:
        time.sleep(0.005)
