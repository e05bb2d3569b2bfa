"""Choose the kind of domain that a workflow runs on."""

from gridfas.common.json_types import JsonTable
from gridfas.domains.lattice.domain import LatticeDomain
from gridfas.domains.protocol import Domain
from gridfas.models.reactions.tables import Surroundings
from gridfas.rules.rule import Rule
from gridfas.workflow.workflow import Workflow


def _domain_class(workflow: Workflow) -> type[Domain]:
    """Return the class of a workflow's domain."""
    if workflow.graph is None:
        return LatticeDomain
    from gridfas.domains.graph.domain import GraphDomain  # a lattice run is spared its imports

    return GraphDomain


def make_domain(workflow: Workflow, rule: Rule) -> Domain:
    """Make the lattice or the graph of a workflow. Raises InputError if the rule cannot run on it."""
    return _domain_class(workflow)(workflow, rule)


def surroundings_of(workflow: Workflow) -> Surroundings:
    """Return the neighbours that a node of a workflow has, as declared reactions see them."""
    return _domain_class(workflow).surroundings(workflow)


def stored_table_name(stored: JsonTable) -> str:
    """Return the `table_name` of the domain that a stored workflow ran on."""
    return "graph" if "graph" in stored else "lattice"
