"""Turn results that arrive in any order into whole phases, in order, and those into rows of the dataset."""

import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gridfas.errors import RunError
from gridfas.kernels.measuring.tally import can_tally
from gridfas.planning.job import Job
from gridfas.recording.recorder import Rows
from gridfas.recording.recorders import Shares
from gridfas.recording.tile import TileRecord, rows_of_phase
from gridfas.runtime.work.clocks import ClockSummary
from gridfas.runtime.work.tasks import Advance, Outcome, Publish
from gridfas.store.layout import MEASURED, Chunk
from gridfas.store.manifest import Checkpoint

log = logging.getLogger("gridfas")

_PUBLISH_BYTES = 64_000_000  # of frames in one task


class _Unfinished(NamedTuple):
    """Where the frames and measurements begin that no whole phase has completed yet.

    Attributes:
        frame: The first frame that pieces must still carry.
        measurement: The first unfinished measurement, or None if measurements are taken later from whole frames. When
            it is set, the frames of pieces are the saved states alone.
    """

    frame: int
    measurement: int | None


@dataclass
class _AdvancingPhase:
    """What the finished tiles of a phase have reported, while others are still to come.

    Attributes:
        horizons: The statistics of each tile's clocks.
        events: The events of them all.
        at_rest: Whether nothing has happened in any of them, and nothing will unless another tile wakes it.
        records: What the recorders have gathered in each.
    """

    horizons: list[ClockSummary] = field(default_factory=list)
    events: int = 0
    at_rest: bool = True
    records: list[TileRecord] = field(default_factory=list)

    def add(self, outcome: Outcome) -> None:
        """Add the result of one more tile."""
        assert outcome.clocks is not None
        assert outcome.record is not None
        self.horizons.append(outcome.clocks)
        self.records.append(outcome.record)
        self.events += outcome.events
        if not outcome.at_rest:
            self.at_rest = False


@dataclass
class _PublishingPhase:
    """A phase whose tiles are done, while its share of the dataset is being written.

    Attributes:
        checkpoint: The state of the run after it.
        rows: Those of its rows that the driver has made itself.
        tasks: Its publishing tasks, in the order in which their rows belong in the dataset.
        outcomes: The results of those that have ended.
    """

    checkpoint: Checkpoint
    rows: Rows
    tasks: list[Publish]
    outcomes: dict[Publish, Outcome] = field(default_factory=dict)

    @property
    def is_published(self) -> bool:
        """Whether all of its tasks have ended."""
        return len(self.outcomes) == len(self.tasks)


class PhaseHistory:
    """Follows the phases of one epoch as they become whole and are published, and collects the dataset's new rows.

    Tiles either *tally*, which is to add their nodes to each measurement as they go, or leave measurements to be taken
    from whole frames when those are published.

    Args:
        job: The run.
        start: The checkpoint that the epoch begins from.
        epoch: The epoch's name.
        lst_every: The number of phases from one saved LST surface to the next, or 0 to save none.
        lst_limit: The most surfaces to save, if there is a limit.
        warn: Gives the user a warning.

    Attributes:
        advanced: The state of the run after the latest phase whose tiles are all done.
        published: Its state after the latest phase whose share of the dataset is written too.
        reached_end: Whether `advanced` is the last phase that the run needs.
        at_rest: Whether some whole phase has shown that nothing more can happen.
        mean_time: The mean LST of `advanced`.
        buffered_bytes: The size of the rows that `take_rows` would return.
    """

    def __init__(
        self,
        job: Job,
        start: Checkpoint,
        epoch: str,
        lst_every: int,
        lst_limit: int | None,
        warn: Callable[[str], None] = log.warning,
    ) -> None:
        self.lst_every = lst_every
        self.advanced = start
        self.published = start
        self.reached_end = False
        self.at_rest = False
        self.mean_time = start.time
        self.buffered_bytes = 0
        self._job = job
        self._epoch = epoch
        self._lst_limit = lst_limit
        self._warn = warn
        self._advancing: dict[int, _AdvancingPhase] = defaultdict(_AdvancingPhase)
        self._publishing: dict[int, _PublishingPhase] = {}
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)
        self._finite_observables = set(job.rule.observables)  # so far
        self._idle_phases = 0  # in a row
        self._tallying = can_tally(job.rule, job.timeline) and not start.ordered
        self._carried = job.timeline.saved_only if self._tallying else job.timeline  # the frames that pieces hold
        self._chunk_groups = job.layout.groups(job.tiling.tile_shape)  # the chunks that one task publishes

    @property
    def finished(self) -> bool:
        """Whether the run's last phase has been published."""
        return self.reached_end and not self._publishing

    @property
    def _unfinished(self) -> _Unfinished:
        """The first frame and measurement that tiles must still work on."""
        done = self.advanced
        if self._tallying:
            return _Unfinished(frame=done.frames, measurement=done.measured)
        timeline = self._job.timeline
        last_saved = timeline.saved_frames[: done.frames][-1:]
        last_measured = timeline.measured_frames[: done.measured][-1:]
        last_complete = max([*last_saved, *last_measured], default=-1)
        return _Unfinished(frame=int(last_complete) + 1, measurement=None)

    def advance_task(self, phase: int, tile: int, source_epoch: str) -> Advance:
        """Return the task that advances a tile, whose pieces `source_epoch` has written."""
        unfinished = self._unfinished
        return Advance(
            epoch=self._epoch,
            phase=phase,
            tile=tile,
            source_epoch=source_epoch,
            first_frame=unfinished.frame,
            first_measured=unfinished.measurement,
            coasts=self.at_rest,
        )

    def add_tile(self, phase: int, outcome: Outcome) -> list[Publish]:
        """Record a tile's result, and return the tasks that publish whichever phases are now whole."""
        self._advancing[phase].add(outcome)
        tasks = []
        while not self.reached_end and self._is_whole(self.advanced.phases):
            tasks += self._close_phase(self.advanced.phases)
        self._collect_published_phases()
        return tasks

    def add_publication(self, task: Publish, outcome: Outcome) -> bool:
        """Record a publishing task's result. Return False, and ignore it, if another copy of the task came first."""
        phase = self._publishing.get(task.phase)
        if phase is None or task in phase.outcomes:
            return False
        phase.outcomes[task] = outcome
        self._collect_published_phases()
        return True

    def take_rows(self) -> Rows:
        """Return the rows that the dataset has gained up to `published`, since the last call."""
        rows = {name: np.concatenate(parts) for name, parts in self._rows.items()}
        self._rows.clear()
        self.buffered_bytes = 0
        return rows

    # Phases that have become whole.

    def _is_whole(self, phase: int) -> bool:
        """Tell whether every tile of a phase has finished."""
        return len(self._advancing[phase].horizons) == self._job.tiling.tiles(phase)

    def _close_phase(self, phase: int) -> list[Publish]:
        """Move `advanced` past a phase whose tiles are all done, and return the tasks that publish it.

        The phase's rows wait in `_publishing` until those tasks have ended. Raises RunError if the run has stopped
        advancing.
        """
        timeline = self._job.timeline
        tiles = self._advancing.pop(phase)
        horizon = ClockSummary.merged(tiles.horizons)
        least_time = float(timeline.to_time(np.array(horizon.least)))

        # What every clock has now passed is complete.
        frames = range(self._unfinished.frame, self._carried.frames_before(horizon.least))
        saved = self._carried.saved_among(frames)
        measured = self._completed_measurements(tiles, frames)
        surface = self._surface_number(phase)
        recorded_rows = self._recorded_rows(tiles, saved, measured)

        self.reached_end = self._is_end(frames, measured)
        self._check_progress(phase, tiles.events, horizon.mean, least_time)
        self.mean_time = horizon.mean
        if tiles.at_rest:
            self.at_rest = True
        before = self.advanced
        self.advanced = replace(
            before,
            epoch=self._epoch,
            phases=phase + 1,
            frames=saved.stop,
            measured=measured.stop,
            time=min(least_time, timeline.until),
            surfaces=before.surfaces if surface is None else surface + 1,
            tasks=before.tasks + len(tiles.horizons),
            events=before.events + tiles.events,
        )

        rows = _horizon_rows(phase, tiles.events, horizon, least_time)
        if surface is not None:
            rows["lst_phase"] = np.array([phase])
        tasks = self._publishing_tasks(phase, frames, surface)
        self._publishing[phase] = _PublishingPhase(self.advanced, rows | recorded_rows, tasks)
        return tasks

    def _completed_measurements(self, tiles: _AdvancingPhase, frames: range) -> range:
        """Return the part of the axis `measured` that a whole phase completes."""
        if not self._job.recorders.has_measured_axis:
            return range(0)
        if self._tallying:
            reached = min(record.tally.reached for record in tiles.records if record.tally)
            return range(self.advanced.measured, reached)
        return self._job.timeline.measured_among(frames)

    def _recorded_rows(self, tiles: _AdvancingPhase, saved: range, measured: range) -> Rows:
        """Return a whole phase's rows along `time` and `measured` that need no publishing: times, tallies, counts."""
        timeline = self._job.timeline
        recorders = self._job.recorders
        if recorders.has_measured_axis:
            rows = rows_of_phase(recorders, tiles.records, measured)
            rows[MEASURED] = timeline.measured_times[measured.start : measured.stop]
        else:  # the saved states are what is measured
            rows = rows_of_phase(recorders, tiles.records, saved)
        if saved:
            rows["time"] = timeline.saved_times[saved.start : saved.stop]
        return rows

    def _surface_number(self, phase: int) -> int | None:
        """Return the row of the LST history that a phase's clocks are saved in, or None if they are not saved."""
        if not self.lst_every or phase % self.lst_every:
            return None
        if self._lst_limit is not None and self.advanced.surfaces >= self._lst_limit:
            return None
        return self.advanced.surfaces

    def _is_end(self, frames: range, measured: range) -> bool:
        """Tell whether a phase that completes these frames and measurements leaves none for a later one."""
        if frames.stop != len(self._carried.times):
            return False
        if self._tallying:
            return measured.stop >= len(self._job.timeline.measured_times)
        return True

    def _check_progress(self, phase: int, events: int, mean_time: float, least_time: float) -> None:
        """Count the phases in a row that have changed nothing, and raise a RunError once every tiling has had one."""
        has_moved = events > 0
        if self._job.rule.rejection_free and not has_moved:  # its horizon may move with no event
            has_moved = mean_time != self.mean_time or least_time > self.advanced.time
        if has_moved:
            self._idle_phases = 0
        else:
            self._idle_phases += 1
        if self._idle_phases >= self._job.tiling.period and not self.reached_end:
            raise RunError(
                f"The run stopped advancing at simulated time {least_time:g}: no node could fire in any tiling "
                f"(phase {phase}). Try another schedule.tile, and report this as a bug."
            )

    def _publishing_tasks(self, phase: int, frames: range, surface: int | None) -> list[Publish]:
        """Return a task for each batch of a phase's complete frames and each group of chunks.

        The tasks of the first batch also write the LST surface, if one is saved.
        """
        batches = self._frame_batches(frames)
        if not batches and surface is not None:
            no_frames = frames[len(frames) :]
            batches = [no_frames]
        tasks = []
        for number, batch in enumerate(batches):
            for chunks in self._chunk_groups:
                task = Publish(
                    epoch=self._epoch,
                    phase=phase,
                    chunks=chunks,
                    frames=batch,
                    surface=surface if number == 0 else None,
                    tallied=self._tallying,
                )
                tasks.append(task)
        return tasks

    def _frame_batches(self, frames: range) -> list[range]:
        """Divide frames into batches of a size that one task can hold. There are none if frames hold nothing."""
        rule = self._job.rule
        if not (rule.fields or rule.observables):
            return []
        group_nodes = len(self._chunk_groups[0]) * self._job.layout.chunk_nodes
        frame_bytes = max(group_nodes * rule.frame_bytes, 1)
        batch_length = max(_PUBLISH_BYTES // frame_bytes, 1)
        return [frames[first : first + batch_length] for first in range(0, len(frames), batch_length)]

    # Phases that have been published.

    def _collect_published_phases(self) -> None:
        """Move `published` past each next phase whose publishing tasks have all ended, and keep that phase's rows."""
        while self.published.phases in self._publishing:
            phase = self._publishing[self.published.phases]
            if not phase.is_published:
                return
            del self._publishing[self.published.phases]
            self._buffer(phase.rows)
            self._buffer_task_results(phase)
            self.published = phase.checkpoint

    def _buffer_task_results(self, phase: _PublishingPhase) -> None:
        """Keep the rows that a phase's publishing tasks have returned, and add up their shares of each measurement."""
        shares: dict[int, dict[Chunk, Shares]] = defaultdict(dict)  # by the first frame of a batch
        for task in phase.tasks:
            outcome = phase.outcomes[task]
            self._buffer(outcome.rows)
            if outcome.shares:
                shares[task.frames.start] |= outcome.shares
        for by_chunk in shares.values():
            self._buffer(self._job.recorders.rows_of_chunks(by_chunk))

    def _buffer(self, rows: Rows) -> None:
        """Keep rows for `take_rows`. Warn the first time that an observable's are not finite."""
        for name, values in rows.items():
            if name in self._finite_observables and not np.isfinite(values).all():
                self._finite_observables.remove(name)
                self._warn(f"The observable {name} is NaN or infinite on some node, so its mean is too.")
            self._rows[name].append(values)
            self.buffered_bytes += values.nbytes


def _horizon_rows(phase: int, events: int, horizon: ClockSummary, least_time: float) -> Rows:
    """Return the one row that a phase adds to each array along the axis `phase`."""
    values = {
        "phase": phase,
        "events": events,
        "lst_min": least_time,
        "lst_mean": horizon.mean,
        "lst_width2": horizon.squares / horizon.nodes,
    }
    return {name: np.array([value]) for name, value in values.items()}
