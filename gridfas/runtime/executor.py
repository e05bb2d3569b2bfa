"""What the driver needs from whatever runs its tasks, and the version that runs them in this process."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from gridfas.planning.job import Job
from gridfas.runtime.tasks import Outcome, Task, TaskRunner


@dataclass(frozen=True)
class Joined:
    """A worker has the job compiled. `label` is the name that people know it by."""

    worker: str
    label: str
    cores: int
    site: str | None = None


@dataclass(frozen=True)
class Left:
    """Its tasks are lost, and nothing more will be heard of them."""

    worker: str


@dataclass(frozen=True)
class Ended:
    """`result` is None if the cluster lost the task."""

    task: Task
    worker: str
    result: Outcome | Exception | None


News = Joined | Left | Ended


class Executor(Protocol):
    @property
    def has_candidates(self) -> bool:
        """Some worker is on its way to joining."""
        ...

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        """Make the present workers ready. Raises InputError if one of them is unfit."""
        ...

    def now(self) -> float: ...

    def submit(self, task: Task, worker: str) -> None: ...

    def wait(self, seconds: float) -> list[News]:
        """What has happened, as soon as anything has or after `seconds`."""
        ...

    def stop(self) -> None:
        """Cancel what is still running."""
        ...


class InProcess:
    """Runs one task at each `wait`. The serial scheme needs no more."""

    has_candidates = False

    def __init__(self, site: str | None = None) -> None:
        self.queue: list[tuple[Task, str]] = []
        self.news: list[News] = [Joined("driver", "driver", 1, site)]

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        self.runner = TaskRunner(job, token)
        self.runner.compile()

    def now(self) -> float:
        return time.perf_counter()

    def submit(self, task: Task, worker: str) -> None:
        self.queue.append((task, worker))

    def wait(self, seconds: float) -> list[News]:
        news, self.news = self.news, []
        if news or not self.queue:
            time.sleep(0 if news else seconds)
            return news
        task, worker = self.queue.pop(0)
        try:
            return [Ended(task, worker, self.runner.run(task))]
        except Exception as error:
            return [Ended(task, worker, error)]

    def stop(self) -> None:
        self.queue.clear()
