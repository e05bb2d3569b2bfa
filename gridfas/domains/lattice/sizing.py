"""Choose how many tiles a lattice has along each axis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from gridfas.domains.costs import Prices, window_for_frames
from gridfas.domains.lattice.costs import LatticeWorkload, default_window, lattice_prices
from gridfas.domains.limits import MAX_TASK_BYTES, MAX_TILES
from gridfas.domains.protocol import TileRequest
from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling, nearest_counts
from gridfas.geometry.timeline import Timeline
from gridfas.rules.rule import Rule
from gridfas.workflow.schedule import Schedule

# A task that is larger or longer than this counts against its tiling.
_EASY_TASK_BYTES = 5e8
_EASY_TASK_SECONDS = 1.0
# A tile must be large to pay in 3D, if it is rejection-free, or if threads share it. The bytes are those of all cores.
_EASY_IF_LARGE_BYTES = 4e9
_EASY_IF_LARGE_SECONDS = 10.0

_WORTH_TILES = 2**16  # nodes; of a smaller lattice nobody expects more than one tile
_LONG_TILES_A_CORE = 2  # fewer could hide no delay and no slow worker


def workload_of(
    rule: Rule, grid: Grid, timeline: Timeline, schedule: Schedule, counts: tuple[int, ...]
) -> LatticeWorkload:
    """Return the workload of a lattice that is cut into `counts` tiles along each axis."""
    halo = rule.rim if schedule.scheme == "conservative" else 0
    tiling = LatticeTiling(grid, counts, halo=halo)
    window = default_window(rule, tiling, serial=schedule.scheme == "serial")
    window = window_for_frames(window, rule, grid.size, timeline)
    return LatticeWorkload(rule, tiling, timeline, schedule.window or window)


def wished_counts(rule: Rule, grid: Grid, schedule: Schedule) -> tuple[int, ...] | None:
    """Return the tiles along each axis that the schedule asks for, or None if it leaves the choice to us."""
    if schedule.scheme == "serial":
        return (1,) * grid.ndim
    if schedule.tile is None:
        return None
    repeats = grid.axes // len(schedule.tile)  # a single size stands for every axis
    wish = grid.whole_cells(schedule.tile * repeats)
    for side, size in zip(wish, grid.shape, strict=True):
        if side <= 2 * rule.rim and side < size:
            least = 2 * rule.rim * (grid.axes + 1)
            raise InputError(
                f"schedule.tile: a tile of {list(wish[: grid.axes])} is all frozen rim, which is {rule.rim} thick "
                f"for this model. Use {least} or more a side, or leave tile out."
            )
    return nearest_counts(grid.shape, wish, rule.rim, shifting=schedule.scheme != "conservative")


def _candidates(rule: Rule, grid: Grid, cores: int) -> Iterator[tuple[int, ...]]:
    """Yield the tile counts that are worth pricing, from the largest tiles to the smallest.

    They are cubes, and *long tiles* that span the later axes, such as slabs. A few long tiles do more in a phase than
    as many cubes.
    """
    phases_are_dear = rule.rejection_free or grid.axes == 3 or rule.rim > 1
    fewest_long_tiles = cores if phases_are_dear else _LONG_TILES_A_CORE * cores
    side = float(max(grid.shape[: grid.axes]))
    while True:
        cube = grid.whole_cells((int(side),) * grid.axes)
        yield nearest_counts(grid.shape, cube, rule.rim, shifting=True)
        for cut_axes in range(1, grid.axes):
            long_tile = cube[:cut_axes] + grid.shape[cut_axes:]
            counts = nearest_counts(grid.shape, long_tile, rule.rim, shifting=True)
            if math.prod(counts) >= fewest_long_tiles:
                yield counts
        side /= 1.1
        if side < 8 * rule.rim:
            return


def _penalised_seconds(load: LatticeWorkload, prices: Prices, request: TileRequest) -> float:
    """Estimate a run's wall time, and raise it if its tasks are long or large.

    Long tasks make for rare checkpoints, so they must earn their place.
    """
    delay = request.delay(load.transfer_bytes, load)
    seconds = load.seconds(prices, request.cores, delay)
    easy_bytes = _EASY_TASK_BYTES
    easy_seconds = _EASY_TASK_SECONDS
    if load.tiling.grid.axes == 3 or load.rule.rejection_free or load.threads > 1:
        easy_bytes = max(easy_bytes, _EASY_IF_LARGE_BYTES * load.threads / request.cores)
        easy_seconds = _EASY_IF_LARGE_SECONDS
    too_long = max(load.task_seconds(prices) / easy_seconds, 1) ** 0.1
    too_large = max(load.task_bytes / easy_bytes, 1)
    return seconds * too_long * too_large


def default_counts(grid: Grid, request: TileRequest) -> tuple[int, ...]:
    """Return the tiles along each axis that are fastest at the fixed prices."""
    rule = request.rule
    prices = lattice_prices(rule, grid)

    def rank(counts: tuple[int, ...]) -> tuple[bool, float]:
        """Order tilings by their time, with those that have too many tiles last."""
        load = workload_of(rule, grid, request.timeline, Schedule(), counts)
        load = replace(load, worker_cores=request.worker_cores)
        return load.tiles > MAX_TILES, _penalised_seconds(load, prices, request)

    distinct = dict.fromkeys(_candidates(rule, grid, request.cores))
    return min(distinct, key=rank)


@dataclass(frozen=True)
class OneTileAdvice:
    """The finding that a rejection-free run is fastest as one tile.

    Attributes:
        is_followed: Whether the run has one tile already.
        real_share: The share of its attempts that are real events.
    """

    is_followed: bool
    real_share: float

    def sentence(self, subject: str = "One tile") -> str:
        """Word the advice, with no full stop at the end. `subject` names the one tile of a run that has it."""
        percent = 100 * self.real_share
        reason = f"only about {percent:.2g}% of attempts are real events, and every phase costs every node"
        if self.is_followed:
            return f"{subject} is fastest, since {reason}"
        return f"One tile would be faster, since {reason}. Leave schedule.tile out"


def one_tile_advice(load: LatticeWorkload, is_wished: bool) -> OneTileAdvice | None:
    """Return advice if we chose one tile for a large rejection-free run, or if one tile would beat the run's own.

    Args:
        load: The run.
        is_wished: Whether the user has set its tile.
    """
    rule = load.rule
    if not rule.rejection_free:
        return None
    if load.tiles == 1:
        if is_wished or load.nodes < _WORTH_TILES:
            return None
        return OneTileAdvice(is_followed=True, real_share=rule.real_share)
    grid = load.tiling.grid
    prices = lattice_prices(rule, grid)
    whole = workload_of(rule, grid, load.timeline, Schedule(), (1,) * grid.ndim)
    whole_seconds = whole.seconds(prices, cores=1, delay=0.0)
    tiled_seconds = load.seconds(prices, cores=load.tiles, delay=0.0)
    if whole_seconds < tiled_seconds and whole.task_bytes < MAX_TASK_BYTES:
        return OneTileAdvice(is_followed=False, real_share=rule.real_share)
    return None
