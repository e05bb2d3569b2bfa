"""Where the few nodes of a trial lie in their lattice, and what they find beyond its walls."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid
from gridfas.geometry.lattice.walls import Wall

Place = tuple[int, ...]


@dataclass(frozen=True)
class Patch:
    """A box of a lattice, on which a rule is tried in Python. Positions and walls are the lattice's own.

    A *spot* counts from the box's first node, and may lie outside the box. Where that is still in the lattice, the box
    is repeated to stand in for the nodes that the trial does not hold.
    """

    grid: Grid
    box: Box

    @classmethod
    def periodic(cls, shape: Place) -> "Patch":
        """Make the patch that is the whole of a periodic lattice."""
        grid = Grid(shape, (None,) * len(shape))
        return cls(grid, grid.whole)

    def position(self, spot: Place) -> Place:
        """Return a spot's coordinates in the lattice. They wrap around a periodic axis, and run on beyond a wall."""
        position = []
        for axis in range(len(spot)):
            coordinate = self._coordinate(spot, axis)
            walls = self.grid.walls[axis]
            if walls is None or not walls[0].is_real:
                coordinate %= self.grid.shape[axis]
            position.append(coordinate)
        return tuple(position)

    def crossed(self, spot: Place) -> list[tuple[int, Wall]]:
        """List the walls that a spot lies beyond, each with its axis."""
        found = []
        for axis, walls in enumerate(self.grid.walls):
            coordinate = self._coordinate(spot, axis)
            if walls and not 0 <= coordinate < self.grid.shape[axis]:
                low, high = walls
                found.append((axis, low if coordinate < 0 else high))
        return found

    def home(self, spot: Place) -> Place | None:
        """Return the node of the box that an event finds at a spot, or None if a wall shows no node there."""
        for axis, wall in self.crossed(spot):
            image = wall.image(self._depth(spot, axis), self.grid.shape[axis])
            if image is None:
                return None
            spot = self._moved_inside(spot, axis, image)
        return self._in_box(spot)

    def value(self, state: Mapping[str, np.ndarray], name: str, spot: Place, is_stencil: bool) -> float:
        """Return the value that a rule reads in the field `name` at a spot, which may lie beyond a wall.

        There a stencil reads what the wall's ghost formula gives, and an event reads the spot's image. If the wall has
        neither, they read its own value. In a corner the wall of the last axis decides, as it does in kernels.
        """
        values = state[name]
        crossed = self.crossed(spot)
        if not crossed:
            return values[self._in_box(spot)].item()
        axis, wall = crossed[-1]
        depth = self._depth(spot, axis)
        length = self.grid.shape[axis]

        def value_inside(node: int) -> float:
            """Return the value at a node that is counted from the wall."""
            return self.value(state, name, self._moved_inside(spot, axis, node), is_stencil)

        if is_stencil:
            formula = wall.ghost_formula(depth, length)
            if formula is not None:
                source = value_inside(formula.source)
                if formula.is_copy:
                    return source
                return formula.weight * source + formula.slope * (source - value_inside(formula.inner))
        else:
            image = wall.image(depth, length)
            if image is not None:
                return value_inside(image)
        return np.array(wall.value_of(name)).astype(values.dtype).item()

    def _coordinate(self, spot: Place, axis: int) -> int:
        """Return a spot's lattice coordinate along one axis, not wrapped around."""
        return self.box.start[axis] + spot[axis]

    def _in_box(self, spot: Place) -> Place:
        """Return the node of the box that stands in for a spot of the lattice."""
        return tuple(at % size for at, size in zip(spot, self.box.shape, strict=True))

    def _depth(self, spot: Place, axis: int) -> int:
        """Count how many cells a spot lies beyond the wall that it has crossed on an axis."""
        coordinate = self._coordinate(spot, axis)
        if coordinate < 0:
            return -coordinate
        return coordinate - self.grid.shape[axis] + 1

    def _moved_inside(self, spot: Place, axis: int, node: int) -> Place:
        """Move a spot back across the wall that it has crossed on an axis, to a node that is counted from that wall."""
        is_below = self._coordinate(spot, axis) < 0
        coordinate = node if is_below else self.grid.shape[axis] - 1 - node
        moved = list(spot)
        moved[axis] = coordinate - self.box.start[axis]
        return tuple(moved)
