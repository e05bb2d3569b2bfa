"""The `[output]` table: where the dataset goes, and what it holds."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from gridfas.common import files
from gridfas.common.settings import Count, KeyedError, NonNegative, PathText, Positive, Settings, Whole, shown
from gridfas.geometry.timeline import Sampling, Timeline, multiples

MAX_FRAMES = 10**6
MAX_PROBES = 1000
MAX_STEPS = 2**31 - 2
_FORMS = "{ every = 0.1 }, { times = [1, 2, 5] } or { log = [first, last, count] }"
_LOG_DIGITS = 12  # so that 10 and 100 come out as such, and the same on every machine


def check_steps(key: str, time: float, dt: float) -> None:
    """Refuse a time that a stencil with the step `dt` never reaches exactly."""
    steps = time / dt
    if steps > MAX_STEPS:
        raise KeyedError(key, f"is {steps:.3g} steps of dt = {dt:g}, and the limit is {MAX_STEPS:,}")
    if round(steps) < 1 or abs(steps - round(steps)) > 1e-12 * steps + 1e-9:
        nearest = f"{max(round(steps), 1) * dt:.12g}"
        raise KeyedError(key, f"must be a whole number of steps of dt = {dt:g}, not {time:g}; the nearest is {nearest}")


def _as_list(value: Any) -> Any:
    return np.asarray(value).tolist() if isinstance(value, np.ndarray | range) else value


class Times(Settings):
    """Simulated times: evenly spaced, listed, or `log = [first, last, count]`. A bare list stands for `times`."""

    every: Positive | None = None
    times: tuple[NonNegative, ...] | None = None
    log: tuple[Positive, Positive, Count] | None = None

    @field_validator("times", mode="before")
    @classmethod
    def _accept_arrays(cls, times: Any) -> Any:
        return _as_list(times)

    @field_validator("log", mode="before")
    @classmethod
    def _check_log_length(cls, log: Any) -> Any:
        if log is not None and not (isinstance(log, list | tuple) and len(log) == 3):
            raise ValueError(f"must be [first, last, count], as in [1, 1000, 31], not {shown(log)}")
        return log

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if sum(form is not None for form in (self.every, self.times, self.log)) != 1:
            raise ValueError(f"must be one of {_FORMS}")
        if self.times == ():
            raise ValueError("must list one time or more")
        for earlier, later in itertools.pairwise(self.times or ()):
            if later <= earlier:
                raise ValueError(f"times must increase, but {later:.12g} follows {earlier:.12g}")
        if self.log and (self.log[0] >= self.log[1] or self.log[2] < 2):
            raise KeyedError("log", "is [first, last, count], with first below last and a count of 2 or more")
        if (count := self.log[2] if self.log else len(self.times or ())) > MAX_FRAMES:
            raise ValueError(f"gives {count:,} times, and the limit is {MAX_FRAMES:,}")
        return self

    def listed(self, dt: float | None) -> tuple[float, ...]:
        """The times, unless they are evenly spaced. For a stencil, logarithmic ones move to the nearest step."""
        if self.log is None:
            return self.times or ()
        first, last, count = self.log
        inner = np.geomspace(first, last, count)[1:-1]
        if dt:
            inner = multiples(np.rint(inner / dt).astype(np.int64), dt)
        return (first, *(float(f"{time:.{_LOG_DIGITS}g}") for time in inner), last)

    def check(self, key: str, until: float, dt: float | None) -> None:
        """Refuse times that a run to `until` cannot give. `key` names this table in the error."""
        if self.every and until / self.every > MAX_FRAMES:
            least = f"{until / MAX_FRAMES:g}"
            raise KeyedError(f"{key}.every", f"gives more than the limit of {MAX_FRAMES:,} times; use {least} or more")
        given = self.log[:2] if self.log else self.times or ()
        if given and given[-1] > until:
            raise KeyedError(key, f"the time {given[-1]:.12g} is beyond until = {until:.12g}. Drop it, or raise until")
        for time in filter(None, (self.every, *given)) if dt else ():
            check_steps(f"{key}.every" if self.every else key, time, dt or 1)


class Output(Settings):
    """Where the dataset goes, and what it holds.

    Attributes:
        store: A folder, or an s3:// address.
        every: The interval between saved states. The first state and the last are always saved.
        lst_every: The number of phases between LST surfaces; 0 keeps none.
        times: The times of saved states, in place of `every`.
        measure: When to measure the observables and probes, apart from saved states.
        probes: Nodes whose fields are recorded, by name: a position on a lattice, or an id on a graph.

    Example:
        >>> output = Output(store="run.zarr", times=[10, 100], measure={"log": [0.1, 100, 31]})
    """

    store: PathText | None = None
    every: Positive | None = None
    lst_every: Annotated[Whole, Field(ge=0)] | None = None
    times: Times | None = None
    measure: Times | None = None
    probes: dict[str, Any] | None = None

    @field_validator("store")
    @classmethod
    def _check_store(cls, store: str | None) -> str | None:
        return store and files.checked_location(store)

    @field_validator("times", "measure", mode="before")
    @classmethod
    def _wrap_list(cls, given: Any) -> Any:
        if isinstance(given, list | tuple | range | np.ndarray):
            return {"times": given}
        if given is not None and not isinstance(given, Mapping | Times):
            raise ValueError(f"must be a list of times, or one of {_FORMS}, not {shown(given)}")
        return given

    @field_validator("probes")
    @classmethod
    def _check_probes(cls, probes: dict[str, Any] | None) -> dict[str, Any] | None:
        if probes and len(probes) > MAX_PROBES:
            raise ValueError(f"names {len(probes):,} nodes, and the limit is {MAX_PROBES:,}. Save states instead")
        return {name: _as_list(place) for name, place in probes.items()} if probes else None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.times and self.every:
            raise KeyedError("times", "stands in place of output.every. Remove one of them")
        if self.times and self.times.every:
            raise KeyedError("times", "is a list or { log = [first, last, count] }. For even spacing, use output.every")
        return self

    def check_times(self, until: float, dt: float | None) -> None:
        """Refuse times that a run to `until` cannot give. `dt` is a stencil's step."""
        if self.every and until / self.every > MAX_FRAMES:
            problem = f"would save more than the limit of {MAX_FRAMES:,} states; use {until / MAX_FRAMES:g} or more"
            raise KeyedError("output.every", problem)
        if dt:
            check_steps("until", until, dt)
            check_steps("output.every", self.every or until, dt)
        for key, times in (("output.times", self.times), ("output.measure", self.measure)):
            if times:
                times.check(key, until, dt)

    def measurements(self, until: float) -> int:
        """About how many values each observable has in a run to `until`."""
        times = self.measure or self.times or Times(every=self.every or until)
        return round(until / times.every) + 1 if times.every else times.log[2] if times.log else len(times.times or ())

    def timeline(self, stops: tuple[float, ...], dt: float | None) -> Timeline:
        """The frames of a run that has had each of `stops` as its `until`."""
        measure = Sampling(self.measure.every, self.measure.listed(dt)) if self.measure else None
        return Timeline(self.every, stops, dt, self.times.listed(dt) if self.times else (), measure)
