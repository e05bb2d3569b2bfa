"""The `Domain` of a run on a lattice or a crystal."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridfas.common.json_types import JsonTable
from gridfas.domains import limits
from gridfas.domains.costs import Prices, Workload
from gridfas.domains.lattice import checks, sizing
from gridfas.domains.lattice.costs import LatticeWorkload
from gridfas.domains.lattice.places import lattice_node
from gridfas.domains.lattice.wording import crystal_warnings, describe_lattice
from gridfas.domains.protocol import Coordinate, Delay, JobGeometry, Pilot, ResumeState, SampleTile, Start, TileRequest
from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import SUBLATTICE, Box, Grid, box_of
from gridfas.geometry.lattice.walls import UNKNOWN_FIELDS, Wall
from gridfas.geometry.timeline import Timeline, multiples
from gridfas.inputs.initial.sources import Source, source_for
from gridfas.kernels.events.lattice import goes_in_order
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.kernels.rejection_free.kernel import RejectionFreeKernel
from gridfas.models.reactions.tables import Surroundings
from gridfas.rules import usage
from gridfas.rules.crystal_trial import CrystalTrial
from gridfas.rules.rule import FieldSpec, Rule
from gridfas.rules.trial import Trial
from gridfas.rules.trial_patch import Patch, Place
from gridfas.store.arrays import TEXT
from gridfas.store.backend import Backend
from gridfas.store.layout import Layout, position_name
from gridfas.store.manifest import Manifest
from gridfas.workflow.lattice import Lattice
from gridfas.workflow.workflow import Workflow

log = logging.getLogger("gridfas")

_TRIAL_SIDE = 6
_PILOT_NODES = 4096
_MOST_SAMPLE_NODES = 2**21
_SHORT_AXIS = 128  # a sample tile is shrunk along its uncut axes first, until they are this short
_LONGEST_COORDINATE = 2**24  # it is held in memory whole


def _walls_of(grid: Grid) -> list[Wall]:
    """List the walls at both ends of every axis that has them."""
    walls: list[Wall] = []
    for pair in grid.walls:
        walls += pair or ()
    return walls


def _boundary_meaning(table: JsonTable, fields: list[str]) -> list[object]:
    """Return a value that is equal for two `[lattice]` tables just if their boundaries mean the same.

    The cell is left out. It decides whether an axis of one node wraps, but it is compared by itself.
    """
    grid = Lattice(shape=table["shape"], boundary=table["boundary"]).grid(fields)
    meaning: list[object] = []
    for pair in grid.walls:
        if pair is None:
            meaning.append("periodic")
            continue
        for wall in pair:
            non_zero = {name: value for name, value in wall.values if value}
            meaning.append((wall.kind, wall.is_real, non_zero))
    return meaning


def _on_lattice(load: Workload) -> LatticeWorkload:
    """Return a workload that a lattice has made, with its full type."""
    assert isinstance(load, LatticeWorkload)
    return load


class LatticeDomain:
    """A lattice or a crystal, as planning sees it. `Domain` describes its attributes."""

    table_name = "lattice"

    def __init__(self, workflow: Workflow, rule: Rule) -> None:
        """Make the lattice's geometry, refuse a rule or a tile that does not fit it, and warn of doubtful bonds."""
        lattice = workflow.lattice
        assert lattice is not None
        self.workflow = workflow
        self._field_names = [field.name for field in rule.fields]
        if lattice.crystal:
            checks.refuse_unfit_for_crystals(workflow.model, rule)
        try:
            self.space = lattice.grid(self._field_names)
        except ValueError as error:
            raise InputError(f"lattice.boundary: {error}") from None

        walls = _walls_of(self.space)
        self.wall_kinds = frozenset(wall.kind for wall in walls if wall.is_real)
        self.fixed_values: list[tuple[str, float]] = []
        for wall in walls:
            if wall.is_reservoir:
                checks.check_fixed_wall(wall, rule)
                self.fixed_values += wall.values
        checks.refuse_doubled_neighbours(workflow.model, rule, self.space)

        self.axes = self.space.axes
        self.span = self.space.span
        self.longest_side = max(self.space.shape)
        self.sublattices = lattice.crystal.names if lattice.crystal else ()
        self.input_files: dict[str, str] = {}
        self.wished_counts = sizing.wished_counts(replace(rule, span=self.span), self.space, workflow.schedule)
        if lattice.crystal:
            reads_shell = "shell" in usage.names_used(rule)
            for warning in crystal_warnings(lattice, self.space, reads_shell):
                log.warning("%s", warning)

    @staticmethod
    def surroundings(workflow: Workflow) -> Surroundings:
        """Return the sublattice of each neighbour of each kind of node, and whether a fixed wall feeds the lattice."""
        assert workflow.lattice is not None
        grid = workflow.lattice.grid(UNKNOWN_FIELDS)
        has_reservoir = any(wall.is_reservoir for wall in _walls_of(grid))
        if grid.crystal:
            neighbours = []
            for bonds in grid.crystal.bonds:
                neighbours.append(tuple(bond.target for bond in bonds))
            return Surroundings(grid.crystal.names, tuple(neighbours), has_reservoir)
        axes = len([walls for walls in grid.walls if walls is None or walls[0].is_real])
        is_moore = workflow.model.neighbourhood == "moore"
        degree = 3**axes - 1 if is_moore else 2 * axes
        return Surroundings((), ((0,) * degree,), has_reservoir)

    @property
    def degree(self) -> float:
        """The number of a node's neighbours along the axes. An axis of one node adds none."""
        long_axes = [size for size in self.space.shape if size > 1]
        return 2 * max(len(long_axes), 1)

    def thins_in_order(self, rule: Rule) -> bool:
        """Tell whether a node has so many conflicts that a tile is thinned in the order of time."""
        return goes_in_order(rule, self.space)

    def source(self, field: FieldSpec, given: object) -> Source:
        """Open the file, array or function that gives a field's initial values by position."""
        return source_for(field, given, self.space)

    def node_at(self, place: object) -> int:
        """Return the number of the node at a position. Raises ValueError, with the reason, if there is none."""
        return lattice_node(place, self.space.shape, self.sublattices)

    def _corner(self, side: int) -> Box:
        """Return the box at the lattice's origin that is `side` cells long on each axis, or as long as the axis."""
        shape = self.space.whole_cells(min(size, side) for size in self.space.shape)
        return Box((0,) * self.space.ndim, shape)

    def trial(self, rule: Rule, start: Start) -> Trial:
        """Make a trial on a small corner of the lattice, which wraps around as if it were the whole."""
        return self._trial_on(self._corner(_TRIAL_SIDE), rule, start)

    def _trial_on(self, box: Box, rule: Rule, start: Start) -> Trial:
        """Make a trial on a box of whole cells, which wraps around as if it were the whole lattice."""
        model = self.workflow.model
        if self.space.crystal:
            return CrystalTrial(model, rule, box.shape, start(box), self.space.crystal)
        return Trial(model, rule, box.shape, start(box))

    def trial_with_walls(self, rule: Rule, start: Start) -> Trial:
        """Make a trial on a small corner of the lattice, which has the lattice's own positions and walls."""
        trial = self.trial(rule, start)
        trial.patch = Patch(self.space, self._corner(_TRIAL_SIDE))
        return trial

    def trials_at_far_walls(self, rule: Rule, start: Start) -> Iterator[Trial]:
        """Yield a trial on the corner at the high end of every axis, if the lattice has walls."""
        if not self.wall_kinds:
            return
        shape = self._corner(_TRIAL_SIDE).shape
        first = tuple(size - side for size, side in zip(self.space.shape, shape, strict=True))
        corner = Box(first, shape)
        trial = self._trial_on(corner, rule, start)
        trial.patch = Patch(self.space, corner)
        yield trial

    def _trial_around(self, position: Place, rule: Rule, start: Start) -> tuple[Trial, Place]:
        """Make a trial that holds all that the node at `position` reads, and return it with the node's place in it.

        The trial's box cannot reach across the end of a periodic axis. So for a node near such an end, the place is
        that of the nearest node that is far enough in.
        """
        grid = self.space
        spans = []
        place = []
        for at, size, walls in zip(position, grid.shape, grid.walls, strict=True):
            side = min(2 * rule.reach + 1, size)
            low = min(max(at - rule.reach, 0), size - side)
            spans.append((low, low + side))
            place.append(at - low if walls else side // 2)
        box = box_of(spans)
        trial = Trial(self.workflow.model, rule, box.shape, start(box))
        trial.patch = Patch(grid, box)
        return trial, tuple(place)

    def trials_at(self, rule: Rule, start: Start, box: Box, places: set[Place]) -> Iterator[tuple[Trial, list[Place]]]:
        """Yield a small trial for each of `places` in a box, and for the box's corners that may touch the walls."""
        first_corner = (0,) * len(box.shape)
        last_corner = tuple(side - 1 for side in box.shape)
        for place in sorted(places | {first_corner, last_corner}):
            position = tuple(first + at for first, at in zip(box.start, place, strict=True))
            trial, node = self._trial_around(position, rule, start)
            yield trial, [node]

    def pilot(self, rule: Rule, timeline: Timeline, start: Start) -> Pilot:
        """Set up a short rejection-free run on a corner of the lattice, which has the same walls as the whole."""
        cells = _PILOT_NODES / self.space.sublattices
        side = max(round(cells ** (1 / self.axes)), 2 * self.span + 1)
        corner = self._corner(side)
        grid = replace(self.space, shape=corner.shape)
        kernel = RejectionFreeKernel(LatticeKernelSpace(rule, grid, has_seams=True), self.workflow.seed, timeline)
        return Pilot(kernel, corner, start(corner))

    def check_size(self, request: TileRequest) -> None:
        """Refuse a run that is beyond a limit. Tiling a lattice costs little, so it is simply tried."""
        self.workload(request)

    def workload(self, request: TileRequest) -> LatticeWorkload:
        """Tile the lattice as a resumed run did, or as the schedule asks, or else in the fastest way."""
        rule = request.rule
        schedule = self.workflow.schedule
        counts = request.resumed.counts if request.resumed else self.wished_counts
        if not counts:
            counts = sizing.default_counts(self.space, request)
        load = sizing.workload_of(rule, self.space, request.timeline, schedule, counts)
        load = replace(load, worker_cores=request.worker_cores)
        limits.check_limits(load, serial=schedule.scheme == "serial")
        node = load.tiling.always_frozen(rule.rim)
        if node is not None:
            raise InputError(f"schedule.tile: node {node} would be frozen in every tiling. Use larger tiles.")
        return load

    def _one_tile_advice(self, load: Workload) -> sizing.OneTileAdvice | None:
        """Return the advice to run as one tile, if there is any to give."""
        return sizing.one_tile_advice(_on_lattice(load), is_wished=self.workflow.schedule.tile is not None)

    def _times(self, sizes: tuple[int, ...]) -> str:
        """Word a size for each axis, as in "64 × 32"."""
        return " × ".join(map(str, sizes[: self.axes]))

    def describe(self, load: Workload) -> str:
        """Word the lattice and its tiles, with no full stop at the end."""
        lattice = describe_lattice(self.space)
        if self.workflow.schedule.scheme == "serial":
            return f"{lattice}, run serially"
        if load.tiles > 1:
            tiles = f"Tile {self._times(load.tiling.tile_shape)} ({self._times(load.tiling.counts)} tiles)"
        elif load.threads > 1:
            tiles = f"One tile, shared by {load.threads} threads"
        else:
            tiles = "One tile"
        sentences = [lattice, tiles]
        if advice := self._one_tile_advice(load):
            sentences.append(advice.sentence(subject="That"))
        return ". ".join(sentences)

    def sample_tile(self, load: Workload, start: Start) -> SampleTile:
        """Return the first tile, shrunk if it is large.

        It is shrunk along its uncut axes first, and the lattice with it, so that it freezes no sooner.
        """
        grid = self.space
        counts = load.tiling.counts
        sides = list(load.tiling.tile_shape)
        while math.prod(sides) > _MOST_SAMPLE_NODES:
            long_uncut = [axis for axis in range(grid.axes) if counts[axis] == 1 and sides[axis] > _SHORT_AXIS]
            longest = max(long_uncut or range(grid.axes), key=lambda axis: sides[axis])
            sides[longest] //= 2
        sizes = list(grid.shape)
        for axis, count in enumerate(counts):
            if count == 1:
                sizes[axis] = sides[axis]
        box = Box((0,) * grid.ndim, tuple(sides))
        return SampleTile(replace(grid, shape=tuple(sizes)), box, start(box))

    def forecast_entries(self, load: Workload, prices: Prices, workers: int, delay: Delay) -> JsonTable:
        """Return the lattice in words, a crystal's numbers of neighbours, and any advice to use one tile."""
        entries: JsonTable = {"lattice": describe_lattice(self.space)}
        if self.space.crystal:
            entries["neighbours"] = self.space.crystal.neighbour_counts
        if advice := self._one_tile_advice(load):
            entries["advice"] = f"{advice.sentence()}."
        return entries

    def coordinates(self, rule: Rule) -> dict[str, Coordinate]:
        """Return the names of a crystal's sublattices, or the positions along each axis if a stencil has a `dx`."""
        found = {}
        if len(self.sublattices) > 1:
            found[SUBLATTICE] = Coordinate((SUBLATTICE,), np.array(self.sublattices, TEXT))
        dx = getattr(self.workflow.model, "dx", None) if rule.is_stencil else None
        if isinstance(dx, int | float) and 0 < dx < math.inf:
            taken = {*self._field_names, *rule.observables}
            for axis, size in zip(self.space.dims, self.space.shape, strict=True):
                name = position_name(axis)
                if name not in taken and size <= _LONGEST_COORDINATE:
                    found[name] = Coordinate((axis,), multiples(np.arange(size), dx))
        return found

    def job_geometry(self, load: Workload, layout: Layout, location: str) -> JobGeometry:
        """Return the lattice and its tiles as they are, since they are small enough to send to every worker."""
        return JobGeometry(self.space, load.tiling, layout)

    def geometry_in_memory(self, load: Workload, layout: Layout) -> JobGeometry:
        """Return the lattice and its tiles as they are, since they never need a store."""
        return JobGeometry(self.space, load.tiling, layout)

    def facts(self, load: Workload) -> JsonTable | None:
        """Return None, since the workflow describes all of a lattice."""
        return None

    def add_to_manifest(self, load: Workload, manifest: Manifest) -> None:
        """Record a crystal's cell vectors and the positions of its basis."""
        if crystal := self.space.crystal:
            manifest.crystal = {"cell": crystal.cell, "basis": crystal.positions}

    def write(self, load: Workload, backend: Backend, layout: Layout, fresh: bool) -> None:
        """Write nothing, since the job holds all of a lattice's geometry."""

    def respelled(self, stored: JsonTable, given: JsonTable) -> JsonTable:
        """Return a stored `[lattice]` table, with the given boundary if that is another way to write its own."""
        with suppress(ValueError):  # the stored walls name a field that has gone
            if _boundary_meaning(stored, self._field_names) == _boundary_meaning(given, self._field_names):
                return stored | {"boundary": given["boundary"]}
        return stored

    def check_unchanged(self, manifest: Manifest, location: str) -> None:
        """Check nothing, since the workflow describes all of a lattice."""

    def resume(self, manifest: Manifest, backend: Backend) -> ResumeState | None:
        """Return the tiling of a stored run, which its manifest gives in full."""
        return ResumeState.of(manifest)
