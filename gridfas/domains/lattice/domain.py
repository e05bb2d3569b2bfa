"""Setting up a run on a lattice: check the model against its walls, and choose its tiles."""

import logging
from dataclasses import replace
from typing import Any

from gridfas.domains import limits
from gridfas.domains.costs import Workload
from gridfas.domains.lattice import sizing
from gridfas.domains.lattice.places import lattice_node
from gridfas.domains.lattice.wording import crystal_warnings, describe_lattice
from gridfas.domains.protocol import Delay, ResumeState, Start
from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.tiling import Region
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.recipes import check_value
from gridfas.inputs.initial.sources import Source, source_for
from gridfas.kernels.base import Kernel, State
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.kernels.rejection_free.kernel import RejectionFreeKernel
from gridfas.models import Kawasaki
from gridfas.rules.crystal_trial import CrystalTrial
from gridfas.rules.functions import attribute_names
from gridfas.rules.rule import FieldSpec, Rule
from gridfas.rules.trial import Trial
from gridfas.store.backend import Backend
from gridfas.store.layout import Layout
from gridfas.store.manifest import Manifest
from gridfas.workflow.lattice import Lattice
from gridfas.workflow.model import is_built_in, name_of
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

_TRIAL_SIDE = 6
_PILOT_NODES = 4096


def _names_read(rule: Rule) -> set[str]:
    return {name for function in rule.functions.values() for name in attribute_names(function)}


def _refuse_unfit_for_crystals(workflow: Workflow, rule: Rule) -> None:
    """A user's rule that asks for at() is refused later, by its line."""
    reasons = {
        "a stencil's differences assume neighbours along the axes": rule.is_stencil,
        'it has neighbourhood = "moore", where a crystal has shells': rule.moore,
        "it needs the directions of a square lattice": "at" in _names_read(rule) and is_built_in(workflow.model),
    }
    if reason := next((reason for reason, applies in reasons.items() if applies), None):
        raise InputError(
            f"model: {name_of(workflow.model)} cannot run on a crystal, since {reason}. Use a plain lattice, with no "
            "kind, cell, shells or cutoff; or another model."
        )


class LatticeDomain:
    """A lattice or a crystal, as planning sees it."""

    def __init__(self, workflow: Workflow, lattice: Lattice, rule: Rule) -> None:
        self.workflow = workflow
        if lattice.crystal:
            _refuse_unfit_for_crystals(workflow, rule)
        try:
            self.space = lattice.grid([field.name for field in rule.fields])
        except ValueError as error:
            raise InputError(f"lattice.boundary: {error}") from None
        walls = [wall for pair in self.space.walls if pair for wall in pair if wall.is_reservoir]
        for wall in walls:
            for field in rule.changing:
                check_value(field, dict(wall.values).get(field.name, 0), "lattice.boundary (give { fixed = … })")
        doubled = any(size == 2 and not pair for size, pair in zip(self.space.shape, self.space.walls, strict=True))
        if doubled and not lattice.crystal and rule.rejection_free and isinstance(workflow.model, Kawasaki):
            raise InputError(
                'method: "rejection-free" cannot run kawasaki on a periodic axis of 2 nodes, where two neighbours are '
                "one node. Make the axis longer, or leave method out."
            )
        self.fixed_values = [pair for wall in walls for pair in wall.values]
        self.degree = 2 * max(sum(size > 1 for size in self.space.shape), 1)
        self.wished_counts = sizing.wished_counts(rule, self.space, workflow.schedule)
        if lattice.crystal:
            for warning in crystal_warnings(lattice, self.space, reads_shell="shell" in _names_read(rule)):
                log.warning("%s", warning)

    def source(self, field: FieldSpec, given: Any) -> Source:
        return source_for(field, given, self.space)

    def node_at(self, place: Any) -> int:
        return lattice_node(place, self.space.shape, self.space.crystal.names if self.space.crystal else ())

    def trial(self, rule: Rule, start: Start) -> Trial:
        corner = Box(
            (0,) * self.space.ndim, self.space.whole_cells(min(size, _TRIAL_SIDE) for size in self.space.shape)
        )
        if self.space.crystal:
            return CrystalTrial(self.workflow.model, rule, corner.shape, start(corner), self.space.crystal)
        return Trial(self.workflow.model, rule, corner.shape, start(corner))

    def pilot(self, rule: Rule, timeline: Timeline, start: Start) -> tuple[Kernel, Region, State]:
        side = max(round((_PILOT_NODES / self.space.sublattices) ** (1 / self.space.axes)), 2 * self.space.span + 1)
        corner = replace(self.space, shape=self.space.whole_cells(min(size, side) for size in self.space.shape))
        kernel = RejectionFreeKernel(LatticeKernelSpace(rule, corner, has_seams=True), self.workflow.seed, timeline)
        return kernel, corner.whole, start(corner.whole)

    def check_unchanged(self, manifest: Manifest, location: str) -> None:
        """A lattice is all in the workflow."""

    def resume(self, manifest: Manifest, backend: Backend) -> ResumeState | None:
        return ResumeState(tuple(manifest.stops), tuple(manifest.tiles), manifest.layout)

    def check_size(self, rule: Rule, timeline: Timeline, delay: Delay, resumed: ResumeState | None) -> None:
        self.workload(rule, timeline, 1, delay, resumed)

    def workload(
        self,
        rule: Rule,
        timeline: Timeline,
        cores: int,
        delay: Delay,
        resumed: ResumeState | None,
        worker_cores: int = 1,
    ) -> Workload:
        schedule, wished = self.workflow.schedule, resumed.counts if resumed else self.wished_counts
        counts = wished or sizing.default_counts(rule, self.space, timeline, cores, delay, worker_cores)
        load = replace(sizing.workload_of(rule, self.space, timeline, schedule, counts), worker_cores=worker_cores)
        limits.check_limits(load, schedule.scheme == "serial")
        if node := load.tiling.always_frozen(rule.rim):
            raise InputError(f"schedule.tile: node {node} would be frozen in every tiling. Use larger tiles.")
        return load

    def stored(self, load: Workload, layout: Layout, location: str) -> tuple[Any, Any, Layout]:
        return self.space, load.tiling, layout

    def describe(self, load: Workload) -> str:
        """Word the lattice and its tiles, with no full stop at the end."""
        lattice = describe_lattice(self.space)
        if self.workflow.schedule.scheme == "serial":
            return f"{lattice}, run serially"
        return f"{lattice}. {self._describe_tiles(load)}"

    def _describe_tiles(self, load: Workload) -> str:
        tile, counts = (
            " × ".join(map(str, sizes[: self.space.axes])) for sizes in (load.tiling.tile_shape, load.tiling.counts)
        )
        advice = sizing.one_tile_advice(load, self.workflow.schedule.tile is not None)
        whole = f"One tile, shared by {load.threads} threads" if load.threads > 1 else "One tile"
        return (f"Tile {tile} ({counts} tiles)" if load.tiles > 1 else whole) + (f". {advice}" if advice else "")

    def facts(self, load: Workload) -> None:
        return None

    def write(self, load: Workload, backend: Backend, layout: Layout, fresh: bool) -> None:
        """A lattice's geometry is all in the job."""
