"""Emit the LLVM instructions with which compiled code gets from a node of a lattice's tile to the others."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gridfas.geometry.lattice.boxes import Grid, offsets
from gridfas.geometry.lattice.crystal import Bond, Crystal
from gridfas.geometry.lattice.walls import Wall
from gridfas.kernels.lattice.padded_tile import (
    AT_EDGE,
    BONDS,
    FLAGS,
    HOME,
    LOSES_WRITES,
    MISSING,
    OUTSIDE,
    SEGMENT,
    STRIDES,
)
from gridfas.rules.compiled.faults import I64
from gridfas.rules.compiled.node_type import EVENT, LINKS, RATE, EmittedNode, Topology
from gridfas.rules.rule import Rule


def _looked_up(emitted: EmittedNode, values: Sequence[float], index: Any) -> Any:
    """Emit an entry of a constant table. LLVM folds the table away where the index is known."""
    entry_type = ir.DoubleType() if isinstance(values[-1], float) else I64
    table_type = ir.ArrayType(entry_type, len(values))
    digest = hashlib.sha256(repr(values).encode()).hexdigest()[:16]
    table = emitted.context.insert_unique_const(emitted.builder.module, f"table_{digest}", table_type(values))
    entry = emitted.builder.gep(table, [I64(0), index])
    if emitted.kind.role in (EVENT, RATE):  # keeps LLVM from turning a loop over neighbours into slow gathers
        return emitted.builder.load_atomic(entry, "unordered", 8)
    return emitted.builder.load(entry)


def _from_end(emitted: EmittedNode, slot: int) -> int:
    """Turn a negative slot of the tile's links into one that counts from their start."""
    return slot + len(emitted.kind.cells[LINKS])


def _component(axis: int, bond: Bond) -> float:
    """Return one Cartesian component of a bond."""
    return bond.displacement[axis]


def emit_home(builder: Any, link: Callable[..., Any], topology: Topology, index: Any) -> Any:
    """Emit the node that the cell at a flat `index` shows. `link` reads the tile's links, like `EmittedNode.link`."""
    has_sublattices = topology.crystal is not None and len(topology.crystal.names) > 1
    rest = builder.sub(index, I64(SEGMENT))
    for axis in range(topology.ndim):
        factor = link(HOME, I64(3 * axis))
        shift = link(HOME, I64(3 * axis + 1))
        table_start = link(HOME, I64(3 * axis + 2))
        coordinate = rest
        if axis < topology.ndim - 1 or has_sublattices:
            coordinate = builder.lshr(builder.mul(rest, factor), shift)
            rest = builder.sub(rest, builder.mul(coordinate, link(STRIDES + axis)))
        step_home = link(HOME, builder.add(table_start, coordinate))
        index = builder.add(index, step_home)
    return index


@dataclass(frozen=True)
class LatticeTopology:
    """Emits the instructions that lead from a node of a lattice to others, which lie at fixed flat offsets.

    Attributes:
        ndim: The number of axes in space.
        folded: Whether a tile may have seams or walls. Tables by axis then send each ghost to its home.
        has_gaps: Whether some directions lead to no neighbour.
        crystal: The unit cell and its bonds, or None for a plain lattice.
        weighted: Always false, since only a graph's edges have weights.
    """

    ndim: int
    folded: bool
    has_gaps: bool
    crystal: Crystal | None = None
    weighted: bool = False

    @classmethod
    def of(cls, grid: Grid, rule: Rule, has_seams: bool) -> "LatticeTopology":
        """Make the topology for a rule on a lattice."""
        walls: list[Wall] = []
        for pair in grid.walls[: grid.axes]:
            walls += pair or ()
        lacks_neighbours = any(not wall.is_reservoir for wall in walls)
        return cls(
            ndim=grid.axes,
            folded=has_seams or bool(walls),
            has_gaps=lacks_neighbours and not rule.is_stencil,
            crystal=grid.crystal,
        )

    @property
    def _sublattices(self) -> int:
        """The number of nodes in a unit cell."""
        return len(self.crystal.names) if self.crystal else 1

    @property
    def _array_axes(self) -> int:
        """The number of axes of a tile's arrays, with that of the sublattices."""
        return self.ndim + 1 if self._sublattices > 1 else self.ndim

    def _bonds(self, emitted: EmittedNode) -> tuple[tuple[Bond, ...], ...]:
        """Return the bonds of each sublattice. On a plain lattice they are the steps to the rule's neighbours."""
        if self.crystal:
            return self.crystal.bonds
        bonds = []
        for step in offsets(self.ndim, 1, emitted.rule.moore):
            shell = sum(map(abs, step))
            bonds.append(Bond(shell=shell, cells=step, target=0, displacement=tuple(map(float, step))))
        return (tuple(bonds),)

    def _of_bond(self, emitted: EmittedNode, value: Callable[[Bond], float]) -> Any:
        """Emit a value of the bond that led to a node, or 0 if none did."""
        by_sublattice = self._bonds(emitted)
        most = max(map(len, by_sublattice))
        values = []
        for bonds in by_sublattice:
            row = [value(bond) for bond in bonds]
            values += row + row[-1:] * (most - len(row))
        zero = 0.0 if isinstance(values[0], float) else 0
        return _looked_up(emitted, [zero, *values], emitted.node.bond)

    def sublattice(self, emitted: EmittedNode) -> Any:
        """Emit the number of the node's sublattice."""
        builder = emitted.builder
        cell = builder.trunc(builder.sub(emitted.node.index, I64(SEGMENT)), cgutils.int32_t)
        sublattice = builder.urem(cell, cgutils.int32_t(self._sublattices))
        return builder.zext(sublattice, I64)

    def shell(self, emitted: EmittedNode) -> Any:
        """Emit the shell of the bond that led to the node."""
        return self._of_bond(emitted, lambda bond: bond.shell)

    def displacement(self, emitted: EmittedNode) -> list[Any]:
        """Emit each Cartesian component of the bond that led to the node."""
        components = len(self.crystal.cell[0]) if self.crystal else self.ndim
        return [self._of_bond(emitted, partial(_component, axis)) for axis in range(components)]

    def _stride(self, emitted: EmittedNode, axis: int) -> Any:
        """Emit the flat offset of a step along an axis. That of the last is a constant, which helps LLVM."""
        if axis == self._array_axes - 1:
            return I64(1)
        return emitted.link(STRIDES + axis)

    def _wrapped(self, emitted: EmittedNode, axis: int, coordinate: Any) -> Any:
        """Wrap a coordinate around a periodic axis. Beyond a wall it runs on, to -1 or to the axis's size."""
        builder = emitted.builder
        period = emitted.link(STRIDES + 2 * self._array_axes + axis)
        remainder = builder.srem(coordinate, period)  # negative if the coordinate is
        wrapped = builder.srem(builder.add(remainder, period), period)
        if not self.folded:
            return wrapped
        has_walls = builder.icmp_signed("<", period, I64(0))
        return builder.select(has_walls, coordinate, wrapped)

    def place(self, emitted: EmittedNode) -> list[Any]:
        """Emit the node's coordinates in the whole lattice, from its flat index."""
        builder = emitted.builder
        rest = builder.sub(emitted.node.index, I64(SEGMENT))
        place = []
        for axis in range(self.ndim):
            stride = self._stride(emitted, axis)
            padded = builder.sdiv(rest, stride)
            rest = builder.srem(rest, stride)
            origin = emitted.link(STRIDES + self._array_axes + axis)
            place.append(self._wrapped(emitted, axis, builder.add(padded, origin)))
        return place

    def home(self, emitted: EmittedNode) -> Any:
        """Emit the flat index at which the node's fields are kept: its own, unless it is a ghost."""
        index = emitted.node.index
        if not self.folded or emitted.rule.is_stencil:  # stencils copy values into their ghosts instead
            return index
        return self._if_tables_on(emitted, lambda: emit_home(emitted.builder, emitted.link, self, index), index)

    def _if_tables_on(self, emitted: EmittedNode, look_up: Callable[[], Any], otherwise: Any) -> Any:
        """Emit what `look_up` emits while the tables are switched on, and `otherwise` while they are off."""
        if emitted.rule.is_stencil:  # a branch would keep its loops from being vectorised
            return look_up()
        if emitted.kind.is_inland:
            return otherwise
        builder = emitted.builder
        result = cgutils.alloca_once(builder, otherwise.type)
        builder.store(otherwise, result)
        at_edge = emitted.link(_from_end(emitted, AT_EDGE))
        with builder.if_then(cgutils.is_not_null(builder, at_edge)):
            builder.store(look_up(), result)
        return builder.load(result)

    def _flagged(self, emitted: EmittedNode, flag: int) -> Any:
        """Emit whether the node's cell has a flag."""
        if not self.folded:
            return cgutils.false_bit
        builder = emitted.builder
        flags = self._if_tables_on(emitted, lambda: emitted.link(FLAGS, emitted.node.index), cgutils.int8_t(0))
        return cgutils.is_not_null(builder, builder.and_(flags, flags.type(flag)))

    def outside(self, emitted: EmittedNode) -> Any:
        """Emit whether the node lies beyond a wall."""
        return self._flagged(emitted, OUTSIDE)

    def loses_writes(self, emitted: EmittedNode) -> Any:
        """Emit whether an assignment to the node is dropped."""
        return self._flagged(emitted, LOSES_WRITES)

    def missing(self, emitted: EmittedNode) -> Any:
        """Emit whether the node is left out of `neighbours`."""
        return self._flagged(emitted, MISSING)

    def directions(self, emitted: EmittedNode) -> Any:
        """Emit the number of the node's bonds, with any that lead to no neighbour."""
        degrees = [len(bonds) for bonds in self._bonds(emitted)]
        if len(set(degrees)) == 1:
            return I64(degrees[0])
        return _looked_up(emitted, degrees, self.sublattice(emitted))

    def _moved(self, emitted: EmittedNode, offset: list[Any]) -> EmittedNode:
        """Emit a copy of the node whose index and coordinates have moved by so many cells along each axis."""
        builder = emitted.builder
        other = emitted.copy()
        for axis, step in enumerate(offset):
            flat_step = builder.mul(step, self._stride(emitted, axis))
            other.node.index = builder.add(other.node.index, flat_step)
            coordinate = builder.add(builder.extract_value(emitted.node.place, axis), step)
            wrapped = self._wrapped(emitted, axis, coordinate)
            other.node.place = builder.insert_value(other.node.place, wrapped, axis)
        return other

    def neighbour(self, emitted: EmittedNode, direction: Any) -> EmittedNode:
        """Emit the node that this node's bond number `direction` leads to."""
        builder = emitted.builder
        by_sublattice = self._bonds(emitted)
        most = max(map(len, by_sublattice))
        bond = builder.add(builder.mul(self.sublattice(emitted), I64(most)), direction)
        if len(by_sublattice) == 1:
            along_axes = zip(*(each.cells for each in by_sublattice[0]), strict=True)
            offset = [_looked_up(emitted, steps, direction) for steps in along_axes]
            other = self._moved(emitted, offset)
        else:
            other = emitted.copy()
            flat_step = emitted.link(_from_end(emitted, BONDS), bond)
            other.node.index = builder.add(emitted.node.index, flat_step)
            other.node.place = cgutils.pack_array(builder, self.place(other), I64)
        other.node.bond = builder.add(bond, I64(1))
        other.node.hops = builder.add(emitted.node.hops, I64(1))
        other.refuse_beyond(emitted.rule.reach, "reads a node")
        return other

    def shifted(self, emitted: EmittedNode, offset: list[Any]) -> EmittedNode:
        """Emit the node that `at(*offset)` finds."""
        builder = emitted.builder
        other = self._moved(emitted, offset)
        for axis, step in enumerate(offset):
            total = builder.add(builder.extract_value(emitted.node.offset, axis), step)
            other.node.offset = builder.insert_value(other.node.offset, total, axis)
        other.refuse_beyond(emitted.rule.reach, "reads a node")
        return other
