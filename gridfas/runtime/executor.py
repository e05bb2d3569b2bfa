"""Define what the driver needs from whatever runs its tasks, and the executor that runs them in this process.

To add an executor, write a class that is an `Executor` and has the two static methods of `ExecutorKind`, and list it in
`registry.py`. Its workers do each task with a `TaskRunner`.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

from gridfas.errors import InputError
from gridfas.planning.job import Job
from gridfas.runtime.work.runner import TaskRunner
from gridfas.runtime.work.tasks import Near, Outcome, Task
from gridfas.store.backend import StoreError
from gridfas.workflow.workflow import Workflow

if TYPE_CHECKING:
    from distributed import Client

MOST_LOSSES = 10  # times that one task may lose its worker


@dataclass(frozen=True)
class Joined:
    """News that a worker has the job compiled, and can take tasks.

    Attributes:
        worker: The name by which the driver and the executor refer to it.
        label: The name that people know it by.
        cores: How many tasks it computes at once.
        site: The site that it is at, if the workflow names any.
        near: Its near store, if the run has them.
    """

    worker: str
    label: str
    cores: int
    site: str | None = None
    near: Near | None = None


@dataclass(frozen=True)
class Left:
    """News that a worker has gone. Its tasks are lost, and nothing more will be heard of them."""

    worker: str


@dataclass(frozen=True)
class Paused:
    """News that a worker has stopped starting tasks, or has begun again. Those that it is running may still end."""

    worker: str
    paused: bool


@dataclass(frozen=True)
class Ended:
    """News that a task is over. `result` is its outcome, what it raised, or None if the cluster lost it."""

    task: Task
    worker: str
    result: Outcome | Exception | None


News = Joined | Left | Paused | Ended


def link_bandwidths(workers: Iterable[Joined]) -> list[float]:
    """Return the bytes a second that workers have measured from their sites to the run's store. Few of them measure."""
    return [joined.near.link.bandwidth for joined in workers if joined.near and joined.near.link]


class Executor(Protocol):
    """Runs tasks on named workers, and brings news of both."""

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        """Make the present workers ready for a job. Each will be among the news, as `Joined`.

        Args:
            job: The run.
            token: The token of the driver's lease, without which nothing may be written to the dataset.
            interrupted: Tells whether the user has asked the run to stop, which a long wait should heed.

        Raises:
            InputError: A worker is unfit.
        """
        ...

    def now(self) -> float:
        """Read the driver's clock, in seconds."""
        ...

    def submit(self, task: Task, worker: str) -> None:
        """Start a task. Its end will be among the news, unless its worker leaves first."""
        ...

    def show_backlog(self, tiles: int) -> None:
        """Let the cluster know how many tiles are waiting for a worker, so that it can grow."""
        ...

    def wait(self, seconds: float) -> list[News]:
        """Return the news, as soon as there is any or after `seconds`. Raises RunError if none can ever come."""
        ...

    def stop(self) -> None:
        """Cancel what is still running. This may be called twice, and after a `start` that has failed."""
        ...


@dataclass(frozen=True)
class WorkersWanted:
    """What a run asks of its executor.

    Attributes:
        workflow: The run's workflow.
        client: The Dask client that the user gave, if any.
        processes: How many workers to start on this machine, if there is no client.
        threads: How many threads each of those should have.
    """

    workflow: Workflow
    client: "Client | None"
    processes: int
    threads: int


class ExecutorKind(Protocol):
    """What a class of executors offers, as static methods, so that a run can choose it and open one."""

    def suits(self, wanted: WorkersWanted) -> bool:
        """Tell whether a run should use this kind of executor."""
        ...

    def open(self, wanted: WorkersWanted) -> AbstractContextManager[Executor]:
        """Return a context that yields an executor, and at its end closes whatever workers it has started."""
        ...


class InProcess:
    """The `Executor` that runs one task in this process at each `wait`. The serial scheme needs no more.

    Attributes:
        runner: Does the tasks, once the executor has been started.
        queue: The tasks that have been submitted and not run, each with the name of its worker.
        news: What the next `wait` will return.
    """

    def __init__(self, site: str | None = None) -> None:
        self._site = site
        self.runner: TaskRunner | None = None
        self.queue: list[tuple[Task, str]] = []
        self.news: list[News] = [Joined(worker="driver", label="driver", cores=1, site=site)]

    @staticmethod
    def suits(wanted: WorkersWanted) -> bool:
        """Tell whether the run is serial, and was given no cluster."""
        return wanted.client is None and wanted.workflow.schedule.scheme == "serial"

    @staticmethod
    def open(wanted: WorkersWanted) -> AbstractContextManager[Executor]:
        """Return a context that yields an executor at the workflow's first site."""
        sites = wanted.workflow.site_names
        return nullcontext(InProcess(sites[0] if sites else None))

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        """Compile the job, and make its near store if it has one."""
        try:
            self.runner = TaskRunner(job, token, site=self._site)
        except StoreError as error:
            raise InputError(str(error)) from None
        near = self.runner.prepare()
        for index, item in enumerate(self.news):
            if isinstance(item, Joined):
                self.news[index] = replace(item, near=near)

    def now(self) -> float:
        """Read the driver's clock, in seconds."""
        return time.perf_counter()

    def submit(self, task: Task, worker: str) -> None:
        """Queue a task for a later `wait`."""
        self.queue.append((task, worker))

    def show_backlog(self, tiles: int) -> None:
        """Do nothing, since one process cannot grow."""

    def wait(self, seconds: float) -> list[News]:
        """Return the news, if there is any. Otherwise run the next task, or sleep if there is none."""
        if self.news:
            news = self.news
            self.news = []
            return news
        if not self.queue:
            time.sleep(seconds)
            return []
        task, worker = self.queue.pop(0)
        assert self.runner is not None
        try:
            return [Ended(task, worker, self.runner.run(task))]
        except Exception as error:
            return [Ended(task, worker, error)]

    def stop(self) -> None:
        """Drop the tasks that have not run, and remove the near store."""
        self.queue.clear()
        if self.runner:
            self.runner.close()
