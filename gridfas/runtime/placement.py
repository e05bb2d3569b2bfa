"""Say where an epoch's pieces lie, and do what follows from that: in the run's store, or in near stores.

This file has the interface, and the placement for one shared store. The other is in `sites/placement.py`.
"""

from collections.abc import Sequence
from typing import Protocol

from gridfas.runtime.errand_handlers import ErrandHandler, Publishing
from gridfas.runtime.executor import Joined
from gridfas.runtime.ledger import Ledger, RunContext
from gridfas.runtime.scheduling.scheduler import Scheduler
from gridfas.runtime.work.tasks import Advance, Outcome, Publish


class Placement(Protocol):
    """All that an epoch does in one way or another, depending on where its pieces lie."""

    @property
    def scheduler(self) -> Scheduler:
        """The scheduler, which gives a tile only to a worker that can read its pieces."""
        ...

    @property
    def errand_handlers(self) -> Sequence[ErrandHandler]:
        """The handlers of all the errands that the placement needs, in the order in which they are served."""
        ...

    @property
    def needs_workers(self) -> bool:
        """Whether workers must do more before the latest published phase can be the checkpoint."""
        ...

    @property
    def holds_tiles_back(self) -> bool:
        """Whether no tile should start for now, for a reason of the placement's own."""
        ...

    def note_worker(self, joined: Joined) -> None:
        """Record that a worker has joined."""
        ...

    def note_answer(self, joined: Joined) -> None:
        """Record that one of a worker's tasks has ended, well or badly."""
        ...

    def note_tile(self, task: Advance, outcome: Outcome) -> None:
        """Record a tile's result, which the scheduler and the history have taken in already."""
        ...

    def publish(self, task: Publish) -> None:
        """Have a publishing task run by a worker that can read its pieces."""
        ...

    def keep_house(self) -> None:
        """Begin a checkpoint if one is due, and delete spent pieces. The driver calls this at every step."""
        ...

    def commit_without_workers(self) -> None:
        """Commit the latest phase that is whole in the run's store, now that the workers have been stopped."""
        ...

    def wind_down(self) -> bool:
        """Prepare for the run to stop early. Return whether workers are still busy with a last checkpoint."""
        ...

    def hindrance(self) -> str | None:
        """Return a sentence that says what the placement is waiting for, if anything."""
        ...


class SharedStore:
    """The `Placement` for workers that all read and write their pieces in the run's store.

    Any worker can then take any task, and a published phase is a checkpoint as it stands.
    """

    needs_workers = False
    holds_tiles_back = False

    def __init__(self, context: RunContext, ledger: Ledger) -> None:
        self._commits = context.commits
        self._ledger = ledger
        self._publishing = Publishing(context, ledger)
        self.errand_handlers = [self._publishing]
        self.scheduler = Scheduler(context.job.tiling, ledger.start.phases, context.now(), context.conditions)

    def note_worker(self, joined: Joined) -> None:
        """Do nothing, since no worker holds pieces that the others lack."""

    def note_answer(self, joined: Joined) -> None:
        """Do nothing, since the scheduler copies the tasks of a worker that falls silent."""

    def note_tile(self, task: Advance, outcome: Outcome) -> None:
        """Do nothing, since the tile's pieces are in the run's store already."""

    def publish(self, task: Publish) -> None:
        """Queue a publishing task for any worker."""
        self._publishing.add(task)

    def keep_house(self) -> None:
        """Commit a checkpoint if one is due, and delete spent pieces. The last commit is left to the driver."""
        ledger = self._ledger
        if ledger.history.finished:
            return
        if self._commits.commit_is_due or ledger.is_buffer_full:
            self.commit_without_workers()
        for phase in ledger.take_spent_phases():
            self._commits.discard(ledger.epoch, phase)

    def commit_without_workers(self) -> None:
        """Make the latest published phase the checkpoint, if it is not yet."""
        if self._ledger.has_uncommitted_phase:
            self._ledger.commit(self._ledger.prepare_checkpoint())

    def wind_down(self) -> bool:
        """Return False, since a last checkpoint needs no worker."""
        return False

    def hindrance(self) -> None:
        """Return None, since this placement never waits."""
