"""Which runs an experiment has: from a workflow with an `[experiment]` table, or from the arguments of `sweep`."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError, field_validator

from gridfas.common import files
from gridfas.common.settings import Count, PathText, Settings, explain, shown
from gridfas.errors import InputError
from gridfas.rules.base import Model
from gridfas.workflow.model import check_parameters_set
from gridfas.workflow.overrides import anchored, anchored_overrides, with_key
from gridfas.workflow.workflow import Workflow, from_table

MAX_RUNS = 10_000

Point = dict[str, Any]
"""One value for each swept key, as the user gave it."""


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(f"{prefix}{key}", value)]


def _listed(key: str, values: Any) -> list[Any]:
    """The values to try, from a list, a range, an array or any other iterable."""
    listed = []
    if isinstance(values, Iterable) and not isinstance(values, str | bytes) and getattr(values, "ndim", None) != 0:
        listed = list(itertools.islice(values, MAX_RUNS + 1))
    if not listed:
        raise ValueError(f"{key} must be a list of one or more values to try")
    if key == "output.store":
        raise ValueError("output.store cannot be swept: each run gets a store in the experiment's folder")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


class _Table(Settings):
    sweep: tuple[dict[str, list[Any]], ...]
    repeats: Count = 1
    folder: PathText | None = None
    keep_stores: bool = False

    @field_validator("sweep", mode="before")
    @classmethod
    def _as_blocks(cls, sweep: Any) -> Any:
        blocks = sweep if isinstance(sweep, list) else [sweep]
        if not blocks or not all(isinstance(block, Mapping) for block in blocks):
            raise ValueError('must be a table of keys and lists, as in "latency.delay" = [0, "250ms"]')
        return [{key: _listed(key, values) for key, values in _flattened(block)} for block in blocks]

    @classmethod
    def checked(cls, table: Mapping[str, Any], prefix: str) -> "_Table":
        try:
            settings = cls.model_validate(table)
        except ValidationError as error:
            raise InputError(explain(error, prefix)) from None
        runs = settings.repeats * sum(math.prod(map(len, block.values())) for block in settings.sweep)
        if runs > MAX_RUNS:
            key = f"{prefix}.sweep".lstrip(".")
            raise InputError(f"{key}: gives {runs:,} runs or more, and the limit is {MAX_RUNS:,}")
        return settings

    @property
    def points(self) -> list[Point]:
        combinations = ((block, values) for block in self.sweep for values in itertools.product(*block.values()))
        return [dict(zip(block, values, strict=True)) for block, values in combinations]


@dataclass(frozen=True)
class Design:
    """An experiment, checked as far as its workflows.

    Attributes:
        cases: One workflow for each combination of values.
        points: The values of each case.
        repeats: How often each case is run.
        folder: Where results are kept.
        keep_stores: Whether each run leaves its store there.
    """

    cases: list[Workflow]
    points: list[Point]
    repeats: int
    folder: Path
    keep_stores: bool

    @property
    def keys(self) -> list[str]:
        """The keys that are swept."""
        return list(dict.fromkeys(key for point in self.points for key in point))

    @property
    def is_timed(self) -> bool:
        """Whether it asks how fast its runs are. They then have the cluster to themselves, one at a time."""
        sweeps_speed = any(key.partition(".")[0] in ("latency", "schedule", "sites") for key in self.keys)
        return sweeps_speed or self.repeats > 1 or any(case.latency.model_fields_set for case in self.cases)


def _local_folder(location: str, key: str) -> Path:
    if files.is_remote(location):
        raise InputError(f"{key}: must be a local folder. For stores on S3, set output.store.")
    return Path(location)


def _read(path: Path, overrides: Mapping[str, Any], out: str | None) -> Design:
    table = files.read_toml(path)
    if not isinstance(given := table.pop("experiment", None), dict):
        raise InputError('needs a table [experiment.sweep], with lines such as "latency.delay" = [0, "250ms"]')
    own = {key.removeprefix("experiment."): value for key, value in overrides.items() if key.startswith("experiment.")}
    settings = _Table.checked(given | own, "experiment")
    fixed = {key: value for key, value in overrides.items() if not key.startswith("experiment.")}
    table, anchored_fixed, points = anchored(table, path.parent), anchored_overrides(fixed, Path()), settings.points
    cases = [from_table(table, anchored_overrides(point, path.parent) | anchored_fixed) for point in points]
    points = [{key: fixed.get(key, value) for key, value in point.items()} for point in points]
    folder = (
        files.location_of(out) if out else files.location_of(settings.folder or f"{path.stem}-results", path.parent)
    )
    return Design(cases, points, settings.repeats, _local_folder(folder, "experiment.folder"), settings.keep_stores)


def read_design(file: str, overrides: Mapping[str, Any], out: str | None) -> Design:
    """The design of an experiment file. `overrides` are by dotted key, and `out` replaces its folder."""
    try:
        return _read(Path(file), overrides, out)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(file) else f"{file}: {error}") from None


def _opened(value: Any, keys: list[str]) -> Any:
    """`value` with every object that a dotted key leads into turned back into a table."""
    if isinstance(value, BaseModel) and keys:
        value = {name: getattr(value, name) for name in value.model_fields_set}
    if not (isinstance(value, Mapping) and keys):
        return value
    parts = [key.partition(".") for key in keys]
    return {
        name: _opened(each, [rest for head, _, rest in parts if head == name and rest]) for name, each in value.items()
    }


def _varied(table: Mapping[str, Any], point: Point) -> Workflow:
    """A workflow's tables with the values of one point. A model that is an object keeps its class."""
    model = point.get("model", table.get("model"))
    changes = {key.removeprefix("model."): value for key, value in point.items() if key.startswith("model.")}
    if isinstance(model, Model) and changes and "name" not in changes:
        values = _opened(model, list(changes))
        for key, value in changes.items():
            values = with_key(values, key.split("."), value)
        try:
            before, model = model, type(model).model_validate(values)
        except ValidationError as error:
            raise InputError(explain(error, "model")) from None
        check_parameters_set(model, before, point)
        point = {key: value for key, value in point.items() if not key.startswith("model.")} | {"model": model}
    return from_table(_opened(table, list(point)), point)


def design_of(workflow: Workflow | Mapping[str, Any] | str | os.PathLike[str], values: Any, folder: str) -> Design:
    """The design of a call of `sweep`."""
    points = _Table.checked({"sweep": values}, "").points
    if isinstance(workflow, str | os.PathLike):
        table = anchored(files.read_toml(Path(workflow)), Path(workflow).parent)
        if "experiment" in table:
            raise InputError(f"{workflow} is an experiment. Run it with `gridfas experiment`, or drop that table.")
    elif not isinstance(table := _opened(workflow, [""]), dict):
        raise InputError(f"workflow: must be a Workflow, a dict or the path of a TOML file, not {shown(workflow)}")
    cases = [_varied(table, anchored_overrides(point, Path())) for point in points]
    return Design(cases, points, 1, _local_folder(files.location_of(folder), "folder"), False)
