"""The `Reactions` class: its keys, and how it becomes a rule once its lattice or graph is known."""

from collections.abc import Iterator
from types import FunctionType
from typing import ClassVar, Self, cast

import numpy as np
from pydantic import field_validator, model_validator

from gridfas.common.json_types import JsonTable
from gridfas.common.settings import KeyedError, shown
from gridfas.models.reactions import doubts
from gridfas.models.reactions.assembly import rule_parts
from gridfas.models.reactions.changes import ARROW
from gridfas.models.reactions.expressions import names_in
from gridfas.models.reactions.parameters import Parameters
from gridfas.models.reactions.processes import Process, Step, as_list, mistake, steps_of
from gridfas.models.reactions.tables import FACTS, IS_SECOND, STEP, Surroundings, Tables, make_tables
from gridfas.rules.base import EventModel, Field
from gridfas.rules.functions import attribute_names, blaming_the_user, detach
from gridfas.rules.members import members_of, names_reached, users_members

MAX_SPECIES = 256
MAX_PROCESSES = 5000
MAX_FUNCTIONS = 32
# A subclass may not define these, since they follow from the processes.
_WORKED_OUT = ("event", "rate", "max_rate", "wait", "write_reach", "state")


class Reactions(EventModel):
    """A model of species on the nodes, and of processes that change one node or two neighbours. It needs no rule.

    The dataset has each node's `state`, the `coverage` of each species, and the exact `count` of each process.

    Attributes:
        species: Their names. The first fills the lattice, unless `initial` says otherwise.
        parameters: Numbers by name, or arithmetic on other parameters.
        process: A dict for each process, with these keys:

            - `change`: such as `"* -> CO"` or `"O + CO -> * + *"`. With `<->` it runs both ways.
            - `rate`: a number, arithmetic on the parameters, or a function `(model, node)` or
              `(model, first, second)`. With `<->`, a list of two.
            - `name`: what it is counted as. By default, its change.
            - `on`: the sublattice of each of its nodes. By default, any.
            - `max_rate`, `reach`: for a function, the most that it gives, and how many steps from the process's
              nodes it reads (by default 1).

    Raises:
        InputError: If a key or a value is not allowed. The message names the process.

    Examples:
        >>> langmuir = gridfas.models.Reactions(
        ...     species=["*", "CO"],
        ...     parameters={"pressure": 0.5},
        ...     process=[{"name": "adsorb", "change": "* <-> CO", "rate": ["2 * pressure", 1]}],
        ... )
        >>> langmuir.species
        ('*', 'CO')
    """

    species: tuple[str, ...]
    parameters: JsonTable = {}  # noqa: RUF012 (pydantic copies it)
    process: tuple[Process, ...]

    state = Field(values=lambda model: range(len(model.species)), initial=0)
    default_method: ClassVar[str] = "rejection-free"

    @field_validator("process", mode="before")
    @classmethod
    def _check_processes(cls, given: object) -> object:
        """Refuse a `process` that is a single table, or a list that is empty or too long."""
        if isinstance(given, dict):
            raise ValueError(
                "must be a list of tables. In TOML, begin each with [[model.process]], in double brackets. "
                "To set or sweep a rate, make it a parameter"
            )
        if isinstance(given, list | tuple) and not 1 <= len(given) <= MAX_PROCESSES:
            raise ValueError(f"must have from 1 to {MAX_PROCESSES:,} processes, not {len(given):,}")
        return given

    @field_validator("species")
    @classmethod
    def _check_species(cls, species: tuple[str, ...]) -> tuple[str, ...]:
        """Refuse too few or too many species, and any name that could be misread in a change or an initial state."""
        if not 2 <= len(species) <= MAX_SPECIES:
            raise ValueError(f"must have from 2 to {MAX_SPECIES} names, not {len(species):,}. An empty node is one too")
        for name in species:
            is_one_word = name.split() == [name] and name.isprintable()
            if not is_one_word or ARROW.search(name) or name in ("+", "random"):
                raise ValueError(f"{shown(name)} cannot be a name. Use one word with no arrow, other than 'random'")
            is_number = name.isascii() and name.isdigit()
            if is_number and int(name[:9]) != species.index(name):
                raise ValueError(f"'{name}' would be taken for the species in place {name}. Give it a letter too")
            if species.count(name) > 1:
                raise ValueError(f"{shown(name)} is there twice")
        return species

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        """Check the processes against the species and the parameters, and refuse a subclass with a rule of its own."""
        functions = {step.function for step in self._steps() if step.function}
        if len(functions) > MAX_FUNCTIONS:
            raise KeyedError("process", f"has {len(functions)} rate functions, and the limit is {MAX_FUNCTIONS}")
        members = users_members(self)
        for name in _WORKED_OUT:
            if name in members:
                raise ValueError(f"{type(self).__name__} cannot define {name}, which follows from its processes")
        return self

    def _steps(self) -> list[Step]:
        """List the processes, each in one direction and with its rate worked out."""
        return steps_of(self.process, self.species, Parameters(self.parameters))

    def _rates(self) -> Iterator[object]:
        """Yield every `rate` and `max_rate`, as the user wrote it."""
        for process in self.process:
            yield from as_list(process.rate)
            yield from as_list(process.max_rate)

    def _read_by_code(self) -> set[str]:
        """Return the names of the attributes that the user's functions and methods may read."""
        candidates = (*self._rates(), *users_members(self).values())
        with blaming_the_user():
            unwrapped = [getattr(each, "py_func", each) for each in candidates]
            functions = {each for each in unwrapped if isinstance(each, FunctionType)}
            names: set[str] = set()
            for function in functions:
                names |= attribute_names(detach(function))
            return names


def _needs_only_first_species(step: Step) -> bool:
    """Tell whether a step can happen where all of its nodes hold the first species."""
    return all(species == 0 for species in step.before)


def starts_by_itself(model: Reactions) -> bool:
    """Tell whether anything can happen where every node holds the first species."""
    return any(_needs_only_first_species(step) for step in model._steps())


def has_functions(model: Reactions) -> bool:
    """Tell whether some rate is the user's code."""
    return any(map(callable, model._rates()))


def unused_parameters(model: Reactions) -> list[str]:
    """List the parameters that nothing mentions."""
    texts = (each for each in (*model._rates(), *model.parameters.values()) if isinstance(each, str))
    used = model._read_by_code()
    for text in texts:
        used |= names_in(text)
    return [name for name in model.parameters if name not in used]


def rate_warnings(model: Reactions, until: float, starts_empty: bool) -> list[str]:
    """List warnings about rates that can hardly be meant.

    There are three kinds, and only the first kind that has any is listed: absurd rates, absurd parameters that the
    user's code reads, and a run in which nothing would happen.

    Args:
        model: The model.
        until: The end of its run.
        starts_empty: Whether the first species is all that there is at the start.
    """
    parameters = Parameters(model.parameters)
    steps = model._steps()
    read_by_code = sorted(model._read_by_code() & parameters.values.keys())
    first_steps = steps
    if starts_empty:
        first_steps = [step for step in steps if _needs_only_first_species(step)]
    return (
        list(doubts.odd_rates(steps, parameters))
        or list(doubts.odd_parameters(read_by_code, parameters))
        or list(doubts.standstill(first_steps, parameters, until))
    )


def turned_processes(model: Reactions, surroundings: Surroundings) -> list[str]:
    """Name the processes whose rate function may read a bond that has been turned round, as `pairs` describes.

    Those are the processes on a pair that its second node may fire, and whose function names the bond's `shell` or
    `displacement`, or on a graph its `weight`.
    """
    steps = model._steps()
    facts = _tables(model, steps, surroundings).facts.reshape(-1, FACTS)
    turned_steps = np.unique(facts[facts[:, IS_SECOND] == 1, STEP])
    bond_attributes = {"weight"} if surroundings.neighbours is None else {"shell", "displacement"}
    names = []
    for number in turned_steps:
        step = steps[number]
        if step.function is not None:
            read = names_reached(members_of(model), attribute_names(detach(step.function)))
            if bond_attributes.intersection(read):
                names.append(step.name)
    return list(dict.fromkeys(names))


def counter_names(model: Reactions) -> tuple[str, ...]:
    """Return the names under which events are counted, in order of first use."""
    return tuple(dict.fromkeys(step.name for step in model._steps()))


def _tables(model: Reactions, steps: list[Step], surroundings: Surroundings) -> Tables:
    """Lay a model's steps out as tables. Raises KeyedError if one does not fit the surroundings."""
    places = []
    for step in steps:
        try:
            places.append(surroundings.places(step))
        except ValueError as error:
            raise mistake(step.place, model.process[step.place], error) from None
    try:
        return make_tables(steps, places, len(model.species), surroundings)
    except ValueError as error:
        raise KeyedError("process", f"{error}.") from None


def with_rule(model: Reactions, surroundings: Surroundings) -> Reactions:
    """Return a copy of the model that has a rule, and so can run on one lattice or graph like any event model.

    The copy's class is a new subclass. It has `rate` and `event` from the mixins in `rule`, the tables that those read,
    and an attribute for each parameter that the user's code reads.

    Raises:
        KeyedError: If a process does not fit the surroundings, or the name of such a parameter is taken.
    """
    steps = model._steps()
    tables = _tables(model, steps, surroundings)
    mixins, members = rule_parts(steps, tables, surroundings, counter_names(model))
    members["reach"] = max(model.reach, *(step.reach for step in steps))
    bases = (*mixins, type(model))

    values = Parameters(model.parameters).values
    for name in sorted(model._read_by_code() & values.keys()):
        is_inherited = name in type(model).model_fields or any(hasattr(base, name) for base in bases)
        if name in members or is_inherited:
            raise KeyedError(f"parameters.{name}", "a function cannot read it, since its name is taken. Rename it.")
        members[name] = values[name]

    members["__module__"] = __name__  # so that these members count as gridfas's, and not as the user's
    subclass = cast(type[Reactions], type(type(model).__name__, bases, members))
    return subclass.model_construct(**dict(model))
