"""Decide whether a workflow may go on from a store."""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress

from gridfas.common.json_types import JsonTable
from gridfas.compat.added_keys import stored_method, with_added_keys
from gridfas.compat.corrections import warn_of_corrections, warn_of_outside
from gridfas.compat.first_digest import is_first_digest, matches_first_digest
from gridfas.domains.kinds import stored_table_name
from gridfas.errors import InputError
from gridfas.planning.setup import Setup
from gridfas.recording.resuming import changed_measurements
from gridfas.rules.digest import is_same_rule, stored_digests
from gridfas.rules.rule import Rule
from gridfas.store.manifest import Manifest
from gridfas.workflow.model import is_built_in, name_of
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

_INITIAL = "initial."  # in a manifest, the digest of an initial field is kept under this and the field's name
# A run may change to another scheme that has the same kind of tiles.
_TILES_OF_SCHEME = {"fas": "shifting", "barrier": "shifting", "conservative": "fixed", "serial": "whole"}


def rule_identity(workflow: Workflow, rule: Rule) -> dict[str, str]:
    """Return the digests of a user's rule. A built-in model needs none, since every release keeps its results."""
    if is_built_in(workflow.model):
        return {}
    return stored_digests(rule)


def _initial_digests(manifest: Manifest) -> dict[str, str]:
    """Return the digest of each initial field that a stored run has read, by the field's name."""
    digests = {}
    for key, digest in manifest.rule.items():
        if key.startswith(_INITIAL):
            digests[key.removeprefix(_INITIAL)] = digest
    return digests


def _current_digests(setup: Setup) -> dict[str, str]:
    """Read the initial fields that have no recipe, and return the digest of each, by name."""
    return {name: summary.digest for name, summary in setup.read_values.items()}


def stored_identity(setup: Setup, kept: Manifest | None) -> dict[str, str]:
    """Return the digests by which a store recognises its rule and the initial values that were read.

    A resumed run, whose manifest is `kept`, keeps those of the values that it began with.
    """
    digests = _initial_digests(kept) if kept else _current_digests(setup)
    by_key = {_INITIAL + name: digest for name, digest in digests.items()}
    return by_key | rule_identity(setup.workflow, setup.rule)


def _differences(path: tuple[str, ...], stored: object, given: object) -> Iterator[str]:
    """Yield a clause for each key that differs between two values of a workflow. `path` is the keys that lead there."""
    # A table of values by node is one setting, and not a key for each node.
    if isinstance(stored, dict) and isinstance(given, dict) and path[-1] != "nodes":
        for name in stored | given:
            yield from _differences((*path, str(name)), stored.get(name), given.get(name))
        return
    if path[0] == "initial" and isinstance(stored, str) and isinstance(given, str):
        # Only the names of files are compared, since folders get moved.
        stored = os.path.basename(stored)
        given = os.path.basename(given)
    if stored != given:
        before = "not set" if stored is None else repr(stored)
        yield f"{'.'.join(path)} was {before} and is now {given!r}"


def _changed_model(workflow: Workflow, stored: JsonTable, given: JsonTable) -> Iterator[str]:
    """Yield the changes to the model's name or, if that is the same, to its parameters and initial values."""
    if stored["model"]["name"] != given["model"]["name"]:
        yield from _differences(("model", "name"), stored["model"]["name"], given["model"]["name"])
        return
    parameters = with_added_keys(stored["model"], given["model"], workflow.model)
    yield from _differences(("model",), parameters, given["model"])
    yield from _differences(("initial",), given["initial"] | stored["initial"], given["initial"])


def _changed_domain(setup: Setup, stored: JsonTable, given: JsonTable) -> Iterator[str]:
    """Yield the changes to the table that describes the lattice or the graph."""
    name = setup.domain.table_name
    stored_name = stored_table_name(stored)
    if stored_name != name:
        yield f"it ran on a {stored_name}, not a {name}"
        return
    before = setup.domain.respelled(stored[name], given[name])
    before = with_added_keys(before, given[name], getattr(setup.workflow, name))
    yield from _differences((name,), before, given[name])


def _changed_settings(setup: Setup, manifest: Manifest) -> Iterator[str]:
    """Yield each change to the workflow's keys that a run cannot go on after."""
    workflow = setup.workflow
    stored = manifest.workflow
    given = workflow.describe()
    yield from _differences(("seed",), stored["seed"], given["seed"])
    yield from _differences(("method",), stored_method(stored), given["method"])
    yield from _changed_model(workflow, stored, given)
    yield from _changed_domain(setup, stored, given)
    yield from _differences(("output", "every"), stored["output"]["every"], given["output"]["every"])
    yield from changed_measurements(stored["output"], workflow.output, tuple(manifest.stops), setup.rule.dt)
    scheme_before = stored["schedule"]["scheme"]
    scheme_now = given["schedule"]["scheme"]
    if _TILES_OF_SCHEME[scheme_before] != _TILES_OF_SCHEME[scheme_now]:
        yield from _differences(("schedule", "scheme"), scheme_before, scheme_now)


def _changed_code(workflow: Workflow, rule: Rule, stored: dict[str, str]) -> Iterator[str]:
    """Yield a clause if the model's code is not that whose digests are `stored`."""
    changed = f"the code of the model {name_of(workflow.model)} has changed"
    was_built_in = "python" not in stored  # only a user's rule has digests, which name the version of Python
    if was_built_in != is_built_in(workflow.model):
        yield changed
    elif was_built_in:
        return
    elif is_first_digest(stored):
        if not matches_first_digest(workflow.model, rule, stored):
            yield f"{changed} (in a store from gridfas 0.1.0, a docstring counts too)"
    elif not is_same_rule(rule, stored):
        yield changed


def _warn_of_changed_values(setup: Setup, manifest: Manifest) -> None:
    """Warn if a file, array or function now gives other initial values than the run began with.

    A resumed run does not need its initial values, so it goes on, even if their file has gone.
    """
    with suppress(InputError):
        for name, digest in _initial_digests(manifest).items():
            if digest != setup.read_values[name].digest:
                log.warning(
                    "initial.%s has other values now than when the run began. The run goes on from the old ones; "
                    "use --overwrite to start from the new.",
                    name,
                )


def check_resumable(setup: Setup, manifest: Manifest, location: str) -> None:
    """Refuse to go on from a store if anything has changed that its states depend on."""
    workflow = setup.workflow
    changes = list(_changed_settings(setup, manifest))
    if not changes:  # a changed parameter changes the rule's digests too, and says more
        changes += _changed_code(workflow, setup.rule, manifest.rule)
    until_before = manifest.stops[-1]
    if workflow.until < until_before:
        changes.append(f"until was {until_before:g} and is now {workflow.until:g}, but a run can only be extended")
    if changes:
        raise InputError(
            f"Cannot resume {location}: {'; '.join(changes)}. "
            "Put that back, or start a new run with another store or --overwrite."
        )
    warn_of_outside(setup, manifest)
    _warn_of_changed_values(setup, manifest)
    warn_of_corrections(setup, manifest)
