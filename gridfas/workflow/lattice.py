"""The `[lattice]` table: a shape, its boundaries, and a crystal's cell."""

import math
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from gridfas.common.settings import Count, KeyedError, Number, Positive, Settings, shown
from gridfas.errors import suggest
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.crystal import Crystal
from gridfas.geometry.lattice.walls import UNKNOWN_FIELDS, WALL_KINDS, NoFluxWall, Wall
from gridfas.workflow.unit_cell import UnitCell, is_atoms, unit_cell_of, with_atoms_spelled_out

MAX_NODES = 10**12
_CLOSED = (NoFluxWall(is_real=False),) * 2  # the ends of an axis along which nothing is joined
_BOUNDARY_NAMES = ("periodic", *WALL_KINDS)


def _as_sizes(given: object) -> object:
    """Take a bare number for the shape of a lattice with one axis."""
    return (given,) if isinstance(given, numbers.Number) else given


Sizes = Annotated[tuple[Count, ...], BeforeValidator(_as_sizes)]


def _read_wall(entry: object, fields: Sequence[str]) -> Wall:
    """Make the wall at one end of an axis from its entry in `boundary`, for a model with these fields."""
    if isinstance(entry, str):
        if entry in WALL_KINDS:
            return WALL_KINDS[entry]()
        if entry == "periodic":
            raise ValueError("'periodic' applies to a whole axis, not to one of its ends")
        raise ValueError(f"unknown boundary '{entry}'. {suggest(entry, _BOUNDARY_NAMES)}")
    with_settings = [kind for kind, wall_class in WALL_KINDS.items() if wall_class.takes_setting]
    for kind in with_settings:
        if isinstance(entry, Mapping) and set(entry) == {kind}:
            return WALL_KINDS[kind].from_setting(entry[kind], fields)
    tables = ", ".join(f"{{ {kind} = … }}" for kind in with_settings)
    raise ValueError(f"must be one of {_BOUNDARY_NAMES}, {tables} or {{ low = …, high = … }}, not {shown(entry)}")


def _read_walls(entry: object, fields: Sequence[str]) -> tuple[Wall, Wall]:
    """Make the low and the high wall of an axis from its entry in `boundary`, which gives one for both or one each."""
    low = high = entry
    if isinstance(entry, Mapping) and set(entry) == {"low", "high"}:
        low = entry["low"]
        high = entry["high"]
    try:
        return _read_wall(low, fields), _read_wall(high, fields)
    except ValueError as error:
        raise KeyedError("boundary", str(error)) from None


def _enough_cells(crystal: Crystal, periods: list[int | None]) -> list[int | None]:
    """Return a number of cells for each axis, just large enough that no node meets itself or a neighbour twice.

    `periods` has the present number for each periodic axis, and None for one with walls, which stays None.
    """
    enough = list(periods)
    for axis, period in enumerate(periods):
        if period is not None:
            enough[axis] = max(period, 2 * crystal.span_along(axis) + 1)
    # These lengths are sure to do. Now shorten one axis after another, as far as the others allow.
    for axis, period in enumerate(periods):
        if period is not None:
            enough[axis] = period
            while crystal.meets_twice(enough):
                period += 1
                enough[axis] = period
    return enough


class Lattice(Settings):
    """The `[lattice]` table: a regular lattice of nodes, and what lies beyond its ends.

    Attributes:
        shape: The nodes along each of 1 to 3 axes; on a crystal, the unit cells.
        boundary: `"periodic"`, `"no-flux"`, `"open"`, `{"fixed": value}` or `{"low": …, "high": …}`. Give one for all
            axes, or a list with one for each.
        kind: `"triangular"`, `"honeycomb"`, `"kagome"`, `"fcc"`, `"bcc"` or `"diamond"`. By default, square or cubic.
        cell: In place of `kind`, a vector for each axis; or an ASE `Atoms`, which gives the basis too.
        basis: The nodes of a `cell` by name, in fractions of its vectors. The default is one node, at its corner.
        shells: How many shells of neighbours a node has. The default is 1.
        cutoff: In place of `shells`, the distance within which nodes are neighbours.

    Raises:
        InputError: A key is unknown, a value is not allowed, or there are more than 10¹² nodes.

    Examples:
        >>> channel = gridfas.Lattice(shape=(512, 64), boundary=["periodic", {"fixed": 0}])
        >>> channel.shape
        (512, 64)
    """

    shape: Sizes
    boundary: object = "periodic"
    kind: str | None = None
    cell: object = None
    basis: dict[str, tuple[Number, ...]] | None = None
    shells: Count | None = None
    cutoff: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_atoms(cls, table: object) -> object:
        """Replace an ASE `Atoms` in `cell` with the vectors and the basis that it holds."""
        if isinstance(table, Mapping) and is_atoms(table.get("cell")):
            return with_atoms_spelled_out(table)
        return table

    @cached_property
    def crystal(self) -> Crystal | None:
        """The unit cell and its bonds; or None for a plain lattice, whose neighbours lie along its axes."""
        unit_cell = unit_cell_in(self)
        if unit_cell is None:
            return None
        return unit_cell.crystal(self.shells or 1, self.cutoff)

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse a shape, a boundary or a crystal from which no lattice can be made."""
        if not 1 <= len(self.shape) <= 3:
            raise KeyedError("shape", f"must have 1, 2 or 3 sizes, not {len(self.shape)}")
        nodes = math.prod(self.shape)
        if nodes > MAX_NODES:
            raise KeyedError("shape", f"has {nodes:.3g} nodes, and the limit is {MAX_NODES:.0e}")
        self._refuse_meeting_twice(self.grid(UNKNOWN_FIELDS))
        return self

    def _refuse_meeting_twice(self, grid: Grid) -> None:
        """Refuse a crystal with a periodic axis so short that a node meets itself, or one neighbour twice."""
        crystal = self.crystal
        periods = [None if grid.walls[axis] else size for axis, size in enumerate(self.shape)]
        if crystal is None or not crystal.meets_twice(periods):
            return
        enough = _enough_cells(crystal, periods)
        shape = [period or size for period, size in zip(enough, self.shape, strict=True)]
        axis = next(axis for axis, size in enumerate(self.shape) if size < shape[axis])
        raise KeyedError(
            "shape",
            f"a periodic axis needs {shape[axis]} cells or more here, not {self.shape[axis]}, or a node would meet "
            f"itself, or one neighbour from both sides. Use shape = {shape}, or a wall.",
        )

    def _wraps(self, axis: int) -> bool:
        """Tell whether a periodic axis joins any nodes. One of a single node, or a cell with no bond out, does not."""
        if self.shape[axis] > 1:
            return True
        return self.crystal is not None and self.crystal.span_along(axis) > 0

    def _boundary_by_axis(self) -> Sequence[object]:
        """Return the entry of `boundary` for each axis."""
        axes = len(self.shape)
        if not isinstance(self.boundary, list | tuple):
            return [self.boundary] * axes
        if len(self.boundary) != axes:
            raise KeyedError("boundary", f"needs one entry for each of the {axes} axes, not {len(self.boundary)}")
        return self.boundary

    def grid(self, fields: Sequence[str]) -> Grid:
        """Return the lattice's geometry, as kernels use it, for a model whose fields have the names in `fields`."""
        walls: list[tuple[Wall, Wall] | None] = []
        for axis, entry in enumerate(self._boundary_by_axis()):
            if entry != "periodic":
                walls.append(_read_walls(entry, fields))
            elif self._wraps(axis):
                walls.append(None)
            else:
                walls.append(_CLOSED)
        shape = self.shape
        if self.crystal and len(self.crystal.names) > 1:
            shape += (len(self.crystal.names),)
            walls.append(_CLOSED)
        return Grid(shape, tuple(walls), self.crystal)


def unit_cell_in(lattice: Lattice) -> UnitCell | None:
    """Return the cell and the basis that a lattice's keys describe, or None for a plain lattice."""
    return unit_cell_of(len(lattice.shape), lattice.kind, lattice.cell, lattice.basis, lattice.shells, lattice.cutoff)
