"""What the three schemes share: the lattice of PEs, the limits, and the statistics of a surface."""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, model_validator

from gridfas.common.settings import Count, KeyedError, Settings, Whole
from gridfas.geometry.lattice.boxes import Grid
from gridfas.horizon.compiled import Floats, Integers
from gridfas.workflow.lattice import Sizes

MAX_NODES = 10**7
MAX_WORK = 10**13  # node updates: hours on one core
MAX_VALUES = 2 * 10**8  # numbers in a result: 1.6 GB
DEFAULT_SAMPLES = 200
STATISTICS = ("lst_min", "lst_mean", "lst_max", "lst_width2")

Variables = dict[str, tuple[str | tuple[str, ...], ArrayLike]]  # by name, the dimensions and the values


def _listed(value: object) -> object:
    if isinstance(value, range) and value[10**6 :]:
        raise ValueError("may hold a million numbers at most")
    return value.tolist() if isinstance(value, np.ndarray) else value


Moments = Annotated[tuple[Whole, ...], BeforeValidator(_listed)]


class Scheme(Settings):
    """The base class of the schemes. Its lattice is periodic, with `pes` PEs an axis and `tile` nodes a PE's side."""

    pes: Sizes
    tile: Count = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(count * self.tile for count in self.pes)

    @property
    def nodes(self) -> int:
        """The number of nodes in all."""
        return math.prod(self.shape)

    @property
    def _pe_count(self) -> int:
        return math.prod(self.pes)

    @property
    def _grid(self) -> Grid:
        return Grid(self.shape, (None,) * len(self.pes))

    @property
    def _work(self) -> float:
        """About how many node updates one run takes."""
        raise NotImplementedError

    @property
    def _values(self) -> float:
        """About how many numbers one run returns."""
        raise NotImplementedError

    def _check(self) -> None:
        """Refuse the values that this scheme cannot run."""
        raise NotImplementedError

    def _run(self, seed: int) -> xr.Dataset:
        """The dataset of one run."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if not 1 <= len(self.pes) <= 3:
            raise KeyedError("pes", f"must have 1, 2 or 3 sizes, not {len(self.pes)}")
        if self.nodes > MAX_NODES:
            raise ValueError(f"pes and tile give {self.nodes:.3g} nodes, and the limit is {MAX_NODES:.0e}. Use fewer.")
        if min(self.shape) < 2:
            raise KeyedError("pes", "every axis needs 2 nodes or more; leave out an axis of one node")
        self._check()
        if self._work > MAX_WORK:
            raise ValueError(
                f"A run would take about {self._work:.2g} node updates, and the limit is {MAX_WORK:.0e}. "
                "Use fewer nodes or a shorter run."
            )
        if self._values > MAX_VALUES:
            raise ValueError(
                f"A run would return {self._values:.2g} numbers, and the limit is {MAX_VALUES:.0e}. "
                "Keep fewer samples or profiles."
            )
        return self

    def _owners(self) -> Integers:
        """The number of each node's PE, in the lattice's shape."""
        along = np.ix_(*(np.arange(size) // self.tile for size in self.shape))
        return np.ravel_multi_index(along, self.pes)


def check_moments(key: str, moments: Sequence[int], least: int, most: int) -> None:
    """Refuse the steps or phases of `key` unless they rise, and lie from `least` to `most`."""
    for before, moment in zip((least - 1, *moments), moments, strict=False):
        if not before < moment <= most:
            raise KeyedError(key, f"must be rising numbers from {least} to {most}; {moment} does not fit")


def evenly(count: int) -> tuple[int, ...]:
    """Up to `DEFAULT_SAMPLES` of the numbers 1 to `count`, ending with it."""
    return tuple(sorted({-(-count * k // DEFAULT_SAMPLES) for k in range(1, DEFAULT_SAMPLES + 1)}))


def statistics_of(surface: Floats) -> tuple[float, ...]:
    """The values of `STATISTICS` for one horizon."""
    return surface.min(), surface.mean(), surface.max(), surface.var()


def statistics_variables(rows: ArrayLike, dims: tuple[str, ...]) -> Variables:
    """Rows of `statistics_of` as a dataset's variables."""
    return {name: (dims, np.asarray(rows)[..., column]) for column, name in enumerate(STATISTICS)}
