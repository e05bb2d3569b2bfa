"""Do many independent runs at once on a Dask cluster, each as one task. Dask chooses the worker for each."""

import logging
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import cloudpickle
from dask.typing import Key
from distributed import Client, KilledWorker, get_worker

from gridfas import version
from gridfas.errors import InputError, RunError, counted
from gridfas.runtime.dask import cluster, fitness
from gridfas.runtime.dask.connection import Call, Connection
from gridfas.runtime.dask.profiler import pause_profiler
from gridfas.runtime.dask.watcher import Survey, WorkerStatus, WorkerWatcher
from gridfas.runtime.executor import MOST_LOSSES
from gridfas.runtime.waiting import Wait

log = logging.getLogger("gridfas")

Name = TypeVar("Name")
Value = TypeVar("Value")

_RUNS_A_CORE = 3  # that are submitted at once, so that no core waits for the driver, and an adaptive cluster grows
_SURVEY_SECONDS = 1.0
_PYTHON_CHECK_SECONDS = 5.0  # for which a new worker's version of Python is waited for
_GIVE_UP_SECONDS = 300.0  # for which every worker may be paused, or a local cluster be without one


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
    pool: _RunPool[Name, Value] = _RunPool(client)
    try:
        while True:
            pool.review_workers()
            pool.fill_from(waiting)
            if pool.is_empty:
                return
            yield from pool.wait()
    finally:
        pool.close()


def do_run(payload: bytes) -> bytes:
    """Call a pickled function on a worker, and return its result or its error, pickled."""
    resume_profiler = pause_profiler(get_worker())
    try:
        function = pickle.loads(payload)
        return pickle.dumps(function())
    except RunError as error:
        return pickle.dumps(RunError(str(error)))
    except Exception as error:
        return pickle.dumps(RunError(repr(error)))
    finally:
        resume_profiler()


@dataclass(eq=False)
class _PooledRun(Generic[Name]):
    """A run that has been submitted and has not ended.

    Attributes:
        name: What the caller knows it by.
        payload: Its function, pickled.
        copies: Its calls. There are several if a worker got stuck with one.
        losses: How many workers have died under it.
    """

    name: Name
    payload: bytes
    copies: list[Call] = field(default_factory=list)
    losses: int = 0


class _PoolWorkers:
    """Sorts a cluster's workers into able and stuck ones, refuses unfit ones, and says why none can take a run.

    Attributes:
        able: The threads of each worker that can take a task, by its address.
        stuck: The addresses of the workers that are paused or silent.
        held_up: The keys of the tasks that stuck workers have been given, or whose results they hold.
    """

    def __init__(self, connection: Connection) -> None:
        self.able: dict[str, int] = {}
        self.stuck: set[str] = set()
        self.held_up: set[Key] = set()
        self._connection = connection
        self._new_survey: Survey | None = None
        self._has_surveyed = False
        self._checked: set[str] = set()  # the workers that have been asked for their Python
        self._wait = Wait()
        self._watcher = WorkerWatcher(connection, self._keep_survey, _SURVEY_SECONDS)

    def close(self) -> None:
        """Stop watching the cluster."""
        self._watcher.close()

    def update(self) -> None:
        """Bring the attributes up to date, if there is a new survey. The first call waits for one.

        Raises:
            InputError: The scheduler or a worker has another Python.
            RunError: The cluster has failed.
        """
        while not self._has_surveyed:
            self._connection.deliver(_SURVEY_SECONDS)
        survey = self._new_survey
        if survey is None:
            return
        self._new_survey = None
        self._check_new_workers(survey)
        self._sort_workers(survey)
        self.held_up = set()
        if self.stuck:
            self._wait_for([self._watcher.find_tasks_of(self.stuck, then=self.held_up.update)])
        if self.able:
            self._wait.end()
        else:
            self._explain_lack_of_workers(survey)

    def _keep_survey(self, survey: Survey) -> None:
        """Keep a survey for `update`, in place of any older one."""
        self._new_survey = survey
        self._has_surveyed = True

    def _wait_for(self, calls: list[Call]) -> None:
        """Wait until some questions have been answered, or have timed out."""
        while any(call.is_open for call in calls):
            self._connection.deliver(_SURVEY_SECONDS)

    def _check_new_workers(self, survey: Survey) -> None:
        """Raise an InputError if a new worker has another Python. Nothing is submitted meanwhile, as it would die."""
        calls = []
        for address in survey.keys() - self._checked:
            refuse = partial(_refuse_if_unfit, survey[address])
            calls.append(self._watcher.check_python(address, then=refuse, timeout=_PYTHON_CHECK_SECONDS))
            self._checked.add(address)
        self._wait_for(calls)

    def _sort_workers(self, survey: Survey) -> None:
        """Set `able` and `stuck`, and warn of each worker that has newly got stuck."""
        stuck_before = self.stuck
        self.able = {}
        self.stuck = set()
        for address, status in survey.items():
            if not (status.paused or status.silent):
                self.able[address] = status.threads
                continue
            self.stuck.add(address)
            if address not in stuck_before:
                state = "is paused for lack of memory" if status.paused else "has stopped answering"
                log.warning("Worker %s %s. Its runs go to the others.", status.label, state)

    def _explain_lack_of_workers(self, survey: Survey) -> None:
        """Tell the user why no worker can take a run. Raise a RunError once nothing can come of waiting."""
        paused = {address for address, status in survey.items() if status.paused}
        if not self.stuck:
            reason = "the cluster has none"
        elif paused == self.stuck:
            reason = "all are paused for lack of memory"
        else:
            reason = "they have stopped answering"
        waited = self._wait.go_on(f"Waiting for workers: {reason}.", time.monotonic())
        client = self._connection.client
        is_fixed = not cluster.may_grow(client)
        is_overdue = waited > _GIVE_UP_SECONDS and (paused or is_fixed)
        is_dead = is_fixed and not cluster.may_restart(client)
        if is_overdue or is_dead:
            raise RunError(f"No worker can do a run: {reason}. Start again to go on.")


def _refuse_if_unfit(status: WorkerStatus, _call: Call, problem: str | None) -> None:
    """Raise an InputError that names a worker, if there is a problem with it."""
    if problem:
        raise InputError(f"Worker {status.label} ({status.address}) cannot take part: {problem}")


class _RunPool(Generic[Name, Value]):
    """Keeps a cluster supplied with runs, and submits a run again if its worker dies or gets stuck."""

    def __init__(self, client: Client) -> None:
        self._connection = Connection(client, token=uuid.uuid4().hex)
        self._workers = _PoolWorkers(self._connection)
        self._do_run = fitness.checked(__name__, do_run.__name__)
        self._running: set[_PooledRun[Name]] = set()
        self._answers: deque[tuple[_PooledRun[Name], Call, object]] = deque()  # that `wait` has yet to look at
        self._stall = Wait()  # for the next run to end

    @property
    def is_empty(self) -> bool:
        """Whether no run is under way."""
        return not self._running

    def review_workers(self) -> None:
        """Take in what is new of the workers, and copy each run that only stuck ones have. The first result counts."""
        workers = self._workers
        workers.update()
        if not (workers.held_up and workers.able):
            return
        for run in list(self._running):
            if all(call.key in workers.held_up for call in run.copies):
                self._submit(run)

    def fill_from(self, waiting: Iterator[tuple[Name, Callable[[], Value]]]) -> None:
        """Submit waiting runs until there are `_RUNS_A_CORE` for each core, or none is left."""
        cores = max(sum(self._workers.able.values()), 1)
        while len(self._running) < _RUNS_A_CORE * cores:
            item = next(waiting, None)
            if item is None:
                return
            name, function = item
            self._submit(_PooledRun(name, cloudpickle.dumps(function)))

    def wait(self) -> Iterator[tuple[Name, Value | RunError]]:
        """Wait a moment for a run to end. If one does, yield its name with its result or its error."""
        if not self._answers:
            self._connection.deliver(_SURVEY_SECONDS)
        if not self._answers:
            if self._workers.able:  # otherwise the user is told of the lack of workers
                self._stall.go_on_for(self._hindrance, time.monotonic())
            return
        run, call, answer = self._answers.popleft()
        if run not in self._running:  # another copy came first
            return
        self._stall.end()
        run.copies.remove(call)
        if isinstance(answer, KilledWorker):
            run.losses += answer.allowed_failures + 1  # Dask has tried it that often
            if run.losses <= MOST_LOSSES:
                self._submit(run)
                return
        self._end(run)
        yield run.name, self._unpack(run, answer)

    def close(self) -> None:
        """Give up the runs that are still under way, and stop watching the cluster."""
        for run in list(self._running):
            self._end(run)
        self._workers.close()

    def _submit(self, run: _PooledRun[Name]) -> None:
        """Hand a run, or another copy of it, to Dask."""
        preferred = None
        if self._workers.stuck and self._workers.able:  # Dask would take a silent worker for an idle one
            preferred = list(self._workers.able)
        call = self._connection.submit(
            "whole-run",
            self._do_run,
            version.build(),
            run.payload,
            then=lambda call, answer: self._answers.append((run, call, answer)),
            workers=preferred,
            allow_other_workers=preferred is not None,
        )
        run.copies.append(call)
        self._running.add(run)

    def _end(self, run: _PooledRun[Name]) -> None:
        """Forget a run, and cancel its other copies."""
        self._running.remove(run)
        for call in run.copies:
            call.close()

    def _unpack(self, run: _PooledRun[Name], answer: object) -> Value | RunError:
        """Return the result in Dask's answer, or an error if the run is at fault. Raise if the cluster is at fault."""
        if isinstance(answer, bytes):
            return pickle.loads(answer)
        if isinstance(answer, KilledWorker):
            causes = "It may be out of memory, or the rule may crash."
            return RunError(f"It has lost its worker {run.losses} times. {causes}")
        if isinstance(answer, str):
            raise InputError(f"A worker cannot take part: {answer}")
        raise RunError(f"Dask could not do a run: {answer!r}")

    def _hindrance(self) -> str:
        """Return the notice for when no run has ended for a long time."""
        return f"Waiting for {counted(len(self._running), 'run')}. None has ended in the last minute."
