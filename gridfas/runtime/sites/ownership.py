"""Which site computes which tile. This is pure logic, with no clock."""

import bisect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from gridfas.geometry.tiling import Tiling

_WORTH_MOVING = 1.12  # moving a tile costs its bytes on the link, and speeds are noisy


@dataclass(frozen=True)
class _Split:
    """A row of sites, each of which owns the tiles up to its `end`, as a share of all."""

    sites: tuple[str, ...]
    ends: tuple[float, ...]

    @classmethod
    def by_speed(cls, speeds: Mapping[str, float]) -> "_Split":
        total = sum(speeds.values())
        return cls(tuple(speeds), tuple(part / total for part in itertools.accumulate(speeds.values())))

    def owner(self, place: float) -> str:
        return self.sites[min(bisect.bisect(self.ends, place), len(self.sites) - 1)]

    def counts(self, tiles: int) -> dict[str, int]:
        """Count the tiles of each site that has some."""
        edges = [0, *(int(np.ceil(end * tiles - 0.5)) for end in self.ends[:-1]), tiles]
        return {site: b - a for site, (a, b) in zip(self.sites, itertools.pairwise(edges), strict=True) if b > a}

    def seconds(self, tiles: int, speeds: Mapping[str, float]) -> float:
        """Return a measure of how long a phase takes its slowest site."""
        return max(count / speeds[site] for site, count in self.counts(tiles).items())


class Ownership:
    """Gives each site a run of neighbouring tiles, in proportion to its speed.

    A phase's owners are fixed when they are first asked for, which is while the phase before it is computed.

    Args:
        tiling: The tiles.
        speeds: Gives the speed of each site that has a worker, in the order in which sites are lined up.
    """

    def __init__(self, tiling: Tiling, speeds: Callable[[], Mapping[str, float]]) -> None:
        self._tiling, self._speeds = tiling, speeds
        self._places = tiling.line_up()
        self._splits: dict[int, _Split] = {}
        self._latest: _Split | None = None
        self._owners: dict[int, set[str]] = {}

    def owner(self, phase: int, tile: int) -> str:
        """Return the site that computes a tile. The first call needs some site to have a worker."""
        tiles = self._tiling.tiles(phase)
        if phase not in self._splits:
            self._splits[phase], self._owners[phase] = self._next_split(tiles), set()
        place = self._places[phase % self._tiling.period][tile]
        self._owners[phase].add(site := self._splits[phase].owner(place))
        return site

    def involved(self) -> set[str]:
        """Return the sites that have been given a tile of a phase that is still needed."""
        return set().union(*self._owners.values())

    def forget(self, phase: int) -> None:
        """Note that a phase's pieces are no longer needed."""
        self._splits.pop(phase, None)
        self._owners.pop(phase, None)

    def _next_split(self, tiles: int) -> _Split:
        speeds, latest = self._speeds(), self._latest
        if latest and not (speeds and self.involved() <= speeds.keys()):
            return latest  # a site is away, and the run cannot go far until it is back or has been given up
        fair = _Split.by_speed(speeds)
        if (
            latest is None
            or not speeds.keys() >= set(latest.sites)
            or latest.seconds(tiles, speeds) > _WORTH_MOVING * fair.seconds(tiles, speeds)
        ):
            latest = self._latest = fair
        return latest
