"""The keys of `[lattice]` that describe a crystal, and ASE's `Atoms` in their place."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridfas.common.settings import KeyedError, shown
from gridfas.errors import suggest
from gridfas.geometry.lattice.crystal import KINDS, Crystal, CrystalError, NoNeighbour, Vector, build_crystal, cartesian
from gridfas.geometry.lattice.doubts import wrapped_nodes

_ORDINALS = ("first", "second", "third")


def is_atoms(value: object) -> bool:
    """Whether a value is an ASE `Atoms`, which is recognised without importing ASE."""
    return hasattr(value, "get_chemical_symbols")


def with_atoms_spelled_out(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table with plain numbers for the cell and basis of its `Atoms`, so that a store can record them."""
    atoms = table["cell"]
    if table.get("basis") is not None:
        raise KeyedError("basis", "comes from the Atoms. Leave it out.")
    symbols, seen = atoms.get_chemical_symbols(), Counter[str]()
    names = []
    for symbol in symbols:
        seen[symbol] += 1
        names.append(f"{symbol}{seen[symbol]}" if symbols.count(symbol) > 1 else symbol)
    axes = np.size(table.get("shape", ()))
    if not np.linalg.norm(atoms.cell[:axes], axis=1).all():
        raise KeyedError("cell", "the Atoms has no unit cell. Give it one with set_cell.")
    cell = np.array(atoms.cell.complete())
    # Solving for the fractions may differ in the last bit between machines, and a resumed run compares them.
    fractions = np.round(np.linalg.solve(cell.T, atoms.positions.T).T, 12) + 0.0
    return {**table, "cell": cell.tolist(), "basis": dict(zip(names, fractions.tolist(), strict=True))}


def _vectors(cell: object, axes: int) -> np.ndarray:
    try:
        vectors = np.array(cell)
    except ValueError:
        vectors = np.array(None)
    is_square = vectors.ndim == 2 and axes <= len(vectors) == vectors.shape[1] <= 3
    if not (is_square and vectors.dtype.kind in "iuf" and np.isfinite(vectors).all()):
        example = str(np.eye(axes, dtype=int).tolist())
        raise KeyedError(
            "cell", f"must be a square table with a vector for each axis, as in {example}, not {shown(cell)}"
        )
    return vectors.astype(float)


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
        """Find the bonds within `cutoff` or, without one, in the first `shells`. Raises KeyedError."""
        try:
            return self._build(shells, cutoff)
        except NoNeighbour as error:
            with suppress(CrystalError):
                if problem := self.wrapping(cutoff or error.distance * (1 - 1e-6)):
                    raise KeyedError("basis", problem) from None
            raise KeyedError(error.key, str(error)) from None
        except CrystalError as error:
            raise KeyedError(error.key, str(error)) from None

    def _build(self, shells: int, cutoff: float | None) -> Crystal:
        cell = self.vectors[: self.axes]
        inside = self.fractions.copy()
        inside[:, : self.axes] %= 1
        if (inside != self.fractions).any():
            # Nodes stay where they were given if they can, since a trajectory depends on which cell each is in.
            with suppress(CrystalError):
                return build_crystal(cell, self.names, cartesian(self.vectors, self.fractions), shells, cutoff)
        return build_crystal(cell, self.names, cartesian(self.vectors, inside), shells, cutoff)

    def wrapping(self, reach: float, single_layers: Sequence[int] = ()) -> str:
        """Say how to mend a slab that wraps through a face of its cell, or return "" if it is in one piece.

        Args:
            reach: The distance within which nodes are neighbours.
            single_layers: The axes along which walls keep the cell from repeating.
        """
        for axis in (*single_layers, *range(self.axes, len(self.vectors))):
            if nodes := wrapped_nodes(self.vectors, self.fractions, self.axes, axis, reach):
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
    """Check the keys that describe a crystal, and return its cell; or None for a plain lattice."""
    if shells and cutoff:
        raise KeyedError("cutoff", "give shells or a cutoff, not both")
    if cell is not None and kind is not None:
        raise KeyedError("kind", "give a kind or a cell, not both")
    if cell is None and basis is not None:
        raise KeyedError("cell", "is required with a basis")
    if kind is not None:
        if kind not in KINDS:
            raise KeyedError("kind", f"unknown lattice '{kind}'. {suggest(kind, KINDS)}")
        if (needed := len(KINDS[kind][0])) != axes:
            raise KeyedError("shape", f"needs {needed} sizes for the {kind} lattice, not {axes}")
    if cell is None and kind in (None, "square", "cubic") and (shells or 1) == 1 and cutoff is None:
        return None
    cell, basis = KINDS[kind] if kind else (np.eye(axes) if cell is None else cell, basis)
    vectors = _vectors(cell, axes)
    basis = {"A": (0.0,) * len(vectors)} if basis is None else basis
    if not basis or "" in basis:
        raise KeyedError("basis", "needs a name and a place for each node, as in { top = [0, 0] }")
    for name, fractions in basis.items():
        if len(fractions) != len(vectors):
            raise KeyedError(f"basis.{name}", f"needs one fraction for each of the cell's {len(vectors)} vectors")
    return UnitCell(vectors, axes, tuple(basis), np.array(list(basis.values()), float))
