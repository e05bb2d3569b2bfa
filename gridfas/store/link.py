"""Measure the link between this process and a store."""

import time
import uuid
from dataclasses import dataclass

import numpy as np

from gridfas.store import lease
from gridfas.store.backend import Backend

_FIRST_BYTES, _MOST_BYTES = 2**18, 2**24
_ENOUGH_SECONDS = 0.05  # of sending, beyond the round trip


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

    round_trip, size = min(timed(1), timed(1)), _FIRST_BYTES  # the first may have to connect
    while (sending := timed(size) - round_trip) < _ENOUGH_SECONDS and 4 * size <= min(most_bytes, _MOST_BYTES):
        size *= 4
    if sending >= _ENOUGH_SECONDS:  # TCP starts slowly, and a busy machine may have stalled
        sending = min(sending, timed(size) - round_trip)
    backend.delete_objects([key])
    return LinkSpeed(round_trip, size / max(sending, 1e-4))
