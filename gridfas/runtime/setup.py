"""From a workflow to a job, with every check that needs no cluster."""

from dataclasses import dataclass
from functools import cached_property

from gridfas.errors import InputError
from gridfas.initial.recipes import Recipe, check_value, recipe_for
from gridfas.initial.sources import Source, source_for
from gridfas.models.rule import make_rule
from gridfas.runtime import sizing
from gridfas.runtime.costs import Workload
from gridfas.runtime.driver import Conditions
from gridfas.runtime.job import Job
from gridfas.runtime.policies import Policy
from gridfas.store.layout import Layout
from gridfas.timeline import Timeline
from gridfas.workflow import Workflow


@dataclass(frozen=True)
class Past:
    """What a resumed run keeps."""

    stops: tuple[float, ...]
    counts: tuple[int, ...]
    layout: Layout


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
