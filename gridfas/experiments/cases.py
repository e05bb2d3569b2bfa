"""Check each case of an experiment, and work out what it is called and what it depends on."""

import hashlib
import json
import os
from collections import defaultdict
from dataclasses import dataclass, replace
from inspect import get_annotations
from typing import Any

import numpy as np
from pydantic import BaseModel

from gridfas.common.settings import shown
from gridfas.compat.first_digest import first_digests
from gridfas.errors import InputError
from gridfas.experiments.code_digest import code_digest
from gridfas.experiments.design import Design, Point
from gridfas.inputs.round_trips import read_round_trips
from gridfas.planning.corrections import Correction, corrections
from gridfas.planning.resuming import rule_identity
from gridfas.planning.setup import Setup
from gridfas.rules.base import Model
from gridfas.runtime import small_run
from gridfas.workflow.workflow import Workflow

# A run's name is a digest of its workflow. Keys that were added after these count only when they are used.
_FIRST_KEYS = {
    "": "seed until model lattice graph initial schedule latency output",
    "model": "right left infection recovery dt dx dtype viscosity feed kill diffusivity_u diffusivity_v diffusivity "
    "noise temperature field dynamics q speed",
    "lattice": "shape boundary",
    "schedule": "scheme tile window",
    "latency": "delay jitter jitter_shape seed bandwidth replay replay_column replay_unit open period sites links "
    "slowdown policy",
    "output": "store every lst_every",
}
_NOT_PHYSICS = ("schedule", "latency", "sites", "output", "until")


@dataclass(frozen=True)
class Case:
    """One combination of an experiment's values.

    Attributes:
        workflow: What is run.
        settings: The value of each swept key, with defaults filled in.
        labels: The same as coordinates: a number, or else text as the user wrote it.
        name: A digest of the workflow, as the first release made it. Its runs are named from this.
        identity: A digest of the workflow that covers all of a user's rule, and none of its docstrings.
        inputs: A digest of the files and code that the workflow only names, or "" if there are none.
        physics: A digest of all that may change a state.
        is_small: Whether it can be done as one task.
        mean_max_rate: As `Setup.check_start` found it.
        corrections: The faults of earlier releases that such a run may have met.
    """

    workflow: Workflow
    settings: dict[str, Any]
    labels: dict[str, float | str]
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
        """A checked setup of a small case. It is made anew, since it may hold a whole graph."""
        schedule = self.workflow.schedule.replace(tile=small_run.MAX_NODES)
        setup = Setup(self.workflow.replace(schedule=schedule))
        setup.rule = replace(setup.rule, mean_max_rate=self.mean_max_rate)
        return setup


def digest(value: Any) -> str:
    """A short digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _without_unused_keys(workflow: Workflow) -> dict[str, Any]:
    described = workflow.describe()
    for path, first in _FIRST_KEYS.items():
        settings, table = (getattr(workflow, path), described.get(path, {})) if path else (workflow, described)
        if not isinstance(settings, BaseModel):
            continue
        users = [cls for cls in type(settings).__mro__ if not cls.__module__.startswith("gridfas.")]
        always = {*first.split(), *(name for cls in users for name in get_annotations(cls))}
        for name, field in type(settings).model_fields.items():
            value, default = getattr(settings, name), field.get_default(call_default_factory=True)
            if name not in always and type(value) is type(default) and value == default:
                table.pop(name, None)
    return described


def _setting(description: Any, key: str) -> Any:
    for part in key.split("."):
        description = description.get(part) if isinstance(description, dict) else None
    return description


def _label(described: Any, given: Any) -> float | str:
    if isinstance(described, int | float) and not isinstance(described, bool):
        return described
    value = os.fspath(given) if isinstance(given, str | os.PathLike) else described
    return value if isinstance(value, str) else "default" if value is None else json.dumps(value, ensure_ascii=False)


def _case(workflow: Workflow, point: Point, keys: list[str]) -> Case:
    setup, latency, in_full = Setup(workflow), workflow.latency, workflow.describe()
    load = setup.workload(1)
    setup.check_start()
    described: dict[str, Any] = _without_unused_keys(workflow) | {"rule": rule_identity(workflow, setup.rule)}
    described["output"]["store"] = None
    if facts := setup.domain.facts(load):  # its file may have been edited
        described["graph"] = facts["digest"]
    start = {name: values for name, (_, values) in setup.read_values.items()}
    first_rule = described["rule"] and first_digests(workflow.model, setup.rule)
    replayed = latency.replay and read_round_trips(latency.replay, latency.replay_column, latency.replay_unit)
    inputs = [start, replayed and digest(np.asarray(replayed).tolist()), latency.policy and code_digest(latency.policy)]
    physics = {key: value for key, value in described.items() if key not in _NOT_PHYSICS}
    return Case(
        workflow,
        settings={key: _setting(in_full, key) for key in keys},
        labels={key: _label(_setting(in_full, key), point.get(key)) for key in keys},
        name=digest(described | ({"rule": first_rule} if first_rule else {})),
        identity=digest(described),
        inputs=digest(inputs) if any(inputs) else "",
        physics=digest([physics, start]),
        is_small=setup.space.size <= small_run.MAX_NODES and max(setup.wished_counts or (1,)) == 1,
        mean_max_rate=setup.rule.mean_max_rate,
        corrections=corrections(setup),
    )


def _number_namesakes(cases: list[Case], points: list[Point]) -> None:
    """Different objects can have one label, as two lambdas or two graphs do. They are then numbered."""
    objects: dict[tuple[str, str], list[int]] = defaultdict(list)
    for case, point in zip(cases, points, strict=True):
        for key, given in point.items():
            if isinstance(label := case.labels[key], str) and not isinstance(given, str | os.PathLike | None):
                namesakes = objects[key, label]
                namesakes += [id(given)] * (id(given) not in namesakes)
                if number := namesakes.index(id(given)) * ("<" in label or isinstance(given, Model)):
                    case.labels[key] = f"{label} {number + 1}"


def checked_cases(design: Design) -> list[Case]:
    """The distinct cases of a design, each with a name of its own.

    Cases that differ only in what a name leaves out, such as the path of a graph's file, are twins. The last keeps
    the plain name, and the others get theirs from their labels.

    Raises:
        InputError: If a case cannot be run. It is named.
    """
    cases, keys = [], design.keys
    for workflow, point in zip(design.cases, design.points, strict=True):
        try:
            cases.append(_case(workflow, point, keys))
        except InputError as error:
            values = ", ".join(f"{key} = {shown(value)}" for key, value in point.items())
            raise InputError(f"{error}\nThe case has {values}." if values else str(error)) from None
    _number_namesakes(cases, design.points)
    distinct = list({(case.name, digest(case.labels)): case for case in cases}.values())
    last = {key: case for case in distinct for key in (case.name, case.identity)}

    def own(key: str, case: Case) -> str:
        return key if last[key] is case else digest([key, case.labels])

    return [replace(case, name=own(case.name, case), identity=own(case.identity, case)) for case in distinct]
