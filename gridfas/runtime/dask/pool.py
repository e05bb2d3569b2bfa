"""Do many whole runs at once on a Dask cluster, each as one task."""

import asyncio
import pickle
import queue
import time
import uuid
from collections.abc import Hashable, Iterable, Iterator
from typing import TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker

from gridfas import version
from gridfas.errors import InputError, RunError
from gridfas.runtime.dask import cluster, fitness
from gridfas.runtime.waiting import Wait
from gridfas.runtime.work.whole_run import Finished, WholeRun

Key = TypeVar("Key", bound=Hashable)
_RUNS_A_CORE = 3  # that are submitted at once, so that no core waits for the driver, and an adaptive cluster grows
_LOOK_SECONDS, _SCHEDULER_SILENCE = 1.0, 60.0
_GIVE_UP_SECONDS = 300.0  # for which every worker may be paused, or a local cluster be without one


def do_run(payload: bytes) -> bytes:
    """What a worker calls. Returns the run's result or its error, pickled."""
    try:
        return pickle.dumps(pickle.loads(payload).run())
    except Exception as error:
        return pickle.dumps(RunError(str(error) if isinstance(error, RunError) else repr(error)))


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
    return pickle.loads(answer)


class _Lookout:
    """Keeps an eye on a cluster: refuses unfit processes, and says why nothing is happening."""

    def __init__(self, client: Client) -> None:
        self.client, self._wait, self._next_look = client, Wait(), 0.0
        self._vetted: set[str] | None = None
        self._cores = 0

    async def _workers(self) -> list[dict[str, object]]:
        scheduler = self.client.scheduler
        if self._vetted is None:
            if problem := await fitness.scheduler_problem(self.client):
                raise InputError(f"The scheduler at {scheduler.address} cannot take part: {problem}")
            self._vetted = set()
        workers = (await scheduler.identity(n_workers=-1))["workers"]
        if new := sorted(workers.keys() - self._vetted):
            answers = await scheduler.broadcast(msg={"op": "versions"}, workers=new, on_error="ignore")
            for address, answer in answers.items():
                if problem := fitness.python_problem(answer):
                    raise InputError(f"Worker {workers[address]['name']} ({address}) cannot take part: {problem}")
            self._vetted.update(new)
        return list(workers.values())

    def cores(self) -> int:
        """How many runs the cluster can do at once."""
        if (now := time.monotonic()) < self._next_look:
            return self._cores
        try:
            if self.client.status != "running":
                raise OSError
            workers = self.client.sync(lambda: asyncio.wait_for(self._workers(), _SCHEDULER_SILENCE))
        except OSError:  # which includes a timeout and a closed connection
            raise RunError("The Dask scheduler stopped answering.") from None
        self._cores = sum(int(str(worker["nthreads"])) for worker in workers if worker["status"] != "paused")
        self._next_look = now + _LOOK_SECONDS
        if self._cores:
            self._wait.end()
            return self._cores
        reason = "all are paused for lack of memory" if workers else "the cluster has none"
        waited = self._wait.go_on(f"Waiting for workers: {reason}.", now)
        is_fixed = not cluster.may_grow(self.client)
        if (waited > _GIVE_UP_SECONDS and (workers or is_fixed)) or (is_fixed and not cluster.may_restart(self.client)):
            raise RunError(f"No worker can do a run: {reason}. Start the sweep again to go on.")
        return 0


def run_whole(client: Client, runs: Iterable[tuple[Key, WholeRun]]) -> Iterator[tuple[Key, Finished | RunError]]:
    """Yield each run's result or failure, as it comes. `runs` is drawn on only as cores come free.

    Raises:
        InputError: If the scheduler or a worker has another Python or another gridfas.
        RunError: If the cluster fails.
    """
    function, token, waiting = fitness.checked(__name__, do_run.__name__), uuid.uuid4().hex[:12], enumerate(runs)
    running: dict[Future, Key] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    lookout = _Lookout(client)
    try:
        while True:
            room = _RUNS_A_CORE * max(lookout.cores(), 1)
            while len(running) < room and (item := next(waiting, None)):
                number, (key, run) = item
                name = ("whole-run", token, number)
                running[future := client.submit(function, version.build(), cloudpickle.dumps(run), key=name)] = key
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
