"""Read the keys of `[lattice]` that describe a crystal, or ASE's `Atoms` in their place."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gridfas.common.json_types import Json, JsonTable
from gridfas.common.settings import KeyedError, shown
from gridfas.errors import suggest
from gridfas.geometry.lattice.crystal import KINDS, Crystal, CrystalError, NoNeighbour, Vector, build_crystal, cartesian
from gridfas.geometry.lattice.doubts import wrapped_nodes

_ORDINALS = ("first", "second", "third")
_FRACTION_DECIMALS = 12


def is_atoms(value: object) -> bool:
    """Tell whether a value is an ASE `Atoms`, without importing ASE."""
    return hasattr(value, "get_chemical_symbols")


def with_atoms_spelled_out(table: Mapping[str, Json]) -> JsonTable:
    """Return a `[lattice]` table whose `cell` is an `Atoms`, with that turned into a plain `cell` and `basis`.

    A store can record those.
    """
    atoms = table["cell"]
    if table.get("basis") is not None:
        raise KeyedError("basis", "comes from the Atoms. Leave it out.")
    names = _sublattice_names(atoms.get_chemical_symbols())
    axes = np.size(table.get("shape", ()))
    lengths = np.linalg.norm(atoms.cell[:axes], axis=1)
    if not lengths.all():
        raise KeyedError("cell", "the Atoms has no unit cell. Give it one with set_cell.")

    cell = np.array(atoms.cell.complete())
    fractions = np.linalg.solve(cell.T, atoms.positions.T).T
    # The solution may differ in the last bit between machines, and a resumed run compares it. Adding 0 turns -0 into 0.
    fractions = np.round(fractions, _FRACTION_DECIMALS) + 0.0
    basis = dict(zip(names, fractions.tolist(), strict=True))
    return {**table, "cell": cell.tolist(), "basis": basis}


def _sublattice_names(symbols: list[str]) -> list[str]:
    """Name each atom by its chemical symbol, with a number from 1 if the cell has several of that element."""
    totals = Counter(symbols)
    seen = Counter[str]()
    names = []
    for symbol in symbols:
        seen[symbol] += 1
        if totals[symbol] > 1:
            names.append(f"{symbol}{seen[symbol]}")
        else:
            names.append(symbol)
    return names


@dataclass(frozen=True, eq=False)
class UnitCell:
    """A cell and its basis, as the user gave them.

    Attributes:
        vectors: The cell's vectors. With more than `axes`, it is a slab or a wire.
        axes: How many of them the lattice repeats along.
        names: The name of each sublattice.
        fractions: The place of each sublattice, in fractions of the vectors.
    """

    vectors: np.ndarray
    axes: int
    names: tuple[str, ...]
    fractions: np.ndarray

    def crystal(self, shells: int, cutoff: float | None) -> Crystal:
        """Return the crystal whose bonds are those within `cutoff` or, without one, those of the nearest `shells`.

        Raises:
            KeyedError: There is no such crystal, as when some node would have no neighbour.
        """
        try:
            return self._build(shells, cutoff)
        except NoNeighbour as error:
            # The cause may be a slab that its cell cuts in two, for which there is better advice.
            reach = cutoff or error.distance * (1 - 1e-6)
            with suppress(CrystalError):
                advice = self.wrapping(reach)
                if advice:
                    raise KeyedError("basis", advice) from None
            raise KeyedError(error.key, str(error)) from None
        except CrystalError as error:
            raise KeyedError(error.key, str(error)) from None

    def _build(self, shells: int, cutoff: float | None) -> Crystal:
        """Build the crystal with its nodes where they were given or, if that fails, moved into the cell.

        They stay if they can, since a trajectory depends on which cell each node is in.
        """
        cell = self.vectors[: self.axes]
        inside = self.fractions.copy()
        inside[:, : self.axes] %= 1
        if (inside != self.fractions).any():
            with suppress(CrystalError):
                positions = cartesian(self.vectors, self.fractions)
                return build_crystal(cell, self.names, positions, shells, cutoff)
        positions = cartesian(self.vectors, inside)
        return build_crystal(cell, self.names, positions, shells, cutoff)

    def wrapping(self, reach: float, single_layers: Sequence[int] = ()) -> str:
        """Return advice on how to mend a slab that wraps through a face of its cell, or "" if it is in one piece.

        Args:
            reach: The distance within which nodes are neighbours.
            single_layers: The axes along which walls keep the cell from repeating.
        """
        extra_axes = range(self.axes, len(self.vectors))
        for axis in (*single_layers, *extra_axes):
            nodes = wrapped_nodes(self.vectors, self.fractions, self.axes, axis, reach)
            if nodes:
                names = ", ".join(self.names[node] for node in nodes)
                ordinal = _ORDINALS[axis]
                return (
                    f"the nodes wrap round the cell's {ordinal} vector, along which the lattice does not repeat, so "
                    f"the bonds between {names} and the rest are lost. Subtract 1 from the {ordinal} fraction of "
                    f"{names}; for an ASE Atoms, write atoms.positions[{nodes}] -= atoms.cell[{axis}]."
                )
        return ""


def unit_cell_of(
    axes: int,
    kind: str | None,
    cell: object,
    basis: Mapping[str, Vector] | None,
    shells: int | None,
    cutoff: float | None,
) -> UnitCell | None:
    """Check the keys of `[lattice]` that describe a crystal, and return its cell; or None for a plain lattice.

    `axes` is the number of sizes in the lattice's `shape`. The other arguments are the keys of the same names.
    """
    if shells and cutoff:
        raise KeyedError("cutoff", "give shells or a cutoff, not both")
    if cell is not None and kind is not None:
        raise KeyedError("kind", "give a kind or a cell, not both")
    if cell is None and basis is not None:
        raise KeyedError("cell", "is required with a basis")
    if kind is not None:
        _check_kind(kind, axes)

    has_plain_cell = cell is None and kind in (None, "square", "cubic")
    has_nearest_bonds_only = (shells or 1) == 1 and cutoff is None
    if has_plain_cell and has_nearest_bonds_only:
        return None

    if kind is not None:
        cell, basis = KINDS[kind]
    elif cell is None:
        cell = np.eye(axes)
    vectors = _checked_vectors(cell, axes)
    if basis is None:
        basis = {"A": (0.0,) * len(vectors)}
    _check_basis(basis, len(vectors))
    fractions = np.array(list(basis.values()), float)
    return UnitCell(vectors=vectors, axes=axes, names=tuple(basis), fractions=fractions)


def _check_kind(kind: str, axes: int) -> None:
    """Refuse a kind of lattice that is unknown, or that does not have this many axes."""
    if kind not in KINDS:
        raise KeyedError("kind", f"unknown lattice '{kind}'. {suggest(kind, KINDS)}")
    vectors, _ = KINDS[kind]
    if len(vectors) != axes:
        raise KeyedError("shape", f"needs {len(vectors)} sizes for the {kind} lattice, not {axes}")


def _checked_vectors(cell: object, axes: int) -> np.ndarray:
    """Return a cell's vectors as rows. They must be a square table of finite numbers, with `axes` to 3 rows."""
    with suppress(ValueError):  # rows of different lengths
        vectors = np.array(cell)
        if _is_square_of_numbers(vectors) and axes <= len(vectors) <= 3:
            return vectors.astype(float)
    example = np.eye(axes, dtype=int).tolist()
    raise KeyedError("cell", f"must be a square table with a vector for each axis, as in {example}, not {shown(cell)}")


def _is_square_of_numbers(table: np.ndarray) -> bool:
    """Tell whether an array is a square matrix of finite, real numbers."""
    if table.ndim != 2 or table.dtype.kind not in "iuf":
        return False
    rows, columns = table.shape
    return rows == columns and bool(np.isfinite(table).all())


def _check_basis(basis: Mapping[str, Vector], vectors: int) -> None:
    """Refuse a basis unless it has nodes, each with a name and a fraction for each of the cell's vectors."""
    if not basis or "" in basis:
        raise KeyedError("basis", "needs a name and a place for each node, as in { top = [0, 0] }")
    for name, fractions in basis.items():
        if len(fractions) != vectors:
            raise KeyedError(f"basis.{name}", f"needs one fraction for each of the cell's {vectors} vectors")
