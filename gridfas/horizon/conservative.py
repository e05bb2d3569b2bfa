"""The conservative scheme: PEs exchange their rims after every synchronous step."""

import math
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from gridfas.common.settings import Count, KeyedError, NonNegative, Positive
from gridfas.horizon.compiled import NOISES, Noise
from gridfas.horizon.lockstep import Bounds, PaddedLattice, run_steps
from gridfas.horizon.scheme import Moments, Scheme, check_moments, evenly, statistics_of, statistics_variables
from gridfas.rules.compiled.draws import initial_uniforms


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
        return self.sample_at or evenly(self.steps)

    @property
    def _profiles(self) -> tuple[int, ...]:
        return (self.steps,) if self.profile_at is None else self.profile_at

    @property
    def _work(self) -> float:
        return self.steps * (self.nodes + 50.0)

    @property
    def _values(self) -> float:
        return 6.0 * len(self._samples) + self.nodes * len(self._profiles)

    def _check(self) -> None:
        if self.sample_at == ():
            raise KeyedError("sample_at", "needs at least one step; leave it out for the default")
        check_moments("sample_at", self._samples, 1, self.steps)
        check_moments("profile_at", self._profiles, 1, self.steps)

    def _bounds(self, lattice: PaddedLattice) -> Bounds:
        partners = np.arange(len(lattice.clock), dtype=np.uint32)
        if self.link_chance:
            shuffled = lattice.cells[
                np.argsort(initial_uniforms(lattice.keys[lattice.cells], "partner"), kind="stable")
            ]
            left, right = shuffled[: self.nodes // 2 * 2].reshape(2, -1)
            partners[left], partners[right] = right, left
        return Bounds(self.delta or math.inf, self.link_chance, partners)

    def _run(self, seed: int) -> xr.Dataset:
        lattice, noise, last_busy = (
            PaddedLattice.flat(self.shape, seed),
            NOISES.index(self.noise),
            np.full(self._pe_count, -1),
        )
        movable, owner = lattice.lay(np.ones(self.nodes), np.uint8), lattice.lay(self._owners(), np.uint32)
        bounds, samples, kept = self._bounds(lattice), set(self._samples), set(self._profiles)
        rows, counts, profiles, done, since = [], [], [], 0, np.zeros(2, np.int64)
        for stop in sorted(samples | kept):
            since += run_steps(lattice, noise, movable, owner, last_busy, bounds, done, stop)
            done = stop
            if stop in samples:
                rows.append(statistics_of(lattice.surface()))
                counts.append(since)
                since = np.zeros(2, np.int64)
            if stop in kept:
                profiles.append(lattice.surface())
        events, busy = np.transpose(counts) / np.diff(self._samples, prepend=0)
        variables = statistics_variables(rows, ("step",))
        variables |= {"utilisation": ("step", events / self.nodes), "pe_utilisation": ("step", busy / self._pe_count)}
        coords = {"step": list(self._samples)}
        if kept:
            variables["lst"] = (("profile_step", *self._grid.dims), np.reshape(profiles, (-1, *self.shape)))
            coords["profile_step"] = list(self._profiles)
        return xr.Dataset(variables, coords)
