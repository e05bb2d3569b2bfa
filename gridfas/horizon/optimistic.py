"""The optimistic scheme, which the paper describes and leaves open: free boundaries and rollback."""

from dataclasses import dataclass, fields

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import field_validator

from gridfas.common.settings import Count, Positive, shown
from gridfas.horizon import rollback
from gridfas.horizon.compiled import Floats, Integers, Keys
from gridfas.horizon.rollback import RollbackLog, RollbackScratch
from gridfas.horizon.scheme import DEFAULT_SAMPLES, Scheme, Variables, statistics_of, statistics_variables
from gridfas.inputs.initial.recipes import recipe_for
from gridfas.models.spins import Ising
from gridfas.rules.compiled.draws import node_keys
from gridfas.rules.rule import field_specs

_MOST_ENTRIES = 10**8  # of the log, at 16 bytes each


@dataclass
class _RoundCounts:
    """What happened in one round, in all tiles together. The fields are named as the dataset's variables are."""

    fired: int  # events, whether they were kept or not
    wasted: int = 0  # events that were undone
    rollbacks: int = 0
    largest_rollback: int = 0  # the most events that one rollback undid
    waves: int = 0  # exchanges that led to a rollback


class _OptimisticTiles:
    """The tiles of one run, with the two halves of a round: running ahead, and rolling back."""

    def __init__(self, log: RollbackLog, tile_count: int) -> None:
        nodes = len(log.owner)
        self._log = log
        self._members = np.argsort(log.owner, kind="stable").reshape(tile_count, -1)
        self._cursor = np.zeros(tile_count, np.int64)
        is_across_cut = log.owner[log.neighbours] != log.owner[:, None]
        self._rim = np.flatnonzero(is_across_cut.any(axis=1))
        self._scratch = RollbackScratch(
            first_wrong=np.zeros(nodes, np.int64),
            stack=np.zeros(nodes, np.int64),
            is_stacked=np.zeros(nodes, bool),
        )

    def run_ahead(self, window: int, until: float, chances_up: Floats) -> int:
        """Fire up to `window` events before `until` in each tile, and return how many fired in all."""
        return rollback.run_ahead(self._log, self._members, self._cursor, window, until, chances_up)

    def roll_back(self, counts: _RoundCounts) -> None:
        """Exchange the rims' histories until no guess is wrong, and add what was undone to `counts`."""
        while True:
            rollbacks, undone, largest = rollback.exchange(self._log, self._rim, self._scratch)
            if rollbacks == 0:
                return
            counts.waves += 1
            counts.rollbacks += rollbacks
            counts.wasted += undone
            counts.largest_rollback = max(counts.largest_rollback, largest)

    def surface(self) -> Floats:
        """Return a flat copy of the nodes' clocks."""
        return self._log.time[self._log.pending]


def _initial_spins(model: Ising, keys: Keys) -> np.ndarray:
    """Return the spins with which a real run of the model would start, for the nodes that have these `keys`."""
    (spin,) = field_specs(model)
    recipe = recipe_for(spin, spin.initial)
    assert recipe is not None
    return recipe.values(keys)


def _neighbour_table(shape: tuple[int, ...]) -> Integers:
    """Return a row for each node of a periodic lattice, with the numbers of its two neighbours along each axis."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    columns = []
    for axis in range(len(shape)):
        for step in (1, -1):
            columns.append(np.roll(nodes, step, axis).ravel())
    return np.stack(columns, axis=1)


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
        """Refuse every model but Ising itself, since the kernels have its rule built in."""
        if model is not None and type(model) is not Ising:
            raise ValueError(f"must be gridfas.models.Ising(temperature=…) or None, not {shown(model)}")
        return model

    @property
    def _rounds(self) -> float:
        """About how many rounds a run takes. Each gains one event or so at a cut, and at most a window in a tile."""
        tile_nodes = self.tile ** len(self.pes)
        rounds_a_unit_of_time = max(8 * len(self.pes), tile_nodes / self.window)
        return (self.until + 1) * rounds_a_unit_of_time

    @property
    def _work(self) -> float:
        """About how many node updates of the other schemes one run costs."""
        events_a_round = min(self._pe_count * self.window, self.nodes * self.until)
        return 30 * self._rounds * (self.nodes + events_a_round + 1000)

    @property
    def _values(self) -> float:
        """About how many numbers one run returns: nine for each round, and three for each node."""
        return 9 * self._rounds + 3 * self.nodes

    def _check(self) -> None:
        """Refuse a run whose log of events would take too much memory."""
        entries = self.nodes * (self.until + 2)
        if entries > _MOST_ENTRIES:
            raise ValueError(
                f"The log would hold {entries:.2g} events, and the limit is {_MOST_ENTRIES:.0e}. "
                "Use fewer nodes or an earlier until."
            )

    def _new_log(self, seed: int) -> RollbackLog:
        """Return the log before any event has fired, with the times of all events drawn."""
        keys = node_keys(seed, np.arange(self.nodes, dtype=np.uint64))
        first = np.zeros(self.nodes, np.int64)
        entries = rollback.draw_times(keys, self.until, np.zeros(0), first)  # this call only counts them
        time = np.zeros(entries)
        rollback.draw_times(keys, self.until, time, first)
        value = np.zeros(entries, np.int32)
        if self.model:
            value[first - 1] = _initial_spins(self.model, keys)
        return RollbackLog(
            time=time,
            value=value,
            guess=np.zeros(entries, np.int32),
            first=first,
            pending=first.copy(),
            known=first.copy(),
            final=first.copy(),
            keys=keys,
            neighbours=_neighbour_table(self.shape),
            owner=self._owners().ravel(),
        )

    def _run(self, seed: int) -> xr.Dataset:
        """Do rounds until every clock has passed `until`, and return the run's dataset."""
        log = self._new_log(seed)
        tiles = _OptimisticTiles(log, self._pe_count)
        chances_up = self.model.chances_up if self.model else np.zeros(0)
        midway_surfaces: Variables = {}
        statistics = []
        rounds = []
        earliest = 0.0
        while earliest < self.until:
            counts = _RoundCounts(fired=tiles.run_ahead(self.window, self.until, chances_up))
            ahead = tiles.surface()
            tiles.roll_back(counts)
            surface = tiles.surface()
            rounds.append(counts)
            statistics.append(statistics_of(surface))
            earliest = statistics[-1].lst_min
            if not midway_surfaces and earliest >= self.until / 2:
                midway_surfaces["lst_ahead"] = (self._grid.dims, ahead.reshape(self.shape))
                midway_surfaces["lst"] = (self._grid.dims, surface.reshape(self.shape))

        variables = midway_surfaces | statistics_variables(statistics, ("round",))
        for field in fields(_RoundCounts):
            column = [getattr(counts, field.name) for counts in rounds]
            variables[field.name] = ("round", np.array(column, float))  # so that a shorter run can be padded with NaN
        coords: dict[str, ArrayLike] = {"round": np.arange(len(rounds))}
        if self.model:
            times = np.linspace(0, self.until, DEFAULT_SAMPLES + 1)
            coords["time"] = times
            variables |= self._spin_variables(log, times)
        return xr.Dataset(variables, coords)

    def _spin_variables(self, log: RollbackLog, times: Floats) -> Variables:
        """Return the magnetisation at `times` and the final spins, from the log of a finished Ising run."""
        sums = np.zeros(len(times))
        rollback.sum_values(log, times, sums)
        spins = log.value[log.pending - 1].astype(np.int8)
        return {
            "magnetisation": ("time", sums / self.nodes),
            "spin": (self._grid.dims, spins.reshape(self.shape)),
        }
