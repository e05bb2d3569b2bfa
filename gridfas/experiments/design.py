"""An experiment file: a workflow with an `[experiment]` table that says which keys to vary."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError, field_validator

from gridfas.common import files
from gridfas.common.settings import Count, PathText, Settings, explain
from gridfas.errors import InputError
from gridfas.workflow.overrides import anchored, anchored_overrides
from gridfas.workflow.workflow import Workflow, from_table

MAX_RUNS = 10_000


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]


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
        flat = [dict(_flattened(block)) for block in blocks]
        for key, values in (pair for block in flat for pair in block.items()):
            if not isinstance(values, list) or not values:
                raise ValueError(f"{key} must be a list of one or more values to try")
            if key == "output.store":
                raise ValueError("output.store cannot be swept: each run gets a store in the experiment's folder")
        return flat


@dataclass(frozen=True)
class Design:
    cases: list[Workflow]
    keys: list[str]  # that are swept
    repeats: int
    folder: Path
    keep_stores: bool


def _read(path: Path, overrides: Mapping[str, Any], out: str | None) -> Design:
    table = files.read_toml(path)
    if not isinstance(given := table.pop("experiment", None), dict):
        raise InputError('needs a table [experiment.sweep], with lines such as "latency.delay" = [0, "250ms"]')
    own = {key.removeprefix("experiment."): value for key, value in overrides.items() if key.startswith("experiment.")}
    try:
        settings = _Table.model_validate(given | own)
    except ValidationError as error:
        raise InputError(explain(error, "experiment")) from None
    runs = settings.repeats * sum(math.prod(map(len, block.values())) for block in settings.sweep)
    if runs > MAX_RUNS:
        raise InputError(f"experiment.sweep: gives {runs:,} runs, and the limit is {MAX_RUNS:,}")
    fixed = anchored_overrides({k: v for k, v in overrides.items() if not k.startswith("experiment.")}, Path())
    points = (
        dict(zip(block, values, strict=True))
        for block in settings.sweep
        for values in itertools.product(*block.values())
    )
    cases = [
        from_table(anchored(table, path.parent), anchored_overrides(point, path.parent) | fixed) for point in points
    ]
    folder = (
        files.location_of(out) if out else files.location_of(settings.folder or f"{path.stem}-results", path.parent)
    )
    if files.is_remote(folder):
        raise InputError("experiment.folder: must be a local folder. For stores on S3, set output.store.")
    keys = list(dict.fromkeys(key for block in settings.sweep for key in block))
    return Design(cases, keys, settings.repeats, Path(folder), settings.keep_stores)


def read_design(file: str, overrides: Mapping[str, Any], out: str | None) -> Design:
    try:
        return _read(Path(file), overrides, out)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(file) else f"{file}: {error}") from None
