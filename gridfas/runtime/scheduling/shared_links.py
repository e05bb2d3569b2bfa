"""The injected links of `latency.shared_bandwidth`, on which transfers queue. This is pure logic."""

from collections import defaultdict


class SharedLinks:
    """A link from each site to each other one, or a single link for everything if there are no sites."""

    def __init__(self, bandwidth: float) -> None:
        self._bandwidth = bandwidth
        self._free_at: dict[tuple[str | None, str | None], float] = defaultdict(float)

    def arrival(self, source: str | None, target: str | None, size: int, now: float) -> float:
        """Return when a transfer would arrive if it joined the queue now."""
        if source is not None and source == target:
            return now
        return max(now, self._free_at[source, target]) + size / self._bandwidth

    def send(self, source: str | None, target: str | None, size: int, now: float) -> None:
        """Put a transfer in the queue."""
        self._free_at[source, target] = self.arrival(source, target, size, now)
