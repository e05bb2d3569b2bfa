"""Warn of a rule whose steps or events are too small for its float32 fields to hold."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gridfas.domains.protocol import Domain, Start
from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Box
from gridfas.models import Heat
from gridfas.rules.base import Model
from gridfas.rules.rule import Rule
from gridfas.rules.trial import Place, Trial
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

# A gap is the distance from one float32 number to the next.
_BRISK_GAPS = 2  # rounding takes less than a quarter of a step that is larger
_VISIBLE_GAPS = 16  # a whole run that should change a field by less has nothing to lose
_NOISE_SHARE = 0.01  # of a field's range
_STALLED_SHARE = 0.05  # likewise
_LARGE_OFFSET = 16  # times a field's range


def _gap(value: float) -> float:
    """Return the distance between float32 numbers near a value."""
    return float(np.spacing(np.float32(abs(value))))


@dataclass
class _Survey:
    """What has been seen so far of one float32 field.

    Attributes:
        lowest: Its least value.
        highest: Its greatest value.
        came_rounded: Whether float32 holds all values as they were given.
        gaps: The largest first step of any node, in gaps.
        value: The value of that node.
    """

    lowest: float = math.inf
    highest: float = -math.inf
    came_rounded: bool = True
    gaps: float = 0.0
    value: float = 0.0

    def add_values(self, values: np.ndarray) -> None:
        """Take note of some more of the field's initial values."""
        self.lowest = min(self.lowest, float(values.min()))
        self.highest = max(self.highest, float(values.max()))
        if not (values.astype(np.float32) == values).all():
            self.came_rounded = False

    def add_step(self, old: float, new: float) -> None:
        """Take note of one node's first step."""
        gaps = abs(new - old) / _gap(old)
        if gaps > self.gaps:
            self.gaps = gaps
            self.value = old

    def stands_still(self, steps: float) -> bool:
        """Tell whether rounding would spoil even the largest step, and a run of so many `steps` would show that."""
        least_change = _VISIBLE_GAPS * _gap(self.value)
        if self.came_rounded:  # then the steps of a steady state are not 0, but mere noise
            least_change = max(least_change, _NOISE_SHARE * (self.highest - self.lowest))
        whole_change = steps * self.gaps * _gap(self.value)
        return self.gaps < _BRISK_GAPS and whole_change > least_change


def _fastest_places(values: np.ndarray) -> list[Place]:
    """List the nodes that are likely to change fastest: the extremes, and the steepest and most bent on each axis."""
    places = [np.unravel_index(pick(values), values.shape) for pick in (np.argmin, np.argmax)]
    for axis, size in enumerate(values.shape):
        for order in range(1, min(size, 3)):
            differences = np.abs(np.diff(values, order, axis))
            place = list(np.unravel_index(differences.argmax(), differences.shape))
            place[axis] += order - 1  # a second difference belongs to the middle one of its three nodes
            places.append(tuple(place))
    return [tuple(map(int, place)) for place in places]


def _survey_box(surveys: dict[str, _Survey], rule: Rule, domain: Domain, start: Start, box: Box) -> None:
    """Add to each field's survey its values in a box, and the first step of the nodes that change fastest there."""
    state = {name: values.astype(float) for name, values in start(box).items()}
    for name, survey in surveys.items():
        survey.add_values(state[name])
    fastest: set[Place] = set()
    for values in state.values():
        fastest.update(_fastest_places(values))
    for trial, places in domain.trials_at(rule, start, box, fastest):
        try:
            following = trial.stepped(places)
        except InputError:  # faults are for the trial of the rule, or the run, to name
            continue
        for name, survey in surveys.items():
            for place in places:
                survey.add_step(float(trial.state[name][place]), float(following[name][place]))


def _heat_stalls(model: Model, domain: Domain, survey: _Survey, steps: float) -> bool:
    """Tell whether heat on a large offset will come to a halt, once its first brisk steps have smoothed it."""
    if not isinstance(model, Heat) or domain.longest_side is None:
        return False
    on_walls = [value for name, value in domain.fixed_values if name == "u"]
    ends = [survey.lowest, survey.highest, *on_walls]
    contrast = max(ends) - min(ends)
    peak = max(map(abs, ends))
    # Up to half a gap is lost in each step, until the longest wave would have died away.
    settling_steps = domain.longest_side**2 / (8 * model.spread)
    lost = _gap(peak) / 2 * min(steps, settling_steps)
    return 0 < _LARGE_OFFSET * contrast < peak and lost > _STALLED_SHARE * contrast


def warn_if_steps_are_lost(workflow: Workflow, rule: Rule, domain: Domain, start: Start, boxes: Iterable[Box]) -> None:
    """Warn if rounding to float32 would swallow a stencil's steps.

    The rule takes one step in plain Python and 64 bits, at the nodes that are likely to change fastest.

    Args:
        workflow: The run.
        rule: Its rule.
        domain: Its lattice or graph.
        start: Gives the initial state of a box, before it is rounded to the fields' types.
        boxes: Boxes that cover the nodes. They are read only until every field has been seen to move.
    """
    surveys = {field.name: _Survey() for field in rule.changing if field.dtype == np.float32}
    if not (surveys and rule.dt):
        return
    model = workflow.model
    steps = workflow.until / rule.dt

    def stalls(survey: _Survey) -> bool:
        """Tell whether a field that moves at first will come to a halt."""
        return _heat_stalls(model, domain, survey, steps)

    for box in boxes:
        _survey_box(surveys, rule, domain, start, box)
        if all(survey.gaps >= _BRISK_GAPS and not stalls(survey) for survey in surveys.values()):
            return
    for name, survey in surveys.items():
        if survey.stands_still(steps):
            largest_step = survey.gaps * _gap(survey.value)
            _warn(name, survey.value, f"no step changes it by more than {largest_step:.2g}")
        elif stalls(survey):
            _warn(name, survey.highest, "its steps will become smaller than that as it evens out")


def warn_if_events_are_lost(rule: Rule, new_trial: Callable[[], Trial], until: float) -> None:
    """Warn if rounding to float32 would undo every event on a field. `new_trial` makes a trial in 64 bits."""
    names = [field.name for field in rule.changing if field.dtype == np.float32]
    if rule.is_stencil or not names:
        return
    trial = new_trial()
    with suppress(InputError):  # faults are for the trial of the rule, or the run, to name
        trial.run(until)
    for name in names:
        changes = [change for change in trial.float32_changes if change.field == name]
        # A constant that float32 cannot hold exactly, such as 0.1, changes a node only once.
        changes_by_node = Counter(change.place for change in changes)
        adds_up = any(count > 2 for count in changes_by_node.values())
        if adds_up and all(abs(change.new - change.old) < _gap(change.old) / 2 for change in changes):
            first = changes[0]
            _warn(name, first.old, f"an event changes it by only {abs(first.new - first.old):.2g}")


def _warn(name: str, value: float, cause: str) -> None:
    """Warn that a float32 field, near `value`, cannot hold its changes."""
    log.warning(
        "%s is float32, whose numbers near %.4g are %.2g apart, but %s. Rounding will hold it still or distort it. "
        'Give it dtype = "float64", or subtract a large constant part from it.',
        name,
        value,
        _gap(value),
        cause,
    )
