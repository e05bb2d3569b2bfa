"""Summarise the clocks of a tile, for the LST statistics of its phase."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridfas.geometry.timeline import Timeline

_CACHED_NODES = 2**16


@dataclass(frozen=True)
class ClockSummary:
    """The statistics of some nodes' clocks.

    Attributes:
        nodes: How many nodes there are.
        least: The least clock value. A stencil's clocks count steps.
        mean: The mean of the clocks, in simulated time.
        squares: The sum of their squared distances from that mean.
    """

    nodes: int
    least: float
    mean: float
    squares: float

    @classmethod
    def of(cls, clock: np.ndarray, timeline: Timeline) -> Self:
        """Summarise an array of clocks. It takes a few rows at a time, so that its several passes stay in the cache."""
        rows = max(_CACHED_NODES * len(clock) // clock.size, 1)
        parts = [cls._of_block(clock[first : first + rows], timeline) for first in range(0, len(clock), rows)]
        if len(parts) == 1:
            return parts[0]
        return cls.merged(parts)

    @classmethod
    def _of_block(cls, clock: np.ndarray, timeline: Timeline) -> Self:
        """Summarise clocks all at once."""
        values = np.array(timeline.reported(clock), float).ravel()
        least = values.min()
        mean = values.mean()
        values -= mean
        squares = np.square(values, out=values).sum()
        step = timeline.dt or 1.0
        return cls(values.size, float(least), float(mean * step), float(squares * step**2))

    @classmethod
    def merged(cls, parts: list[Self]) -> Self:
        """Return the statistics of all the parts' clocks together."""
        nodes = sum(part.nodes for part in parts)
        least = min(part.least for part in parts)
        mean = math.fsum(part.nodes * part.mean for part in parts) / nodes
        squares = math.fsum(part.squares + part.nodes * (part.mean - mean) ** 2 for part in parts)
        return cls(nodes, least, mean, squares)
