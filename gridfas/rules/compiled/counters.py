"""Count a rule's events by process and by measurement, in any kernel.

The event of a rule with `counters` returns the number of one, or -1. The counts reach it among the constants.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from gridfas.rules.compiled.model_type import COUNTERS_SLOT, ModelType

# The slots of `Counters.cursor`.
_LATEST_ROW = 0
ROWS_USED = 1


class Counters(NamedTuple):
    """The arrays in which a kernel counts events.

    Attributes:
        edges: Row i holds the events from `edges[i]` up to `edges[i + 1]`. They run from -inf to inf.
        counts: The number of events, by row and counter.
        cursor: The row of the latest event, and how many rows hold any.
    """

    edges: NDArray[np.float64]
    counts: NDArray[np.int64]
    cursor: NDArray[np.int64]

    @classmethod
    def between(cls, times: NDArray[np.float64], counters: int) -> "Counters":
        """Make empty counters, with a row for the events before each of `times`, and one for those after the last."""
        edges = np.concatenate([[-np.inf], times, [np.inf]])
        counts = np.zeros((len(times) + 1, counters), np.int64)
        return cls(edges, counts, cursor=np.zeros(2, np.int64))


@intrinsic
def _counters_of(_: Any, model: ModelType) -> Any:
    """Return the arrays of the `Counters` that a rule's `self` carries."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit a read of the counters' slot among the model's constants."""
        return model.constant(context, builder, args[0], COUNTERS_SLOT)

    return model.values[COUNTERS_SLOT](model), emit


def counting(event: Any) -> Callable[[Any, Any], None]:
    """Return a function (model, node), ready to compile, that calls the compiled `event` and counts it.

    `event` returns the number of the counter to add to, or -1 for none.
    """

    def counted_event(model: Any, node: Any) -> None:
        """Run the event, and add 1 to its counter in the row that holds the event's time."""
        counter = np.int64(event(model, node))
        time = node.time
        edges, counts, cursor = _counters_of(model)
        # Unsigned indices spare Numba's test for a negative one.
        row = np.uint64(cursor[_LATEST_ROW])
        one = np.uint64(1)
        if not edges[row] <= time < edges[row + one]:
            # The event is not in the row of the one before, so find its row by bisection.
            row = np.uint64(0)
            high = np.uint64(len(edges) - 1)
            while row + one < high:
                middle = (row + high) >> one
                if edges[middle] <= time:
                    row = middle
                else:
                    high = middle
            cursor[_LATEST_ROW] = row
            cursor[ROWS_USED] = max(cursor[ROWS_USED], np.int64(row) + 1)
        if counter >= 0:
            counts[row, np.uint64(counter)] += 1

    return counted_event
