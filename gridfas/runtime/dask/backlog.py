"""Show Dask the tiles that wait for a worker, so that an adaptive cluster starts and grows.

Dask sizes a cluster by the tasks that it holds, but the driver submits a tile only once a worker has room
for it. So each waiting tile is stood in for by a placeholder: a task that asks for a resource that no worker
has, and that the scheduler has been told takes an hour. Each one therefore asks for a core.
"""

import itertools
import math

from distributed import Client, Future

PLACEHOLDER = "gridfas_backlog"
_MOST = 1000
_SECONDS_BETWEEN_UPDATES = 0.5  # Dask looks once a second


class Backlog:
    """The placeholders of one run."""

    def __init__(self, client: Client, token: str) -> None:
        self._client, self._token = client, token
        self._futures: list[Future] = []
        self._serials = itertools.count()
        self._most_seen, self._next_update = 0, -math.inf

    def show(self, tiles: int, now: float) -> None:
        """Hold as many placeholders as there have lately been waiting tiles."""
        self._most_seen = max(self._most_seen, min(tiles, _MOST))
        if now < self._next_update:
            return
        wanted, self._most_seen, self._next_update = self._most_seen, 0, now + _SECONDS_BETWEEN_UPDATES
        self.shrink_to(wanted)
        if keys := [(PLACEHOLDER, self._token[:12], next(self._serials)) for _ in range(wanted - len(self._futures))]:
            self._futures += self._client.map(abs, range(len(keys)), key=keys, resources={PLACEHOLDER: 1})

    def shrink_to(self, count: int) -> None:
        """Withdraw all placeholders but `count`."""
        while len(self._futures) > count:
            self._futures.pop().release()
