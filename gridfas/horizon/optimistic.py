"""The optimistic scheme, which the paper describes and leaves open: free boundaries and rollback."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import field_validator

from gridfas.common.settings import Count, Positive, shown
from gridfas.horizon import rollback
from gridfas.horizon.scheme import DEFAULT_SAMPLES, Scheme, Variables, statistics_of, statistics_variables
from gridfas.inputs.initial.recipes import recipe_for
from gridfas.models.spins import Ising
from gridfas.rules.compiled.draws import node_keys
from gridfas.rules.rule import field_specs

_MOST_ENTRIES = 10**8  # of the log, at 16 bytes each
_COUNTS = ("fired", "wasted", "rollbacks", "largest_rollback", "waves")


class Optimistic(Scheme):
    """The optimistic scheme: in each round, every tile runs ahead on the guess that its neighbours have not changed.

    Tiles then exchange their rims' histories. An event that read a wrong value is undone, with all that waited for
    it. That may spoil guesses in other tiles, so such waves repeat until causality holds. Clocks are Poisson.

    `simulate` gives, for each `round`, `lst_min`, `lst_mean`, `lst_max`, `lst_width2`, the events `fired` and
    `wasted`, `rollbacks`, `largest_rollback` and `waves` (exchanges that led to a rollback). A run that ends before
    others has NaN there. `lst_ahead` and `lst` are the surface before and after the rollbacks of the round in which
    `lst_min` reached `until / 2`. Ising adds the final `spin`, and `magnetisation` by `time`.

    Attributes:
        pes: The number of PEs along each of 1 to 3 periodic axes.
        tile: The number of nodes along each side of a PE.
        window: The events that a tile fires in a round.
        until: The run ends when every clock has passed this time.
        model: With `gridfas.models.Ising`, only a flip changes a node. With None every event does, which is the worst
            case.

    Raises:
        InputError: A value is not allowed, or a run would be too large.

    Examples:
        ```python
        run = simulate(Optimistic(pes=(4, 4), tile=16, window=200, until=20, model=Ising(temperature=2.269)))
        wasted_share = run.wasted.sum() / run.fired.sum()
        ```
    """

    window: Count
    until: Positive
    model: Ising | None = None

    @field_validator("model", mode="before")
    @classmethod
    def _check_model(cls, model: object) -> object:
        if model is not None and type(model) is not Ising:
            raise ValueError(f"must be gridfas.models.Ising(temperature=…) or None, not {shown(model)}")
        return model

    @property
    def _rounds(self) -> float:
        """About how many rounds a run takes. Each gains one event or so at a cut, and at most a window in a tile."""
        return (self.until + 1) * max(8 * len(self.pes), self.tile ** len(self.pes) / self.window)

    @property
    def _work(self) -> float:
        return 30 * self._rounds * (self.nodes + min(self._pe_count * self.window, self.nodes * self.until) + 1000)

    @property
    def _values(self) -> float:
        return 9 * self._rounds + 3 * self.nodes

    def _check(self) -> None:
        if (entries := self.nodes * (self.until + 2)) > _MOST_ENTRIES:
            raise ValueError(
                f"The log would hold {entries:.2g} events, and the limit is {_MOST_ENTRIES:.0e}. "
                "Use fewer nodes or an earlier until."
            )

    def _new_log(self, seed: int) -> rollback.Log:
        """The log before any event has fired, with the times of all events drawn."""
        ids = np.arange(self.nodes).reshape(self.shape)
        keys, first = node_keys(seed, ids.ravel().astype(np.uint64)), np.zeros(self.nodes, np.int64)
        time = np.zeros(rollback.draw_times(keys, self.until, np.zeros(0), first))
        rollback.draw_times(keys, self.until, time, first)
        value, guess = np.zeros((2, len(time)), np.int32)
        if self.model:
            (spin,) = field_specs(self.model)
            recipe = recipe_for(spin, spin.initial)
            assert recipe is not None
            value[first - 1] = recipe.values(keys)
        sides = [np.roll(ids, step, axis).ravel() for axis in range(ids.ndim) for step in (1, -1)]
        pending, known, final = np.tile(first, (3, 1))
        return rollback.Log(
            time, value, guess, first, pending, known, final, keys, np.stack(sides, axis=1), self._owners().ravel()
        )

    def _run(self, seed: int) -> xr.Dataset:
        log, chances = self._new_log(seed), self.model.chances_up if self.model else np.zeros(0)
        members = np.argsort(log.owner, kind="stable").reshape(self._pe_count, -1)
        rim = np.flatnonzero((log.owner[log.neighbours] != log.owner[:, None]).any(axis=1))
        cursor, scratch = np.zeros(self._pe_count, np.int64), np.zeros((2, self.nodes), np.int64)
        stacked, dims = np.zeros(self.nodes, bool), self._grid.dims
        variables: Variables = {}
        rows, counts, earliest = [], [], 0.0
        while earliest < self.until:
            fired = rollback.run_ahead(log, members, cursor, self.window, self.until, chances)
            ahead, wasted, rollbacks, largest, waves = log.time[log.pending], 0, 0, 0, 0
            while (wave := rollback.exchange(log, rim, scratch[0], scratch[1], stacked))[0]:
                rollbacks, wasted, largest = rollbacks + wave[0], wasted + wave[1], max(largest, wave[2])
                waves += 1
            surface = log.time[log.pending]
            rows.append(statistics_of(surface))
            counts.append((fired, wasted, rollbacks, largest, waves))
            earliest = rows[-1][0]
            if not variables and earliest >= self.until / 2:
                variables = {"lst_ahead": (dims, ahead.reshape(self.shape)), "lst": (dims, surface.reshape(self.shape))}

        variables |= statistics_variables(rows, ("round",))
        variables |= {name: ("round", row) for name, row in zip(_COUNTS, np.array(counts, float).T, strict=True)}
        coords: dict[str, ArrayLike] = {"round": np.arange(len(rows))}
        if self.model:
            coords["time"], sums = np.linspace(0, self.until, DEFAULT_SAMPLES + 1), np.zeros(DEFAULT_SAMPLES + 1)
            rollback.sum_values(log, coords["time"], sums)
            variables["magnetisation"] = ("time", sums / self.nodes)
            variables["spin"] = (dims, log.value[log.pending - 1].astype(np.int8).reshape(self.shape))
        return xr.Dataset(variables, coords)
