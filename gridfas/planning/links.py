"""What planning assumes of the links between a run's sites and its store."""

import math
from dataclasses import dataclass

from gridfas.common.files import is_remote, location_of
from gridfas.domains.costs import Workload
from gridfas.domains.surfaces import CLOCK_BYTES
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
    """The links between a run's sites and its store.

    Attributes:
        sites: The number of sites.
        speed: The speed of the link from each to the run's store.
    """

    sites: int
    speed: LinkSpeed

    def delay(self, size: float) -> float:
        """Return how long it takes so many bytes to get from one site to the next: up, and down again."""
        if self.sites > 1:
            return 2 * self.speed.seconds(size)
        return 0.0


def near_places(workflow: Workflow) -> dict[str, str] | None:
    """Return the place of each near store that the workflow names, or None if the run needs no near stores.

    It needs them if its store is in a bucket, or if it has a `[sites]` table.
    """
    store = location_of(workflow.output.store) if workflow.output.store else None
    is_in_bucket = store and is_remote(store)
    if not (workflow.sites or is_in_bucket):
        return None
    places = {name: anchored_place(site.near) for name, site in workflow.sites.items() if site.near}
    for name, place in places.items():
        if store and f"{place}/".startswith(f"{store}/"):
            raise InputError(f"sites.{name}.near: {place} is inside output.store. Choose a place beside it.")
    return places


def local_worker_cores(workflow: Workflow, workers: int) -> int:
    """Return the threads that one local worker may have, in place of so many `workers` of one thread each.

    That is 1 if the workers stand for separate machines, as they do when the workflow has delays or sites.
    """
    if workflow.sites or workflow.latency != Latency():
        return 1
    return workers


def nominal_links(workflow: Workflow, hosts: int) -> Links:
    """Return the links that the default tile is chosen for. Unless the workflow names sites, each host is one."""
    named = len(workflow.site_names)
    if named > 1:
        return Links(named, WIDE_AREA)
    if named and near_places(workflow):
        return Links(1, DATA_CENTRE)
    return Links(hosts, DATA_CENTRE)


def surfaces_for_link(load: Workload, every: int, limit: int | None, bandwidth: float, cores: int) -> int:
    """Return an interval between LST surfaces, `every` or longer, at which they take only their share of a link.

    The result is 0 if the link can afford no surface at all.

    Args:
        load: The run.
        every: The interval so far, in phases. An interval of 0 keeps no surface.
        limit: The most surfaces that are kept. It is None if the user has set the interval, which is then left alone.
        bandwidth: That of the link, in bytes a second.
        cores: Those of the whole cluster.
    """
    if limit is None or not every:
        return every
    run_seconds = load.seconds(load.rough_prices, cores, delay=0.0)
    link_seconds = max(LINK_SHARE * run_seconds, 1.0)
    affordable = math.floor(link_seconds * bandwidth / (CLOCK_BYTES * load.nodes))
    if affordable >= math.ceil(load.phases / every):
        return every
    return math.ceil(load.phases / affordable) if affordable else 0
