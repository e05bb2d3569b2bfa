"""What setting up a run asks of the thing that it runs on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gridfas.domains.costs import Workload
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.tiling import Region
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.sources import Source
from gridfas.kernels.base import Kernel, State
from gridfas.rules.rule import FieldSpec, Rule
from gridfas.rules.trial import Trial
from gridfas.store.backend import Backend
from gridfas.store.layout import Layout
from gridfas.store.manifest import Manifest

Start = Callable[[Box], dict[str, np.ndarray]]


class Delay(Protocol):
    """Estimates the delay of an exchange from the bytes of a transfer, and better if it is told the tiles."""

    def __call__(self, size: float, load: Workload | None = None) -> float: ...


@dataclass(frozen=True)
class ResumeState:
    """What a resumed run keeps."""

    stops: tuple[float, ...]
    counts: tuple[int, ...]
    layout: Layout


class Domain(Protocol):
    """A lattice or a graph."""

    @property
    def space(self) -> Any:
        """A `Grid` or a `GraphSpace`."""
        ...

    @property
    def wished_counts(self) -> tuple[int, ...] | None: ...

    @property
    def degree(self) -> float:
        """The largest weighted degree, for a stencil's stability limit."""
        ...

    @property
    def fixed_values(self) -> list[tuple[str, float]]:
        """That fields take outside the nodes."""
        ...

    def source(self, field: FieldSpec, given: Any) -> Source: ...

    def node_at(self, place: Any) -> int:
        """The number of the node that a user names. Raises ValueError, with the reason, if there is none."""
        ...

    def trial(self, rule: Rule, start: Start) -> Trial: ...

    def pilot(self, rule: Rule, timeline: Timeline, start: Start) -> tuple[Kernel, Region, State]:
        """A rejection-free kernel, with a region that it can run alone and that region's initial state."""
        ...

    def check_unchanged(self, manifest: Manifest, location: str) -> None:
        """Refuse to resume after a change that the workflow does not show."""
        ...

    def resume(self, manifest: Manifest, backend: Backend) -> ResumeState | None:
        """Take over the tiling of a stored run. None if it had not got as far as having one."""
        ...

    def check_size(self, rule: Rule, timeline: Timeline, delay: Delay, resumed: ResumeState | None) -> None:
        """Refuse at little cost what `workload` would refuse later."""
        ...

    def workload(
        self,
        rule: Rule,
        timeline: Timeline,
        cores: int,
        delay: Delay,
        resumed: ResumeState | None,
        worker_cores: int = 1,
    ) -> Workload: ...

    def stored(self, load: Workload, layout: Layout, location: str) -> tuple[Any, Any, Layout]:
        """The space, tiling and layout of a job whose store is at `location`."""
        ...

    def describe(self, load: Workload) -> str:
        """Its tiles, for the user."""
        ...

    def facts(self, load: Workload) -> dict[str, Any] | None:
        """What the manifest keeps, beyond the workflow."""
        ...

    def write(self, load: Workload, backend: Backend, layout: Layout, fresh: bool) -> None:
        """Put into the store what tasks need to know of it."""
        ...
