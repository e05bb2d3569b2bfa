"""Record how often each declared process has fired, exactly, however a run is tiled or interrupted.

A task counts its events by the first measurement that follows each. It adds the counts that came in its pieces, and
hands the sum on. The driver adds up the tiles of a phase.
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridfas.kernels.base import Kernel
from gridfas.recording.recorder import NOTE, EventRecorder, EventWatcher, Notes, Rows, Subject
from gridfas.rules.compiled.counters import ROWS_USED, Counters
from gridfas.store.arrays import Array
from gridfas.store.layout import COUNT, PROCESS, Layout, table

_FIRST = NOTE + "first_counted"
_EVENTS = NOTE + "events"


@dataclass(frozen=True)
class Counts(EventRecorder):
    """Records the variable `count`: the events of each process up to each measured time.

    Attributes:
        processes: The names of the processes.
        time_axis: The axis that the variable lies on.
    """

    processes: tuple[str, ...]
    time_axis: str

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        """Return the recorder, or None if the rule counts no process."""
        if not subject.rule.counters:
            return None
        return cls(subject.rule.counters, subject.time_axis)

    def arrays(self, layout: Layout) -> list[Array]:
        """Return `count`, which has a column for each process."""
        columns = {PROCESS: len(self.processes)}
        return [table(COUNT, "i8", self.time_axis, columns, long_name="events so far")]

    def labels(self) -> dict[str, tuple[str, ...]]:
        """Return the names of the processes, along the axis `process`."""
        return {PROCESS: self.processes}

    def watcher(self, kernel: Kernel, first: int) -> EventWatcher:
        """Return a watcher that counts one task's events, for measurement number `first` and later ones."""
        return _TileCounter(kernel, first, len(self.processes))

    def rows(self, notes: list[Notes], measured: range) -> Rows:
        """Return the events of each process from time 0 up to each of the `measured` times."""
        total = _summed(_histograms_in(notes), measured, len(self.processes))
        return {COUNT: total.cumsum(axis=0)}


@dataclass(frozen=True)
class _Histogram:
    """The numbers of some events, by interval of time and by process.

    Attributes:
        first: The number of the measurement at which the first interval ends. That interval begins at time 0.
        events: A row for each interval, which ends at the next measurement, and a column for each process.
    """

    first: int
    events: np.ndarray


def _histograms_in(notes: list[Notes]) -> list[_Histogram]:
    """Read the histograms out of those notes that have one."""
    return [_Histogram(int(note[_FIRST][0]), note[_EVENTS]) for note in notes if _EVENTS in note]


def _summed(histograms: list[_Histogram], measured: range, processes: int) -> np.ndarray:
    """Add up histograms into one array, with a row for each measurement whose number is in `measured`.

    A row holds the events since the measurement before it. The first row also takes all earlier events, and those after
    the last measurement are left out.
    """
    total = np.zeros((len(measured), processes), np.int64)
    for histogram in histograms:
        earlier_rows = max(measured.start - histogram.first, 0)
        total[0] += histogram.events[:earlier_rows].sum(axis=0)

        first_row = max(histogram.first - measured.start, 0)
        target = total[first_row:]
        overlap = histogram.events[earlier_rows : earlier_rows + len(target)]
        target[: len(overlap)] += overlap
    return total


class _TileCounter(EventWatcher):
    """Counts the events of one task, in the intervals that end at measurement `first` and later."""

    def __init__(self, kernel: Kernel, first: int, processes: int) -> None:
        self._first = first
        self._processes = processes
        self._counters = Counters.between(kernel.timeline.measured_times[first:], processes)
        self.kernel = copy(kernel)  # other tasks may be using the original
        self.kernel.compiler = kernel.compiler.counting_into(self._counters)

    def notes(self, received: list[Notes]) -> Notes:
        """Add this task's events to the histograms that the tile `received`, and return the sum as notes."""
        rows_used = max(int(self._counters.cursor[ROWS_USED]), 1)
        own = _Histogram(self._first, self._counters.counts[:rows_used])
        histograms = [*_histograms_in(received), own]
        stop = max(histogram.first + len(histogram.events) for histogram in histograms)
        return {
            _FIRST: np.array([self._first]),
            _EVENTS: _summed(histograms, range(self._first, stop), self._processes),
        }
