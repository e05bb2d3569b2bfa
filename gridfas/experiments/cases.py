"""Check each case of an experiment, and work out what it is called and what it depends on.

Sweep folders hold these digests, so a change to what goes into one makes users' finished runs be done again.
"""

import hashlib
import json
import os
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from gridfas.common.json_types import Json, JsonTable
from gridfas.common.settings import shown
from gridfas.compat.added_keys import without_unused_keys
from gridfas.compat.corrections import Correction, corrections
from gridfas.compat.first_digest import first_digests
from gridfas.domains.costs import Workload
from gridfas.errors import InputError
from gridfas.experiments.code_digest import code_digest
from gridfas.experiments.design import Design, Point
from gridfas.inputs.round_trips import read_round_trips
from gridfas.planning.resuming import rule_identity
from gridfas.planning.setup import Setup
from gridfas.rules.base import Model
from gridfas.runtime import small_run
from gridfas.workflow.latency import Latency
from gridfas.workflow.workflow import Workflow

_NOT_PHYSICS = ("schedule", "latency", "sites", "output", "until")  # no saved state depends on these keys

Label = float | str
"""The value of a swept key as a coordinate shows it: a number, or else text as the user wrote it."""


@dataclass(frozen=True)
class Case:
    """One combination of an experiment's values.

    Attributes:
        workflow: What is run.
        settings: The value of each swept key, with defaults filled in.
        labels: The same values, as coordinates show them.
        name: A digest of the workflow, as the first release made it. Its runs are named from this.
        identity: A digest of the workflow that covers all of a user's rule, and none of its docstrings.
        inputs: A digest of the files and code that the workflow only names, or "" if there are none.
        physics: A digest of all that may change a state.
        is_small: Whether it can be done as one task.
        mean_max_rate: The mean rate at which a node attempts events, as `Setup.check_start` found it.
        corrections: The faults of earlier releases that such a run may have met.
    """

    workflow: Workflow
    settings: JsonTable
    labels: dict[str, Label]
    name: str
    identity: str
    inputs: str
    physics: str
    is_small: bool
    mean_max_rate: float
    corrections: tuple[Correction, ...]

    def __str__(self) -> str:
        return ", ".join(f"{key} = {label}" for key, label in self.labels.items())

    def setup_as_one_tile(self) -> Setup:
        """Return a checked setup of a small case. It is made anew each time, since it may hold a whole graph."""
        schedule = self.workflow.schedule.replace(tile=small_run.MAX_NODES)
        setup = Setup(self.workflow.replace(schedule=schedule))
        setup.rule = replace(setup.rule, mean_max_rate=self.mean_max_rate)
        return setup


def digest(value: Json) -> str:
    """Return a short digest of anything that JSON can hold."""
    text = json.dumps(value, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def checked_cases(design: Design) -> list[Case]:
    """Check every case of a design, and return the distinct ones, each with a name of its own.

    Raises:
        InputError: If a case cannot be run. It is named.
    """
    keys = design.keys
    cases = []
    for workflow, point in zip(design.cases, design.points, strict=True):
        try:
            cases.append(_checked_case(workflow, point, keys))
        except InputError as error:
            raise _naming_the_case(error, point) from None
    _number_equal_labels(cases, design.points)
    distinct = {(case.name, digest(case.labels)): case for case in cases}
    return _with_unique_names(list(distinct.values()))


def _naming_the_case(error: InputError, point: Point) -> InputError:
    """Return an error that also says which values of the swept keys it arose with."""
    if not point:
        return InputError(str(error))
    values = ", ".join(f"{key} = {shown(value)}" for key, value in point.items())
    return InputError(f"{error}\nThe case has {values}.")


def _checked_case(workflow: Workflow, point: Point, keys: list[str]) -> Case:
    """Make every check of a workflow that needs no cluster, and return it as a case, with its digests and labels.

    `keys` are all the keys that the experiment sweeps, and `point` has the values that the user gave for this case.
    """
    setup = Setup(workflow)
    load = setup.workload(1)
    setup.check_start()

    described = _described(setup, load)
    as_first_released = described
    if described["rule"] and (first_rule := first_digests(workflow.model, setup.rule)):
        as_first_released = described | {"rule": first_rule}
    initial_digests = {name: summary.digest for name, summary in setup.read_values.items()}
    physics = {key: value for key, value in described.items() if key not in _NOT_PHYSICS}

    in_full = workflow.describe()
    settings = {key: _at_dotted_key(in_full, key) for key in keys}
    is_cut = max(setup.wished_counts or (1,)) > 1
    return Case(
        workflow,
        settings=settings,
        labels={key: _label(settings[key], point.get(key)) for key in keys},
        name=digest(as_first_released),
        identity=digest(described),
        inputs=_inputs_digest(initial_digests, workflow.latency),
        physics=digest([physics, initial_digests]),
        is_small=setup.space.size <= small_run.MAX_NODES and not is_cut,
        mean_max_rate=setup.rule.mean_max_rate,
        corrections=corrections(setup),
    )


def _described(setup: Setup, load: Workload) -> JsonTable:
    """Describe a workflow by its content: with digests of its rule and its graph, and without its store."""
    described = without_unused_keys(setup.workflow)
    described["rule"] = rule_identity(setup.workflow, setup.rule)
    described["output"]["store"] = None
    if facts := setup.domain.facts(load):  # its file may have been edited
        described["graph"] = facts["digest"]
    return described


def _inputs_digest(initial_digests: dict[str, str], latency: Latency) -> str:
    """Return a digest of the initial values, round trips and policy that a workflow reads, or "" if it reads none."""
    replay_digest = None
    if latency.replay:
        round_trips = read_round_trips(latency.replay, latency.replay_column, latency.replay_unit)
        replay_digest = digest(np.asarray(round_trips).tolist())
    policy_digest = code_digest(latency.policy) if latency.policy else None
    inputs = [initial_digests, replay_digest, policy_digest]
    return digest(inputs) if any(inputs) else ""


def _at_dotted_key(table: JsonTable, key: str) -> Json:
    """Return the value at a key such as "model.temperature" in nested tables, or None if there is none."""
    value: Json = table
    for part in key.split("."):
        if not isinstance(value, dict):
            return None
        value = value.get(part)
    return value


def _label(setting: Json, given: object) -> Label:
    """Return the label of a swept value, which the user has `given` and the checked workflow holds as `setting`."""
    if isinstance(setting, int | float) and not isinstance(setting, bool):
        return setting
    if isinstance(given, str | os.PathLike):  # a path keeps its spelling
        return os.fspath(given)
    if isinstance(setting, str):
        return setting
    if setting is None:
        return "default"
    return json.dumps(setting, ensure_ascii=False)


def _number_equal_labels(cases: list[Case], points: list[Point]) -> None:
    """Add a number to the labels of different objects that are described alike, as two lambdas or two graphs are."""
    objects_by_label: dict[tuple[str, str], list[int]] = defaultdict(list)
    for case, point in zip(cases, points, strict=True):
        for key, given in point.items():
            label = case.labels[key]
            if not isinstance(label, str) or isinstance(given, str | os.PathLike | None):
                continue
            objects = objects_by_label[key, label]
            if id(given) not in objects:
                objects.append(id(given))
            number = objects.index(id(given)) + 1
            # A description names an object in angle brackets where it cannot show the object's content.
            may_differ = "<" in label or isinstance(given, Model)
            if number > 1 and may_differ:
                case.labels[key] = f"{label} {number}"


def _with_unique_names(cases: list[Case]) -> list[Case]:
    """Rename cases that differ only in what a name leaves out, such as the path of a graph's file.

    The last of them keeps the plain name, and the others get theirs from their labels.
    """
    last_with = {}
    for case in cases:
        last_with[case.name] = case
        last_with[case.identity] = case

    def unique(name: str, case: Case) -> str:
        """Return `name` if this case is the last that has it, and else a digest of it and the case's labels."""
        if last_with[name] is case:
            return name
        return digest([name, case.labels])

    return [replace(case, name=unique(case.name, case), identity=unique(case.identity, case)) for case in cases]
