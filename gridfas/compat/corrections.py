"""Tell which results of a workflow an earlier release may have got wrong. The changelog lists the same faults."""

import logging
from dataclasses import dataclass
from typing import Protocol

from gridfas.common.settings import shown
from gridfas.compat.first_digest import is_first_digest
from gridfas.models.reactions.model import Reactions, turned_processes
from gridfas.models.reactions.tables import Surroundings
from gridfas.rules import usage
from gridfas.rules.functions import attribute_names, is_ours
from gridfas.rules.rule import Rule
from gridfas.store.journal import Entry
from gridfas.store.manifest import Manifest
from gridfas.workflow.model import is_built_in
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

_WAYS_TO_OTHER_NODES = {"at", "neighbours", "random_neighbour"}


class DomainTraits(Protocol):
    """What the faults depend on in a run's lattice or graph. Every `Domain` has it."""

    @property
    def wall_kinds(self) -> frozenset[str]:
        """The kinds of wall that the domain has, such as "fixed"."""
        ...

    def thins_in_order(self, rule: Rule) -> bool:
        """Tell whether a tile would be thinned by the kernel that fires events in the order of time."""
        ...


class RunTraits(Protocol):
    """What the faults depend on in a run. A `Setup` has it."""

    @property
    def workflow(self) -> Workflow:
        """The workflow, as the user gave it."""
        ...

    @property
    def rule(self) -> Rule:
        """The rule of its model."""
        ...

    @property
    def domain(self) -> DomainTraits:
        """Its lattice or graph."""
        ...

    @property
    def surroundings(self) -> Surroundings:
        """The neighbours that a node has there, as declared reactions see them."""
        ...


@dataclass(frozen=True)
class Correction:
    """A fault of earlier releases that a workflow may have met.

    Attributes:
        releases: The releases that had it.
        fault: What went wrong, as a clause that can follow "where".
    """

    releases: tuple[str, ...]
    fault: str


def _reads_positions_beyond_walls(run: RunTraits) -> bool:
    """Tell whether the rule may read the `position` of a node that lies beyond a wall."""
    rule = run.rule
    names = usage.names_used(rule)
    walls = run.domain.wall_kinds
    if not (rule.is_stencil or "at" in names):
        walls &= {"fixed"}  # an event has no neighbours beyond other walls
    if not walls or names.isdisjoint(_WAYS_TO_OTHER_NODES):
        return False
    return usage.may_read_position_of_others(rule)


def _fires_in_order(run: RunTraits) -> bool:
    """Tell whether the run uses the thinning kernel that fires a lattice's events in the order of time."""
    rule = run.rule
    if rule.is_stencil or rule.rejection_free or run.workflow.schedule.scheme == "serial":
        return False
    return run.domain.thins_in_order(rule)


def _corrected_pairs(model: Reactions, surroundings: Surroundings) -> str:
    """Say which processes may have had other rates under gridfas 0.2.0, or return "" if none can have.

    That release showed a rate function the bond of a pair from whichever node worked out the rate.
    """
    names = turned_processes(model, surroundings)
    if not names:
        return ""
    processes = " and ".join(map(shown, names))
    has_weights = surroundings.neighbours is None
    parts = "`weight`" if has_weights else "`shell` and `displacement`"
    return f"the function of process {processes} found the bond's {parts} on the wrong node"


def corrections(run: RunTraits) -> tuple[Correction, ...]:
    """List the faults of earlier releases that this run may have met under them."""
    found = []
    if _reads_positions_beyond_walls(run):
        fault = "the `position` of a node beyond a wall wrongly wrapped around to the far wall"
        found.append(Correction(("0.1.0", "0.2.0"), fault))
    model = run.workflow.model
    if isinstance(model, Reactions):
        fault = _corrected_pairs(model, run.surroundings)
        if fault:
            found.append(Correction(("0.2.0",), fault))
    if _fires_in_order(run):
        fault = "a rule of this reach could have its states saved wrongly, if they lay far apart in time"
        found.append(Correction(("0.2.0",), fault))
    return tuple(found)


def fault_of_sweep_run(entry: Entry, workflow: Workflow, possible: tuple[Correction, ...]) -> str | None:
    """Return why an earlier run of a sweep must be done again, or None if its release got such runs right.

    The text names the release and the first fault that applies, as in "gridfas 0.2.0, where …".

    Args:
        entry: The run's entry in the sweep's journal.
        workflow: The run's workflow.
        possible: The `corrections` of that workflow.
    """
    faults = [correction.fault for correction in possible if entry.release in correction.releases]
    was_one_task = entry.tasks == 1
    if entry.release == "0.2.0" and workflow.graph and was_one_task:
        faults.append("a sweep put a graph's initial values on the wrong nodes, and summed over them in another order")
    if not faults:
        return None
    return f"gridfas {entry.release}, where {faults[0]}"


def warn_of_corrections(run: RunTraits, manifest: Manifest) -> None:
    """Warn if what a resumed run has done so far may hold a fault of the release that began it."""
    if not manifest.checkpoints:
        return
    for correction in corrections(run):
        if manifest.began_under in correction.releases:
            log.warning(
                "This run began under gridfas %s, where %s. That is mended from here on. To be sure of the earlier "
                "results too, start the run again with --overwrite.",
                manifest.began_under,
                correction.fault,
            )


def warn_of_outside(run: RunTraits, manifest: Manifest) -> None:
    """Warn if a user's rule that began under gridfas 0.1.0 may read `outside` beyond a no-flux wall."""
    if is_built_in(run.workflow.model) or not is_first_digest(manifest.rule):
        return
    if "no-flux" not in run.domain.wall_kinds:
        return
    users_functions = [function for function in run.rule.functions.values() if not is_ours(function)]
    if any("outside" in attribute_names(function) for function in users_functions):
        log.warning(
            "This run began under gridfas 0.1.0, where `outside` was wrongly false beyond a no-flux wall. It is true "
            "from here on. If the rule relies on it, start the run again with --overwrite."
        )
