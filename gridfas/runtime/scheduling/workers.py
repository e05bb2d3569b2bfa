"""Hold what the scheduler knows of each worker: its tiles, its speed, and how long it waits for the store."""

from collections import deque
from dataclasses import dataclass, field

Key = tuple[int, int]
"""Names the task that advances one tile in one phase, as (phase, tile)."""

Site = str | None
"""The name of a site, or None in a run that has none."""

_TIME_MEMORY = 0.8  # the weight that a worker's earlier compute and io times keep when another task ends
_TURNAROUNDS_KEPT = 16


def recent_turnarounds() -> deque[float]:
    """Return an empty record of the latest few turnarounds: the seconds from a task's submission to its result."""
    return deque(maxlen=_TURNAROUNDS_KEPT)


@dataclass
class SpeedEstimate:
    """Estimates the speed of one core from the tasks that it has done, of which recent ones count most.

    Attributes:
        memory: The weight that earlier tasks keep when another is added.
        events: The weighted sum of the tasks' events.
        seconds: The weighted sum of their compute times.
    """

    memory: float
    events: float = 0.0
    seconds: float = 0.0

    def add(self, events: int, seconds: float) -> None:
        """Take one more task into account."""
        self.events = self.memory * self.events + events
        self.seconds = self.memory * self.seconds + seconds

    @property
    def events_a_second(self) -> float:
        """The estimate, which is 0 until the core has computed."""
        if not self.seconds:
            return 0.0
        return self.events / self.seconds


@dataclass
class Worker:
    """A worker as the scheduler sees it.

    Attributes:
        name: What the executor calls it.
        cores: How many tasks it computes at once.
        site: The site that the workflow puts it in.
        near: The identity of its near store, if it has one.
        speed: The speed of each of its cores.
        tasks: The tiles that it has been given and has not finished.
        turnarounds: The seconds from submission to result of its latest tiles.
        compute: The seconds that its tiles have computed for, as a sum in which older ones fade.
        io: The seconds that they have read and written for, summed likewise.
        paused: Whether it has stopped starting tasks.
    """

    name: str
    cores: int
    site: Site
    near: str | None
    speed: SpeedEstimate
    tasks: set[Key] = field(default_factory=set)
    turnarounds: deque[float] = field(default_factory=recent_turnarounds)
    compute: float = 0.0
    io: float = 0.0
    paused: bool = False

    @property
    def pool(self) -> Site:
        """The name of the group of workers that take their tiles from the same queues as this one."""
        return self.near or self.site

    @property
    def has_idle_core(self) -> bool:
        """Whether it holds fewer tiles than it has cores."""
        return len(self.tasks) < self.cores

    def record_task(self, events: int, compute: float, io: float) -> None:
        """Update the worker's speed and times with a finished tile's events, and its seconds of compute and io."""
        self.speed.add(events, compute)
        self.compute = _TIME_MEMORY * self.compute + compute
        self.io = _TIME_MEMORY * self.io + io
