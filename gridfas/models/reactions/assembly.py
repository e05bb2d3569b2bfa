"""Choose the mixins of `rule` that a model's tables need, and gather the constants that those mixins read."""

from collections import defaultdict
from collections.abc import Sequence
from types import FunctionType
from typing import NamedTuple

import numpy as np

from gridfas.models.reactions import rule
from gridfas.models.reactions.processes import Step
from gridfas.models.reactions.tables import Surroundings, Tables, lattice_bounds


class RuleParts(NamedTuple):
    """What a subclass of `Reactions` needs in order to have a rule.

    Attributes:
        mixins: The classes that it must derive from, before the model's own.
        members: The attributes that it must define.
    """

    mixins: list[type]
    members: dict[str, object]


def _changes_two_nodes(step: Step) -> bool:
    """Tell whether a step is on a pair, and changes both of its nodes."""
    changed = [old for old, new in zip(step.before, step.after, strict=True) if old != new]
    return len(changed) == 2


def _table_members(steps: Sequence[Step], tables: Tables, species: int, counters: Sequence[str]) -> dict[str, object]:
    """Return the attributes that `TableRule` reads."""
    kinds, row_length = tables.totals.shape
    counter_numbers = {name: number for number, name in enumerate(counters)}
    return {
        "write_reach": 1 if any(map(_changes_two_nodes, steps)) else 0,
        "species_count": species,
        "row_length": row_length,
        "beyond_wall": kinds,
        "has_bonds": tables.totals[:, 1:].any(axis=1),
        "entry_totals": tables.totals.ravel(),
        "entry_starts": tables.starts,
        "channel_rates": tables.rates,
        "channel_facts": tables.facts,
        "step_counters": np.array([counter_numbers[step.name] for step in steps], np.int32),
    }


def _function_members(steps: Sequence[Step], tables: Tables) -> dict[str, object]:
    """Return the attributes that `WithFunctions` reads, with each of the user's rate functions as a method.

    A method is named after the numbers of its steps, so that a digest sees which they are. Stores keep that digest, so
    the form of the name may not change.
    """
    steps_by_function: dict[tuple[FunctionType, int], list[int]] = defaultdict(list)
    for number, step in enumerate(steps):
        if step.function:
            steps_by_function[step.function, len(step.before)].append(number)

    members: dict[str, object] = {}
    methods: list[rule.RateMethod] = []
    step_functions = np.full(len(steps), -1, np.int32)
    for (function, nodes), numbers in steps_by_function.items():
        name = "rate_of_" + "_".join(map(str, numbers))
        processes = dict.fromkeys(steps[number].name for number in numbers)
        title = "the function of process " + " or ".join(processes)
        members[name] = function
        step_functions[numbers] = len(methods)
        methods.append(rule.RateMethod(name, nodes, title))
    return members | {
        "call_function": rule.function_caller(methods),
        "channel_shares": tables.shares,
        "step_functions": step_functions,
        "step_rates": np.array([step.rate for step in steps]),
    }


def rule_parts(steps: Sequence[Step], tables: Tables, surroundings: Surroundings, counters: Sequence[str]) -> RuleParts:
    """Return the mixins and attributes of the rule that runs `tables`. `counters` are the names that count events."""
    species = len(tables.totals) // surroundings.count
    mixins: list[type] = []
    members = _table_members(steps, tables, species, counters)

    if surroundings.neighbours is None:
        mixins.append(rule.OnGraphs)
        members["bond_bounds"] = tables.totals[:, 1:].max(axis=1)
    else:
        bounds = lattice_bounds(tables.totals, surroundings.neighbours)
        if len(bounds) > 1:
            mixins.append(rule.OnSublattices)
            members["sublattice_bounds"] = bounds
        else:
            members["max_rate"] = float(bounds[0])
    if surroundings.has_reservoir:
        mixins.append(rule.BesideReservoirs)
    if any(step.function for step in steps):
        mixins.append(rule.WithFunctions)
        members |= _function_members(steps, tables)
    return RuleParts([*mixins, rule.TableRule], members)
