"""Time the real kernel and the real store, briefly."""

import itertools
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

from gridfas.common.files import is_remote
from gridfas.domains.costs import Workload
from gridfas.geometry.tiling import Piece, Region
from gridfas.kernels.base import Kernel
from gridfas.kernels.tile_data import TileData
from gridfas.planning.job import Job
from gridfas.planning.run_plan import blaming_the_location
from gridfas.planning.setup import Setup
from gridfas.store.backend import Backend
from gridfas.store.exchange import Exchange
from gridfas.store.link import LinkSpeed, measure_link

_KERNEL_SECONDS = 0.3  # at least, in each of the rounds
_ROUNDS = 5
_WARM_UP_ROUNDS = 5


@dataclass(frozen=True)
class Measured:
    """The seconds that the probe found for each kind of work.

    Attributes:
        event: One event in the kernel.
        node: Laying one node out for the kernel.
        byte: The CPU time to write and to read one byte of a piece.
        store_wait: A task's waiting for the store, beyond its CPU time.
    """

    event: float
    node: float
    byte: float
    store_wait: float


def _scratch_beside(location: str) -> str:
    """Return an unused place next to a store, on the same disk or in the same bucket."""
    name = f".gridfas-plan-{uuid.uuid4().hex}"
    if is_remote(location):
        parent, _, _ = location.rpartition("/")
        return f"{parent}/{name}"
    nearest = next(folder for folder in Path(location).parents if folder.is_dir())
    return str(nearest / name)


def probe_link(location: str) -> LinkSpeed:
    """Measure the link from this machine to the bucket of a store."""
    with blaming_the_location():
        return measure_link(Backend(_scratch_beside(location), patient=False))


def _pass_through_store(exchange: Exchange, phase: int, job: Job, data: TileData, count: int) -> int:
    """Cut a tile into `count` pieces, write them, read them back and join them. Return their size in bytes."""
    pieces = [Piece(source=0, slot=slot, target=0, in_source=(), in_target=()) for slot in range(count)]
    edges = [number * len(data.clock) // count for number in range(count + 1)]
    portions = [(slice(low, high),) for low, high in itertools.pairwise(edges)]
    written = (data.cut(portion, job.timeline.marks) for portion in portions)
    exchange.write("probe", phase, zip(pieces, written, strict=True))
    parts, size = exchange.read("probe", phase, pieces)
    whole = data.blank(data.clock.shape, range(data.frame_count))
    for portion, part in zip(portions, parts, strict=True):
        whole.paste(portion, part, (...,))
    return size


def _time_store(job: Job, data: TileData) -> tuple[float, float]:
    """Time the pieces of a tile through the run's store, or through a folder here if they would use near stores.

    Returns:
        The CPU seconds for each byte, and the seconds that the whole tile waited besides.
    """
    place = job.location if job.near is None else f"{tempfile.gettempdir()}/near"
    backend = Backend(_scratch_beside(place), patient=False)
    exchange = Exchange(backend, job.tiling)
    count = min(len(job.tiling.outputs(0, 0)), len(data.clock))
    per_byte = []
    waits = []
    with blaming_the_location():
        for phase in range(_ROUNDS):
            cpu_began = time.process_time()
            wall_began = time.perf_counter()
            size = _pass_through_store(exchange, phase, job, data, count)
            cpu = time.process_time() - cpu_began
            wall = time.perf_counter() - wall_began
            per_byte.append(cpu / size)
            waits.append(wall - cpu)
        backend.delete("")
    return median(per_byte), max(median(waits), 0.0)


class _TimedAdvance(NamedTuple):
    """One call of a kernel."""

    seconds: float
    events: int
    result: TileData


@dataclass
class _KernelTimer:
    """Times a kernel on one tile. Every call starts from `data`, which only `warm_up` moves on."""

    kernel: Kernel
    region: Region
    data: TileData

    def advance(self, budget: int) -> _TimedAdvance:
        """Time the kernel for at most `budget` events."""
        began = time.perf_counter()
        result, events = self.kernel.advance(self.region, self.data, budget)
        return _TimedAdvance(time.perf_counter() - began, events, result)

    def find_budget(self, enough_seconds: float, window: int) -> tuple[int, TileData]:
        """Find a budget that takes long enough to time, or that the tile or its window cannot go beyond.

        Returns:
            The budget, and the tile as it is after that many events.
        """
        budget = self.region.size
        while True:
            call = self.advance(budget)
            has_frozen = 2 * call.events <= budget
            if has_frozen or budget >= window:
                return budget, call.result
            # A long time must be seen twice, since the first use of memory is slow.
            if call.seconds >= enough_seconds and self.advance(budget).seconds >= enough_seconds:
                return budget, call.result
            budget *= 4

    def warm_up(self, budget: int, before: float) -> None:
        """Move the tile on by a few budgets, as long as it has events and its clocks stay before a simulated time."""
        for _ in range(_WARM_UP_ROUNDS):
            call = self.advance(budget)
            if not call.events or call.result.clock.min() >= before:
                return
            self.data = call.result

    def event_seconds(self, budget: int, layout_seconds: float, threads: int) -> float:
        """Return the mean seconds of an event, over several calls in each of some threads."""
        seconds = 0.0
        events = 0
        with ThreadPoolExecutor(threads) as pool:
            for call in pool.map(self.advance, [budget] * (_ROUNDS * threads)):
                seconds += max(call.seconds - layout_seconds, call.seconds / 2)
                events += call.events
        return seconds / max(events, 1)


def measure(setup: Setup, job: Job, load: Workload, threads: int) -> Measured:
    """Time one tile in the kernel and through the store.

    So many kernels run side by side as there are `threads`, since cores that share a cache slow each other.
    """
    space, region, state = setup.domain.sample_tile(load, setup.initial_state)
    kernel = replace(job, space=space).kernel()
    kernel.compile()
    timer = _KernelTimer(kernel, region, kernel.start(region, state))

    layout_seconds = min(timer.advance(budget=0).seconds for _ in range(3))
    # The events must take much longer than laying the tile out, or that would hide them.
    enough_seconds = layout_seconds + max(_KERNEL_SECONDS, 4 * layout_seconds)
    budget, advanced = timer.find_budget(enough_seconds, job.window)
    if load.tiles == 1:  # a rule's cost may change as its state leaves the start
        timer.warm_up(budget, before=job.timeline.marks[-1] / 2)
    event = timer.event_seconds(budget, layout_seconds, threads)

    # The job's own tiling may fetch from the store, which does not exist yet.
    byte, store_wait = _time_store(replace(job, tiling=load.tiling), advanced)
    return Measured(event=event, node=layout_seconds / region.size, byte=byte, store_wait=store_wait)
