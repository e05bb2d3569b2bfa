"""Tell which results of a workflow an earlier release may have got wrong. The changelog lists the same faults."""

from dataclasses import dataclass

from gridfas.kernels.events.lattice import goes_in_order
from gridfas.planning.reactions import corrected_pairs
from gridfas.planning.setup import Setup
from gridfas.rules import usage


@dataclass(frozen=True)
class Correction:
    """A fault of earlier releases that a workflow may have met.

    Attributes:
        releases: The releases that had it.
        fault: What went wrong, as a clause that can follow "where".
    """

    releases: tuple[str, ...]
    fault: str


def _reads_positions_beyond_walls(setup: Setup) -> bool:
    """Tell whether the rule may read the `position` of a node that lies beyond a wall."""
    rule = setup.rule
    if not setup.workflow.lattice:
        return False
    kinds = {wall.kind for pair in setup.space.walls for wall in pair or () if wall.is_real}
    names = usage.names_used(rule)
    if not (rule.is_stencil or "at" in names):
        kinds &= {"fixed"}  # an event has no neighbours beyond other walls
    leaves_its_node = not names.isdisjoint({"at", "neighbours", "random_neighbour"})
    return bool(kinds) and leaves_its_node and usage.may_read_position_of_others(rule)


def _fires_in_order(setup: Setup) -> bool:
    """Tell whether the run uses the thinning kernel that fires a lattice's events in the order of time."""
    rule = setup.rule
    if rule.is_stencil or rule.rejection_free or setup.workflow.schedule.scheme == "serial":
        return False
    return setup.workflow.lattice is not None and goes_in_order(rule, setup.space)


def corrections(setup: Setup) -> tuple[Correction, ...]:
    """List the faults of earlier releases that this run may have met under them."""
    found = []
    if _reads_positions_beyond_walls(setup):
        fault = "the `position` of a node beyond a wall wrongly wrapped around to the far wall"
        found.append(Correction(("0.1.0", "0.2.0"), fault))
    if fault := corrected_pairs(setup.workflow):
        found.append(Correction(("0.2.0",), fault))
    if _fires_in_order(setup):
        fault = "a rule of this reach could have its states saved wrongly, if they lay far apart in time"
        found.append(Correction(("0.2.0",), fault))
    return tuple(found)
