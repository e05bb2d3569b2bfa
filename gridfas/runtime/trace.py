"""The trace: a row for each task. Instants are read from the driver's clock, and workers report only durations."""

import numpy as np

from gridfas.runtime.executor import Joined
from gridfas.runtime.history import Rows
from gridfas.runtime.work.tasks import Outcome
from gridfas.store.layout import TRACE, TRACE_COLUMNS

_INSTANTS = ("ready", "released", "submitted", "finished")
_NAMES = TRACE_COLUMNS.names or ()


class Trace:
    """The rows that have not been committed yet.

    Args:
        workers: The names of the workers that earlier drivers of the run have had.
        sites: The site of each of those that used a near store.
        earlier_seconds: How long those drivers ran, which is added to every instant.
    """

    def __init__(self, workers: list[str], sites: dict[str, str], earlier_seconds: float) -> None:
        self.earlier_seconds, self._sites = earlier_seconds, dict(sites)
        self._numbers = {label: number for number, label in enumerate(workers)}
        self._rows: list[tuple[float, ...]] = []

    @property
    def workers(self) -> list[str]:
        """The workers' names, by their numbers in the trace."""
        return list(self._numbers)

    @property
    def sites(self) -> dict[str, str]:
        """The site of each worker that has used a near store, by its name."""
        return dict(self._sites)

    def add(
        self, kind: int, phase: int, tile: int, worker: Joined, instants: tuple[float, ...], outcome: Outcome
    ) -> None:
        """Add a task that was ready, released, submitted and finished at the given instants."""
        number = self._numbers.setdefault(worker.label, len(self._numbers))
        if worker.near:
            self._sites[worker.label] = worker.near.label
        row = {"kind": kind, "phase": phase, "tile": tile, "worker": number, "events": outcome.events, **outcome.costs}
        row |= {name: instant + self.earlier_seconds for name, instant in zip(_INSTANTS, instants, strict=True)}
        self._rows.append(tuple(row.get(name, 0) for name in _NAMES))

    def take_rows(self) -> tuple[Rows, int]:
        """Return the rows since the last call, by array, and their count."""
        table, self._rows = np.array(self._rows, TRACE_COLUMNS), []
        return {f"{TRACE}/{name}": table[name] for name in _NAMES}, len(table)
