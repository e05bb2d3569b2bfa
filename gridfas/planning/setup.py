"""From a workflow to a job, with every check that needs no cluster."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from gridfas.domains.costs import Workload
from gridfas.domains.lattice.domain import LatticeDomain
from gridfas.domains.protocol import Domain, ResumeState, Start
from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import SUBLATTICE, Box, Grid
from gridfas.geometry.timeline import Timeline, multiples
from gridfas.inputs.initial.by_sublattice import recipe_on
from gridfas.inputs.initial.history import SEED
from gridfas.inputs.initial.recipes import Recipe, drawn_state
from gridfas.inputs.initial.sources import Source
from gridfas.planning import chaining, rounding, start_checks, wall_values
from gridfas.planning.delays import Conditions, Policy
from gridfas.planning.job import Job
from gridfas.planning.links import Links, near_places
from gridfas.recording.resuming import check_measurable
from gridfas.planning.reactions import runnable
from gridfas.planning.real_share import LEAST_SHARE, pilot_share
from gridfas.rules import usage
from gridfas.rules.base import StencilModel
from gridfas.rules.compiled.diagnosis import compile_or_explain
from gridfas.rules.rule import Rule
from gridfas.rules.trial import Trial
from gridfas.rules.trial_patch import Patch
from gridfas.store.arrays import TEXT
from gridfas.store.layout import PROBE, PROCESS, SPECIES, Layout, position_name
from gridfas.store.manifest import Manifest
from gridfas.workflow.model import is_built_in
from gridfas.workflow.workflow import Workflow

_LONGEST_COORDINATE = 2**24  # it is held in memory whole


def _domain(workflow: Workflow, rule: Rule) -> Domain:
    if workflow.graph is not None:
        from gridfas.domains.graph.domain import GraphDomain  # a lattice run is spared its imports

        return GraphDomain(workflow, workflow.graph, rule)
    assert workflow.lattice is not None
    return LatticeDomain(workflow, workflow.lattice, rule)


class Setup:
    """A workflow with its rule, its domain and its initial state. Making one runs the cheap checks."""

    def __init__(self, workflow: Workflow) -> None:
        self.workflow, (workflow, self.rule) = workflow, runnable(workflow)
        if workflow.lattice and workflow.lattice.crystal:
            self.rule = replace(self.rule, span=workflow.lattice.crystal.span)
        self._model, self.domain = workflow.model, _domain(workflow, self.rule)
        self._lattice = workflow.lattice  # with numbers in place of species
        check_measurable(workflow.output, self.rule)
        self.probes = tuple(self._probe(*probe) for probe in (workflow.output.probes or {}).items())
        self._given = {field.name: workflow.initial.get(field.name, field.initial) for field in self.rule.fields}
        self._sublattices = workflow.lattice.crystal.names if workflow.lattice and workflow.lattice.crystal else ()
        recipes = {
            field.name: recipe_on(self._sublattices, field, self._given[field.name]) for field in self.rule.fields
        }
        self.recipes: dict[str, Recipe] = {name: recipe for name, recipe in recipes.items() if recipe}
        self.policy = Policy(workflow.latency, workflow.seed)
        barrier, self.near = workflow.schedule.scheme == "barrier", near_places(workflow)
        self.conditions = Conditions(self.policy.delay, workflow.site_names, barrier, workflow.latency.shared_bandwidth)
        if workflow.schedule.scheme == "conservative" and self.rule.write_reach:
            raise InputError(
                'schedule.scheme: "conservative" cannot run a model whose events change their neighbours, since a '
                'tile holds only a copy of those across a cut. Use "fas" or "barrier".'
            )

    def _probe(self, name: str, place: Any) -> int:
        try:
            return self.domain.node_at(place)
        except InputError:  # of the graph itself
            raise
        except ValueError as error:
            raise InputError(f"output.probes.{name}: {error}") from None

    @property
    def space(self) -> Any:
        return self.domain.space

    @property
    def wished_counts(self) -> tuple[int, ...] | None:
        return self.domain.wished_counts

    @property
    def serial(self) -> bool:
        return self.workflow.schedule.scheme == "serial"

    @property
    def given_to_read(self) -> dict[str, object]:
        return {name: given for name, given in self._given.items() if name not in self.recipes}

    @cached_property
    def sources(self) -> list[Source]:
        """The initial fields that must be read, opened."""
        fields = (field for field in self.rule.fields if field.name not in self.recipes)
        return [self.domain.source(field, self._given[field.name]) for field in fields]

    def initial_state(self, box: Box) -> dict[str, np.ndarray]:
        state = drawn_state(self.recipes, self.workflow.seed, Grid(self.space.shape, ()).node_ids(box))
        return state | {source.field.name: source.read(box) for source in self.sources}

    def _preview(self, box: Box) -> dict[str, np.ndarray]:
        """Return the initial state of a box for a check, with its floats in 64 bits.

        A function that draws is not called, since each call changes what a seeded generator gives the run. Its field
        gets one value throughout.
        """
        state = drawn_state(self.recipes, self.workflow.seed, Grid(self.space.shape, ()).node_ids(box))
        for source in self.sources:
            field = source.field
            if source.is_repeatable:
                state[field.name] = source.read_unrounded(box)
            else:
                state[field.name] = np.full(box.shape, field.ends[1] if field.values else 1)
        types = {field.name: float if field.dtype.kind == "f" else field.dtype for field in self.rule.fields}
        return {name: values.astype(types[name]) for name, values in state.items()}

    def _trial(self, start: Start | None = None) -> Trial:
        trial = self.domain.trial(self.rule, start or self.initial_state)
        if self._lattice:
            trial.patch = Patch(self.space, Box((0,) * self.space.ndim, trial.shape))
        return trial

    def mean_max_rate(self) -> float:
        return self._trial().mean_max_rate() if "max_rate" in self.rule.functions else self.rule.mean_max_rate

    def _boxes(self) -> Iterator[Box]:
        layout = Layout.of(self.rule, self.space.shape, self.space.dims)
        return map(layout.box, layout.chunks())

    @cached_property
    def read_values(self) -> dict[str, tuple[float, str]]:
        """The largest magnitude and a digest of each initial field that is read."""
        found = {}
        for source in self.sources:
            peak, digest = 0.0, hashlib.sha256()
            for values in map(source.read, self._boxes()):
                peak = max(peak, float(np.abs(values, dtype=float).max()))
                digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
            found[source.field.name] = peak, digest.hexdigest()[:24]
        return found

    def check_start(self) -> None:
        """Read all of the initial state, and try the model on it. A resumed run has passed this."""
        peaks = {name: recipe.peak for name, recipe in self.recipes.items()}
        peaks |= {name: peak for name, (peak, _) in self.read_values.items()}
        for name, value in self.domain.fixed_values:
            peaks[name] = max(peaks[name], abs(value))
        if isinstance(model := self._model, StencilModel):
            start_checks.check_stable(model, self.domain.degree, peaks)
        if not is_built_in(self.workflow.model):
            start_checks.try_users_model(model, self.rule, self._trial(), self.workflow.until)
        start_checks.warn_if_nobody_is_infected(
            model,
            self.space.size,
            self.recipes,
            self.domain.fixed_values,
            lambda name: (self.initial_state(box)[name] for box in self._boxes()),
        )
        self._warn_of_slips()
        self.rule = replace(self.rule, mean_max_rate=self.mean_max_rate())
        if self.rule.rejection_free:
            share = pilot_share(self.rule, self.domain, self.initial_state, self.workflow.until, not is_built_in(model))
            self.rule = replace(self.rule, real_share=share)

    def _warn_of_slips(self) -> None:
        """Warn of input that will run, but is unlikely to give what the user means."""
        workflow = self.workflow
        chaining.warn_of_a_repeated_seed(workflow.seed, self.rule, self.sources)
        chaining.warn_of_a_lost_velocity(workflow, self.rule, self.sources)
        new_trial = partial(self._trial, self._preview)
        rounding.warn_if_events_are_lost(self.rule, new_trial, workflow.until)
        if self._lattice:
            wall_values.warn_of_unnamed_fields(self._lattice, self.rule, self.recipes, new_trial, workflow.until)
        if all(source.is_repeatable for source in self.sources):
            boxes = self._boxes() if self.sources else islice(self._boxes(), 1)  # what is drawn is alike throughout
            rounding.warn_if_steps_are_lost(workflow, self.rule, self.domain, self._preview, boxes)

    def learn_from(self, kept: Manifest) -> None:
        """In place of `check_start` for a resumed run: take its estimates from what it has done so far."""
        done, self.rule = kept.latest, replace(self.rule, mean_max_rate=kept.pace)
        if self.rule.rejection_free and done.time:
            share = done.events / (self.space.size * done.time * kept.pace)
            self.rule = replace(self.rule, real_share=min(max(share, LEAST_SHARE), 1.0))

    def check_compiles(self, job: Job) -> None:
        if not is_built_in(self.workflow.model):
            compile_or_explain(job.kernel().compile, self.rule)

    def _timeline(self, resumed: ResumeState | None) -> Timeline:
        stops = tuple(sorted({*(resumed.stops if resumed else ()), self.workflow.until}))
        return self.workflow.output.timeline(stops, self.rule.dt)

    def check_size(self, resumed: ResumeState | None = None) -> None:
        """Refuse an impossible size, before any initial field is read."""
        self.domain.check_size(self.rule, self._timeline(resumed), self.policy.typical, resumed)

    def workload(
        self, cores: int, resumed: ResumeState | None = None, links: Links | None = None, worker_cores: int = 1
    ) -> Workload:
        delay = partial(self.policy.typical, links=links)
        return self.domain.workload(self.rule, self._timeline(resumed), cores, delay, resumed, worker_cores)

    @cached_property
    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The dataset's fixed coordinates, each with its dimensions."""
        workflow, taken = self.workflow, {*self._given, *self.rule.observables}
        found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        if workflow.output.probes:
            found[PROBE] = ((PROBE,), np.array(list(workflow.output.probes), TEXT))
        if len(self._sublattices) > 1:
            found[SUBLATTICE] = ((SUBLATTICE,), np.array(self._sublattices, TEXT))
        for name, labels in ((SPECIES, self.rule.species), (PROCESS, self.rule.counters)):
            found |= {name: ((name,), np.array(labels, TEXT))} if labels else {}
        dx = getattr(workflow.model, "dx", None) if workflow.lattice and self.rule.is_stencil else None
        if isinstance(dx, int | float) and 0 < dx < np.inf:
            for axis, size in zip(self.space.dims, self.space.shape, strict=True):
                if position_name(axis) not in taken and size <= _LONGEST_COORDINATE:
                    found[position_name(axis)] = ((axis,), multiples(np.arange(size), dx))
        return found

    def layout(self) -> Layout:
        """The arrays of a new store."""
        layout = Layout.of(self.rule, self.space.shape, self.space.dims)
        layout = layout.with_measurements(self.rule, self.workflow.output.measure is not None, len(self.probes))
        layout = layout.with_species(self.rule, self.workflow.output.measure is not None)
        for name, (dims, values) in self.coordinates.items():
            layout = layout.with_coordinate(name, dims, values)
        return self._with_seed(layout) if usage.draws(self.rule) else layout

    def _with_seed(self, layout: Layout) -> Layout:
        """Note the seed on each changing field, so that a run that starts from one of them can tell."""
        arrays = dict(layout.arrays)
        for field in self.rule.changing:
            array = arrays[field.name]
            arrays[field.name] = replace(array, attributes={**array.attributes, SEED: str(self.workflow.seed)})
        return replace(layout, arrays=arrays)

    def job(self, load: Workload, location: str, resumed: ResumeState | None = None) -> Job:
        layout = resumed.layout if resumed else self.layout()
        space, tiling, layout = self.domain.stored(load, layout, location)
        run = (load.timeline, self.workflow.seed, self.serial, load.window, self.recipes)
        return Job(self.rule, space, tiling, *run, location, layout, self.probes, near=self.near)
