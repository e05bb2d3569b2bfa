"""Keep Python's garbage collector from searching the millions of objects that importing and compiling make."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def lasting_objects() -> Iterator[None]:
    """Never search what is made here, nor anything at exit. Only for a process that is ours alone."""
    with collector_paused():
        yield
        gc.freeze()
    atexit.register(gc.freeze)
