"""Estimate values with standard errors from independent runs, and judge claims by them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

SIGMAS = 3.0  # standard errors by which a value may miss
ABOUT = 0.05  # what "≈" allows, as a share of the value
_RESOLUTION = 0.25  # a margin wider than this share of the value confirms nothing


class Estimate(NamedTuple):
    """A value with its standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        """Return the value to the second digit of its error, or alone if it has none."""
        if not (math.isfinite(self.value) and math.isfinite(self.error)):
            return "not resolved"
        is_exact = self.error <= 1e-12 * abs(self.value)
        if is_exact and abs(self.value) < 1e4:
            return f"{self.value:.4g}"
        if is_exact:
            return f"{self.value:,.0f}"
        decimals = max(1 - math.floor(math.log10(self.error)), 0)
        return f"{self.value:,.{decimals}f} ± {self.error:,.{decimals}f}"


def mean_of(runs: ArrayLike) -> Estimate:
    """Return the mean of runs that lie along the first axis. Other axes may be correlated, so are averaged first."""
    values = np.asarray(runs, float)
    run_means = values.reshape(len(values), -1).mean(axis=1)
    error = run_means.std(ddof=1) / math.sqrt(len(run_means))
    return Estimate(float(run_means.mean()), float(error))


def jackknife(statistic: Callable[..., float], *ensembles: ArrayLike) -> Estimate:
    """Apply `statistic` to the means of independent ensembles, and find its error by leaving out each run in turn.

    Each ensemble has its runs along the first axis, and its mean is one argument of `statistic`.
    """
    arrays = [np.asarray(ensemble, float) for ensemble in ensembles]
    means = [runs.mean(axis=0) for runs in arrays]
    variance = 0.0
    for place, runs in enumerate(arrays):
        means_without_one = (runs.sum(axis=0) - runs) / (len(runs) - 1)
        arguments = list(means)
        replicates = []
        for mean in means_without_one:
            arguments[place] = mean
            replicates.append(statistic(*arguments))
        variance += (len(runs) - 1) * float(np.var(replicates))
    return Estimate(float(statistic(*means)), math.sqrt(variance))


def exponent(x: ArrayLike, y: ArrayLike) -> float:
    """Return the slope of a straight line through log y against log x, or NaN unless every y is positive."""
    if not np.all(np.asarray(y) > 0):
        return math.nan
    slope, _ = np.polyfit(np.log(x), np.log(y), 1)
    return float(slope)


@dataclass(frozen=True)
class Claim:
    """A statement about a measured value: that `ours` equals `expected`, is less than it, or is at most that.

    Attributes:
        text: What is measured.
        stated: `expected`, as its source writes it.
        expected: The value that the source gives.
        ours: The measurement.
        expected_error: The source's own standard error.
        slack: How far `ours` may miss, besides what both errors allow. A claim of "<" has none.
        relation: How `ours` is said to compare with `expected`.
        source: "paper", or "theory" for a correction or a known result.
        unit: The size of a difference that matters, where `expected` is 0.
        rival: Another theory's value, which `ours` must rule out to agree.
    """

    text: str
    stated: str
    expected: float
    ours: Estimate
    expected_error: float = 0.0
    slack: float = 0.0
    relation: Literal["=", "<", "≤"] = "="
    source: str = "paper"
    unit: float | None = None
    rival: float | None = None

    @property
    def verdict(self) -> str:
        """Whether the measurement "agrees" with the claim, "differs" from it, or is "inconclusive".

        The margin is `SIGMAS` standard errors, ours and the source's combined. The measurement differs if it misses by
        more than that and the slack. Otherwise it agrees, unless the margin is too wide to confirm the value or to rule
        out the `rival`. A claim of "<" is settled only if the measurement is clear of the margin, on either side.
        """
        gap = self.ours.value - self.expected
        margin = SIGMAS * math.hypot(self.ours.error, self.expected_error)
        if not math.isfinite(gap + margin):
            return "inconclusive"
        if self.relation == "<":
            if gap < -margin:
                return "agrees"
            if gap >= margin:
                return "differs"
            return "inconclusive"

        miss = gap if self.relation == "≤" else abs(gap)
        if miss > self.slack + margin:
            return "differs"
        if self.rival is not None and abs(self.ours.value - self.rival) <= margin:
            return "inconclusive"
        unit = self.unit or abs(self.expected)
        if margin > _RESOLUTION * unit:
            return "inconclusive"
        return "agrees"


def about(text: str, stated: str, expected: float, ours: Estimate, source: str = "paper") -> Claim:
    """Return a claim that its source states with ≈, which may therefore miss by the share `ABOUT` of its value."""
    return Claim(text, stated, expected, ours, slack=ABOUT * abs(expected), source=source)
