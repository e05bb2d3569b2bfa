"""A lattice node's key from its flat index in a tile. Computing keys is faster than fetching them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gridfas.kernels.lattice.padded_tile import SEGMENT, PaddedTile, reciprocal
from gridfas.kernels.lattice.topology import emit_home
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, seed_key

u32, u64 = np.uint32, np.uint64


def key_recipe(tile: PaddedTile, seed: int) -> tuple[Any, ...]:
    """The numbers that `key_finder` needs. A step along an axis adds its weight, and a wrap undoes a lap."""
    origin, axes, weight = int(seed_key(seed)), [], int(GAMMA) * tile.grid.size
    for stride, start, pad, extent in zip(tile.strides, tile.box.start, tile.pads, tile.grid.shape, strict=True):
        lap, weight, first = weight, weight // extent, start % extent - pad
        origin += first * weight
        narrow = map(u32, (stride, *reciprocal(stride)))
        axes.append((*narrow, np.int64(extent - first), u64(weight % 2**64), u64(lap % 2**64)))
    return (u64(origin % 2**64), tuple(axes))


def sublattices_of(compiler: Compiler) -> int:
    """How many nodes a cell of the compiler's lattice has."""
    crystal = compiler.spec.topology.crystal
    return len(crystal.names) if crystal else 1


def key_finder(compiler: Compiler) -> Any:
    """A compiled function (recipe, index) that gives the key of a tile's own node."""
    ndim = compiler.spec.topology.ndim + (sublattices_of(compiler) > 1)

    @compiler.inline
    def key_of(recipe: Any, index: int) -> Any:
        # Factors of 32 bits keep the vector loop short where the CPU cannot multiply 64.
        rest, key = u32(index - SEGMENT), recipe[0]
        for axis in range(ndim):
            stride, magic, shift, wraps_at, weight, lap = recipe[1][axis]
            local = rest if axis == ndim - 1 else u32((u64(rest) * u64(magic)) >> u64(shift))
            rest = u32(u64(rest) - u64(local) * u64(stride))
            key += u64(local) * weight - (lap if np.int64(local) >= wraps_at else u64(0))
        return key

    return key_of


def home_finder(compiler: Compiler) -> Any:
    """A compiled function (cells, index) that gives the node which a cell shows: itself, unless it is a ghost."""
    topology = compiler.spec.topology

    @intrinsic
    def home_of(_: Any, cells: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            def link(slot: int, at: Any = None) -> Any:
                value = builder.extract_value(args[0], [2, slot])
                if at is None:
                    return value
                return builder.load(builder.gep(context.make_helper(builder, cells[2][slot], value).data, [at]))

            return emit_home(builder, link, topology, args[1]) if topology.folded else args[1]

        return types.uint64(cells, types.int64), emit

    return home_of
