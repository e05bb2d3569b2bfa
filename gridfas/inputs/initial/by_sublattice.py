"""Initial values that differ between the sublattices of a crystal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridfas.errors import InputError, suggest
from gridfas.inputs.initial.recipes import TABLE_KEYS, Recipe, recipe_for
from gridfas.rules.rule import FieldSpec


@dataclass(frozen=True)
class BySublattice(Recipe):
    """A recipe for each place along the last axis."""

    parts: tuple[Recipe, ...] = ()

    @property
    def peak(self) -> float:
        return max(part.peak for part in self.parts)

    def values(self, keys: np.ndarray) -> np.ndarray:
        return np.stack([part.values(keys[..., at]) for at, part in enumerate(self.parts[: keys.shape[-1]])], axis=-1)


def recipe_on(sublattices: tuple[str, ...], field: FieldSpec, given: object) -> Recipe | None:
    """As `recipe_for`, but the entry may also be a table by sublattice. Those that it leaves out get the default."""
    if not (sublattices and isinstance(given, Mapping) and given):
        return recipe_for(field, given)
    if given.keys().isdisjoint(sublattices) and not given.keys().isdisjoint(TABLE_KEYS):
        return recipe_for(field, given)
    key, parts = f"initial.{field.name}", []
    for name in (name for name in given if name not in sublattices):
        raise InputError(f"{key}.{name}: unknown sublattice or key. {suggest(str(name), [*sublattices, *TABLE_KEYS])}")
    for name in sublattices:
        try:
            part = recipe_for(field, given.get(name, field.initial))
        except InputError as error:
            raise InputError(str(error).replace(key, f"{key}.{name}", 1)) from None
        if part is None:
            raise InputError(
                f"{key}.{name}: needs a number or a distribution. A file, an array or a function gives all sublattices "
                "at once, along its last axis."
            )
        parts.append(part)
    return parts[0] if len(parts) == 1 else BySublattice(field, "sublattices", (), parts=tuple(parts))
