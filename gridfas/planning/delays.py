"""Turn a `[latency]` table into the delay of each transfer."""

import hashlib
import math
import numbers
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gridfas.domains.costs import Workload
from gridfas.errors import RunError
from gridfas.inputs.round_trips import read_round_trips
from gridfas.planning.links import Links
from gridfas.workflow.latency import Latency, Transfer

_PARETO_INDEX = 1.5  # a finite mean and an infinite variance


class Policy:
    """The delays that a `[latency]` table injects.

    Random parts are pure functions of the seed and the transfer, so every scheme meets the same luck.
    """

    def __init__(self, latency: Latency, seed: int) -> None:
        self.latency = latency
        self.seed = seed if latency.seed is None else latency.seed
        self._link_delays: dict[frozenset[str | None], float] = {}  # by the two sites
        for link in latency.links:
            self._link_delays[frozenset(link.between)] = link.delay
        self._round_trips: Sequence[float] = []
        if latency.replay:
            self._round_trips = read_round_trips(latency.replay, latency.replay_column, latency.replay_unit)

    def delay(self, transfer: Transfer) -> float:
        """Return the seconds for which a transfer is held back."""
        latency = self.latency
        total = self._until_open(transfer.sent) + latency.delay
        sites = frozenset((transfer.source_site, transfer.target_site))
        total += self._link_delays.get(sites, 0.0)
        if latency.jitter:
            total += latency.jitter * self._jitter(transfer)
        if latency.bandwidth:
            total += transfer.bytes / latency.bandwidth
        if self._round_trips:
            drawn = int(self._uniform("replay", transfer) * len(self._round_trips))
            total += self._round_trips[drawn]
        if latency.policy:
            total += self._users_delay(transfer)
        return total

    def typical(self, size: float, load: Workload | None = None, links: Links | None = None) -> float:
        """Estimate the mean delay of an exchange, leaving out the user's own policy.

        Args:
            size: The bytes of one transfer.
            load: The tiles, if they are known. They tell how much else is on a link at the same time.
            links: The real links, if the run has near stores.
        """
        latency = self.latency
        total = latency.delay + latency.jitter
        if latency.bandwidth:
            total += size / latency.bandwidth
        slowest_link = max(self._link_delays.values(), default=0.0)
        total += slowest_link + statistics.fmean(self._round_trips or [0.0])
        total += self._mean_until_open()
        border_bytes = load.border_bytes if load else size
        if latency.shared_bandwidth:
            queued_bytes = border_bytes
            if load and not latency.sites:  # then every piece of a phase queues on the one link
                queued_bytes = load.nodes * load.node_bytes
            total += queued_bytes / latency.shared_bandwidth
        if links:
            total += links.delay(border_bytes)
        return total

    def _uniform(self, purpose: str, transfer: Transfer) -> float:
        """Draw a number between 0 and 1, as a hash of the seed, the transfer and what the number is for."""
        name = f"{purpose} {self.seed} {transfer.phase} {transfer.source} {transfer.target}"
        digest = hashlib.blake2b(name.encode(), digest_size=6).digest()
        return (int.from_bytes(digest) + 0.5) / 2**48

    def _jitter(self, transfer: Transfer) -> float:
        """Draw a random factor whose mean is 1."""
        uniform = self._uniform("jitter", transfer)
        shape = self.latency.jitter_shape
        if shape == "pareto":
            return float((_PARETO_INDEX - 1) * (uniform ** (-1 / _PARETO_INDEX) - 1))
        if shape == "uniform":
            return 2 * uniform
        return -math.log(uniform)

    def _until_open(self, time: float) -> float:
        """Return how long a transfer that is sent at `time` waits, on a link that is open only at certain times."""
        period = self.latency.period
        if not (self.latency.open and period):
            return 0.0
        time %= period
        if any(start <= time < end for start, end in self.latency.open):
            return 0.0
        return min((start - time) % period for start, _ in self.latency.open)

    def _mean_until_open(self) -> float:
        """Return the mean wait for the link to open, over a hundred times in its period."""
        period = self.latency.period or 0
        return statistics.fmean(self._until_open(step / 100 * period) for step in range(100))

    def _users_delay(self, transfer: Transfer) -> float:
        """Ask the user's own policy for a transfer's delay. Raises RunError if it fails or gives no valid time."""
        name = type(self.latency.policy).__name__
        try:
            delay = self.latency.policy.delay(transfer)
        except Exception as error:
            raise RunError(f"latency.policy: {name}.delay raised {error!r}.") from error
        if not (isinstance(delay, numbers.Real) and 0 <= float(delay) < math.inf):
            raise RunError(
                f"latency.policy: {name}.delay must return finite seconds, not negative, but gave {delay!r}."
            )
        return float(delay)


@dataclass(frozen=True)
class Conditions:
    """How tasks are held back.

    Attributes:
        delay: Gives the seconds that a transfer takes, apart from any queue.
        sites: The names of the sites, in the order in which they are given tiles.
        barrier: Whether a phase waits for all of the one before.
        shared_bandwidth: The bytes a second of the injected links on which transfers queue, if there are any.
    """

    delay: Callable[[Transfer], float]
    sites: tuple[str, ...] = ()
    barrier: bool = False
    shared_bandwidth: float | None = None
