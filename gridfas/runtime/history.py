"""Turn results that arrive in any order into whole phases, in order, and those into checkpoints."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from gridfas.errors import RunError
from gridfas.kernels.measuring.tally import can_tally
from gridfas.planning.job import Job
from gridfas.recording.counts import Counts, count_rows
from gridfas.recording.tallying import Tally, observable_rows, tallied_rows, whole_rows
from gridfas.runtime.work.tasks import Horizon, Outcome, Publish
from gridfas.store.layout import MEASURED, Chunk
from gridfas.store.manifest import Checkpoint

log = logging.getLogger("gridfas")

_PUBLISH_BYTES = 64_000_000  # of frames in one task

Rows = dict[str, np.ndarray]
"""What some arrays of the dataset gain along their first axes, by path."""


@dataclass
class _Phase:
    """A phase whose tiles are done, while its share of the dataset is being written."""

    checkpoint: Checkpoint
    rows: dict[str, np.ndarray]
    outcomes: dict[Publish, Outcome | None] = field(default_factory=dict)
    pending: int = 0


class History:
    """The phases of one epoch, as they become whole.

    Attributes:
        advanced: The latest phase whose tiles are all done.
        published: The latest phase whose share of the dataset is written too.
        reached_end: Whether `advanced` is the last phase that the run needs.
        at_rest: Whether some whole phase has shown that nothing more can happen.
        mean_time: The mean LST of `advanced`.
        buffered_bytes: The size of the rows that `take_rows` would return.
    """

    def __init__(self, job: Job, start: Checkpoint, epoch: str, lst_every: int, lst_limit: int | None) -> None:
        self.job, self.epoch, self.lst_every, self.lst_limit = job, epoch, lst_every, lst_limit
        self.advanced = self.published = start
        self.reached_end = self.at_rest = False
        self.mean_time = start.time
        self.buffered_bytes = 0
        self._horizons: dict[int, list[Horizon]] = defaultdict(list)
        self._events: dict[int, int] = defaultdict(int)
        self._publishing: dict[int, _Phase] = {}
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)
        self._restless: set[int] = set()  # phases
        self._finite_so_far = set(job.rule.observables)
        self._idle_phases = 0
        self._tallies: dict[int, list[Tally]] = defaultdict(list)
        self._counts: dict[int, list[Counts]] = defaultdict(list)
        self._tallying = can_tally(job.rule, job.timeline) and not start.ordered
        self._carried = job.timeline.saved_only if self._tallying else job.timeline  # the frames that pieces hold
        self._groups = job.layout.groups(job.tiling.tile_shape)

    @property
    def finished(self) -> bool:
        """The last phase has been published."""
        return self.reached_end and not self._publishing

    @property
    def unfinished(self) -> tuple[int, int | None]:
        """The first frame that pieces must still carry; and the first measurement, if tiles tally."""
        timeline, done = self.job.timeline, self.advanced
        if self._tallying:
            return done.frames, done.measured
        final = (*timeline.saved_frames[: done.frames][-1:], *timeline.measured_frames[: done.measured][-1:])
        return int(max(final, default=-1)) + 1, None

    def add_tile(self, phase: int, outcome: Outcome) -> list[Publish]:
        """Take in a tile's result, and return the tasks that publish whichever phases are now whole."""
        assert outcome.horizon is not None
        self._horizons[phase].append(outcome.horizon)
        self._events[phase] += outcome.events
        if not outcome.at_rest:
            self._restless.add(phase)
        if outcome.tally:
            self._tallies[phase].append(outcome.tally)
        if outcome.counts:
            self._counts[phase].append(outcome.counts)
        tasks = []
        while not self.reached_end and len(self._horizons[self.advanced.phases]) == self.job.tiling.tiles(
            self.advanced.phases
        ):
            tasks += self._close_phase()
        self._fold()
        return tasks

    def add_publication(self, task: Publish, outcome: Outcome) -> bool:
        """Take in a publishing task's result. Returns False if another copy of the task came first."""
        if not self.awaits(task):
            return False
        phase = self._publishing[task.phase]
        phase.outcomes[task], phase.pending = outcome, phase.pending - 1
        self._fold()
        return True

    def awaits(self, task: Publish) -> bool:
        """Tell whether no copy of the task has ended yet."""
        return task.phase in self._publishing and self._publishing[task.phase].outcomes[task] is None

    def take_rows(self) -> Rows:
        """What the dataset gains up to `published`, since the last call."""
        rows, self._rows, self.buffered_bytes = self._rows, defaultdict(list), 0
        return {name: np.concatenate(parts) for name, parts in rows.items()}

    def _close_phase(self) -> list[Publish]:
        job, before, number = self.job, self.advanced, self.advanced.phases
        horizons, events = self._horizons.pop(number), self._events.pop(number)
        horizon = Horizon.merged(horizons)
        least = float(job.timeline.to_time(np.array(horizon.least)))
        frames = range(self.unfinished[0], self._carried.frames_before(horizon.least))
        saved, (measured, measurements) = self._carried.saved_among(frames), self._measured(number, frames)
        self.reached_end = frames.stop == len(self._carried.times) and not (
            self._tallying and measured.stop < len(job.timeline.measured_times)
        )
        # A rejection-free horizon may move with no event.
        moved = events or (job.rule.rejection_free and (horizon.mean != self.mean_time or least > before.time))
        self._idle_phases, self.mean_time = 0 if moved else self._idle_phases + 1, horizon.mean
        self.at_rest |= number not in self._restless
        self._restless.discard(number)
        if self._idle_phases >= job.tiling.period and not self.reached_end:
            raise RunError(
                f"The run stopped advancing at simulated time {least:g}: no node could fire in any tiling "
                f"(phase {number}). Try another schedule.tile, and report this as a bug."
            )
        wanted = self.lst_every and number % self.lst_every == 0
        surface = before.surfaces if wanted and (self.lst_limit is None or before.surfaces < self.lst_limit) else None
        self.advanced = replace(
            before,
            epoch=self.epoch,
            phases=number + 1,
            frames=saved.stop,
            measured=measured.stop,
            time=min(least, job.timeline.until),
            surfaces=before.surfaces + (surface is not None),
            tasks=before.tasks + len(horizons),
            events=before.events + events,
        )
        values = {"phase": number, "events": events, "lst_min": least, "lst_mean": horizon.mean}
        values |= {
            "lst_width2": horizon.squares / horizon.nodes,
            **({} if surface is None else {"lst_phase": number}),
        }
        rows = {name: np.array([value]) for name, value in values.items()} | measurements
        rows |= count_rows(job, self._counts.pop(number, []), measured if MEASURED in measurements else saved)
        if saved:
            rows["time"] = job.timeline.saved_times[saved.start : saved.stop]
        tasks = self._publications(number, frames, surface)
        self._publishing[number] = _Phase(self.advanced, rows, dict.fromkeys(tasks), len(tasks))
        return tasks

    def _measured(self, phase: int, frames: range) -> tuple[range, dict[str, np.ndarray]]:
        """The part of the axis `measured` that a phase completes, and those of its rows that need no publishing."""
        job, tallies = self.job, self._tallies.pop(phase, [])
        if not (job.timeline.measure or job.probes):
            return range(0), {}
        if tallies:
            measured = range(self.advanced.measured, min(tally.reached for tally in tallies))
        else:
            measured = job.timeline.measured_among(frames)
        rows = {MEASURED: job.timeline.measured_times[measured.start : measured.stop]}
        return measured, rows | (tallied_rows(job, tallies, measured) if tallies else {})

    def _publications(self, phase: int, frames: range, surface: int | None) -> list[Publish]:
        layout, rule = self.job.layout, self.job.rule
        frame_bytes = len(self._groups[0]) * layout.chunk_nodes * rule.frame_bytes
        step = max(_PUBLISH_BYTES // max(frame_bytes, 1), 1)
        batches = (
            [frames[at : at + step] for at in range(0, len(frames), step)] if rule.fields or rule.observables else []
        )
        if not batches and surface is not None:
            batches = [frames[len(frames) :]]
        return [
            Publish(self.epoch, phase, chunks, batch, None if i else surface, self._tallying)
            for i, batch in enumerate(batches)
            for chunks in self._groups
        ]

    def _fold(self) -> None:
        while (phase := self._publishing.get(self.published.phases)) and not phase.pending:
            del self._publishing[self.published.phases]
            sums: dict[int, dict[Chunk, np.ndarray]] = defaultdict(dict)
            probed: dict[int, list[np.ndarray]] = defaultdict(list)
            self._buffer(phase.rows)
            for task, outcome in phase.outcomes.items():
                assert outcome is not None
                self._buffer(outcome.rows)
                if outcome.sums:
                    sums[task.frames.start] |= outcome.sums
                if outcome.probed is not None:
                    probed[task.frames.start].append(outcome.probed)
            for by_chunk in sums.values():
                first, *others = (by_chunk[chunk] for chunk in sorted(by_chunk))  # an order that no tiling changes
                self._buffer(observable_rows(self.job, sum(others, start=first)))
            for columns in probed.values():
                self._buffer(whole_rows(self.job, np.sum(columns, axis=0)))
            self.published = phase.checkpoint

    def _buffer(self, rows: dict[str, np.ndarray]) -> None:
        for name, values in rows.items():
            if name in self._finite_so_far and not np.isfinite(values).all():
                self._finite_so_far.remove(name)
                log.warning("The observable %s is NaN or infinite on some node, so its mean is too.", name)
            self._rows[name].append(values)
            self.buffered_bytes += values.nbytes
