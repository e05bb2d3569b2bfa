"""Decide whether a workflow may go on from a store."""

import os
import sys
from collections.abc import Iterator
from typing import Any

from gridfas.errors import InputError
from gridfas.planning.measuring import changed_measurements
from gridfas.rules import functions as code
from gridfas.rules.rule import Rule
from gridfas.store.manifest import Manifest
from gridfas.workflow.model import is_built_in
from gridfas.workflow.workflow import Workflow

_LAYOUT_OF_SCHEME = {"fas": "shifting", "barrier": "shifting", "conservative": "fixed", "serial": "whole"}


def rule_identity(workflow: Workflow, rule: Rule) -> dict[str, str]:
    """Empty for a built-in model, whose results every release keeps."""
    if is_built_in(workflow.model):
        return {}
    return {
        "python": str(sys.implementation.cache_tag),
        "bytecode": rule.fingerprint(),
        "source": rule.fingerprint(by_source=True),
        "constants": code.fingerprint([tuple(rule.constants.items())], by_source=True),
    }


def _differences(key: str, stored: Any, given: Any) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(given, dict) and not key.endswith(".nodes"):
        for name in stored:  # a key that a later release adds has a default that changes nothing
            yield from _differences(f"{key}.{name}", stored[name], given.get(name))
        return
    if isinstance(stored, str) and isinstance(given, str) and key.startswith("initial"):
        stored, given = os.path.basename(stored), os.path.basename(given)  # folders get moved
    if stored != given:
        yield f"{key} was {stored!r} and is now {given!r}"


def check_resumable(workflow: Workflow, rule: Rule, manifest: Manifest, location: str) -> None:
    stored, given = manifest.workflow, workflow.describe()
    if stored["model"]["name"] != given["model"]["name"]:
        stored = {**stored, "model": {"name": stored["model"]["name"]}, "initial": {}}
    kinds = ["graph" if "graph" in each else "lattice" for each in (stored, given)]
    # A graph is compared by its content, once it is loaded.
    keys = ("seed", "model", "lattice", "initial") if kinds == ["lattice"] * 2 else ("seed", "model", "initial")
    changes = [line for key in keys for line in _differences(key, stored[key], given[key])]
    if kinds[0] != kinds[1]:
        changes.append(f"it ran on a {kinds[0]}, not a {kinds[1]}")
    changes += _differences("output.every", stored["output"]["every"], given["output"]["every"])
    changes += changed_measurements(stored["output"], workflow.output, tuple(manifest.stops), rule.dt)
    before, now = stored["schedule"]["scheme"], given["schedule"]["scheme"]
    if _LAYOUT_OF_SCHEME[before] != _LAYOUT_OF_SCHEME[now]:
        changes += _differences("schedule.scheme", before, now)
    identity = rule_identity(workflow, rule)
    compared = (
        "bytecode" if identity.get("python") == manifest.rule.get("python") else "source",
        "constants",
    )
    if not changes and any(identity.get(part) != manifest.rule.get(part) for part in compared):
        changes.append(f"the code of the model {given['model']['name']} has changed")
    if workflow.until < manifest.stops[-1]:
        changes.append(
            f"until was {manifest.stops[-1]:g} and is now {workflow.until:g}, but a run can only be extended"
        )
    if changes:
        raise InputError(
            f"Cannot resume {location}: {'; '.join(changes)}. "
            "Put that back, or start a new run with another store or --overwrite."
        )
