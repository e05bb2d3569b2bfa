"""Estimates with standard errors from independent runs, and the verdicts that they allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

SIGMAS = 3.0
ABOUT = 0.05  # what "≈" allows, as a share of the value
_RESOLUTION = 0.25  # a margin wider than this share of the value confirms nothing


class Estimate(NamedTuple):
    """A value with its standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        if not (math.isfinite(self.value) and math.isfinite(self.error)):
            return "not resolved"
        if self.error <= 1e-12 * abs(self.value):
            return f"{self.value:.4g}" if abs(self.value) < 1e4 else f"{self.value:,.0f}"
        decimals = max(1 - math.floor(math.log10(self.error)), 0)
        return f"{self.value:,.{decimals}f} ± {self.error:,.{decimals}f}"


def mean_of(runs: ArrayLike) -> Estimate:
    """The mean of runs that lie along the first axis. Other axes may be correlated, so they are averaged first."""
    values = np.asarray(runs, float).reshape(np.shape(runs)[0], -1).mean(axis=1)
    return Estimate(float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values))))


def jackknife(statistic: Callable[..., float], *ensembles: ArrayLike) -> Estimate:
    """A statistic of the means of independent ensembles, with the error found by leaving out each run in turn."""
    arrays = [np.asarray(ensemble, float) for ensemble in ensembles]
    means, variance = [runs.mean(axis=0) for runs in arrays], 0.0
    for place, runs in enumerate(arrays):
        others = (runs.sum(axis=0) - runs) / (len(runs) - 1)
        variance += (len(runs) - 1) * np.var([statistic(*means[:place], mean, *means[place + 1 :]) for mean in others])
    return Estimate(float(statistic(*means)), math.sqrt(variance))


def exponent(x: ArrayLike, y: ArrayLike) -> float:
    """The slope of a straight line through log y against log x."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if np.all(np.asarray(y) > 0) else math.nan


@dataclass(frozen=True)
class Claim:
    """A statement about a measured value: that `ours` equals `expected`, is less than it, or is at most that.

    Equality allows for `slack`, and for the errors of both values.
    """

    text: str
    stated: str  # `expected`, as its source writes it
    expected: float
    ours: Estimate
    expected_error: float = 0.0
    slack: float = 0.0
    relation: Literal["=", "<", "≤"] = "="
    source: str = "paper"
    unit: float | None = None  # the size of a difference that matters, where `expected` is 0
    rival: float | None = None  # another theory's value, which `ours` must rule out to agree

    @property
    def verdict(self) -> str:
        """One of "agrees", "differs" and "inconclusive"."""
        gap, margin = self.ours.value - self.expected, SIGMAS * math.hypot(self.ours.error, self.expected_error)
        if not math.isfinite(gap + margin):
            return "inconclusive"
        if self.relation == "<":
            return "agrees" if gap < -margin else "differs" if gap >= margin else "inconclusive"
        if (gap if self.relation == "≤" else abs(gap)) > self.slack + margin:
            return "differs"
        if self.rival is not None and abs(self.ours.value - self.rival) <= margin:
            return "inconclusive"
        return "agrees" if margin <= _RESOLUTION * (self.unit or abs(self.expected)) else "inconclusive"


def about(text: str, stated: str, expected: float, ours: Estimate, source: str = "paper") -> Claim:
    """A claim that its source states with ≈."""
    return Claim(text, stated, expected, ours, slack=ABOUT * abs(expected), source=source)
