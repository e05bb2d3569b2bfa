"""Decide how many LST surfaces a run keeps. A surface is every node's clock at the end of one phase."""

import math
from typing import NamedTuple

from gridfas.domains.costs import Workload

LST_BUDGET = 1e9  # the bytes of all surfaces, unless the user sets `output.lst_every`
CLOCK_BYTES = 8  # of one node in a surface


class LstSampling(NamedTuple):
    """Which surfaces a run keeps."""

    every: int  # the interval between them, in phases; 0 keeps none
    limit: int | None  # the most that are kept, or None if the user has set the interval


def lst_sampling(load: Workload, asked: int | None) -> LstSampling:
    """Return the interval that the user `asked` for, or else the shortest one that stays within the budget."""
    if asked is not None:
        return LstSampling(every=asked, limit=None)
    limit = int(LST_BUDGET // (CLOCK_BYTES * load.nodes))
    every = math.ceil(load.phases / limit) if limit else 0
    return LstSampling(every, limit)


def lst_bytes(load: Workload, lst_every: int, limit: int | None) -> float:
    """Return the size of the surfaces that a run will keep."""
    surfaces = math.ceil(load.phases / lst_every) if lst_every else 0
    if limit is not None:
        surfaces = min(surfaces, limit)
    return float(CLOCK_BYTES) * load.nodes * surfaces
