"""Warn of a field that a fixed wall sets although the user seems not to have meant it to."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.walls import UNKNOWN_FIELDS, Wall
from gridfas.inputs.initial.recipes import Recipe
from gridfas.rules.rule import Rule
from gridfas.rules.trial import Trial
from gridfas.workflow.lattice import Lattice

log = logging.getLogger("gridfas")


def _is_everywhere(recipe: Recipe | None, value: float) -> bool:
    """Tell whether an initial state gives every node this one value."""
    return recipe is not None and recipe.kind == "choice" and set(recipe.numbers) == {value}


def _all_walls(grid: Grid) -> Iterator[Wall]:
    """Yield a lattice's walls, axis by axis."""
    for pair in grid.walls:
        yield from pair or ()


def _set_in_passing(
    lattice: Lattice, grid: Grid, rule: Rule, recipes: Mapping[str, Recipe]
) -> Iterator[tuple[Wall, str]]:
    """Yield each fixed wall with the name of each field that it sets without being meant to.

    A table is meant for the fields that it names, and a bare number for those that change.
    """
    written = lattice.grid(UNKNOWN_FIELDS)  # without the model's fields, a bare number goes by the name ""
    for wall, as_written in zip(_all_walls(grid), _all_walls(written), strict=True):
        if not wall.is_reservoir:
            continue
        meant = {name for name, _ in as_written.values if name}
        if not meant:
            meant = {field.name for field in rule.changing}
        for field in rule.fields:
            changes_nothing = field.constant and _is_everywhere(recipes.get(field.name), wall.value_of(field.name))
            if field.name not in meant and not changes_nothing:
                yield wall, field.name


def _read_beyond_walls(trials: Iterable[Trial], until: float) -> set[tuple[Wall, str]]:
    """Run the trials, and return each wall with each field that the rule reads beyond it."""
    read: set[tuple[Wall, str]] = set()
    for trial in trials:
        with suppress(InputError):  # these states may be made up, so a fault in them may never arise
            trial.run(until)
        read |= trial.read_beyond
    return read


def warn_of_unnamed_fields(
    lattice: Lattice, rule: Rule, recipes: Mapping[str, Recipe], trials: Iterable[Trial], until: float
) -> None:
    """Warn if the rule reads a field beyond a fixed wall that was given no value for it.

    The `trials` must between them touch every wall. They are made and run only if some field is in doubt.
    """
    grid = lattice.grid([field.name for field in rule.fields])
    suspects = list(_set_in_passing(lattice, grid, rule, recipes))
    if not suspects:
        return
    read = _read_beyond_walls(trials, until)
    found = [suspect for suspect in suspects if suspect in read]
    if not found:
        return
    settings = dict.fromkeys(f"{name} to {wall.value_of(name):g}" for wall, name in found)
    unnamed = {name for _, name in found}
    to_name = [field.name for field in rule.fields if field.name in unnamed or not field.constant]
    log.warning(
        "lattice.boundary: a fixed wall sets every field, so it sets %s, which the rule reads beyond the wall. "
        "Give each its value there by name, as in { fixed = { %s } }.",
        " and ".join(settings),
        ", ".join(f"{name} = …" for name in to_name),
    )
