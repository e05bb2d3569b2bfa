"""Which nodes an event concerns, in the same form on a lattice and on a graph."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gridfas.geometry.graph.network import Subgraph
from gridfas.kernels.lattice_keys import home_finder, key_finder, key_recipe
from gridfas.kernels.padded_tile import AT_EDGE, PaddedTile
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, seed_key
from gridfas.rules.rule import Rule

u64 = np.uint64


class Surroundings(NamedTuple):
    """Three relations between nodes. Each is a list of flat offsets on a lattice, and rows on a graph."""

    written: Any  # the other nodes that a node's event may change
    readers: Any  # the other nodes whose rate may depend on a node
    conflicts: Any
    keys: Any  # what `key_of` needs
    rows: tuple[int, ...]  # offsets of the cache lines that a node's turn will read

    @classmethod
    def on_lattice(cls, tile: PaddedTile, rule: Rule, seed: int) -> "Surroundings":
        written, readers, conflicts = (
            tile.flat_offsets(radius, rule.moore) for radius in (rule.write_reach, rule.reach, rule.rim)
        )
        rows = (0, *(way * stride for stride in tile.strides[:-1] for way in (-1, 1)))
        return cls(written, readers, conflicts, key_recipe(tile, seed), rows)

    @classmethod
    def on_graph(cls, region: Subgraph, seed: int) -> "Surroundings":
        conflicts = tuple(region.conflicts)
        return cls((region.starts, region.neighbours), conflicts, conflicts, (region.nodes, seed_key(seed)), (0,))


class SurroundingsCode(NamedTuple):
    """Compiled functions. A node's members in a relation are numbered from `first` up to `last`."""

    span: Any  # (relation, index) → first, last
    member: Any  # (relation, cells, index, number) → its index
    key_of: Any  # (keys, index)
    at_hand: Any  # (cells, whether the node is near a seam or a wall) → the cells, with their tables on or off


@cache
def surroundings_code(compiler: Compiler) -> SurroundingsCode:
    inline, topology = compiler.inline, compiler.spec.topology
    if not topology.ndim:
        return SurroundingsCode(
            inline(lambda rows, index: (np.int64(rows[0][u64(index)]), np.int64(rows[0][u64(index + 1)]))),
            inline(lambda rows, cells, index, number: np.int64(rows[1][u64(number)])),
            inline(lambda keys, index: u64(keys[0][u64(index)]) * GAMMA + keys[1]),
            inline(lambda cells, near_edge: cells),
        )
    home_of = home_finder(compiler)

    @inline
    def member(offsets: Any, cells: Any, index: int, number: int) -> int:
        other = index + offsets[u64(number)]
        return np.int64(home_of(cells, other)) if cells[2][AT_EDGE] else other  # type: ignore[return-value]

    @inline
    def at_hand(cells: Any, near_edge: int) -> Any:
        return cells[0], cells[1], cells[2][:AT_EDGE] + (np.int64(near_edge),)  # noqa: RUF005 (Numba cannot unpack here)

    return SurroundingsCode(inline(lambda offsets, index: (0, len(offsets))), member, key_finder(compiler), at_hand)
