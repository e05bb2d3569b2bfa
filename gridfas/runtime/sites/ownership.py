"""Decide which site computes which tile. This is pure logic, with no clock."""

from collections.abc import Callable, Mapping

from gridfas.geometry.tiling import Tiling
from gridfas.runtime.scheduling.site_map import SiteMap

# Tiles move only if a phase would otherwise take this many times as long. Moving a tile costs its bytes on the link,
# and speeds are noisy.
_WORTH_MOVING = 1.12


class Ownership:
    """Gives each site a run of neighbouring tiles, in proportion to its speed.

    A phase's owners are fixed when they are first asked for, which is while the phase before it is computed.

    Args:
        tiling: The tiles.
        speeds: Gives the speed of each site that has a worker, in the order in which sites are lined up.
    """

    def __init__(self, tiling: Tiling, speeds: Callable[[], Mapping[str, float]]) -> None:
        self._tiling = tiling
        self._speeds = speeds
        self._positions = tiling.line_up()  # of each tile on the line between 0 and 1 that sites divide
        self._maps: dict[int, SiteMap] = {}  # by phase
        self._latest_map: SiteMap | None = None
        self._owners: dict[int, set[str]] = {}  # the sites that have been given a tile, by phase

    def owner(self, phase: int, tile: int) -> str:
        """Return the site that computes a tile. The first call needs some site to have a worker."""
        if phase not in self._maps:
            self._latest_map = self._choose_map(self._tiling.tiles(phase))
            self._maps[phase] = self._latest_map
            self._owners[phase] = set()
        position = self._positions[phase % self._tiling.period][tile]
        site = self._maps[phase].site_at(position)
        self._owners[phase].add(site)
        return site

    def involved(self) -> set[str]:
        """Return the sites that have been given a tile of a phase that is still needed."""
        return set().union(*self._owners.values())

    def forget(self, phase: int) -> None:
        """Forget the owners of a phase whose pieces are no longer needed."""
        self._maps.pop(phase, None)
        self._owners.pop(phase, None)

    def _choose_map(self, tiles: int) -> SiteMap:
        """Return the map for a new phase: the latest one, unless a site has gone or another map is clearly faster."""
        speeds = self._speeds()
        latest = self._latest_map
        if latest is None:
            return SiteMap.in_proportion_to(speeds)
        if not speeds or not self.involved() <= speeds.keys():
            return latest  # a site is away, and the run cannot go far until it is back or has been given up
        fair = SiteMap.in_proportion_to(speeds)
        if not set(latest.sites) <= speeds.keys():
            return fair
        if latest.phase_duration(tiles, speeds) > _WORTH_MOVING * fair.phase_duration(tiles, speeds):
            return fair
        return latest
