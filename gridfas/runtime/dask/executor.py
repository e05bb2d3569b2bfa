"""Run tasks on a Dask cluster.

Each task is submitted alone, to one worker, and its future is dropped when it ends: data passes through
the store, so Dask has nothing to keep or to recompute.
"""

import asyncio
import itertools
import logging
import pickle
import queue
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import Client, Future

from gridfas import version
from gridfas.errors import InputError, RunError
from gridfas.planning.job import Job
from gridfas.runtime.dask import remote
from gridfas.runtime.executor import Ended, Joined, Left, News
from gridfas.runtime.tasks import Advance, Task
from gridfas.workflow.latency import Latency

log = logging.getLogger("gridfas")

_POLL_SECONDS = 0.5
_SCHEDULER_SILENCE = 60.0
_LAGGARD_SECONDS = 15.0  # how long the start waits for other workers, once one is ready
_STOP_SECONDS = 4.0


def _checked_prepare() -> Callable[..., str | None]:
    def prepare(wanted: str, *args: Any) -> str | None:  # local, so it travels by value to any worker
        try:
            from gridfas.version import build
        except ImportError:
            return f"gridfas is not installed there. Install version {wanted}."
        if build() != wanted:
            return f"it has gridfas {build()}, and the driver has {wanted}. Install the same one on both."
        from gridfas.runtime.dask import remote

        return remote.prepare(*args)

    return prepare


@dataclass
class _Member:
    joined: Joined
    number: int  # the lowest that was free, so a replacement takes its predecessor's site and slowdown
    ready: bool = False
    refusal: str | None = None
    futures: dict[int, Future] = field(default_factory=dict)


class DaskExecutor:
    """Coroutines on the client's loop post callables to `_inbox`; only the driver's thread runs them."""

    def __init__(self, client: Client, latency: Latency) -> None:
        self.client, self.latency = client, latency
        self._members: dict[str, _Member] = {}
        self._inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._news: list[News] = []
        self._serials = itertools.count()
        self._watcher: Any = None
        self._seen_cluster = self._started = False

    @property
    def has_candidates(self) -> bool:
        return any(member.refusal is None for member in self._members.values())

    def now(self) -> float:
        return time.perf_counter()

    def start(self, job: Job, token: str, interrupted: Callable[[], bool]) -> None:
        self._token, self._job = token, cloudpickle.dumps(job)
        self._watcher = self._spawn(self._watch())
        deadline = float("inf")
        while not self._seen_cluster or (not all(m.ready for m in self._members.values()) and self.now() < deadline):
            self._read_inbox(0.1)
            if interrupted():
                raise KeyboardInterrupt
            if any(member.ready for member in self._members.values()):
                deadline = min(deadline, self.now() + _LAGGARD_SECONDS)
        self._started = True

    def submit(self, task: Task, worker: str) -> None:
        name = "advance" if isinstance(task, Advance) else "publish"

        def ended(member: _Member, result: Any) -> None:
            if result is None:  # restarted at the same address
                self._drop(worker)
            else:
                self._news.append(Ended(task, worker, pickle.loads(result) if isinstance(result, bytes) else None))

        if worker in self._members:  # else its departure is among the news
            self._call(worker, name, ended, remote.run_task, self._token, pickle.dumps(task))

    def wait(self, seconds: float) -> list[News]:
        self._read_inbox(0.0 if self._news else seconds)
        news, self._news = self._news, []
        return news

    def stop(self) -> None:
        if self._watcher is None:
            return
        self._watcher.cancel()
        self._watcher, waiting = None, {name for name, member in self._members.items() if member.ready}
        with suppress(RunError):
            for name in waiting:
                self._call(
                    name,
                    "forget",
                    lambda member, _: waiting.discard(member.joined.worker),
                    remote.forget,
                    self._token,
                )
            deadline = self.now() + _STOP_SECONDS
            while waiting & self._members.keys() and self.now() < deadline:
                self._read_inbox(0.05)
        for name in list(self._members):
            self._drop(name)

    def _spawn(self, coroutine: Any) -> Any:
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

    def _call(self, worker: str, name: str, then: Callable[[_Member, Any], None], function: Any, *args: Any) -> None:
        """Run `function` on the worker, and later `then` here with its result or Dask's exception."""
        member, serial = self._members[worker], next(self._serials)
        try:
            key = (name, self._token[:12], serial)  # Dask keeps a record for good of each new first part
            future = self.client.submit(function, *args, key=key, workers=[worker])
        except Exception:
            self._check_client()
            raise
        member.futures[serial] = future

        async def outcome() -> None:
            try:
                result = await future
            except (Exception, asyncio.CancelledError) as error:
                result = error
            self._inbox.put(lambda: then(member, result) if member.futures.pop(serial, None) else None)

        self._spawn(outcome())

    async def _watch(self) -> None:
        known: set[str] = set()
        names: dict[str, str] = {}
        try:
            while True:
                threads = await asyncio.wait_for(self.client.nthreads(), _SCHEDULER_SILENCE)
                if threads.keys() - known:
                    info = await asyncio.wait_for(self.client.scheduler.identity(n_workers=-1), _SCHEDULER_SILENCE)
                    names = {address: str(worker["name"]) for address, worker in info["workers"].items()}
                known = set(threads)
                present = {address: (names.get(address, address), count) for address, count in threads.items()}
                self._inbox.put(lambda present=present: self._update(present))  # type: ignore[misc]
                await asyncio.sleep(_POLL_SECONDS)
        except Exception:
            self._inbox.put(self._lose_scheduler)

    def _lose_scheduler(self) -> None:
        raise RunError("The Dask scheduler stopped answering.")

    def _update(self, present: dict[str, tuple[str, int]]) -> None:
        self._seen_cluster = True
        for address in self._members.keys() - present.keys():
            self._drop(address)
        if self._watcher is not None:
            for address in sorted(
                present.keys() - self._members.keys(), key=lambda a: (len(present[a][0]), present[a][0])
            ):
                self._admit(address, *present[address])

    def _drop(self, address: str) -> None:
        member = self._members.pop(address)
        for future in member.futures.values():
            future.release()
        member.futures.clear()
        if member.ready:
            self._news.append(Left(address))

    def _admit(self, address: str, label: str, threads: int) -> None:
        taken = {member.number for member in self._members.values()}
        number = next(n for n in itertools.count() if n not in taken)
        sites, slowdowns = self.latency.sites, self.latency.slowdown
        named = [site for site in sites if label == site or label.startswith(f"{site}-")]
        site = max(named, key=len) if named else sites[number % len(sites)] if sites else None
        self._members[address] = _Member(Joined(address, label, threads, site), number)
        slowdown = slowdowns[number] if number < len(slowdowns) else 1.0
        self._call(
            address,
            "prepare",
            self._prepared,
            _checked_prepare(),
            version.build(),
            self._token,
            self._job,
            slowdown,
        )

    def _prepared(self, member: _Member, problem: Any) -> None:
        joined = member.joined
        if problem is None:
            member.ready = True
            self._news.append(joined)
        elif isinstance(problem, asyncio.CancelledError) or type(problem).__name__ in (
            "KilledWorker",
            "FutureCancelledError",
        ):
            self._drop(joined.worker)  # tried again if it is still there
        else:
            member.refusal = f"Worker {joined.label} ({joined.worker}) cannot take part: {problem}"
            if not self._started:
                raise InputError(member.refusal)
            log.warning("%s The run goes on without it.", member.refusal)
