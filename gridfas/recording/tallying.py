"""Measure a tile inside the task that advances it, so that no frame need travel for the sake of a measurement.

A node can be measured at a time once it and the nodes around it have reached that time. So each node counts the
measurements that it has been through, and carries only its *backlog*: its values in the few frames that a node nearby
has yet to be measured in. A tile adds its nodes to a *tally*, which one of its pieces takes on to the next phase. The
driver adds up the tallies of a phase, and a checkpoint needs nothing but its pieces.
"""

from dataclasses import dataclass, replace

import numpy as np
from numcodecs import Zstd

from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.tiling import Piece, Region, Space, Where
from gridfas.kernels.base import Kernel
from gridfas.kernels.measuring import backlog
from gridfas.kernels.measuring.backlog import Spans
from gridfas.kernels.tile_data import TileData
from gridfas.recording.recorder import NOTE, Sample
from gridfas.recording.recorders import Recorders

# The notes in a piece. Checkpoints hold them, so their names and forms stay.
_COUNTS = NOTE + "counts"  # for each node, its count of measurements and where its backlog begins
_SPAN = NOTE + "span"  # the first measurement in the tally, and how many the whole run has
_TALLY = NOTE + "tally"
_BACKLOG = NOTE + "backlog/"  # followed by the name of a field

_STRETCH = 64  # nodes of a lattice's row that are measured in step, so that the loop over them vectorises
_ZSTD = Zstd(1)


@dataclass(frozen=True)
class Tally:
    """What some nodes add to some consecutive measurements.

    Attributes:
        first: The number of the first measurement.
        values: Whole numbers, with a row for each measurement and the columns of `Recorders.tally`.
        reached: How many measurements all of the tile's own nodes have been through.
    """

    first: int
    values: np.ndarray
    reached: int = 0

    @property
    def stop(self) -> int:
        """The number of the measurement after the last."""
        return self.first + len(self.values)


def summed(tallies: list[Tally], measured: range, width: int) -> np.ndarray:
    """Add up what the tallies hold for the measurements whose numbers are in `measured`."""
    totals = np.zeros((len(measured), width), np.int64)
    for tally in tallies:
        low = max(measured.start, tally.first)
        high = min(measured.stop, tally.stop)
        if high > low:
            overlap = tally.values[low - tally.first : high - tally.first]
            totals[low - measured.start : high - measured.start] += overlap
    return totals


class TileTallier:
    """Measures the tile of one task.

    The frames that pieces hold are the saved states alone, while the kernel fills every frame, measured ones too.
    This class converts between the two. Call `start` or `receive`, advance the data that it returns, call `measure`,
    and then `send` for each piece.

    Args:
        recorders: The run's recorders.
        kernel: The run's kernel.
        space: The lattice or the graph.
        region: The tile's nodes.
        first_measured: The first measurement that no earlier phase has completed.
    """

    def __init__(self, recorders: Recorders, kernel: Kernel, space: Space, region: Region, first_measured: int) -> None:
        self._recorders = recorders
        self._kernel = kernel
        self._space = space
        self._region = region
        self._first_measured = first_measured
        self._timeline = kernel.timeline
        # The clock value of each measurement.
        self._marks = self._timeline.marks[self._timeline.measured_frames]
        # For each node, how many measurements it has been through, and at which its backlog begins and ends.
        self._done = np.zeros(region.shape, np.int32)
        self._backlog_first = np.zeros(region.shape, np.int32)
        self._backlog_stop = self._done
        self._received: list[Tally] = []

    def _measured_frames(self, data: TileData) -> np.ndarray:
        """Return the index of each measurement in the stacks of `data.frames`."""
        return self._timeline.measured_frames - data.first_frame

    def start(self, data: TileData) -> TileData:
        """Take a tile that the kernel has just started, and return it as it is."""
        no_frames = {name: stack[:0] for name, stack in data.frames.items()}
        self._saved = replace(data, frames=no_frames)
        return data

    def receive(self, saved: TileData, pieces: list[Piece], parts: list[TileData]) -> TileData:
        """Take over the backlogs and tallies in a tile's pieces, and return the tile with all the frames it needs.

        Args:
            saved: The tile as it was put together from its pieces, whose frames are saved states.
            pieces: The pieces that it came from.
            parts: The data of each piece.
        """
        self._saved = saved
        for piece, part in zip(pieces, parts, strict=True):
            counts = _decompressed(part.state[_COUNTS], self._done.dtype)
            done, backlog_first = counts.reshape(2, *part.clock.shape)
            self._done[piece.in_target] = done
            self._backlog_first[piece.in_target] = backlog_first
            first_measured, _ = part.state[_SPAN]
            self._received.append(Tally(int(first_measured), part.state[_TALLY]))

        span = self._needed_frames(saved.clock)
        shape = (len(span), *saved.clock.shape)
        frames = {name: np.zeros(shape, stack.dtype) for name, stack in saved.frames.items()}
        data = TileData(saved.clock, saved.state, frames, span.start)
        for piece, part in zip(pieces, parts, strict=True):
            self._unpack_backlog(data, piece.in_target, part)
        self._fill_in_saved_states(data, span)
        return data

    def _needed_frames(self, clock: np.ndarray) -> range:
        """Return the frames from the oldest that is in a backlog or still filling, to the newest that a node has."""
        timeline = self._timeline
        first = timeline.frames_before(clock.min())
        oldest_in_a_backlog = self._backlog_first.min()
        if oldest_in_a_backlog < len(timeline.measured_frames):
            first = min(first, int(timeline.measured_frames[oldest_in_a_backlog]))
        return range(first, timeline.frames_before(clock.max()))

    def _unpack_backlog(self, data: TileData, where: Where, part: TileData) -> None:
        """Copy the backlog of one piece into the tile's frames, in which the piece's nodes lie at `where`.

        If the run has been extended, the new measurements that a node's clock has passed already get its present state.
        """
        frames = self._measured_frames(data)
        passed = backlog.passed(self._marks, part.clock)
        _, measurements_when_sent = part.state[_SPAN]
        packed = np.minimum(passed, np.int32(measurements_when_sent))
        # A run that was extended has new measurements, and some nodes' clocks may have passed them already.
        is_extended = (passed > packed).any()
        for name, stack in data.frames.items():
            values = _decompressed(part.state[_BACKLOG + name], stack.dtype)
            backlog.unpack(stack, where, frames, Spans(self._backlog_first[where], packed), values)
            if is_extended:
                unchanged = np.repeat(part.state[name].ravel(), (passed - packed).ravel())
                backlog.unpack(stack, where, frames, Spans(packed, passed), unchanged)

    def _fill_in_saved_states(self, data: TileData, span: range) -> None:
        """Copy the saved states that the pieces brought into their places among all frames."""
        saved = self._saved
        for number in self._timeline.saved_among(span):
            if number < saved.first_frame:
                continue
            frame = self._timeline.saved_frames[number] - span.start
            for name, stack in data.frames.items():
                stack[frame] = saved.frames[name][number - saved.first_frame]

    def measure(self, data: TileData, owned: Where) -> Tally:
        """Measure each node of the advanced tile as far as it can be, and return the tile's tally.

        Args:
            data: The tile, as the kernel returned it.
            owned: The part of it that is in no other tile.

        Raises:
            Inexact: If an observable has a value whose sum would depend on the order of the nodes.
        """
        self._advanced = self._with_all_frames(data)
        done_before = self._done
        self._move_counts_on(data.clock)

        tallies = self._received + self._new_tallies(done_before)
        stop = max([int(self._done.max()), *(tally.stop for tally in self._received)])
        totals = summed(tallies, range(self._first_measured, stop), self._recorders.width)
        self._tally = Tally(self._first_measured, totals, reached=int(self._done[owned].min()))
        self._saved = self._with_saved_states_only(self._advanced)
        return self._tally

    def _with_all_frames(self, data: TileData) -> TileData:
        """Return the tile with every frame that any of its nodes has reached.

        A serial kernel stops at the frames that all nodes have passed. In later ones, nodes keep their state.
        """
        span = range(data.first_frame, self._timeline.frames_before(data.clock.max()))
        if not data.frames or data.frame_count >= len(span):
            return data
        whole = data.blank(data.clock.shape, span)
        whole.paste((...,), data, (...,))
        return whole

    def _move_counts_on(self, clock: np.ndarray) -> None:
        """Update, from the new clocks, how many measurements each node has been through and where its backlog lies.

        A free node moves on to the last measurement that it and all the nodes nearby have passed. Nothing is measured
        here: `_new_tallies` does that for the measurements in between.
        """
        kernel = self._kernel
        region = self._region
        self._backlog_stop = backlog.passed(self._marks, clock)
        is_free = kernel.free_nodes(region)

        passed_by_all_nearby = kernel.least_nearby(region, self._backlog_stop)
        # Frozen nodes are not measured here, and must not hold back the others in their stretch.
        due = np.where(is_free, passed_by_all_nearby, np.int32(len(self._marks)))
        if isinstance(region, Box):
            first_column = region.start[-1] % self._space.shape[-1]
            due = _least_of_stretches(due, first_column)
        self._done = np.where(is_free, np.maximum(due, self._done), self._done)

        # A frozen node keeps its whole backlog: nodes of another tile may read it, and their counts are not known here.
        done_by_all_nearby = kernel.least_nearby(region, self._done)
        still_needed = np.maximum(done_by_all_nearby, self._backlog_first)
        self._backlog_first = np.where(is_free, still_needed, self._backlog_first)

    def _new_tallies(self, done_before: np.ndarray) -> list[Tally]:
        """Take the measurements that each node has moved through since `done_before`, and return their tally.

        The list has that one tally, or is empty if no node has moved on.
        """
        moved = self._done > done_before
        if not moved.any():
            return []
        low = int(done_before[moved].min())
        high = int(self._done[moved].max())
        # A node that has not moved may lie outside these measurements, and gets an empty span at their edge.
        spans = Spans(
            first=np.clip(done_before - np.int32(low), 0, high - low),
            stop=np.clip(self._done - np.int32(low), 0, high - low),
        )
        sample = Sample(
            self._kernel,
            self._space,
            self._region,
            self._advanced,
            part=(),
            frames=self._measured_frames(self._advanced)[low:high],
            times=self._timeline.measured_times[low:high],
            spans=spans,
        )
        return [Tally(low, self._recorders.tally(sample))]

    def _with_saved_states_only(self, data: TileData) -> TileData:
        """Return the advanced tile with only those frames that are saved states."""
        received = self._saved
        span = range(data.first_frame, self._timeline.frames_before(data.clock.max()))
        in_span = self._timeline.saved_among(span)
        # Saved states from before the span were not handed to the kernel, but may still have to travel on.
        earlier = max(in_span.start - received.first_frame, 0)
        first = max(in_span.start, received.first_frame)
        picked = self._timeline.saved_frames[first : in_span.stop] - data.first_frame
        frames = {}
        for name, stack in data.frames.items():
            frames[name] = np.concatenate([received.frames[name][:earlier], stack[picked]])
        return TileData(data.clock, data.state, frames, received.first_frame)

    def send(self, piece: Piece) -> TileData:
        """Return the data of one piece of the measured tile, with its nodes' backlog. The first piece has the tally."""
        where = piece.in_source
        part = self._saved.cut(where, self._timeline.saved_only.marks)
        spans = Spans(self._backlog_first[where], self._backlog_stop[where])
        part.state[_COUNTS] = _compressed(np.stack([self._done[where], spans.first]))
        part.state[_SPAN] = np.array([self._tally.first, len(self._marks)])
        part.state[_TALLY] = self._tally.values if piece.slot == 0 else self._tally.values[:0]
        frames = self._measured_frames(self._advanced)
        for name, stack in self._advanced.frames.items():
            part.state[_BACKLOG + name] = _compressed(backlog.pack(stack, where, frames, spans))
        return part


def _compressed(values: np.ndarray) -> np.ndarray:
    """Return the values as compressed bytes, which are the same on every machine."""
    if not values.size:
        return np.zeros(0, np.uint8)
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return np.frombuffer(_ZSTD.encode(little_endian), np.uint8)


def _decompressed(compressed: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the flat array that `_compressed` was given."""
    raw = _ZSTD.decode(compressed) if compressed.size else b""
    return np.frombuffer(raw, dtype.newbyteorder("<"))


def _least_of_stretches(values: np.ndarray, first_column: int) -> np.ndarray:
    """Replace each value by the least in its stretch of the row. Stretches lie at the same columns in every tiling."""
    length = values.shape[-1]
    aligned_starts = np.arange(-first_column % _STRETCH, length, _STRETCH)
    starts = np.union1d(0, aligned_starts)
    least = np.minimum.reduceat(values, starts, axis=-1)
    return np.repeat(least, np.diff(starts, append=length), axis=-1)
