"""From a workflow to a job, with every check that needs no cluster."""

from dataclasses import dataclass, replace
from decimal import ROUND_DOWN, Context
from functools import cached_property

import numpy as np

from gridfas.errors import InputError
from gridfas.geometry.boxes import Box
from gridfas.initial.recipes import Recipe, check_value, recipe_for
from gridfas.initial.sources import Source, source_for
from gridfas.kernels import draws
from gridfas.kernels.diagnosis import compile_or_explain
from gridfas.models.base import StencilModel
from gridfas.models.code import blaming_the_user
from gridfas.models.loading import BUILT_IN
from gridfas.models.rule import make_rule
from gridfas.models.trial import Trial
from gridfas.runtime import sizing
from gridfas.runtime.costs import Workload
from gridfas.runtime.driver import Conditions
from gridfas.runtime.job import Job
from gridfas.runtime.policies import Policy
from gridfas.store.layout import Layout
from gridfas.timeline import Timeline
from gridfas.workflow import Workflow

_TRIAL_SIDE = 6


@dataclass(frozen=True)
class Past:
    """What a resumed run keeps."""

    stops: tuple[float, ...]
    counts: tuple[int, ...]
    layout: Layout


def _check_stable(model: StencilModel, degree: float, peaks: dict[str, float]) -> None:
    with blaming_the_user():
        limit = float(model.largest_stable_dt(degree, peaks))
    if model.dt > limit * (1 + 1e-12):
        shown = Context(prec=6, rounding=ROUND_DOWN).create_decimal(repr(limit * (1 + 1e-13))).normalize()
        raise InputError(f"model.dt: {model.dt:g} is unstable here. The largest stable dt is {float(shown):g}.")


class Setup:
    def __init__(self, workflow: Workflow) -> None:
        self.workflow, self.rule = workflow, make_rule(workflow.model)
        try:
            self.space = workflow.lattice.grid([field.name for field in self.rule.fields])
        except ValueError as error:
            raise InputError(f"lattice.boundary: {error}") from None
        self._check_walls()
        self._given = {field.name: workflow.initial.get(field.name, field.initial) for field in self.rule.fields}
        recipes = {field.name: recipe_for(field, self._given[field.name]) for field in self.rule.fields}
        self.recipes: dict[str, Recipe] = {name: recipe for name, recipe in recipes.items() if recipe}
        self.wished_counts = sizing.wished_counts(self.rule, self.space, workflow.schedule)
        self.policy = Policy(workflow.latency, workflow.seed)
        self.conditions = Conditions(self.policy.delay, workflow.latency.sites, workflow.schedule.scheme == "barrier")
        if workflow.schedule.scheme == "conservative" and self.rule.write_reach:
            raise InputError(
                'schedule.scheme: "conservative" cannot run a model whose events change their neighbours, since a '
                'tile holds only a copy of those across a cut. Use "fas" or "barrier".'
            )

    def _check_walls(self) -> None:
        for wall in (wall for pair in self.space.walls if pair for wall in pair if wall.kind == "fixed"):
            for field in self.rule.changing:
                check_value(field, dict(wall.values).get(field.name, 0), "lattice.boundary (give { fixed = … })")

    @property
    def is_built_in(self) -> bool:
        return type(self.workflow.model) in BUILT_IN.values()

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
        return [source_for(field, self._given[field.name], self.space) for field in fields]

    def _trial(self) -> Trial:
        corner = Box((0,) * self.space.ndim, tuple(min(size, _TRIAL_SIDE) for size in self.space.shape))
        keys = draws.node_keys(self.workflow.seed, self.space.node_ids(corner))
        state = {name: recipe.values(keys) for name, recipe in self.recipes.items()}
        state |= {source.field.name: source.read(corner) for source in self.sources}
        return Trial(self.workflow.model, self.rule, corner.shape, state)

    def measured_pace(self) -> float:
        return self._trial().pace() if "max_rate" in self.rule.functions else self.rule.pace

    def check_start(self) -> None:
        """Read all of the initial state, and try the model on it. A resumed run has passed this."""
        layout = Layout.of(self.rule, self.space.shape, self.space.dims)
        peaks = {name: recipe.peak for name, recipe in self.recipes.items()}
        for source in self.sources:
            boxes = map(layout.box, layout.chunks())
            peaks[source.field.name] = max(float(np.abs(source.read(box), dtype=float).max()) for box in boxes)
        for name, value in (pair for walls in self.space.walls for wall in walls or () for pair in wall.values):
            peaks[name] = max(peaks[name], abs(value))
        if isinstance(model := self.workflow.model, StencilModel):
            _check_stable(model, 2 * max(sum(size > 1 for size in self.space.shape), 1), peaks)
        if not self.is_built_in:
            self._trial().run()
        self.rule = replace(self.rule, pace=self.measured_pace())

    def check_compiles(self, job: Job) -> None:
        if not self.is_built_in:
            compile_or_explain(job.kernel().compile, self.rule)

    def workload(self, cores: int, past: Past | None = None) -> Workload:
        workflow = self.workflow
        stops = tuple(sorted({*(past.stops if past else ()), workflow.until}))
        timeline = Timeline(workflow.output.every, stops, self.rule.dt)
        counts = (past.counts if past else self.wished_counts) or sizing.default_counts(
            self.rule, self.space, timeline, cores, self.policy.typical
        )
        load = sizing.workload_of(self.rule, self.space, timeline, workflow.schedule, counts)
        sizing.check_limits(load, self.serial)
        return load

    def job(self, load: Workload, location: str, past: Past | None = None) -> Job:
        layout = past.layout if past else Layout.of(self.rule, self.space.shape, self.space.dims)
        seed = self.workflow.seed
        return Job(
            self.rule,
            self.space,
            load.tiling,
            load.timeline,
            seed,
            self.serial,
            load.window,
            self.recipes,
            location,
            layout,
        )
