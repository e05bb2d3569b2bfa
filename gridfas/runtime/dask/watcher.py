"""Watch a cluster on behalf of a pool: refuse unfit processes, find stuck workers, and say why nothing happens."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from dask.typing import Key
from distributed import Client

from gridfas.errors import InputError, RunError
from gridfas.runtime.dask import cluster, fitness
from gridfas.runtime.dask.restarts import Details, MemoryRestarts
from gridfas.runtime.waiting import Wait

log = logging.getLogger("gridfas")

T = TypeVar("T")
LOOK_SECONDS = 1.0
SILENCE_SECONDS = 10.0  # without a heartbeat, after which a worker counts as stuck
_VETTING_SECONDS = 5.0
_GIVE_UP_SECONDS = 300.0  # for which every worker may be paused, or a local cluster be without one


class Heartbeats:
    """Tells which workers have fallen silent. The caller supplies the time, so no two machines' clocks are compared."""

    def __init__(self) -> None:
        self._last_seen: dict[str, float] = {}  # on the scheduler's clock
        self._changed: dict[str, float] = {}  # on the caller's

    def silent(self, workers: Mapping[str, Details], now: float) -> set[str]:
        """Take in what the scheduler says of its workers, and return those that it has not heard from for long."""
        for address, details in workers.items():
            if details["last_seen"] != self._last_seen.get(address):
                self._last_seen[address] = details["last_seen"]
                self._changed[address] = now
        return {address for address in workers if now - self._changed[address] > SILENCE_SECONDS}


class Lookout:
    """Keeps an eye on a cluster, until it is closed.

    Attributes:
        able: The threads of each worker that can take a task, by its address.
        stuck: The addresses of the workers that are paused or silent.
        held_up: The tasks that stuck workers have been given, or whose results they hold.
    """

    def __init__(self, client: Client) -> None:
        self.client = client
        self.able: dict[str, int] = {}
        self.stuck: set[str] = set()
        self.held_up: set[Key] = set()
        self._wait = Wait()
        self._next_look = 0.0
        self._vetted: set[str] | None = None
        self._heartbeats = Heartbeats()
        self._restarts = MemoryRestarts(client)

    def close(self) -> None:
        """Stop watching."""
        self._restarts.close()

    def look(self) -> None:
        """Bring the attributes up to date, unless that was done a moment ago.

        Raises:
            InputError: The scheduler or a worker has another Python.
            RunError: The cluster has failed.
        """
        if time.monotonic() < self._next_look:
            return
        workers = self._ask(self._workers)
        now = time.monotonic()
        self._next_look = now + LOOK_SECONDS
        self._restarts.learn_names(workers)
        paused = {address for address, details in workers.items() if details["status"] == "paused"}
        stuck = paused | self._heartbeats.silent(workers, now)
        for address in stuck - self.stuck:
            state = "is paused for lack of memory" if address in paused else "has stopped answering"
            log.warning("Worker %s %s. Its runs go to the others.", workers[address]["name"], state)
        self.stuck = stuck
        self.able = {address: details["nthreads"] for address, details in workers.items() if address not in stuck}
        self.held_up = self._ask(self._tasks_of_stuck_workers) if stuck else set()
        if self.able:
            self._wait.end()
        else:
            self._mind_the_wait(paused, now)

    def _ask(self, question: Callable[[], Awaitable[T]]) -> T:
        try:
            if self.client.status != "running":
                raise OSError
            return self.client.sync(lambda: asyncio.wait_for(question(), cluster.SCHEDULER_SILENCE))
        except OSError:  # which includes a timeout and a closed connection
            raise RunError("The Dask scheduler stopped answering.") from None

    async def _workers(self) -> dict[str, Details]:
        scheduler = self.client.scheduler
        if self._vetted is None:
            if problem := await fitness.scheduler_problem(self.client):
                raise InputError(f"The scheduler at {scheduler.address} cannot take part: {problem}")
            self._vetted = set()
        workers = (await scheduler.identity(n_workers=-1))["workers"]
        new = workers.keys() - self._vetted
        await asyncio.gather(*(self._vet(address, workers[address]) for address in new))
        self._vetted |= new
        return workers

    async def _vet(self, address: str, details: Details) -> None:
        """Refuse a worker that has another Python. One that does not answer has the benefit of the doubt."""
        asking = self.client.scheduler.broadcast(msg={"op": "versions"}, workers=[address], on_error="ignore")
        try:
            answers = await asyncio.wait_for(asking, _VETTING_SECONDS)
        except TimeoutError:
            return
        if address in answers and (problem := fitness.python_problem(answers[address])):
            raise InputError(f"Worker {details['name']} ({address}) cannot take part: {problem}")

    async def _tasks_of_stuck_workers(self) -> set[Key]:
        scheduler = self.client.scheduler
        held = set()
        for by_worker in (await scheduler.processing(), await scheduler.has_what()):
            for address in self.stuck:
                held.update(by_worker.get(address, ()))
        return held

    def _mind_the_wait(self, paused: set[str], now: float) -> None:
        """Say why no worker can take a task, and give up once nothing can come of waiting."""
        if not self.stuck:
            reason = "the cluster has none"
        elif paused == self.stuck:
            reason = "all are paused for lack of memory"
        else:
            reason = "they have stopped answering"
        waited = self._wait.go_on(f"Waiting for workers: {reason}.", now)
        is_fixed = not cluster.may_grow(self.client)
        is_overdue = waited > _GIVE_UP_SECONDS and (paused or is_fixed)
        if is_overdue or (is_fixed and not cluster.may_restart(self.client)):
            raise RunError(f"No worker can do a run: {reason}. Start again to go on.")
