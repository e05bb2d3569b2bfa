"""The serial reference for stencils on a lattice: plain stepping of the whole grid.

Before each step all ghosts are refreshed, in NumPy. Then every row is stepped from one buffer into the other, and the
state is copied if the step ends in a frame. There are no goals, spans, blocks or threads.
"""

from typing import Any

import numpy as np

from gridfas.kernels.lattice.padded_tile import PaddedTile
from gridfas.kernels.stencils.lattice import StencilKernel
from gridfas.kernels.stencils.rows import Axes, span_stepper
from gridfas.kernels.tile_data import TileData
from gridfas.rules.compiled.compiler import Compiler


def step_whole(compiler: Compiler) -> Any:
    """Build the kernel that takes one step of every node."""
    as_model = compiler.model_maker()
    step_span = span_stepper(compiler)

    @compiler.inline
    def kernel(constants: Any, cells: Any, axes: Axes, time: float) -> None:
        """Step each row from its first cell to its last."""
        nx, ny, nz = axes.shape
        for x in range(nx):
            for y in range(ny):
                step_span(as_model(constants), cells, axes, time, x, y, 0, nz)

    return kernel


class SerialStencilKernel(StencilKernel):
    """The serial reference of stencils on a lattice. It keeps the tiled kernel's buffers and checks, not its loops."""

    def _run(self, compiler: Compiler, tile: PaddedTile, data: TileData, budget: int, last: int) -> TileData:
        """Return a copy of the whole lattice, stepped as far as `budget` allows, but not beyond the level `last`."""
        even, odds = self._buffers(tile, data)
        links = self.space.links(tile)
        axes = Axes.of(tile)
        kernel = compiler.entry(step_whole)
        kernel(compiler.constants, (even, odds, links), axes._replace(shape=(0, 0, 0)), 0.0)  # compiles

        first = int(data.clock.min())
        affordable = max(budget // data.clock.size, 1)
        last = max(min(last, first + affordable), first)
        marks = set(self.timeline.marks.tolist())
        frames = {name: list(stack) for name, stack in data.frames.items()}
        for level in range(first, last):
            old, new = (odds, even) if level % 2 else (even, odds)
            for flat in old:
                self._refresh(tile, flat)
            time = float(self.timeline.to_time(np.array(level)))
            kernel(compiler.constants, (old, new, links), axes, time)
            for field, flat in zip(self.rule.fields, new, strict=True):
                if level + 1 in marks and not field.constant:
                    frames[field.name].append(tile.nodes(flat).copy())

        shape = data.clock.shape
        stacks = {}
        for name, states in frames.items():
            stacks[name] = np.array(states, data.frames[name].dtype).reshape(-1, *shape)
        return TileData(np.full(shape, last, np.int32), self._state(tile, even, odds), stacks, data.first_frame)
