"""Measure the link between this process and a store."""

import time
from dataclasses import dataclass

import numpy as np

from gridfas.store.backend import Backend
from gridfas.store.fence import draft_key

_FIRST_BYTES, _MOST_BYTES = 2**18, 2**22
_LEAST_SECONDS, _ENOUGH_SECONDS = 1e-4, 0.05  # of sending


@dataclass(frozen=True)
class LinkSpeed:
    """A link's round trip in seconds, and its bandwidth in bytes a second each way."""

    round_trip: float
    bandwidth: float

    def seconds(self, size: float) -> float:
        """Return how long one request for so many bytes takes."""
        return self.round_trip + size / self.bandwidth


def measure_link(backend: Backend, most_bytes: int = _MOST_BYTES) -> LinkSpeed:
    """Time the writes of ever larger scratch objects, until one of them is slowed by its size."""
    noise = np.random.default_rng(0)
    keys = []

    def timed(size: int) -> float:
        keys.append(draft_key())  # a fresh one each time, since Google holds back a second write to a key
        data = noise.integers(0, 256, size, np.uint8)
        began = time.perf_counter()
        backend.put({keys[-1]: data})
        return time.perf_counter() - began

    round_trip = min(timed(1), timed(1))  # the first may have to connect
    size, before, seconds = _FIRST_BYTES, round_trip, timed(_FIRST_BYTES)
    # TCP starts slowly, so however wide the link, each size may take four round trips more than the last.
    while seconds - before < _ENOUGH_SECONDS + 5 * round_trip and 4 * size <= min(most_bytes, _MOST_BYTES):
        size, before, seconds = 4 * size, seconds, timed(4 * size)
    backend.delete_objects(keys)
    overall = size / max(seconds - round_trip, _LEAST_SECONDS)
    marginal = 0.75 * size / max(seconds - before, _LEAST_SECONDS)  # which is spared most of that start, but is noisy
    return LinkSpeed(round_trip, min(max(overall, marginal), 4 * overall))
