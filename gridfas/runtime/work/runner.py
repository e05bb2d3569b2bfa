"""The worker's code for each kind of task. A task may safely run twice."""

import socket
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gridfas.geometry.tiling import Piece, Region, Where
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.recipes import drawn_state
from gridfas.kernels.measuring.observe import ordered_sums
from gridfas.kernels.stencils.lattice import StencilKernel
from gridfas.kernels.stencils.shares import tile_threads
from gridfas.kernels.tile_data import TileData
from gridfas.planning.job import Job
from gridfas.recording.counts import TileCounter, carrying
from gridfas.recording.tallying import (
    TileMeasurer,
    nodes_only,
    probes_in,
    put_census,
    put_probe,
    whole_width,
)
from gridfas.runtime.work.tasks import (
    Advance,
    Cancelled,
    Copy,
    Drop,
    Horizon,
    Near,
    Outcome,
    Ping,
    Publish,
    Task,
    published_regions,
)
from gridfas.store import staging
from gridfas.store.backend import Backend
from gridfas.store.exchange import Exchange, delete_phase
from gridfas.store.fence import FencedBackend
from gridfas.store.layout import Chunk
from gridfas.store.link import measure_link
from gridfas.store.near import NearExchange, NearStore, Owner

_PIECES_AT_ONCE, _BYTES_AT_ONCE = 16, 32_000_000  # that a publishing task fetches
_CACHED_NODES = 2**16
_NEGLIGIBLE_BYTES = 2**16  # of a whole LST surface, which no link needs to be spared


class TaskRunner:
    """Runs the tasks of one job in one worker.

    Args:
        job: The run.
        token: That of the run's driver.
        cores: How many tasks may compute at once. Others read or write meanwhile. A lone tile may use them all.
        slowdown: The injected factor on compute time.
        site: The name of the worker's site, if the workflow names any.
        scratch: The folder for a near store that the workflow gives no place. By default, the temporary one.
    """

    def __init__(
        self, job: Job, token: str, cores: int = 1, slowdown: float = 1.0, site: str | None = None, scratch: str = ""
    ) -> None:
        self.job, self.token, self.slowdown = job, token, slowdown
        self.backend = Backend(job.location)  # pieces need no fence, since each epoch has keys of its own
        self._dataset = FencedBackend(job.location, token)
        self.kernel = job.kernel()
        self.kernel.threads = 1 if job.serial else tile_threads(job.rule, job.tiling, cores)
        self.exchange, self.near_store = Exchange(self.backend, job.tiling), None
        if job.near is not None:
            place, scratch = job.near.get(site or ""), scratch or tempfile.gettempdir()
            self.near_store = NearStore(place, scratch, Owner(job.location, job.run_ids, token), site)
            self.exchange = NearExchange(self.near_store, self.backend, job.tiling)
        self.cancelled = threading.Event()
        self._permits = threading.Semaphore(cores)
        self._cpu_lock, self._cpu_accounted = threading.Lock(), time.process_time()

    def prepare(self) -> Near | None:
        """Compile the kernel. With a near store, return that; the first worker of a site also measures its link."""
        self.kernel.compile()
        near, surface_bytes = None, 8 * self.job.space.size
        if store := self.near_store:
            matters = store.is_new and surface_bytes > _NEGLIGIBLE_BYTES
            link = measure_link(self.backend, surface_bytes) if matters else None
            near = Near(store.identity, store.site or socket.gethostname(), link)
        self._cpu_accounted = time.process_time()
        return near

    def close(self) -> None:
        """Remove the near store, once the run is over."""
        if self.near_store:
            self.near_store.remove()

    def run(self, task: Task) -> Outcome:
        """Run a task in this thread. Raises RunError for a fault of the store or the rule."""
        if isinstance(task, Advance):
            outcome = self._advance(task)
        else:
            outcome = self._publish(task) if isinstance(task, Publish) else self._move(task)
        with self._cpu_lock:  # all that this process has used since its last task, in whichever thread
            used = time.process_time()
            outcome.costs["process_cpu"], self._cpu_accounted = used - self._cpu_accounted, used
        return outcome

    @contextmanager
    def _computing(self, outcome: Outcome) -> Iterator[None]:
        with outcome.timing("wait"):
            self._permits.acquire()
        try:
            self._stop_if_cancelled()
            cpu_clock = time.thread_time if self.kernel.threads == 1 else time.process_time
            with outcome.timing("compute_wall"), outcome.timing("compute_cpu", cpu_clock):
                began = time.perf_counter()
                yield
                self.cancelled.wait((self.slowdown - 1) * (time.perf_counter() - began))
        finally:
            self._permits.release()
        self._stop_if_cancelled()

    def _stop_if_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise Cancelled

    def _initial_state(self, region: Region) -> dict[str, np.ndarray]:
        job = self.job
        state = drawn_state(job.recipes, job.seed, job.space.node_ids(region), self.kernel.threads)
        for name in (field.name for field in job.rule.fields if field.name not in state):
            state[name] = staging.read_staged(self.backend, job.layout, name, job.space.coordinates(region))
        return {field.name: state[field.name] for field in job.rule.fields}

    def _carried(self, tallied: bool) -> Timeline:
        """The frames that pieces hold."""
        return self.job.timeline.saved_only if tallied else self.job.timeline

    def _read_tile(
        self, task: Advance, region: Region, measurer: TileMeasurer | None, counter: TileCounter, outcome: Outcome
    ) -> TileData:
        if task.phase == 0:
            data = self.kernel.start(region, self._initial_state(region))
            return measurer.start(data) if measurer else data
        pieces = self.job.tiling.inputs(task.phase, task.tile)
        parts, outcome.costs["bytes_read"] = self.exchange.read(task.source_epoch, task.phase - 1, pieces)
        counter.receive(parts)
        reached = self._carried(bool(measurer)).frames_before(max(part.clock.max() for part in parts))
        data, frames = nodes_only(parts[0]), range(task.first_frame, reached)
        if len(parts) == 1 and isinstance(self.kernel, StencilKernel) and (whole := data.within(frames)):
            data = whole  # no copy, since that kernel only reads it
        else:
            data = data.blank(region.shape, frames)
            for piece, part in zip(pieces, parts, strict=True):
                data.paste(piece.in_target, part, (...,))
        return measurer.receive(data, pieces, parts) if measurer else data

    def _advance(self, task: Advance) -> Outcome:
        job, outcome = self.job, Outcome()
        region = job.tiling.region(task.phase, task.tile)
        measurer = None if task.first_measured is None else TileMeasurer(job, self.kernel, region, task.first_measured)
        counter = TileCounter(job, self.kernel, task.first_frame, task.first_measured)
        with outcome.timing("read"):
            data = self._read_tile(task, region, measurer, counter, outcome)
        with self._computing(outcome):
            if task.coasts:
                data = self.kernel.coast(data)
            else:
                data, outcome.events = counter.kernel.advance(region, data, job.window)
            outcome.at_rest = not outcome.events and self.kernel.is_at_rest(
                data, job.tiling.owned(task.phase, task.tile)
            )
            outcome.counts = counter.counts()
            if measurer:
                outcome.tally = measurer.measure(data, job.tiling.owned(task.phase, task.tile))
        with outcome.timing("write"):
            pieces = job.tiling.outputs(task.phase, task.tile)
            parts = (
                (piece, measurer.send(piece) if measurer else data.cut(piece.in_source, job.timeline.marks))
                for piece in pieces
            )
            parts = ((piece, carrying(outcome.counts, piece, part)) for piece, part in parts)
            for piece, size in zip(pieces, self.exchange.write(task.epoch, task.phase, parts), strict=True):
                outcome.sent[piece.target] = outcome.sent.get(piece.target, 0) + size
            outcome.costs["bytes_written"] = sum(outcome.sent.values())
            outcome.horizon = self._horizon(data.clock[job.tiling.owned(task.phase, task.tile)])
        return outcome

    def _horizon(self, clock: np.ndarray) -> Horizon:
        """A few rows at a time, so that its several passes stay in the cache."""
        timeline, rows, parts = self.job.timeline, max(_CACHED_NODES * len(clock) // clock.size, 1), []
        for first in range(0, len(clock), rows):
            times = np.array(timeline.reported(clock[first : first + rows]), float).ravel()
            least, mean, scale = times.min(), times.mean(), timeline.dt or 1.0
            times -= mean
            squares = np.square(times, out=times).sum() * scale**2
            parts.append(Horizon(times.size, float(least), float(mean * scale), float(squares)))
        return parts[0] if len(parts) == 1 else Horizon.merged(parts)

    def _read_regions(self, task: Publish, regions: list[Region], outcome: Outcome) -> list[TileData]:
        """Each piece is read once, however many of the regions it meets. Of the state, only constants are kept."""
        tiling, fields, regions_data = self.job.tiling, self.job.rule.fields, list[TileData]()
        pieces: dict[tuple[int, int], tuple[Piece, list[tuple[int, Where, Where]]]] = {}
        for number, region in enumerate(regions):
            for piece, within, place in tiling.covering(task.phase, region):
                pieces.setdefault((piece.source, piece.slot), (piece, []))[1].append((number, within, place))
        wanted, at_once, largest = list(pieces.values()), 1, 1
        outcome.costs["bytes_read"] = 0
        while wanted:
            batch, wanted = wanted[:at_once], wanted[at_once:]
            parts, size = self.exchange.read(task.epoch, task.phase, [piece for piece, _ in batch])
            outcome.costs["bytes_read"] += size
            largest = max(largest, size // len(batch))
            at_once = max(min(_BYTES_AT_ONCE // largest, 4 * at_once, _PIECES_AT_ONCE), 1)
            constants = {each.name: parts[0].state[each.name] for each in fields if each.constant and task.frames}
            like = replace(parts[0], state=constants, frames=parts[0].frames if task.frames else {})
            regions_data = regions_data or [like.blank(region.shape, task.frames) for region in regions]
            for (_, places), part in zip(batch, parts, strict=True):
                for number, within, place in places:
                    regions_data[number].paste(place, part, within)
        return regions_data

    def _publish(self, task: Publish) -> Outcome:
        job, outcome = self.job, Outcome()
        measured = range(0) if task.tallied else job.timeline.measured_among(task.frames)
        around = published_regions(job, task)
        with outcome.timing("read"):
            regions_data = self._read_regions(task, [region for region, _ in around], outcome)
        parts = list(zip(task.chunks, around, regions_data, strict=True))
        for chunk, (region, core), data in parts if measured else ():
            with outcome.timing("compute_wall"), outcome.timing("compute_cpu", time.thread_time):
                self._measure(measured, chunk, region, core, data, outcome)
        with outcome.timing("write"):
            encoded = (
                (job.layout.arrays[name].key(index), job.layout.arrays[name].encode(values))
                for chunk, (_, core), data in parts
                for name, index, values in self._values(task, chunk, data, core, outcome)
            )
            outcome.costs["bytes_written"] = self._dataset.put_in_batches(encoded, self._stop_if_cancelled)
        return outcome

    def _move(self, task: Copy | Drop | Ping) -> Outcome:
        outcome, near = Outcome(), self.exchange
        assert isinstance(near, NearExchange)
        if isinstance(task, Ping):
            self._stop_if_cancelled()
            self._dataset.confirm()
        elif isinstance(task, Drop):
            delete_phase(near.backend, task.source_epoch, task.phase)
        else:
            upward, inputs = task.batch.upward, partial(self.job.tiling.inputs, task.phase + 1)
            pieces = [each for source, target in task.batch.parcels for each in inputs(target) if each.source == source]
            with outcome.timing("write" if upward else "read"):
                size = near.copy(task.source_epoch, task.phase, pieces, upward, self._stop_if_cancelled)
            outcome.costs["bytes_written" if upward else "bytes_read"] = size
        return outcome

    def _measure(
        self, measured: range, chunk: Chunk, region: Region, core: Where, data: TileData, outcome: Outcome
    ) -> None:
        """Take one chunk's share of some measurements from whole frames."""
        job, span = self.job, slice(measured.start, measured.stop)
        rows, times = job.timeline.measured_frames[span] - data.first_frame, job.timeline.measured_times[span]
        if job.rule.observables:
            laid = self.kernel.lay_out(region, data.state | {name: stack[0] for name, stack in data.frames.items()})
            outcome.sums[chunk] = ordered_sums(self.kernel.compiler, laid, core, data.frames, rows, times)
        columns = np.zeros((len(rows), whole_width(job)), np.int64)
        put_census(job, columns, data, core, rows)
        for probe, at in probes_in(job, region, core):
            series = {name: stack[(slice(None), *core)][(rows, *at)] for name, stack in data.frames.items()}
            put_probe(job, columns, probe, series)
        if columns.size:
            outcome.probed = columns if outcome.probed is None else outcome.probed + columns

    def _values(self, task: Publish, chunk: Chunk, data: TileData, core: Where, outcome: Outcome) -> Iterable[Any]:
        """What the worker writes itself. Rows that share a chunk go into `outcome`."""
        carried = self._carried(task.tallied)
        saved = carried.saved_among(task.frames)
        kept = (
            slice(None) if saved == task.frames else carried.saved_frames[saved.start : saved.stop] - data.first_frame
        )
        stacks = {name: (saved, stack[(kept, *core)]) for name, stack in data.frames.items()}
        if task.surface is not None:
            surface = self.job.timeline.to_time(self.job.timeline.reported(data.clock[core]))
            stacks["lst"] = (range(task.surface, task.surface + 1), surface[None])
        for name, (rows, stack) in stacks.items():
            if self.job.layout.small:
                outcome.rows[name] = stack.copy()
            else:
                yield from ((name, (row, *chunk), stack[i : i + 1]) for i, row in enumerate(rows))
        if task.frames.start == 0 and task.frames:
            constants = (spec.name for spec in self.job.rule.fields if spec.constant)
            yield from ((name, chunk, data.state[name][core]) for name in constants)
