"""Which nodes an event concerns, in the same form on a lattice and on a graph."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.lattice.boxes import offsets
from gridfas.kernels.lattice.keys import home_finder, key_finder, key_recipe, sublattices_of
from gridfas.kernels.lattice.padded_tile import AT_EDGE, FLAGS, SEGMENT, PaddedTile
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA, seed_key
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.rule import Rule

u64 = np.uint64


class Surroundings(NamedTuple):
    """Three relations between nodes. Each has a row for each node of a graph, or of offsets for each sublattice."""

    written: Any  # the other nodes that a node's event may change
    readers: Any  # the other nodes whose rate may depend on a node
    conflicts: Any
    keys: Any  # what `key_of` needs
    rows: tuple[int, ...]  # offsets of the cache lines that a node's turn will read
    wider_rows: tuple[int, ...]  # and with those that its neighbours' rates read

    @classmethod
    def on_lattice(cls, tile: PaddedTile, rule: Rule, seed: int) -> "Surroundings":
        def relation(radius: int) -> tuple[Array, Array]:
            steps = tile.offsets_within(radius, rule.moore)
            return np.cumsum([0, *map(len, steps)]), np.concatenate(steps)

        def rows(radius: int) -> tuple[int, ...]:
            across = offsets(tile.grid.axes - 1, radius, rule.moore)
            return (0, *(int(np.dot(step, tile.strides[: len(step)])) for step in across))

        written, readers, conflicts = map(relation, (rule.write_reach, rule.reach, rule.conflict_reach))
        return cls(written, readers, conflicts, key_recipe(tile, seed), rows(1), rows(2))

    @classmethod
    def on_graph(cls, region: Subgraph, rule: Rule, seed: int) -> "Surroundings":
        neighbours, conflicts = (region.starts, region.neighbours), tuple(region.conflicts)
        readers = neighbours if rule.reach == 1 < rule.conflict_reach else conflicts  # then no edge has a direction
        return cls(neighbours, readers, conflicts, (region.nodes, seed_key(seed)), (0,), (0,))


@register_jitable(**INLINE)
def inland(cells: Any) -> Any:
    """The cells of a lattice as another type, for which a rule is compiled with no tables at all."""
    return cells[0], cells[1], cells[2][:AT_EDGE] + (None,)  # noqa: RUF005 (Numba cannot unpack here)


class SurroundingsCode(NamedTuple):
    """Compiled functions. A node's members in a relation are numbered from `first` up to `last`."""

    span: Any  # (relation, index) → first, last
    member: Any  # (relation, cells, index, number) → its index
    key_of: Any  # (keys, index)
    at_hand: Any  # (cells, whether the node is near a seam or a wall) → the cells, with their tables on or off
    for_node: Any  # (cells, index) → the same, off unless they were on and this node needs them


@cache
def surroundings_code(compiler: Compiler) -> SurroundingsCode:
    """The functions that walk the relations of `Surroundings`, for the compiler's topology."""
    inline, topology = compiler.inline, compiler.spec.topology
    if not topology.ndim:
        return SurroundingsCode(
            inline(lambda rows, index: (np.int64(rows[0][u64(index)]), np.int64(rows[0][u64(index + 1)]))),
            inline(lambda rows, cells, index, number: np.int64(rows[1][u64(number)])),
            inline(lambda keys, index: u64(keys[0][u64(index)]) * GAMMA + keys[1]),
            inline(lambda cells, near_edge: cells),
            inline(lambda cells, index: cells),
        )
    home_of, sublattices, folded = home_finder(compiler), sublattices_of(compiler), topology.folded

    @inline
    def span(steps: Any, index: int) -> tuple[int, int]:
        if sublattices == 1:
            return 0, len(steps[1])
        own = u64(np.uint32(index - SEGMENT)) % u64(sublattices)
        return steps[0][own], steps[0][own + u64(1)]

    @inline
    def member(steps: Any, cells: Any, index: int, number: int) -> int:
        other = index + steps[1][u64(number)]
        return np.int64(home_of(cells, other)) if cells[2][AT_EDGE] else other  # type: ignore[return-value]

    @inline
    def at_hand(cells: Any, near_edge: int) -> Any:
        return cells[0], cells[1], cells[2][:AT_EDGE] + (np.int64(near_edge),)  # noqa: RUF005 (Numba cannot unpack here)

    @inline
    def for_node(cells: Any, index: int) -> Any:
        return at_hand(cells, cells[2][FLAGS][u64(index)] if folded and cells[2][AT_EDGE] else 0)

    return SurroundingsCode(span, member, key_finder(compiler), at_hand, for_node)
