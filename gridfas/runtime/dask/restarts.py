"""Tell the user when Dask restarts a worker for lack of memory, which it otherwise writes only in that host's log."""

import logging
import math
import time
from contextlib import suppress

from distributed import Client

from gridfas.common.json_types import JsonTable
from gridfas.errors import byte_size, counted

log = logging.getLogger("gridfas")

_TOPIC = "worker-restart-memory"  # under which a nanny reports it
_NOTICE_SECONDS = 30.0  # at least this long between warnings


class MemoryRestarts:
    """Warns of each restart for memory on a client's cluster, until it is closed."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._labels: dict[str, str] = {}  # by address
        self._count = 0
        self._last_warning = -math.inf
        client.subscribe_topic(_TOPIC, self._note_restart)

    def learn_label(self, address: str, label: str) -> None:
        """Remember the name that people know a worker by, for when it has gone."""
        self._labels[address] = label

    def close(self) -> None:
        """Stop listening."""
        with suppress(Exception):  # the client may have lost its scheduler
            self._client.unsubscribe_topic(_TOPIC)

    def _note_restart(self, event: tuple[float, JsonTable]) -> None:
        """Count a restart that a nanny has reported, and warn of it unless there has just been a warning."""
        _time, report = event
        self._count += 1
        if time.monotonic() < self._last_warning + _NOTICE_SECONDS:
            return
        self._last_warning = time.monotonic()
        address = report["worker"]
        log.warning(
            "Dask has restarted worker %s, which used %s and so was near its memory limit (%s so far). "
            "Raise the workers' --memory-limit or set it to 0, or use a smaller schedule.tile.",
            self._labels.get(address, address),
            byte_size(report["rss"]),
            counted(self._count, "restart"),
        )
