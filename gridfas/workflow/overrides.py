"""Change a workflow's tables before they are validated: set dotted keys, and make paths absolute.

A *dotted key* such as `model.temperature` names a key within nested tables. To *anchor* a path is to make it absolute,
starting from a given folder.
"""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path

from gridfas.common import files
from gridfas.common.json_types import Json, JsonTable
from gridfas.errors import InputError
from gridfas.workflow.sites import anchored_place

_KEYS_OF_PATHS = ("output.store", "latency.replay", "graph", "graph.file")
_KEYS_OF_CLASSES = ("model.name", "latency.policy")  # whose values may be "file.py:Class"
_CHARACTERS_OF_PATHS = "./\\~"


def parse_setting(text: str) -> tuple[str, object]:
    """Return the key and the value of `--set a.b=VALUE`. A value that is not TOML is text, so it needs no quotes."""
    key, equals, value = text.partition("=")
    key = key.strip()
    value = value.strip()
    if not key or not equals:
        raise InputError(f"--set needs KEY=VALUE, as in --set model.temperature=2.0, not '{text}'.")
    try:
        table = tomllib.loads(f"value = {value}")
    except ValueError:
        return key, value
    return key, table["value"]


def with_key(table: Json, path: list[str], value: Json) -> Json:
    """Return a copy of nested tables with `value` at the end of `path`. Tables that are missing on the way are made."""
    if not path:
        return value
    key, *rest = path
    copy = dict(table) if isinstance(table, Mapping) else {}
    copy[key] = with_key(copy.get(key), rest, value)
    return copy


def anchored(table: Mapping[str, Json], folder: Path) -> JsonTable:
    """Return a copy of a workflow's tables, with their paths made absolute from `folder`."""
    return _anchored_table("", table, folder)


def anchored_overrides(overrides: Mapping[str, Json], folder: Path) -> JsonTable:
    """Return a copy of a mapping from dotted keys to values, with its paths made absolute from `folder`."""
    return {key: _anchored_value(key, value, folder) for key, value in overrides.items()}


def _anchored_table(key: str, table: Mapping[str, Json], folder: Path) -> JsonTable:
    """Return a copy of the table at a dotted key, with every path in it made absolute. The top's key is empty."""
    copy = {}
    for name, value in table.items():
        inner_key = f"{key}.{name}" if key else name
        copy[name] = _anchored_value(inner_key, value, folder)
    return copy


def _anchored_value(key: str, value: Json, folder: Path) -> Json:
    """Return the value of a dotted key, with every path in it made absolute from `folder`."""
    if isinstance(value, Mapping):
        return _anchored_table(key, value, folder)
    if not isinstance(value, str) or not value:
        return value
    if key.startswith("sites.") and key.removeprefix("sites.").endswith(".near"):
        return anchored_place(value, folder)
    if key in _KEYS_OF_PATHS or _is_initial_file(key, value, folder):
        return files.location_of(value, folder)
    if key in _KEYS_OF_CLASSES:
        source, _, class_name = value.rpartition(":")
        if source.endswith(".py"):
            return f"{files.location_of(source, folder)}:{class_name}"
    return value


def _is_initial_file(key: str, text: str, folder: Path) -> bool:
    """Tell whether the text at a dotted key is the path of a file of initial values."""
    if text == "random":
        return False
    match key.split("."):
        case ["initial", _]:  # here the text may also be the name of a species
            return _may_be_path(text, folder)
        case ["initial"] | ["initial", _, "file"]:
            return True
        case _:
            return False


def _may_be_path(text: str, folder: Path) -> bool:
    """Tell whether a text looks like a path, or names something that is in `folder`."""
    if any(character in text for character in _CHARACTERS_OF_PATHS):
        return True
    return os.path.lexists(folder / text)
