"""Measure observables and probes inside the task that advances a tile, so that no frame need travel for them.

A node can be measured at a time once it and the nodes around it have reached that time. So each node counts the
measurements that it has been through, and carries only its backlog: its values in the few frames that a node nearby
has yet to be measured in. A tile adds its share to a tally, which one of its pieces takes on to the next phase. The
driver adds up the tallies of a phase, and a checkpoint needs nothing but its pieces.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numcodecs import Zstd

from gridfas.geometry.tiling import Piece, Region, Where
from gridfas.kernels.base import Kernel
from gridfas.kernels.measuring import backlog
from gridfas.kernels.measuring.census import census
from gridfas.kernels.measuring.tally import UNIT, Runs, exact_sums
from gridfas.kernels.tile_data import TileData
from gridfas.planning.job import Job
from gridfas.rules.rule import STATE
from gridfas.store.layout import COVERAGE, probed_name

_OWN = "measuring/"  # begins the names of a piece's arrays that are not by node. No field has a slash in its name.
_COUNTS, _SPAN, _TALLY, _BACKLOG = (_OWN + name for name in ("counts", "span", "tally", "backlog/"))
_STRETCH = 64  # nodes of a lattice's row that are measured in step, so that the loop over them vectorises
_ZSTD = Zstd(1)

Spans = tuple[np.ndarray, np.ndarray]
"""For each node, its first measurement and the one after its last."""


@dataclass(frozen=True)
class Tally:
    """What some nodes add to the measurements from number `first` on.

    Attributes:
        first: The measurement of the first row.
        values: Whole numbers. There is a column for each observable, in fixed point, and then `whole_width`.
        reached: How many measurements all of the tile's own nodes have been through.
    """

    first: int
    values: np.ndarray
    reached: int = 0

    def add_to(self, totals: np.ndarray, first: int) -> None:
        """Add the rows that overlap `totals`, which begins with measurement `first`."""
        low, high = max(first, self.first), min(first + len(totals), self.first + len(self.values))
        if high > low:
            totals[low - first : high - first] += self.values[low - self.first : high - self.first]


def tally_width(job: Job) -> int:
    """The number of columns in a tally."""
    return len(job.rule.observables) + whole_width(job)


def whole_width(job: Job) -> int:
    """The number of columns for the probes and, after those, for the census of species."""
    census = math.prod(job.layout.arrays[COVERAGE].fixed_shape) if job.rule.species else 0
    return len(job.rule.changing) * len(job.probes) + census


def put_census(
    job: Job, columns: np.ndarray, data: TileData, where: Where, rows: np.ndarray, spans: Spans | None = None
) -> None:
    """Write the census of the nodes at `where` in the frames `rows`: in all of them, or in each node's own span."""
    if job.rule.species and len(rows):
        species, nodes = len(job.rule.species), data.clock[where].shape
        kinds = math.prod(job.layout.arrays[COVERAGE].fixed_shape)
        spans = spans or (np.zeros(nodes, np.int32), np.full(nodes, len(rows), np.int32))
        columns[:, -kinds:] = census(data.frames[STATE], where, rows, *spans, (species, kinds // species))


def probes_in(job: Job, region: Region, part: Where = ()) -> list[tuple[int, tuple[int, ...]]]:
    """The number of each probe that lies in `part` of a region, and its place in that part."""
    if not job.probes:
        return []
    ids = job.space.node_ids(region)[part].astype(np.int64)
    places = np.argwhere(np.isin(ids, job.probes)).tolist()
    return [(n, tuple(at)) for at in places for n in np.flatnonzero(np.equal(job.probes, ids[tuple(at)])).tolist()]


def put_probe(job: Job, columns: np.ndarray, probe: int, series: dict[str, np.ndarray]) -> None:
    """Write the bits of one probe's values into the probes' columns. Adding zeros to bits changes no value."""
    for slot, field in enumerate(job.rule.changing):
        columns[:, slot * len(job.probes) + probe] = series[field.name].view(f"i{field.dtype.itemsize}")


def probe_rows(job: Job, columns: np.ndarray) -> dict[str, np.ndarray]:
    """The dataset's rows for the probes, from their columns."""
    count = len(job.probes)
    return {
        probed_name(field.name): columns[:, slot * count : (slot + 1) * count]
        .astype(f"i{field.dtype.itemsize}")
        .view(field.dtype)
        for slot, field in enumerate(job.rule.changing if count else ())
    }


def whole_rows(job: Job, columns: np.ndarray) -> dict[str, np.ndarray]:
    """The dataset's rows for the probes and the coverages, from their columns."""
    if not job.rule.species:
        return probe_rows(job, columns)
    shape = job.layout.arrays[COVERAGE].fixed_shape
    nodes = columns[:, -math.prod(shape) :].reshape(-1, *shape)
    return probe_rows(job, columns) | {COVERAGE: nodes / (job.space.size // math.prod(shape[1:]))}


def observable_rows(job: Job, sums: np.ndarray) -> dict[str, np.ndarray]:
    """The dataset's rows for the observables, from their sums over all nodes."""
    return dict(zip(job.rule.observables, (sums / job.space.size).T, strict=True))


def tallied_rows(job: Job, tallies: list[Tally], measured: range) -> dict[str, np.ndarray]:
    """The dataset's rows for some measurements, from the tallies of a whole phase."""
    totals, count = np.zeros((len(measured), tally_width(job)), np.int64), len(job.rule.observables)
    for tally in tallies:
        tally.add_to(totals, measured.start)
    return observable_rows(job, totals[:, :count] * UNIT) | whole_rows(job, totals[:, count:])


def nodes_only(piece: TileData) -> TileData:
    """A piece without what it carries for measuring."""
    return replace(piece, state={name: each for name, each in piece.state.items() if not name.startswith(_OWN)})


def _squeezed(values: np.ndarray) -> np.ndarray:
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return np.frombuffer(_ZSTD.encode(little) if values.size else b"", np.uint8)


def _unsqueezed(raw: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.frombuffer(_ZSTD.decode(raw) if raw.size else b"", dtype.newbyteorder("<"))


def _least_of_stretches(values: np.ndarray, column: int) -> np.ndarray:
    """The least value in each stretch of a row. Stretches begin at the same columns in every tiling."""
    starts = np.union1d(0, np.arange(-column % _STRETCH, values.shape[-1], _STRETCH))
    return np.repeat(np.minimum.reduceat(values, starts, axis=-1), np.diff(starts, append=values.shape[-1]), axis=-1)


class TileMeasurer:
    """The measuring of one task. Pieces hold saved states as their frames; the kernel fills every frame.

    Call `start` or `receive`, advance the data that it returns, then call `measure`, and `send` for each piece.
    """

    def __init__(self, job: Job, kernel: Kernel, region: Region, first_measured: int) -> None:
        self.job, self.kernel, self.region, self.timeline = job, kernel, region, job.timeline
        self._first_measured = first_measured  # earlier ones are final in an earlier phase
        self._marks = self.timeline.marks[self.timeline.measured_frames]
        self._done = np.zeros(region.shape, np.int32)  # the measurements that each node has been through
        self._kept = np.zeros(region.shape, np.int32)  # where its backlog begins
        self._reached = self._done  # and where that ends
        self._tallies: list[Tally] = []

    def _rows(self, data: TileData) -> np.ndarray:
        """Where each measurement lies in the data's frames."""
        return self.timeline.measured_frames - data.first_frame

    def start(self, data: TileData) -> TileData:
        """Begin with a tile that the kernel has just started."""
        self._saved = replace(data, frames={name: stack[:0] for name, stack in data.frames.items()})
        return data

    def receive(self, saved: TileData, pieces: list[Piece], parts: list[TileData]) -> TileData:
        """The tile with the frames that its kernel needs, from the tile with its `saved` states and its pieces."""
        timeline, self._saved = self.timeline, saved
        for piece, part in zip(pieces, parts, strict=True):
            counts = _unsqueezed(part.state[_COUNTS], self._done.dtype).reshape(2, *part.clock.shape)
            self._done[piece.in_target], self._kept[piece.in_target] = counts
            self._tallies.append(Tally(int(part.state[_SPAN][0]), part.state[_TALLY]))
        needed = timeline.measured_frames[self._kept.min() :][:1].tolist()
        first = min([*needed, timeline.frames_before(saved.clock.min())])
        span = range(first, timeline.frames_before(saved.clock.max()))
        frames = {name: np.zeros((len(span), *saved.clock.shape), each.dtype) for name, each in saved.frames.items()}
        data = TileData(saved.clock, saved.state, frames, first)
        for piece, part in zip(pieces, parts, strict=True):
            self._unpack(data, piece.in_target, part)
        for number in timeline.saved_among(span):
            for name, stack in frames.items() if number >= saved.first_frame else ():
                stack[timeline.saved_frames[number] - first] = saved.frames[name][number - saved.first_frame]
        return data

    def _unpack(self, data: TileData, where: Where, part: TileData) -> None:
        rows, passed = self._rows(data), backlog.passed(self._marks, part.clock)
        packed = np.minimum(passed, np.int32(part.state[_SPAN][1]))
        for name, stack in data.frames.items():
            values = _unsqueezed(part.state[_BACKLOG + name], stack.dtype)
            backlog.unpack(stack, where, rows, self._kept[where], packed, values)
            if (passed > packed).any():  # the run was extended, to times that these nodes had already passed
                unchanged = np.repeat(part.state[name].ravel(), (passed - packed).ravel())
                backlog.unpack(stack, where, rows, packed, passed, unchanged)

    def measure(self, data: TileData, owned: Where) -> Tally:
        """Measure the nodes of the advanced tile as far as they can be. Raises `Inexact` as `exact_sums` does."""
        kernel, region, before = self.kernel, self.region, self._done
        data = self._advanced = self._with_all_frames(data)
        self._reached, free = backlog.passed(self._marks, data.clock), kernel.free_nodes(region)
        due = np.where(free, kernel.least_nearby(region, self._reached), np.int32(len(self._marks)))
        if (start := getattr(region, "start", None)) is not None:
            due = _least_of_stretches(due, start[-1] % self.job.space.shape[len(start) - 1])
        self._done = np.where(free, np.maximum(due, before), before)
        # A frozen node may be read by nodes of another tile, whose counts are not known here.
        self._kept = np.where(free, np.maximum(kernel.least_nearby(region, self._done), self._kept), self._kept)
        last = max([int(self._done.max()), *(each.first + len(each.values) for each in self._tallies)])
        totals = np.zeros((max(last - self._first_measured, 0), tally_width(self.job)), np.int64)
        for tally in (*self._tallies, *self._fresh(data, before)):
            tally.add_to(totals, self._first_measured)
        self._tally = Tally(self._first_measured, totals, int(self._done[owned].min()))
        self._saved = self._saved_states(data)
        return self._tally

    def _with_all_frames(self, data: TileData) -> TileData:
        """A serial kernel stops at the frames that every node has passed. In later ones, nodes keep their state."""
        span = range(data.first_frame, self.timeline.frames_before(data.clock.max()))
        if not data.frames or data.frame_count >= len(span):
            return data
        whole = data.blank(data.clock.shape, span)
        whole.paste((...,), data, (...,))
        return whole

    def _fresh(self, data: TileData, before: np.ndarray) -> list[Tally]:
        """What the nodes add between the counts that they had and those that they have now."""
        job, after, moved = self.job, self._done, self._done > before
        if not moved.any():
            return []
        low, high, count = int(before[moved].min()), int(after[moved].max()), len(job.rule.observables)
        rows, values = self._rows(data), np.zeros((high - low, tally_width(job)), np.int64)
        if count:
            laid, times = self.kernel.lay_out(self.region, data.state), self.timeline.measured_times[low:high]
            runs = Runs.of(laid, before - np.int32(low), after - np.int32(low))
            values[:, :count] = exact_sums(
                self.kernel.compiler, laid, runs, data.frames, rows[low:high], times, job.space.size
            )
        for probe, at in probes_in(job, self.region):
            if moved[at]:
                series = {name: stack[(rows[before[at] : after[at]], *at)] for name, stack in data.frames.items()}
                put_probe(job, values[before[at] - low : after[at] - low, count:], probe, series)
        if job.rule.species:
            put_census(job, values, data, (), rows[low:high], (before - np.int32(low), after - np.int32(low)))
        return [Tally(low, values)]

    def _saved_states(self, data: TileData) -> TileData:
        """The advanced tile with only the frames that are saved states."""
        first, span = self._saved.first_frame, range(data.first_frame, self.timeline.frames_before(data.clock.max()))
        among = self.timeline.saved_among(span)
        rows = self.timeline.saved_frames[max(among.start, first) : among.stop] - data.first_frame
        frames = {
            name: np.concatenate([self._saved.frames[name][: max(among.start - first, 0)], stack[rows]])
            for name, stack in data.frames.items()
        }
        return TileData(data.clock, data.state, frames, first)

    def send(self, piece: Piece) -> TileData:
        """One piece of the measured tile."""
        where, part = piece.in_source, self._saved.cut(piece.in_source, self.timeline.saved_only.marks)
        data, kept, reached = self._advanced, self._kept[where], self._reached[where]
        part.state[_COUNTS] = _squeezed(np.stack([self._done[where], kept]))
        part.state[_SPAN] = np.array([self._tally.first, len(self._marks)])
        part.state[_TALLY] = self._tally.values[: None if piece.slot == 0 else 0]
        for name, stack in data.frames.items():
            part.state[_BACKLOG + name] = _squeezed(backlog.pack(stack, where, self._rows(data), kept, reached))
        return part
