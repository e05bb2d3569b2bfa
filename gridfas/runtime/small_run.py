"""A small run from start to end as one task, with no store. Its result is its curves."""

import hashlib
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gridfas.errors import RunError
from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.tiling import Region, Where
from gridfas.inputs.initial.recipes import drawn_state
from gridfas.kernels.base import Kernel, State
from gridfas.kernels.measuring.observe import ordered_sums
from gridfas.kernels.tile_data import TileData
from gridfas.planning.job import Job
from gridfas.planning.setup import Setup
from gridfas.recording.counts import TileCounter, count_rows
from gridfas.recording.tallying import observable_rows, probes_in, put_census, whole_rows, whole_width
from gridfas.store.layout import MEASURED, probed_name

MAX_NODES = 2**18  # well within one chunk, whose order of summation a whole run keeps
_STATES_COMPARED = 64


def compared_states(count: int) -> list[int]:
    """Which of `count` saved states get a digest, by which runs that must agree are compared."""
    return sorted({*range(min(count, _STATES_COMPARED)), count - 1})


def state_digest(parts: Iterable[np.ndarray]) -> str:
    """A digest of one state, from its fields in the order of their names, each chunk by chunk."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Finished:
    """What a whole run gives.

    Attributes:
        rows: The arrays that its dataset would have along `time` and `measured`, but for the states.
        states: The digests of the compared states, by time.
        events: The events that it did.
        windows: How often it paused to measure.
        seconds: Its wall time.
        kernel_cpu: The CPU seconds of its kernel.
    """

    rows: dict[str, np.ndarray]
    states: dict[float, str]
    events: int
    windows: int
    seconds: float
    kernel_cpu: float


@dataclass(frozen=True)
class WholeRun:
    """A job of one tile, with all that it would otherwise read from its store.

    A graph's tile has its nodes in an order that suits the kernel, and its dataset has them in the order of their ids.
    Initial values come in the dataset's order, and sums and digests must follow it to have the bits of a stored run.

    Attributes:
        job: The run.
        region: Its one tile.
        given: The initial fields that have no recipe, in the tile's order.
        chunk: The same nodes, in the dataset's order.
        in_dataset_order: Indexes an array of the tile so that it is in the dataset's order.
    """

    job: Job
    region: Region
    given: State
    chunk: Region
    in_dataset_order: Where

    @classmethod
    def of(cls, setup: Setup) -> "WholeRun":
        """Make the whole run of a checked workflow that is one tile of at most MAX_NODES."""
        load = setup.workload(1)
        job = setup.job(load, "")
        region = load.tiling.region(0, 0)
        (index,) = job.layout.chunks()
        box = job.layout.box(index)
        given = {source.field.name: source.read(box) for source in setup.sources}
        if not isinstance(region, Subgraph):
            return cls(job, region, given, region, box.slices)
        job = replace(job, node_ids=setup.domain.network.ids)  # type: ignore[attr-defined]
        given = {name: values[region.nodes] for name, values in given.items()}
        chunk, _ = load.tiling.space.around(box, job.rule.reach)  # type: ignore[attr-defined]
        return cls(job, region, given, chunk, (np.argsort(region.nodes),))

    def kernel(self) -> Kernel:
        """A kernel whose `compile` makes what `run` will call."""
        return replace(self.job, timeline=self.job.timeline.saved_only).kernel()

    def run(self) -> Finished:
        """Do the run, in this thread. Raises RunError as a run with a store would."""
        counter = TileCounter(self.job, self.job.kernel())
        job, timeline, kernel = self.job, self.job.timeline, counter.kernel
        began = time.perf_counter()
        data = kernel.start(
            self.region, drawn_state(job.recipes, job.seed, job.space.node_ids(self.region)) | self.given
        )
        parts, states, events, windows, kernel_cpu = defaultdict(list), dict[float, str](), 0, 0, 0.0
        while data.first_frame < len(timeline.times):
            cpu_before, earliest = time.thread_time(), data.clock.min()
            data, fired = kernel.advance(self.region, data, job.window)
            events, windows, kernel_cpu = events + fired, windows + 1, kernel_cpu + time.thread_time() - cpu_before
            final = range(data.first_frame, timeline.frames_before(data.clock.min()))
            if not (fired or final or data.clock.min() > earliest):
                raise RunError("The run stopped advancing: no node could fire. Report this as a bug.")
            for name, values in self._measure(kernel, data, final).items():
                parts[name].append(values)
            states |= self._digests(data, final)
            data = data.cut((...,), timeline.marks)
            frames = {name: stack[len(final) :] for name, stack in data.frames.items()}
            data = TileData(data.clock, data.state, frames, final.stop)
        rows = {name: np.concatenate(values) for name, values in parts.items()}
        if counts := counter.counts():
            rows |= count_rows(job, [counts], range(len(timeline.measured_times)))
        rows = {"time": timeline.saved_times, MEASURED: timeline.measured_times} | rows
        return Finished(rows, states, events, windows, time.perf_counter() - began, kernel_cpu)

    def _measure(self, kernel: Kernel, data: TileData, final: range) -> dict[str, np.ndarray]:
        job, measured = self.job, self.job.timeline.measured_among(final)
        span, rows = slice(measured.start, measured.stop), {}
        wanted = job.timeline.measured_frames[span] - data.first_frame
        if job.rule.observables:
            ordered = data.cut(self.in_dataset_order, job.timeline.marks)
            laid = kernel.lay_out(self.chunk, ordered.state)
            times = job.timeline.measured_times[span]
            rows = observable_rows(job, ordered_sums(kernel.compiler, laid, (), ordered.frames, wanted, times))
        if job.rule.species:
            put_census(job, columns := np.zeros((len(wanted), whole_width(job)), np.int64), data, (), wanted)
            rows |= whole_rows(job, columns)
        places = [at for _, at in sorted(probes_in(job, self.region))]
        for name, stack in data.frames.items() if places else ():
            rows[probed_name(name)] = np.stack([stack[(wanted, *at)] for at in places], axis=1)
        return rows

    def _digests(self, data: TileData, final: range) -> dict[float, str]:
        timeline = self.job.timeline
        saved, names = timeline.saved_among(final), sorted(data.frames)
        return {
            float(timeline.saved_times[number]): state_digest(
                data.frames[name][timeline.saved_frames[number] - data.first_frame][self.in_dataset_order]
                for name in names
            )
            for number in compared_states(len(timeline.saved_times))
            if names and number in saved
        }
