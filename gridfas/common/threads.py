"""Run calls that release the GIL on several threads."""

import threading
from collections.abc import Callable, Iterable, Sequence
from graphlib import TopologicalSorter
from heapq import heappop, heappush
from typing import Any


def side_by_side(calls: Sequence[Callable[[], Any]], threads: int, needs: Sequence[Iterable[int]] = ()) -> list[Any]:
    """Return the results of the calls. A free thread takes the first call whose `needs`, by number, have all ended.

    After an error no further call starts, and it is raised once the others have ended.
    """
    if threads == 1:
        return [call() for call in calls]
    order = TopologicalSorter(dict(enumerate(needs or [()] * len(calls))))
    order.prepare()
    results: list[Any] = [None] * len(calls)
    ready, errors, changed = sorted(order.get_ready()), list[BaseException](), threading.Condition()

    def take() -> int | None:
        with changed:
            changed.wait_for(lambda: ready or errors or not order.is_active())
            return heappop(ready) if ready and not errors else None

    def work() -> None:
        try:
            while (number := take()) is not None:
                results[number] = calls[number]()
                with changed:
                    order.done(number)
                    for freed in order.get_ready():
                        heappush(ready, freed)
                    changed.notify_all()
        except BaseException as error:
            with changed:
                errors.append(error)
                changed.notify_all()

    helpers = [threading.Thread(target=work, name="gridfas-share") for _ in range(threads - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return results
