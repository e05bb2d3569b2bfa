"""Make the rule of a workflow's model. A `Reactions` model must first be fitted to its lattice or graph."""

import logging
from dataclasses import replace

from gridfas.common.settings import KeyedError
from gridfas.domains.kinds import surroundings_of
from gridfas.errors import InputError, counted
from gridfas.models.reactions.model import (
    Reactions,
    counter_names,
    rate_warnings,
    starts_by_itself,
    unused_parameters,
    with_rule,
)
from gridfas.models.reactions.tables import Surroundings
from gridfas.planning.species import numbered_initial, numbered_walls
from gridfas.rules.rule import STATE, Rule, make_rule
from gridfas.store.layout import COUNT, COVERAGE, PROCESS, SPECIES
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

MAX_VALUES = 100_000_000  # of `count` and of `coverage`
_MOST_WARNINGS = 5  # about rates; one wrong unit spoils them all


def _check_dataset(workflow: Workflow, rule: Rule, coverages: int) -> None:
    """Refuse reactions whose `count` or `coverage` would clash with one of the model's names, or be too large.

    `coverages` is the number of values that `coverage` has at each measurement.
    """
    own_names = {field.name for field in rule.fields} | set(rule.observables)
    taken = own_names & {COUNT, COVERAGE, PROCESS, SPECIES}
    if taken:
        raise InputError(f"model: the dataset needs the name '{min(taken)}'. Rename the model's own.")
    values = workflow.output.measurements(workflow.until) * max(len(rule.counters), coverages)
    if values > MAX_VALUES:
        raise InputError(
            f"output: count or coverage would hold {values:,} values, and the limit is {MAX_VALUES:,}. "
            "Measure less often, or let processes share names."
        )


def _starts_empty(workflow: Workflow, surroundings: Surroundings) -> bool:
    """Tell whether every node starts as the first species, and no wall brings in another."""
    return STATE not in workflow.initial and not surroundings.has_reservoir


def _warn_of_odd_rates(model: Reactions, workflow: Workflow, surroundings: Surroundings) -> None:
    """Warn of parameters that no rate uses, and of rates that are unlikely to be meant."""
    for name in unused_parameters(model):
        log.warning("model.parameters.%s is ignored, since no rate uses it.", name)
    warnings = rate_warnings(model, workflow.until, _starts_empty(workflow, surroundings))
    for warning in warnings[:_MOST_WARNINGS]:
        log.warning("%s", warning)
    if rest := warnings[_MOST_WARNINGS:]:
        log.warning("model.process: the same may be wrong with %s.", counted(len(rest), "more rate"))


def _with_labels(rule: Rule, model: Reactions) -> Rule:
    """Return a rule that carries the names of the model's species and processes."""
    fields = []
    for field in rule.fields:
        if field.name == STATE:
            field = replace(field, labels=model.species)
        fields.append(field)
    return replace(rule, fields=tuple(fields), counters=counter_names(model))


def _with_numbered_species(workflow: Workflow, model: Reactions) -> Workflow:
    """Return a workflow whose initial state and walls have numbers in place of species."""
    initial = dict(workflow.initial)
    if STATE in initial:
        initial[STATE] = numbered_initial(initial[STATE], model.species, f"initial.{STATE}")
    lattice = workflow.lattice
    if lattice:
        boundary = numbered_walls(lattice.boundary, model.species)
        lattice = lattice.model_copy(update={"boundary": boundary})
    return workflow.model_copy(update={"initial": initial, "lattice": lattice})


def runnable(workflow: Workflow) -> tuple[Workflow, Rule]:
    """Return a workflow in the form that is run, and the rule of its model.

    Only a workflow with a `Reactions` model changes. Its model gains the methods that its processes mean, and its
    species become numbers.

    Raises:
        InputError: If the model has a mistake, or does not fit its lattice or graph.
    """
    model = workflow.model
    rejection_free = workflow.chosen_method == "rejection-free"
    if not isinstance(model, Reactions):
        return workflow, make_rule(model, rejection_free)
    try:
        surroundings = surroundings_of(workflow)
        fitted = with_rule(model, surroundings)
    except KeyedError as error:
        raise InputError(f"model.{error.key}: {error}") from None
    _warn_of_odd_rates(model, workflow, surroundings)
    rule = _with_labels(make_rule(fitted, rejection_free), model)
    _check_dataset(workflow, rule, coverages=len(model.species) * surroundings.count)
    if _starts_empty(workflow, surroundings) and not starts_by_itself(model):
        log.warning("Every node starts as '%s', so nothing will happen. Set initial.state.", model.species[0])
    numbered = _with_numbered_species(workflow, model)
    return numbered.model_copy(update={"model": fitted}), rule
