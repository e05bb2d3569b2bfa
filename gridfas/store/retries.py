"""Decide whether a request to a store that has failed is tried again, and after how long."""

import errno
import logging
import math
import random
import time

from gridfas.errors import RunError
from gridfas.store.buckets.errors import is_busy, is_transient_in_bucket

log = logging.getLogger("gridfas")

BACK_OFF = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)  # mean seconds before each retry
_QUIET_RETRIES = 3  # before the user is warned
_RETRIES_WHILE_BUSY = 5  # even of a caller who is not patient, since a server that answers is the right one
_WARNING_SECONDS = 30.0  # at least this long between warnings, however many requests fail side by side
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PERMANENT_ERRNOS = (
    *_DISK_FULL_ERRNOS,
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
_WINERRORS_OF_OPEN_FILES = (5, 32)

_jitter = random.SystemRandom()  # which leaves the user's seeded generator alone


class StoreError(RunError):
    """The store cannot be read or written, even after retries."""


def is_transient(error: Exception) -> bool:
    """Tell whether the same request may well succeed if it is tried again."""
    verdict = is_transient_in_bucket(error)
    if verdict is not None:
        return verdict
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if getattr(error, "winerror", None) in _WINERRORS_OF_OPEN_FILES:
        return True
    if not isinstance(error, OSError) or error.errno is None:
        return False
    return error.errno not in _PERMANENT_ERRNOS


def _is_disk_full(error: Exception) -> bool:
    """Tell whether an error says that a disk is full, and does not come from a bucket's client."""
    if getattr(error, "errno", None) not in _DISK_FULL_ERRNOS:
        return False
    return is_transient_in_bucket(error) is None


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
        self._warned_at = -math.inf

    def pause_after(self, error: Exception, retries: int) -> float:
        """Return the seconds to wait before a failed request is tried again.

        Args:
            error: What the request raised.
            retries: How often it has been tried again already.

        Raises:
            StoreError: It is not worth trying again.
        """
        if _is_disk_full(error):
            raise self._error(f"The disk that holds {self._location} is full. Free some space.") from None
        message = str(error) or type(error).__name__
        cause = message.splitlines()[0].rstrip(".")
        if retries >= len(self._allowed_pauses(error)):
            raise self._error(f"Cannot use the store {self._location}: {cause}.") from None
        if retries == _QUIET_RETRIES:
            self._warn(cause)
        # Without jitter, requests that failed together would return together.
        return BACK_OFF[retries] * _jitter.uniform(0.5, 1.5)

    def _allowed_pauses(self, error: Exception) -> tuple[float, ...]:
        """Return the mean pause before each of the retries that this kind of error is allowed."""
        if not is_transient(error):
            return ()
        if self._patient:
            return BACK_OFF
        if is_busy(error):
            return BACK_OFF[:_RETRIES_WHILE_BUSY]
        return BACK_OFF[:1]

    def _warn(self, cause: str) -> None:
        """Tell the user that the store is failing, unless they have been told lately."""
        now = time.monotonic()
        if now > self._warned_at + _WARNING_SECONDS:
            self._warned_at = now
            log.warning("The store %s is failing: %s. Trying again.", self._location, cause)

    def _error(self, message: str) -> StoreError:
        """Return an error with this message and the advice."""
        return StoreError(f"{message} {self._advice}".rstrip())
