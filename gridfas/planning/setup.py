"""Turn a workflow into a job, with every check that needs no cluster."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridfas.domains.costs import Workload
from gridfas.domains.kinds import make_domain, surroundings_of
from gridfas.domains.protocol import Coordinate, DomainSpace, ResumeState, Start, TileRequest
from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.by_sublattice import recipe_on
from gridfas.inputs.initial.history import SEED
from gridfas.inputs.initial.recipes import Recipe, drawn_state
from gridfas.inputs.initial.sources import Source
from gridfas.kernels.tile_data import State
from gridfas.models.reactions.tables import Surroundings
from gridfas.planning import chaining, rounding, start_checks, wall_values
from gridfas.planning.delays import Conditions, Policy
from gridfas.planning.job import Job
from gridfas.planning.links import Links, near_places
from gridfas.planning.reactions import runnable
from gridfas.planning.real_share import bounded_share, pilot_share
from gridfas.recording.recorder import Subject
from gridfas.recording.recorders import Recorders
from gridfas.rules import usage
from gridfas.rules.base import StencilModel
from gridfas.rules.compiled.diagnosis import compile_or_explain
from gridfas.rules.trial import Trial
from gridfas.store.arrays import TEXT
from gridfas.store.layout import Layout
from gridfas.store.manifest import Manifest
from gridfas.workflow.model import is_built_in
from gridfas.workflow.workflow import Workflow

_MOST_KEPT_NODES = 2**24  # of a function's values, which are held while the checks look at them


class FieldSummary(NamedTuple):
    """What is kept of an initial field once it has been read."""

    peak: float  # its largest magnitude
    digest: str  # by which a resumed run notices other values


class Setup:
    """A workflow with its rule, its domain and its initial state. Making one runs the cheap checks.

    Attributes:
        workflow: The workflow, as the user gave it.
        rule: The rule of its model. `check_start` or `learn_from` adds estimates of its rates.
        domain: Its lattice or graph.
        recorders: The code behind the dataset's time series.
        recipes: How to draw each initial field that is not read from a file, an array or a function.
        policy: The delays that the `[latency]` table injects.
        near: The near stores that the workflow names, or None if the run needs none.
        conditions: All that holds the run's tasks back.
    """

    def __init__(self, workflow: Workflow) -> None:
        """Make the rule and the domain, and raise InputError if they do not fit. No initial field is read yet."""
        self.workflow = workflow
        # In this copy of the workflow, declared reactions have become a rule and species have become numbers.
        self._runnable, rule = runnable(workflow)
        self.domain = make_domain(self._runnable, rule)
        self.rule = replace(rule, span=self.domain.span)
        self.recorders = Recorders.of(Subject(self.rule, workflow.output, self.domain))

        self._function_values: State = {}
        self._given: dict[str, object] = {}
        self.recipes: dict[str, Recipe] = {}
        for field in self.rule.fields:
            given = self._runnable.initial.get(field.name, field.initial)
            self._given[field.name] = given
            if recipe := recipe_on(self.domain.sublattices, field, given):
                self.recipes[field.name] = recipe

        self.policy = Policy(workflow.latency, workflow.seed)
        self.near = near_places(workflow)
        self.conditions = Conditions(
            delay=self.policy.delay,
            sites=workflow.site_names,
            barrier=workflow.schedule.scheme == "barrier",
            shared_bandwidth=workflow.latency.shared_bandwidth,
        )
        if workflow.schedule.scheme == "conservative" and self.rule.write_reach:
            raise InputError(
                'schedule.scheme: "conservative" cannot run a model whose events change their neighbours, since a '
                'tile holds only a copy of those across a cut. Use "fas" or "barrier".'
            )

    @property
    def space(self) -> DomainSpace:
        """The domain's shape and its numbering of nodes."""
        return self.domain.space

    @property
    def surroundings(self) -> Surroundings:
        """The neighbours that a node has, as declared reactions see them."""
        return surroundings_of(self.workflow)

    @property
    def wished_counts(self) -> tuple[int, ...] | None:
        """The number of tiles along each axis that the schedule asks for, or None if it leaves the choice to us."""
        return self.domain.wished_counts

    @property
    def serial(self) -> bool:
        """Whether the run uses the serial reference kernel."""
        return self.workflow.schedule.scheme == "serial"

    @property
    def given_to_read(self) -> dict[str, object]:
        """The entry of `[initial]` for each field that must be read."""
        return {name: given for name, given in self._given.items() if name not in self.recipes}

    @cached_property
    def sources(self) -> list[Source]:
        """The opened files, arrays and functions of the initial fields that must be read."""
        fields = [field for field in self.rule.fields if field.name not in self.recipes]
        return [self.domain.source(field, self._given[field.name]) for field in fields]

    def _drawn_state(self, box: Box) -> State:
        """Return the initial values in a box of the fields that have a recipe."""
        numbering = Grid(self.space.shape, walls=())  # a graph's nodes are numbered as those of a chain
        return drawn_state(self.recipes, self.workflow.seed, numbering.node_ids(box))

    def initial_state(self, box: Box) -> State:
        """Return the initial values of every field in a box."""
        state = self._drawn_state(box)
        for source in self.sources:
            state[source.field.name] = source.read(box)
        return state

    def _preview(self, box: Box) -> State:
        """Return the initial state of a box, with its floats in 64 bits, for a check that must not change the run.

        A user's function is never called for this, since each call may change what a seeded generator gives the run.
        Its field has the values that were kept from an earlier call or, if there were too many, one value throughout.
        """
        state = self._drawn_state(box)
        for source in self.sources:
            field = source.field
            if source.is_repeatable:
                state[field.name] = source.read_unrounded(box)
            elif field.name in self._function_values:
                state[field.name] = self._function_values[field.name][box.slices]
            else:
                stand_in = field.ends[1] if field.values else 1
                state[field.name] = np.full(box.shape, stand_in)
        for field in self.rule.fields:
            dtype = float if field.dtype.kind == "f" else field.dtype
            state[field.name] = state[field.name].astype(dtype)
        return state

    @property
    def _previews_are_true(self) -> bool:
        """Whether `_preview` gives the real values of every field."""
        return all(source.is_repeatable or source.field.name in self._function_values for source in self.sources)

    def _trial(self, start: Start | None = None) -> Trial:
        """Make a trial, which runs the rule in plain Python on a few nodes.

        `start` gives their state. The default is `initial_state`, which calls any initial function once more.
        """
        return self.domain.trial_with_walls(self.rule, start or self.initial_state)

    def mean_max_rate(self) -> float:
        """Return the mean rate at which a node attempts events. It is an estimate if the rate differs by node."""
        if "max_rate" in self.rule.functions:
            return self._trial().mean_max_rate()
        return self.rule.mean_max_rate

    def _boxes(self) -> Iterator[Box]:
        """Yield the dataset's chunks, which cover the nodes and are each small enough to hold."""
        layout = Layout.of(self.rule, self.space.shape, self.space.dims)
        return map(layout.box, layout.chunks())

    def _summary(self, source: Source) -> FieldSummary:
        """Read all of an initial field, a chunk at a time, and return its largest magnitude and its digest.

        A function's values are also kept for `_preview`, unless there are too many nodes.
        """
        field = source.field
        is_kept = not source.is_repeatable and self.space.size <= _MOST_KEPT_NODES
        if is_kept:
            dtype = float if field.dtype.kind == "f" else field.dtype
            self._function_values[field.name] = np.empty(self.space.shape, dtype)
        peak = 0.0
        digest = hashlib.sha256()
        for box in self._boxes():
            unrounded = source.read_unrounded(box)
            if is_kept:
                self._function_values[field.name][box.slices] = unrounded
            values = unrounded.astype(field.dtype)
            peak = max(peak, float(np.abs(values, dtype=float).max()))
            little_endian = values.dtype.newbyteorder("<")
            digest.update(np.ascontiguousarray(values, little_endian).data)
        return FieldSummary(peak, digest.hexdigest()[:24])

    @cached_property
    def read_values(self) -> dict[str, FieldSummary]:
        """The summary of each initial field that is read, by name."""
        return {source.field.name: self._summary(source) for source in self.sources}

    def _peaks(self) -> dict[str, float]:
        """Return the largest magnitude that each field has at the start, or beyond a fixed wall."""
        peaks = {name: recipe.peak for name, recipe in self.recipes.items()}
        for name, summary in self.read_values.items():
            peaks[name] = summary.peak
        for name, value in self.domain.fixed_values:
            peaks[name] = max(peaks[name], abs(value))
        return peaks

    def _initial_chunks(self, name: str) -> Iterator[np.ndarray]:
        """Yield the initial values of one field, a chunk at a time."""
        for box in self._boxes():
            yield self.initial_state(box)[name]

    def check_start(self) -> None:
        """Read all of the initial state, try the model on it, and put estimates of its rates into `rule`.

        A run that goes on from its store skips this, and calls `learn_from` instead.
        """
        model = self._runnable.model
        until = self.workflow.until
        peaks = self._peaks()
        if isinstance(model, StencilModel):
            start_checks.check_stable(model, self.domain.degree, peaks)
        if not is_built_in(self.workflow.model):
            start_checks.try_users_model(model, self.rule, self._trial(), until)
            self._try_at_far_walls()
        start_checks.warn_if_nobody_is_infected(
            model,
            nodes=self.space.size,
            recipes=self.recipes,
            fixed_values=self.domain.fixed_values,
            chunks_of=self._initial_chunks,
        )
        self._warn_of_slips()
        self._function_values.clear()
        self.rule = replace(self.rule, mean_max_rate=self.mean_max_rate())
        if self.rule.rejection_free:
            share = pilot_share(self.rule, self.domain, self.initial_state, until, is_users=not is_built_in(model))
            self.rule = replace(self.rule, real_share=share)

    def _try_at_far_walls(self) -> None:
        """Refuse a rule that fails on a `position` beyond the high end of an axis. Other trials meet only low ends."""
        if self._previews_are_true and usage.may_read_position_of_others(self.rule):
            for trial in self.domain.trials_at_far_walls(self.rule, self._preview):
                trial.run(self.workflow.until)

    def _trials_at_every_wall(self) -> Iterator[Trial]:
        """Yield trials in two opposite corners, which between them touch every wall."""
        yield self._trial(self._preview)
        yield from self.domain.trials_at_far_walls(self.rule, self._preview)

    def _warn_of_slips(self) -> None:
        """Warn of input that will run, but is unlikely to give what the user means."""
        workflow = self.workflow
        chaining.warn_of_a_repeated_seed(workflow.seed, self.rule, self.sources)
        chaining.warn_of_a_lost_velocity(workflow, self.rule, self.sources)
        new_trial = partial(self._trial, self._preview)
        rounding.warn_if_events_are_lost(self.rule, new_trial, workflow.until)
        if lattice := self._runnable.lattice:
            trials = self._trials_at_every_wall()
            wall_values.warn_of_unnamed_fields(lattice, self.rule, self.recipes, trials, workflow.until)
        if self._previews_are_true:
            boxes = self._boxes()
            if not self.sources:
                boxes = islice(boxes, 1)  # what is drawn is alike throughout
            rounding.warn_if_steps_are_lost(workflow, self.rule, self.domain, self._preview, boxes)

    def learn_from(self, kept: Manifest) -> None:
        """Take a resumed run's estimates of its rates from what it has done so far, in place of `check_start`."""
        self.rule = replace(self.rule, mean_max_rate=kept.pace)
        done = kept.latest
        if self.rule.rejection_free and done.time:
            attempts = self.space.size * done.time * kept.pace
            self.rule = replace(self.rule, real_share=bounded_share(done.events / attempts))

    def check_compiles(self, job: Job) -> None:
        """Compile the kernel of a user's rule here, so that a mistake in it is explained before any worker starts."""
        if not is_built_in(self.workflow.model):
            compile_or_explain(job.kernel().compile, self.rule)

    def _timeline(self, resumed: ResumeState | None) -> Timeline:
        """Return the times that are saved and measured, with every `until` that a resumed run has had."""
        stops = {self.workflow.until}
        if resumed:
            stops = {*resumed.stops} | stops
        return self.workflow.output.timeline(tuple(sorted(stops)), self.rule.dt)

    def check_size(self, resumed: ResumeState | None = None) -> None:
        """Refuse an impossible size, before any initial field is read."""
        request = TileRequest(
            rule=self.rule,
            timeline=self._timeline(resumed),
            delay=self.policy.typical,
            resumed=resumed,
        )
        self.domain.check_size(request)

    def workload(
        self, cores: int, resumed: ResumeState | None = None, links: Links | None = None, worker_cores: int = 1
    ) -> Workload:
        """Choose the run's tiles and window, and return them with the work that they mean.

        Args:
            cores: The cores of the whole cluster.
            resumed: What the run keeps, if it is resumed.
            links: The links between its sites, if it has near stores.
            worker_cores: The cores of one worker, which may share a tile.
        """
        request = TileRequest(
            rule=self.rule,
            timeline=self._timeline(resumed),
            delay=partial(self.policy.typical, links=links),
            resumed=resumed,
            cores=cores,
            worker_cores=worker_cores,
        )
        return self.domain.workload(request)

    @cached_property
    def coordinates(self) -> dict[str, Coordinate]:
        """The dataset's fixed coordinates, by name."""
        found = self.domain.coordinates(self.rule)
        for axis, labels in self.recorders.labels().items():
            found[axis] = Coordinate((axis,), np.array(labels, TEXT))
        return found

    def layout(self) -> Layout:
        """Return the arrays of a new store."""
        layout = Layout.of(self.rule, self.space.shape, self.space.dims)
        layout = self.recorders.added_to(layout)
        for name, coordinate in self.coordinates.items():
            layout = layout.with_coordinate(name, coordinate.dims, coordinate.values)
        if usage.draws(self.rule):
            layout = self._with_seed(layout)
        return layout

    def _with_seed(self, layout: Layout) -> Layout:
        """Note the seed on each changing field, so that a run that starts from one of them can tell."""
        arrays = dict(layout.arrays)
        for field in self.rule.changing:
            array = arrays[field.name]
            attributes = {**array.attributes, SEED: str(self.workflow.seed)}
            arrays[field.name] = replace(array, attributes=attributes)
        return replace(layout, arrays=arrays)

    def job(self, load: Workload, location: str, resumed: ResumeState | None = None) -> Job:
        """Return all that a worker needs to run these tiles into the store at `location`."""
        layout = resumed.layout if resumed else self.layout()
        geometry = self.domain.job_geometry(load, layout, location)
        return Job(
            rule=self.rule,
            space=geometry.space,
            tiling=geometry.tiling,
            timeline=load.timeline,
            seed=self.workflow.seed,
            serial=self.serial,
            window=load.window,
            recipes=self.recipes,
            location=location,
            layout=geometry.layout,
            recorders=self.recorders,
            near=self.near,
        )

    def job_in_memory(self, load: Workload) -> Job:
        """Return a job that has no store, and so holds all that its tasks need to know of the domain."""
        job = self.job(load, location="")
        geometry = self.domain.geometry_in_memory(load, job.layout)
        return replace(job, space=geometry.space, tiling=geometry.tiling, node_ids=geometry.node_ids)
