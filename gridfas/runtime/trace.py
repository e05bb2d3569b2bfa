"""A row for each task. Instants are read from the driver's clock; workers report only durations."""

import numpy as np

from gridfas.runtime.tasks import Outcome
from gridfas.store.layout import TRACE, TRACE_COLUMNS

_INSTANTS = ("ready", "released", "submitted", "finished")
_NAMES = TRACE_COLUMNS.names or ()


class Trace:
    def __init__(self, workers: list[str]) -> None:
        self._numbers = {label: number for number, label in enumerate(workers)}
        self._rows: list[tuple[float, ...]] = []

    @property
    def workers(self) -> list[str]:
        return list(self._numbers)

    def add(self, kind: int, phase: int, tile: int, worker: str, instants: np.ndarray, outcome: Outcome) -> None:
        number = self._numbers.setdefault(worker, len(self._numbers))
        values = {"kind": kind, "phase": phase, "tile": tile, "worker": number, "events": outcome.events}
        row = {**values, **dict(zip(_INSTANTS, instants.tolist(), strict=True)), **outcome.costs}
        self._rows.append(tuple(row.get(name, 0) for name in _NAMES))

    def take_rows(self) -> tuple[dict[str, np.ndarray], int]:
        """The rows since the last call, by array, and their count."""
        table, self._rows = np.array(self._rows, TRACE_COLUMNS), []
        return {f"{TRACE}/{name}": table[name] for name in _NAMES}, len(table)
