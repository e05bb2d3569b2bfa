"""Model the injected links of `latency.shared_bandwidth`, on which transfers queue. This is pure logic."""

from collections import defaultdict

from gridfas.runtime.scheduling.workers import Site


class SharedLinks:
    """Keeps track of how long each link is busy.

    There is a link from each site to each other one, or a single link for everything if the run has no sites.
    """

    def __init__(self, bandwidth: float) -> None:
        self._bandwidth = bandwidth
        self._free_at: dict[tuple[Site, Site], float] = defaultdict(float)  # by source and target

    def arrival(self, source: Site, target: Site, size: int, now: float) -> float:
        """Return when a transfer of `size` bytes would arrive if it joined the queue now."""
        if source is not None and source == target:
            return now
        departure = max(now, self._free_at[source, target])
        return departure + size / self._bandwidth

    def send(self, source: Site, target: Site, size: int, now: float) -> None:
        """Put a transfer in the queue of its link."""
        self._free_at[source, target] = self.arrival(source, target, size, now)
