"""Make recipes: initial values that any worker can compute from the seed, which are numbers and distributions."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np

from gridfas.common.settings import shown
from gridfas.common.threads import side_by_side
from gridfas.errors import InputError, suggest
from gridfas.rules.compiled import draws
from gridfas.rules.rule import FieldSpec

_LISTED = 20  # a longer run of values is given by its ends
_CACHED_NODES = 2**15
# The keys that say what kind of entry a table is, each with the other keys that may go with it.
TABLE_KEYS = {
    "choice": ("weights",),
    "uniform": (),
    "normal": (),
    "file": ("variable", "default"),
    "default": ("nodes",),
}


class InvalidValue(NamedTuple):
    """A value that a field cannot hold."""

    position: tuple[int, ...]  # its index in the array
    requirement: str  # what it must be, such as "a finite number"


def _is_real(value: object) -> TypeGuard[float]:
    """Tell whether a value is a real number, of Python or of NumPy."""
    return isinstance(value, numbers.Real)


def _has_long_range(field: FieldSpec) -> bool:
    """Tell whether a field's declared values are a run of whole numbers that is too long to list."""
    return isinstance(field.values, range) and len(field.values) > _LISTED


def _whole_between(values: np.ndarray, least: int, most: int) -> tuple[np.ndarray, str]:
    """Return which values are whole numbers from `least` to `most`, and that requirement in words."""
    is_valid = (values >= least) & (values <= most) & (values == np.round(values))
    return is_valid, f"a whole number from {least} to {most}"


def _validity(field: FieldSpec, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Return which values a field can hold, and its requirement in words."""
    if _has_long_range(field):
        least, most = field.ends
        return _whole_between(values, least, most)
    if field.values:
        listed = shown(list(field.values)).strip("[]")
        return np.isin(values, field.values), f"one of {listed}"
    if field.dtype.kind == "f":
        return np.abs(values) <= np.finfo(field.dtype).max, "a finite number"
    limits = np.iinfo(field.dtype)
    return _whole_between(values, limits.min, limits.max)


def first_invalid(field: FieldSpec, values: np.ndarray) -> InvalidValue | None:
    """Find the first value that `field` cannot hold, or return None if it can hold them all."""
    is_valid, requirement = _validity(field, values)
    if np.all(is_valid):
        return None
    position = np.unravel_index(np.argmin(is_valid), values.shape)
    return InvalidValue(tuple(map(int, position)), requirement)


def check_value(field: FieldSpec, value: object, key: str) -> None:
    """Refuse a value that `field` cannot hold, blaming the workflow's `key`."""
    if not _is_real(value):
        raise InputError(f"{key}: must be a number, not {shown(value)}")
    if invalid := first_invalid(field, np.array([value], float)):
        raise InputError(f"{key}: {field.name} must be {invalid.requirement}, not {value:g}")


@dataclass(frozen=True)
class Recipe:
    """A distribution from which each node draws its first value.

    Attributes:
        field: The field that the values are for.
        kind: "choice", "whole", "uniform" or "normal". A constant is a choice of one.
        numbers: The values to choose from; or the least and the greatest whole number; or the low and the high end;
            or the mean and the standard deviation.
        weights: For a choice, the relative chance of each value.
    """

    field: FieldSpec
    kind: str
    numbers: tuple[float, ...]
    weights: tuple[float, ...] = (1.0,)

    @property
    def peak(self) -> float:
        """The largest magnitude to expect."""
        if self.kind == "normal":
            mean, deviation = self.numbers
            return abs(mean) + 6 * deviation
        return max(map(abs, self.numbers))

    def values(self, keys: np.ndarray) -> np.ndarray:
        """Draw a value for each node, from its random key."""
        dtype = self.field.dtype
        if self.kind == "normal":
            mean, deviation = self.numbers
            normals = draws.initial_normals(keys, self.field.name)
            return (mean + deviation * normals).astype(dtype)
        if len(self.numbers) == 1:
            return np.full(keys.shape, self.numbers[0], dtype)
        uniforms = draws.initial_uniforms(keys, self.field.name)
        if self.kind == "uniform":
            low, high = self.numbers
            return (low + (high - low) * uniforms).astype(dtype)
        if self.kind == "whole":
            return self._whole_numbers(uniforms).astype(dtype)
        return self._choices(uniforms)

    def _whole_numbers(self, uniforms: np.ndarray) -> np.ndarray:
        """Turn numbers between 0 and 1 into whole numbers, exactly as a choice with equal weights would."""
        least, most = self.numbers
        count = most - least + 1
        picks = np.floor(uniforms * count)
        # A choice compares with the thresholds k / count, which are rounded. So a pick may be off by one, and adding
        # or subtracting a mask moves just those.
        is_too_low = (picks + 1) / count <= uniforms
        is_too_high = picks / count > uniforms
        return least + picks + is_too_low - is_too_high

    def _choices(self, uniforms: np.ndarray) -> np.ndarray:
        """Turn numbers between 0 and 1 into choices, each of which has a share of that range by its weight."""
        cumulative = np.cumsum(self.weights)
        thresholds = cumulative[:-1] / cumulative[-1]
        choices = np.array(self.numbers, self.field.dtype)
        if len(thresholds) > _LISTED:
            return choices[np.searchsorted(thresholds, uniforms, "right")]
        # With few thresholds, counting those that were passed beats a search, whose branches would be mispredicted.
        passed = sum((uniforms >= threshold).view(np.uint8) for threshold in thresholds)
        return choices.take(passed)


def drawn_state(recipes: Mapping[str, Recipe], seed: int, ids: np.ndarray, threads: int = 1) -> dict[str, np.ndarray]:
    """Draw each field's initial values for the nodes with these ids, a few rows at a time to stay in the cache."""
    if not recipes:
        return {}
    state = {name: np.empty(ids.shape, recipe.field.dtype) for name, recipe in recipes.items()}
    rows_per_block = max(_CACHED_NODES * len(ids) // ids.size, 1)

    def draw_blocks(starts: np.ndarray) -> None:
        """Fill in the blocks that begin at these rows."""
        for start in starts:
            block = slice(start, start + rows_per_block)
            keys = draws.node_keys(seed, ids[block])
            for name, recipe in recipes.items():
                state[name][block] = recipe.values(keys)

    block_starts = np.arange(0, len(ids), rows_per_block)
    shares = np.array_split(block_starts, threads)
    side_by_side([partial(draw_blocks, share) for share in shares], threads)
    return state


def _finite_numbers(value: object, key: str) -> tuple[float, ...]:
    """Return a list of one or more finite numbers as a tuple, and refuse anything else."""
    if isinstance(value, list | tuple | range):
        all_are_finite = all(_is_real(each) and math.isfinite(each) for each in value)
        if value and all_are_finite:
            return tuple(value)
    raise InputError(f"{key}: must be a list of finite numbers, not {shown(value)}")


def table_kind(table: Mapping[str, object], key: str) -> str:
    """Return the key that says what kind of entry this table is, and refuse keys that do not go with it."""
    kind = next((kind for kind in TABLE_KEYS if kind in table), None)
    if kind is None and "nodes" in table:
        raise InputError(
            f"{key}: needs a default for the other nodes, as in {{ default = 0, nodes = {{ alice = 1 }} }}"
        )
    valid = (kind, *TABLE_KEYS[kind]) if kind else tuple(TABLE_KEYS)
    for name in table:
        if name not in valid:
            raise InputError(f"{key}.{name}: unknown key. {suggest(str(name), valid)}")
    if kind is None:
        raise InputError(f"{key}: needs one of the keys {', '.join(TABLE_KEYS)}")
    return kind


def _choice_recipe(field: FieldSpec, table: Mapping[str, object], key: str) -> Recipe:
    """Make the recipe for `{ choice = […], weights = […] }`."""
    choices = _finite_numbers(table["choice"], f"{key}.choice")
    equal_weights = [1] * len(choices)
    weights = _finite_numbers(table.get("weights", equal_weights), f"{key}.weights")
    if len(weights) != len(choices) or min(weights) < 0 or not sum(weights):
        raise InputError(f"{key}.weights: needs one weight for each choice, none negative and not all 0")
    for choice in choices:
        check_value(field, choice, f"{key}.choice")
    return Recipe(field, "choice", choices, weights)


def _continuous_recipe(field: FieldSpec, kind: str, given: object, key: str) -> Recipe:
    """Make the recipe for `{ uniform = [low, high] }` or `{ normal = [mean, standard deviation] }`."""
    pair = _finite_numbers(given, f"{key}.{kind}")
    if field.dtype.kind != "f" or field.values:
        raise InputError(f"{key}: {field.name} holds whole numbers, so use {{ choice = [...] }}, not {kind}")
    if kind == "uniform":
        form = "[low, high]"
        least_second = pair[0]
    else:
        form = "[mean, standard deviation]"
        least_second = 0
    if len(pair) != 2 or pair[1] < least_second:
        raise InputError(f"{key}.{kind}: must be {form}, not {list(pair)}")
    return Recipe(field, kind, pair)


def _random_recipe(field: FieldSpec, key: str) -> Recipe:
    """Make the recipe for "random": any of the field's declared values, or else a number between 0 and 1."""
    if _has_long_range(field):
        return Recipe(field, "whole", field.ends)
    if field.values:
        return _choice_recipe(field, {"choice": field.values}, key)
    if field.dtype.kind != "f":
        raise InputError(f'{key}: "random" needs a field with declared values. Use {{ choice = [...] }}.')
    return Recipe(field, "uniform", (0.0, 1.0))


def recipe_for(field: FieldSpec, given: object) -> Recipe | None:
    """Make the recipe for an entry of `[initial]`, or return None if its values must be read from somewhere."""
    key = f"initial.{field.name}"
    if _is_real(given):
        check_value(field, given, key)
        return Recipe(field, "choice", (given,))
    if isinstance(given, str) and given == "random":
        return _random_recipe(field, key)
    if not isinstance(given, Mapping):
        return None
    kind = table_kind(given, key)
    if kind == "choice":
        return _choice_recipe(field, given, key)
    if kind in ("uniform", "normal"):
        return _continuous_recipe(field, kind, given[kind], key)
    return None
