"""Estimate how far a phase gets on a lattice, and how long a run there takes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from gridfas.domains.costs import UNLIMITED, Prices, Workload, nominal_prices, real_events_window
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.kernels.events.lattice import goes_in_order, nodes_within
from gridfas.rules.rule import Rule

# The gain of a phase over (tile side / rim), by the number of axes and the number of those that are cut.
# They are fitted to runs of the horizon and heat models, as is the power of the rim in `free_gain`.
_NEAREST_GAIN = {(1, 1): 0.48, (2, 1): 0.22, (2, 2): 0.078, (3, 1): 0.14, (3, 2): 0.053, (3, 3): 0.028}
_MOORE_GAIN = {(1, 1): 0.48, (2, 1): 0.1, (2, 2): 0.037, (3, 1): 0.025, (3, 2): 0.01, (3, 3): 0.0055}
_STENCIL_GAIN = {(1, 1): 0.5, (2, 1): 0.5, (2, 2): 1 / 6, (3, 1): 0.5, (3, 2): 1 / 6, (3, 3): 0.078}
_CONSERVATIVE_GAIN = {1: 0.77, 2: 0.37, 3: 0.25}  # the gain itself, by the number of axes
_THIN_AXIS = 4  # nodes; such an axis hardly holds a horizon back

_IN_ORDER_SECONDS = 2.5e-8  # to draw and sort an attempt
_NEIGHBOUR_SECONDS = 2.8e-9  # to read or block one node
_UNCUT_STEPS = 1024  # a stencil's node costs about as much to save as 150 steps do


def lattice_prices(rule: Rule, grid: Grid) -> Prices:
    """Return the fixed prices of a rule on a lattice, with the kernel that it would run on."""
    prices = nominal_prices(rule, grid.axes)
    if rule.is_stencil or rule.rejection_free or not goes_in_order(rule, grid):
        return prices
    neighbours = nodes_within(1, rule, grid)
    conflicts = nodes_within(rule.conflict_reach, rule, grid)
    return replace(
        prices,
        event=_IN_ORDER_SECONDS + _NEIGHBOUR_SECONDS * neighbours * rule.reach,
        freeze=_IN_ORDER_SECONDS + _NEIGHBOUR_SECONDS * conflicts,
    )


def default_window(rule: Rule, tiling: LatticeTiling, serial: bool) -> int:
    """Return the window of a run that sets none.

    A tile with a cut needs no limit. One without never freezes, so it is made to pause now and then to save.
    """
    if any(count > 1 for count in tiling.counts):
        return UNLIMITED
    nodes = tiling.grid.size
    if rule.rejection_free:
        return real_events_window(nodes)
    least_events = 2**30 if rule.is_stencil else 2**25
    least_per_node = 8
    if serial:
        least_events //= 8
    elif rule.is_stencil:
        least_per_node = _UNCUT_STEPS
    return max(least_events, least_per_node * nodes)


@dataclass(frozen=True)
class LatticeWorkload(Workload):
    """A `Workload` on a lattice, whose gain in a phase follows from the shape of its tiles."""

    tiling: LatticeTiling

    @property
    def nodes(self) -> int:
        """The number of nodes in the lattice."""
        return self.tiling.grid.size

    @property
    def tile_nodes(self) -> int:
        """The number of nodes in the largest tile."""
        return math.prod(self.tiling.tile_shape)

    @property
    def rough_prices(self) -> Prices:
        """The fixed prices that the default tile is chosen by."""
        return lattice_prices(self.rule, self.tiling.grid)

    @cached_property
    def free_gain(self) -> float:
        """The events that a node fires before its tile freezes, if neither the window nor `until` ends the phase.

        With shifting tiles it grows with the shortest side between two cuts. It is infinite if there is no cut.
        """
        rule = self.rule
        tiling = self.tiling
        grid = tiling.grid
        cut_sides = [side for side, count in zip(tiling.tile_shape, tiling.counts, strict=True) if count > 1]
        if not cut_sides:
            return math.inf
        thick_axes = [size for size in grid.shape[: grid.axes] if size > _THIN_AXIS]
        axes = max(len(thick_axes), len(cut_sides))
        if tiling.halo:
            return 1.0 if rule.is_stencil else _CONSERVATIVE_GAIN[axes]
        case = (axes, len(cut_sides))
        side = min(cut_sides)
        if grid.crystal:  # the horizon's speed goes inversely with the conflicts
            conflicts = nodes_within(rule.conflict_reach, rule, grid)
            return _NEAREST_GAIN[case] * side / rule.rim * min(2 * axes / conflicts, 1)
        if rule.is_stencil:
            return _STENCIL_GAIN[case] * side / rule.rim
        gains = _MOORE_GAIN if rule.moore else _NEAREST_GAIN
        return gains[case] * side / rule.rim ** (1 + 0.55 * axes)

    def seconds(self, prices: Prices, cores: int, delay: float) -> float:
        """Estimate the run's wall time as the largest of three bounds: the cores, one tile's chain, and the driver."""
        events = self.tile_nodes * self.events_per_node
        one_tile = events * self.event_seconds(prices) + self.phases * self.task_overhead(prices)
        per_core = one_tile * self.nodes / self.tile_nodes / cores

        # A tile waits for its neighbours too, and with few tiles a core those are a good part of a phase.
        neighbours_share = min(1.0, 2.5 / max(self.tiling.counts))
        tiles_per_core = max(self.tiles / cores, 1)
        waiting = per_core * neighbours_share * (1 - 1 / tiles_per_core)
        chain = one_tile + waiting + self.exchange_seconds(prices, delay)

        if self.tiles != cores:  # only with a tile each do the cores end together
            per_core += self.task_seconds(prices) / 2
        return max(per_core, chain, self.driver_seconds(prices))

    def uneven_seconds(self, prices: Prices, cores: int) -> float:
        """Return 0, since a lattice's tiles are as good as equal."""
        return 0.0
