"""Start a local Dask cluster or reach an existing one, and find out how large it is and whether it may grow."""

import json
import logging
import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import cast

import dask
from dask.system import CPU_COUNT
from distributed import Adaptive, Client, LocalCluster, Status

from gridfas.common.files import read_text
from gridfas.errors import InputError
from gridfas.runtime.dask import preload

MAX_LOCAL_WORKERS = 1024
SCHEDULER_SILENCE = 60.0  # seconds, after which a scheduler counts as dead
_CONNECT_SECONDS = 10
_MOST_SCHEDULER_FILE_BYTES = 10**8
# Dask's settings for our own local cluster.
_LOCAL_CONFIG = {
    "distributed.admin.low-level-log-length": 0,
    # Nobody watches this cluster's dashboard, and feeding it would take a tenth of a core.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    # Tiles reuse freed memory, instead of faulting fresh pages in for each task.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**30,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_MAX_": 0,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


def local_worker_count(workers: int | None, client: Client | str | None = None) -> int:
    """Return the number of local workers that was asked for, once it is checked. The default is one for each core."""
    if workers is None:
        return CPU_COUNT
    if client is not None:
        raise InputError("Give a number of local workers or a scheduler, not both.")
    if not (isinstance(workers, int) and 1 <= workers <= MAX_LOCAL_WORKERS):
        raise InputError(f"workers: must be a whole number from 1 to {MAX_LOCAL_WORKERS}, not {workers!r}")
    return workers


@contextmanager
def _main_not_imported() -> Iterator[None]:
    """Keep the processes that are spawned within the block from running the user's script again.

    They would do so unless the script looks like a package's __main__, so it is made to look like one.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _ctrl_c_kept_from_children() -> Iterator[None]:
    """Mask SIGINT for the threads and processes that start within the block, so Ctrl-C reaches only the driver."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it would clear the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Undo the block's changes to the environment, through which Dask's nannies pass settings to their workers."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def local_client(workers: int, threads: int = 1) -> Iterator[Client]:
    """Yield the client of a new local cluster, with one process a worker and every port on the loopback interface."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_CONFIG))
        stack.enter_context(_main_not_imported())
        stack.enter_context(_environment_restored())
        with _ctrl_c_kept_from_children():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads,
                processes=True,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,  # nothing could be spilled, and a paused worker would hold its tiles
                preload=[preload.__name__],
                silence_logs=logging.CRITICAL,
            )
            stack.callback(_close, cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client


def _close(closable: Client | LocalCluster) -> None:
    """Close a client or a cluster, and ignore the errors that come if its processes have been killed."""
    with suppress(OSError, RuntimeError):
        closable.close(timeout=_CONNECT_SECONDS)


def _address(scheduler: str) -> str:
    """Return the address that a scheduler file holds, or `scheduler` itself if it names no file."""
    is_file = os.path.isfile(scheduler) or scheduler.endswith(".json")
    if not is_file:
        return scheduler
    try:
        document = json.loads(read_text(scheduler, _MOST_SCHEDULER_FILE_BYTES))
        return str(document["address"])
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{scheduler} is not a scheduler file, as `dask scheduler --scheduler-file` writes.") from None


@contextmanager
def remote_client(scheduler: str) -> Iterator[Client]:
    """Yield a client of the scheduler at an address, or in a scheduler file. Dask's configuration sets up TLS."""
    address = _address(scheduler)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        hint = "Check the address, and that it is running."
        if address.startswith("tls://"):
            hint += " TLS needs distributed.comm.tls.ca-file and .client.cert in Dask's configuration."
        cause = str(error).rstrip(".")
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {cause}. {hint}") from None
    try:
        yield client
    finally:
        _close(client)


def cores_of(client: Client) -> int:
    """Count the cores that a cluster has, or that it may grow to if it is adaptive and its limit is known."""
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise InputError(f"client: must be an open, synchronous distributed.Client, not {client!r}")
    threads = _threads(client).values()
    cores = sum(threads)
    adaptive = _adaptive(client)
    if adaptive and adaptive.maximum < math.inf:
        cores_at_limit = int(adaptive.maximum) * max(threads, default=1)
        return max(cores, cores_at_limit)
    return cores


def worker_cores_of(client: Client) -> int:
    """Count the threads of a cluster's smallest worker, or 1 if it has none."""
    if not cores_of(client):
        return 1
    return min(_threads(client).values(), default=1)


def _threads(client: Client) -> dict[str, int]:
    """Return the threads of each worker, by its address. Raises InputError if the scheduler does not answer."""
    try:
        return client.nthreads(callback_timeout=SCHEDULER_SILENCE)
    except OSError:
        raise InputError(f"The Dask scheduler at {client.scheduler.address} does not answer.") from None


def hosts_of(client: Client) -> int:
    """Count the hosts that a cluster's workers are on, or 1 if it has none."""
    hosts = set()
    for address in _threads(client):
        host, _, _port = address.rpartition(":")
        hosts.add(host)
    return max(len(hosts), 1)


def _adaptive(client: Client) -> Adaptive | None:
    """Return the object that scales the client's cluster up and down, if there is one at work."""
    adaptive = getattr(client.cluster, "_adaptive", None)  # Dask has no public way to ask
    if adaptive and adaptive.state != "stopped":
        return adaptive
    return None


def may_grow(client: Client) -> bool:
    """Tell whether new workers may join. Only a local cluster of a fixed size is known not to get any."""
    return not isinstance(client.cluster, LocalCluster) or _adaptive(client) is not None


def may_restart(client: Client) -> bool:
    """Tell whether a local cluster has a worker, or a nanny that will start one."""
    local = cast(LocalCluster, client.cluster)
    if local.worker_spec.keys() - local.workers.keys():
        return True  # it is being scaled up, or one of its workers has been given up; the caller's limit decides
    workers = list(local.workers.values())  # a copy, since another thread changes them
    return any(worker.status not in (Status.closed, Status.failed) for worker in workers)
