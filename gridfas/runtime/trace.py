"""Collect the trace, which has a row for each task.

Instants are read from the driver's clock, and workers report only durations, so no two machines' clocks are compared.
"""

from typing import NamedTuple

import numpy as np

from gridfas.recording.recorder import Rows
from gridfas.runtime.executor import Joined
from gridfas.runtime.scheduling.errands import ErrandTimes
from gridfas.runtime.work.tasks import Outcome
from gridfas.store.layout import TRACE, TRACE_COLUMNS

_COLUMN_NAMES = TRACE_COLUMNS.names or ()
_NO_TILE = -1


class Instants(NamedTuple):
    """When a task had its inputs, when they had paid their delay, when it went to its worker, and when it ended."""

    ready: float
    released: float
    submitted: float
    finished: float


class Trace:
    """Holds the rows of the trace that have not been committed yet.

    Args:
        workers: The names of the workers that earlier drivers of the run have had.
        sites: The site of each of those that used a near store.
        earlier_seconds: How long those drivers ran, which is added to every instant.
    """

    def __init__(self, workers: list[str], sites: dict[str, str], earlier_seconds: float) -> None:
        self.earlier_seconds = earlier_seconds
        self._sites = dict(sites)
        self._worker_numbers = {label: number for number, label in enumerate(workers)}
        self._rows: list[tuple[float, ...]] = []

    @property
    def workers(self) -> list[str]:
        """The workers' names, by their numbers in the trace."""
        return list(self._worker_numbers)

    @property
    def sites(self) -> dict[str, str]:
        """The site of each worker that has used a near store, by its name."""
        return dict(self._sites)

    def add(self, kind: int, phase: int, tile: int, worker: Joined, instants: Instants, outcome: Outcome) -> None:
        """Add the row of a task that has ended. A cost that its outcome lacks is 0."""
        number = self._worker_numbers.setdefault(worker.label, len(self._worker_numbers))
        if worker.near:
            self._sites[worker.label] = worker.near.label
        row = {
            "kind": kind,
            "phase": phase,
            "tile": tile,
            "worker": number,
            "events": outcome.events,
            **outcome.costs,
        }
        for name, instant in instants._asdict().items():
            row[name] = instant + self.earlier_seconds
        self._rows.append(tuple(row.get(name, 0) for name in _COLUMN_NAMES))

    def add_errand(
        self, kind: int, phase: int, worker: Joined, times: ErrandTimes, finished: float, outcome: Outcome
    ) -> None:
        """Add the row of an errand, which has no tile and is released as soon as it is ready."""
        instants = Instants(ready=times.ready, released=times.ready, submitted=times.submitted, finished=finished)
        self.add(kind, phase, _NO_TILE, worker, instants, outcome)

    def take_rows(self) -> tuple[Rows, int]:
        """Return the rows that were added since the last call, as an array for each column, and their count."""
        table = np.array(self._rows, TRACE_COLUMNS)
        self._rows = []
        columns = {f"{TRACE}/{name}": table[name] for name in _COLUMN_NAMES}
        return columns, len(table)
