"""Match the axes, sublattices and species of a labelled array with those of the run, by their names."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.geometry.lattice.boxes import SUBLATTICE, Grid, Slices
from gridfas.rules.rule import FieldSpec

log = logging.getLogger("gridfas")

_AXES = ("x", "y", "z")


def texts(labels: Iterable[object]) -> list[str]:
    """Return labels as text. NetCDF-3 may give them as bytes."""
    return [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]


def _is_renaming(theirs: dict[int, str], ours: Sequence[str]) -> bool:
    """Tell whether two lists of names differ only in that some places have got names that are new."""
    for place, name in theirs.items():
        if not 0 <= place < len(ours):
            return False
        if name != ours[place] and (name in ours or ours[place] in theirs.values()):
            return False
    return True


def _axis_names(array: Any) -> list[str]:
    """Return the names of the axes of an xarray or a Zarr array, or nothing if it has none."""
    names = getattr(array, "dims", None) or getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = names or getattr(array, "attrs", {}).get("_ARRAY_DIMENSIONS", ())  # where format 2 of Zarr has them
    return [str(name).lower() for name in names]


def _axis_order(array: Any, grid: Grid) -> list[int]:
    """Return the array's axis for each of the lattice's. Those whose names say nothing keep their order."""
    names = _axis_names(array)
    count = len(array.shape)
    if len(set(names)) != grid.ndim or count != grid.ndim:
        return list(range(count))
    # A slice of a larger lattice, along y and z say, keeps the order of its axes in space.
    is_slice = any(name in _AXES and name not in grid.dims for name in names)
    known = [name for name in grid.dims if name in names and not (is_slice and name in _AXES)]
    others = (axis for axis, name in enumerate(names) if name not in known)
    return [names.index(name) if name in known else next(others) for name in grid.dims]


def sublattice_order(theirs: Sequence[str], ours: Sequence[str], key: str) -> list[int]:
    """Return the place in `theirs` of each of the lattice's sublattices.

    Raises:
        InputError: If one of the two has a sublattice that the other lacks, and not just by another name.
    """
    if sorted(theirs) == sorted(ours):
        if list(theirs) != list(ours):
            log.info("%s: its sublattices, %s, are matched by name.", key, ", ".join(theirs))
        return [theirs.index(name) for name in ours]
    difference = f"its sublattices are {', '.join(theirs)}, but the lattice's are {', '.join(ours)}"
    if len(theirs) != len(ours) or not _is_renaming(dict(enumerate(theirs)), ours):
        raise InputError(
            f"{difference}. Give values for just the lattice's, under its names: in xarray, by sel(sublattice=…) or "
            "assign_coords(sublattice=…)."
        )
    log.warning(
        "%s: %s, so they are taken in that order. To say which is which, give them the same names.", key, difference
    )
    return list(range(len(ours)))


def _sublattices(array: Any, axes: list[int], grid: Grid, key: str) -> list[int] | None:
    """Return the array's place for each of the lattice's sublattices, or None if it does not label them."""
    dims = getattr(array, "dims", ())
    if grid.crystal is None or grid.sublattices == 1 or len(dims) != grid.ndim:
        return None
    dim = dims[axes[-1]]
    if dim not in getattr(array, "coords", ()):
        return None
    labels = array[dim].values
    names = grid.crystal.names
    theirs = texts(labels.tolist())
    if labels.dtype.kind in "iu" and sorted(theirs) != sorted(names):
        if sorted(labels.tolist()) != list(range(len(names))):
            return None
        theirs = [names[number] for number in labels]
    elif labels.dtype.kind == "f" or (dim != SUBLATTICE and set(theirs).isdisjoint(names)):
        return None
    return sublattice_order(theirs, names, key)


@dataclass(frozen=True)
class Arranged:
    """An array seen with the lattice's order of axes and sublattices. Only the parts that are asked for are read."""

    array: Any
    axes: list[int]
    sublattices: list[int] | None

    @classmethod
    def on(cls, grid: Grid, array: Any, key: str) -> "Arranged":
        """Arrange an array for a lattice. `key` is its entry in the workflow, for messages."""
        axes = _axis_order(array, grid)
        return cls(array, axes, _sublattices(array, axes, grid, key))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[axis] for axis in self.axes)

    def __getitem__(self, slices: Slices) -> np.ndarray:
        wanted = list(slices)
        if self.sublattices is not None:
            wanted[-1] = slice(None)
        own_order = tuple(wanted[self.axes.index(axis)] for axis in range(len(wanted)))
        values = np.asarray(self.array[own_order]).transpose(self.axes)
        return values if self.sublattices is None else values[..., self.sublattices[slices[-1]]]


def _flags(array: Any) -> dict[int, str]:
    """Return the name of each value, from the attributes that the CF conventions give for that."""
    attributes = getattr(array, "attrs", {})
    meanings = attributes.get("flag_meanings", ())
    names = meanings.split() if isinstance(meanings, str) else texts(meanings)
    listed = attributes.get("flag_values", range(len(names)))
    listed = listed.replace(",", " ").split() if isinstance(listed, str) else np.ravel(listed)
    try:
        return dict(zip(map(int, listed), names, strict=True)) if names else {}
    except ValueError:
        raise InputError(
            f"its flag_meanings, {shown(meanings)}, need one whole number each in its flag_values. Mend one of the two."
        ) from None


class Species:
    """Turns the species of an array into the numbers that the model has for the same names."""

    def __init__(self, field: FieldSpec, array: Any) -> None:
        self._key = f"initial.{field.name}"
        self._ours = field.labels
        self._theirs = _flags(array) if field.labels else {}
        self._warned: set[str] = set()
        if any(name in self._ours and self._ours.index(name) != number for number, name in self._theirs.items()):
            log.info("%s: its species, %s, are matched by name.", self._key, " ".join(self._theirs.values()))

    def _number(self, name: str) -> int:
        if name not in self._ours:
            raise InputError(
                f"it holds the species {shown(name)}, which the model lacks. {suggest(name, self._ours)} "
                "Add it to model.species, or replace it in the initial state."
            )
        return self._ours.index(name)

    def _translated(self, number: int, name: str) -> int:
        listed = {place: each for place, each in self._theirs.items() if place < len(self._ours) or place == number}
        if name in self._ours or not _is_renaming(listed, self._ours):
            return self._number(name)
        if name not in self._warned:
            self._warned.add(name)
            log.warning(
                "%s holds the species %s, which the model lacks, so it is taken for %s, which has the same place in "
                "the list. If they are not one species, add %s to model.species.",
                *(self._key, shown(name), shown(self._ours[number]), shown(name)),
            )
        return number

    def numbered(self, values: np.ndarray) -> np.ndarray:
        """Return some of the array's values as the model's numbers. A number that has no name stays as it is.

        Raises:
            InputError: If they hold a species that the model lacks.
        """
        if self._ours and values.dtype.kind in "OSTU":
            names, places = np.unique(texts(values.ravel().tolist()), return_inverse=True)
            return np.array([self._number(name) for name in names.tolist()])[places].reshape(values.shape)
        if not self._theirs:
            return values
        numbered = values.astype(np.promote_types(values.dtype, np.int16))
        for number, name in self._theirs.items():
            is_in_place = name in self._ours and self._ours.index(name) == number
            if not is_in_place and (holds := values == number).any():
                numbered[holds] = self._translated(number, name)
        return numbered
