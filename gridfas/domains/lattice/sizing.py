"""Choose a tiling and an LST interval."""

import math
from collections.abc import Iterator
from dataclasses import replace

from gridfas.domains.costs import Workload, default_window, nominal_prices, window_for_frames
from gridfas.domains.limits import MAX_TASK_BYTES, MAX_TILES
from gridfas.domains.protocol import Delay
from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling, nearest_counts
from gridfas.geometry.timeline import Timeline
from gridfas.rules.rule import Rule
from gridfas.workflow.schedule import Schedule

LST_BUDGET = 1e9
_EASY_TASK_BYTES, _EASY_TASK_SECONDS = 5e8, 1.0
# A tile must be large to pay in 3D, if it is rejection-free, or if threads share it. The bytes are those of all cores.
_EASY_IF_LARGE_BYTES, _EASY_IF_LARGE_SECONDS = 4e9, 10.0
_WORTH_TILES = 2**16  # nodes; of a smaller lattice nobody expects more than one tile
_SLABS_A_CORE = 2  # fewer could hide no delay and no slow worker


def workload_of(rule: Rule, grid: Grid, timeline: Timeline, schedule: Schedule, counts: tuple[int, ...]) -> Workload:
    """The workload of a lattice that is cut into `counts` tiles along each axis."""
    tiling = LatticeTiling(grid, counts, halo=rule.rim if schedule.scheme == "conservative" else 0)
    window = window_for_frames(default_window(rule, tiling, schedule.scheme == "serial"), rule, grid.size, timeline)
    return Workload(rule, tiling, timeline, schedule.window or window)


def wished_counts(rule: Rule, grid: Grid, schedule: Schedule) -> tuple[int, ...] | None:
    """The tiles along each axis that the schedule asks for, or None if it leaves the choice to us."""
    if schedule.scheme == "serial":
        return (1,) * grid.ndim
    if schedule.tile is None:
        return None
    wish = grid.whole_cells(schedule.tile * (grid.axes // len(schedule.tile)))
    if any(side <= 2 * rule.rim and side < size for side, size in zip(wish, grid.shape, strict=True)):
        raise InputError(
            f"schedule.tile: a tile of {list(wish[: grid.axes])} is all frozen rim, which is {rule.rim} thick "
            f"for this model. Use {2 * rule.rim * (grid.axes + 1)} or more a side, or leave tile out."
        )
    return nearest_counts(grid.shape, wish, rule.rim, schedule.scheme != "conservative")


def _candidates(rule: Rule, grid: Grid, cores: int) -> Iterator[tuple[int, ...]]:
    """Cubes, and slabs that span the later axes. A few slabs do more in a phase than as many cubes."""
    side = longest = float(max(grid.shape[: grid.axes]))
    phases_are_dear = rule.rejection_free or grid.axes == 3 or rule.rim > 1
    while side >= 8 * rule.rim or side == longest:
        yield nearest_counts(grid.shape, grid.whole_cells((int(side),) * grid.axes), rule.rim, True)
        for cut in range(1, grid.axes):
            counts = nearest_counts(grid.shape, (int(side),) * cut + grid.shape[cut:], rule.rim, True)
            if math.prod(counts) >= (cores if phases_are_dear else _SLABS_A_CORE * cores):
                yield counts
        side /= 1.1


def default_counts(
    rule: Rule, grid: Grid, timeline: Timeline, cores: int, delay: Delay, worker_cores: int = 1
) -> tuple[int, ...]:
    """The fastest tiling by the cost model. Long tasks make for rare checkpoints, so they must earn their place."""
    prices = nominal_prices(rule, grid)

    def cost(counts: tuple[int, ...]) -> tuple[bool, float]:
        load = replace(workload_of(rule, grid, timeline, Schedule(), counts), worker_cores=worker_cores)
        seconds = load.seconds(prices, cores, delay(load.tile_nodes * load.node_bytes / 2, load))
        easy_bytes, easy_seconds = _EASY_TASK_BYTES, _EASY_TASK_SECONDS
        if grid.axes == 3 or rule.rejection_free or load.threads > 1:
            easy_bytes = max(easy_bytes, _EASY_IF_LARGE_BYTES * load.threads / cores)
            easy_seconds = _EASY_IF_LARGE_SECONDS
        too_long = max(load.task_seconds(prices) / easy_seconds, 1) ** 0.1
        return load.tiles > MAX_TILES, seconds * too_long * max(load.task_bytes / easy_bytes, 1)

    return min(dict.fromkeys(_candidates(rule, grid, cores)), key=cost)


def one_tile_advice(load: Workload, is_wished: bool) -> str:
    """For a large rejection-free run, a sentence if one tile is faster than tiles would be, or than its own are."""
    rule, grid = load.rule, load.tiling.grid
    if not rule.rejection_free or (load.tiles == 1 and (is_wished or load.nodes < _WORTH_TILES)):
        return ""
    prices, whole = (
        nominal_prices(rule, grid),
        workload_of(rule, grid, load.timeline, Schedule(), (1,) * grid.ndim),
    )
    reason = f"only about {100 * rule.real_share:.2g}% of attempts are real events, and every phase costs every node"
    if load.tiles == 1:
        return f"That is fastest, since {reason}"
    if whole.seconds(prices, 1, 0.0) < load.seconds(prices, load.tiles, 0.0) and whole.task_bytes < MAX_TASK_BYTES:
        return f"One tile would be faster, since {reason}. Leave schedule.tile out"
    return ""


def lst_sampling(load: Workload, asked: int | None) -> tuple[int, int | None]:
    """The interval between LST surfaces, and the most that are kept. Only the default has a budget."""
    if asked is not None:
        return asked, None
    limit = int(LST_BUDGET // (8 * load.nodes))
    return (math.ceil(load.phases / limit) if limit else 0), limit


def lst_bytes(load: Workload, lst_every: int, limit: int | None) -> float:
    """The size of the LST surfaces that a run will keep."""
    surfaces = math.ceil(load.phases / lst_every) if lst_every else 0
    return 8.0 * load.nodes * (surfaces if limit is None else min(surfaces, limit))
