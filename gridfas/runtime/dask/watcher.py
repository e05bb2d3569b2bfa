"""Watch a Dask cluster: learn which workers it has, which are paused or silent, and whether they have our Python."""

import asyncio
import itertools
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

from dask.typing import Key

from gridfas.common.json_types import JsonTable
from gridfas.errors import InputError, RunError
from gridfas.runtime.dask import cluster, fitness
from gridfas.runtime.dask.connection import Call, Connection
from gridfas.runtime.dask.restarts import MemoryRestarts

SILENCE_SECONDS = 10.0  # without a heartbeat, after which a worker counts as silent
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class WorkerStatus:
    """What Dask's scheduler says of one worker.

    Attributes:
        address: Where it listens, which also identifies it.
        label: The name that people know it by.
        threads: How many tasks it runs at once.
        paused: Whether Dask has paused it for lack of memory.
        silent: Whether its heartbeats have stopped.
        memory: The bytes that it uses.
        memory_limit: The bytes that it may use, or 0 if it has no limit.
    """

    address: str
    label: str
    threads: int
    paused: bool
    silent: bool
    memory: int
    memory_limit: int


Survey = dict[str, WorkerStatus]
"""All the workers of a cluster at one moment, by address."""


class Heartbeats:
    """Tells which workers have fallen silent. The caller supplies the time, so no two machines' clocks are compared."""

    def __init__(self) -> None:
        self._last_seen: dict[str, float] = {}  # each worker's latest heartbeat, on the scheduler's clock
        self._changed: dict[str, float] = {}  # when that last changed, on the caller's

    def silent(self, workers: Mapping[str, JsonTable], now: float) -> set[str]:
        """Take in what the scheduler says of its workers, and return those that it has not heard from for long."""
        for address, details in workers.items():
            if details["last_seen"] != self._last_seen.get(address):
                self._last_seen[address] = details["last_seen"]
                self._changed[address] = now
        return {address for address in workers if now - self._changed[address] > SILENCE_SECONDS}


class WorkerWatcher:
    """Checks that a cluster's scheduler is fit, and then surveys its workers in the background until it is closed.

    Its callbacks are run by `Connection.deliver`. That call also raises InputError if the scheduler is unfit, and
    RunError if the scheduler fails.

    Args:
        connection: The connection to the cluster.
        on_survey: Is called with each survey.
        survey_seconds: The time between surveys. There is one sooner when a worker joins or leaves.
    """

    def __init__(self, connection: Connection, on_survey: Callable[[Survey], None], survey_seconds: float) -> None:
        self._connection = connection
        self._client = connection.client
        self._on_survey = on_survey
        self._polls_a_survey = max(round(survey_seconds / _POLL_SECONDS), 1)
        self._heartbeats = Heartbeats()
        self._restarts = MemoryRestarts(connection.client)
        self._watching = connection.spawn(self._watch())

    def close(self) -> None:
        """Stop watching. A survey that has been made already is still delivered."""
        self._watching.cancel()
        self._restarts.close()

    def check_python(
        self, address: str, then: Callable[[Call, str | None], None], timeout: float | None = None
    ) -> Call:
        """Ask a worker for its version of Python, and call `then` with what is wrong with that, or with None.

        A worker that does not answer has the benefit of the doubt: one behind a firewall can still run tasks.
        """

        async def ask() -> dict[str, JsonTable]:
            """Send the question by way of the scheduler, which leaves out a worker that it cannot reach."""
            answers = self._client.scheduler.broadcast(msg={"op": "versions"}, workers=[address], on_error="ignore")
            return await asyncio.wait_for(answers, timeout)

        def judge(call: Call, answers: dict[str, JsonTable] | BaseException) -> None:
            """Compare the worker's Python with ours, if it has named one."""
            problem = None
            if isinstance(answers, dict) and answers.get(address):
                problem = fitness.python_problem(answers[address])
            then(call, problem)

        return self._connection.ask(ask, judge)

    def find_tasks_of(self, addresses: Collection[str], then: Callable[[set[Key]], None]) -> Call:
        """Call `then` with the keys of the tasks that some workers have been given, or whose results they hold."""

        async def ask() -> set[Key]:
            """Ask the scheduler, since the workers themselves may not answer."""
            scheduler = self._client.scheduler
            running = await asyncio.wait_for(scheduler.processing(), cluster.SCHEDULER_SILENCE)
            finished = await asyncio.wait_for(scheduler.has_what(), cluster.SCHEDULER_SILENCE)
            keys: set[Key] = set()
            for address in addresses:
                keys.update(running.get(address, ()))
                keys.update(finished.get(address, ()))
            return keys

        def pass_on(_call: Call, answer: set[Key] | BaseException) -> None:
            """Hand over the keys, or raise if the scheduler has failed."""
            if isinstance(answer, BaseException):
                raise _scheduler_failure(answer)
            then(answer)

        return self._connection.ask(ask, pass_on)

    async def _watch(self) -> None:
        """Check the scheduler, and then survey the workers until cancelled. A failure is posted to the driver."""
        try:
            problem = await asyncio.wait_for(fitness.scheduler_problem(self._client), cluster.SCHEDULER_SILENCE)
            if problem:
                address = self._client.scheduler.address
                self._post_error(InputError(f"The scheduler at {address} cannot take part: {problem}"))
            else:
                await self._poll()
        except Exception as error:
            self._post_error(_scheduler_failure(error))

    async def _poll(self) -> None:
        """Ask often for the workers' addresses, and post a survey if those have changed or one is due.

        The workers' states cost more to send than their addresses, so they are asked for less often.
        """
        survey: Survey = {}
        for poll in itertools.count():
            present = await asyncio.wait_for(self._client.nthreads(), cluster.SCHEDULER_SILENCE)
            is_due = poll % self._polls_a_survey == 0
            if is_due or present.keys() != survey.keys():
                survey = await self._survey()
                self._connection.post(partial(self._on_survey, survey))
            await asyncio.sleep(_POLL_SECONDS)

    async def _survey(self) -> Survey:
        """Ask the scheduler for the state of every worker."""
        identity = await asyncio.wait_for(self._client.scheduler.identity(n_workers=-1), cluster.SCHEDULER_SILENCE)
        workers: dict[str, JsonTable] = identity["workers"]
        silent = self._heartbeats.silent(workers, time.monotonic())
        survey = {}
        for address, details in workers.items():
            survey[address] = WorkerStatus(
                address=address,
                label=str(details["name"]),
                threads=details["nthreads"],
                paused=details["status"] == "paused",
                silent=address in silent,
                memory=details["metrics"].get("memory", 0),
                memory_limit=details["memory_limit"] or 0,
            )
            self._restarts.learn_label(address, survey[address].label)
        return survey

    def _post_error(self, error: Exception) -> None:
        """Have an error raised in the driver's thread."""

        def throw() -> None:
            """Raise the error."""
            raise error

        self._connection.post(throw)


def _scheduler_failure(error: BaseException) -> RunError:
    """Return the error to show the user when a question to Dask's scheduler has failed."""
    if isinstance(error, OSError):  # which includes a timeout and a closed connection
        return RunError("The Dask scheduler stopped answering.")
    return RunError(f"The Dask scheduler failed: {error!r}")
