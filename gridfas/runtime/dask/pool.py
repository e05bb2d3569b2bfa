"""Do many independent runs at once on a Dask cluster, each as one task."""

import asyncio
import itertools
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker, get_worker

from gridfas import version
from gridfas.errors import InputError, RunError, counted
from gridfas.runtime.dask import fitness
from gridfas.runtime.dask.lookout import LOOK_SECONDS, Lookout
from gridfas.runtime.dask.profiler import pause_profiler
from gridfas.runtime.executor import MOST_LOSSES
from gridfas.runtime.waiting import Wait

Name = TypeVar("Name")
Value = TypeVar("Value")
_RUNS_A_CORE = 3  # that are submitted at once, so that no core waits for the driver, and an adaptive cluster grows


def do_run(payload: bytes) -> bytes:
    """Do a run on a worker, and return its result or its error, pickled."""
    resume_profiler = pause_profiler(get_worker())
    try:
        return pickle.dumps(pickle.loads(payload)())
    except Exception as error:
        return pickle.dumps(RunError(str(error) if isinstance(error, RunError) else repr(error)))
    finally:
        resume_profiler()


@dataclass(eq=False)
class _Run:
    """A run that has been submitted and has not ended. It has several `copies` if a worker got stuck with one."""

    name: Any
    payload: bytes
    copies: list[Future] = field(default_factory=list)
    losses: int = 0


class _Pool:
    """The runs that are under way on a cluster."""

    def __init__(self, client: Client) -> None:
        self.lookout = Lookout(client)
        self.running: set[_Run] = set()
        self._client = client
        self._function = fitness.checked(__name__, do_run.__name__)
        self._token = uuid.uuid4().hex[:12]
        self._serials = itertools.count()
        self._answers: queue.SimpleQueue[tuple[_Run, Future, object]] = queue.SimpleQueue()
        self._stall = Wait()

    @property
    def has_room(self) -> bool:
        """Whether another run should be submitted."""
        return len(self.running) < _RUNS_A_CORE * max(sum(self.lookout.able.values()), 1)

    def submit(self, run: _Run) -> None:
        """Hand a run, or another copy of it, to Dask."""
        key = ("whole-run", self._token, next(self._serials))
        where: dict[str, Any] = {}
        if self.lookout.stuck and self.lookout.able:  # Dask would take a silent worker for an idle one
            where = {"workers": list(self.lookout.able), "allow_other_workers": True}
        future = self._client.submit(self._function, version.build(), run.payload, key=key, **where)
        run.copies.append(future)
        self.running.add(run)

        async def fetch() -> None:  # on the client's loop, since a worker may get stuck with the result
            try:
                answer = await future
            except (Exception, asyncio.CancelledError) as error:
                answer = error
            self._answers.put((run, future, answer))

        self._client.loop.add_callback(fetch)  # type: ignore[union-attr]

    def copy_held_up_runs(self) -> None:
        """Submit again each run that only stuck workers have. The first result counts."""
        if not (self.lookout.held_up and self.lookout.able):
            return
        for run in list(self.running):
            if all(future.key in self.lookout.held_up for future in run.copies):
                self.submit(run)

    def wait(self) -> Iterator[tuple[Any, Any]]:
        """Wait a moment for a run to end. If one does, yield its name with its result or its error."""
        try:
            run, future, answer = self._answers.get(timeout=LOOK_SECONDS)
        except queue.Empty:
            if self.lookout.able:  # otherwise the lookout says why
                self._stall.go_on_for(self._hindrance, time.monotonic())
            return
        if run not in self.running:  # another copy came first
            return
        self._stall.end()
        run.copies.remove(future)
        future.release()
        if isinstance(answer, KilledWorker):
            run.losses += answer.allowed_failures + 1
            if run.losses <= MOST_LOSSES:
                self.submit(run)
                return
        self._end(run)
        yield run.name, _result(run, answer)

    def close(self) -> None:
        """Give up the runs that are still under way."""
        for run in list(self.running):
            self._end(run)
        self.lookout.close()

    def _end(self, run: _Run) -> None:
        self.running.remove(run)
        for future in run.copies:
            future.release()

    def _hindrance(self) -> str:
        return f"Waiting for {counted(len(self.running), 'run')}. None has ended in the last minute."


def _result(run: _Run, answer: object) -> Any:
    """Unpack Dask's answer. Raises if the cluster is at fault, and returns the error if the run is."""
    if isinstance(answer, bytes):
        return pickle.loads(answer)
    if isinstance(answer, KilledWorker):
        return RunError(f"It has lost its worker {run.losses} times. It may be out of memory, or the rule may crash.")
    if isinstance(answer, str):
        raise InputError(f"A worker cannot take part: {answer}")
    raise RunError(f"Dask could not do a run: {answer!r}")


def run_each(
    client: Client, runs: Iterable[tuple[Name, Callable[[], Value]]]
) -> Generator[tuple[Name, Value | RunError], None, None]:
    """Call each function on a worker, and yield its name with its result or its failure, as they come.

    `runs` is drawn on only as cores come free. A function may be called more than once.

    Raises:
        InputError: If the scheduler or a worker has another Python or another gridfas.
        RunError: If the cluster fails.
    """
    waiting = iter(runs)
    pool = _Pool(client)
    try:
        while True:
            pool.lookout.look()
            pool.copy_held_up_runs()
            while pool.has_room and (item := next(waiting, None)):
                name, function = item
                pool.submit(_Run(name, cloudpickle.dumps(function)))
            if not pool.running:
                return
            yield from pool.wait()
    finally:
        pool.close()
