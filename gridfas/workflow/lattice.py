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
from gridfas.workflow.unit_cell import crystal_of, is_atoms, with_atoms_spelled_out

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
        return crystal_of(len(self.shape), self.kind, self.cell, self.basis, self.shells, self.cutoff)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= len(self.shape) <= 3:
            raise KeyedError("shape", f"must have 1, 2 or 3 sizes, not {len(self.shape)}")
        if math.prod(self.shape) > MAX_NODES:
            raise KeyedError("shape", f"has {math.prod(self.shape):.3g} nodes, and the limit is {MAX_NODES:.0e}")
        self._refuse_meeting_twice(self.grid([""]))
        return self

    def _refuse_meeting_twice(self, grid: Grid) -> None:
        for axis, size in enumerate(self.shape if self.crystal else ()):
            assert self.crystal is not None
            least = 2 * max(abs(bond.cells[axis]) for bonds in self.crystal.bonds for bond in bonds) + 1
            if size < least and not ((walls := grid.walls[axis]) and walls[0].is_real):
                raise KeyedError(
                    "shape",
                    f"a periodic axis needs {least} cells or more here, not {size}, or a node would meet one neighbour "
                    "from both sides. Use more cells, or a wall.",
                )

    def grid(self, fields: list[str]) -> Grid:
        """The lattice's geometry, as kernels use it, for a model whose fields have the names in `fields`."""
        axes = self.boundary if isinstance(self.boundary, list | tuple) else [self.boundary] * len(self.shape)
        if len(axes) != len(self.shape):
            raise KeyedError("boundary", f"needs one entry for each of the {len(self.shape)} axes, not {len(axes)}")
        walls: list[tuple[Wall, Wall] | None] = []
        for size, axis in zip(self.shape, axes, strict=True):
            if axis == "periodic":
                # A node is not its own neighbour, so an axis of one node is as good as absent.
                walls.append(None if size > 1 else _CLOSED)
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
