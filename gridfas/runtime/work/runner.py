"""Run the tasks of one job in one worker, against the run's store."""

import socket
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from gridfas.geometry.tiling import Region
from gridfas.kernels.stencils.shares import tile_threads
from gridfas.planning.job import Job
from gridfas.runtime.work.advancing import advance
from gridfas.runtime.work.publishing import publish
from gridfas.runtime.work.tasks import Advance, Cancelled, Copy, Drop, Near, Outcome, Ping, Publish, Task
from gridfas.runtime.work.workplace import ChunkValues
from gridfas.store import staging
from gridfas.store.backend import Backend
from gridfas.store.exchange import Exchange, delete_phase
from gridfas.store.fence import FencedBackend
from gridfas.store.large_objects import Bytes
from gridfas.store.link import measure_link
from gridfas.store.near import NearExchange, NearStore, Owner

_NEGLIGIBLE_BYTES = 2**16  # an LST surface of this size burdens no link


class TaskRunner:
    """Runs the tasks of one job in one worker, and is the `Workplace` of each. Tasks may run in several threads.

    Args:
        job: The run.
        token: The token under which the run's driver holds the store.
        cores: How many tasks may compute at once. Others read or write meanwhile. A lone tile may use them all.
        slowdown: The injected factor on compute time.
        site: The name of the worker's site, if the workflow names any.
        scratch: The folder for a near store that the workflow gives no place. By default, the temporary one.

    Attributes:
        cancelled: Set this to make running tasks stop before they write.
    """

    def __init__(
        self, job: Job, token: str, cores: int = 1, slowdown: float = 1.0, site: str | None = None, scratch: str = ""
    ) -> None:
        self.job = job
        self.token = token
        self.slowdown = slowdown
        self.backend = Backend(job.location)  # pieces need no fence, since each epoch has keys of its own
        self._dataset = FencedBackend(job.location, token)

        self.kernel = job.kernel()
        if not job.serial:
            self.kernel.threads = tile_threads(job.rule, job.tiling, cores)

        self.near_store: NearStore | None = None
        self.exchange = Exchange(self.backend, job.tiling)
        if job.near is not None:
            place = job.near.get(site or "")
            owner = Owner(job.location, job.run_ids, token)
            self.near_store = NearStore(place, scratch or tempfile.gettempdir(), owner, site)
            self.exchange = NearExchange(self.near_store, self.backend, job.tiling)

        self.cancelled = threading.Event()
        self._free_cores = threading.Semaphore(cores)
        self._cpu_lock = threading.Lock()
        self._cpu_accounted = time.process_time()

    def prepare(self) -> Near | None:
        """Compile the kernel, and describe the worker's near store if it has one."""
        self.kernel.compile()
        near = self._describe(self.near_store) if self.near_store else None
        self._cpu_accounted = time.process_time()
        return near

    def _describe(self, store: NearStore) -> Near:
        """Describe a near store to the driver. The worker that made it also measures its link to the run's store."""
        surface_bytes = 8 * self.job.space.size
        link = None
        if store.is_new and surface_bytes > _NEGLIGIBLE_BYTES:
            link = measure_link(self.backend, surface_bytes)
        return Near(store.identity, store.site or socket.gethostname(), link)

    def close(self) -> None:
        """Remove the near store, once the run is over."""
        if self.near_store:
            self.near_store.remove()

    def run(self, task: Task) -> Outcome:
        """Run a task in this thread. Raises RunError for a fault of the store or the rule."""
        match task:
            case Advance():
                outcome = advance(task, self)
            case Publish():
                outcome = publish(task, self)
            case Copy():
                outcome = self._copy(task)
            case Drop():
                outcome = self._drop(task)
            case Ping():
                outcome = self._ping()
        outcome.costs["process_cpu"] = self._cpu_since_last_task()
        return outcome

    def _cpu_since_last_task(self) -> float:
        """Return the CPU seconds that this process has used, in whichever thread, since its last task ended."""
        with self._cpu_lock:
            before = self._cpu_accounted
            self._cpu_accounted = time.process_time()
            return self._cpu_accounted - before

    @contextmanager
    def computing(self, outcome: Outcome) -> Iterator[None]:
        """Wait for a free core, time the block, and lengthen it by the injected slowdown."""
        with outcome.timing("wait"):
            self._free_cores.acquire()
        try:
            self._stop_if_cancelled()
            cpu_clock = time.thread_time if self.kernel.threads == 1 else time.process_time
            with outcome.timing("compute_wall"), outcome.timing("compute_cpu", cpu_clock):
                began = time.perf_counter()
                yield
                seconds = time.perf_counter() - began
                self.cancelled.wait((self.slowdown - 1) * seconds)
        finally:
            self._free_cores.release()
        self._stop_if_cancelled()

    def _stop_if_cancelled(self) -> None:
        """Raise `Cancelled` if the run is over, so that the calling task writes nothing more."""
        if self.cancelled.is_set():
            raise Cancelled

    def read_initial(self, field: str, region: Region) -> np.ndarray:
        """Read a region's initial values of one field from where the driver has staged them."""
        return staging.read_staged(self.backend, self.job.layout, field, self.job.space.coordinates(region))

    def write_chunks(self, chunks: Iterable[ChunkValues]) -> int:
        """Write chunks of the dataset while the driver holds the store, and return their size in bytes."""
        return self._dataset.put_in_batches(map(self._encoded, chunks), self._stop_if_cancelled)

    def _encoded(self, chunk: ChunkValues) -> tuple[str, Bytes]:
        """Return the key and the bytes under which a chunk is stored."""
        array = self.job.layout.arrays[chunk.path]
        return array.key(chunk.place), array.encode(chunk.values)

    @property
    def _near_exchange(self) -> NearExchange:
        """The pieces in the near store. Only a run that has near stores sends the tasks that ask for this."""
        assert isinstance(self.exchange, NearExchange)
        return self.exchange

    def _copy(self, task: Copy) -> Outcome:
        """Copy pieces from the near store to the run's store, or back."""
        pieces = []
        for source, target in task.batch.parcels:
            inputs = self.job.tiling.inputs(task.phase + 1, target)
            pieces += [piece for piece in inputs if piece.source == source]

        upward = task.batch.upward
        outcome = Outcome()
        with outcome.timing("write" if upward else "read"):
            size = self._near_exchange.copy(task.source_epoch, task.phase, pieces, upward, self._stop_if_cancelled)
        outcome.costs["bytes_written" if upward else "bytes_read"] = size
        return outcome

    def _drop(self, task: Drop) -> Outcome:
        """Delete the pieces of a phase from the near store."""
        delete_phase(self._near_exchange.backend, task.source_epoch, task.phase)
        return Outcome()

    def _ping(self) -> Outcome:
        """Read the lease, which shows that the run's store can be reached."""
        self._stop_if_cancelled()
        self._dataset.confirm()
        return Outcome()
