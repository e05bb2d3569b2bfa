"""Measure the link between this process and a store."""

import time
from dataclasses import dataclass

import numpy as np

from gridfas.store.backend import Backend
from gridfas.store.fence import draft_key

_FIRST_BYTES = 2**18
_MOST_BYTES = 2**22
_GROWTH = 4  # each object is this many times as large as the last
_ENOUGH_SECONDS = 0.05  # an object that takes this much longer than the last has been slowed by its size
_LEAST_SECONDS = 1e-4  # that any sending is taken to last


@dataclass(frozen=True)
class LinkSpeed:
    """How fast a link is.

    Attributes:
        round_trip: The seconds that the smallest request takes.
        bandwidth: In bytes a second, each way.
    """

    round_trip: float
    bandwidth: float

    def seconds(self, size: float) -> float:
        """Return how long one request for so many bytes takes."""
        return self.round_trip + size / self.bandwidth


def measure_link(backend: Backend, most_bytes: int = _MOST_BYTES) -> LinkSpeed:
    """Return the speed of the link to a store.

    It times the writes of ever larger scratch objects, until one is slowed by its size or the next would exceed
    `most_bytes`. Then it deletes them.
    """
    noise = np.random.default_rng(0)
    keys = []

    def time_write(size: int) -> float:
        """Write so many random bytes, and return the seconds that this took."""
        key = draft_key()  # a fresh one each time, since Google holds back a second write to a key
        keys.append(key)
        data = noise.integers(0, 256, size, np.uint8)
        began = time.perf_counter()
        backend.put({key: data})
        return time.perf_counter() - began

    round_trip = min(time_write(1), time_write(1))  # the first may have to connect
    # TCP starts slowly, so however wide the link, each size may take four round trips more than the last.
    clear_slowdown = _ENOUGH_SECONDS + 5 * round_trip
    size_limit = min(most_bytes, _MOST_BYTES)

    size = _FIRST_BYTES
    previous_seconds = round_trip
    seconds = time_write(size)
    while seconds - previous_seconds < clear_slowdown and _GROWTH * size <= size_limit:
        size *= _GROWTH
        previous_seconds = seconds
        seconds = time_write(size)
    backend.delete_objects(keys)

    overall = size / max(seconds - round_trip, _LEAST_SECONDS)
    # The rate of the added bytes alone is spared most of TCP's slow start. It is noisy, so it is kept within bounds.
    added_bytes = size - size / _GROWTH
    marginal = added_bytes / max(seconds - previous_seconds, _LEAST_SECONDS)
    bandwidth = min(max(overall, marginal), 4 * overall)
    return LinkSpeed(round_trip, bandwidth)
