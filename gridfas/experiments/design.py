"""Work out which runs an experiment has, from a workflow's `[experiment]` table or from the arguments of `sweep`."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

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
_TABLES_OF_SPEED = ("latency", "schedule", "sites")  # which change how fast a run is, and not its result

Point = dict[str, object]
"""One value for each swept key, as the user gave it."""


@dataclass(frozen=True)
class Design:
    """The runs that an experiment asks for. Each workflow is valid, but its files and its rule are not yet checked.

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
        """Whether the experiment asks how fast its runs are. They then have the cluster to themselves, in turn."""
        sweeps_speed = any(key.partition(".")[0] in _TABLES_OF_SPEED for key in self.keys)
        sets_latency = any(case.latency.model_fields_set for case in self.cases)
        return sweeps_speed or sets_latency or self.repeats > 1


class _ExperimentTable(Settings):
    """The `[experiment]` table. Its `sweep` is a list of blocks, and each block gives all its own combinations."""

    sweep: tuple[dict[str, list[object]], ...]
    repeats: Count = 1
    folder: PathText | None = None
    keep_stores: bool = False

    @field_validator("sweep", mode="before")
    @classmethod
    def _as_blocks(cls, sweep: object) -> list[dict[str, list[object]]]:
        """Turn one table, or a list of them, into blocks with a list of values for each dotted key."""
        tables = sweep if isinstance(sweep, list) else [sweep]
        mappings = [table for table in tables if isinstance(table, Mapping)]
        if not tables or len(mappings) < len(tables):
            raise ValueError('must be a table of keys and lists, as in "latency.delay" = [0, "250ms"]')
        blocks = []
        for table in mappings:
            blocks.append({key: _listed(key, values) for key, values in _flattened(table)})
        return blocks

    @classmethod
    def checked(cls, table: Mapping[str, object], prefix: str) -> Self:
        """Check a table, and raise InputError for a mistake or too many runs. `prefix` begins the keys in errors."""
        try:
            settings = cls.model_validate(table)
        except ValidationError as error:
            raise InputError(explain(error, prefix)) from None
        combinations = sum(math.prod(map(len, block.values())) for block in settings.sweep)
        runs = settings.repeats * combinations
        if runs > MAX_RUNS:
            key = f"{prefix}.sweep".lstrip(".")
            raise InputError(f"{key}: gives {runs:,} runs or more, and the limit is {MAX_RUNS:,}")
        return settings

    @property
    def points(self) -> list[Point]:
        """Every combination of values, block by block."""
        points = []
        for block in self.sweep:
            for values in itertools.product(*block.values()):
                points.append(dict(zip(block, values, strict=True)))
        return points


def _flattened(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield each value in some nested tables, with its dotted key."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _listed(key: str, values: object) -> list[object]:
    """Return the values to try for a key, from a list, a range, an array or any other iterable."""
    is_one_value = isinstance(values, str | bytes) or getattr(values, "ndim", None) == 0
    listed = []
    if isinstance(values, Iterable) and not is_one_value:
        listed = list(itertools.islice(values, MAX_RUNS + 1))  # it may have no end
    if not listed:
        raise ValueError(f"{key} must be a list of one or more values to try")
    if key == "output.store":
        raise ValueError("output.store cannot be swept: each run gets a store in the experiment's folder")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _local_folder(location: str, key: str) -> Path:
    """Return the folder for an experiment's results. Raises InputError, which names `key`, if it is in a bucket."""
    if files.is_remote(location):
        raise InputError(f"{key}: must be a local folder. For stores on S3, set output.store.")
    return Path(location)


def _split(values: Mapping[str, object], table: str) -> tuple[Point, Point]:
    """Split values by their dotted keys: those within `table`, without its name, and all the others."""
    prefix = f"{table}."
    within = {}
    others = {}
    for key, value in values.items():
        if key.startswith(prefix):
            within[key.removeprefix(prefix)] = value
        else:
            others[key] = value
    return within, others


def read_design(file: str, overrides: Mapping[str, object], out: str | None) -> Design:
    """Read the design of an experiment from its file. `overrides` are by dotted key, and `out` replaces its folder."""
    try:
        return _read(Path(file), overrides, out)
    except InputError as error:
        message = str(error)
        if not message.startswith(file):
            message = f"{file}: {message}"
        raise InputError(message) from None


def _read(path: Path, overrides: Mapping[str, object], out: str | None) -> Design:
    """Read an experiment's file, and return its design, with a workflow for each combination of swept values.

    Overrides that begin with "experiment." change that table. The others apply to every case, and win over a swept
    value. The caller adds the file's name to errors.
    """
    table = files.read_toml(path)
    given = table.pop("experiment", None)
    if not isinstance(given, dict):
        raise InputError('needs a table [experiment.sweep], with lines such as "latency.delay" = [0, "250ms"]')
    own_overrides, fixed = _split(overrides, "experiment")
    settings = _ExperimentTable.checked(given | own_overrides, "experiment")

    # Paths in the file start from its folder, and those on the command line from the working directory.
    workflow = anchored(table, path.parent)
    anchored_fixed = anchored_overrides(fixed, Path())
    cases = []
    points = []
    for point in settings.points:
        cases.append(from_table(workflow, anchored_overrides(point, path.parent) | anchored_fixed))
        points.append({key: fixed.get(key, value) for key, value in point.items()})

    if out:
        folder = files.location_of(out)
    else:
        folder = files.location_of(settings.folder or f"{path.stem}-results", path.parent)
    return Design(cases, points, settings.repeats, _local_folder(folder, "experiment.folder"), settings.keep_stores)


def design_of(
    workflow: Workflow | Mapping[str, object] | str | os.PathLike[str], values: object, folder: str
) -> Design:
    """Return the design of a call of `sweep`."""
    points = _ExperimentTable.checked({"sweep": values}, "").points
    table = _as_table(workflow)
    cases = [_varied(table, anchored_overrides(point, Path())) for point in points]
    local_folder = _local_folder(files.location_of(folder), "folder")
    return Design(cases, points, repeats=1, folder=local_folder, keep_stores=False)


def _as_table(workflow: object) -> Mapping[str, object]:
    """Return the top-level table of a workflow, in whichever form `sweep` was given it."""
    if isinstance(workflow, str | os.PathLike):
        path = Path(workflow)
        table = anchored(files.read_toml(path), path.parent)
        if "experiment" in table:
            raise InputError(f"{workflow} is an experiment. Run it with `gridfas experiment`, or drop that table.")
        return table
    if isinstance(workflow, BaseModel | Mapping):
        return _opened(workflow, keys=[])
    raise InputError(f"workflow: must be a Workflow, a dict or the path of a TOML file, not {shown(workflow)}")


def _opened(settings: BaseModel | Mapping[str, object], keys: list[str]) -> dict[str, object]:
    """Return settings as a dict, with a dict in place of each object that one of the dotted `keys` leads into.

    Those keys can then be overridden. Of an object, only the fields that the user has set are kept.
    """
    if isinstance(settings, BaseModel):
        table = {name: getattr(settings, name) for name in settings.model_fields_set}
    else:
        table = dict(settings)
    for name, value in table.items():
        inner_keys, _ = _split(dict.fromkeys(keys), name)
        if inner_keys and isinstance(value, BaseModel | Mapping):
            table[name] = _opened(value, list(inner_keys))
    return table


def _varied(table: Mapping[str, object], point: Point) -> Workflow:
    """Return the workflow of `table` with the values of one point."""
    model = point.get("model", table.get("model"))
    parameters, others = _split(point, "model")
    if isinstance(model, Model) and parameters and "name" not in parameters:
        varied_model = _with_parameters(model, parameters)
        check_parameters_set(varied_model, model, point)
        point = others | {"model": varied_model}
    return from_table(_opened(table, list(point)), point)


def _with_parameters(model: Model, parameters: Point) -> Model:
    """Return a model of the same class, which may be the user's own, with some other parameters."""
    values = _opened(model, list(parameters))
    for key, value in parameters.items():
        values = with_key(values, key.split("."), value)
    try:
        return type(model).model_validate(values)
    except ValidationError as error:
        raise InputError(explain(error, "model")) from None
