"""Where the few nodes of a trial lie in their lattice, and what they find beyond its walls."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridfas.geometry.lattice.boxes import Box, Grid, Wall

Place = tuple[int, ...]


@dataclass(frozen=True)
class Patch:
    """A box of a lattice. Positions and walls are the lattice's own.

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
        for axis, at in enumerate(spot):
            coordinate = self.box.start[axis] + at
            walls = self.grid.walls[axis]
            has_walls = walls is not None and walls[0].is_real
            position.append(coordinate if has_walls else coordinate % self.grid.shape[axis])
        return tuple(position)

    def crossed(self, spot: Place) -> list[tuple[int, Wall]]:
        """List the walls that a spot lies beyond, each with its axis."""
        found = []
        for axis, walls in enumerate(self.grid.walls):
            coordinate = self.box.start[axis] + spot[axis]
            if walls and not 0 <= coordinate < self.grid.shape[axis]:
                low, high = walls
                found.append((axis, low if coordinate < 0 else high))
        return found

    def _moved(self, spot: Place, axis: int, coordinate: int) -> Place:
        return (*spot[:axis], coordinate - self.box.start[axis], *spot[axis + 1 :])

    def _mirrored(self, spot: Place, axis: int) -> Place:
        size = self.grid.shape[axis]
        folded = (self.box.start[axis] + spot[axis]) % (2 * size)
        return self._moved(spot, axis, min(folded, 2 * size - 1 - folded))

    def home(self, spot: Place) -> Place | None:
        """Return the node of the box that a spot shows, or None if it lies beyond a fixed or an open wall."""
        for axis, wall in self.crossed(spot):
            if wall.kind != "no-flux":
                return None
            spot = self._mirrored(spot, axis)
        return tuple(at % size for at, size in zip(spot, self.box.shape, strict=True))

    def value(self, state: Mapping[str, np.ndarray], name: str, spot: Place, is_stencil: bool) -> float:
        """Return a field's value at a spot. In a corner the wall of the last axis decides, as it does in kernels."""
        values = state[name]
        if (home := self.home(spot)) is not None:
            return values[home].item()
        axis, wall = self.crossed(spot)[-1]
        if wall.kind == "no-flux":
            return self.value(state, name, self._mirrored(spot, axis), is_stencil)
        if wall.kind == "fixed" or not is_stencil:
            return np.array(dict(wall.values).get(name, 0)).astype(values.dtype).item()
        coordinate = self.box.start[axis] + spot[axis]
        last = self.grid.shape[axis] - 1
        end = 0 if coordinate < 0 else last
        before_end = min(1, last) if coordinate < 0 else max(last - 1, 0)
        edge = self.value(state, name, self._moved(spot, axis, end), is_stencil)
        inner = self.value(state, name, self._moved(spot, axis, before_end), is_stencil)
        return edge + abs(coordinate - end) * (edge - inner)
