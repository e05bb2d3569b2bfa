"""A crystal: a unit cell with a basis, and the bonds from each of its nodes to their neighbours."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

MAX_BASIS = 64  # nodes in a cell
MAX_NEIGHBOURS = 256  # of one node
MAX_SPAN = 8  # cells that a bond crosses along one axis
NEAR = 0.05  # of the spacing; distances that differ by less are one shell to a chemist, as in a relaxed crystal slab
_SAME_DISTANCE = 1e-3  # of the shortest; positions from files are seldom exact
_ROUNDING_MARGIN = 1 + 1e-6  # widens a search, so that it finds a distance which is on its very edge
_MOST_CANDIDATES = 5_000_000  # pairs of nodes, in one search
_WIDEST_SHELL = 0.3  # of the spacing; distances that run on further with no gap form no shell

Vector = tuple[float, ...]
Step = tuple[tuple[int, ...], int]
"""A displacement in whole cells, and the sublattice that it ends on."""

_H = math.sqrt(3) / 2  # the height of an equilateral triangle
# Half the side of the cubic cell of fcc, bcc and diamond
_A = math.sqrt(1 / 2)
_B = math.sqrt(1 / 3)
_D = 2 * math.sqrt(1 / 3)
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
    """The way from a node to one neighbour.

    Attributes:
        shell: The rank of its length among the distances in the whole crystal, from 1.
        cells: How many cells it crosses along each axis.
        target: The neighbour's sublattice.
        displacement: The Cartesian vector to the neighbour.
    """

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
        cell: One Cartesian vector for each axis of the lattice. A crystal slab has two vectors of three components.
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
        """The number of neighbours of the sublattice that has most."""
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
        nearest = [min(bond.length for bond in bonds) for bonds in self.bonds]
        return max(nearest)

    def meets_twice(self, periods: Sequence[int | None]) -> bool:
        """Tell whether a node would be its own neighbour, or have one neighbour twice.

        Args:
            periods: The number of cells along each axis, or None where it ends in walls.
        """
        for own, bonds in enumerate(self.bonds):
            met = {((0,) * len(periods), own)}
            for bond in bonds:
                met.add((_wrapped(bond.cells, periods), bond.target))
            if len(met) <= len(bonds):
                return True
        return False

    def span_along(self, axis: int) -> int:
        """Count the most cells that a bond crosses along an axis."""
        return max(abs(bond.cells[axis]) for bonds in self.bonds for bond in bonds)

    @cached_property
    def _known_within(self) -> dict[int, list[list[Step]]]:
        """The answers that `within` has given so far, by their number of hops."""
        return {}

    def within(self, hops: int) -> list[list[Step]]:
        """List, for each sublattice, the steps to the other nodes that are at most `hops` bonds away."""
        if hops not in self._known_within:
            self._known_within[hops] = [self._steps_from(own, hops) for own in range(len(self.names))]
        return self._known_within[hops]

    def _steps_from(self, own: int, hops: int) -> list[Step]:
        """List the steps from a node of one sublattice to the others within `hops` bonds, by a breadth-first search."""
        centre: Step = ((0,) * len(self.cell), own)
        found = {centre}
        newest = {centre}
        for _ in range(hops):
            reached = set()
            for cells, sublattice in newest:
                for bond in self.bonds[sublattice]:
                    further = tuple(a + b for a, b in zip(cells, bond.cells, strict=True))
                    reached.add((further, bond.target))
            newest = reached - found
            found |= newest
        return sorted(found - {centre})


def _wrapped(cells: tuple[int, ...], periods: Sequence[int | None]) -> tuple[int, ...]:
    """Wrap a displacement in cells around each axis that has a period."""
    return tuple(step % period if period else step for step, period in zip(cells, periods, strict=True))


def cartesian(cell: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Turn fractions of a cell's vectors into positions. A matrix product could differ in the last bit by machine."""
    positions = np.zeros(cell.shape[1])
    for axis, vector in enumerate(cell):
        positions = positions + fractions[..., axis, None] * vector
    return positions


class _Pairs(NamedTuple):
    """Pairs of nodes of which the first is in cell 0. Each array has an entry for every pair."""

    source: np.ndarray  # the sublattice of the first
    target: np.ndarray  # the sublattice of the second
    cells: np.ndarray  # the cell of the second
    displacement: np.ndarray  # the Cartesian vector from the first to the second
    distance: np.ndarray


def _cells_within(cell: np.ndarray, positions: np.ndarray, radius: float) -> np.ndarray:
    """List all the cells that may hold a node within `radius` of one in cell 0."""
    reciprocal = np.linalg.pinv(cell)
    radius_in_cells = radius * np.linalg.norm(reciprocal, axis=0)
    basis_in_cells = np.ptp(positions @ reciprocal, axis=0)
    extent = np.ceil(radius_in_cells + basis_in_cells)
    candidates = np.prod(2 * extent + 1) * len(positions) ** 2
    if candidates > _MOST_CANDIDATES:
        raise CrystalError("cutoff", f"reaches too many cells. A node may have {MAX_NEIGHBOURS} neighbours at most.")
    along_axes = [range(-int(most), int(most) + 1) for most in extent]
    return np.array(list(itertools.product(*along_axes)))


def pairs_within(cell: np.ndarray, positions: np.ndarray, radius: float) -> _Pairs:
    """Find every pair of different nodes at most `radius` apart whose first is in cell 0, the nearest first."""
    cells = _cells_within(cell, positions, radius)
    # These arrays have the axes (cell, source, target).
    within_cell = positions[None, :] - positions[:, None]
    displacement = cartesian(cell, cells)[:, None, None] + within_cell
    distance = np.sqrt(np.square(displacement).sum(axis=-1))
    is_cell_0 = np.count_nonzero(cells, axis=1) == 0
    is_same_node = is_cell_0[:, None, None] & np.eye(len(positions), dtype=bool)
    found = np.nonzero((distance <= radius) & ~is_same_node)
    order = np.argsort(distance[found], kind="stable")
    cell_number, source, target = found
    return _Pairs(
        source=source[order],
        target=target[order],
        cells=cells[cell_number][order],
        displacement=displacement[found][order],
        distance=distance[found][order],
    )


def distances_within(cell: np.ndarray, positions: np.ndarray, radius: float) -> np.ndarray:
    """List the distances between nodes up to `radius`, in order."""
    whole_cells = np.floor(positions @ np.linalg.pinv(cell))  # a node outside the cell would widen the search
    return pairs_within(cell, positions - cartesian(cell, whole_cells), radius).distance


class Cutoff(NamedTuple):
    """A cutoff to suggest, and whether it lies in a clear gap between two shells."""

    length: float
    is_in_a_gap: bool


def cutoff_beyond(distances: np.ndarray, wanted: float, spacing: float) -> Cutoff:
    """Choose a round cutoff that takes in the distance `wanted`, and lies in a gap between the `distances`.

    It is the first clear gap after `wanted`; or, if none is near, the widest. `distances` are sorted, and reach at
    least half of the `spacing` beyond `wanted`. That is the crystal's `spacing`, against which gaps are judged.
    """
    further = np.append(wanted, distances[distances > wanted])
    gaps = np.diff(further, append=np.inf)[further <= wanted + _WIDEST_SHELL * spacing]
    is_clear = gaps >= NEAR * spacing
    place = is_clear.argmax() if is_clear.any() else gaps.argmax()
    room = min(gaps[place], 2 * NEAR * spacing)
    middle = float(further[place] + room / 2)
    return Cutoff(_rounded(middle, room / 4), bool(is_clear.any()))


def _rounded(number: float, tolerance: float) -> float:
    """Round a number to the fewest digits, from 2 to 6, that keep it within `tolerance`; or else leave it as it is."""
    for digits in range(2, 7):
        rounded = float(f"{number:.{digits}g}")
        if abs(rounded - number) <= tolerance:
            return rounded
    return number


def _shell_numbers(distance: np.ndarray) -> np.ndarray:
    """Give each of some sorted distances the number of its shell, from 1. Nearly equal ones share a shell."""
    shortest = distance[0]
    starts_shell = np.diff(distance, prepend=shortest) > _SAME_DISTANCE * shortest
    return 1 + np.cumsum(starts_shell)


def _refuse_bad_cell(cell: np.ndarray, names: tuple[str, ...], positions: np.ndarray) -> None:
    """Refuse a cell that is singular, that has too many nodes, or that has two in one place."""
    lengths = np.linalg.norm(cell, axis=1)
    if not lengths.all() or np.linalg.svd(cell / lengths[:, None], compute_uv=False).min() < 1e-3:
        raise CrystalError("cell", "is singular: one of its vectors is 0, or lies in the line or plane of the others")
    if len(names) > MAX_BASIS:
        raise CrystalError("basis", f"has {len(names)} nodes, and the limit is {MAX_BASIS}. Use a smaller cell.")
    same = pairs_within(cell, positions, _SAME_DISTANCE * lengths.min())
    if len(same.source):
        first, second = sorted((same.source[0], same.target[0]))
        raise CrystalError("basis", f"'{names[first]}' and '{names[second]}' are in one place. Move or remove one.")


def _shortest_vector(cell: np.ndarray) -> float:
    """Return the length of a cell's shortest vector. Within it every node has a neighbour: its own image."""
    return float(np.linalg.norm(cell, axis=1).min())


def _cutoff_for_shells(cell: np.ndarray, positions: np.ndarray, shells: int) -> float:
    """Return the longest distance in the first `shells`, from a search that widens until it finds a further shell."""
    radius = _shortest_vector(cell)
    pairs = pairs_within(cell, positions, radius * _ROUNDING_MARGIN)
    most_pairs = MAX_NEIGHBOURS * len(positions)
    while _shell_numbers(pairs.distance)[-1] <= shells and len(pairs.source) <= most_pairs:
        radius *= 1.3
        pairs = pairs_within(cell, positions, radius)
    in_shells = pairs.distance[_shell_numbers(pairs.distance) <= shells]
    return float(in_shells[-1])


def _refuse_lone_nodes(
    cell: np.ndarray, names: tuple[str, ...], positions: np.ndarray, cutoff: float, key: str
) -> None:
    """Refuse a cutoff that leaves some node with no neighbour, and suggest one that does not."""
    pairs = pairs_within(cell, positions, _shortest_vector(cell) * _ROUNDING_MARGIN)
    nearest = [pairs.distance[pairs.source == own][0] for own in range(len(names))]
    needed = max(nearest)
    if needed > cutoff * _ROUNDING_MARGIN:
        enough = cutoff_beyond(distances_within(cell, positions, 1.5 * needed), needed, needed)
        raise NoNeighbour(
            key,
            f"finds no neighbour for '{names[nearest.index(needed)]}', whose nearest is {needed:.6g} away. "
            f"Set cutoff = {enough.length:g} or more.",
            needed,
        )


def _refuse_beyond_limits(pairs: _Pairs, key: str) -> None:
    """Refuse bonds that are too many for one node, or that cross too many cells."""
    most = np.bincount(pairs.source).max()
    if most > MAX_NEIGHBOURS:
        raise CrystalError(key, f"gives a node {most} neighbours, and the limit is {MAX_NEIGHBOURS}")
    span = np.abs(pairs.cells).max()
    if span > MAX_SPAN:
        raise CrystalError(
            key, f"gives bonds across {span} cells, and the limit is {MAX_SPAN}. Use a less oblique cell."
        )


def _bonds_of(pairs: _Pairs, sublattices: int) -> tuple[tuple[Bond, ...], ...]:
    """Turn pairs of nodes into the sorted bonds of each sublattice."""
    bonds: list[list[Bond]] = [[] for _ in range(sublattices)]
    for pair, shell in enumerate(_shell_numbers(pairs.distance)):
        bond = Bond(
            shell=int(shell),
            cells=tuple(pairs.cells[pair].tolist()),
            target=int(pairs.target[pair]),
            displacement=tuple(pairs.displacement[pair].tolist()),
        )
        bonds[pairs.source[pair]].append(bond)
    return tuple(tuple(sorted(each)) for each in bonds)


def build_crystal(
    cell: np.ndarray, names: tuple[str, ...], positions: np.ndarray, shells: int, cutoff: float | None
) -> Crystal:
    """Build the crystal whose neighbours lie within `cutoff` or, without one, in the first `shells`.

    Raises:
        CrystalError: The cell is unsound, or the neighbours are too few or too many.
    """
    _refuse_bad_cell(cell, names, positions)
    key = "cutoff"
    if cutoff is None:
        key = "shells"
        cutoff = _cutoff_for_shells(cell, positions, shells)
    _refuse_lone_nodes(cell, names, positions, cutoff, key)
    pairs = pairs_within(cell, positions, cutoff * _ROUNDING_MARGIN)
    _refuse_beyond_limits(pairs, key)
    return Crystal(
        cell=tuple(map(tuple, cell.tolist())),
        names=names,
        positions=tuple(map(tuple, positions.tolist())),
        bonds=_bonds_of(pairs, len(names)),
    )
