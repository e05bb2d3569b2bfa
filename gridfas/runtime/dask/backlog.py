"""Show Dask the tiles that wait for a worker, so that an adaptive cluster starts and grows.

Dask sizes a cluster by the tasks that it holds, but the driver submits a tile only once a worker has room
for it. So each waiting tile is stood in for by a placeholder: a task that asks for a resource that no worker
has, and that the scheduler has been told takes an hour. Each one therefore asks for a core. It never runs, and so
has no result to wait for.
"""

import math

from distributed import Future

from gridfas.runtime.dask.connection import Connection

PLACEHOLDER = "gridfas_backlog"
_MOST_PLACEHOLDERS = 1000
_SECONDS_BETWEEN_UPDATES = 0.5  # Dask looks once a second


class Backlog:
    """Holds the placeholders of one run."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._placeholders: list[Future] = []
        self._most_waiting = 0  # since the last update
        self._next_update = -math.inf

    def show(self, tiles: int, now: float) -> None:
        """Record how many tiles wait. Now and then, hold a placeholder for each, at their peak since the last time."""
        self._most_waiting = max(self._most_waiting, tiles)
        if now < self._next_update:
            return
        wanted = min(self._most_waiting, _MOST_PLACEHOLDERS)
        self._most_waiting = 0
        self._next_update = now + _SECONDS_BETWEEN_UPDATES
        self.shrink_to(wanted)
        self._grow_to(wanted)

    def shrink_to(self, count: int) -> None:
        """Withdraw all placeholders but `count`."""
        while len(self._placeholders) > count:
            self._placeholders.pop().release()

    def _grow_to(self, count: int) -> None:
        """Add placeholders until there are `count`."""
        missing = range(count - len(self._placeholders))
        if not missing:
            return
        connection = self._connection
        keys = [connection.new_key(PLACEHOLDER) for _ in missing]
        try:
            # Any function would do, since it is never called.
            self._placeholders += connection.client.map(abs, missing, key=keys, resources={PLACEHOLDER: 1})
        except Exception:
            connection.check()
            raise
