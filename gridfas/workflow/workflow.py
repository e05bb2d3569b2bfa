"""`Workflow`, the whole description of a run. The same classes read the TOML file and are the Python API."""

import hashlib
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, ValidationError, field_validator, model_validator

from gridfas.common import files
from gridfas.common.settings import KeyedError, Positive, Settings, Whole, explain
from gridfas.errors import InputError, suggest
from gridfas.rules.base import Model, StencilModel
from gridfas.rules.rule import field_specs
from gridfas.workflow.graph import Graph, is_graph_object
from gridfas.workflow.latency import Latency
from gridfas.workflow.lattice import Lattice
from gridfas.workflow.model import check_parameters_set, model_class, name_of
from gridfas.workflow.output import Output, Times
from gridfas.workflow.overrides import anchored, anchored_overrides
from gridfas.workflow.schedule import Schedule
from gridfas.workflow.sites import Site


class Workflow(Settings):
    """The description of one simulation, validated and immutable. `gridfas.run` carries it out.

    Its keys are those of a TOML file. Each table may be given as its class or as a dict.

    Attributes:
        seed: From 0 to 2⁶⁴ − 1. With the model, the nodes and the initial state, it fixes every saved bit.
        method: `"thinning"` attempts events at `max_rate`, and `"rejection-free"` costs only real events. Both are
            exact, and they draw different random numbers. The default is thinning, unless the model says otherwise.
        until: The simulated time at which the run ends.
        model: An instance of a model, or a dict of its `name` and its parameters.
        lattice: The nodes, as a `Lattice`. Give this or `graph`.
        graph: The nodes, as a `Graph`, a file's path, a NetworkX graph or a SciPy sparse matrix.
        initial: Each field's first values: a number, a distribution, a file, an array or a function of position.
        schedule: How the run is cut into tasks.
        latency: Delays to inject between tiles.
        output: The store, and what is saved in it.
        sites: Where each site keeps its near store, by the site's name: `{"lab": {"near": "/scratch/x"}}`.

    Raises:
        InputError: A key is unknown, a value is not allowed, or two tables do not fit together.

    Examples:
        >>> workflow = gridfas.Workflow(
        ...     until=50,
        ...     model=gridfas.models.Ising(temperature=2.269),
        ...     lattice={"shape": (256, 256)},
        ...     output={"store": "ising.zarr", "every": 10},
        ... )
        >>> workflow.replace(seed=7).seed
        7
    """

    seed: Annotated[Whole, Field(ge=0, lt=2**64)] = 0
    method: Literal["thinning", "rejection-free"] | None = None
    until: Positive
    model: Model
    lattice: Lattice | None = None
    graph: Graph | None = None
    initial: dict[str, Any] = Field(default_factory=dict)
    schedule: Schedule = Field(default_factory=Schedule)
    latency: Latency = Field(default_factory=Latency)
    output: Output = Field(default_factory=Output)
    sites: dict[str, Site] = Field(default_factory=dict)

    @property
    def site_names(self) -> tuple[str, ...]:
        """The sites that workers are at: those of `latency.sites`, or else those of `sites`."""
        return self.latency.sites or tuple(self.sites)

    @field_validator("model", mode="before")
    @classmethod
    def _build_model(cls, table: object) -> object:
        if isinstance(table, type):
            raise ValueError(f"must be an instance: write {table.__name__}(…)")
        if not isinstance(table, Mapping):
            return table
        if "name" not in table:
            raise KeyedError("name", 'is required, as in name = "ising"')
        try:
            kind = model_class(table["name"])
        except ValueError as error:
            raise KeyedError("name", str(error)) from None
        return kind.model_validate({key: value for key, value in table.items() if key != "name"})

    @field_validator("graph", mode="before")
    @classmethod
    def _wrap_graph(cls, given: object) -> object:
        if isinstance(given, str | os.PathLike):
            return {"file": given}
        return {"data": given} if is_graph_object(given) else given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.lattice is None and self.graph is None:
            raise KeyedError("lattice", "is required; add it, or a [graph]")
        if self.lattice is not None and self.graph is not None:
            raise KeyedError("graph", "a run has a [lattice] or a [graph], not both. Remove one.")
        names = [field.name for field in field_specs(self.model)]
        for name in self.initial:
            if name not in names:
                raise KeyedError(f"initial.{name}", f"the model has no such field. {suggest(name, names)}")
        for site in self.sites:
            if site not in self.site_names:
                raise KeyedError(f"sites.{site}", f"is not in latency.sites. {suggest(site, self.site_names)}")
        tile, axes = self.schedule.tile, len(self.lattice.shape) if self.lattice else 1
        if tile is not None and len(tile) != 1 and self.graph:
            raise KeyedError("schedule.tile", f"on a graph it is one number, the nodes in a tile, not {list(tile)}")
        if tile is not None and len(tile) not in (1, axes):
            raise KeyedError("schedule.tile", f"needs one size for each of the {axes} axes, not {len(tile)}")
        self.output.check_times(self.until, self.model.dt if isinstance(self.model, StencilModel) else None)
        return self

    @property
    def chosen_method(self) -> str:
        """`method`, or else the model's default."""
        preferred = getattr(type(self.model), "default_method", None)
        return self.method or ("rejection-free" if preferred == "rejection-free" else "thinning")

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> "Workflow":
        """Read a workflow from a TOML file.

        Args:
            path: The file. Paths in it are relative to its folder, and its store is by default named after it.
            overrides: New values by dotted key, as `--set` gives them. Their paths start at the working directory.

        Returns:
            The validated workflow.

        Raises:
            InputError: The file cannot be read, or the workflow has a mistake.

        Examples:
            ```python
            workflow = gridfas.Workflow.load("ising.toml", {"model.temperature": 2.0})
            ```
        """
        table = files.read_toml(os.fspath(path))
        if "experiment" in table:
            raise InputError(f"{path} is an experiment. Run it with `gridfas experiment`.")
        if isinstance(output := table.setdefault("output", {}), dict):
            output.setdefault("store", f"{Path(path).stem}.zarr")
        try:
            return from_table(anchored(table, Path(path).parent), anchored_overrides(overrides or {}, Path()))
        except InputError as error:
            raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None

    def describe(self) -> dict[str, Any]:
        """Describe the workflow in plain values, as a store records it.

        Returns:
            Its tables, ready for JSON, with every default filled in. Code and arrays appear by name only.

        Examples:
            >>> workflow = gridfas.Workflow(until=1, model={"name": "heat", "dt": 0.1}, lattice={"shape": 9})
            >>> workflow.describe()["lattice"]["boundary"]
            'periodic'
        """
        description = _plain(self) | {"method": self.chosen_method}
        del description["lattice" if self.graph else "graph"]
        description["model"] = {"name": name_of(self.model), **description["model"]}
        description["initial"] = {f.name: _plain(self.initial.get(f.name, f.initial)) for f in field_specs(self.model)}
        return dict(description)


def _plain(value: Any) -> Any:
    if isinstance(value, Times):  # in full however long, since resuming compares them
        return value.model_dump(mode="json", exclude_none=True)
    """A value as JSON can hold it. An array or a long table becomes a digest, and code becomes its name."""
    if isinstance(value, BaseModel):
        return {name: _plain(getattr(value, name)) for name in type(value).model_fields}
    if is_graph_object(value):
        return f"<{type(value).__name__}>"
    if isinstance(value, Mapping) and len(value) > 1000:
        listing = repr(sorted((str(key), _plain(each)) for key, each in value.items()))
        return f"<table {hashlib.sha256(listing.encode()).hexdigest()[:16]}>"
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple) and (len(value) <= 1000 or isinstance(value[0], BaseModel)):
        return [_plain(each) for each in value]
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        number = int(value) if isinstance(value, numbers.Integral) else float(value)
        return number if abs(number) < np.inf else str(number)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | list | tuple):
        array = np.ascontiguousarray(value)
        digest = hashlib.sha256(repr(value).encode() if array.dtype.hasobject else array.data).hexdigest()
        return f"<array {digest[:16]}>"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def with_key(table: Any, path: list[str], value: Any) -> Any:
    """A copy of nested tables, with `value` at the end of `path`."""
    if not path:
        return value
    table = dict(table) if isinstance(table, Mapping) else {}
    return {**table, path[0]: with_key(table.get(path[0]), path[1:], value)}


def from_table(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> Workflow:
    """The workflow of nested tables, after the changes that `overrides` gives by dotted key."""
    changed = table
    for key, value in overrides.items():
        changed = with_key(changed, key.split("."), value)
    try:
        workflow = Workflow.model_validate(changed)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    check_parameters_set(workflow.model, table.get("model"), overrides)
    return workflow


def as_workflow(workflow: "Workflow | Mapping[str, Any] | str | os.PathLike[str]") -> Workflow:
    """The workflow of whatever `gridfas.run` accepts: a `Workflow`, its tables, or a file's path."""
    if isinstance(workflow, str | os.PathLike):
        return Workflow.load(workflow)
    return workflow if isinstance(workflow, Workflow) else from_table(workflow, {})
