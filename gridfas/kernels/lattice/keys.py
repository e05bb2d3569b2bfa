"""Work out a lattice node's key, and a ghost's home, from a flat index in a tile.

Computing keys is faster than fetching them. A key is linear in the node's number, and so in each of its coordinates.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from gridfas.kernels.lattice.padded_tile import SEGMENT, PaddedTile, reciprocal
from gridfas.kernels.lattice.topology import emit_home
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, seed_key
from gridfas.rules.compiled.node_type import LINKS

u32 = np.uint32
u64 = np.uint64


class AxisKeys(NamedTuple):
    """How one padded coordinate is got from a flat index, and what it adds to the key."""

    stride: np.uint32
    factor: np.uint32  # with `shift`, the stride's `reciprocal`
    shift: np.uint32
    wraps_at: np.int64  # the first padded coordinate that lies beyond the end of the lattice
    weight: np.uint64  # what a step along the axis adds to the key
    lap: np.uint64  # what a whole lap of the axis would add, which wrapping around takes off again


class LatticeKeyRecipe(NamedTuple):
    """The numbers that `key_finder` needs for one tile."""

    origin: np.uint64  # the key that the tile's first padded cell would have
    axes: tuple[AxisKeys, ...]


def key_recipe(tile: PaddedTile, seed: int) -> LatticeKeyRecipe:
    """Work out the numbers from which compiled code gets the keys of a tile's nodes."""
    origin = int(seed_key(seed))
    lap = int(GAMMA) * tile.grid.size
    axes = []
    for axis, extent in enumerate(tile.grid.shape):
        weight = lap // extent
        first = tile.box.start[axis] % extent - tile.pads[axis]
        origin += first * weight
        factor, shift = reciprocal(tile.strides[axis])
        along = AxisKeys(
            stride=u32(tile.strides[axis]),
            factor=u32(factor),
            shift=u32(shift),
            wraps_at=np.int64(extent - first),
            weight=u64(weight % 2**64),
            lap=u64(lap % 2**64),
        )
        axes.append(along)
        lap = weight  # a lap of the next axis is one step along this one
    return LatticeKeyRecipe(u64(origin % 2**64), tuple(axes))


def sublattices_of(compiler: Compiler) -> int:
    """Count the nodes in a unit cell of the compiler's lattice."""
    crystal = compiler.spec.topology.crystal
    return len(crystal.names) if crystal else 1


def key_finder(compiler: Compiler) -> Any:
    """Build the function that gives the key of one of a tile's own nodes."""
    array_axes = compiler.spec.topology.ndim
    if sublattices_of(compiler) > 1:
        array_axes += 1

    @compiler.inline
    def key_of(recipe: LatticeKeyRecipe, index: int) -> Any:
        """Split a flat index into padded coordinates, and add up what each gives to the key."""
        # Factors of 32 bits keep the vector loop short where the CPU cannot multiply 64.
        rest = u32(index - SEGMENT)
        key = recipe.origin
        for axis in range(array_axes):
            along = recipe.axes[axis]
            local = rest
            if axis < array_axes - 1:
                local = u32((u64(rest) * u64(along.factor)) >> u64(along.shift))
            rest = u32(u64(rest) - u64(local) * u64(along.stride))
            wrap = along.lap if np.int64(local) >= along.wraps_at else u64(0)
            key += u64(local) * along.weight - wrap
        return key

    return key_of


def home_finder(compiler: Compiler) -> Any:
    """Build the function (cells, index) that gives the node which a cell shows: itself, unless it is a ghost."""
    topology = compiler.spec.topology

    @intrinsic
    def home_of(_: Any, cells: Any, index: Any) -> Any:
        """Return the flat index of the node that the cell at `index` stands for."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            """Emit the look-up of the home, or just the index if the lattice has no seam and no wall."""
            cells_value, cell = args

            def link(slot: int, at: Any = None) -> Any:
                """Emit one of the tile's links; or, with `at`, an entry of it."""
                value = builder.extract_value(cells_value, [LINKS, slot])
                if at is None:
                    return value
                table = context.make_helper(builder, cells[LINKS][slot], value)
                return builder.load(builder.gep(table.data, [at]))

            if not topology.folded:
                return cell
            return emit_home(builder, link, topology, cell)

        return types.uint64(cells, types.int64), emit

    return home_of
