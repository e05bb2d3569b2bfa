"""The kinds of recorder that exist, and the set of them that one run uses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gridfas.errors import InputError
from gridfas.recording.counts import Counts
from gridfas.recording.coverages import Coverages
from gridfas.recording.observables import Observables
from gridfas.recording.probes import Probes
from gridfas.recording.recorder import EventRecorder, Recorder, Rows, Sample, StateRecorder, Subject
from gridfas.store.layout import MEASURED, Chunk, Layout, series

# Checkpoints hold the recorders' tallies side by side in this order, so a new one goes last.
RECORDERS: tuple[type[Recorder], ...] = (
    Observables,
    Probes,
    Coverages,
    Counts,
)

Shares = list[np.ndarray]
"""What one chunk of the dataset adds to some measurements: an array for each of the run's state recorders."""


@dataclass(frozen=True)
class Recorders:
    """All the recorders of one run.

    Attributes:
        members: The recorders, in the order of `RECORDERS`.
        has_measured_axis: Whether the dataset has the axis `measured`, beside that of the saved states.
    """

    members: tuple[Recorder, ...]
    has_measured_axis: bool

    @classmethod
    def of(cls, subject: Subject) -> Self:
        """Make the recorders that a run needs. Raises InputError if what it asks for cannot be recorded."""
        made = [kind.of(subject) for kind in RECORDERS]
        members = tuple(recorder for recorder in made if recorder is not None)
        output = subject.output
        if output.measure:
            _check_measurable(subject, members)
        return cls(members, has_measured_axis=bool(output.measure or output.probes))

    @cached_property
    def of_states(self) -> list[StateRecorder]:
        """The recorders that read the nodes at the measured times."""
        return [recorder for recorder in self.members if isinstance(recorder, StateRecorder)]

    @cached_property
    def of_events(self) -> list[EventRecorder]:
        """The recorders that watch events."""
        return [recorder for recorder in self.members if isinstance(recorder, EventRecorder)]

    @property
    def reach(self) -> int:
        """How many steps away from a sampled node any recorder reads."""
        return max((recorder.reach for recorder in self.of_states), default=0)

    @property
    def width(self) -> int:
        """The number of columns in a tally."""
        return sum(recorder.width for recorder in self.of_states)

    def added_to(self, layout: Layout) -> Layout:
        """Return `layout` with the arrays of every recorder."""
        arrays = []
        if self.has_measured_axis:
            arrays.append(series(MEASURED, MEASURED, long_name="simulated time of the measurement"))
        for recorder in self.members:
            arrays += recorder.arrays(layout)
        return layout.with_arrays(arrays)

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Return the labels along each axis that the recorders add to the dataset."""
        labels: dict[str, tuple[str, ...]] = {}
        for recorder in self.members:
            labels |= recorder.labels()
        return labels

    def _columns(self) -> Iterator[tuple[StateRecorder, slice]]:
        """Yield each state recorder with its columns in a tally."""
        first = 0
        for recorder in self.of_states:
            yield recorder, slice(first, first + recorder.width)
            first += recorder.width

    def tally(self, sample: Sample) -> np.ndarray:
        """Return what the sampled nodes add to each measurement, with the recorders' columns side by side."""
        values = np.zeros((len(sample.times), self.width), np.int64)
        for recorder, columns in self._columns():
            values[:, columns] = recorder.tally(sample)
        return values

    def rows_of_tallies(self, totals: np.ndarray) -> Rows:
        """Return the dataset's rows for some measurements, from their tallies summed over all nodes."""
        rows: Rows = {}
        for recorder, columns in self._columns():
            rows |= recorder.rows(totals[:, columns])
        return rows

    def chunk_shares(self, sample: Sample) -> Shares:
        """Return what one chunk of whole frames adds to each measurement."""
        return [recorder.chunk_share(sample) for recorder in self.of_states]

    def rows_of_chunks(self, shares: dict[Chunk, Shares]) -> Rows:
        """Return the dataset's rows for some measurements, from the shares of every chunk."""
        # Sums of floats depend on their order, and no tiling changes that of the chunks.
        in_order = [shares[chunk] for chunk in sorted(shares)]
        rows: Rows = {}
        for number, recorder in enumerate(self.of_states):
            first, *others = (each[number] for each in in_order)
            rows |= recorder.rows_of_chunks(sum(others, start=first))
        return rows


def _check_measurable(subject: Subject, recorders: tuple[Recorder, ...]) -> None:
    """Refuse `output.measure` if there is nothing to measure, or the model has taken the name of its axis."""
    if not recorders:
        raise InputError("output.measure: the model has no observables. Give it one, or set output.probes.")
    field_names = [field.name for field in subject.rule.fields]
    if MEASURED in (*field_names, *subject.rule.observables):
        raise InputError(f"output.measure: needs the name '{MEASURED}' in the dataset. Rename the model's own.")
