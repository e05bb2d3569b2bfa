"""The simulated times at which a run saves its state or measures it."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

NEVER = 1e300  # the clock of a node whose max_rate is 0
_EXACT = 2**53


def decimal(number: float) -> Fraction:
    """The number as the user wrote it, so that 3 × 0.1 is 0.3."""
    return Fraction(repr(float(number)))


def multiples(counts: np.ndarray, step: float) -> np.ndarray:
    """`counts` × `step`, each as near as a float can be to the product in decimals."""
    ratio = decimal(step)
    if ratio.denominator < _EXACT and ratio.numerator * int(counts.max(initial=1)) < _EXACT:
        return counts.astype(np.float64) * ratio.numerator / ratio.denominator
    return counts * step


@dataclass(frozen=True)
class Sampling:
    """When to measure: at the times that states with this `every` would have, or else at the `listed` times."""

    every: float | None = None
    listed: tuple[float, ...] = ()


@dataclass(frozen=True)
class Timeline:
    """The times of a run's frames. A frame is the exact state at one time, which is saved, measured or both.

    Attributes:
        every: The interval between saved states.
        stops: Each `until` that the run has had, in order. A state is saved at each, and at time 0.
        dt: A stencil's step. With it, clocks count steps.
        listed: Further times of saved states.
        measure: When to measure. Without it, the saved states are measured.
    """

    every: float | None
    stops: tuple[float, ...]
    dt: float | None = None
    listed: tuple[float, ...] = ()
    measure: Sampling | None = None

    @property
    def until(self) -> float:
        return self.stops[-1]

    def _regular(self, every: float | None) -> np.ndarray:
        times = np.zeros(1)
        if every:
            times = multiples(np.arange(int(decimal(self.until) / decimal(every)) + 1), every)
        return times[times < self.until]

    def _merged(self, *groups: np.ndarray | tuple[float, ...]) -> np.ndarray:
        times = np.unique(np.concatenate(groups))
        if self.dt:  # two spellings of one step are one state; the later is kept, since `until` is last
            times = times[np.append(np.diff(self._to_clock(times)) > 0, True)]
        return times

    def _to_clock(self, times: np.ndarray) -> np.ndarray:
        return np.rint(times / self.dt).astype(np.int64) if self.dt else times

    def to_time(self, clock: np.ndarray) -> np.ndarray:
        """Clock values as simulated times."""
        return multiples(clock, self.dt) if self.dt else clock

    def reported(self, clock: np.ndarray) -> np.ndarray:
        """Clocks as the LST history shows them: a node that never fires has reached `until`."""
        return np.where(clock < NEVER, clock, self.until) if not self.dt and clock.max() >= NEVER else clock

    @cached_property
    def saved_times(self) -> np.ndarray:
        return self._merged(self._regular(self.every), self.listed, self.stops)

    @cached_property
    def measured_times(self) -> np.ndarray:
        if self.measure is None:
            return self.saved_times
        if self.measure.every:
            return self._merged(self._regular(self.measure.every), self.stops)
        return self._merged(self.measure.listed)

    @cached_property
    def times(self) -> np.ndarray:
        """The time of every frame."""
        return self._merged(self.saved_times, self.measured_times)

    @cached_property
    def marks(self) -> np.ndarray:
        """`times` as clock values."""
        return self._to_clock(self.times)

    @cached_property
    def saved_frames(self) -> np.ndarray:
        """The number of each saved state among the frames."""
        return np.searchsorted(self.marks, self._to_clock(self.saved_times))

    @cached_property
    def measured_frames(self) -> np.ndarray:
        """The number of each measurement among the frames."""
        return np.searchsorted(self.marks, self._to_clock(self.measured_times))

    @cached_property
    def saved_only(self) -> "Timeline":
        """The timeline whose frames are this one's saved states."""
        return replace(self, measure=None)

    @property
    def interval(self) -> float | None:
        """The shortest even spacing of frames, if they have one."""
        return min(filter(None, (self.every, self.measure.every if self.measure else None)), default=None)

    @cached_property
    def irregular_times(self) -> np.ndarray:
        """The times that are no multiple of `interval`, with `until`, and then infinity."""
        return np.append(np.setdiff1d(self.times, self._regular(self.interval), assume_unique=True), np.inf)

    def frames_before(self, clock: float) -> int:
        """How many frames are final once every clock has reached `clock`."""
        return int(np.searchsorted(self.marks, clock, "right"))

    def most_frames_within(self, duration: float) -> int:
        """The most frames that any stretch of this much simulated time holds, judged from a sample of stretches."""
        starts = np.arange(0, len(self.times), max(len(self.times) // 1000, 1))
        return int((np.searchsorted(self.times, self.times[starts] + duration, "right") - starts).max())

    def saved_among(self, frames: range) -> range:
        """The numbers of the saved states that lie in `frames`."""
        return range(*np.searchsorted(self.saved_frames, (frames.start, frames.stop)).tolist())

    def measured_among(self, frames: range) -> range:
        """The numbers of the measurements that lie in `frames`."""
        return range(*np.searchsorted(self.measured_frames, (frames.start, frames.stop)).tolist())
