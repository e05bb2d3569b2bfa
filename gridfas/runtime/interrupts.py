"""Let Ctrl-C and SIGTERM stop a run between two steps, so that it can commit first."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C and SIGTERM within the block, and yield a function that tells whether one has come.

    A second Ctrl-C interrupts at once. An error that follows a signal is raised as KeyboardInterrupt, since the same
    signal has probably killed the workers.
    """
    received: set[int] = set()

    def note(number: int, _frame: object) -> None:
        """Remember a signal."""
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.add(number)

    replaced_handlers = {}
    for number in _signals_to_take_over():
        replaced_handlers[number] = signal.signal(number, note)
    try:
        yield lambda: bool(received)
    except Exception:
        if received:
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in replaced_handlers.items():
            signal.signal(number, handler)


def _signals_to_take_over() -> list[signal.Signals]:
    """Return the signals that the program has set no handler for, or none if this thread may not set handlers."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [number for number, default in _DEFAULT_HANDLERS.items() if signal.getsignal(number) == default]
