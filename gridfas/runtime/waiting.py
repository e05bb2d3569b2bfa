"""Tell the user what a run is waiting for, so that no wait is silent."""

import logging
from collections.abc import Callable

log = logging.getLogger("gridfas")

FIRST_NOTICE_SECONDS = 3.0
NOTICE_SECONDS = 60.0  # between notices, and before the first one of a wait that is a part of every run


class Wait:
    """A wait that is reported once it has lasted a while, and again now and then."""

    def __init__(self) -> None:
        self._notice: str | None = None
        self._began = self._next_notice = 0.0

    def go_on(self, notice: str, now: float, expected: bool = False) -> float:
        """Note that the run is still waiting, and return for how long it has. Another notice is another wait."""
        if notice != self._notice:
            self._notice, self._began = notice, now
            self._next_notice = now + (NOTICE_SECONDS if expected else FIRST_NOTICE_SECONDS)
        if now >= self._next_notice:
            log.warning("%s", notice)
            self._next_notice = now + NOTICE_SECONDS
        return now - self._began

    def go_on_for(self, explain: Callable[[], str], now: float) -> None:
        """Note a wait that is a part of every run, and whose cause is worked out only when it is reported."""
        if self._notice is None:
            self._notice, self._next_notice = "", now + NOTICE_SECONDS
        elif now >= self._next_notice:
            log.warning("%s", explain())
            self._next_notice = now + NOTICE_SECONDS

    def end(self) -> None:
        """Note that the run is moving again."""
        self._notice = None
