"""Time the real kernel and the real store, briefly."""

import math
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from gridfas.common.files import is_remote
from gridfas.domains.costs import Workload
from gridfas.domains.graph.costs import GraphWorkload
from gridfas.forecast.graph_cuts import probe_tile
from gridfas.geometry.lattice.boxes import Box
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
_ROUNDS = _WARM_UP = 5
_MOST_NODES, _SHORT_AXIS = 2**21, 128


@dataclass(frozen=True)
class Measured:
    """What the probe found, in seconds."""

    event: float
    node: float  # laying a tile out for the kernel
    byte: float  # CPU, to write and to read
    store_wait: float  # a task's waiting for the store, beyond CPU


def _first_tile(setup: Setup, job: Job, load: Workload) -> tuple[Kernel, Region, dict[str, Any]]:
    """A large tile is shrunk along its uncut axes first, and the lattice with it, so that it freezes no sooner."""
    if isinstance(load, GraphWorkload):
        return job.kernel(), *probe_tile(setup, load)
    grid, shape, counts = load.tiling.grid, list(load.tiling.tile_shape), load.tiling.counts
    while math.prod(shape) > _MOST_NODES:
        axis = max(range(grid.axes), key=lambda axis: (counts[axis] == 1 and shape[axis] > _SHORT_AXIS, shape[axis]))
        shape[axis] //= 2
    sizes = tuple(size if count > 1 else side for side, size, count in zip(shape, grid.shape, counts, strict=True))
    box = Box((0,) * grid.ndim, tuple(shape))
    return replace(job, space=replace(grid, shape=sizes)).kernel(), box, setup.initial_state(box)


def _scratch_beside(location: str) -> str:
    name = f".gridfas-plan-{uuid.uuid4().hex}"
    if is_remote(location):
        return f"{location.rpartition('/')[0]}/{name}"
    return str(next(folder for folder in Path(location).parents if folder.is_dir()) / name)


def probe_link(location: str) -> LinkSpeed:
    """Measure the link from this machine to the bucket of a store."""
    with blaming_the_location():
        return measure_link(Backend(_scratch_beside(location), patient=False))


def _time_store(job: Job, data: TileData) -> tuple[float, float]:
    """Time the pieces of a tile through the run's store, or through a folder here if they would use near stores."""
    place = job.location if job.near is None else f"{tempfile.gettempdir()}/near"
    backend, count = Backend(_scratch_beside(place), patient=False), len(job.tiling.outputs(0, 0))
    count = min(count, len(data.clock))
    pieces, exchange = [Piece(0, slot, 0, (), ()) for slot in range(count)], Exchange(backend, job.tiling)
    bands = [(slice(i * len(data.clock) // count, (i + 1) * len(data.clock) // count),) for i in range(count)]
    cpu, wall = [], []
    with blaming_the_location():
        for phase in range(_ROUNDS):
            began = time.process_time(), time.perf_counter()
            exchange.write(
                "probe", phase, zip(pieces, (data.cut(band, job.timeline.marks) for band in bands), strict=True)
            )
            parts, size = exchange.read("probe", phase, pieces)
            whole = data.blank(data.clock.shape, range(data.frame_count))
            for band, part in zip(bands, parts, strict=True):
                whole.paste(band, part, (...,))
            cpu.append((time.process_time() - began[0]) / size)
            wall.append(time.perf_counter() - began[1] - cpu[-1] * size)
        backend.delete("")
    return median(cpu), max(median(wall), 0.0)


def measure(setup: Setup, job: Job, load: Workload, threads: int) -> Measured:
    """Time one tile. `threads` kernels run side by side, since cores that share a cache slow each other."""
    kernel, region, state = _first_tile(setup, job, load)
    kernel.compile()
    data = kernel.start(region, state)

    def timed(budget: int) -> tuple[float, int, TileData]:
        began = time.perf_counter()
        result, events = kernel.advance(region, data, budget)
        return time.perf_counter() - began, events, result

    layout, budget = min(timed(0)[0] for _ in range(3)), region.size
    enough = layout + max(_KERNEL_SECONDS, 4 * layout)  # or laying a large tile out would hide its events
    while True:
        seconds, events, result = timed(budget)
        if 2 * events <= budget or budget >= job.window:
            break
        if seconds >= enough and timed(budget)[0] >= enough:  # twice, since first use of memory is slow
            break
        budget *= 4
    for _ in range(_WARM_UP if load.tiles == 1 else 0):  # a rule's cost may change as its state leaves the start
        _, events, later = timed(budget)
        if later.clock.min() >= job.timeline.marks[-1] / 2 or not events:
            break
        data = later
    with ThreadPoolExecutor(threads) as pool:
        rounds = [(seconds, events) for seconds, events, _ in pool.map(timed, [budget] * (_ROUNDS * threads))]
    event = sum(max(seconds - layout, seconds / 2) for seconds, _ in rounds) / max(sum(n for _, n in rounds), 1)
    return Measured(event, layout / region.size, *_time_store(replace(job, tiling=load.tiling), result))
