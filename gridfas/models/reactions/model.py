"""The `Reactions` class: its keys, and how it becomes a rule once its lattice or graph is known."""

from collections import defaultdict
from collections.abc import Iterator
from types import FunctionType
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import field_validator, model_validator

from gridfas.common.settings import KeyedError, shown
from gridfas.models.reactions import doubts, rule
from gridfas.models.reactions.changes import ARROW
from gridfas.models.reactions.expressions import names_in
from gridfas.models.reactions.processes import Parameters, Process, Step, mistake, steps_of
from gridfas.models.reactions.tables import FACTS, IS_SECOND, STEP, Surroundings, Tables, lattice_bounds, make_tables
from gridfas.rules.base import EventModel, Field
from gridfas.rules.functions import attribute_names, blaming_the_user, detach
from gridfas.rules.members import members_of, names_reached, users_members

MAX_SPECIES, MAX_PROCESSES, MAX_FUNCTIONS = 256, 5000, 32
_WORKED_OUT = ("event", "rate", "max_rate", "wait", "write_reach", "state")


class Reactions(EventModel):
    """Species on the nodes, and processes that change one node or two neighbours. It needs no rule.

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
    parameters: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)
    process: tuple[Process, ...]

    state = Field(values=lambda model: range(len(model.species)), initial=0)
    default_method: ClassVar[Any] = "rejection-free"

    @field_validator("process", mode="before")
    @classmethod
    def _check_processes(cls, given: object) -> object:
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
        if not 2 <= len(species) <= MAX_SPECIES:
            raise ValueError(f"must have from 2 to {MAX_SPECIES} names, not {len(species):,}. An empty node is one too")
        for name in species:
            if name.split() != [name] or not name.isprintable() or ARROW.search(name) or name in ("+", "random"):
                raise ValueError(f"{shown(name)} cannot be a name. Use one word with no arrow, other than 'random'")
            if name.isascii() and name.isdigit() and int(name[:9]) != species.index(name):
                raise ValueError(f"'{name}' would be taken for the species in place {name}. Give it a letter too")
            if species.count(name) > 1:
                raise ValueError(f"{shown(name)} is there twice")
        return species

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if len(functions := {step.function for step in self._steps()} - {None}) > MAX_FUNCTIONS:
            raise KeyedError("process", f"has {len(functions)} rate functions, and the limit is {MAX_FUNCTIONS}")
        if taken := next((name for name in _WORKED_OUT if name in users_members(self)), None):
            raise ValueError(f"{type(self).__name__} cannot define {taken}, which follows from its processes")
        return self

    def _steps(self) -> list[Step]:
        return steps_of(self.process, self.species, Parameters(self.parameters))

    def _rates(self) -> Iterator[object]:
        for given in (each for process in self.process for each in (process.rate, process.max_rate)):
            yield from given if isinstance(given, list | tuple) else [given]

    def _read_by_code(self) -> set[str]:
        """The attributes that the user's functions and methods may read."""
        code = (getattr(each, "py_func", each) for each in (*self._rates(), *users_members(self).values()))
        with blaming_the_user():
            functions = {each for each in code if isinstance(each, FunctionType)}
            return {name for each in functions for name in attribute_names(detach(each))}


def starts_by_itself(model: Reactions) -> bool:
    """Whether anything can happen where every node holds the first species."""
    return any(not any(step.before) for step in model._steps())


def has_functions(model: Reactions) -> bool:
    """Whether some rate is the user's code."""
    return any(map(callable, model._rates()))


def unused_parameters(model: Reactions) -> list[str]:
    """The parameters that nothing mentions."""
    texts = (each for each in (*model._rates(), *model.parameters.values()) if isinstance(each, str))
    used = model._read_by_code().union(*map(names_in, texts))
    return [name for name in model.parameters if name not in used]


def rate_warnings(model: Reactions, until: float, starts_empty: bool) -> list[str]:
    """List a warning for each rate that can hardly be meant.

    Args:
        model: The model.
        until: The end of its run.
        starts_empty: Whether the first species is all that there is at the start.
    """
    parameters = Parameters(model.parameters)
    steps = model._steps()
    read_by_code = sorted(model._read_by_code() & parameters.values.keys())
    first_steps = [step for step in steps if not (starts_empty and any(step.before))]
    return (
        list(doubts.odd_rates(steps, parameters))
        or list(doubts.odd_parameters(read_by_code, parameters))
        or list(doubts.standstill(first_steps, parameters, until))
    )


def turned_processes(model: Reactions, surroundings: Surroundings) -> list[str]:
    """Name the processes that are worked out at their second node, by a function that may read their bond."""
    steps = model._steps()
    facts = _tables(model, steps, surroundings).facts.reshape(-1, FACTS)
    of_bond = {"weight"} if surroundings.neighbours is None else {"shell", "displacement"}
    names = []
    for number in np.unique(facts[facts[:, IS_SECOND] == 1, STEP]):
        step = steps[number]
        if step.function is not None:
            read = names_reached(members_of(model), attribute_names(detach(step.function)))
            if of_bond.intersection(read):
                names.append(step.name)
    return list(dict.fromkeys(names))


def counter_names(model: Reactions) -> tuple[str, ...]:
    """The names under which events are counted, in order of first use."""
    return tuple(dict.fromkeys(step.name for step in model._steps()))


def _function_members(steps: list[Step], tables: Tables) -> dict[str, Any]:
    """What `WithFunctions` reads. A method is named after its steps, so that a digest sees which they are."""
    users: dict[tuple[FunctionType, int], list[int]] = defaultdict(list)
    for number, step in enumerate(steps):
        if step.function:
            users[step.function, len(step.before)].append(number)
    members: dict[str, Any] = {}
    methods, chosen = {}, np.full(len(steps), -1, np.int32)
    for place, ((function, nodes), numbers) in enumerate(users.items()):
        method, names = f"rate_of_{'_'.join(map(str, numbers))}", dict.fromkeys(steps[n].name for n in numbers)
        members[method], chosen[numbers] = function, place
        methods[method] = nodes, f"the function of process {' or '.join(names)}"
    return members | {
        "call_function": rule.function_caller(methods),
        "channel_shares": tables.shares,
        "step_functions": chosen,
        "step_rates": np.array([step.rate for step in steps]),
    }


def _tables(model: Reactions, steps: list[Step], surroundings: Surroundings) -> Tables:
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
    """The same model as one that a user could have written: with a rule, its tables, and its parameters by name.

    Raises:
        KeyedError: If a process does not fit the surroundings.
    """
    steps, counters = model._steps(), {name: number for number, name in enumerate(counter_names(model))}
    tables, mixins = _tables(model, steps, surroundings), list[type]()
    changes_both = (len(step.before) == 2 and np.not_equal(step.before, step.after).all() for step in steps)
    members: dict[str, Any] = {
        "reach": max(model.reach, *(step.reach for step in steps)),
        "write_reach": int(any(changes_both)),
        "species_count": len(model.species),
        "row_length": tables.totals.shape[1],
        "beyond_wall": len(tables.totals),
        "has_bonds": tables.totals[:, 1:].any(axis=1),
        "entry_totals": tables.totals.ravel(),
        "entry_starts": tables.starts,
        "channel_rates": tables.rates,
        "channel_facts": tables.facts,
        "step_counters": np.array([counters[step.name] for step in steps], np.int32),
    }
    if surroundings.neighbours is None:
        mixins.append(rule.OnGraphs)
        members["bond_bounds"] = tables.totals[:, 1:].max(axis=1)
    elif len(bounds := lattice_bounds(tables.totals, surroundings.neighbours)) > 1:
        mixins.append(rule.OnSublattices)
        members["sublattice_bounds"] = bounds
    else:
        members["max_rate"] = float(bounds[0])
    if surroundings.has_reservoir:
        mixins.append(rule.BesideReservoirs)
    if has_functions(model):
        mixins.append(rule.WithFunctions)
        members |= _function_members(steps, tables)
    bases, values = (*mixins, rule.TableRule, type(model)), Parameters(model.parameters).values
    for name in sorted(model._read_by_code() & values.keys()):
        if name in members or name in type(model).model_fields or any(hasattr(base, name) for base in bases):
            raise KeyedError(f"parameters.{name}", "a function cannot read it, since its name is taken. Rename it.")
        members[name] = values[name]
    ruled: Any = type(type(model).__name__, bases, members | {"__module__": __name__})
    return ruled.model_construct(**dict(model))
