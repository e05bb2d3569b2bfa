"""What the driver needs from whatever runs its tasks, and the version that runs them in this process."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from gridfas.errors import InputError
from gridfas.planning.job import Job
from gridfas.runtime.work.runner import TaskRunner
from gridfas.runtime.work.tasks import Near, Outcome, Task
from gridfas.store.backend import StoreError

MOST_LOSSES = 10  # times that one task may lose its worker


@dataclass(frozen=True)
class Joined:
    """A worker has the job compiled. `label` is the name that people know it by."""

    worker: str
    label: str
    cores: int
    site: str | None = None
    near: Near | None = None


@dataclass(frozen=True)
class Left:
    """A worker has gone. Its tasks are lost, and nothing more will be heard of them."""

    worker: str


@dataclass(frozen=True)
class Paused:
    """A worker has stopped starting tasks, or has begun again. Those that it is running may still end."""

    worker: str
    paused: bool


@dataclass(frozen=True)
class Ended:
    """A task is over. `result` is None if the cluster lost it."""

    task: Task
    worker: str
    result: Outcome | Exception | None


News = Joined | Left | Paused | Ended


class Executor(Protocol):
    """Runs tasks on named workers, and brings news of both."""

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        """Make the present workers ready. Raises InputError if one of them is unfit."""
        ...

    def now(self) -> float:
        """Read the driver's clock, in seconds."""
        ...

    def submit(self, task: Task, worker: str) -> None:
        """Start a task. Its end will be among the news, unless its worker leaves first."""
        ...

    def show_backlog(self, tiles: int) -> None:
        """Let the cluster know how many tiles are waiting for a worker."""
        ...

    def wait(self, seconds: float) -> list[News]:
        """Return the news, as soon as there is any or after `seconds`. Raises RunError if none can ever come."""
        ...

    def stop(self) -> None:
        """Cancel what is still running."""
        ...


class InProcess:
    """The `Executor` that runs one task in this process at each `wait`. The serial scheme needs no more."""

    def __init__(self, site: str | None = None) -> None:
        self._site = site
        self.runner: TaskRunner | None = None
        self.queue: list[tuple[Task, str]] = []
        self.news: list[News] = [Joined("driver", "driver", 1, site)]

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        try:
            self.runner = TaskRunner(job, token, site=self._site)
        except StoreError as error:
            raise InputError(str(error)) from None
        near = self.runner.prepare()
        self.news = [replace(news, near=near) if isinstance(news, Joined) else news for news in self.news]

    def now(self) -> float:
        return time.perf_counter()

    def submit(self, task: Task, worker: str) -> None:
        self.queue.append((task, worker))

    def show_backlog(self, tiles: int) -> None:
        """One process cannot grow."""

    def wait(self, seconds: float) -> list[News]:
        news, self.news = self.news, []
        if news or not self.queue:
            time.sleep(0 if news else seconds)
            return news
        task, worker = self.queue.pop(0)
        assert self.runner is not None
        try:
            return [Ended(task, worker, self.runner.run(task))]
        except Exception as error:
            return [Ended(task, worker, error)]

    def stop(self) -> None:
        self.queue.clear()
        if self.runner:
            self.runner.close()
