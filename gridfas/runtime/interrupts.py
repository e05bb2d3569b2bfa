"""Let Ctrl-C and SIGTERM stop a run between two steps, so that it can commit first."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], bool]]:
    """Yields a test for whether a signal has come. A second Ctrl-C interrupts at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    on_main_thread = threading.current_thread() is threading.main_thread()
    taken = {
        number: handler for number, handler in usual.items() if on_main_thread and signal.getsignal(number) == handler
    }
    for number in taken:
        signal.signal(number, note)
    try:
        yield lambda: bool(received)
    except Exception:
        if received:  # the same signal has killed the workers
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in taken.items():
            signal.signal(number, handler)
