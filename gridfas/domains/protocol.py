"""The questions that planning and forecasts ask of a lattice or a graph."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from gridfas.common.json_types import JsonTable
from gridfas.domains.costs import DomainTiling, Prices, Workload
from gridfas.geometry.graph.tiling import GraphSpace
from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.geometry.tiling import Region
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.sources import Source
from gridfas.kernels.base import Kernel
from gridfas.kernels.tile_data import State
from gridfas.models.reactions.tables import Surroundings
from gridfas.rules.rule import FieldSpec, Rule
from gridfas.rules.trial import Trial
from gridfas.rules.trial_patch import Place
from gridfas.store.backend import Backend
from gridfas.store.layout import Layout
from gridfas.store.manifest import Manifest
from gridfas.workflow.workflow import Workflow

DomainSpace: TypeAlias = Grid | GraphSpace
"""What a worker knows of a domain."""

Start: TypeAlias = Callable[[Box], State]
"""Gives the initial state of a box of nodes."""


class Delay(Protocol):
    """An estimate of the delay of an exchange."""

    def __call__(self, size: float, load: Workload | None = None) -> float:
        """Return the seconds for a transfer of `size` bytes. The estimate is better if it is told the tiles."""
        ...


@dataclass(frozen=True)
class ResumeState:
    """What a resumed run keeps from its store.

    Attributes:
        stops: Every `until` that the run has had.
        counts: The number of tiles along each axis.
        layout: The arrays of the dataset.
    """

    stops: tuple[float, ...]
    counts: tuple[int, ...]
    layout: Layout

    @classmethod
    def of(cls, manifest: Manifest) -> "ResumeState":
        """Return what a run keeps if it resumes from the store with this manifest."""
        return cls(tuple(manifest.stops), tuple(manifest.tiles), manifest.layout)


@dataclass(frozen=True, kw_only=True)
class TileRequest:
    """What a domain needs to know to choose its tiles.

    Attributes:
        rule: The rule, with the latest estimates of its rates.
        timeline: The times that are saved and measured.
        delay: Estimates the delay of an exchange.
        resumed: What the run keeps, if it is resumed. Its tiles then stay as they were.
        cores: The cores of the whole cluster.
        worker_cores: The cores of one worker, which may share a tile.
    """

    rule: Rule
    timeline: Timeline
    delay: Delay
    resumed: ResumeState | None
    cores: int = 1
    worker_cores: int = 1


class Coordinate(NamedTuple):
    """A fixed coordinate of the dataset."""

    dims: tuple[str, ...]
    values: np.ndarray


class Pilot(NamedTuple):
    """A short run that is made while planning, on a region that needs nothing from outside."""

    kernel: Kernel
    region: Region
    state: State  # at time 0


class SampleTile(NamedTuple):
    """A tile on which to time a run's kernel."""

    space: DomainSpace  # what the kernel is to be made for, which may be smaller than the run's
    region: Region
    state: State  # at time 0


class JobGeometry(NamedTuple):
    """What a job holds of its domain."""

    space: DomainSpace
    tiling: DomainTiling
    layout: Layout
    node_ids: np.ndarray | None = None  # the user's ids of a graph's nodes, if no store holds them


class Domain(Protocol):
    """A lattice or a graph. A method that takes a `Workload` must be given one that the same domain made."""

    def __init__(self, workflow: Workflow, rule: Rule) -> None:
        """Make the domain of a workflow. Raises InputError if the rule cannot run on it."""

    # What it is like

    @staticmethod
    def surroundings(workflow: Workflow) -> Surroundings:
        """Return the neighbours that a node has. The rule of declared reactions needs them before a domain exists."""
        ...

    @property
    def table_name(self) -> str:
        """The name of the workflow's table that describes the domain."""
        ...

    @property
    def space(self) -> DomainSpace:
        """The domain's shape and its numbering of nodes."""
        ...

    @property
    def axes(self) -> int:
        """The number of axes that can be cut, and so of sizes in `schedule.tile`."""
        ...

    @property
    def span(self) -> int:
        """The most cells that one step to a neighbour crosses. Only a crystal makes it more than 1."""
        ...

    @property
    def longest_side(self) -> int | None:
        """The number of nodes along the longest axis, or None if the nodes do not lie along axes."""
        ...

    @property
    def sublattices(self) -> tuple[str, ...]:
        """The names of a crystal's sublattices. Other domains have none."""
        ...

    @property
    def degree(self) -> float:
        """The largest weighted degree of a node, on which a stencil's stability limit depends."""
        ...

    @property
    def wall_kinds(self) -> frozenset[str]:
        """The kinds of wall that the domain has, such as "fixed"."""
        ...

    @property
    def fixed_values(self) -> list[tuple[str, float]]:
        """Each value that a fixed wall gives to a field, with the field's name."""
        ...

    @property
    def input_files(self) -> dict[str, str]:
        """The files that the domain is read from, by the workflow's key."""
        ...

    def thins_in_order(self, rule: Rule) -> bool:
        """Tell whether a tile would be thinned by the kernel that fires events in the order of time."""
        ...

    # Reading the user's input

    def source(self, field: FieldSpec, given: object) -> Source:
        """Open the file, array or function that gives a field's initial values."""
        ...

    def node_at(self, place: object) -> int:
        """Return the number of the node that a user names. Raises ValueError, with the reason, if there is none."""
        ...

    # Trying the rule out

    def trial(self, rule: Rule, start: Start) -> Trial:
        """Make a trial, which runs the rule in plain Python on a few nodes. It has no walls."""
        ...

    def trial_with_walls(self, rule: Rule, start: Start) -> Trial:
        """Make a trial whose nodes know their place in the domain, and meet its walls."""
        ...

    def trials_at_far_walls(self, rule: Rule, start: Start) -> Iterator[Trial]:
        """Yield a trial that meets the walls which `trial_with_walls` does not, if there are any."""
        ...

    def trials_at(self, rule: Rule, start: Start, box: Box, places: set[Place]) -> Iterator[tuple[Trial, list[Place]]]:
        """Yield trials in which to step a stencil, each with the places in it of the nodes to step.

        Those nodes are the ones at `places` in `box`, and others that the domain thinks worth a look.
        """
        ...

    def pilot(self, rule: Rule, timeline: Timeline, start: Start) -> Pilot:
        """Set up a short rejection-free run, on nodes that are typical of the domain."""
        ...

    # Choosing tiles

    @property
    def wished_counts(self) -> tuple[int, ...] | None:
        """The number of tiles along each axis that the schedule asks for, or None if it leaves the choice to us."""
        ...

    def check_size(self, request: TileRequest) -> None:
        """Refuse early what `workload` would refuse later, as far as that costs little."""
        ...

    def workload(self, request: TileRequest) -> Workload:
        """Choose the tiles and the window. Raises InputError if they are beyond a limit."""
        ...

    def describe(self, load: Workload) -> str:
        """Word the domain's tiles for the user, with no full stop at the end."""
        ...

    # Forecasting

    def sample_tile(self, load: Workload, start: Start) -> SampleTile:
        """Pick a tile on which the kernel can be timed briefly."""
        ...

    def forecast_entries(self, load: Workload, prices: Prices, workers: int, delay: Delay) -> JsonTable:
        """Return what `gridfas plan` says of this domain in particular, by key."""
        ...

    # Storing

    def coordinates(self, rule: Rule) -> dict[str, Coordinate]:
        """Return the coordinates that the domain adds to the dataset, by name."""
        ...

    def job_geometry(self, load: Workload, layout: Layout, location: str) -> JobGeometry:
        """Return the space, the tiling and the layout of a job whose store is at `location`."""
        ...

    def geometry_in_memory(self, load: Workload, layout: Layout) -> JobGeometry:
        """Return the space, the tiling and the layout of a job that has no store, and is small enough to send whole."""
        ...

    def facts(self, load: Workload) -> JsonTable | None:
        """Return a graph's size and digest, since its workflow only names it. A lattice has no need, and gives None."""
        ...

    def add_to_manifest(self, load: Workload, manifest: Manifest) -> None:
        """Record in a new manifest what a store keeps of the domain, beyond the workflow."""
        ...

    def write(self, load: Workload, backend: Backend, layout: Layout, fresh: bool) -> None:
        """Put into the store what tasks need to know of the domain. `fresh` says that the store is new."""
        ...

    # Resuming

    def respelled(self, stored: JsonTable, given: JsonTable) -> JsonTable:
        """Return the domain's table in a stored workflow, changed to agree with `given` wherever that is harmless.

        Any difference that remains between the two keeps the run from resuming.
        """
        ...

    def check_unchanged(self, manifest: Manifest, location: str) -> None:
        """Refuse to resume after a change that the workflow does not show."""
        ...

    def resume(self, manifest: Manifest, backend: Backend) -> ResumeState | None:
        """Take over the tiling of a stored run. Return None if it had not got as far as having one."""
        ...
