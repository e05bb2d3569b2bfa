"""Tell the user when Dask restarts a worker for lack of memory, which it otherwise writes only in that host's log."""

import logging
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from distributed import Client

from gridfas.errors import byte_size, counted

log = logging.getLogger("gridfas")

_TOPIC = "worker-restart-memory"  # under which a nanny reports it
_NOTICE_SECONDS = 30.0  # at least this long between warnings

Details = Mapping[str, Any]
"""What Dask's `identity` says of a worker."""


class MemoryRestarts:
    """Warns of each restart for memory on a client's cluster, until it is closed."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._names: dict[str, str] = {}
        self._count = 0
        self._warned = -math.inf
        client.subscribe_topic(_TOPIC, self._hear)

    def learn_names(self, workers: Mapping[str, Details]) -> None:
        """Keep the names of workers, by address, for when they have gone."""
        self._names |= {address: str(details["name"]) for address, details in workers.items()}

    def close(self) -> None:
        """Stop listening."""
        with suppress(Exception):  # the client may have lost its scheduler
            self._client.unsubscribe_topic(_TOPIC)

    def _hear(self, event: tuple[float, Details]) -> None:
        _, report = event
        self._count += 1
        if time.monotonic() < self._warned + _NOTICE_SECONDS:
            return
        self._warned = time.monotonic()
        log.warning(
            "Dask has restarted worker %s, which used %s and so was near its memory limit (%s so far). "
            "Raise the workers' --memory-limit or set it to 0, or use a smaller schedule.tile.",
            self._names.get(report["worker"], report["worker"]),
            byte_size(report["rss"]),
            counted(self._count, "restart"),
        )
