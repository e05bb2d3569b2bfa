"""Run tasks on a Dask cluster.

Each task is submitted alone, to one worker, and its future is dropped when it ends: data passes through
the store, so Dask has nothing to keep or to recompute.
"""

import asyncio
import concurrent.futures
import itertools
import logging
import math
import pickle
import queue
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from gridfas import version
from gridfas.errors import InputError, RunError, byte_size, counted
from gridfas.planning.job import Job
from gridfas.runtime.dask import cluster, fitness, remote
from gridfas.runtime.dask.backlog import Backlog
from gridfas.runtime.dask.restarts import Details, MemoryRestarts
from gridfas.runtime.executor import Ended, Joined, Left, News, Paused
from gridfas.runtime.waiting import Wait
from gridfas.runtime.work.tasks import Task

log = logging.getLogger("gridfas")

_POLL_SECONDS = 0.5
_DETAIL_POLLS = 4  # the workers' states cost more to send than their addresses, so they are asked for less often
_LAGGARD_SECONDS = 15.0  # how long the start waits for other workers, once one is ready
_STOP_SECONDS = 4.0
_MOST_FAILED_STARTS = 10
_PAUSE_LIMIT = 300.0  # seconds for which every worker may be paused
_RESTART_LIMIT = 120.0  # seconds that a local cluster may take to bring a worker back
_LOST = (KilledWorker, asyncio.CancelledError, concurrent.futures.CancelledError)


@dataclass
class _Member:
    """A worker that the scheduler lists. `calls` are those that it has not answered yet."""

    joined: Joined
    number: int  # the lowest that was free, so a replacement takes its predecessor's site and slowdown
    ready: bool = False
    paused: bool = False
    refusal: str | None = None
    calls: dict[int, Future | None] = field(default_factory=dict)


class DaskExecutor:
    """The `Executor` of a Dask cluster.

    Coroutines on the client's loop post callables to `_inbox`, and only the driver's thread runs them.
    """

    def __init__(self, client: Client, sites: tuple[str, ...] = (), slowdowns: tuple[float, ...] = ()) -> None:
        self.client, self.sites, self.slowdowns = client, sites, slowdowns
        self._members: dict[str, _Member] = {}
        self._inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._news: list[News] = []
        self._serials = itertools.count()
        self._watcher: concurrent.futures.Future[None] | None = None
        self._seen_cluster = self._started = self._had_workers = False
        self._failed_starts = 0
        self._wait = Wait()

    def now(self) -> float:
        return time.perf_counter()

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        self._token, self._job, self._backlog = token, cloudpickle.dumps(job), Backlog(self.client, token)
        self._restarts = MemoryRestarts(self.client)
        self._watcher = self._spawn(self._watch())
        deadline = math.inf
        while not self._seen_cluster or (self._preparing() and self.now() < deadline):
            self._read_inbox(0.1)
            self._mind_the_wait()
            if interrupted():
                raise KeyboardInterrupt
            if any(member.ready for member in self._members.values()):
                deadline = min(deadline, self.now() + _LAGGARD_SECONDS)
        self._started = True

    def submit(self, task: Task, worker: str) -> None:
        if worker in self._members:  # else its departure is among the news
            name, ended = type(task).__name__.lower(), partial(self._ended, task)
            self._call(worker, name, ended, remote.run_task, self._token, pickle.dumps(task))

    def show_backlog(self, tiles: int) -> None:
        if cluster.may_grow(self.client):
            try:
                self._backlog.show(tiles, self.now())
            except Exception:
                self._check_client()
                raise

    def wait(self, seconds: float) -> list[News]:
        self._read_inbox(0.0 if self._news else seconds)
        self._mind_the_wait()
        news, self._news = self._news, []
        return news

    def stop(self) -> None:
        if self._watcher is None:
            return
        self._watcher.cancel()
        self._restarts.close()
        self._watcher, waiting = None, {name for name, member in self._members.items() if not member.refusal}
        self._backlog.shrink_to(0)
        for member in self._members.values():
            self._abandon_calls(member)

        def forgotten(member: _Member, _: object) -> None:
            waiting.discard(member.joined.worker)

        with suppress(RunError):
            for name in waiting:
                self._call(name, "forget", forgotten, remote.forget, self._token)
            waiting -= {name for name, member in self._members.items() if member.paused or not member.ready}
            deadline = self.now() + _STOP_SECONDS
            while waiting & self._members.keys() and self.now() < deadline:
                self._read_inbox(0.05)
        for name in list(self._members):
            self._drop(name)

    def _spawn(self, coroutine: Coroutine[None, None, None]) -> "concurrent.futures.Future[None]":
        return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _read_inbox(self, seconds: float) -> None:
        with suppress(queue.Empty):
            self._inbox.get(timeout=seconds)()
            while True:
                self._inbox.get_nowait()()
        self._check_client()

    def _check_client(self) -> None:
        if self.client.status != "running":
            raise RunError("The connection to the Dask scheduler was lost.")

    def _call(
        self,
        worker: str,
        name: str,
        then: Callable[[_Member, Any], None],
        function: Callable[..., object],
        *args: object,
    ) -> None:
        """Run `function` on the worker, and later `then` here with its result or Dask's exception."""
        serial = next(self._serials)
        try:
            key = (name, self._token[:12], serial)  # Dask keeps a record for good of each new first part
            future = self.client.submit(function, *args, key=key, workers=[worker])
        except Exception:
            self._check_client()
            raise
        self._members[worker].calls[serial] = future
        self._expect(self._members[worker], serial, lambda: future, then)

    def _expect(
        self,
        member: _Member,
        serial: int,
        answer: Callable[[], Awaitable[object]],
        then: Callable[[_Member, Any], None],
    ) -> None:
        def deliver(result: object) -> None:
            if serial in member.calls:
                del member.calls[serial]
                then(member, result)

        async def await_answer() -> None:
            try:
                result = await answer()
            except (Exception, asyncio.CancelledError) as error:
                result = error
            self._inbox.put(partial(deliver, result))

        self._spawn(await_answer())

    def _abandon_calls(self, member: _Member) -> None:
        for future in filter(None, member.calls.values()):
            future.release()
        member.calls.clear()

    def _ended(self, task: Task, member: _Member, result: bytes | BaseException | None) -> None:
        worker = member.joined.worker
        if result is None:  # it has been restarted at the same address
            self._drop(worker)
        elif isinstance(result, _LOST):
            self._news.append(Ended(task, worker, None))
        elif isinstance(result, bytes):
            self._news.append(Ended(task, worker, pickle.loads(result)))
        else:
            error = RunError(f"Dask could not run a task on worker {member.joined.label}: {result!r}")
            self._news.append(Ended(task, worker, error))

    async def _watch(self) -> None:
        details: dict[str, Details] = {}
        try:
            if problem := await asyncio.wait_for(fitness.scheduler_problem(self.client), cluster.SCHEDULER_SILENCE):
                refusal = f"The scheduler at {self.client.scheduler.address} cannot take part: {problem}"
                return self._fail(InputError(refusal))
            for poll in itertools.count():
                present = await asyncio.wait_for(self.client.nthreads(), cluster.SCHEDULER_SILENCE)
                if present.keys() != details.keys() or poll % _DETAIL_POLLS == 0:
                    identity = self.client.scheduler.identity(n_workers=-1)
                    details = (await asyncio.wait_for(identity, cluster.SCHEDULER_SILENCE))["workers"]
                    self._inbox.put(partial(self._update, details))
                await asyncio.sleep(_POLL_SECONDS)
        except OSError:  # which includes a timeout and a closed connection
            self._fail(RunError("The Dask scheduler stopped answering."))
        except Exception as error:
            self._fail(RunError(f"The Dask scheduler failed: {error!r}"))

    def _fail(self, error: Exception) -> None:
        def throw() -> None:
            raise error

        self._inbox.put(throw)

    def _update(self, present: dict[str, Details]) -> None:
        self._seen_cluster = True
        self._restarts.learn_names(present)
        gone = self._members.keys() - present.keys()
        failed_to_start = any(self._members[address].joined in self._preparing() for address in gone)
        for address in gone:
            self._drop(address)
        if self._watcher is None:
            return
        if failed_to_start:
            self._count_failed_start()
        labels = {address: str(details["name"]) for address, details in present.items()}
        for address in sorted(present, key=lambda address: (len(labels[address]), labels[address])):
            if address not in self._members:
                self._admit(address, labels[address], present[address]["nthreads"])
            self._note_pause(self._members[address], present[address])

    def _drop(self, address: str) -> None:
        member = self._members.pop(address)
        self._abandon_calls(member)
        if member.ready:
            self._news.append(Left(address))

    def _admit(self, address: str, label: str, threads: int) -> None:
        taken = {member.number for member in self._members.values()}
        number = next(n for n in itertools.count() if n not in taken)
        sites = self.sites
        named = [site for site in sites if label == site or label.startswith(f"{site}-")]
        site = max(named, key=len) if named else sites[number % len(sites)] if sites else None
        member = self._members[address] = _Member(Joined(address, label, threads, site), number)
        self._had_workers = True
        member.calls[serial := next(self._serials)] = None
        ask = partial(self.client.scheduler.broadcast, msg={"op": "versions"}, workers=[address], on_error="ignore")
        self._expect(member, serial, ask, self._prepare)

    def _prepare(self, member: _Member, versions: dict[str, Details] | BaseException) -> None:
        address, slowdowns = member.joined.worker, self.slowdowns
        # A worker behind a firewall cannot be asked, but it can run tasks, so it has the benefit of the doubt.
        answer = versions.get(address) if isinstance(versions, dict) else None
        if problem := answer and fitness.python_problem(answer):
            return self._prepared(member, problem)
        slowdown = slowdowns[member.number] if member.number < len(slowdowns) else 1.0
        arguments = version.build(), self._token, self._job, slowdown, member.joined.site
        self._call(address, "prepare", self._prepared, fitness.checked_prepare(), *arguments)

    def _prepared(self, member: _Member, answer: object) -> None:
        joined = member.joined
        if isinstance(answer, bytes):
            joined = member.joined = replace(joined, near=pickle.loads(answer))
            member.ready, self._failed_starts = True, 0
            self._news += [joined, Paused(joined.worker, member.paused)]
        elif isinstance(answer, _LOST):
            self._drop(joined.worker)  # it is tried again if it is still there
            self._count_failed_start()
        else:
            member.refusal = f"Worker {joined.label} ({joined.worker}) cannot take part: {answer}"
            if not self._started:
                raise InputError(member.refusal)
            log.warning("%s The run goes on without it.", member.refusal)

    def _count_failed_start(self) -> None:
        self._failed_starts += not any(member.ready for member in self._members.values())
        if self._failed_starts >= _MOST_FAILED_STARTS:
            raise RunError(
                f"Workers have died {_MOST_FAILED_STARTS} times in a row while they got ready. "
                "They may be out of memory; their logs will say."
            )

    def _note_pause(self, member: _Member, details: Details) -> None:
        if (paused := details["status"] == "paused") == member.paused:
            return
        member.paused = paused
        if member.ready:
            self._news.append(Paused(member.joined.worker, paused))
        if paused:
            log.warning(
                "Dask has paused worker %s, which uses %s of its memory limit of %s. Its tasks go to the others.",
                member.joined.label,
                byte_size(details["metrics"].get("memory", 0)),
                byte_size(details["memory_limit"] or 0),
            )

    def _preparing(self) -> list[Joined]:
        members = self._members.values()
        return [member.joined for member in members if not (member.ready or member.paused or member.refusal)]

    def _mind_the_wait(self) -> None:
        """While no worker can take a task, say why, and give up once nothing can come of waiting."""
        members, now = self._members.values(), self.now()
        if not self._seen_cluster:
            self._wait.go_on("Waiting for the Dask scheduler to answer.", now)
        elif any(member.ready and not member.paused for member in members):
            self._wait.end()
        elif preparing := self._preparing():
            self._wait.go_on(
                f"Waiting for {counted(len(preparing), 'worker')}, such as {preparing[0].label}, to get ready. "
                "They may be compiling, or busy with other work.",
                now,
                expected=True,
            )
        elif any(member.paused for member in members):
            fix = "Raise their --memory-limit or set it to 0, or use a smaller schedule.tile."
            if self._wait.go_on(f"Waiting for workers: all are paused for lack of memory. {fix}", now) > _PAUSE_LIMIT:
                raise RunError(f"Every worker has been paused for {_PAUSE_LIMIT:g} s for lack of memory. {fix}")
        elif self._had_workers and not cluster.may_grow(self.client):
            waited = self._wait.go_on("Waiting for the local cluster to restart its workers.", now, expected=True)
            if waited > _RESTART_LIMIT or not cluster.may_restart(self.client):
                raise RunError("The local cluster has lost every worker, and none will come back. Go on with --resume.")
        else:
            state = "none that can take part" if members else "none"
            self._wait.go_on(
                f"Waiting for workers: the cluster has {state}. The run goes on as soon as one joins.", now
            )
