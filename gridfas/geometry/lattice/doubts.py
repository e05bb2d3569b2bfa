"""Find the signs that a crystal's bonds are not those that its author meant."""

from typing import NamedTuple

import numpy as np

from gridfas.geometry.lattice.crystal import (
    NEAR,
    Crystal,
    cartesian,
    cutoff_beyond,
    distances_within,
    pairs_within,
)

_ROUNDING = 3e-3  # of a distance; the most that two decimals of an ångström do to it
_JUST_SHORT = 5e-3  # of a cutoff; 1.41 for √2 is this near


class NearMiss(NamedTuple):
    """A shell that is only just left out.

    Attributes:
        longest: The length of the longest bond.
        missed: The distance of the shell.
        cutoff: A cutoff that takes it in, with any others that are as close behind.
    """

    longest: float
    missed: float
    cutoff: float


class SplitShell(NamedTuple):
    """Two shells that only rounding seems to tell apart.

    Attributes:
        shell: The number of the first.
        shorter: Its distance.
        longer: That of the second.
    """

    shell: int
    shorter: float
    longer: float


def _distances(crystal: Crystal, radius: float) -> np.ndarray:
    """List the distances between a crystal's nodes up to `radius`, in order."""
    return distances_within(np.array(crystal.cell), np.array(crystal.positions), radius)


def near_miss(crystal: Crystal, cutoff: float | None) -> NearMiss | None:
    """Find a shell of neighbours that the bonds only just leave out, or return None if there is none.

    That is the first shell beyond the longest bond, if it is hardly further away than that bond or than the user's
    `cutoff`. A user's `cutoff` is doubted only if there is a clear gap to move it to.
    """
    longest = crystal.longest_bond
    distances = _distances(crystal, max(longest, cutoff or 0) + crystal.spacing)
    beyond = distances[distances > longest * (1 + 1e-9)]
    if not len(beyond):
        return None
    missed = float(beyond[0])
    follows_closely = missed - longest < NEAR * crystal.spacing
    is_cut_short = cutoff is not None and missed - cutoff < _JUST_SHORT * crystal.spacing
    if not (follows_closely or is_cut_short):
        return None
    better = cutoff_beyond(distances, missed, crystal.spacing)
    if cutoff is not None and not better.is_in_a_gap:
        return None  # the distances form no shells here, so any cutoff is as good as the user's
    return NearMiss(longest, missed, better.length)


def split_shell(crystal: Crystal) -> SplitShell | None:
    """Find the first two shells among the bonds that are likely to be one."""
    lengths = {}
    for bonds in crystal.bonds:
        for bond in bonds:
            lengths[bond.shell] = bond.length
    for shell in range(1, len(lengths)):
        if lengths[shell + 1] - lengths[shell] < _ROUNDING * crystal.spacing:
            return SplitShell(shell, lengths[shell], lengths[shell + 1])
    return None


def cutoff_for_whole_shells(crystal: Crystal, shells: int) -> float:
    """Find the cutoff that gives so many shells, where distances that are a few percent apart count as one."""
    distances = _distances(crystal, crystal.longest_bond + (shells + 1) * crystal.spacing)
    cutoff = 0.0
    for _ in range(shells):
        beyond = distances[distances > cutoff]
        if len(beyond):
            cutoff = cutoff_beyond(distances, float(beyond[0]), crystal.spacing).length
    return cutoff


def wrapped_nodes(vectors: np.ndarray, fractions: np.ndarray, axes: int, axis: int, reach: float) -> list[int]:
    """Find a crystal slab's nodes that have wrapped round to the top of its cell, and lost their bonds to the rest.

    A *crystal slab* is a crystal that does not repeat along one vector of its cell, such as a surface. A node just
    below the cell is often written with a fraction near 1 along that vector, which puts it on the wrong side of the
    vacuum.

    Args:
        vectors: All the vectors of the cell.
        fractions: The basis, in fractions of them.
        axes: How many of the vectors are axes of the lattice.
        axis: The vector along which the crystal does not repeat.
        reach: The distance within which nodes are neighbours.

    Returns:
        The numbers of those nodes in the basis. The list is empty if the crystal is in one piece.
    """
    heights = np.sort(fractions[:, axis])
    gaps = np.diff(heights)
    gap_through_face = 1 - (heights[-1] - heights[0])
    repeating = [each for each in range(axes) if each != axis]
    # A vector that is shorter than the crystal is thick is only a unit of height.
    if not repeating or gap_through_face < 0 or gaps.max(initial=0) <= gap_through_face:
        return []
    is_above = fractions[:, axis] > heights[gaps.argmax()]
    as_given = fractions.copy()
    as_given[:, repeating] %= 1
    lowered = as_given.copy()
    lowered[is_above, axis] -= 1

    def parts_touch(basis: np.ndarray) -> bool:
        """Tell whether any node above the widest gap is a neighbour of one below it."""
        pairs = pairs_within(vectors[repeating], cartesian(vectors, basis), reach)
        return bool((is_above[pairs.source] != is_above[pairs.target]).any())

    if parts_touch(lowered) and not parts_touch(as_given):
        return np.flatnonzero(is_above).tolist()
    return []
