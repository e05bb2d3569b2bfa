"""Which other nodes an event concerns, in the same form on a lattice and on a graph."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from gridfas.kernels.lattice.keys import LatticeKeyRecipe, home_finder, key_finder, sublattices_of
from gridfas.kernels.lattice.padded_tile import AT_EDGE, FLAGS, SEGMENT
from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.draws import GAMMA
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.node_type import FIELDS, KERNEL_ARRAYS, LINKS

u64 = np.uint64

Relation = tuple[Array, Array]
"""Rows of nodes, as (starts, entries): row i is `entries[starts[i]:starts[i + 1]]`.

A graph has a row of nodes for each node. A lattice has a row of flat offsets for each sublattice.
"""

KeyRecipe = LatticeKeyRecipe | tuple[Array, np.uint64]
"""What compiled code needs to work out a node's key, on a lattice or on a graph."""


class Relations(NamedTuple):
    """Three relations between the nodes of a tile, with what else an event needs to find its way."""

    written: Relation  # the other nodes that a node's event may change
    readers: Relation  # the other nodes whose rate may depend on a node
    conflicts: Relation  # the other nodes whose clocks conflict with a node's
    keys: KeyRecipe  # what `key_of` needs
    rows: tuple[int, ...]  # the flat offsets of the cache lines that a node's appointment will read
    wider_rows: tuple[int, ...]  # the same, with those that its neighbours' rates read


class RelationCode(NamedTuple):
    """The compiled functions that walk a relation. A node's members are numbered from `first` up to `last`.

    On a lattice, only a node near a seam or a wall needs the topology's tables to find its neighbours. The last two
    functions switch those on or off. On a graph they change nothing.
    """

    span: Any  # (relation, index) → first, last
    member: Any  # (relation, cells, index, number) → the member's index
    key_of: Any  # (keys, index) → the node's key
    with_tables: Any  # (cells, needed) → the cells, with the tables on if `needed` is not 0
    for_node: Any  # (cells, index) → the cells, with the tables on only if they were on and this node needs them


@register_jitable(**INLINE)
def inland(cells: Any) -> Any:
    """Return a lattice's cells as another type, for which a rule is compiled with no tables at all.

    That suits an *inland* node, which is one that is far from every seam and wall.
    """
    links = cells[LINKS][:AT_EDGE] + (None,)  # noqa: RUF005 (Numba cannot unpack here)
    return cells[FIELDS], cells[KERNEL_ARRAYS], links


@cache
def relation_code(compiler: Compiler) -> RelationCode:
    """Build the functions that walk `Relations`, for the compiler's topology."""
    if compiler.spec.topology.ndim:
        return _on_lattice(compiler)
    return _on_graph(compiler)


def _on_graph(compiler: Compiler) -> RelationCode:
    """Build the functions that walk relations whose rows list nodes."""

    @compiler.inline
    def span(relation: Relation, index: int) -> Any:
        """Return where a node's row starts and ends."""
        starts, _ = relation
        return np.int64(starts[u64(index)]), np.int64(starts[u64(index + 1)])

    @compiler.inline
    def member(relation: Relation, cells: Any, index: int, number: int) -> Any:
        """Return the node that is entry `number` of the relation."""
        _, entries = relation
        return np.int64(entries[u64(number)])

    @compiler.inline
    def key_of(keys: Any, index: int) -> Any:
        """Work out a node's key from its number in the whole graph."""
        numbers, of_seed = keys
        return u64(numbers[u64(index)]) * GAMMA + of_seed

    with_tables = compiler.inline(lambda cells, needed: cells)
    for_node = compiler.inline(lambda cells, index: cells)
    return RelationCode(span, member, key_of, with_tables, for_node)


def _on_lattice(compiler: Compiler) -> RelationCode:
    """Build the functions that walk relations whose rows list flat offsets."""
    home_of = home_finder(compiler)
    sublattices = sublattices_of(compiler)
    folded = compiler.spec.topology.folded

    @compiler.inline
    def span(relation: Relation, index: int) -> tuple[int, int]:
        """Return where the row of a node's sublattice starts and ends."""
        starts, steps = relation
        if sublattices == 1:
            return 0, len(steps)
        own = u64(np.uint32(index - SEGMENT)) % u64(sublattices)
        return starts[own], starts[own + u64(1)]

    @compiler.inline
    def member(relation: Relation, cells: Any, index: int, number: int) -> Any:
        """Return the node that offset `number` leads to. With the tables on, a ghost gives way to its home."""
        _, steps = relation
        other = index + steps[u64(number)]
        if cells[LINKS][AT_EDGE]:
            return np.int64(home_of(cells, other))
        return other

    @compiler.inline
    def with_tables(cells: Any, needed: int) -> Any:
        """Return the cells with the topology's tables switched on or off."""
        links = cells[LINKS][:AT_EDGE] + (np.int64(needed),)  # noqa: RUF005 (Numba cannot unpack here)
        return cells[FIELDS], cells[KERNEL_ARRAYS], links

    @compiler.inline
    def for_node(cells: Any, index: int) -> Any:
        """Return the cells with the tables switched off, unless this node needs them."""
        links = cells[LINKS]
        needed = links[FLAGS][u64(index)] if folded and links[AT_EDGE] else 0
        return with_tables(cells, needed)

    return RelationCode(span, member, key_finder(compiler), with_tables, for_node)
