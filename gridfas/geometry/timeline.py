"""The simulated times at which states are saved."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

_EXACT = 2**53


def decimal(number: float) -> Fraction:
    """The number as the user wrote it, so that 3 × 0.1 is 0.3."""
    return Fraction(repr(float(number)))


def multiples(counts: np.ndarray, step: float) -> np.ndarray:
    ratio = decimal(step)
    if ratio.denominator < _EXACT and ratio.numerator * int(counts.max(initial=1)) < _EXACT:
        return counts.astype(np.float64) * ratio.numerator / ratio.denominator
    return counts * step


@dataclass(frozen=True)
class Timeline:
    """0, every, 2·every, …, and each `until` that the run has had. With `dt`, clocks count steps."""

    every: float | None
    stops: tuple[float, ...]
    dt: float | None = None

    @property
    def until(self) -> float:
        return self.stops[-1]

    @cached_property
    def times(self) -> np.ndarray:
        regular = np.zeros(1)
        if self.every:
            regular = multiples(np.arange(int(decimal(self.until) / decimal(self.every)) + 1), self.every)
        times = np.union1d(regular[regular < self.until], self.stops)
        if self.dt:  # two spellings of one step are one state; the later is kept, since `until` is last
            times = times[np.append(np.diff(np.rint(times / self.dt)) > 0, True)]
        return times

    @cached_property
    def marks(self) -> np.ndarray:
        """`times` as clock values."""
        return np.rint(self.times / self.dt).astype(np.int64) if self.dt else self.times

    def to_time(self, clock: np.ndarray) -> np.ndarray:
        return multiples(clock, self.dt) if self.dt else clock

    def frames_before(self, clock: float) -> int:
        """How many states are final once every clock has reached `clock`."""
        return int(np.searchsorted(self.marks, clock, "right"))
