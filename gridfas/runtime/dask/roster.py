"""Keep the list of one run's workers on a Dask cluster: admit them, make them ready, and drop those that go."""

import asyncio
import concurrent.futures
import itertools
import logging
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import cloudpickle
from distributed import KilledWorker

from gridfas import version
from gridfas.errors import InputError, RunError, byte_size
from gridfas.planning.job import Job
from gridfas.runtime.dask import fitness, remote
from gridfas.runtime.dask.connection import Call, Connection
from gridfas.runtime.dask.watcher import Survey, WorkerStatus, WorkerWatcher
from gridfas.runtime.executor import Joined, Left, News, Paused

log = logging.getLogger("gridfas")

# What Dask answers when it has lost a call, as when the worker has died.
LOST = (KilledWorker, asyncio.CancelledError, concurrent.futures.CancelledError)

_SURVEY_SECONDS = 2.0
_MOST_FAILED_STARTS = 10


@dataclass
class Member:
    """A worker that Dask's scheduler lists.

    Attributes:
        joined: Its names, cores and site, as the driver is told them.
        number: The lowest that was free when it came, so that a replacement takes its predecessor's site and slowdown.
        ready: Whether it has the job compiled.
        paused: Whether Dask has paused it.
        refusal: Why it cannot take part, if it cannot.
        calls: The calls that it has not answered yet.
    """

    joined: Joined
    number: int
    ready: bool = False
    paused: bool = False
    refusal: str | None = None
    calls: set[Call] = field(default_factory=set)

    @property
    def address(self) -> str:
        """The address at which it listens, which is also its name for the driver."""
        return self.joined.worker

    @property
    def is_preparing(self) -> bool:
        """Whether it is on its way to being ready."""
        return not (self.ready or self.paused or self.refusal)

    @property
    def can_take_tasks(self) -> bool:
        """Whether it is ready, and not paused."""
        return self.ready and not self.paused

    def abandon_calls(self) -> None:
        """Give up on the calls that it has not answered."""
        for call in self.calls:
            call.close()
        self.calls.clear()


class Roster:
    """Follows the workers of a cluster, prepares each new one for a job, and reports who joins, pauses and leaves.

    Args:
        connection: The connection to the cluster.
        job: The run.
        token: The token of the driver's lease.
        sites: The sites that the workflow names.
        slowdowns: The injected factors on the compute time of the first few workers.
        report: Is called with each item of news.

    Attributes:
        members: The workers, by address.
        has_surveyed: Whether the scheduler has listed its workers yet.
        has_had_workers: Whether it has ever listed any.
        refusals_are_fatal: Whether an unfit worker fails the run with an InputError, and is not just left out.
    """

    def __init__(
        self,
        connection: Connection,
        job: Job,
        token: str,
        *,
        sites: tuple[str, ...],
        slowdowns: tuple[float, ...],
        report: Callable[[News], None],
    ) -> None:
        self.members: dict[str, Member] = {}
        self.has_surveyed = False
        self.has_had_workers = False
        self.refusals_are_fatal = True
        self._connection = connection
        self._pickled_job = cloudpickle.dumps(job)
        self._token = token
        self._sites = sites
        self._slowdowns = slowdowns
        self._report = report
        self._failed_starts = 0  # in a row
        self._is_closed = False
        self._watcher = WorkerWatcher(connection, self._update, _SURVEY_SECONDS)

    @property
    def has_ready_member(self) -> bool:
        """Whether some worker has the job compiled."""
        return any(member.ready for member in self.members.values())

    def preparing(self) -> list[Member]:
        """Return the workers that are on their way to being ready."""
        return [member for member in self.members.values() if member.is_preparing]

    def call(
        self,
        member: Member,
        name: str,
        function: Callable[..., object],
        *args: object,
        then: Callable[[Member, object], None],
    ) -> None:
        """Have a worker call `function(*args)`. Unless it is dropped first, `then` gets the result or Dask's error."""

        def answered(call: Call, result: object) -> None:
            """Strike the call off the worker's list, and pass its result on."""
            member.calls.remove(call)
            then(member, result)

        call = self._connection.submit(name, function, *args, workers=[member.address], then=answered)
        member.calls.add(call)

    def drop(self, address: str) -> None:
        """Forget a worker and its calls. If the scheduler still lists it, the next survey admits it afresh."""
        member = self.members.pop(address)
        member.abandon_calls()
        if member.ready:
            self._report(Left(address))

    def close(self) -> None:
        """Stop watching the cluster, admit nobody more, and give up on all the calls that are under way."""
        self._is_closed = True
        self._watcher.close()
        for member in self.members.values():
            member.abandon_calls()

    def _update(self, survey: Survey) -> None:
        """Bring the members into line with a survey of the cluster."""
        self.has_surveyed = True
        gone = self.members.keys() - survey.keys()
        died_while_preparing = any(self.members[address].is_preparing for address in gone)
        for address in gone:
            self.drop(address)
        if self._is_closed:
            return
        if died_while_preparing:
            self._count_failed_start()
        # Shorter names go first, so that worker 2 is numbered before worker 10.
        in_order = sorted(survey.values(), key=lambda status: (len(status.label), status.label))
        for status in in_order:
            if status.address not in self.members:
                self._admit(status)
            self._note_pause(self.members[status.address], status)

    def _admit(self, status: WorkerStatus) -> None:
        """Give a new worker a number and a site, and begin to make it ready by checking its Python."""
        taken = {member.number for member in self.members.values()}
        number = next(number for number in itertools.count() if number not in taken)
        site = self._site_of(status.label, number)
        joined = Joined(worker=status.address, label=status.label, cores=status.threads, site=site)
        member = Member(joined, number)
        self.members[status.address] = member
        self.has_had_workers = True
        call = self._watcher.check_python(status.address, then=partial(self._prepare, member))
        member.calls.add(call)

    def _site_of(self, label: str, number: int) -> str | None:
        """Return the site that a worker's name begins with. Other workers are dealt to the sites in turn."""
        if not self._sites:
            return None
        named = [site for site in self._sites if label == site or label.startswith(f"{site}-")]
        if named:
            return max(named, key=len)
        return self._sites[number % len(self._sites)]

    def _prepare(self, member: Member, python_check: Call, python_problem: str | None) -> None:
        """Send the job to a worker whose Python has been checked, or refuse the worker if that is the wrong one."""
        member.calls.remove(python_check)
        if python_problem:
            self._refuse(member, python_problem)
            return
        slowdown = 1.0
        if member.number < len(self._slowdowns):
            slowdown = self._slowdowns[member.number]
        prepare = fitness.checked(remote.__name__, "prepare")
        arguments = (version.build(), self._token, self._pickled_job, slowdown, member.joined.site)
        self.call(member, "prepare", prepare, *arguments, then=self._finish_preparing)

    def _finish_preparing(self, member: Member, answer: object) -> None:
        """Act on a worker's answer to `remote.prepare`: it joins the run, is tried again, or is refused."""
        if isinstance(answer, bytes):
            member.joined = replace(member.joined, near=pickle.loads(answer))
            member.ready = True
            self._failed_starts = 0
            self._report(member.joined)
            self._report(Paused(member.address, member.paused))
        elif isinstance(answer, LOST):
            self.drop(member.address)
            self._count_failed_start()
        else:
            self._refuse(member, str(answer))

    def _refuse(self, member: Member, problem: str) -> None:
        """Leave an unfit worker out with a warning, or raise an InputError while `refusals_are_fatal`."""
        member.refusal = f"Worker {member.joined.label} ({member.address}) cannot take part: {problem}"
        if self.refusals_are_fatal:
            raise InputError(member.refusal)
        log.warning("%s The run goes on without it.", member.refusal)

    def _count_failed_start(self) -> None:
        """Count a worker that died before it was ready, if no other is ready. Raise a RunError after too many."""
        if not self.has_ready_member:
            self._failed_starts += 1
        if self._failed_starts >= _MOST_FAILED_STARTS:
            raise RunError(
                f"Workers have died {_MOST_FAILED_STARTS} times in a row while they got ready. "
                "They may be out of memory; their logs will say."
            )

    def _note_pause(self, member: Member, status: WorkerStatus) -> None:
        """Report that a worker has paused or goes on again, if that has changed, and warn the user of a pause."""
        if status.paused == member.paused:
            return
        member.paused = status.paused
        if member.ready:
            self._report(Paused(member.address, status.paused))
        if status.paused:
            log.warning(
                "Dask has paused worker %s, which uses %s of its memory limit of %s. Its tasks go to the others.",
                member.joined.label,
                byte_size(status.memory),
                byte_size(status.memory_limit),
            )
