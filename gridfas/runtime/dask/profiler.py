"""Keep Dask's profiler off a worker for as long as gridfas uses it.

The profiler walks the frames of running threads. On older Pythons it can be handed corrupt ones, which hangs or kills
the worker (distributed's issues 8163 and 8616). That is known of Python 3.11, and was not seen on 3.13.
"""

import sys
import threading
from collections import Counter
from collections.abc import Callable

from distributed import Worker

_FIRST_SAFE_PYTHON = (3, 13)

_lock = threading.Lock()
_pauses: Counter[str] = Counter()  # by worker, since several runs may use one at a time


def pause_profiler(worker: Worker) -> Callable[[], None]:
    """Stop a worker's profiler if it is unsafe here, and return a function to call once, which lets it go on."""
    sampler = worker.periodic_callbacks.get("profile")
    if sampler is None or sys.version_info >= _FIRST_SAFE_PYTHON:
        return lambda: None

    def resume() -> None:
        """End this pause, and start the profiler again if no other run has it paused."""
        with _lock:
            _pauses[worker.address] -= 1
            if not _pauses[worker.address]:
                worker.loop.add_callback(sampler.start)

    with _lock:
        _pauses[worker.address] += 1
        worker.loop.add_callback(sampler.stop)
    return resume
