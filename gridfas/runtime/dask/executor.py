"""Run the tasks of one run on a Dask cluster.

Each task is submitted alone, to one worker, and its future is dropped when it ends: data passes through
the store, so Dask has nothing to keep or to recompute.
"""

import math
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from distributed import Client

from gridfas.errors import RunError, counted
from gridfas.planning.job import Job
from gridfas.runtime.dask import cluster, remote
from gridfas.runtime.dask.backlog import Backlog
from gridfas.runtime.dask.connection import Connection
from gridfas.runtime.dask.roster import LOST, Member, Roster
from gridfas.runtime.executor import Ended, Executor, News, WorkersWanted
from gridfas.runtime.waiting import Wait
from gridfas.runtime.work.tasks import Task

_LAGGARD_SECONDS = 15.0  # how long the start waits for other workers, once one is ready
_STOP_SECONDS = 4.0  # how long the end waits for workers to clean up
_PAUSE_LIMIT = 300.0  # seconds for which every worker may be paused
_RESTART_LIMIT = 120.0  # seconds that a local cluster may take to bring a worker back


class DaskExecutor:
    """The `Executor` of a Dask cluster.

    Args:
        client: The cluster's client.
        sites: The sites that the workflow names, among which the workers are divided.
        slowdowns: The injected factors on the compute time of the first few workers.
    """

    def __init__(self, client: Client, sites: tuple[str, ...] = (), slowdowns: tuple[float, ...] = ()) -> None:
        self.client = client
        self._sites = sites
        self._slowdowns = slowdowns
        self._news: list[News] = []
        self._is_running = False
        self._wait_for_workers = Wait()

    @staticmethod
    def suits(wanted: WorkersWanted) -> bool:
        """Return True, since Dask can do any run."""
        return True

    @staticmethod
    @contextmanager
    def open(wanted: WorkersWanted) -> Iterator[Executor]:
        """Yield an executor on the user's cluster, or else on a local one that lasts as long as the context."""
        sites = wanted.workflow.site_names
        slowdowns = wanted.workflow.latency.slowdown
        if wanted.client is not None:
            cluster.cores_of(wanted.client)  # which refuses a client that is closed
            yield DaskExecutor(wanted.client, sites, slowdowns)
        else:
            with cluster.local_client(wanted.processes, wanted.threads) as client:
                yield DaskExecutor(client, sites, slowdowns)

    def now(self) -> float:
        """Read the driver's clock, in seconds."""
        return time.perf_counter()

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        """Begin to watch the cluster, and wait for its present workers to get ready. An unfit one raises InputError."""
        self._token = token
        self._connection = Connection(self.client, token)
        self._backlog = Backlog(self._connection)
        self._roster = Roster(
            self._connection, job, token, sites=self._sites, slowdowns=self._slowdowns, report=self._news.append
        )
        self._is_running = True
        self._wait_for_present_workers(interrupted)
        self._roster.refusals_are_fatal = False

    def submit(self, task: Task, worker: str) -> None:
        """Start a task on a worker."""
        member = self._roster.members.get(worker)
        if member is None:
            return  # its departure is among the news
        name = type(task).__name__.lower()
        report_end = partial(self._report_end, task)
        self._roster.call(member, name, remote.run_task, self._token, pickle.dumps(task), then=report_end)

    def show_backlog(self, tiles: int) -> None:
        """Show a cluster that may grow how many tiles are waiting for a worker."""
        if cluster.may_grow(self.client):
            self._backlog.show(tiles, self.now())

    def wait(self, seconds: float) -> list[News]:
        """Return the news, as soon as the cluster says anything or after `seconds`."""
        self._connection.deliver(0.0 if self._news else seconds)
        self._explain_lack_of_workers()
        news = self._news.copy()
        self._news.clear()
        return news

    def stop(self) -> None:
        """Cancel the run's tasks, and have the workers forget the run."""
        if not self._is_running:
            return
        self._is_running = False
        self._roster.close()
        self._backlog.shrink_to(0)
        with suppress(RunError):  # the cluster may have failed
            self._have_workers_forget()
        for address in list(self._roster.members):
            self._roster.drop(address)

    def _wait_for_present_workers(self, interrupted: Callable[[], bool]) -> None:
        """Wait until no worker is preparing any more, or until one has been ready for `_LAGGARD_SECONDS`."""
        roster = self._roster
        deadline = math.inf
        while not roster.has_surveyed or (roster.preparing() and self.now() < deadline):
            self._connection.deliver(seconds=0.1)
            self._explain_lack_of_workers()
            if interrupted():
                raise KeyboardInterrupt
            if roster.has_ready_member:
                deadline = min(deadline, self.now() + _LAGGARD_SECONDS)

    def _have_workers_forget(self) -> None:
        """Tell each worker that the run is over, and wait a little for those that are able to answer."""
        members = self._roster.members
        awaited = {address for address, member in members.items() if member.can_take_tasks}

        def stop_awaiting(member: Member, _answer: object) -> None:
            """Strike a worker that has answered off the list of those that are waited for."""
            awaited.discard(member.address)

        for member in members.values():
            if not member.refusal:
                self._roster.call(member, "forget", remote.forget, self._token, then=stop_awaiting)
        deadline = self.now() + _STOP_SECONDS
        while awaited & members.keys() and self.now() < deadline:
            self._connection.deliver(seconds=0.05)

    def _report_end(self, task: Task, member: Member, answer: object) -> None:
        """Turn a worker's answer to `remote.run_task`, or Dask's error, into news."""
        if answer is None:  # the worker does not know the run, so it has been restarted at the same address
            self._roster.drop(member.address)
            return
        if isinstance(answer, LOST):
            result = None
        elif isinstance(answer, bytes):
            result = pickle.loads(answer)
        else:
            result = RunError(f"Dask could not run a task on worker {member.joined.label}: {answer!r}")
        self._news.append(Ended(task, member.address, result))

    def _explain_lack_of_workers(self) -> None:
        """While no worker can take a task, tell the user why. Raise a RunError once nothing can come of waiting."""
        roster = self._roster
        members = roster.members.values()
        wait = self._wait_for_workers
        now = self.now()
        if not roster.has_surveyed:
            wait.go_on("Waiting for the Dask scheduler to answer.", now)
        elif any(member.can_take_tasks for member in members):
            wait.end()
        elif preparing := roster.preparing():
            notice = (
                f"Waiting for {counted(len(preparing), 'worker')}, such as {preparing[0].joined.label}, to get ready. "
                "They may be compiling, or busy with other work."
            )
            wait.go_on(notice, now, expected=True)
        elif any(member.paused for member in members):
            fix = "Raise their --memory-limit or set it to 0, or use a smaller schedule.tile."
            waited = wait.go_on(f"Waiting for workers: all are paused for lack of memory. {fix}", now)
            if waited > _PAUSE_LIMIT:
                raise RunError(f"Every worker has been paused for {_PAUSE_LIMIT:g} s for lack of memory. {fix}")
        elif roster.has_had_workers and not cluster.may_grow(self.client):
            waited = wait.go_on("Waiting for the local cluster to restart its workers.", now, expected=True)
            if waited > _RESTART_LIMIT or not cluster.may_restart(self.client):
                raise RunError("The local cluster has lost every worker, and none will come back. Go on with --resume.")
        else:
            present = "none that can take part" if members else "none"
            wait.go_on(f"Waiting for workers: the cluster has {present}. The run goes on as soon as one joins.", now)
