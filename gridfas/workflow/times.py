"""The simulated times at which states are saved or measured, as `output.times` and `output.measure` give them."""

import itertools
from typing import Self

import numpy as np
from pydantic import field_validator, model_validator

from gridfas.common.settings import Count, KeyedError, NonNegative, Positive, Settings, shown
from gridfas.geometry.timeline import multiples

MAX_FRAMES = 10**6
MAX_STEPS = 2**31 - 2
FORMS = "{ every = 0.1 }, { times = [1, 2, 5] } or { log = [first, last, count] }"  # as messages list them
_LOG_DIGITS = 12  # so that 10 and 100 come out as such, and the same on every machine


def check_steps(key: str, time: float, dt: float) -> None:
    """Refuse a time that a stencil with the step `dt` never reaches exactly. The error blames `key`."""
    steps = time / dt
    if steps > MAX_STEPS:
        raise KeyedError(key, f"is {steps:.3g} steps of dt = {dt:g}, and the limit is {MAX_STEPS:,}")
    whole_steps = round(steps)
    tolerance = 1e-12 * steps + 1e-9
    if whole_steps < 1 or abs(steps - whole_steps) > tolerance:
        nearest = max(whole_steps, 1) * dt
        problem = f"must be a whole number of steps of dt = {dt:g}, not {time:g}; the nearest is {nearest:.12g}"
        raise KeyedError(key, problem)


def array_as_list(value: object) -> object:
    """Return a NumPy array or a range as a list, and any other value as it is."""
    if isinstance(value, np.ndarray | range):
        return np.asarray(value).tolist()
    return value


class Times(Settings):
    """A series of simulated times, in one of three forms. In a workflow, a bare list stands for `times`.

    Attributes:
        every: The interval between evenly spaced times.
        times: The times themselves, in increasing order.
        log: `[first, last, count]`, for times that are evenly spaced on a logarithmic scale.
    """

    every: Positive | None = None
    times: tuple[NonNegative, ...] | None = None
    log: tuple[Positive, Positive, Count] | None = None

    @field_validator("times", mode="before")
    @classmethod
    def _accept_arrays(cls, times: object) -> object:
        """Let an array or a range stand for a list of times."""
        return array_as_list(times)

    @field_validator("log", mode="before")
    @classmethod
    def _check_log_length(cls, log: object) -> object:
        """Refuse a `log` that is not a list of three values."""
        is_triple = isinstance(log, list | tuple) and len(log) == 3
        if log is not None and not is_triple:
            raise ValueError(f"must be [first, last, count], as in [1, 1000, 31], not {shown(log)}")
        return log

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        """Require exactly one of `every`, `times` and `log`, and refuse times that do not increase or are too many."""
        given_forms = [form for form in (self.every, self.times, self.log) if form is not None]
        if len(given_forms) != 1:
            raise ValueError(f"must be one of {FORMS}")
        if self.times == ():
            raise ValueError("must list one time or more")
        for earlier, later in itertools.pairwise(self.times or ()):
            if later <= earlier:
                raise ValueError(f"times must increase, but {later:.12g} follows {earlier:.12g}")
        if self.log:
            first, last, count = self.log
            if first >= last or count < 2:
                raise KeyedError("log", "is [first, last, count], with first below last and a count of 2 or more")
        if self._listed_count() > MAX_FRAMES:
            raise ValueError(f"gives {self._listed_count():,} times, and the limit is {MAX_FRAMES:,}")
        return self

    def _listed_count(self) -> int:
        """Return how many times `listed` gives."""
        if self.log:
            _, _, count = self.log
            return count
        return len(self.times or ())

    def count(self, until: float) -> int:
        """Return about how many of these times a run to `until` has."""
        if self.every:
            return round(until / self.every) + 1
        return self._listed_count()

    def listed(self, dt: float | None) -> tuple[float, ...]:
        """Return the times, or none if they are given by `every`.

        For a stencil, whose step is `dt`, logarithmic times move to the nearest step.
        """
        if self.log is None:
            return self.times or ()
        first, last, count = self.log
        inner = np.geomspace(first, last, count)[1:-1]
        if dt:
            steps = np.rint(inner / dt).astype(np.int64)
            inner = multiples(steps, dt)
        rounded = [float(f"{time:.{_LOG_DIGITS}g}") for time in inner]
        return (first, *rounded, last)

    def check(self, key: str, until: float, dt: float | None) -> None:
        """Refuse times that a run to `until` cannot give. `key` names this table, and `dt` is a stencil's step."""
        if self.every:
            if until / self.every > MAX_FRAMES:
                problem = f"gives more than the limit of {MAX_FRAMES:,} times; use {until / MAX_FRAMES:g} or more"
                raise KeyedError(f"{key}.every", problem)
            if dt:
                check_steps(f"{key}.every", self.every, dt)
            return
        written = self._written_times()
        if written[-1] > until:
            problem = f"the time {written[-1]:.12g} is beyond until = {until:.12g}. Drop it, or raise until"
            raise KeyedError(key, problem)
        for time in written:
            if dt and time > 0:
                check_steps(key, time, dt)

    def _written_times(self) -> tuple[float, ...]:
        """Return the times that the user wrote out: the whole list, or the two ends of a logarithmic series."""
        if self.log:
            first, last, _ = self.log
            return first, last
        return self.times or ()
