"""Tell the user what a run is waiting for, so that no wait is silent."""

import logging
from collections.abc import Callable

log = logging.getLogger("gridfas")

FIRST_NOTICE_SECONDS = 3.0
NOTICE_SECONDS = 60.0  # between notices, and before the first one of a wait that is a part of every run
_IS_NOTICE = "is_notice_of_waiting"  # an attribute of a log record


def is_notice(record: logging.LogRecord) -> bool:
    """Tell whether a log record is a notice of waiting, which is meant to be repeated."""
    return hasattr(record, _IS_NOTICE)


def _give_notice(notice: str) -> None:
    """Log a notice as a warning, with the mark by which `is_notice` knows it."""
    log.warning("%s", notice, extra={_IS_NOTICE: True})


class Wait:
    """Logs a notice once a wait has lasted a while, and again now and then. The caller supplies the time."""

    def __init__(self) -> None:
        self._notice: str | None = None  # None while nothing is waited for
        self._began = 0.0
        self._next_notice = 0.0

    def go_on(self, notice: str, now: float, expected: bool = False) -> float:
        """Record that the run is still waiting, log `notice` if that is due, and return the seconds waited so far.

        A different notice begins a new wait. One that is `expected`, as a part of every run, is first logged later.
        """
        if notice != self._notice:
            self._notice = notice
            self._began = now
            quiet_seconds = NOTICE_SECONDS if expected else FIRST_NOTICE_SECONDS
            self._next_notice = now + quiet_seconds
        if now >= self._next_notice:
            _give_notice(notice)
            self._next_notice = now + NOTICE_SECONDS
        return now - self._began

    def go_on_for(self, explain: Callable[[], str], now: float) -> None:
        """Record that an expected wait goes on. `explain` gives the notice, and is called only when one is due."""
        if self._notice is None:
            self._notice = ""
            self._next_notice = now + NOTICE_SECONDS
        elif now >= self._next_notice:
            _give_notice(explain())
            self._next_notice = now + NOTICE_SECONDS

    def end(self) -> None:
        """Record that the run is moving again."""
        self._notice = None
