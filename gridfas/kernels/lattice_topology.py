"""How compiled code gets from a node of a canvas to the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gridfas.geometry.lattice.boxes import Grid, offsets
from gridfas.kernels.padded_tile import AT_EDGE, FLAGS, HOME, MISSING, OUTSIDE, SEGMENT, STRIDES
from gridfas.rules.compiled.node_type import I64, Site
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

    def stride(self, site: Site, axis: int) -> Any:
        return I64(1) if axis == self.ndim - 1 else site.link(STRIDES + axis)

    def _wrapped(self, site: Site, axis: int, coordinate: Any) -> Any:
        extent, builder = site.link(STRIDES + 2 * self.ndim + axis), site.builder
        return builder.srem(builder.add(builder.srem(coordinate, extent), extent), extent)

    def place(self, site: Site) -> list[Any]:
        builder, rest, place = site.builder, site.builder.sub(site.node.index, I64(SEGMENT)), []
        for axis in range(self.ndim):
            local = builder.sdiv(rest, self.stride(site, axis))
            rest = builder.srem(rest, self.stride(site, axis))
            place.append(self._wrapped(site, axis, builder.add(local, site.link(STRIDES + self.ndim + axis))))
        return place

    def home(self, site: Site) -> Any:
        if not self.folded or site.rule.is_stencil:  # stencils copy values into their ghosts instead
            return site.node.index
        return self._at_edge(site, site.node.index, lambda: site.builder.sext(site.link(HOME, site.node.index), I64))

    def _at_edge(self, site: Site, otherwise: Any, look_up: Callable[[], Any]) -> Any:
        if site.rule.is_stencil:  # a branch would keep its loops from being vectorised
            return look_up()
        builder, slots = site.builder, len(site.kind.cells[2])
        result = cgutils.alloca_once(builder, otherwise.type)
        builder.store(otherwise, result)
        with builder.if_then(cgutils.is_not_null(builder, site.link(AT_EDGE % slots))):
            builder.store(look_up(), result)
        return builder.load(result)

    def _flagged(self, site: Site, flag: int) -> Any:
        if not self.folded:
            return cgutils.false_bit
        flags = self._at_edge(site, cgutils.int8_t(0), lambda: site.link(FLAGS, site.node.index))
        return cgutils.is_not_null(site.builder, site.builder.and_(flags, flags.type(flag)))

    def outside(self, site: Site) -> Any:
        return self._flagged(site, OUTSIDE)

    def missing(self, site: Site) -> Any:
        return self._flagged(site, MISSING)

    def directions(self, site: Site) -> Any:
        return I64(len(offsets(self.ndim, 1, site.rule.moore)))

    def _moved(self, site: Site, offset: list[Any]) -> Site:
        builder, other = site.builder, site.copy()
        for axis, step in enumerate(offset):
            other.node.index = builder.add(other.node.index, builder.mul(step, self.stride(site, axis)))
            place = self._wrapped(site, axis, builder.add(builder.extract_value(site.node.place, axis), step))
            other.node.place = builder.insert_value(other.node.place, place, axis)
        return other

    def neighbour(self, site: Site, direction: Any) -> Site:
        builder, offset = site.builder, []
        for axis, steps in enumerate(zip(*offsets(self.ndim, 1, site.rule.moore), strict=True)):
            name = f"steps_{self.ndim}_{len(steps)}_{axis}"
            table = site.context.insert_unique_const(builder.module, name, ir.ArrayType(I64, len(steps))(steps))
            offset.append(builder.load(builder.gep(table, [I64(0), direction])))
        other = self._moved(site, offset)
        other.node.hops = builder.add(site.node.hops, I64(1))
        other.refuse_beyond(site.rule.reach, "reads a node")
        return other

    def shifted(self, site: Site, offset: list[Any]) -> Site:
        builder, other = site.builder, self._moved(site, offset)
        for axis, step in enumerate(offset):
            total = builder.add(builder.extract_value(site.node.offset, axis), step)
            other.node.offset = builder.insert_value(other.node.offset, total, axis)
        other.refuse_beyond(site.rule.reach, "reads a node")
        return other
