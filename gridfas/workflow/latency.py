"""The `[latency]` table: delays to inject, and the protocol for policies of the user's own."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol, Self, runtime_checkable

from pydantic import Field, field_validator, model_validator

from gridfas.common.settings import KeyedError, Number, PathText, Settings, Whole, shown
from gridfas.errors import suggest
from gridfas.rules.loading import load_object
from gridfas.workflow.quantities import Bandwidth, Duration


@dataclass(frozen=True)
class Transfer:
    """The data that tile `source` of `phase` hands to tile `target` of the next phase.

    Attributes:
        phase: The number of the phase that made the data.
        source: The number of the tile that made it.
        target: The number of the tile that will read it.
        bytes: Its size.
        sent: When it was sent, in seconds since the driver began.
        source_site: The site that it comes from, if that is known.
        target_site: The site that it goes to, if that is known.
    """

    phase: int
    source: int
    target: int
    bytes: int
    sent: float
    source_site: str | None = None
    target_site: str | None = None


@runtime_checkable
class LatencyPolicy(Protocol):
    """Delays of your own making: any object with a `delay` method. It runs in the driver."""

    def delay(self, transfer: Transfer) -> float:
        """Return for how many seconds to hold the transfer back."""
        ...


class Link(Settings):
    """An injected delay between two sites, each way.

    Attributes:
        between: The names of the two sites.
        delay: The delay, in seconds or as text such as "250ms".
    """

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
    policy: Any = None  # given in any of three forms, and a LatencyPolicy once it is validated

    @field_validator("policy")
    @classmethod
    def _load_policy(cls, policy: object) -> LatencyPolicy | None:
        """Return the policy as an instance, whether that was given, or its class, or "file.py:Class"."""
        if isinstance(policy, str) and ":" in policy:
            policy = load_object(policy)
        if isinstance(policy, type):
            try:
                policy = policy()
            except TypeError as error:
                raise ValueError(f"must be a class that takes no arguments, or an instance: {error}") from None
        if policy is None:
            return None
        if not isinstance(policy, LatencyPolicy) or not callable(policy.delay):
            raise ValueError(f"must have a method delay(transfer), or be 'file.py:Class', not {shown(policy)}")
        return policy

    @model_validator(mode="after")
    def _check_blackouts(self) -> Self:
        """Refuse `open` without `period` or the reverse, and spans in which the link would never open."""
        if self.open is None:
            if self.period is not None:
                raise KeyedError("open", "is required with a period: list when the link is open, as [[from, to]]")
            return self
        if not self.period:
            raise KeyedError("period", "must be set above 0 with `open`, or the link would close for good")
        spans_fit = all(start < end <= self.period for start, end in self.open)
        if not self.open or not spans_fit:
            raise KeyedError("open", "the link would never open: give [[from, to], …] with from < to ≤ period")
        return self

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        """Refuse a site that is named twice, and `links` unless they join each pair of sites exactly once."""
        if len(set(self.sites)) < len(self.sites):
            raise KeyedError("sites", "names a site twice")
        if not self.links:
            return self
        for link in self.links:
            for site in link.between:
                if site not in self.sites:
                    raise KeyedError("links", f"'{site}' is not in latency.sites. {suggest(site, self.sites)}")
        linked_pairs = {frozenset(link.between) for link in self.links}
        if len(linked_pairs) < len(self.links):
            raise KeyedError("links", "gives one pair of sites twice")
        for index, site in enumerate(self.sites):
            for earlier_site in self.sites[:index]:
                if frozenset((earlier_site, site)) not in linked_pairs:
                    raise KeyedError("links", f'needs {{ between = ["{earlier_site}", "{site}"], delay = … }}')
        return self
