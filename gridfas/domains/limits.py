"""Refuse a run that cannot fit in memory or on its disk."""

import shutil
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


def check_disk(load: Workload, location: str, lst: float, share_left: float, reclaimed: float) -> None:
    """Raise InputError, with a setting that would fit, if a run is too large for the disk of its folder.

    Args:
        load: The run.
        location: Its store.
        lst: The bytes of its LST history.
        share_left: How much of it is still to be computed.
        reclaimed: The bytes that it will free, or that it has already taken.
    """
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
