"""How compiled code gets from a node of a tile to the others."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gridfas.geometry.lattice.boxes import Grid, offsets
from gridfas.geometry.lattice.crystal import Bond, Crystal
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
from gridfas.rules.compiled.node_type import EVENT, RATE, EmittedNode, Topology
from gridfas.rules.rule import Rule


def _looked_up(emitted: EmittedNode, values: Sequence[float], index: Any) -> Any:
    """An entry of a constant table. LLVM folds it away where the index is known."""
    kind = ir.ArrayType(ir.DoubleType() if isinstance(values[-1], float) else I64, len(values))
    name = f"table_{hashlib.sha256(repr(values).encode()).hexdigest()[:16]}"
    table = emitted.context.insert_unique_const(emitted.builder.module, name, kind(values))
    entry = emitted.builder.gep(table, [I64(0), index])
    if emitted.kind.role in (EVENT, RATE):  # keeps LLVM from turning a loop over neighbours into slow gathers
        return emitted.builder.load_atomic(entry, "unordered", 8)
    return emitted.builder.load(entry)


def emit_home(builder: Any, link: Callable[..., Any], topology: Topology, index: Any) -> Any:
    """The node that the cell at a flat `index` shows. `link` reads the tile's links, as `EmittedNode.link` does."""
    rest, has_sublattices = builder.sub(index, I64(SEGMENT)), topology.crystal and len(topology.crystal.names) > 1
    for axis in range(topology.ndim):
        factor, shift, table = (link(HOME, I64(3 * axis + slot)) for slot in range(3))
        place = rest
        if axis < topology.ndim - 1 or has_sublattices:
            place = builder.lshr(builder.mul(rest, factor), shift)
            rest = builder.sub(rest, builder.mul(place, link(STRIDES + axis)))
        index = builder.add(index, link(HOME, builder.add(table, place)))
    return index


@dataclass(frozen=True)
class LatticeTopology:
    """Neighbours are at fixed offsets. Where `folded`, tables by axis first send each ghost to its home."""

    ndim: int
    folded: bool
    has_gaps: bool
    crystal: Crystal | None = None
    weighted: bool = False

    @classmethod
    def of(cls, grid: Grid, rule: Rule, has_seams: bool) -> "LatticeTopology":
        walls = [wall for pair in grid.walls[: grid.axes] if pair for wall in pair]
        gaps = any(wall.kind != "fixed" for wall in walls)
        return cls(grid.axes, has_seams or bool(walls), gaps and not rule.is_stencil, grid.crystal)

    @property
    def _sublattices(self) -> int:
        return len(self.crystal.names) if self.crystal else 1

    @property
    def _array_axes(self) -> int:
        return self.ndim + (self._sublattices > 1)

    def _bonds(self, emitted: EmittedNode) -> tuple[tuple[Bond, ...], ...]:
        if self.crystal:
            return self.crystal.bonds
        steps = offsets(self.ndim, 1, emitted.rule.moore)
        return (tuple(Bond(sum(map(abs, step)), step, 0, tuple(map(float, step))) for step in steps),)

    def _of_bond(self, emitted: EmittedNode, value: Callable[[Bond], float]) -> Any:
        """A value of the bond that led to a node, or 0 if none did."""
        bonds = self._bonds(emitted)
        most = max(map(len, bonds))
        values = [value(each[min(number, len(each) - 1)]) for each in bonds for number in range(most)]
        return _looked_up(emitted, [0 * values[0] + 0, *values], emitted.node.bond)

    def sublattice(self, emitted: EmittedNode) -> Any:
        builder = emitted.builder
        cell = builder.trunc(builder.sub(emitted.node.index, I64(SEGMENT)), cgutils.int32_t)
        return builder.zext(builder.urem(cell, cgutils.int32_t(self._sublattices)), I64)

    def shell(self, emitted: EmittedNode) -> Any:
        return self._of_bond(emitted, lambda bond: bond.shell)

    def displacement(self, emitted: EmittedNode) -> list[Any]:
        components = range(len(self.crystal.cell[0]) if self.crystal else self.ndim)
        return [self._of_bond(emitted, lambda bond, at=at: bond.displacement[at]) for at in components]  # type: ignore[misc]

    def stride(self, emitted: EmittedNode, axis: int) -> Any:
        return I64(1) if axis == self._array_axes - 1 else emitted.link(STRIDES + axis)

    def _wrapped(self, emitted: EmittedNode, axis: int, coordinate: Any) -> Any:
        """Wrap a coordinate around a periodic axis. Beyond a wall it runs on, to -1 or to the axis's size."""
        builder = emitted.builder
        period = emitted.link(STRIDES + 2 * self._array_axes + axis)
        wrapped = builder.srem(builder.add(builder.srem(coordinate, period), period), period)
        if not self.folded:
            return wrapped
        return builder.select(builder.icmp_signed("<", period, I64(0)), coordinate, wrapped)

    def place(self, emitted: EmittedNode) -> list[Any]:
        builder, rest, place = emitted.builder, emitted.builder.sub(emitted.node.index, I64(SEGMENT)), []
        for axis in range(self.ndim):
            local = builder.sdiv(rest, self.stride(emitted, axis))
            rest = builder.srem(rest, self.stride(emitted, axis))
            place.append(
                self._wrapped(emitted, axis, builder.add(local, emitted.link(STRIDES + self._array_axes + axis)))
            )
        return place

    def home(self, emitted: EmittedNode) -> Any:
        if not self.folded or emitted.rule.is_stencil:  # stencils copy values into their ghosts instead
            return emitted.node.index
        index = emitted.node.index
        return self._at_edge(emitted, index, lambda: emit_home(emitted.builder, emitted.link, self, index))

    def _at_edge(self, emitted: EmittedNode, otherwise: Any, look_up: Callable[[], Any]) -> Any:
        if emitted.rule.is_stencil:  # a branch would keep its loops from being vectorised
            return look_up()
        if emitted.kind.is_inland:
            return otherwise
        builder, slots = emitted.builder, len(emitted.kind.cells[2])
        result = cgutils.alloca_once(builder, otherwise.type)
        builder.store(otherwise, result)
        with builder.if_then(cgutils.is_not_null(builder, emitted.link(AT_EDGE % slots))):
            builder.store(look_up(), result)
        return builder.load(result)

    def _flagged(self, emitted: EmittedNode, flag: int) -> Any:
        if not self.folded:
            return cgutils.false_bit
        flags = self._at_edge(emitted, cgutils.int8_t(0), lambda: emitted.link(FLAGS, emitted.node.index))
        return cgutils.is_not_null(emitted.builder, emitted.builder.and_(flags, flags.type(flag)))

    def outside(self, emitted: EmittedNode) -> Any:
        return self._flagged(emitted, OUTSIDE)

    def loses_writes(self, emitted: EmittedNode) -> Any:
        return self._flagged(emitted, LOSES_WRITES)

    def missing(self, emitted: EmittedNode) -> Any:
        return self._flagged(emitted, MISSING)

    def directions(self, emitted: EmittedNode) -> Any:
        degrees = [len(bonds) for bonds in self._bonds(emitted)]
        return I64(degrees[0]) if len(set(degrees)) == 1 else _looked_up(emitted, degrees, self.sublattice(emitted))

    def _moved(self, emitted: EmittedNode, offset: list[Any]) -> EmittedNode:
        builder, other = emitted.builder, emitted.copy()
        for axis, step in enumerate(offset):
            other.node.index = builder.add(other.node.index, builder.mul(step, self.stride(emitted, axis)))
            place = self._wrapped(emitted, axis, builder.add(builder.extract_value(emitted.node.place, axis), step))
            other.node.place = builder.insert_value(other.node.place, place, axis)
        return other

    def neighbour(self, emitted: EmittedNode, direction: Any) -> EmittedNode:
        builder, bonds = emitted.builder, self._bonds(emitted)
        bond = builder.add(builder.mul(self.sublattice(emitted), I64(max(map(len, bonds)))), direction)
        if len(bonds) == 1:
            along_axes = zip(*(each.cells for each in bonds[0]), strict=True)
            other = self._moved(emitted, [_looked_up(emitted, steps, direction) for steps in along_axes])
        else:
            other, slot = emitted.copy(), BONDS % len(emitted.kind.cells[2])
            other.node.index = builder.add(emitted.node.index, emitted.link(slot, bond))
            other.node.place = cgutils.pack_array(builder, self.place(other), I64)
        other.node.bond = builder.add(bond, I64(1))
        other.node.hops = builder.add(emitted.node.hops, I64(1))
        other.refuse_beyond(emitted.rule.reach, "reads a node")
        return other

    def shifted(self, emitted: EmittedNode, offset: list[Any]) -> EmittedNode:
        builder, other = emitted.builder, self._moved(emitted, offset)
        for axis, step in enumerate(offset):
            total = builder.add(builder.extract_value(emitted.node.offset, axis), step)
            other.node.offset = builder.insert_value(other.node.offset, total, axis)
        other.refuse_beyond(emitted.rule.reach, "reads a node")
        return other
