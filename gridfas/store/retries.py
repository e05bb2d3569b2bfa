"""Decide whether a request to a store that has failed is tried again, and after how long."""

import errno
import logging
import math
import random
import time

from gridfas.errors import RunError
from gridfas.store.buckets.errors import is_busy, may_pass

log = logging.getLogger("gridfas")

BACK_OFF = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)  # mean seconds before each retry
_QUIET_RETRIES = 3
_RETRIES_WHILE_BUSY = 5  # even of a caller who is not patient, since a server that answers is the right one
_WARNING_SECONDS = 30.0  # at least this long between warnings, however many requests fail side by side
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING = (
    *_FULL,
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOTDIR,
    errno.EISDIR,
    errno.ENAMETOOLONG,
    errno.EEXIST,
    errno.EXDEV,
)
# Windows cannot replace or delete a file that a reader has open. It says "access denied" or "sharing violation".
_OPEN_ELSEWHERE = (5, 32)

_jitter = random.SystemRandom()  # which leaves the user's seeded generator alone


class StoreError(RunError):
    """The store cannot be read or written, even after retries."""


def is_transient(error: Exception) -> bool:
    """Tell whether the same request may well succeed if it is tried again."""
    if (verdict := may_pass(error)) is not None:
        return verdict
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if getattr(error, "winerror", None) in _OPEN_ELSEWHERE:
        return True
    return isinstance(error, OSError) and error.errno is not None and error.errno not in _LASTING


class Retries:
    """The policy by which one store's failed requests are tried again.

    Args:
        location: The store's folder or URL.
        patient: Whether to wait out an outage of a minute. If not, a store that cannot be reached is tried twice, so
            that a wrong address is refused quickly, and one that says it is busy is tried for some seconds.
        advice: A sentence to add to every error.
    """

    def __init__(self, location: str, patient: bool, advice: str = "") -> None:
        self._location = location
        self._patient = patient
        self._advice = advice
        self._warned = -math.inf

    def pause_after(self, error: Exception, retries: int) -> float:
        """Return the seconds to wait before a request is tried again, which has had so many retries already.

        Raises:
            StoreError: It is not worth trying again.
        """
        if getattr(error, "errno", None) in _FULL and may_pass(error) is None:
            raise self._error(f"The disk that holds {self._location} is full. Free some space.") from None
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        if retries >= len(self._pauses(error)):
            raise self._error(f"Cannot use the store {self._location}: {cause}.") from None
        if retries == _QUIET_RETRIES and time.monotonic() > self._warned + _WARNING_SECONDS:
            self._warned = time.monotonic()
            log.warning("The store %s is failing: %s. Trying again.", self._location, cause)
        return BACK_OFF[retries] * _jitter.uniform(0.5, 1.5)  # or requests that failed together would return together

    def _pauses(self, error: Exception) -> tuple[float, ...]:
        if not is_transient(error):
            return ()
        if self._patient:
            return BACK_OFF
        if is_busy(error):
            return BACK_OFF[:_RETRIES_WHILE_BUSY]
        return BACK_OFF[:1]

    def _error(self, message: str) -> StoreError:
        return StoreError(f"{message} {self._advice}".rstrip())
