"""A lattice node's key from its flat index in a tile. Computing keys is faster than fetching them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gridfas.kernels.lattice.padded_tile import SEGMENT, PaddedTile, reciprocal
from gridfas.kernels.lattice.topology import emit_home
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, seed_key

u64 = np.uint64


def key_recipe(tile: PaddedTile, seed: int) -> tuple[Any, ...]:
    """The numbers that `key_finder` needs."""
    axes = []
    for stride, start, pad, extent in zip(tile.strides, tile.box.start, tile.pads, tile.grid.shape, strict=True):
        origin = (start % extent - pad) % 2**64
        axes.append(tuple(map(u64, (stride, *reciprocal(stride), origin, extent))))
    return (seed_key(seed), tuple(axes))


def sublattices_of(compiler: Compiler) -> int:
    """How many nodes a cell of the compiler's lattice has."""
    crystal = compiler.spec.topology.crystal
    return len(crystal.names) if crystal else 1


def key_finder(compiler: Compiler) -> Any:
    """A compiled function (recipe, index) that gives the key of a tile's own node."""
    ndim = compiler.spec.topology.ndim + (sublattices_of(compiler) > 1)

    @compiler.inline
    def key_of(recipe: Any, index: int) -> Any:
        rest, node = u64(index) - u64(SEGMENT), u64(0)
        for axis in range(ndim):
            stride, magic, shift, origin, extent = recipe[1][axis]
            local = rest if axis == ndim - 1 else (rest * magic) >> shift
            rest -= local * stride
            place = local + origin
            node = node * extent + min(place, place - extent)
        return node * GAMMA + recipe[0]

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
