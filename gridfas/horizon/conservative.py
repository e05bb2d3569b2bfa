"""The conservative scheme: PEs exchange their rims after every synchronous step."""

import math
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from gridfas.common.settings import Count, KeyedError, NonNegative, Positive
from gridfas.horizon.compiled import NOISES, Noise
from gridfas.horizon.lockstep import Board, Limits, run_steps
from gridfas.horizon.scheme import Moments, Scheme, check_moments, evenly, statistics_of, statistics_variables
from gridfas.rules.compiled.draws import initial_uniforms


class Conservative(Scheme):
    """In each of `steps` steps, every node that no neighbour precedes adds `noise` of mean 1 to its clock.

    Two options bound the width. With `delta`, a node waits if it is more than that ahead of the earliest
    clock. With `link_chance`, nodes are paired at random, and a node also consults its partner with that
    chance in each step.

    The dataset has, at each `step` of `sample_at` (by default 200, evenly spaced), `lst_min`, `lst_mean`,
    `lst_max` and `lst_width2`, and as means since the sample before, `utilisation` (the share of nodes
    that fire) and `pe_utilisation` (of PEs in which one does). `lst` is the surface at each
    `profile_step` of `profile_at`, by default the last step.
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

    def _limits(self, board: Board) -> Limits:
        partners = np.arange(len(board.clock), dtype=np.uint32)
        if self.link_chance:
            shuffled = board.cells[np.argsort(initial_uniforms(board.keys[board.cells], "partner"), kind="stable")]
            left, right = shuffled[: self.nodes // 2 * 2].reshape(2, -1)
            partners[left], partners[right] = right, left
        return Limits(self.delta or math.inf, self.link_chance, partners)

    def _run(self, seed: int) -> xr.Dataset:
        board, noise, last_busy = Board.flat(self.shape, seed), NOISES.index(self.noise), np.full(self._pe_count, -1)
        movable, owner = board.lay(np.ones(self.nodes), np.uint8), board.lay(self._owners(), np.uint32)
        limits, samples, kept = self._limits(board), set(self._samples), set(self._profiles)
        rows, counts, profiles, done, since = [], [], [], 0, np.zeros(2, np.int64)
        for stop in sorted(samples | kept):
            since += run_steps(board, noise, movable, owner, last_busy, limits, done, stop)
            done = stop
            if stop in samples:
                rows.append(statistics_of(board.surface()))
                counts.append(since)
                since = np.zeros(2, np.int64)
            if stop in kept:
                profiles.append(board.surface())
        events, busy = np.transpose(counts) / np.diff(self._samples, prepend=0)
        variables = statistics_variables(rows, ("step",))
        variables |= {"utilisation": ("step", events / self.nodes), "pe_utilisation": ("step", busy / self._pe_count)}
        coords = {"step": list(self._samples)}
        if kept:
            variables["lst"] = (("profile_step", *self._grid.dims), np.reshape(profiles, (-1, *self.shape)))
            coords["profile_step"] = list(self._profiles)
        return xr.Dataset(variables, coords)
