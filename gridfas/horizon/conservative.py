"""The conservative scheme: PEs exchange their rims after every synchronous step."""

import math
from typing import Annotated, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field

from gridfas.common.settings import Count, KeyedError, NonNegative, Positive
from gridfas.horizon.compiled import NOISES, Floats, Noise
from gridfas.horizon.lockstep import PaddedLattice, PeLayout, WidthBounds, run_steps
from gridfas.horizon.scheme import (
    Moments,
    Scheme,
    SurfaceStatistics,
    check_moments,
    default_samples,
    statistics_of,
    statistics_variables,
)
from gridfas.rules.compiled.draws import initial_uniforms


class _StepSample(NamedTuple):
    """What is recorded after a sampled step. The counts cover the steps since the sample before."""

    statistics: SurfaceStatistics
    events: int
    busy: int  # steps in which a PE had an event, summed over the PEs


class Conservative(Scheme):
    """The conservative scheme: in each step, every node that no neighbour precedes adds a wait to its clock.

    `simulate` gives, at each `step` of `sample_at`, `lst_min`, `lst_mean`, `lst_max` and `lst_width2`. As means since
    the sample before, it gives `utilisation`, the share of nodes that fire, and `pe_utilisation`, the share of PEs in
    which one does. `lst` is the surface at each `profile_step`.

    Attributes:
        pes: The number of PEs along each of 1 to 3 periodic axes.
        tile: The number of nodes along each side of a PE.
        steps: The number of steps.
        noise: The law of a wait, of mean 1: `"exponential"`, `"uniform"`, `"gaussian"` (half-normal) or `"constant"`.
        delta: A moving window, which bounds the width. A node waits if it is this far ahead of the earliest clock.
        link_chance: Small-world links, which also bound it. Nodes are paired at random, and in each step a node
            consults its partner with this chance.
        sample_at: The steps after which statistics are taken. The default is 200, evenly spaced.
        profile_at: The steps after which the surface is kept. The default is the last.

    Raises:
        InputError: A value is not allowed, or a run would be too large.

    Examples:
        ```python
        ring = simulate(Conservative(pes=100, tile=4, steps=2000, delta=10), runs=8)
        ring.pe_utilisation.mean("run").plot()
        ```
    """

    steps: Count
    noise: Noise = "exponential"
    delta: Positive | None = None
    link_chance: Annotated[NonNegative, Field(le=1)] = 0.0
    sample_at: Moments | None = None
    profile_at: Moments | None = None

    @property
    def _samples(self) -> tuple[int, ...]:
        """The steps after which statistics are taken."""
        return self.sample_at or default_samples(self.steps)

    @property
    def _profiles(self) -> tuple[int, ...]:
        """The steps after which the surface is kept."""
        if self.profile_at is None:
            return (self.steps,)
        return self.profile_at

    @property
    def _work(self) -> float:
        """About how many node updates one run takes. A step costs as much as 50 of them besides its own."""
        return self.steps * (self.nodes + 50.0)

    @property
    def _values(self) -> float:
        """How many numbers one run returns: six for each sample, and the surfaces."""
        return 6.0 * len(self._samples) + self.nodes * len(self._profiles)

    def _check(self) -> None:
        """Refuse steps to sample or to keep that are out of order, or outside the run."""
        if self.sample_at == ():
            raise KeyedError("sample_at", "needs at least one step; leave it out for the default")
        check_moments("sample_at", self._samples, 1, self.steps)
        check_moments("profile_at", self._profiles, 1, self.steps)

    def _bounds(self, lattice: PaddedLattice) -> WidthBounds:
        """Return the bounds on the width, with the nodes paired at random if there are small-world links."""
        partners = np.arange(len(lattice.clock), dtype=np.uint32)  # a cell that is its own partner never waits
        if self.link_chance:
            draws = initial_uniforms(lattice.keys[lattice.cells], "partner")
            shuffled = lattice.cells[np.argsort(draws, kind="stable")]
            pairs = self.nodes // 2
            left = shuffled[:pairs]
            right = shuffled[pairs : 2 * pairs]
            partners[left] = right
            partners[right] = left
        return WidthBounds(delta=self.delta or math.inf, link_chance=self.link_chance, partners=partners)

    def _run(self, seed: int) -> xr.Dataset:
        """Do one run, pausing at each step that is sampled or kept, and return its dataset."""
        lattice = PaddedLattice.flat(self.shape, seed)
        noise = NOISES.index(self.noise)
        bounds = self._bounds(lattice)
        pes = PeLayout(
            movable=lattice.by_cell(np.ones(self.nodes), np.uint8),
            owner=lattice.by_cell(self._owners(), np.uint32),
            last_busy=np.full(self._pe_count, -1),
        )
        sampled_steps = set(self._samples)
        kept_steps = set(self._profiles)

        samples = []
        surfaces = []
        step = 0
        events = 0
        busy = 0
        for pause in sorted(sampled_steps | kept_steps):
            new_events, new_busy = run_steps(lattice, noise, pes, bounds, step, pause)
            step = pause
            events += new_events
            busy += new_busy
            if step in sampled_steps:
                samples.append(_StepSample(statistics_of(lattice.surface()), events, busy))
                events = 0
                busy = 0
            if step in kept_steps:
                surfaces.append(lattice.surface())
        return self._dataset(samples, surfaces)

    def _dataset(self, samples: list[_StepSample], surfaces: list[Floats]) -> xr.Dataset:
        """Return the dataset of a run, from what was recorded at the steps of `_samples` and `_profiles`."""
        steps_between = np.diff(self._samples, prepend=0)
        events_a_step = np.array([sample.events for sample in samples]) / steps_between
        busy_a_step = np.array([sample.busy for sample in samples]) / steps_between
        variables = statistics_variables([sample.statistics for sample in samples], ("step",))
        variables["utilisation"] = ("step", events_a_step / self.nodes)
        variables["pe_utilisation"] = ("step", busy_a_step / self._pe_count)
        coords = {"step": list(self._samples)}
        if surfaces:
            dims = ("profile_step", *self._grid.dims)
            variables["lst"] = (dims, np.reshape(surfaces, (-1, *self.shape)))
            coords["profile_step"] = list(self._profiles)
        return xr.Dataset(variables, coords)
