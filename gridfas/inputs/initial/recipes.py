"""Initial values that any worker can compute from the seed: numbers and distributions."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gridfas.common.settings import shown
from gridfas.common.threads import side_by_side
from gridfas.errors import InputError, suggest
from gridfas.rules.compiled import draws
from gridfas.rules.rule import FieldSpec

_LISTED = 20  # a longer run of values is given by its ends
_CACHED_NODES = 2**15
TABLE_KEYS = {
    "choice": ("weights",),
    "uniform": (),
    "normal": (),
    "file": ("variable", "default"),
    "default": ("nodes",),
}


def first_invalid(field: FieldSpec, values: np.ndarray) -> tuple[tuple[int, ...], str] | None:
    """Return the place of the first value that `field` cannot hold, and the rule that it breaks."""
    if isinstance(field.values, range) and len(field.values) > _LISTED:
        (least, most), rule = field.ends, "a whole number from {} to {}".format(*field.ends)
        valid = (values >= least) & (values <= most) & (values == np.round(values))
    elif field.values:
        listed = shown(list(field.values)).strip("[]")
        valid, rule = np.isin(values, field.values), f"one of {listed}"
    elif field.dtype.kind == "f":
        valid, rule = np.abs(values) <= np.finfo(field.dtype).max, "a finite number"
    else:
        limits = np.iinfo(field.dtype)
        valid = (values >= limits.min) & (values <= limits.max) & (values == np.round(values))
        rule = f"a whole number from {limits.min} to {limits.max}"
    if np.all(valid):
        return None
    return tuple(map(int, np.unravel_index(np.argmin(valid), values.shape))), rule


def check_value(field: FieldSpec, value: Any, key: str) -> None:
    """Refuse a value that `field` cannot hold, blaming the workflow's `key`."""
    if not isinstance(value, numbers.Real):
        raise InputError(f"{key}: must be a number, not {shown(value)}")
    if broken := first_invalid(field, np.array([value], float)):
        raise InputError(f"{key}: {field.name} must be {broken[1]}, not {value:g}")


@dataclass(frozen=True)
class Recipe:
    """A distribution from which each node draws its first value.

    `kind` is "choice" (of `numbers`, by `weights`), "whole" (least, most), "uniform" (low, high) or "normal" (mean,
    spread).
    """

    field: FieldSpec
    kind: str
    numbers: tuple[float, ...]
    weights: tuple[float, ...] = (1.0,)

    @property
    def peak(self) -> float:
        """The largest magnitude to expect."""
        return abs(self.numbers[0]) + 6 * self.numbers[1] if self.kind == "normal" else max(map(abs, self.numbers))

    def values(self, keys: np.ndarray) -> np.ndarray:
        """Draw a value for each node, from its random key."""
        name, dtype = self.field.name, self.field.dtype
        if self.kind == "normal":
            return (self.numbers[0] + self.numbers[1] * draws.initial_normals(keys, name)).astype(dtype)
        if len(self.numbers) == 1:
            return np.full(keys.shape, self.numbers[0], dtype)
        uniforms = draws.initial_uniforms(keys, name)
        if self.kind == "uniform":
            return (self.numbers[0] + (self.numbers[1] - self.numbers[0]) * uniforms).astype(dtype)
        if self.kind == "whole":  # as a choice with equal weights would give, whose steps are rounded
            count = self.numbers[1] - self.numbers[0] + 1
            picks = np.floor(uniforms * count)
            return (self.numbers[0] + picks + ((picks + 1) / count <= uniforms) - (picks / count > uniforms)).astype(
                dtype
            )
        steps = np.cumsum(self.weights)
        edges, choices = steps[:-1] / steps[-1], np.array(self.numbers, dtype)
        if len(edges) > _LISTED:
            return choices[np.searchsorted(edges, uniforms, "right")]
        return choices.take(sum((uniforms >= edge).view(np.uint8) for edge in edges))  # a search would mispredict


def drawn_state(recipes: Mapping[str, Recipe], seed: int, ids: np.ndarray, threads: int = 1) -> dict[str, np.ndarray]:
    """The initial values of the nodes with these ids. A few rows are drawn at a time, to stay in the cache."""
    state = {name: np.empty(ids.shape, recipe.field.dtype) for name, recipe in recipes.items()}
    rows = max(_CACHED_NODES * len(ids) // ids.size, 1)

    def draw(firsts: np.ndarray) -> None:
        for first in firsts:
            keys = draws.node_keys(seed, ids[first : first + rows])
            for name, recipe in recipes.items():
                state[name][first : first + rows] = recipe.values(keys)

    blocks = np.arange(0, len(ids) if recipes else 0, rows)
    side_by_side([partial(draw, firsts) for firsts in np.array_split(blocks, threads)], threads)
    return state


def _numbers(value: Any, key: str) -> tuple[float, ...]:
    listed = isinstance(value, list | tuple | range) and len(value) > 0
    if not listed or not all(isinstance(each, numbers.Real) and math.isfinite(each) for each in value):
        raise InputError(f"{key}: must be a list of finite numbers, not {shown(value)}")
    return tuple(value)


def table_kind(table: Mapping[str, Any], key: str) -> str:
    """Return the key that says what kind of entry this table is, and refuse keys that do not go with it."""
    kind = next((kind for kind in TABLE_KEYS if kind in table), None)
    if kind is None and "nodes" in table:
        raise InputError(
            f"{key}: needs a default for the other nodes, as in {{ default = 0, nodes = {{ alice = 1 }} }}"
        )
    for name in table:
        if name not in (valid := (kind, *TABLE_KEYS[kind]) if kind else TABLE_KEYS):
            raise InputError(f"{key}.{name}: unknown key. {suggest(str(name), valid)}")
    if kind is None:
        raise InputError(f"{key}: needs one of the keys {', '.join(TABLE_KEYS)}")
    return kind


def recipe_for(field: FieldSpec, given: Any) -> Recipe | None:
    """Make the recipe for an entry of `[initial]`, or return None if its values must be read from somewhere."""
    key = f"initial.{field.name}"
    if isinstance(given, numbers.Real):
        check_value(field, given, key)
        return Recipe(field, "choice", (given,))  # type: ignore[arg-type]
    if isinstance(given, str) and given == "random":
        if not field.values and field.dtype.kind != "f":
            raise InputError(f'{key}: "random" needs a field with declared values. Use {{ choice = [...] }}.')
        if isinstance(field.values, range) and len(field.values) > _LISTED:
            return Recipe(field, "whole", field.ends)
        given = {"choice": field.values} if field.values else {"uniform": (0.0, 1.0)}
    if not isinstance(given, Mapping) or (kind := table_kind(given, key)) in ("file", "default"):
        return None
    values = _numbers(given[kind], f"{key}.{kind}")
    if kind == "choice":
        weights = _numbers(given.get("weights", [1] * len(values)), f"{key}.weights")
        if len(weights) != len(values) or min(weights) < 0 or not sum(weights):
            raise InputError(f"{key}.weights: needs one weight for each choice, none negative and not all 0")
        for value in values:
            check_value(field, value, f"{key}.choice")
        return Recipe(field, kind, values, weights)
    if field.dtype.kind != "f" or field.values:
        raise InputError(f"{key}: {field.name} holds whole numbers, so use {{ choice = [...] }}, not {kind}")
    if len(values) != 2 or values[1] < (values[0] if kind == "uniform" else 0):
        form = "[low, high]" if kind == "uniform" else "[mean, standard deviation]"
        raise InputError(f"{key}.{kind}: must be {form}, not {list(values)}")
    return Recipe(field, kind, values)
