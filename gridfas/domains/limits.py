"""Refuse a run that cannot fit in memory or on its disk."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from gridfas.common.files import is_remote
from gridfas.domains.costs import Workload
from gridfas.errors import InputError, byte_size

MAX_TILES = 250_000
MAX_TASK_BYTES = 8e9
MAX_EVENTS_PER_NODE = 1e12  # beyond this, a float64 clock cannot tell waiting times apart


def check_limits(load: Workload, serial: bool) -> None:
    """Raise InputError if the clocks, the tiles or one task would be beyond what gridfas can do."""
    if not load.rule.rejection_free and load.events_per_node > MAX_EVENTS_PER_NODE:
        raise InputError(
            f"until: gives {load.events_per_node:.3g} events a node; the limit is {MAX_EVENTS_PER_NODE:.0e}. "
            'If most attempts are rejected, use method = "rejection-free".'
        )
    if load.tiles > MAX_TILES:
        raise InputError(
            f"schedule.tile: gives {load.tiles:,} tiles, and the limit is {MAX_TILES:,}. Use larger tiles."
        )
    if load.task_bytes > MAX_TASK_BYTES:
        fix = "Use another scheme than serial" if serial else "Use a smaller schedule.tile"
        raise InputError(
            f"One task would need {byte_size(load.task_bytes)} of memory; the limit is {byte_size(MAX_TASK_BYTES)}. "
            f"{fix}, or keep fewer states in flight with a larger output.every, fewer measurements or a "
            "smaller schedule.window."
        )


def _free_bytes(location: str) -> int:
    """Return the free space on the disk that a folder is on, or would be made on."""
    path = Path(location)
    nearest = next(folder for folder in (path, *path.parents) if folder.exists())
    return shutil.disk_usage(nearest).free


def _bytes_without_lst(load: Workload, every: float | None, share_left: float) -> float:
    """Return the disk that the rest of a run would need if it saved a state at this interval, and no LST history."""
    changed = replace(load, timeline=replace(load.timeline, every=every))
    return changed.states_bytes * share_left + changed.exchange_bytes


def _longer_intervals(every: float | None) -> Iterator[float]:
    """Yield 2, 5, 10, 20, 50 … times the interval between saved states, if there is one."""
    if not every:
        return
    for power in range(7):
        for factor in (2, 5, 10):
            yield factor * 10**power * every


def _way_to_fit(load: Workload, free: float, share_left: float, keeps_lst: bool) -> str:
    """Name the mildest change that would make a run fit into `free` bytes."""
    if _bytes_without_lst(load, load.timeline.every, share_left) <= free:
        return "Set output.lst_every = 0"
    for every in _longer_intervals(load.timeline.every):
        if _bytes_without_lst(load, every, share_left) <= free:
            fix = f"Set output.every = {every:g} or more"
            return f"{fix} and output.lst_every = 0" if keeps_lst else fix
    return "Use fewer nodes"


def check_disk(load: Workload, location: str, *, lst_bytes: float, share_left: float, reclaimed: float) -> None:
    """Raise InputError, with a setting that would fit, if a run is too large for the disk of its folder.

    Args:
        load: The run.
        location: Its store.
        lst_bytes: The size of its LST history.
        share_left: How much of it is still to be computed.
        reclaimed: The bytes that it will free, or that it has already taken.
    """
    if is_remote(location):
        return
    free = _free_bytes(location) + reclaimed
    needed = _bytes_without_lst(load, load.timeline.every, share_left) + lst_bytes * share_left
    if needed <= free:
        return
    fix = _way_to_fit(load, free, share_left, keeps_lst=lst_bytes > 0)
    raise InputError(
        f"The run needs about {byte_size(needed)} at {location}, and {byte_size(free)} is free. "
        f"{fix}, or put output.store on a larger disk."
    )
