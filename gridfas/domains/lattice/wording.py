"""Word what a user is told of a lattice: its shape and neighbours, and warnings about a crystal's bonds."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress

from gridfas.errors import counted
from gridfas.geometry.lattice import doubts
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.crystal import NEAR, Crystal, CrystalError
from gridfas.workflow.lattice import Lattice, unit_cell_in

_MOST_LISTED = 3  # names in a row; a supercell has dozens


def _listed(sublattices: list[int], names: list[str]) -> str:
    """Name some sublattices, with "Pt1 to Pt9" for a long row of them."""
    rows: list[list[str]] = []
    for sublattice in sublattices:
        if sublattice - 1 not in sublattices:
            rows.append([])
        rows[-1].append(names[sublattice])
    parts = []
    for row in rows:
        if len(row) > _MOST_LISTED:
            parts.append(f"{row[0]} to {row[-1]}")
        else:
            parts += row
    return ", ".join(parts)


def describe_neighbours(neighbours: Mapping[str, int]) -> str:
    """Word the number of neighbours of each sublattice, as in "9 neighbours for Pt1, Pt3 and 12 for Pt2"."""
    names = list(neighbours)
    by_count: dict[int, list[int]] = defaultdict(list)
    for sublattice, count in enumerate(neighbours.values()):
        by_count[count].append(sublattice)
    first, *others = by_count
    if len(names) == 1:
        return f"{counted(first, 'neighbour')} a node"
    parts = [f"{counted(first, 'neighbour')} for {_listed(by_count[first], names)}"]
    parts += [f"{count} for {_listed(by_count[count], names)}" for count in others]
    return " and ".join(parts)


def describe_lattice(grid: Grid) -> str:
    """Word a lattice's shape and, for a crystal, its neighbours."""
    crystal = grid.crystal
    unit = "cell" if crystal else "node"
    sizes = " × ".join(map(str, grid.shape[: grid.axes]))
    if grid.axes == 1:
        shape = f"A chain of {counted(grid.shape[0], unit)}"
    elif crystal is None:
        shape = f"A lattice of {sizes} nodes"
    elif len(crystal.cell[0]) > grid.axes:
        shape = f"A slab of {sizes} cells"
    else:
        shape = f"A crystal of {sizes} cells"
    if crystal is None:
        return shape
    return f"{shape}, with {describe_neighbours(crystal.neighbour_counts)}"


def _near_miss_warning(lattice: Lattice, crystal: Crystal) -> str:
    """Return a warning if some nodes only just fail to be neighbours, or else empty text."""
    if lattice.cell is None and lattice.cutoff is None:
        return ""  # the shells of a named lattice are exact
    miss = doubts.near_miss(crystal, lattice.cutoff)
    if miss is None:
        return ""
    cutoff = miss.cutoff
    if lattice.shells and doubts.split_shell(crystal):
        cutoff = max(cutoff, doubts.cutoff_for_whole_shells(crystal, lattice.shells))
    instead = ", in place of shells" if lattice.shells else ""
    if lattice.cutoff is None:
        percent = 100 * (miss.missed / miss.longest - 1)
        reason = f"only {percent:.2g}% further"
    else:
        reason = f"just beyond the cutoff of {lattice.cutoff:g}"
    return (
        f"lattice: the crystal has {describe_neighbours(crystal.neighbour_counts)}, up to {miss.longest:.5g} away. "
        f"The next shell is left out, but it is at {miss.missed:.5g}, {reason}. "
        f"To make those nodes neighbours too, set lattice.cutoff = {cutoff:g}{instead}."
    )


def _split_shell_warning(lattice: Lattice, crystal: Crystal, reads_shell: bool) -> str:
    """Return a warning if rounded positions seem to have split one shell of neighbours in two, or else empty text."""
    split = doubts.split_shell(crystal)
    if split is None or not (lattice.shells or reads_shell):
        return ""
    problem = (
        f"lattice.cell: the distances {split.shorter:.5g} and {split.longer:.5g} count as shells {split.shell} and "
        f"{split.shell + 1}, so the crystal has {describe_neighbours(crystal.neighbour_counts)}"
    )
    advice = "If they are one shell, give the cell and the basis more digits"
    if reads_shell or not lattice.shells:
        return f"{problem}, and the model reads `shell`. {advice}."
    cutoff = doubts.cutoff_for_whole_shells(crystal, lattice.shells)
    return f"{problem}. {advice}, or set lattice.cutoff = {cutoff:g}, in place of shells."


def _single_layers(grid: Grid) -> list[int]:
    """List the axes that have one cell between two walls."""
    axes = []
    for axis, walls in enumerate(grid.walls):
        if grid.shape[axis] == 1 and walls and walls[0].is_real:
            axes.append(axis)
    return axes


def crystal_warnings(lattice: Lattice, grid: Grid, reads_shell: bool) -> Iterator[str]:
    """Yield a warning for each sign that a crystal's bonds are not those that were meant.

    Args:
        lattice: The user's table.
        grid: Its geometry.
        reads_shell: Whether the model tells neighbours apart by their shell.
    """
    crystal = lattice.crystal
    unit_cell = unit_cell_in(lattice)
    if crystal is None or unit_cell is None:
        return
    with suppress(CrystalError):  # the bonds are so many that a search beyond them would be too large
        reach = max(crystal.longest_bond + NEAR * crystal.spacing, lattice.cutoff or 0)
        if problem := unit_cell.wrapping(reach, _single_layers(grid)):
            yield f"lattice.basis: {problem}"
        warning = _near_miss_warning(lattice, crystal) or _split_shell_warning(lattice, crystal, reads_shell)
        if warning:
            yield warning
