"""Measure the link between this process and a store."""

import time
import uuid
from dataclasses import dataclass

import numpy as np

from gridfas.store import lease
from gridfas.store.backend import Backend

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
    """Time ever larger writes of one scratch object, until one of them is slowed by its size."""
    key, noise = f"{lease.GROUP}/zarr.{uuid.uuid4().hex}.partial", np.random.default_rng(0)

    def timed(size: int) -> float:
        data, began = noise.integers(0, 256, size, np.uint8), time.perf_counter()
        backend.put({key: data})
        return time.perf_counter() - began

    round_trip = min(timed(1), timed(1))  # the first may have to connect
    size, before, seconds = _FIRST_BYTES, round_trip, timed(_FIRST_BYTES)
    # TCP starts slowly, so however wide the link, each size may take four round trips more than the last.
    while seconds - before < _ENOUGH_SECONDS + 5 * round_trip and 4 * size <= min(most_bytes, _MOST_BYTES):
        size, before, seconds = 4 * size, seconds, timed(4 * size)
    backend.delete_objects([key])
    overall = size / max(seconds - round_trip, _LEAST_SECONDS)
    marginal = 0.75 * size / max(seconds - before, _LEAST_SECONDS)  # which is spared most of that start, but is noisy
    return LinkSpeed(round_trip, min(max(overall, marginal), 4 * overall))
