"""Make recipes for initial values that differ between the sublattices of a crystal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridfas.errors import InputError, suggest
from gridfas.inputs.initial.recipes import TABLE_KEYS, Recipe, recipe_for
from gridfas.rules.rule import FieldSpec


@dataclass(frozen=True)
class BySublattice(Recipe):
    """A recipe that draws each sublattice's values by a recipe of its own.

    Attributes:
        parts: The recipe of each sublattice, in their order along the last axis.
    """

    parts: tuple[Recipe, ...] = ()

    @property
    def peak(self) -> float:
        """The largest magnitude to expect on any sublattice."""
        return max(part.peak for part in self.parts)

    def values(self, keys: np.ndarray) -> np.ndarray:
        """Draw a value for each node from its random key. The last axis of `keys` runs over the sublattices."""
        parts = self.parts[: keys.shape[-1]]
        drawn = [part.values(keys[..., sublattice]) for sublattice, part in enumerate(parts)]
        return np.stack(drawn, axis=-1)


def _is_by_sublattice(table: Mapping[str, object], sublattices: tuple[str, ...]) -> bool:
    """Tell whether a table's keys are meant as sublattices: one of them is, or none is a key such as `choice`."""
    if not sublattices or not table:
        return False
    names_a_sublattice = any(name in table for name in sublattices)
    return names_a_sublattice or table.keys().isdisjoint(TABLE_KEYS)


def _recipe_of_sublattice(field: FieldSpec, sublattice: str, given: object) -> Recipe:
    """Make the recipe for one sublattice. An error blames that sublattice's key."""
    field_key = f"initial.{field.name}"
    key = f"{field_key}.{sublattice}"
    try:
        recipe = recipe_for(field, given)
    except InputError as error:
        raise InputError(str(error).replace(field_key, key, 1)) from None
    if recipe is None:
        raise InputError(
            f"{key}: needs a number or a distribution. A file, an array or a function gives all sublattices "
            "at once, along its last axis."
        )
    return recipe


def recipe_on(sublattices: tuple[str, ...], field: FieldSpec, given: object) -> Recipe | None:
    """Make the recipe for an entry of `[initial]`, or return None if its values must be read from somewhere.

    Unlike in `recipe_for`, the entry may be a table by sublattice. Those that it leaves out get the field's default.
    """
    if not isinstance(given, Mapping) or not _is_by_sublattice(given, sublattices):
        return recipe_for(field, given)
    for name in given:
        if name not in sublattices:
            hint = suggest(str(name), [*sublattices, *TABLE_KEYS])
            raise InputError(f"initial.{field.name}.{name}: unknown sublattice or key. {hint}")
    parts = tuple(_recipe_of_sublattice(field, name, given.get(name, field.initial)) for name in sublattices)
    if len(parts) == 1:
        return parts[0]
    return BySublattice(field, kind="sublattices", numbers=(), parts=parts)
