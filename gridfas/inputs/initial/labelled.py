"""Match the axes, sublattices and species of a labelled array with those of the run, by their names.

Here `theirs` is what the array has, and `ours` is what the lattice or the model has.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gridfas.common.settings import shown
from gridfas.errors import InputError, suggest
from gridfas.geometry.lattice.boxes import SUBLATTICE, Grid, Slices
from gridfas.inputs.initial.arrays import Sliceable, has_coordinates
from gridfas.rules.rule import FieldSpec

log = logging.getLogger("gridfas")

_AXES = ("x", "y", "z")


def _text(label: object) -> str:
    """Return a label as text. NetCDF-3 may give it as bytes."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(label)


def texts(labels: Iterable[object]) -> list[str]:
    """Return labels as text."""
    return [_text(label) for label in labels]


def _is_renaming(theirs: dict[int, str], ours: Sequence[str]) -> bool:
    """Tell whether `theirs`, a name for each of some places, is `ours` with some names replaced and none moved."""
    for place, name in theirs.items():
        if not 0 <= place < len(ours):
            return False
        if name == ours[place]:
            continue
        if name in ours or ours[place] in theirs.values():
            return False
    return True


def _axis_names(array: Sliceable) -> list[str]:
    """Return the names of the axes of an xarray or a Zarr array, or nothing if it has none."""
    names = getattr(array, "dims", ())  # where xarray has them
    if not names:  # format 3 of Zarr
        metadata = getattr(array, "metadata", None)
        names = getattr(metadata, "dimension_names", ())
    if not names:  # format 2 of Zarr
        names = getattr(array, "attrs", {}).get("_ARRAY_DIMENSIONS", ())
    return [str(name).lower() for name in names]


def _axis_order(array: Sliceable, grid: Grid) -> list[int]:
    """Return the array's axis for each of the lattice's. Those whose names say nothing keep their order."""
    names = _axis_names(array)
    count = len(array.shape)
    if len(set(names)) != grid.ndim or count != grid.ndim:
        return list(range(count))
    matched = [name for name in grid.dims if name in names]
    is_slice = any(name in _AXES and name not in grid.dims for name in names)
    if is_slice:  # a slice of a larger lattice, along y and z say, keeps the order of its axes in space
        matched = [name for name in matched if name not in _AXES]
    unmatched_axes = [axis for axis, name in enumerate(names) if name not in matched]
    order = []
    for name in grid.dims:
        if name in matched:
            order.append(names.index(name))
        else:
            order.append(unmatched_axes.pop(0))
    return order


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


def _labels_as_sublattices(labels: np.ndarray, axis: object, ours: Sequence[str]) -> list[str] | None:
    """Return the sublattices that the labels along an axis name or number, or None if they mean something else."""
    theirs = texts(labels.tolist())
    if labels.dtype.kind == "f":
        return None
    if labels.dtype.kind in "iu" and sorted(theirs) != sorted(ours):
        if sorted(labels.tolist()) != list(range(len(ours))):
            return None
        return [ours[number] for number in labels]
    if axis != SUBLATTICE and set(theirs).isdisjoint(ours):
        return None
    return theirs


def _match_sublattices(array: Sliceable, axes: list[int], grid: Grid, key: str) -> list[int] | None:
    """Return the array's place for each of the lattice's sublattices, or None if it does not label them."""
    if grid.crystal is None or grid.sublattices == 1:
        return None
    dims = getattr(array, "dims", ())
    if len(dims) != grid.ndim or not has_coordinates(array):
        return None
    axis = dims[axes[-1]]
    if axis not in array.coords:
        return None
    theirs = _labels_as_sublattices(array[axis].values, axis, grid.crystal.names)
    if theirs is None:
        return None
    return sublattice_order(theirs, grid.crystal.names, key)


@dataclass(frozen=True)
class Arranged:
    """An array seen with the lattice's order of axes and sublattices. Only the parts that are asked for are read.

    Attributes:
        array: The array as the user gave it.
        axes: Its axis for each of the lattice's.
        sublattices: Its place for each of the lattice's sublattices, or None if it does not label them.
    """

    array: Sliceable
    axes: list[int]
    sublattices: list[int] | None

    @classmethod
    def on(cls, grid: Grid, array: Sliceable, key: str) -> "Arranged":
        """Arrange an array for a lattice. `key` is its entry in the workflow, for messages."""
        axes = _axis_order(array, grid)
        return cls(array, axes, _match_sublattices(array, axes, grid, key))

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape, in the lattice's order of axes."""
        return tuple(self.array.shape[axis] for axis in self.axes)

    def _read(self, slices: Slices) -> np.ndarray:
        """Read a part, with the slices and the result in the lattice's order of axes."""
        slice_of_axis = dict(zip(self.axes, slices, strict=True))
        in_own_order = tuple(slice_of_axis[axis] for axis in sorted(self.axes))
        return np.asarray(self.array[in_own_order]).transpose(self.axes)

    def __getitem__(self, slices: Slices) -> np.ndarray:
        """Read a part, as if the array had the lattice's order of axes and sublattices."""
        if self.sublattices is None:
            return self._read(slices)
        *in_space, wanted = slices
        all_sublattices = self._read((*in_space, slice(None)))
        return all_sublattices[..., self.sublattices[wanted]]


def _flag_names(array: object) -> dict[int, str]:
    """Return the name of each value, from the attributes that the Climate and Forecast conventions give for that."""
    attributes = getattr(array, "attrs", {})
    meanings = attributes.get("flag_meanings", ())
    names = meanings.split() if isinstance(meanings, str) else texts(meanings)
    if not names:
        return {}
    values = attributes.get("flag_values", range(len(names)))
    if isinstance(values, str):
        values = values.replace(",", " ").split()
    try:
        numbers = map(int, np.ravel(values))
        return dict(zip(numbers, names, strict=True))
    except ValueError:
        raise InputError(
            f"its flag_meanings, {shown(meanings)}, need one whole number each in its flag_values. Mend one of the two."
        ) from None


def _may_be_derived(array: object) -> bool:
    """Tell whether an xarray array may hold other values than its file does, since it is in memory or is Dask's."""
    if not hasattr(array, "coords"):
        return False
    return getattr(array, "_in_memory", True) or getattr(array, "chunks", None) is not None


class Species:
    """Turns the species of an array into the numbers that the model has for the same names."""

    def __init__(self, field: FieldSpec, array: object) -> None:
        self._key = f"initial.{field.name}"
        self._ours = field.labels
        self._theirs = _flag_names(array) if field.labels else {}
        self._warned: set[str] = set()
        shared = {number: name for number, name in self._theirs.items() if name in self._ours}
        moved = {number: name for number, name in shared.items() if not self._is_in_place(number, name)}
        if moved and _may_be_derived(array):
            self._warn_of_renumbering(moved)
        elif moved:
            log.info("%s: its species, %s, are matched by name.", self._key, " ".join(self._theirs.values()))

    def _warn_of_renumbering(self, moved: dict[int, str]) -> None:
        """Say how the array's numbers change, since it may have labels that no longer describe them."""
        changes = [f"{number} ({name}) becomes {self._ours.index(name)}" for number, name in moved.items()]
        log.warning(
            "%s: its species are matched by name, so %s. An array keeps those names through arithmetic. If its numbers "
            "are already the model's, give its .values instead.",
            self._key,
            " and ".join(changes),
        )

    def _is_in_place(self, number: int, name: str) -> bool:
        """Tell whether the model has this species under this number."""
        return name in self._ours and self._ours.index(name) == number

    def _number_of(self, name: str) -> int:
        """Return the model's number for a species, and refuse one that the model lacks."""
        if name not in self._ours:
            raise InputError(
                f"it holds the species {shown(name)}, which the model lacks. {suggest(name, self._ours)} "
                "Add it to model.species, or replace it in the initial state."
            )
        return self._ours.index(name)

    def _is_renamed(self, number: int, name: str) -> bool:
        """Tell whether a species that the model lacks seems to be the one of the same number, by another name."""
        if name in self._ours:
            return False
        compared = {place: each for place, each in self._theirs.items() if place < len(self._ours)}
        compared[number] = name
        return _is_renaming(compared, self._ours)

    def _translate(self, number: int, name: str) -> int:
        """Return the model's number for one of the array's species. One that seems renamed draws a warning, once."""
        if not self._is_renamed(number, name):
            return self._number_of(name)
        if name not in self._warned:
            self._warned.add(name)
            log.warning(
                "%s holds the species %s, which the model lacks, so it is taken for %s, which has the same place in "
                "the list. If they are not one species, add %s to model.species.",
                self._key,
                shown(name),
                shown(self._ours[number]),
                shown(name),
            )
        return number

    def _numbers_of_names(self, values: np.ndarray) -> np.ndarray:
        """Return the model's number for each name in an array of text."""
        names, places = np.unique(texts(values.ravel().tolist()), return_inverse=True)
        numbers = np.array([self._number_of(name) for name in names.tolist()])
        return numbers[places].reshape(values.shape)

    def numbered(self, values: np.ndarray) -> np.ndarray:
        """Return some of the array's values as the model's numbers. A number that has no name stays as it is.

        Raises:
            InputError: If they hold a species that the model lacks.
        """
        if self._ours and values.dtype.kind in "OSTU":
            return self._numbers_of_names(values)
        if not self._theirs:
            return values
        numbered = values.astype(np.promote_types(values.dtype, np.int16))
        for number, name in self._theirs.items():
            if self._is_in_place(number, name):
                continue
            holds_species = values == number
            if holds_species.any():
                numbered[holds_species] = self._translate(number, name)
        return numbered
