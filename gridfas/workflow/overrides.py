"""Changes to a workflow's tables before they are validated: dotted keys, and paths made absolute."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridfas.common import files
from gridfas.errors import InputError
from gridfas.workflow.sites import anchored_place


def _may_be_path(value: str, folder: Path) -> bool:
    return not set(value).isdisjoint("./\\~") or os.path.lexists(folder / value)


def _anchored_value(key: str, value: Any, folder: Path) -> Any:
    """The value of a dotted key, with every path in it made absolute from `folder`."""
    if isinstance(value, Mapping):
        return {name: _anchored_value(f"{key}.{name}" if key else name, each, folder) for name, each in value.items()}
    if not isinstance(value, str) or not value:
        return value
    parts = key.split(".")
    is_start = parts[0] == "initial" and parts[2:] in ([], ["file"]) and value != "random"
    if is_start and len(parts) == 2 and not _may_be_path(value, folder):
        return value  # the name of a species
    if parts[0] == "sites" and len(parts) > 2 and parts[-1] == "near":
        return anchored_place(value, folder)
    if is_start or key in ("output.store", "latency.replay", "graph", "graph.file"):
        return files.location_of(value, folder)
    source, _, name = value.rpartition(":")
    if key in ("model.name", "latency.policy") and source.endswith(".py"):
        return f"{files.location_of(source, folder)}:{name}"
    return value


def anchored(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy of a workflow's tables, with their paths made absolute from `folder`."""
    return dict(_anchored_value("", table, folder))


def anchored_overrides(overrides: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy of a mapping from dotted keys to values, with its paths made absolute from `folder`."""
    return {key: _anchored_value(key, value, folder) for key, value in overrides.items()}


def parse_setting(text: str) -> tuple[str, object]:
    """The key and the value of `--set a.b=VALUE`. A value that is not TOML is text, so it needs no quotes."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set needs KEY=VALUE, as in --set model.temperature=2.0, not '{text}'.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except ValueError:
        return key, value
