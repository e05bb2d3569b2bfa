"""Choose a tiling and an LST interval, and refuse what cannot fit."""

import math
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from gridfas.errors import InputError, byte_size
from gridfas.files import is_remote
from gridfas.geometry.boxes import Grid
from gridfas.geometry.lattice_tiling import LatticeTiling, nearest_counts
from gridfas.models.rule import Rule
from gridfas.runtime.costs import Workload, default_window, nominal_prices
from gridfas.timeline import Timeline
from gridfas.workflow import Schedule

MAX_TILES = 250_000
MAX_TASK_BYTES = 8e9
MAX_EVENTS_PER_NODE = 1e12  # beyond this, a float64 clock cannot tell waiting times apart
LST_BUDGET = 1e9
_EASY_TASK_BYTES = 5e8
_EASY_TASK_SECONDS = 1.0
_SPARE_TILES = 2  # a core; fewer could hide no delay and no slow worker
_SEAM_COST = 1.1  # events find their neighbours through a table where a periodic axis is not cut


def workload_of(rule: Rule, grid: Grid, timeline: Timeline, schedule: Schedule, counts: tuple[int, ...]) -> Workload:
    tiling = LatticeTiling(grid, counts, halo=rule.rim if schedule.scheme == "conservative" else 0)
    window = schedule.window or default_window(rule, tiling, schedule.scheme == "serial")
    return Workload(rule, tiling, timeline, window)


def wished_counts(rule: Rule, grid: Grid, schedule: Schedule) -> tuple[int, ...] | None:
    if schedule.scheme == "serial":
        return (1,) * grid.ndim
    if schedule.tile is None:
        return None
    wish = schedule.tile * (grid.ndim // len(schedule.tile))
    if any(side <= 2 * rule.rim and side < size for side, size in zip(wish, grid.shape, strict=True)):
        raise InputError(
            f"schedule.tile: a tile of {list(wish)} is all frozen rim, which is {rule.rim} thick for this model. "
            f"Use {2 * rule.rim * (grid.ndim + 1)} or more a side, or leave tile out."
        )
    return nearest_counts(grid.shape, wish, rule.rim, schedule.scheme != "conservative")


def _candidates(rule: Rule, grid: Grid, cores: int) -> Iterator[tuple[int, ...]]:
    """Cubes, and slabs that span the later axes. Those do more in a phase, as long as they are few."""
    side = float(max(grid.shape))
    while side >= 8 * rule.rim or side == max(grid.shape):
        yield nearest_counts(grid.shape, (int(side),) * grid.ndim, rule.rim, True)
        for cut in range(1, grid.ndim):
            counts = nearest_counts(grid.shape, (int(side),) * cut + grid.shape[cut:], rule.rim, True)
            if math.prod(counts) >= _SPARE_TILES * cores:
                yield counts
        side /= 1.1


def default_counts(
    rule: Rule, grid: Grid, timeline: Timeline, cores: int, delay: Callable[[float], float]
) -> tuple[int, ...]:
    """The fastest tiling by the cost model. Long tasks make for rare checkpoints, so they must earn their place."""
    prices = nominal_prices(rule)

    def cost(counts: tuple[int, ...]) -> tuple[bool, float]:
        load = workload_of(rule, grid, timeline, Schedule(), counts)
        seconds = load.seconds(prices, cores, delay(load.tile_nodes * load.node_bytes / 2))
        excess = max(load.task_seconds(prices) / _EASY_TASK_SECONDS, 1) ** 0.1 * max(
            load.task_bytes / _EASY_TASK_BYTES, 1
        )
        seams = _SEAM_COST if load.tiling.has_seams and not rule.is_stencil else 1
        return load.tiles > MAX_TILES, seconds * excess * seams

    return min(dict.fromkeys(_candidates(rule, grid, cores)), key=cost)


def check_limits(load: Workload, serial: bool) -> None:
    if load.events_per_node > MAX_EVENTS_PER_NODE:
        raise InputError(
            f"until: gives {load.events_per_node:.3g} events a node; the limit is {MAX_EVENTS_PER_NODE:.0e}."
        )
    if load.tiles > MAX_TILES:
        raise InputError(
            f"schedule.tile: gives {load.tiles:,} tiles, and the limit is {MAX_TILES:,}. Use larger tiles."
        )
    if load.task_bytes > MAX_TASK_BYTES:
        fix = "Use another scheme than serial" if serial else "Use a smaller schedule.tile"
        raise InputError(
            f"One task would need {byte_size(load.task_bytes)} of memory; the limit is {byte_size(MAX_TASK_BYTES)}. "
            f"{fix}, or keep fewer states in flight with a larger output.every or a smaller schedule.window."
        )


def lst_sampling(load: Workload, asked: int | None) -> tuple[int, int | None]:
    """The interval between LST surfaces, and the most that are kept. Only the default has a budget."""
    if asked is not None:
        return asked, None
    limit = int(LST_BUDGET // (8 * load.nodes))
    return (math.ceil(load.phases / limit) if limit else 0), limit


def lst_bytes(load: Workload, lst_every: int, limit: int | None) -> float:
    surfaces = math.ceil(load.phases / lst_every) if lst_every else 0
    return 8.0 * load.nodes * (surfaces if limit is None else min(surfaces, limit))


def check_disk(load: Workload, location: str, lst: float, share_left: float, reclaimed: float) -> None:
    if is_remote(location):
        return
    folder = next(path for path in (Path(location), *Path(location).parents) if path.exists())
    free, every = shutil.disk_usage(folder).free + reclaimed, load.timeline.every

    def without_lst(every: float | None) -> float:
        sparser = replace(load, timeline=replace(load.timeline, every=every))
        return sparser.states_bytes * share_left + sparser.exchange_bytes

    if (needed := without_lst(every) + lst * share_left) <= free:
        return
    longer = (factor * 10**power * every for power in range(7) for factor in (2, 5, 10)) if every else ()
    if without_lst(every) <= free:
        fix = "Set output.lst_every = 0"
    elif fitting := next((each for each in longer if without_lst(each) <= free), None):
        fix = f"Set output.every = {fitting:g} or more" + " and output.lst_every = 0" * bool(lst)
    else:
        fix = "Use fewer nodes"
    raise InputError(
        f"The run needs about {byte_size(needed)} at {location}, and {byte_size(free)} is free. "
        f"{fix}, or put output.store on a larger disk."
    )
