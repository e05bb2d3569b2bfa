"""Fit a `Reactions` model to its lattice or graph, and turn the names of species into numbers."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridfas.common.settings import KeyedError, shown
from gridfas.errors import InputError, counted, suggest
from gridfas.models.reactions.model import (
    Reactions,
    counter_names,
    rate_warnings,
    starts_by_itself,
    turned_processes,
    unused_parameters,
    with_rule,
)
from gridfas.models.reactions.tables import Surroundings
from gridfas.rules.rule import STATE, Rule, make_rule
from gridfas.store.layout import COUNT, COVERAGE, PROCESS, SPECIES
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

MAX_VALUES = 100_000_000  # of `count` and of `coverage`
_MOST_WARNINGS = 5  # about rates; one wrong unit spoils them all


def _surroundings(workflow: Workflow) -> Surroundings:
    if workflow.lattice is None:
        return Surroundings((), None)
    grid = workflow.lattice.grid([""])
    has_reservoir = any(wall.is_reservoir for pair in grid.walls if pair for wall in pair)
    if crystal := grid.crystal:
        neighbours = tuple(tuple(bond.target for bond in bonds) for bonds in crystal.bonds)
        return Surroundings(crystal.names, neighbours, has_reservoir)
    axes = sum(walls is None or walls[0].is_real for walls in grid.walls)
    degree = 3**axes - 1 if workflow.model.neighbourhood == "moore" else 2 * axes
    return Surroundings((), ((0,) * degree,), has_reservoir)


def _number(name: Any, species: Sequence[str], key: str) -> Any:
    if isinstance(name, str) and name not in species:
        raise InputError(f"{key}: unknown species {shown(name)}. {suggest(name, species)}")
    return species.index(name) if isinstance(name, str) else name


def _numbers(values: Any, species: Sequence[str], key: str) -> Any:
    """A list or an array of names as one of numbers. Anything else stays as it is."""
    if isinstance(values, list | tuple):
        return [_number(_numbers(each, species, key), species, key) for each in values]
    if hasattr(values, "iloc"):  # a pandas Series, whose index holds the nodes' ids
        return values.map(lambda name: _number(name, species, key))
    if isinstance(values, np.ndarray) and values.dtype.kind in "OTU":
        names, places = np.unique(values.astype(str), return_inverse=True)
        return np.array(_numbers(names.tolist(), species, key))[places].reshape(values.shape)
    return values


def _numbering(function: Callable[..., Any], species: Sequence[str], key: str) -> Callable[..., Any]:
    return lambda *position: _numbers(np.asarray(function(*position)), species, key)


def _numbered(given: Any, species: Sequence[str], key: str) -> Any:
    """An entry of `[initial]` with numbers in place of species."""
    if (
        isinstance(given, str)
        and given not in species
        and (set(given) & set("./\\") or given == "random" or os.path.exists(given))
    ):
        if os.path.basename(given) in species:
            raise InputError(
                f"{key}: {given} is a file, and a species has its name. Write {{ file = … }} or {{ choice = […] }}."
            )
        return given
    if isinstance(given, Mapping):
        as_given = ("file", "variable", "weights")
        return {
            name: each if name in as_given and not key.endswith(".nodes") else _numbered(each, species, f"{key}.{name}")
            for name, each in given.items()
        }
    if callable(given) and not hasattr(given, "shape"):
        return _numbering(given, species, key)
    return _number(_numbers(given, species, key), species, key)


def _numbered_walls(boundary: Any, species: Sequence[str]) -> Any:
    """`lattice.boundary` with numbers in place of species."""
    if isinstance(boundary, list | tuple):
        return [_numbered_walls(axis, species) for axis in boundary]
    if not isinstance(boundary, Mapping):
        return boundary
    if "fixed" not in boundary:
        return {end: _numbered_walls(wall, species) for end, wall in boundary.items()}
    fixed = boundary["fixed"]
    if isinstance(fixed, str):
        fixed = {STATE: fixed}
    if isinstance(fixed, Mapping) and STATE in fixed:
        fixed = {**fixed, STATE: _number(fixed[STATE], species, "lattice.boundary")}
    return {"fixed": fixed}


def _check_dataset(workflow: Workflow, rule: Rule, kinds: int) -> None:
    if taken := {COUNT, COVERAGE, PROCESS, SPECIES} & {*(field.name for field in rule.fields), *rule.observables}:
        raise InputError(f"model: the dataset needs the name '{min(taken)}'. Rename the model's own.")
    if (values := workflow.output.measurements(workflow.until) * max(len(rule.counters), kinds)) > MAX_VALUES:
        raise InputError(
            f"output: count or coverage would hold {values:,} values, and the limit is {MAX_VALUES:,}. "
            "Measure less often, or let processes share names."
        )


def _warn_of_odd_rates(model: Reactions, workflow: Workflow, surroundings: Surroundings) -> None:
    starts_empty = STATE not in workflow.initial and not surroundings.has_reservoir
    warnings = rate_warnings(model, workflow.until, starts_empty)
    for warning in warnings[:_MOST_WARNINGS]:
        log.warning("%s", warning)
    if rest := warnings[_MOST_WARNINGS:]:
        log.warning("model.process: the same may be wrong with %s.", counted(len(rest), "more rate"))


def corrected_pairs(workflow: Workflow) -> str:
    """Say which processes may have had other rates under gridfas 0.2.0, or return "" if none can have.

    That release showed a rate function the bond of a pair from whichever node worked out the rate.
    """
    model = workflow.model
    names = turned_processes(model, _surroundings(workflow)) if isinstance(model, Reactions) else []
    if not names:
        return ""
    parts = "`shell` and `displacement`" if workflow.lattice else "`weight`"
    return f"the function of process {' and '.join(map(shown, names))} found the bond's {parts} on the wrong node"


def runnable(workflow: Workflow) -> tuple[Workflow, Rule]:
    """A workflow whose model has a rule of its own and whose values are numbers, and that rule.

    Raises:
        InputError: If the model has a mistake, or does not fit its lattice or graph.
    """
    model, rejection_free = workflow.model, workflow.chosen_method == "rejection-free"
    if not isinstance(model, Reactions):
        return workflow, make_rule(model, rejection_free)
    try:
        ruled = with_rule(model, surroundings := _surroundings(workflow))
    except KeyedError as error:
        raise InputError(f"model.{error.key}: {error}") from None
    for name in unused_parameters(model):
        log.warning("model.parameters.%s is ignored, since no rate uses it.", name)
    _warn_of_odd_rates(model, workflow, surroundings)
    rule = make_rule(ruled, rejection_free)
    fields = tuple(replace(field, labels=model.species) if field.name == STATE else field for field in rule.fields)
    rule = replace(rule, fields=fields, counters=counter_names(model))
    _check_dataset(workflow, rule, len(model.species) * surroundings.count)
    initial = dict(workflow.initial)
    if STATE in initial:
        initial[STATE] = _numbered(initial[STATE], model.species, f"initial.{STATE}")
    elif not (starts_by_itself(model) or surroundings.has_reservoir):
        log.warning("Every node starts as '%s', so nothing will happen. Set initial.state.", model.species[0])
    if lattice := workflow.lattice:
        lattice = lattice.model_copy(update={"boundary": _numbered_walls(lattice.boundary, model.species)})
    return workflow.model_copy(update={"model": ruled, "initial": initial, "lattice": lattice}), rule
