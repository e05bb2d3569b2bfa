"""Check a model against its initial state, before a run starts."""

import logging
from collections.abc import Callable, Iterable
from decimal import ROUND_DOWN, Context

import numpy as np

from gridfas import models
from gridfas.errors import InputError
from gridfas.inputs.initial.recipes import Recipe
from gridfas.rules import usage
from gridfas.rules.advice import ignored_members
from gridfas.rules.base import Model, StencilModel
from gridfas.rules.functions import blaming_the_user, source_line
from gridfas.rules.rule import Rule
from gridfas.rules.trial import Trial

log = logging.getLogger("gridfas")

# The field that is 1 where a node is infected.
_INFECTED: dict[type, str] = {models.SIS: "state", models.SIR: "state", models.Contact: "active"}
_SURELY_SOME = 50  # where this many are expected, the chance of none is below 10⁻²¹


def check_stable(model: StencilModel, degree: float, peaks: dict[str, float]) -> None:
    """Refuse a step that the model itself calls unstable."""
    with blaming_the_user():
        limit = float(model.largest_stable_dt(degree, peaks))
    if model.dt > limit * (1 + 1e-12):
        # The limit is rounded down, so that the value which we show is itself stable.
        six_digits = Context(prec=6, rounding=ROUND_DOWN)
        shown = six_digits.create_decimal(repr(limit * (1 + 1e-13))).normalize()
        raise InputError(f"model.dt: {model.dt:g} is unstable here. The largest stable dt is {float(shown):g}.")


def _check_assigns(model: Model, rule: Rule, trial: Trial) -> None:
    """Check a rule whose `event` or `step` assigns to no field, and so could never change anything.

    It is refused if it returns a value instead. Otherwise it gets a warning if it names a field that may change.
    """
    if not rule.changing or trial.has_assigned or usage.assigns(rule):
        return
    hook = rule.hooks["step" if rule.is_stencil else "event"]
    function = rule.functions[hook]
    code = function.__code__
    node = code.co_varnames[code.co_argcount - 1]
    fix = f"Assign the new value, as in {node}.{rule.changing[0].name} = …"
    if usage.returns_a_value(function):
        raise InputError(
            f"{source_line(code)}: {hook} returns a value and assigns to no field. What it returns is ignored, so "
            f"nothing would ever change. {fix}"
        )
    names = {*code.co_names, *code.co_varnames}
    if any(field.name in names for field in rule.changing):
        log.warning("%s.%s assigns to no field, so nothing will ever change. %s", type(model).__name__, hook, fix)


def try_users_model(model: Model, rule: Rule, trial: Trial, until: float) -> None:
    """Refuse what the trial finds wrong, and warn of what will run but is unlikely to be meant."""
    for sentence in ignored_members(model, rule):
        log.warning("%s", sentence)
    trial.run(until)
    _check_assigns(model, rule, trial)
    for name, value in trial.fractions.items():
        log.warning(
            "%s.%s holds whole numbers, but the rule gives it a fraction: %.6g is stored as %d. "
            "Write round() or int() in the rule, or make it a float field.",
            type(model).__name__,
            name,
            value,
            value,
        )


def _expected_ones(recipe: Recipe | None, nodes: int) -> float | None:
    """Return how many nodes a recipe gives the value 1 on average, or None if that is not known."""
    if recipe is None or recipe.kind != "choice":
        return None
    weight_of_one = float(np.dot(np.equal(recipe.numbers, 1), recipe.weights))
    return nodes * weight_of_one / sum(recipe.weights)


def warn_if_nobody_is_infected(
    model: Model,
    *,
    nodes: int,
    recipes: dict[str, Recipe],
    fixed_values: list[tuple[str, float]],
    chunks_of: Callable[[str], Iterable[np.ndarray]],
) -> None:
    """Warn of an epidemic that cannot start, since no node and no wall is infected.

    Args:
        model: The model. Only our own epidemics are checked.
        nodes: The number of nodes.
        recipes: How the initial fields are drawn, by name.
        fixed_values: The values that fields have beyond fixed walls.
        chunks_of: Gives the initial values of a field, a chunk at a time.
    """
    name = _INFECTED.get(type(model))
    if name is None or (name, 1) in fixed_values:
        return
    expected = _expected_ones(recipes.get(name), nodes)
    if expected is not None and expected >= _SURELY_SOME:
        return
    if expected != 0 and any((chunk == 1).any() for chunk in chunks_of(name)):
        return
    log.warning(
        "Nobody is infected at the start, so nothing will happen. Give some nodes the value 1 in initial.%s.", name
    )
