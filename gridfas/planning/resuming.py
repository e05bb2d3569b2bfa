"""Decide whether a workflow may go on from a store."""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any

from gridfas.common.settings import Settings
from gridfas.compat.first_digest import is_first_digest, matches_first_digest
from gridfas.errors import InputError
from gridfas.planning.corrections import corrections
from gridfas.recording.resuming import changed_measurements
from gridfas.planning.setup import Setup
from gridfas.rules.digest import is_same_rule, stored_digests
from gridfas.rules.functions import attribute_names, is_ours
from gridfas.rules.rule import Rule
from gridfas.store.manifest import Manifest
from gridfas.workflow.lattice import Lattice
from gridfas.workflow.model import is_built_in, name_of
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

_INITIAL = "initial."
_LAYOUT_OF_SCHEME = {"fas": "shifting", "barrier": "shifting", "conservative": "fixed", "serial": "whole"}


def rule_identity(workflow: Workflow, rule: Rule) -> dict[str, str]:
    """The digests of a user's rule. A built-in model needs none, since every release keeps its results."""
    return {} if is_built_in(workflow.model) else stored_digests(rule)


def stored_identity(setup: Setup, kept: Manifest | None) -> dict[str, str]:
    """The digests by which a store recognises its rule and the initial values that were read."""
    if kept:
        values = {key: digest for key, digest in kept.rule.items() if key.startswith(_INITIAL)}
    else:
        values = {_INITIAL + name: digest for name, (_, digest) in setup.read_values.items()}
    return values | rule_identity(setup.workflow, setup.rule)


def _differences(key: str, stored: object, given: object) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(given, dict) and not key.endswith(".nodes"):
        for name in stored | given:
            yield from _differences(f"{key}.{name}", stored.get(name), given.get(name))
        return
    if isinstance(stored, str) and isinstance(given, str) and key.startswith("initial"):
        stored, given = os.path.basename(stored), os.path.basename(given)  # folders get moved
    if stored != given:
        yield f"{key} was {'not set' if stored is None else repr(stored)} and is now {given!r}"


def _with_defaults(stored: dict[str, Any], given: dict[str, Any], table: Settings) -> dict[str, Any]:
    """A stored table, with the keys that have been added since and that `table` leaves at their defaults."""
    defaults = {name: field.get_default() for name, field in type(table).model_fields.items()}
    unset = (name for name in defaults if name not in table.model_fields_set or given[name] == defaults[name])
    return {name: given[name] for name in unset} | stored


def _changed_lattice(stored: dict[str, Any], given: dict[str, Any], lattice: Lattice, rule: Rule) -> Iterator[str]:
    """Boundaries are compared by their meaning, since there are several ways to write one."""
    names = [field.name for field in rule.fields]

    def walls(of: Lattice) -> list[object]:
        ends = (wall for pair in of.grid(names).walls[: len(of.shape)] for wall in pair or (None,))
        return [wall and (wall.kind, wall.is_real, {pair for pair in wall.values if pair[1]}) for wall in ends]

    with suppress(ValueError):  # the stored walls name a field that has gone
        # Both go without the cell, which decides whether an axis of one node wraps and is compared by itself.
        before = Lattice(shape=stored["shape"], boundary=stored["boundary"])
        now = Lattice(shape=lattice.shape, boundary=lattice.boundary)
        if walls(before) == walls(now):
            stored = stored | {"boundary": given["boundary"]}
    return _differences("lattice", _with_defaults(stored, given, lattice), given)


def _changed_rule(workflow: Workflow, rule: Rule, stored: dict[str, str]) -> Iterator[str]:
    changed = f"the code of the model {name_of(workflow.model)} has changed"
    if is_built_in(workflow.model) or "python" not in stored:
        if is_built_in(workflow.model) == ("python" in stored):
            yield changed
    elif not is_first_digest(stored):
        if not is_same_rule(rule, stored):
            yield changed
    elif not matches_first_digest(workflow.model, rule, stored):
        yield f"{changed} (in a store from gridfas 0.1.0, a docstring counts too)"
    elif "no-flux" in repr(workflow.lattice) and any("outside" in attribute_names(f) for f in _users_functions(rule)):
        log.warning(
            "This run began under gridfas 0.1.0, where `outside` was wrongly false beyond a no-flux wall. It is true "
            "from here on. If the rule relies on it, start the run again with --overwrite."
        )


def _users_functions(rule: Rule) -> Iterator[FunctionType]:
    return (function for function in rule.functions.values() if not is_ours(function))


def _warn_of_corrections(setup: Setup, manifest: Manifest) -> None:
    """Warn if what the run has done so far may hold a fault of the release that began it."""
    if not manifest.checkpoints:
        return
    for correction in corrections(setup):
        if manifest.began_under in correction.releases:
            log.warning(
                "This run began under gridfas %s, where %s. That is mended from here on. To be sure of the earlier "
                "results too, start the run again with --overwrite.",
                manifest.began_under,
                correction.fault,
            )


def _warn_of_changed_values(setup: Setup, stored: dict[str, str]) -> None:
    """A resumed run does not need its initial values, so it goes on, even if their file has gone."""
    with suppress(InputError):
        for name in (key.removeprefix(_INITIAL) for key in stored if key.startswith(_INITIAL)):
            if stored[_INITIAL + name] != setup.read_values[name][1]:
                log.warning(
                    "initial.%s has other values now than when the run began. The run goes on from the old ones; "
                    "use --overwrite to start from the new.",
                    name,
                )


def check_resumable(setup: Setup, manifest: Manifest, location: str) -> None:
    """Refuse to go on from a store if anything has changed that its states depend on."""
    workflow, rule = setup.workflow, setup.rule
    stored, given = manifest.workflow, workflow.describe()
    changes = list(_differences("seed", stored["seed"], given["seed"]))
    changes += _differences("method", stored.get("method", "thinning"), given["method"])
    if stored["model"]["name"] != given["model"]["name"]:
        changes += _differences("model.name", stored["model"]["name"], given["model"]["name"])
    else:
        parameters = _with_defaults(stored["model"], given["model"], workflow.model)
        changes += _differences("model", parameters, given["model"])
        changes += _differences("initial", given["initial"] | stored["initial"], given["initial"])
    kinds = ["graph" if "graph" in each else "lattice" for each in (stored, given)]
    if workflow.lattice and kinds[0] == "lattice":  # a graph is compared by its content, once it is loaded
        changes += _changed_lattice(stored["lattice"], given["lattice"], workflow.lattice, rule)
    if kinds[0] != kinds[1]:
        changes.append(f"it ran on a {kinds[0]}, not a {kinds[1]}")
    changes += _differences("output.every", stored["output"]["every"], given["output"]["every"])
    changes += changed_measurements(stored["output"], workflow.output, tuple(manifest.stops), rule.dt)
    before, now = stored["schedule"]["scheme"], given["schedule"]["scheme"]
    if _LAYOUT_OF_SCHEME[before] != _LAYOUT_OF_SCHEME[now]:
        changes += _differences("schedule.scheme", before, now)
    changes = changes or list(_changed_rule(workflow, rule, manifest.rule))
    if workflow.until < manifest.stops[-1]:
        changes.append(
            f"until was {manifest.stops[-1]:g} and is now {workflow.until:g}, but a run can only be extended"
        )
    if changes:
        raise InputError(
            f"Cannot resume {location}: {'; '.join(changes)}. "
            "Put that back, or start a new run with another store or --overwrite."
        )
    _warn_of_changed_values(setup, manifest.rule)
    _warn_of_corrections(setup, manifest)
