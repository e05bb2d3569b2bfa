"""The `[lattice]` table: a shape, its boundaries, and a crystal's cell."""

import math
import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from gridfas.common.settings import Count, KeyedError, Number, Positive, Settings, shown
from gridfas.errors import suggest
from gridfas.geometry.lattice.boxes import Grid, Wall
from gridfas.geometry.lattice.crystal import Crystal
from gridfas.workflow.unit_cell import UnitCell, is_atoms, unit_cell_of, with_atoms_spelled_out

MAX_NODES = 10**12
_CLOSED = (Wall("no-flux", is_real=False),) * 2
_KINDS = ("periodic", "fixed", "no-flux", "open")

Sizes = Annotated[tuple[Count, ...], BeforeValidator(lambda v: (v,) if isinstance(v, numbers.Number) else v)]


def _wall(side: object, fields: list[str]) -> Wall:
    """One end of an axis, from its entry in `boundary`. `fields` names the model's fields."""
    if isinstance(side, str) and side in _KINDS[1:]:
        return Wall(side)
    if side == "periodic":
        raise ValueError("'periodic' applies to a whole axis, not to one of its ends")
    if isinstance(side, str):
        raise ValueError(f"unknown boundary '{side}'. {suggest(side, _KINDS)}")
    if not isinstance(side, Mapping) or set(side) != {"fixed"}:
        raise ValueError(f"must be one of {_KINDS}, {{ fixed = … }} or {{ low = …, high = … }}, not {shown(side)}")
    fixed = side["fixed"]
    values: Mapping[str, Any] = fixed if isinstance(fixed, Mapping) else dict.fromkeys(fields, fixed)
    if fields == [""]:  # the model is not known yet, and text may name one of its species
        values = {name: value for name, value in values.items() if not isinstance(value, str)}
    for name, value in {"": 0, **values}.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"a fixed value must be a finite number, not {shown(value)}")
        if name and name not in fields and fields != [""]:
            raise ValueError(f"the model has no field '{name}'. {suggest(name, fields)}")
    return Wall("fixed", tuple((name, float(value)) for name, value in values.items()))


def _enough_cells(crystal: Crystal, periods: list[int | None]) -> list[int | None]:
    """Lengthen periodic axes, each no more than it must be, until no node meets a neighbour twice."""
    enough = [period and max(period, 2 * crystal.span_along(axis) + 1) for axis, period in enumerate(periods)]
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
    boundary: Any = "periodic"
    kind: str | None = None
    cell: Any = None
    basis: dict[str, tuple[Number, ...]] | None = None
    shells: Count | None = None
    cutoff: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_atoms(cls, table: Any) -> Any:
        return with_atoms_spelled_out(table) if isinstance(table, Mapping) and is_atoms(table.get("cell")) else table

    @cached_property
    def crystal(self) -> Crystal | None:
        """The unit cell and its bonds; or None for a plain lattice, whose neighbours lie along its axes."""
        unit_cell = unit_cell_in(self)
        return unit_cell.crystal(self.shells or 1, self.cutoff) if unit_cell else None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= len(self.shape) <= 3:
            raise KeyedError("shape", f"must have 1, 2 or 3 sizes, not {len(self.shape)}")
        if math.prod(self.shape) > MAX_NODES:
            raise KeyedError("shape", f"has {math.prod(self.shape):.3g} nodes, and the limit is {MAX_NODES:.0e}")
        self._refuse_meeting_twice(self.grid([""]))
        return self

    def _refuse_meeting_twice(self, grid: Grid) -> None:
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

    def grid(self, fields: list[str]) -> Grid:
        """The lattice's geometry, as kernels use it, for a model whose fields have the names in `fields`."""
        axes = self.boundary if isinstance(self.boundary, list | tuple) else [self.boundary] * len(self.shape)
        if len(axes) != len(self.shape):
            raise KeyedError("boundary", f"needs one entry for each of the {len(self.shape)} axes, not {len(axes)}")
        walls: list[tuple[Wall, Wall] | None] = []
        for number, axis in enumerate(axes):
            if axis == "periodic":
                walls.append(None if self._wraps(number) else _CLOSED)
                continue
            two_sided = isinstance(axis, Mapping) and set(axis) == {"low", "high"}
            try:
                low, high = (_wall(axis[end] if two_sided else axis, fields) for end in ("low", "high"))
            except ValueError as error:
                raise KeyedError("boundary", str(error)) from None
            walls.append((low, high))
        if self.crystal and len(self.crystal.names) > 1:
            return Grid((*self.shape, len(self.crystal.names)), (*walls, _CLOSED), self.crystal)
        return Grid(self.shape, tuple(walls), self.crystal)


def unit_cell_in(lattice: Lattice) -> UnitCell | None:
    """Return the cell and the basis that a lattice's keys describe, or None for a plain lattice."""
    return unit_cell_of(len(lattice.shape), lattice.kind, lattice.cell, lattice.basis, lattice.shells, lattice.cutoff)
