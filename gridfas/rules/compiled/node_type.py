"""The `node` that rules receive, as a Numba type that compiles down to loads and stores."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload_method,
    register_model,
)

from gridfas.errors import RunError, suggest
from gridfas.maths import log_of_normal
from gridfas.rules.compiled.draws import GAMMA, bits_of, float_of, mix, uniform
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.rule import NEEDS_LATTICE, Rule

I64 = ir.IntType(64)
_METHODS = ("at", "random_neighbour", "random", "integer", "exponential", "normal")
_ATTRIBUTES = ("neighbours", "degree", "weight", "outside", "time", "position", "ndim")


@dataclass(frozen=True)
class Role:
    """What one kind of method may do with its node."""

    name: str
    writes: bool = False
    draws: bool = False
    sees_state: bool = True


EVENT = Role("event", writes=True, draws=True)
LOOK = Role("rate or observable")
WAIT = Role("wait", draws=True, sees_state=False)
MAX_RATE = Role("max_rate", sees_state=False)
OLD = Role("step's old")
PREVIOUS = Role("step's previous")
NEW = Role("step's new", writes=True)


class Topology(Protocol):
    """How to get from a node to others, as LLVM instructions. `emitted.links` holds its arrays."""

    @property
    def ndim(self) -> int:
        """0 on a graph."""
        ...

    @property
    def weighted(self) -> bool: ...
    @property
    def has_gaps(self) -> bool:
        """Some directions lead to no neighbour."""
        ...

    def place(self, emitted: "EmittedNode") -> list[Any]: ...
    def home(self, emitted: "EmittedNode") -> Any: ...
    def outside(self, emitted: "EmittedNode") -> Any: ...
    def directions(self, emitted: "EmittedNode") -> Any: ...
    def neighbour(self, emitted: "EmittedNode", direction: Any) -> "EmittedNode": ...
    def missing(self, emitted: "EmittedNode") -> Any: ...
    def shifted(self, emitted: "EmittedNode", offset: list[Any]) -> "EmittedNode": ...


@dataclass(frozen=True, eq=False)
class KernelSpec:
    """Everything that is fixed at compile time; `digest` names it."""

    digest: str
    rule: Rule
    topology: Topology


class NodeType(types.Type):
    """`cells` is the type of (fields, other time level or (), links)."""

    def __init__(self, spec: KernelSpec, role: Role, cells: Any) -> None:
        self.spec, self.role, self.cells = spec, role, cells
        self.slots = {field.name: slot for slot, field in enumerate(spec.rule.fields)}
        super().__init__(f"node_{spec.digest}[{role.name}]")


class NeighboursType(types.SimpleIteratorType):
    def __init__(self, node: NodeType) -> None:
        super().__init__(f"neighbours_of_{node}", node)


@register_model(NodeType)
class _NodeModel(models.StructModel):
    def __init__(self, manager: Any, kind: NodeType) -> None:
        axes = types.UniTuple(types.int64, max(kind.spec.topology.ndim, 1))  # unused on a graph
        members = [
            ("cells", types.CPointer(kind.cells)),
            ("scratch", types.CPointer(types.uint64)),  # the dice; in a stencil, the new and the previous values
            ("index", types.int64),
            ("place", axes),
            ("offset", axes),
            ("hops", types.int64),
            ("time", types.float64),
            ("weight", types.float64),
        ]
        super().__init__(manager, kind, members)


@register_model(NeighboursType)
class _NeighboursModel(models.StructModel):
    def __init__(self, manager: Any, kind: NeighboursType) -> None:
        super().__init__(manager, kind, [("node", kind.yield_type), ("next", types.EphemeralPointer(types.int64))])


class EmittedNode:
    """A node while its code is being emitted."""

    def __init__(self, context: Any, builder: Any, kind: NodeType, value: Any = None) -> None:
        self.context, self.builder, self.kind = context, builder, kind
        self.rule, self.topology = kind.spec.rule, kind.spec.topology
        self.node = context.make_helper(builder, kind, value)

    def copy(self) -> "EmittedNode":
        return EmittedNode(self.context, self.builder, self.kind, self.node._getvalue())

    def part(self, group: int, slot: int) -> Any:
        """One member of the cells: a number, or the address of an array's data."""
        value = self.builder.load(cgutils.gep_inbounds(self.builder, self.node.cells, 0, group, slot))
        kind = self.kind.cells[group][slot]
        return self.context.make_helper(self.builder, kind, value).data if isinstance(kind, types.Array) else value

    def link(self, slot: int, index: Any = None) -> Any:
        value = self.part(2, slot)
        return value if index is None else self.builder.load(self.builder.gep(value, [index]))

    def refuse_beyond(self, limit: int, what: str) -> None:
        """Free when the displacement is a constant, as it mostly is."""
        builder, distance = self.builder, I64(0)
        for step in cgutils.unpack_tuple(builder, self.node.offset):
            size = builder.select(builder.icmp_signed("<", step, I64(0)), builder.neg(step), step)
            larger = builder.select(builder.icmp_signed(">", size, distance), size, distance)
            distance = larger if self.rule.moore else builder.add(distance, size)
        with cgutils.if_unlikely(builder, builder.icmp_signed(">", builder.add(distance, self.node.hops), I64(limit))):
            message = f"The rule {what} more than {limit} steps away. Declare a larger reach or write_reach."
            self.context.call_conv.return_user_exc(builder, RunError, (message,))

    def address(self, name: str) -> tuple[Any, Any]:
        slot = self.kind.slots[name]
        stored = self.kind.cells[0][slot].dtype
        if self.kind.role in (NEW, PREVIOUS):
            pointer = self.builder.gep(self.node.scratch, [I64(2 * slot + (self.kind.role is PREVIOUS))])
            return self.builder.bitcast(pointer, self.context.get_data_type(stored).as_pointer()), stored
        return self.builder.gep(self.part(0, slot), [self.topology.home(self)], inbounds=True), stored


def _seen_as(stored: Any) -> Any:
    """Rules compute in 64 bits, as Python would."""
    return types.float64 if isinstance(stored, types.Float) else types.int64


@infer_getattr
class _NodeAttributes(AttributeTemplate):
    key = NodeType

    def generic_resolve(self, kind: NodeType, name: str) -> Any:
        topology = kind.spec.topology
        if name in kind.slots:
            if not kind.role.sees_state and not kind.spec.rule.fields[kind.slots[name]].constant:
                raise TypingError(f"{kind.role.name} may read only constant fields, and '{name}' is not one.")
            return _seen_as(kind.cells[0][kind.slots[name]].dtype)
        if name in _METHODS:
            return None
        if name == "previous" and kind.role is OLD:
            return NodeType(kind.spec, PREVIOUS, kind.cells)
        if name not in _ATTRIBUTES:
            raise TypingError(f"A node has no '{name}'. {suggest(name, [*kind.slots, *_METHODS, *_ATTRIBUTES])}")
        if name == "position" and not topology.ndim:
            raise TypingError(NEEDS_LATTICE.format("position"))
        return {
            "neighbours": NeighboursType(kind),
            "weight": types.float64 if topology.weighted else types.int64,
            "outside": types.boolean,
            "time": types.float64,
            "position": types.UniTuple(types.int64, topology.ndim),
        }.get(name, types.int64)


def _degree(emitted: EmittedNode) -> Any:
    builder, topology = emitted.builder, emitted.topology
    if not topology.has_gaps:
        return topology.directions(emitted)
    total = cgutils.alloca_once_value(builder, I64(0))
    with cgutils.for_range(builder, topology.directions(emitted)) as loop:
        present = builder.not_(topology.missing(topology.neighbour(emitted, loop.index)))
        builder.store(builder.add(builder.load(total), builder.zext(present, I64)), total)
    return builder.load(total)


@lower_getattr_generic(NodeType)
def _get(context: Any, builder: Any, kind: NodeType, value: Any, name: str) -> Any:
    emitted = EmittedNode(context, builder, kind, value)
    if name in kind.slots:
        if kind.role not in (EVENT, LOOK, OLD):
            emitted.refuse_beyond(0, f"reads, through its {kind.role.name} node, a node")
        address, stored = emitted.address(name)
        return context.cast(builder, builder.load(address), stored, _seen_as(stored))
    if name == "neighbours":
        iterator = context.make_helper(builder, NeighboursType(kind))
        iterator.node, iterator.next = value, cgutils.alloca_once_value(builder, I64(0))
        return iterator._getvalue()
    if name == "degree":
        return _degree(emitted)
    if name == "outside":
        return emitted.topology.outside(emitted)
    if name == "weight":
        return emitted.node.weight if emitted.topology.weighted else I64(1)
    return {"previous": value, "time": emitted.node.time, "position": emitted.node.place}.get(
        name, I64(emitted.topology.ndim)
    )


@lower_setattr_generic(NodeType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, given = signature.args
    emitted = EmittedNode(context, builder, kind, args[0])
    if name not in kind.slots or emitted.rule.fields[kind.slots[name]].constant or not kind.role.writes:
        raise TypingError(f"'{name}' cannot be assigned here: it is constant, or this is a {kind.role.name} node.")
    emitted.refuse_beyond(emitted.rule.write_reach, "writes to a node")
    address, stored = emitted.address(name)
    inside = builder.not_(emitted.topology.outside(emitted)) if emitted.rule.write_reach else cgutils.true_bit
    with builder.if_then(inside):
        builder.store(context.cast(builder, args[1], given, stored), address)


@lower_builtin("iternext", NeighboursType)
@iternext_impl(RefType.UNTRACKED)
def _next_neighbour(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    iterator = context.make_helper(builder, signature.args[0], args[0])
    emitted = EmittedNode(context, builder, signature.args[0].yield_type, iterator.node)
    attempt, done = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(attempt)
    builder.position_at_end(attempt)
    direction = builder.load(iterator.next)
    more = builder.icmp_signed("<", direction, emitted.topology.directions(emitted))
    result.set_valid(more)
    with builder.if_then(more):
        builder.store(builder.add(direction, I64(1)), iterator.next)
        other = emitted.topology.neighbour(emitted, direction)
        result.yield_(other.node._getvalue())
        if emitted.topology.has_gaps:
            builder.cbranch(emitted.topology.missing(other), attempt, done)
    builder.branch(done)
    builder.position_at_end(done)


def new_node(context: Any, builder: Any, kind: NodeType, cells: Any, index: Any, time: Any) -> EmittedNode:
    emitted = EmittedNode(context, builder, kind)
    packed = context.data_model_manager[kind.cells].as_data(builder, cells)
    emitted.node.cells = cgutils.alloca_once_value(builder, packed)
    emitted.node.scratch = cgutils.alloca_once(builder, I64, size=max(2, 2 * len(kind.slots)))
    emitted.node.index, emitted.node.time, emitted.node.weight = index, time, ir.DoubleType()(1.0)
    emitted.node.place = cgutils.pack_array(builder, emitted.topology.place(emitted), I64)
    return emitted


def node_maker(spec: KernelSpec, role: Role) -> Any:
    """A compiled function (cells, index, time, stream, first draw) → node."""

    @intrinsic
    def make(_: Any, cells: Any, index: Any, time: Any, stream: Any, first: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            emitted = new_node(context, builder, signature.return_type, *args[:3])
            builder.store(args[3], emitted.node.scratch)
            builder.store(builder.bitcast(args[4], I64), builder.gep(emitted.node.scratch, [I64(1)]))
            return emitted.node._getvalue()

        return NodeType(spec, role, cells)(cells, types.int64, types.float64, types.uint64, types.float64), emit

    return make


@intrinsic
def _dice(_: Any, node: NodeType) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return context.make_helper(builder, node, args[0]).scratch

    return types.CPointer(types.uint64)(node), emit


@intrinsic
def _shifted(_: Any, node: NodeType, offset: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        emitted = EmittedNode(context, builder, node, args[0])
        return emitted.topology.shifted(emitted, cgutils.unpack_tuple(builder, args[1])).node._getvalue()

    return node(node, types.UniTuple(types.int64, len(offset))), emit


@intrinsic
def _towards(_: Any, node: NodeType, direction: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        emitted = EmittedNode(context, builder, node, args[0])
        return emitted.topology.neighbour(emitted, args[1]).node._getvalue()

    return node(node, types.int64), emit


def _method(name: str) -> Any:
    return overload_method(NodeType, name, jit_options=INLINE, strict=False)


def _require_dice(node: NodeType) -> None:
    if not node.role.draws:
        raise TypingError(f"A {node.role.name} node has no random numbers: only event and wait may draw them.")


@_method("at")
def _at(node: NodeType, *offset: Any) -> Any:
    ndim = node.spec.topology.ndim
    if not ndim:
        raise TypingError(NEEDS_LATTICE.format("at()"))
    steps = offset[0] if len(offset) == 1 and isinstance(offset[0], types.BaseTuple) else offset
    if not 0 < len(steps) <= ndim or not all(isinstance(step, types.Integer) for step in steps):
        raise TypingError(f"at() takes a whole number for each axis of a lattice; there are {ndim} axes here.")
    return lambda node, *offset: _shifted(node, offset)


@_method("random")
def _random(node: NodeType) -> Any:
    def draw(node: Any) -> float:
        dice = _dice(node)
        drawn = float_of(dice[1])
        dice[0] += GAMMA
        dice[1] = bits_of(uniform(mix(dice[0])))  # dropped by the compiler after the last draw
        return drawn

    _require_dice(node)
    return draw


@_method("integer")
def _integer(node: NodeType, count: Any) -> Any:
    _require_dice(node)
    return lambda node, count: int(node.random() * count)


@_method("exponential")
def _exponential(node: NodeType) -> Any:
    _require_dice(node)
    return lambda node: -log_of_normal(node.random())


@_method("normal")
def _normal(node: NodeType) -> Any:
    def polar(node: Any) -> float:
        while True:
            x, y = 2 * node.random() - 1, 2 * node.random() - 1
            square = x * x + y * y
            if square < 1:
                return x * math.sqrt(-2 * log_of_normal(square) / square)

    _require_dice(node)
    return polar


@_method("random_neighbour")
def _random_neighbour(node: NodeType) -> Any:
    def among_present(node: Any) -> Any:
        remaining = node.integer(node.degree)
        for other in node.neighbours:
            if remaining == 0:
                return other
            remaining -= 1
        return node

    def by_direction(node: Any) -> Any:
        pick = node.integer(node.degree)
        return _towards(node, pick) if node.degree else node

    _require_dice(node)
    return among_present if node.spec.topology.has_gaps else by_direction
