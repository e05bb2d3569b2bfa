"""What planning assumes of the links between a run's sites and its store."""

import math
from dataclasses import dataclass

from gridfas.common.files import is_remote, location_of
from gridfas.domains.costs import Workload, nominal_prices
from gridfas.errors import InputError
from gridfas.store.link import LinkSpeed
from gridfas.workflow.latency import Latency
from gridfas.workflow.sites import anchored_place
from gridfas.workflow.workflow import Workflow

LINK_SHARE = 0.05  # of a link's time that checkpoints may take; the default LST history may take as much again
# Fixed, not measured, so that the default tile is the same every time.
WIDE_AREA = LinkSpeed(0.1, 12.5e6)  # for sites that the workflow names
DATA_CENTRE = LinkSpeed(0.02, 125e6)  # for the hosts of one cluster


@dataclass(frozen=True)
class Links:
    """So many sites, each with a link of this speed to the run's store."""

    sites: int
    speed: LinkSpeed

    def delay(self, size: float) -> float:
        """Return how long it takes so many bytes to get from one site to the next: up, and down again."""
        return 2 * self.speed.seconds(size) if self.sites > 1 else 0.0


def near_places(workflow: Workflow) -> dict[str, str] | None:
    """Return the place of each near store that the workflow names, or None if the run needs no near stores.

    It needs them if its store is in a bucket, or if it has a `[sites]` table.
    """
    store = location_of(workflow.output.store) if workflow.output.store else None
    if not (workflow.sites or (store and is_remote(store))):
        return None
    places = {name: anchored_place(site.near) for name, site in workflow.sites.items() if site.near}
    for name, place in places.items():
        if store and f"{place}/".startswith(f"{store}/"):
            raise InputError(f"sites.{name}.near: {place} is inside output.store. Choose a place beside it.")
    return places


def local_worker_cores(workflow: Workflow, workers: int) -> int:
    """The threads that one local worker may have in place of so many, unless those stand for separate machines."""
    return workers if workflow.latency == Latency() and not workflow.sites else 1


def nominal_links(workflow: Workflow, hosts: int) -> Links:
    """Return the links that the default tile is chosen for."""
    named = len(workflow.site_names)
    return Links(named, WIDE_AREA) if named > 1 else Links(1 if named and near_places(workflow) else hosts, DATA_CENTRE)


def surfaces_for_link(load: Workload, every: int, limit: int | None, bandwidth: float, cores: int) -> int:
    """Lengthen the interval between LST surfaces until they take no more than their share of a link.

    Only the default has a limit, and an interval that the user has set is left alone.
    """
    if limit is None or not every:
        return every
    seconds = load.seconds(nominal_prices(load.rule, getattr(load.tiling, "grid", None)), cores, 0.0)
    affordable = math.floor(max(LINK_SHARE * seconds, 1.0) * bandwidth / (8 * load.nodes))
    if affordable >= math.ceil(load.phases / every):
        return every
    return math.ceil(load.phases / affordable) if affordable else 0
