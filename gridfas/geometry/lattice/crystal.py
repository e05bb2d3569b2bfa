"""A crystal: a unit cell with a basis, and the bonds from each of its nodes to their neighbours."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

MAX_BASIS, MAX_NEIGHBOURS, MAX_SPAN = 64, 256, 8
NEAR = 0.05  # of the spacing; distances that differ by less are one shell to a chemist, as in a relaxed slab
_SAME_DISTANCE = 1e-3  # of the shortest; positions from files are seldom exact
_MOST_CANDIDATES = 5_000_000
_WIDEST_SHELL = 0.3  # of the spacing; distances that run on further with no gap form no shell

Vector = tuple[float, ...]
Step = tuple[tuple[int, ...], int]
"""A displacement in whole cells, and the sublattice that it ends on."""

_H = math.sqrt(3) / 2
_A, _B, _D = math.sqrt(1 / 2), math.sqrt(1 / 3), 2 * math.sqrt(1 / 3)
KINDS: dict[str, tuple[tuple[Vector, ...], dict[str, Vector]]] = {
    "square": (((1, 0), (0, 1)), {"A": (0, 0)}),
    "triangular": (((1, 0), (0.5, _H)), {"A": (0, 0)}),
    "honeycomb": (((2 * _H, 0), (_H, 1.5)), {"A": (0, 0), "B": (1 / 3, 1 / 3)}),
    "kagome": (((2, 0), (1, 2 * _H)), {"A": (0, 0), "B": (0.5, 0), "C": (0, 0.5)}),
    "cubic": (((1, 0, 0), (0, 1, 0), (0, 0, 1)), {"A": (0, 0, 0)}),
    "fcc": (((0, _A, _A), (_A, 0, _A), (_A, _A, 0)), {"A": (0, 0, 0)}),
    "bcc": (((-_B, _B, _B), (_B, -_B, _B), (_B, _B, -_B)), {"A": (0, 0, 0)}),
    "diamond": (((0, _D, _D), (_D, 0, _D), (_D, _D, 0)), {"A": (0, 0, 0), "B": (0.25, 0.25, 0.25)}),
}
"""The primitive cell and the basis, in fractions of it, of each named lattice. Nearest neighbours are 1 apart."""


class CrystalError(ValueError):
    """A crystal cannot be built. `key` is the key of `[lattice]` to blame."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class NoNeighbour(CrystalError):
    """Some node has no neighbour. Its nearest node is `distance` away."""

    def __init__(self, key: str, message: str, distance: float) -> None:
        super().__init__(key, message)
        self.distance = distance


class Bond(NamedTuple):
    """The way from a node to one neighbour. Shells count from 1, by distance over the whole crystal."""

    shell: int
    cells: tuple[int, ...]
    target: int
    displacement: Vector

    @property
    def length(self) -> float:
        """The distance to the neighbour."""
        return math.hypot(*self.displacement)


@dataclass(frozen=True)
class Crystal:
    """What is repeated in every cell of a lattice.

    Attributes:
        cell: One Cartesian vector for each axis of the lattice. A slab has two vectors of three components.
        names: The name of each sublattice.
        positions: The Cartesian position of each sublattice's node in cell 0.
        bonds: Each sublattice's bonds, sorted. A rule meets its neighbours in this order, so it is kept for good.
    """

    cell: tuple[Vector, ...]
    names: tuple[str, ...]
    positions: tuple[Vector, ...]
    bonds: tuple[tuple[Bond, ...], ...]

    @cached_property
    def span(self) -> int:
        """The most cells that a bond crosses along one axis, and at least 1."""
        return max(1, *map(self.span_along, range(len(self.cell))))

    @property
    def most_neighbours(self) -> int:
        return max(map(len, self.bonds))

    @property
    def neighbour_counts(self) -> dict[str, int]:
        """The number of neighbours of each sublattice, by its name."""
        return dict(zip(self.names, map(len, self.bonds), strict=True))

    @cached_property
    def longest_bond(self) -> float:
        """The distance of the furthest neighbour that any node has."""
        return max(bond.length for bonds in self.bonds for bond in bonds)

    @cached_property
    def spacing(self) -> float:
        """The distance within which every node has a neighbour."""
        return max(min(bond.length for bond in bonds) for bonds in self.bonds)

    def meets_twice(self, periods: Sequence[int | None]) -> bool:
        """Tell whether a node would be its own neighbour, or have one neighbour twice.

        Args:
            periods: The number of cells along each axis, or None where it ends in walls.
        """
        for own, bonds in enumerate(self.bonds):
            met = {((0,) * len(periods), own)}
            for bond in bonds:
                cells = (step % period if period else step for step, period in zip(bond.cells, periods, strict=True))
                met.add((tuple(cells), bond.target))
            if len(met) <= len(bonds):
                return True
        return False

    def span_along(self, axis: int) -> int:
        """Count the most cells that a bond crosses along an axis."""
        return max(abs(bond.cells[axis]) for bonds in self.bonds for bond in bonds)

    @cached_property
    def _balls(self) -> dict[int, list[list[Step]]]:
        return {}

    def within(self, hops: int) -> list[list[Step]]:
        """For each sublattice, the other nodes that are at most `hops` bonds away."""
        if hops not in self._balls:
            self._balls[hops] = [self._ball(((0,) * len(self.cell), own), hops) for own in range(len(self.names))]
        return self._balls[hops]

    def _ball(self, centre: Step, hops: int) -> list[Step]:
        found, newest = {centre}, {centre}
        for _ in range(hops):
            newest = {
                (tuple(a + b for a, b in zip(cells, bond.cells, strict=True)), bond.target)
                for cells, sublattice in newest
                for bond in self.bonds[sublattice]
            } - found
            found |= newest
        return sorted(found - {centre})


def cartesian(cell: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Positions from fractions of the cell. A matrix product could differ in the last bit between machines."""
    return sum((fractions[..., axis, None] * vector for axis, vector in enumerate(cell)), start=np.zeros(cell.shape[1]))


class _Pairs(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    cells: np.ndarray
    displacement: np.ndarray
    distance: np.ndarray


def pairs_within(cell: np.ndarray, positions: np.ndarray, radius: float) -> _Pairs:
    """Every pair of different nodes at most `radius` apart whose first is in cell 0, the nearest first."""
    reciprocal = np.linalg.pinv(cell)
    extent = np.ceil(radius * np.linalg.norm(reciprocal, axis=0) + np.ptp(positions @ reciprocal, axis=0))
    if np.prod(2 * extent + 1) * len(positions) ** 2 > _MOST_CANDIDATES:
        raise CrystalError("cutoff", f"reaches too many cells. A node may have {MAX_NEIGHBOURS} neighbours at most.")
    cells = np.array(list(itertools.product(*(range(-int(n), int(n) + 1) for n in extent))))
    displacement = cartesian(cell, cells)[:, None, None] + (positions[None, :] - positions[:, None])
    distance = np.sqrt(np.square(displacement).sum(axis=-1))
    own = (np.count_nonzero(cells, axis=1) == 0)[:, None, None] & np.eye(len(positions), dtype=bool)
    at = np.nonzero((distance <= radius) & ~own)
    order = np.argsort(distance[at], kind="stable")
    return _Pairs(at[1][order], at[2][order], cells[at[0]][order], displacement[at][order], distance[at][order])


def distances_within(cell: np.ndarray, positions: np.ndarray, radius: float) -> np.ndarray:
    """List the distances between nodes up to `radius`, in order."""
    whole_cells = np.floor(positions @ np.linalg.pinv(cell))  # a node outside the cell would widen the search
    return pairs_within(cell, positions - cartesian(cell, whole_cells), radius).distance


class Cutoff(NamedTuple):
    """A cutoff to suggest, and whether it lies in a clear gap between two shells."""

    length: float
    is_in_a_gap: bool


def cutoff_beyond(distances: np.ndarray, wanted: float, spacing: float) -> Cutoff:
    """Choose a round cutoff in the first clear gap after the distance `wanted`; or, failing that, in the widest.

    `distances` are sorted, and reach at least half of the `spacing` beyond `wanted`.
    """
    further = np.append(wanted, distances[distances > wanted])
    gaps = np.diff(further, append=np.inf)[further <= wanted + _WIDEST_SHELL * spacing]
    is_clear = gaps >= NEAR * spacing
    place = is_clear.argmax() if is_clear.any() else gaps.argmax()
    room = min(gaps[place], 2 * NEAR * spacing)
    middle = float(further[place] + room / 2)
    roundings = (float(f"{middle:.{digits}g}") for digits in range(2, 7))
    length = next((each for each in roundings if abs(each - middle) <= room / 4), middle)
    return Cutoff(length, bool(is_clear.any()))


def _shell_numbers(distance: np.ndarray) -> np.ndarray:
    return 1 + np.cumsum(np.diff(distance, prepend=distance[0]) > _SAME_DISTANCE * distance[0])


def _refuse_bad_cell(cell: np.ndarray, names: tuple[str, ...], positions: np.ndarray) -> None:
    lengths = np.linalg.norm(cell, axis=1)
    if not lengths.all() or np.linalg.svd(cell / lengths[:, None], compute_uv=False).min() < 1e-3:
        raise CrystalError("cell", "is singular: one of its vectors is 0, or lies in the line or plane of the others")
    if len(names) > MAX_BASIS:
        raise CrystalError("basis", f"has {len(names)} nodes, and the limit is {MAX_BASIS}. Use a smaller cell.")
    same = pairs_within(cell, positions, _SAME_DISTANCE * lengths.min())
    if len(same.source):
        first, second = sorted((same.source[0], same.target[0]))
        raise CrystalError("basis", f"'{names[first]}' and '{names[second]}' are in one place. Move or remove one.")


def build_crystal(
    cell: np.ndarray, names: tuple[str, ...], positions: np.ndarray, shells: int, cutoff: float | None
) -> Crystal:
    """Find the neighbours within `cutoff` or, without one, in the first `shells`. Raises CrystalError."""
    _refuse_bad_cell(cell, names, positions)
    key, radius = "shells" if cutoff is None else "cutoff", float(np.linalg.norm(cell, axis=1).min())
    pairs = pairs_within(cell, positions, radius * (1 + 1e-6))  # so every node has some
    nearest = [pairs.distance[pairs.source == own][0] for own in range(len(names))]
    if cutoff is None:
        while _shell_numbers(pairs.distance)[-1] <= shells and len(pairs.source) <= MAX_NEIGHBOURS * len(names):
            radius *= 1.3
            pairs = pairs_within(cell, positions, radius)
        cutoff = float(pairs.distance[_shell_numbers(pairs.distance) <= shells][-1])
    if (needed := max(nearest)) > cutoff * (1 + 1e-6):
        enough = cutoff_beyond(distances_within(cell, positions, 1.5 * needed), needed, needed)
        raise NoNeighbour(
            key,
            f"finds no neighbour for '{names[nearest.index(needed)]}', whose nearest is {needed:.6g} away. "
            f"Set cutoff = {enough.length:g} or more.",
            needed,
        )
    pairs = pairs_within(cell, positions, cutoff * (1 + 1e-6))
    if (most := np.bincount(pairs.source).max()) > MAX_NEIGHBOURS:
        raise CrystalError(key, f"gives a node {most} neighbours, and the limit is {MAX_NEIGHBOURS}")
    if (span := np.abs(pairs.cells).max()) > MAX_SPAN:
        raise CrystalError(
            key, f"gives bonds across {span} cells, and the limit is {MAX_SPAN}. Use a less oblique cell."
        )
    bonds: list[list[Bond]] = [[] for _ in names]
    for shell, source, target, cells, displacement in zip(_shell_numbers(pairs.distance), *pairs[:4], strict=True):
        bonds[source].append(Bond(int(shell), tuple(cells.tolist()), int(target), tuple(displacement.tolist())))
    vectors, places = (tuple(map(tuple, each.tolist())) for each in (cell, positions))
    return Crystal(vectors, names, places, tuple(tuple(sorted(each)) for each in bonds))
