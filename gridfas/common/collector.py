"""Keep Python's garbage collector from searching the millions of objects that importing and compiling make."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep the garbage collector from running within this context."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def lasting_objects() -> Iterator[None]:
    """Exempt all objects that exist at the end of this context from garbage collection, and all others at exit.

    Use it only in a process that belongs to gridfas, never in a user's.
    """
    with collector_paused():
        yield
        gc.freeze()
    atexit.register(gc.freeze)
