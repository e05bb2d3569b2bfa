"""Warn of what does not carry over when a run starts from a state of an earlier one."""

import logging
from collections.abc import Sequence

from gridfas.inputs.initial.sources import Source
from gridfas.models import Wave
from gridfas.rules import usage
from gridfas.rules.rule import Rule
from gridfas.workflow.model import BUILT_IN
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

_VELOCITY = "velocity"
_WITHOUT_VELOCITY = frozenset(name for name, model in BUILT_IN.items() if model is not Wave)


def _evolved(sources: Sequence[Source]) -> list[Source]:
    """List the initial fields that are states of an earlier run, from after its start."""
    return [source for source in sources if source.earlier_run.time > 0]


def warn_of_a_repeated_seed(seed: int, rule: Rule, sources: Sequence[Source]) -> None:
    """Warn if the run would draw the random numbers that made its initial state."""
    repeats = [source for source in _evolved(sources) if source.earlier_run.seed == str(seed)]
    if repeats and usage.draws(rule):
        log.warning(
            "initial.%s comes from a run with seed %d, which is this run's seed too. Time starts again at 0, so the "
            "same random numbers are drawn again, and the two runs are not independent. Give each a seed of its own.",
            repeats[0].field.name,
            seed,
        )


def _sets_velocity(workflow: Workflow, sources: Sequence[Source]) -> bool:
    """Tell whether the workflow gives a velocity, other than the one that the earlier run began with."""
    for source in sources:
        if source.field.name == _VELOCITY and source.earlier_run.variable == _VELOCITY:
            return False
    return _VELOCITY in workflow.initial


def warn_of_a_lost_velocity(workflow: Workflow, rule: Rule, sources: Sequence[Source]) -> None:
    """Warn if a stencil needs two successive states of a field, and takes over only one."""
    evolved = [source for source in _evolved(sources) if source.earlier_run.model not in _WITHOUT_VELOCITY]
    if not (rule.is_stencil and evolved) or _sets_velocity(workflow, sources):
        return
    fix = "To go on from a run, raise its until and use --resume"
    if any(field.name == _VELOCITY for field in rule.fields):
        fix += f"; or set initial.{_VELOCITY} to the rate of change at that time"
    for source in evolved:
        if source.field.name in usage.fields_read_from_previous(rule):
            log.warning(
                "initial.%s is the state of an earlier run at time %g, but its velocity does not carry over: the rule "
                "reads the previous step too, and a saved state holds only one. %s.",
                source.field.name,
                source.earlier_run.time,
                fix,
            )
