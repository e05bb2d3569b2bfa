"""The `node` that rules receive, as a Numba type that compiles down to loads and stores."""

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
    register_model,
)

from gridfas.errors import suggest
from gridfas.geometry.lattice.crystal import Crystal
from gridfas.rules.compiled import field_checks
from gridfas.rules.compiled.faults import I64, fail, fail_if, note
from gridfas.rules.rule import NEEDS_LATTICE, READS_TIME, FieldSpec, Rule

CHANGED = 1  # the lowest bit of a node's word, by which a rejection-free kernel learns what an event has written
_METHODS = ("at", "random_neighbour", "random", "integer", "exponential", "normal")
_ATTRIBUTES: tuple[str, ...] = ("neighbours", "degree", "weight", "outside", "time", "position", "ndim")
_ATTRIBUTES += ("sublattice", "shell", "displacement")


@dataclass(frozen=True)
class Role:
    """What one kind of method may do with its node."""

    name: str
    writes: bool = False
    draws: bool = False
    sees_state: bool = True


EVENT = Role("event", writes=True, draws=True)
RATE = Role("rate")
LOOK = Role("observable")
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
    def folded(self) -> bool:
        """Some cells are ghosts, of a wall or of the tile's other end."""
        ...

    @property
    def has_gaps(self) -> bool:
        """Some directions lead to no neighbour."""
        ...

    @property
    def crystal(self) -> Crystal | None: ...

    def sublattice(self, emitted: "EmittedNode") -> Any: ...
    def shell(self, emitted: "EmittedNode") -> Any: ...
    def displacement(self, emitted: "EmittedNode") -> list[Any]: ...
    def place(self, emitted: "EmittedNode") -> list[Any]: ...
    def home(self, emitted: "EmittedNode") -> Any: ...
    def outside(self, emitted: "EmittedNode") -> Any: ...
    def loses_writes(self, emitted: "EmittedNode") -> Any: ...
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
    defers_checks: bool


class NodeType(types.Type):
    """`cells` is the type of (fields, other time level or (), links)."""

    def __init__(self, spec: KernelSpec, role: Role, cells: Any) -> None:
        self.spec, self.role, self.cells = spec, role, cells
        self.slots = {field.name: slot for slot, field in enumerate(spec.rule.fields)}
        self.is_inland = cells[2][len(cells[2]) - 1] == types.none  # known to be far from every seam and wall
        super().__init__(f"node_{spec.digest}[{role.name}{', inland' * self.is_inland}]")


class NeighboursType(types.SimpleIteratorType):
    """The Numba type of `node.neighbours`."""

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
            ("bond", types.int64),  # on a lattice, the one that led here, from 1
            ("time", types.float64),
            ("weight", types.float64),
            ("limits", types.UniTuple(types.int64, 1 + 2 * sum(field.has_limits for field in kind.spec.rule.fields))),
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
        """Stop if this node is more than `limit` steps away. That is free for a constant offset, as most are."""
        builder, distance, huge = self.builder, I64(0), cgutils.false_bit
        for step in cgutils.unpack_tuple(builder, self.node.offset):
            size = builder.select(builder.icmp_signed("<", step, I64(0)), builder.neg(step), step)
            larger = builder.select(builder.icmp_signed(">", size, distance), size, distance)
            distance = larger if self.rule.moore else builder.add(distance, size)
            huge = builder.or_(huge, builder.icmp_unsigned(">", size, I64(limit)))  # the sum might wrap around
        beyond = builder.or_(huge, builder.icmp_signed(">", builder.add(distance, self.node.hops), I64(limit)))
        advice = (
            "Declare a larger reach or write_reach." if self.kind.role in (EVENT, RATE, LOOK, OLD) else "It cannot."
        )
        fail_if(self.context, builder, beyond, f"{what} more than {limit} steps away, {{where}}. {advice}")

    @property
    def flag(self) -> Any:
        """The address of the word in which a stencil that defers its checks notes a failure."""
        return self.builder.gep(self.node.scratch, [I64(2 * len(self.kind.slots))])

    def refuse_if(self, condition: Any, problem: str, *values: Any, hook: str = "") -> None:
        """Stop at a value that a field cannot hold, or only flag it if checks are deferred.

        Outside a hook, nothing else would note the place, so give the `hook` to blame.
        """
        builder = self.builder
        if self.kind.spec.defers_checks:
            builder.store(builder.or_(builder.load(self.flag), builder.zext(condition, I64)), self.flag)
        elif hook:
            with cgutils.if_unlikely(builder, condition):
                self.stop(hook, problem, *values)
        else:
            fail_if(self.context, builder, condition, problem, *values)

    def note_place(self, hook: str) -> None:
        """Tell Python which hook failed, at which node and time."""
        # Worked out again here, so that no division is left on the path of a sound event.
        place = (("place", coordinate) for coordinate in self.topology.place(self))
        for topic, value in (("hook", hook), ("time", self.node.time), *place):
            note(self.context, self.builder, topic, value)

    def stop(self, hook: str, problem: str, *values: Any) -> None:
        """Return from the function with a fault of `hook` at this node."""
        self.note_place(hook)
        fail(self.context, self.builder, problem, *values)

    def check_assignment(self, field: FieldSpec, value: Any, rounded: Any) -> None:
        """Refuse a 64-bit `value` that `field` cannot hold. `rounded` is the same in the field's type."""
        builder = self.builder
        if field.values or field.dtype.kind != "f":
            first = 2 * sum(each.has_limits for each in self.rule.fields[: self.kind.slots[field.name]])
            limits = cgutils.unpack_tuple(builder, self.node.limits)[first : first + 2 * field.has_limits]
            unfit = field_checks.is_out_of_range(builder, field, value, limits)
            self.refuse_if(unfit, field_checks.range_problem(field), value, *limits)
        elif not self.rule.is_stencil:  # a stencil's floats are checked when its step is over
            self.refuse_if(field_checks.is_not_finite(builder, rounded), field_checks.not_finite_problem(field), value)

    def mark_changed(self, address: Any, value: Any) -> None:
        """Set CHANGED in the node's word, if `value` differs from what is at `address`."""
        builder, word = self.builder, self.builder.gep(self.part(1, 0), [self.topology.home(self)])
        bits = ir.IntType(8 * self.context.get_abi_sizeof(value.type))
        differs = builder.icmp_unsigned("!=", *(builder.bitcast(each, bits) for each in (builder.load(address), value)))
        builder.store(builder.or_(builder.load(word), builder.zext(differs, ir.IntType(32))), word)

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
        if name == "time" and kind.role is MAX_RATE:
            raise TypingError(READS_TIME)
        if name in ("position", "shell", "displacement") and not topology.ndim:
            raise TypingError(NEEDS_LATTICE.format(name))
        if name == "displacement":
            return types.UniTuple(types.float64, len(topology.crystal.cell[0]) if topology.crystal else topology.ndim)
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
        if kind.role not in (EVENT, RATE, LOOK, OLD):
            emitted.refuse_beyond(0, f"reads {name} on a node")
        address, stored = emitted.address(name)
        return context.cast(builder, builder.load(address), stored, _seen_as(stored))
    if name == "neighbours":
        iterator = context.make_helper(builder, NeighboursType(kind))
        iterator.node, iterator.next = value, cgutils.alloca_once_value(builder, I64(0))
        return iterator._getvalue()
    if name == "degree":
        return _degree(emitted)
    if name in ("outside", "sublattice", "shell"):
        return getattr(emitted.topology, name)(emitted)
    if name == "displacement":
        return cgutils.pack_array(builder, emitted.topology.displacement(emitted))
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
    rounded = context.cast(builder, args[1], given, stored)  # Numba has made it a 64-bit number already
    kept = builder.not_(emitted.topology.loses_writes(emitted)) if emitted.rule.write_reach else cgutils.true_bit
    with builder.if_then(kept):
        emitted.check_assignment(emitted.rule.fields[kind.slots[name]], args[1], rounded)
        if kind.role is EVENT and emitted.rule.rejection_free and emitted.rule.write_reach:
            emitted.mark_changed(address, rounded)
        builder.store(rounded, address)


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
    """Emit a node at a flat `index`, with its cells and scratch space on the stack."""
    emitted = EmittedNode(context, builder, kind)
    packed = context.data_model_manager[kind.cells].as_data(builder, cells)
    emitted.node.cells = cgutils.alloca_once_value(builder, packed)
    emitted.node.scratch = cgutils.alloca_once(builder, I64, size=2 + 2 * len(kind.slots))
    emitted.node.index, emitted.node.time, emitted.node.weight = index, time, ir.DoubleType()(1.0)
    emitted.node.place = cgutils.pack_array(builder, emitted.topology.place(emitted), I64)
    return emitted


def node_maker(spec: KernelSpec, role: Role) -> Any:
    """A compiled function (cells, index, time, stream, first draw) → node.

    The node lives on its maker's stack, so a compiled function must not return one that it has made.
    """

    @intrinsic
    def make(_: Any, cells: Any, index: Any, time: Any, stream: Any, first: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            emitted = new_node(context, builder, signature.return_type, *args[:3])
            builder.store(args[3], emitted.node.scratch)
            builder.store(builder.bitcast(args[4], I64), builder.gep(emitted.node.scratch, [I64(1)]))
            return emitted.node._getvalue()

        return NodeType(spec, role, cells)(cells, types.int64, types.float64, types.uint64, types.float64), emit

    return make
