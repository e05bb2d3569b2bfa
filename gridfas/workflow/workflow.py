"""`Workflow`, the whole description of a run. The same classes read the TOML file and are the Python API."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from gridfas.common import files
from gridfas.common.json_types import Json, JsonTable
from gridfas.common.settings import KeyedError, Positive, Settings, Whole, explain
from gridfas.errors import InputError, suggest
from gridfas.rules.base import Model, StencilModel
from gridfas.rules.rule import field_specs
from gridfas.workflow.description import describe_value
from gridfas.workflow.graph import Graph, is_graph_object
from gridfas.workflow.latency import Latency
from gridfas.workflow.lattice import Lattice
from gridfas.workflow.model import check_parameters_set, model_class, name_of
from gridfas.workflow.output import Output
from gridfas.workflow.overrides import anchored, anchored_overrides, with_key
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
    initial: JsonTable = Field(default_factory=dict)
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
        """Make the model from a table of its `name` and its parameters. An instance is taken as it is."""
        if isinstance(table, type):
            raise ValueError(f"must be an instance: write {table.__name__}(…)")
        if not isinstance(table, Mapping):
            return table
        if "name" not in table:
            raise KeyedError("name", 'is required, as in name = "ising"')
        try:
            named_class = model_class(table["name"])
        except ValueError as error:
            raise KeyedError("name", str(error)) from None
        parameters = {key: value for key, value in table.items() if key != "name"}
        return named_class.model_validate(parameters)

    @field_validator("graph", mode="before")
    @classmethod
    def _wrap_graph(cls, given: object) -> object:
        """Let a bare path or graph object stand for a `[graph]` table that holds only that."""
        if isinstance(given, str | os.PathLike):
            return {"file": given}
        if is_graph_object(given):
            return {"data": given}
        return given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        """Refuse tables that are each valid, but do not fit together."""
        self._check_domain()
        self._check_initial_fields()
        self._check_sites()
        self._check_tile()
        dt = self.model.dt if isinstance(self.model, StencilModel) else None
        self.output.check_times(self.until, dt)
        return self

    def _check_domain(self) -> None:
        """Refuse a workflow that has neither a lattice nor a graph, or has both."""
        if self.lattice is None and self.graph is None:
            raise KeyedError("lattice", "is required; add it, or a [graph]")
        if self.lattice is not None and self.graph is not None:
            raise KeyedError("graph", "a run has a [lattice] or a [graph], not both. Remove one.")

    def _check_initial_fields(self) -> None:
        """Refuse initial values for a field that the model does not have."""
        fields = [field.name for field in field_specs(self.model)]
        for name in self.initial:
            if name not in fields:
                raise KeyedError(f"initial.{name}", f"the model has no such field. {suggest(name, fields)}")

    def _check_sites(self) -> None:
        """Refuse an entry of `sites` that `latency.sites` leaves out, if that names any."""
        for site in self.sites:
            if site not in self.site_names:
                raise KeyedError(f"sites.{site}", f"is not in latency.sites. {suggest(site, self.site_names)}")

    def _check_tile(self) -> None:
        """Refuse a tile that is neither one number, nor one for each axis of a lattice."""
        tile = self.schedule.tile
        if tile is None or len(tile) == 1:
            return
        if self.lattice is None:
            raise KeyedError("schedule.tile", f"on a graph it is one number, the nodes in a tile, not {list(tile)}")
        axes = len(self.lattice.shape)
        if len(tile) != axes:
            raise KeyedError("schedule.tile", f"needs one size for each of the {axes} axes, not {len(tile)}")

    @property
    def chosen_method(self) -> str:
        """The method that the run uses: `method` if that is given, or else the model's default."""
        if self.method:
            return self.method
        if getattr(type(self.model), "default_method", None) == "rejection-free":
            return "rejection-free"
        return "thinning"

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: Mapping[str, Json] | None = None) -> "Workflow":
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
        output = table.setdefault("output", {})
        if isinstance(output, dict):  # anything else is refused below
            output.setdefault("store", f"{Path(path).stem}.zarr")
        try:
            table = anchored(table, folder=Path(path).parent)
            overrides = anchored_overrides(overrides or {}, folder=Path())
            return from_table(table, overrides)
        except InputError as error:
            lines = [f"{path}: {line}" for line in str(error).splitlines()]
            raise InputError("\n".join(lines)) from None

    def describe(self) -> JsonTable:
        """Describe the workflow in plain values, as a store records it.

        Returns:
            Its tables, ready for JSON, with every default filled in. Code appears by name, and arrays by digest.

        Examples:
            >>> workflow = gridfas.Workflow(until=1, model={"name": "heat", "dt": 0.1}, lattice={"shape": 9})
            >>> workflow.describe()["lattice"]["boundary"]
            'periodic'
        """
        description = describe_value(self)
        description["method"] = self.chosen_method
        unused_table = "lattice" if self.graph else "graph"
        del description[unused_table]
        description["model"] = {"name": name_of(self.model), **description["model"]}
        description["initial"] = {}
        for field in field_specs(self.model):
            initial = self.initial.get(field.name, field.initial)
            description["initial"][field.name] = describe_value(initial)
        return description


def from_table(table: Mapping[str, Json], overrides: Mapping[str, Json]) -> Workflow:
    """Make a workflow from nested tables, after the changes that `overrides` gives by dotted key."""
    changed = table
    for key, value in overrides.items():
        changed = with_key(changed, key.split("."), value)
    try:
        workflow = Workflow.model_validate(changed)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    check_parameters_set(workflow.model, table.get("model"), overrides)
    return workflow


def as_workflow(workflow: Workflow | Mapping[str, Json] | str | os.PathLike[str]) -> Workflow:
    """Return a `Workflow` from whatever `gridfas.run` accepts: one itself, its tables, or a file's path."""
    if isinstance(workflow, Workflow):
        return workflow
    if isinstance(workflow, str | os.PathLike):
        return Workflow.load(workflow)
    return from_table(workflow, overrides={})
