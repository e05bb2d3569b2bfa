"""Compile a rule's reads of its node: a field, an attribute such as `degree`, or a loop over `neighbours`."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_builtin, lower_getattr_generic, models, register_model

from gridfas.errors import suggest
from gridfas.rules.compiled.faults import I64
from gridfas.rules.compiled.node_type import MAX_RATE, OLD, PREVIOUS, EmittedNode, NodeType
from gridfas.rules.rule import NEEDS_LATTICE, READS_TIME

_METHODS = ("at", "random_neighbour", "random", "integer", "exponential", "normal")
_LATTICE_ATTRIBUTES = ("position", "shell", "displacement")
_ATTRIBUTES = ("neighbours", "degree", "weight", "outside", "time", "ndim", "sublattice", *_LATTICE_ATTRIBUTES)


class NeighboursType(types.SimpleIteratorType):
    """The Numba type of `node.neighbours`."""

    def __init__(self, node: NodeType) -> None:
        super().__init__(f"neighbours_of_{node}", node)


@register_model(NeighboursType)
class _NeighboursLayout(models.StructModel):
    """Lays `node.neighbours` out in memory: the node, and the address of the next direction to try."""

    def __init__(self, manager: Any, kind: NeighboursType) -> None:
        members = [("node", kind.yield_type), ("next", types.EphemeralPointer(types.int64))]
        super().__init__(manager, kind, members)


def _widened(stored: Any) -> Any:
    """Return the Numba type in which a rule sees a stored value. Rules compute in 64 bits, as Python would."""
    return types.float64 if isinstance(stored, types.Float) else types.int64


def _attribute_type(kind: NodeType, name: str) -> Any:
    """Return the Numba type of one of the attributes that every node has, or refuse it where it has no meaning."""
    topology = kind.spec.topology
    if name == "time" and kind.role is MAX_RATE:
        raise TypingError(READS_TIME)
    if name in _LATTICE_ATTRIBUTES and not topology.ndim:
        raise TypingError(NEEDS_LATTICE.format(name))
    match name:
        case "neighbours":
            return NeighboursType(kind)
        case "weight":
            return types.float64 if topology.weighted else types.int64
        case "outside":
            return types.boolean
        case "time":
            return types.float64
        case "position":
            return types.UniTuple(types.int64, topology.ndim)
        case "displacement":
            components = len(topology.crystal.cell[0]) if topology.crystal else topology.ndim
            return types.UniTuple(types.float64, components)
        case _:
            return types.int64


@infer_getattr
class _NodeAttributes(AttributeTemplate):
    """Tells Numba the type of each attribute of a node."""

    key = NodeType

    def generic_resolve(self, kind: NodeType, name: str) -> Any:
        """Return the type of `node.name`, or None for a method, which `node_methods` types."""
        if name in kind.slots:
            if not kind.role.sees_state and not kind.field(name).constant:
                raise TypingError(f"{kind.role.name} may read only constant fields, and '{name}' is not one.")
            return _widened(kind.stored_type(name))
        if name in _METHODS:
            return None
        if name == "previous" and kind.role is OLD:
            return NodeType(kind.spec, PREVIOUS, kind.cells)
        if name in _ATTRIBUTES:
            return _attribute_type(kind, name)
        known = [*kind.slots, *_METHODS, *_ATTRIBUTES]
        raise TypingError(f"A node has no '{name}'. {suggest(name, known)}")


def _read_field(emitted: EmittedNode, name: str) -> Any:
    """Emit a read of a node's field, widened to 64 bits."""
    if not emitted.kind.role.sees_others:
        emitted.refuse_beyond(0, f"reads {name} on a node")
    address, stored = emitted.address(name)
    value = emitted.builder.load(address)
    return emitted.context.cast(emitted.builder, value, stored, _widened(stored))


def _degree(emitted: EmittedNode) -> Any:
    """Emit a count of a node's neighbours."""
    builder = emitted.builder
    topology = emitted.topology
    if not topology.has_gaps:
        return topology.directions(emitted)
    total = cgutils.alloca_once_value(builder, I64(0))
    with cgutils.for_range(builder, topology.directions(emitted)) as loop:
        other = topology.neighbour(emitted, loop.index)
        is_present = builder.not_(topology.missing(other))
        builder.store(builder.add(builder.load(total), builder.zext(is_present, I64)), total)
    return builder.load(total)


def _new_iterator(emitted: EmittedNode) -> Any:
    """Emit an iterator that stands before a node's first neighbour."""
    iterator = emitted.context.make_helper(emitted.builder, NeighboursType(emitted.kind))
    iterator.node = emitted.value()
    iterator.next = cgutils.alloca_once_value(emitted.builder, I64(0))
    return iterator._getvalue()


@lower_getattr_generic(NodeType)
def _read_attribute(context: Any, builder: Any, kind: NodeType, value: Any, name: str) -> Any:
    """Emit a read of `node.name`."""
    emitted = EmittedNode(context, builder, kind, value)
    topology = emitted.topology
    if name in kind.slots:
        return _read_field(emitted, name)
    match name:
        case "neighbours":
            return _new_iterator(emitted)
        case "degree":
            return _degree(emitted)
        case "outside":
            return topology.outside(emitted)
        case "sublattice":
            return topology.sublattice(emitted)
        case "shell":
            return topology.shell(emitted)
        case "displacement":
            return cgutils.pack_array(builder, topology.displacement(emitted))
        case "weight":
            return emitted.node.weight if topology.weighted else I64(1)
        case "previous":
            return value  # the same node; only its type differs
        case "time":
            return emitted.node.time
        case "position":
            return emitted.node.place
        case "ndim":
            return I64(topology.ndim)
    raise AssertionError(f"a node has no '{name}', which is refused while the rule is being typed")


@lower_builtin("iternext", NeighboursType)
@iternext_impl(RefType.UNTRACKED)
def _next_neighbour(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    """Emit one iteration of a loop over `node.neighbours`. It tries directions until one leads to a node."""
    iterator_type = signature.args[0]
    iterator = context.make_helper(builder, iterator_type, args[0])
    emitted = EmittedNode(context, builder, iterator_type.yield_type, iterator.node)
    topology = emitted.topology
    try_direction = builder.append_basic_block()
    done = builder.append_basic_block()

    builder.branch(try_direction)
    builder.position_at_end(try_direction)
    direction = builder.load(iterator.next)
    has_more = builder.icmp_signed("<", direction, topology.directions(emitted))
    result.set_valid(has_more)
    with builder.if_then(has_more):
        builder.store(builder.add(direction, I64(1)), iterator.next)
        other = topology.neighbour(emitted, direction)
        result.yield_(other.value())
        if topology.has_gaps:
            builder.cbranch(topology.missing(other), try_direction, done)
    builder.branch(done)
    builder.position_at_end(done)
