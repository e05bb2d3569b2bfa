"""Turn a `[latency]` table into the delay of each transfer."""

import hashlib
import math
import numbers
import statistics
from collections.abc import Callable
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
        self.latency, self.seed = latency, seed if latency.seed is None else latency.seed
        self._links = {frozenset(link.between): link.delay for link in latency.links}
        self._round_trips = (
            read_round_trips(latency.replay, latency.replay_column, latency.replay_unit) if latency.replay else []
        )

    def delay(self, transfer: Transfer) -> float:
        """Return the seconds for which a transfer is held back."""
        latency = self.latency
        total = self._until_open(transfer.sent) + latency.delay
        total += self._links.get(frozenset((transfer.source_site, transfer.target_site)), 0.0)  # type: ignore[arg-type]
        if latency.jitter:
            total += latency.jitter * self._jitter(transfer)
        if latency.bandwidth:
            total += transfer.bytes / latency.bandwidth
        if self._round_trips:
            total += self._round_trips[int(self._uniform("replay", transfer) * len(self._round_trips))]
        return total + (self._users_delay(transfer) if latency.policy else 0.0)

    def typical(self, size: float, load: Workload | None = None, links: Links | None = None) -> float:
        """Estimate the mean delay of an exchange, leaving out the user's own policy.

        Args:
            size: The bytes of one transfer.
            load: The tiles, if they are known. They tell how much else is on a link at the same time.
            links: The real links, if the run has near stores.
        """
        latency = self.latency
        total = latency.delay + latency.jitter + size / (latency.bandwidth or math.inf)
        total += max(self._links.values(), default=0.0) + statistics.fmean(self._round_trips or [0.0])
        total += statistics.fmean(self._until_open(i / 100 * (latency.period or 0)) for i in range(100))
        border = load.border_bytes if load else size
        queued = load.nodes * load.node_bytes if load and not latency.sites else border
        return total + queued / (latency.shared_bandwidth or math.inf) + (links.delay(border) if links else 0.0)

    def _uniform(self, purpose: str, transfer: Transfer) -> float:
        name = f"{purpose} {self.seed} {transfer.phase} {transfer.source} {transfer.target}"
        return (int.from_bytes(hashlib.blake2b(name.encode(), digest_size=6).digest()) + 0.5) / 2**48

    def _jitter(self, transfer: Transfer) -> float:
        """Draw a random factor whose mean is 1."""
        uniform, shape = self._uniform("jitter", transfer), self.latency.jitter_shape
        if shape == "pareto":
            return float((_PARETO_INDEX - 1) * (uniform ** (-1 / _PARETO_INDEX) - 1))
        return 2 * uniform if shape == "uniform" else -math.log(uniform)

    def _until_open(self, time: float) -> float:
        period = self.latency.period
        if not (self.latency.open and period):
            return 0.0
        time %= period
        return min(0.0 if start <= time < end else (start - time) % period for start, end in self.latency.open)

    def _users_delay(self, transfer: Transfer) -> float:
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
