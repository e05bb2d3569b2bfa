"""Do many whole runs at once on a Dask cluster, each as one task."""

import logging
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker

from gridfas import version
from gridfas.errors import InputError, RunError
from gridfas.runtime.dask import cluster
from gridfas.runtime.whole_run import Finished, WholeRun

log = logging.getLogger("gridfas")

Key = TypeVar("Key", bound=Hashable)
_RUNS_A_CORE = 3  # that are submitted at once, so that no core waits for the driver
_LOOK_SECONDS, _NOTICE_SECONDS = 1.0, 60.0


def _remote_run() -> Callable[[str, bytes], bytes | str]:
    def whole_run(wanted: str, payload: bytes) -> bytes | str:  # local, so it travels by value to any worker
        """Returns a result or an exception, pickled; or else why this worker is unfit."""
        try:
            from gridfas.version import build
        except ImportError:
            return f"gridfas is not installed there. Install version {wanted}."
        if build() != wanted:
            return f"it has gridfas {build()}, and the driver has {wanted}. Install the same one on both."
        try:
            return pickle.dumps(pickle.loads(payload).run())
        except Exception as error:
            return pickle.dumps(error)

    return whole_run


def _result(future: Future) -> Finished | RunError:
    """Raises if the cluster is at fault, and returns the error if the run is."""
    try:
        answer = future.result()
    except KilledWorker:
        return RunError("It lost its worker again and again. It may be out of memory.")
    except Exception as error:
        raise RunError(f"Dask could not do a run: {error!r}") from error
    if isinstance(answer, str):
        raise InputError(f"A worker cannot take part: {answer}")
    result = pickle.loads(answer)
    return result if isinstance(result, Finished | RunError) else RunError(repr(result))


def run_whole(client: Client, runs: Iterable[tuple[Key, WholeRun]]) -> Iterator[tuple[Key, Finished | RunError]]:
    """Yield each run's result or failure, as it comes. `runs` is drawn on only as cores come free.

    Raises:
        InputError: If a worker has another gridfas.
        RunError: If the cluster fails.
    """
    function, token, waiting = _remote_run(), uuid.uuid4().hex[:12], enumerate(runs)
    running: dict[Future, Key] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    cores, next_look, next_notice = 0, 0.0, time.monotonic() + 3 * _LOOK_SECONDS
    try:
        while True:
            if (now := time.monotonic()) >= next_look:
                cores, next_look = _cores(client), now + _LOOK_SECONDS
                if not cores and now >= next_notice:
                    log.warning("Waiting for workers: the cluster has none. The sweep goes on as soon as one joins.")
                    next_notice = now + _NOTICE_SECONDS
            # The room beyond the cores is a backlog, from which an adaptive cluster grows.
            while len(running) < _RUNS_A_CORE * max(cores, 1) and (item := next(waiting, None)):
                number, (key, run) = item
                name, payload = ("whole-run", token, number), cloudpickle.dumps(run)
                future = client.submit(function, version.build(), payload, key=name)
                running[future] = key
                future.add_done_callback(ended.put)
            if not running:
                return
            try:
                future = ended.get(timeout=_LOOK_SECONDS)
            except queue.Empty:
                continue
            key, result = running.pop(future), _result(future)
            future.release()
            yield key, result
    finally:
        for future in running:
            future.release()


def _cores(client: Client) -> int:
    try:
        return cluster.cores_of(client)
    except (InputError, OSError):
        raise RunError("The connection to the Dask scheduler was lost.") from None
