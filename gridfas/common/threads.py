"""Run calls that release the GIL on several threads."""

import threading
from collections.abc import Callable, Iterable, Sequence
from graphlib import TopologicalSorter
from heapq import heappop, heappush
from typing import Any


def side_by_side(calls: Sequence[Callable[[], object]], threads: int, needs: Sequence[Iterable[int]] = ()) -> list[Any]:
    """Make the calls on several threads, and return their results in order.

    A free thread takes the first call that is ready. After an error no further call starts, and the error is raised
    once the others have ended.

    Args:
        calls: Functions without arguments, whose results may each be of another type.
        threads: How many threads to use, the caller's included.
        needs: For each call, the numbers of the earlier calls that must end before it starts. By default, none.
    """
    if threads == 1:
        return [call() for call in calls]
    queue = _CallQueue(calls, needs or [()] * len(calls))
    extra_threads = [threading.Thread(target=queue.work, name="gridfas-share") for _ in range(threads - 1)]
    for thread in extra_threads:
        thread.start()
    queue.work()
    for thread in extra_threads:
        thread.join()
    if queue.errors:
        raise queue.errors[0]
    return [queue.results[number] for number in range(len(calls))]


class _CallQueue:
    """Hands numbered calls to the threads that run `work`, each call once those that it needs have ended.

    Attributes:
        results: What each call has returned, by its number.
        errors: What calls have raised, the earliest first.
    """

    def __init__(self, calls: Sequence[Callable[[], object]], needs: Sequence[Iterable[int]]) -> None:
        """Queue the calls. `needs` has, for each, the numbers of the calls that must end before it starts."""
        self.results: dict[int, object] = {}
        self.errors: list[BaseException] = []
        self._calls = calls
        self._order = TopologicalSorter(dict(enumerate(needs)))
        self._order.prepare()
        self._ready = sorted(self._order.get_ready())  # a heap of the numbers of the calls that may start
        self._changed = threading.Condition()

    def work(self) -> None:
        """Make calls until none is left, or one has failed."""
        try:
            while (number := self._take()) is not None:
                self.results[number] = self._calls[number]()
                self._finish(number)
        except BaseException as error:
            with self._changed:
                self.errors.append(error)
                self._changed.notify_all()

    def _take(self) -> int | None:
        """Wait for a call to be ready, and return its number. None means that all have ended, or one has failed."""
        with self._changed:
            self._changed.wait_for(lambda: self._ready or self.errors or not self._order.is_active())
            if self.errors or not self._ready:
                return None
            return heappop(self._ready)

    def _finish(self, number: int) -> None:
        """Record that a call has ended, and offer the calls that were waiting only for it."""
        with self._changed:
            self._order.done(number)
            for freed in self._order.get_ready():
                heappush(self._ready, freed)
            self._changed.notify_all()
