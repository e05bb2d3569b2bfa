"""The `[output]` table: where the dataset goes, and what it holds."""

from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from gridfas.common import files
from gridfas.common.json_types import JsonTable
from gridfas.common.settings import KeyedError, PathText, Positive, Settings, Whole, shown
from gridfas.geometry.timeline import Sampling, Timeline
from gridfas.workflow.times import FORMS, MAX_FRAMES, Times, array_as_list, check_steps

MAX_PROBES = 1000


class Output(Settings):
    """Where the dataset goes, and what it holds.

    Attributes:
        store: A folder, or an s3://, gs:// or az:// address.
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
    probes: JsonTable | None = None

    @field_validator("store")
    @classmethod
    def _check_store(cls, store: str | None) -> str | None:
        """Refuse a URL at which there can be no store."""
        if store is None:
            return None
        return files.checked_location(store)

    @field_validator("times", "measure", mode="before")
    @classmethod
    def _wrap_list(cls, given: object) -> object:
        """Let a bare list of times stand for the table `{ times = […] }`."""
        if isinstance(given, list | tuple | range | np.ndarray):
            return {"times": given}
        if given is not None and not isinstance(given, Mapping | Times):
            raise ValueError(f"must be a list of times, or one of {FORMS}, not {shown(given)}")
        return given

    @field_validator("probes")
    @classmethod
    def _check_probes(cls, probes: JsonTable | None) -> JsonTable | None:
        """Refuse too many probes. Return them with arrays as lists, or None if there are none."""
        if not probes:
            return None
        if len(probes) > MAX_PROBES:
            raise ValueError(f"names {len(probes):,} nodes, and the limit is {MAX_PROBES:,}. Save states instead")
        return {name: array_as_list(place) for name, place in probes.items()}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        """Refuse `times` together with `every`, and `times = { every = … }`, which is what `every` itself is for."""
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
        if self.times:
            self.times.check("output.times", until, dt)
        if self.measure:
            self.measure.check("output.measure", until, dt)

    def measurements(self, until: float) -> int:
        """Return about how many values each observable has in a run to `until`."""
        times = self.measure or self.times or Times(every=self.every or until)
        return times.count(until)

    def timeline(self, stops: tuple[float, ...], dt: float | None) -> Timeline:
        """Return the times of the frames of a run that has had each of `stops` as its `until`."""
        saved_times = self.times.listed(dt) if self.times else ()
        measure = None
        if self.measure:
            measure = Sampling(self.measure.every, self.measure.listed(dt))
        return Timeline(self.every, stops, dt, saved_times, measure)
