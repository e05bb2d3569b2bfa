"""What the three schemes share: the lattice of PEs, the limits, and the statistics of a surface.

A PE is the paper's *processing element*, which holds one tile. A *surface* is the clocks of all nodes at one moment.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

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
_MOST_MOMENTS = 10**6

Variables = dict[str, tuple[str | tuple[str, ...], ArrayLike]]  # by name, the dimensions and the values


def _read_moments(value: object) -> object:
    """Prepare a list of steps or phases for validation: turn an array into a list, and refuse a huge range."""
    if isinstance(value, range) and value[_MOST_MOMENTS:]:  # `len` would overflow
        raise ValueError("may hold a million numbers at most")
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value


Moments = Annotated[tuple[Whole, ...], BeforeValidator(_read_moments)]  # steps, phases or counts of events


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
        """The number of PEs in all."""
        return math.prod(self.pes)

    @property
    def _grid(self) -> Grid:
        """The lattice of nodes, which is periodic along every axis."""
        no_walls = (None,) * len(self.pes)
        return Grid(self.shape, no_walls)

    @property
    def _work(self) -> float:
        """About how many node updates one run takes."""
        raise NotImplementedError

    @property
    def _values(self) -> float:
        """About how many numbers one run returns."""
        raise NotImplementedError

    def _check(self) -> None:
        """Raise ValueError or KeyedError if this scheme cannot run with its settings."""
        raise NotImplementedError

    def _run(self, seed: int) -> xr.Dataset:
        """Do one run, and return its dataset."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        """Refuse a lattice that cannot be run, and a run that is too much work or returns too much data."""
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
        """Return the number of each node's PE, in the lattice's shape."""
        pe_along_axes = [np.arange(size) // self.tile for size in self.shape]
        return np.ravel_multi_index(np.ix_(*pe_along_axes), self.pes)


def check_moments(key: str, moments: Sequence[int], least: int, most: int) -> None:
    """Raise KeyedError unless the steps or phases of the setting `key` rise, and lie from `least` to `most`."""
    previous = least - 1
    for moment in moments:
        if not previous < moment <= most:
            raise KeyedError(key, f"must be rising numbers from {least} to {most}; {moment} does not fit")
        previous = moment


def default_samples(count: int) -> tuple[int, ...]:
    """Return up to `DEFAULT_SAMPLES` evenly spaced numbers from 1 to `count`. The last is `count` itself."""
    numbers = set()
    for sample in range(1, DEFAULT_SAMPLES + 1):
        rounded_up = (count * sample + DEFAULT_SAMPLES - 1) // DEFAULT_SAMPLES
        numbers.add(rounded_up)
    return tuple(sorted(numbers))


class SurfaceStatistics(NamedTuple):
    """A summary of the clocks of all nodes. The fields are named as a dataset's variables are."""

    lst_min: float
    lst_mean: float
    lst_max: float
    lst_width2: float  # their variance, which is the square of the horizon's width


def statistics_of(surface: Floats) -> SurfaceStatistics:
    """Return the minimum, mean, maximum and variance of a surface."""
    return SurfaceStatistics(surface.min(), surface.mean(), surface.max(), surface.var())


def statistics_variables(statistics: ArrayLike, dims: tuple[str, ...]) -> Variables:
    """Return a dataset's variables from an array of `SurfaceStatistics`, whose axes are named by `dims`."""
    table = np.asarray(statistics)
    return {name: (dims, table[..., column]) for column, name in enumerate(SurfaceStatistics._fields)}
