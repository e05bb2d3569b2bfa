"""Count a rule's events by process and by measurement, in any kernel.

The event of a rule with `counters` returns the number of one, or -1. The counts reach it among the constants.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

_ROW, ROWS_USED = 0, 1


class Counters(NamedTuple):
    """Where events are counted.

    Attributes:
        edges: Row i holds the events from `edges[i]` up to `edges[i + 1]`. They run from -inf to inf.
        counts: By row and counter.
        cursor: The row of the latest event, and how many rows hold any.
    """

    edges: NDArray[np.float64]
    counts: NDArray[np.int64]
    cursor: NDArray[np.int64]

    @classmethod
    def between(cls, times: NDArray[np.float64], counters: int) -> "Counters":
        """With a row for the events before each of `times`, and one for those after the last."""
        edges = np.concatenate([[-np.inf], times, [np.inf]])
        return cls(edges, np.zeros((len(times) + 1, counters), np.int64), np.zeros(2, np.int64))


@intrinsic
def _counters_of(_: Any, model: Any) -> Any:
    slot = len(model.values) - 2

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.extract_value(context.make_helper(builder, model, args[0]).values, slot)

    return model.values[slot](model), emit


def counting(event: Any) -> Callable[[Any, Any], None]:
    """A function (model, node), ready to compile, that calls the compiled `event` and counts it."""

    def counted_event(model: Any, node: Any) -> None:
        counter, time = np.int64(event(model, node)), node.time
        edges, counts, cursor = _counters_of(model)
        row, one = np.uint64(cursor[_ROW]), np.uint64(1)
        if not edges[row] <= time < edges[row + one]:
            row, high = np.uint64(0), np.uint64(len(edges) - 1)
            while row + one < high:
                middle = (row + high) >> one
                row, high = (middle, high) if edges[middle] <= time else (row, middle)
            cursor[_ROW], cursor[ROWS_USED] = row, max(cursor[ROWS_USED], np.int64(row) + 1)
        if counter >= 0:
            counts[row, np.uint64(counter)] += 1

    return counted_event
