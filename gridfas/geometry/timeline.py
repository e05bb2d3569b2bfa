"""The simulated times at which a run saves its state or measures it."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

NEVER = 1e300  # the clock of a node whose max_rate is 0
_EXACT = 2**53  # floats hold every whole number below this


def decimal(number: float) -> Fraction:
    """Return a number as the exact fraction that the user wrote, so that 3 × 0.1 is 0.3."""
    return Fraction(repr(float(number)))


def multiples(counts: np.ndarray, step: float) -> np.ndarray:
    """Return `counts` × `step`, each as near as a float can be to the product in decimals."""
    ratio = decimal(step)
    largest_numerator = ratio.numerator * int(counts.max(initial=1))
    if ratio.denominator < _EXACT and largest_numerator < _EXACT:
        return counts.astype(np.float64) * ratio.numerator / ratio.denominator
    return counts * step


@dataclass(frozen=True)
class Sampling:
    """The times at which a run measures.

    Attributes:
        every: The interval between measurements. They have the times that saved states with this interval would have.
        listed: The times to measure at, if there is no `every`.
    """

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
        """The time at which the run ends."""
        return self.stops[-1]

    def _regular(self, every: float | None) -> np.ndarray:
        """Return the multiples of `every` that lie before `until`; or, without `every`, only time 0."""
        times = np.zeros(1)
        if every:
            intervals = int(decimal(self.until) / decimal(every))
            times = multiples(np.arange(intervals + 1), every)
        return times[times < self.until]

    def _merged(self, *groups: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """Merge groups of times into one sorted array, which has each time once."""
        times = np.unique(np.concatenate(groups))
        if self.dt:  # two spellings of one step are one state; the later is kept, since `until` is last
            differs_from_next = np.diff(self._to_clock(times)) > 0
            times = times[np.append(differs_from_next, True)]
        return times

    def _to_clock(self, times: np.ndarray) -> np.ndarray:
        """Turn simulated times into clock values, which for a stencil are counts of steps."""
        if not self.dt:
            return times
        return np.rint(times / self.dt).astype(np.int64)

    def to_time(self, clock: np.ndarray) -> np.ndarray:
        """Turn clock values into simulated times."""
        if not self.dt:
            return clock
        return multiples(clock, self.dt)

    def reported(self, clock: np.ndarray) -> np.ndarray:
        """Return clocks as the LST history shows them, where a node that never fires has reached `until`."""
        if not self.dt and clock.max() >= NEVER:
            return np.where(clock < NEVER, clock, self.until)
        return clock

    @cached_property
    def saved_times(self) -> np.ndarray:
        """The time of every saved state."""
        return self._merged(self._regular(self.every), self.listed, self.stops)

    @cached_property
    def measured_times(self) -> np.ndarray:
        """The time of every measurement."""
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
        """The time of every frame, as a clock value."""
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
        intervals = []
        if self.every:
            intervals.append(self.every)
        if self.measure and self.measure.every:
            intervals.append(self.measure.every)
        return min(intervals, default=None)

    @cached_property
    def irregular_times(self) -> np.ndarray:
        """The times that are no multiple of `interval`, with `until`, and then infinity."""
        irregular = np.setdiff1d(self.times, self._regular(self.interval), assume_unique=True)
        return np.append(irregular, np.inf)

    def frames_before(self, clock: float) -> int:
        """Count the frames whose marks are at or before `clock`. They are final once every clock has reached it."""
        return int(np.searchsorted(self.marks, clock, "right"))

    def most_frames_within(self, duration: float) -> int:
        """Estimate the most frames that any stretch of this much simulated time holds, from a sample of stretches."""
        count = len(self.times)
        starts = np.arange(0, count, max(count // 1000, 1))
        ends = np.searchsorted(self.times, self.times[starts] + duration, "right")
        return int((ends - starts).max())

    def saved_among(self, frames: range) -> range:
        """Return the numbers of the saved states that lie in `frames`."""
        return _places_within(self.saved_frames, frames)

    def measured_among(self, frames: range) -> range:
        """Return the numbers of the measurements that lie in `frames`."""
        return _places_within(self.measured_frames, frames)


def _places_within(numbers: np.ndarray, span: range) -> range:
    """Return the places in a sorted array whose numbers lie in `span`."""
    start, stop = np.searchsorted(numbers, (span.start, span.stop)).tolist()
    return range(start, stop)
