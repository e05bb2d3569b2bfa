"""The `[latency]` table: delays to inject, and the protocol for policies of the user's own."""

import math
import numbers
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol, Self, runtime_checkable

from pydantic import BeforeValidator, Field, field_validator, model_validator

from gridfas.common.settings import KeyedError, Number, PathText, Settings, Whole, shown
from gridfas.errors import suggest
from gridfas.rules.loading import load_object

SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_BYTES_PER_SECOND = {
    f"{prefix}{unit}": scale / bits
    for prefix, scale in (("", 1.0), ("k", 1e3), ("K", 1e3), ("M", 1e6), ("G", 1e9))
    for unit, bits in (("B/s", 1), ("bit/s", 8), ("bps", 8))
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def _quantity(value: Any, units: dict[str, float], example: str) -> float:
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value)) and match[2] in ("", *units):
        amount = float(match[1]) * units.get(match[2], 1.0)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        amount = float(value)
    else:
        raise ValueError(f"must be {example}, not {shown(value)}")
    if not 0 <= amount < math.inf:
        raise ValueError(f"must be finite and not negative, not {shown(value)}")
    return amount


def seconds(value: Any) -> float:
    """Read a duration, which is a number or text with a unit. Raises ValueError if it is neither."""
    return _quantity(value, SECONDS, 'a number of seconds, or a time such as "250ms", "2s", "5min" or "1h"')


def bytes_per_second(value: Any) -> float:
    """Read a bandwidth, which is a number or text with a unit. Raises ValueError if it is neither."""
    if not (rate := _quantity(value, _BYTES_PER_SECOND, 'bytes a second, or a rate such as "10MB/s" or "100Mbit/s"')):
        raise ValueError("must be above 0, or no data would ever arrive")
    return rate


Duration = Annotated[float, BeforeValidator(seconds)]
Bandwidth = Annotated[float, BeforeValidator(bytes_per_second)]


@dataclass(frozen=True)
class Transfer:
    """The data that tile `source` of `phase` hands to tile `target` of the next phase."""

    phase: int
    source: int
    target: int
    bytes: int
    sent: float  # seconds since the driver began
    source_site: str | None = None
    target_site: str | None = None


@runtime_checkable
class LatencyPolicy(Protocol):
    """Delays of your own making: any object with a `delay` method. It runs in the driver."""

    def delay(self, transfer: Transfer) -> float:
        """Return for how many seconds to hold the transfer back."""
        ...


class Link(Settings):
    """An injected delay between two sites, each way."""

    between: tuple[str, str]
    delay: Duration


class Latency(Settings):
    """The `[latency]` table: delays to inject on every exchange between tiles, which add up.

    A duration is a number of seconds or text such as "250ms". A bandwidth is bytes a second or text such as
    "100Mbit/s".

    Attributes:
        delay: A constant delay.
        jitter: The mean of a random extra delay.
        jitter_shape: The distribution of that.
        seed: For jitter and replay. By default it is the workflow's.
        bandwidth: Each transfer pays its own bytes at this rate, whatever else is under way.
        shared_bandwidth: Transfers queue at this rate: on one link, or on one from each site to each other site.
        replay: A file of measured round trips, of which each transfer draws one.
        replay_column: The column of that file.
        replay_unit: The unit of that column.
        open: The spans of each `period` in which the link is open. Data waits outside them.
        period: The time after which `open` repeats.
        sites: The names of the sites. A worker named `lab` or `lab-…` is at the site `lab`; others are dealt out.
        links: A delay for each pair of sites, or none at all.
        slowdown: Factors on the workers' compute time, in the order in which they join.
        policy: A `LatencyPolicy` of your own, or "file.py:Class".

    Raises:
        InputError: A key is unknown, or a value is not allowed.

    Examples:
        >>> gridfas.Latency(delay="250ms", jitter="50ms").delay
        0.25
    """

    delay: Duration = 0.0
    jitter: Duration = 0.0
    jitter_shape: Literal["uniform", "exponential", "pareto"] = "exponential"
    seed: Whole | None = None
    bandwidth: Bandwidth | None = None
    shared_bandwidth: Bandwidth | None = None
    replay: PathText | None = None
    replay_column: str | None = None
    replay_unit: Literal["s", "ms", "us"] | None = None
    open: tuple[tuple[Duration, Duration], ...] | None = None
    period: Duration | None = None
    sites: tuple[str, ...] = ()
    links: tuple[Link, ...] = ()
    slowdown: tuple[Annotated[Number, Field(ge=1, le=1000)], ...] = ()
    policy: Any = None

    @field_validator("policy")
    @classmethod
    def _load_policy(cls, policy: Any) -> Any:
        policy = load_object(policy) if isinstance(policy, str) and ":" in policy else policy
        try:
            policy = policy() if isinstance(policy, type) else policy
        except TypeError as error:
            raise ValueError(f"must be a class that takes no arguments, or an instance: {error}") from None
        if policy is not None and not (isinstance(policy, LatencyPolicy) and callable(policy.delay)):
            raise ValueError(f"must have a method delay(transfer), or be 'file.py:Class', not {shown(policy)}")
        return policy

    @model_validator(mode="after")
    def _check_blackouts(self) -> Self:
        if self.open is None:
            if self.period is not None:
                raise KeyedError("open", "is required with a period: list when the link is open, as [[from, to]]")
            return self
        if not self.period:
            raise KeyedError("period", "must be set above 0 with `open`, or the link would close for good")
        if not self.open or any(not start < end <= self.period for start, end in self.open):
            raise KeyedError("open", "the link would never open: give [[from, to], …] with from < to ≤ period")
        return self

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        if len(set(self.sites)) < len(self.sites):
            raise KeyedError("sites", "names a site twice")
        pairs = [frozenset(link.between) for link in self.links]
        for site in (site for link in self.links for site in link.between):
            if site not in self.sites:
                raise KeyedError("links", f"'{site}' is not in latency.sites. {suggest(site, self.sites)}")
        if len(set(pairs)) < len(pairs):
            raise KeyedError("links", "gives one pair of sites twice")
        for a, b in ((a, b) for i, a in enumerate(self.sites) for b in self.sites[:i]):
            if pairs and {a, b} not in pairs:
                raise KeyedError("links", f'needs {{ between = ["{b}", "{a}"], delay = … }}')
        return self
