"""Map tiles to sites, so that each site gets a run of neighbouring tiles. This is pure logic.

A phase's tiles are lined up between 0 and 1, and a tile's spot on that line is its *position*. Each site gets one
stretch of the line.
"""

import bisect
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass


def position_by_number(tile: int, tiles: int) -> float:
    """Return the position of a tile when all `tiles` are lined up evenly, in the order of their numbers."""
    return (tile + 0.5) / tiles


@dataclass(frozen=True)
class SiteMap:
    """A division of the line of tiles among sites.

    Attributes:
        sites: The sites, in their order along the line.
        ends: The position at which each site's stretch ends.
    """

    sites: tuple[str, ...]
    ends: tuple[float, ...]

    @classmethod
    def in_proportion_to(cls, weights: Mapping[str, float]) -> "SiteMap":
        """Return the map that gives each site a stretch in proportion to its weight, such as its cores or speed."""
        total = sum(weights.values())
        ends = tuple(subtotal / total for subtotal in itertools.accumulate(weights.values()))
        return cls(tuple(weights), ends)

    def site_at(self, position: float) -> str:
        """Return the site whose stretch holds a position."""
        index = bisect.bisect(self.ends, position)
        return self.sites[min(index, len(self.sites) - 1)]

    def phase_duration(self, tiles: int, speeds: Mapping[str, float]) -> float:
        """Return how long the slowest site takes over its part of `tiles`, in units that serve to compare maps."""
        counts = self._tile_counts(tiles)
        return max(count / speeds[site] for site, count in counts.items())

    def _tile_counts(self, tiles: int) -> dict[str, int]:
        """Count the tiles of each site that gets any, if they are lined up evenly."""
        borders = [math.ceil(end * tiles - 0.5) for end in self.ends[:-1]]
        spans = itertools.pairwise([0, *borders, tiles])
        counts = {}
        for site, (start, stop) in zip(self.sites, spans, strict=True):
            if stop > start:
                counts[site] = stop - start
        return counts
