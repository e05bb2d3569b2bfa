"""How compiled code gets from a node of a tile to the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gridfas.geometry.lattice.boxes import Grid, offsets
from gridfas.kernels.padded_tile import AT_EDGE, FLAGS, HOME, LOSES_WRITES, MISSING, OUTSIDE, SEGMENT, STRIDES
from gridfas.rules.compiled.faults import I64
from gridfas.rules.compiled.node_type import EmittedNode
from gridfas.rules.rule import Rule


@dataclass(frozen=True)
class LatticeTopology:
    """Neighbours are at fixed offsets. Where `folded`, a table first sends each ghost to its home."""

    ndim: int
    folded: bool
    has_gaps: bool
    weighted: bool = False

    @classmethod
    def of(cls, grid: Grid, rule: Rule, has_seams: bool) -> "LatticeTopology":
        walls = [wall for pair in grid.walls if pair for wall in pair]
        gaps = any(wall.kind != "fixed" for wall in walls)
        return cls(grid.ndim, has_seams or bool(walls), gaps and not rule.is_stencil)

    def stride(self, emitted: EmittedNode, axis: int) -> Any:
        return I64(1) if axis == self.ndim - 1 else emitted.link(STRIDES + axis)

    def _wrapped(self, emitted: EmittedNode, axis: int, coordinate: Any) -> Any:
        extent, builder = emitted.link(STRIDES + 2 * self.ndim + axis), emitted.builder
        return builder.srem(builder.add(builder.srem(coordinate, extent), extent), extent)

    def place(self, emitted: EmittedNode) -> list[Any]:
        builder, rest, place = emitted.builder, emitted.builder.sub(emitted.node.index, I64(SEGMENT)), []
        for axis in range(self.ndim):
            local = builder.sdiv(rest, self.stride(emitted, axis))
            rest = builder.srem(rest, self.stride(emitted, axis))
            place.append(self._wrapped(emitted, axis, builder.add(local, emitted.link(STRIDES + self.ndim + axis))))
        return place

    def home(self, emitted: EmittedNode) -> Any:
        if not self.folded or emitted.rule.is_stencil:  # stencils copy values into their ghosts instead
            return emitted.node.index
        return self._at_edge(
            emitted, emitted.node.index, lambda: emitted.builder.sext(emitted.link(HOME, emitted.node.index), I64)
        )

    def _at_edge(self, emitted: EmittedNode, otherwise: Any, look_up: Callable[[], Any]) -> Any:
        if emitted.rule.is_stencil:  # a branch would keep its loops from being vectorised
            return look_up()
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
        return I64(len(offsets(self.ndim, 1, emitted.rule.moore)))

    def _moved(self, emitted: EmittedNode, offset: list[Any]) -> EmittedNode:
        builder, other = emitted.builder, emitted.copy()
        for axis, step in enumerate(offset):
            other.node.index = builder.add(other.node.index, builder.mul(step, self.stride(emitted, axis)))
            place = self._wrapped(emitted, axis, builder.add(builder.extract_value(emitted.node.place, axis), step))
            other.node.place = builder.insert_value(other.node.place, place, axis)
        return other

    def neighbour(self, emitted: EmittedNode, direction: Any) -> EmittedNode:
        builder, offset = emitted.builder, []
        for axis, steps in enumerate(zip(*offsets(self.ndim, 1, emitted.rule.moore), strict=True)):
            name = f"steps_{self.ndim}_{len(steps)}_{axis}"
            table = emitted.context.insert_unique_const(builder.module, name, ir.ArrayType(I64, len(steps))(steps))
            offset.append(builder.load(builder.gep(table, [I64(0), direction])))
        other = self._moved(emitted, offset)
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
