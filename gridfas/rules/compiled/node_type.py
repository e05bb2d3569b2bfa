"""Define the `node` that compiled rules receive: a Numba type that compiles down to loads and stores.

A node is a small struct: an index, a time, and a pointer to its tile's *cells*. Those are three tuples: the array of
each field; the arrays that the kernel keeps beside them; and the *links*, the numbers and arrays from which the
`Topology` finds other nodes.

What a rule can do with a node is in `node_attributes` (reading), `node_assignment` (writing) and `node_methods`.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from gridfas.geometry.lattice.crystal import Crystal
from gridfas.rules.compiled.faults import I64, fail, fail_if, note
from gridfas.rules.rule import FieldSpec, Rule

# The slots of `cells`
FIELDS = 0
KERNEL_ARRAYS = 1  # a stencil's other time level; a rejection-free kernel's word for each node; or nothing
LINKS = 2

CHANGED = 1  # the lowest bit of a node's word, by which a rejection-free kernel learns what an event has written

# A node's scratch space is 64-bit words on the stack. An event keeps its random stream there, in these two. A stencil
# keeps the new and the previous value of each field, and after them a flag.
STREAM = 0
NEXT_DRAW = 1


@dataclass(frozen=True)
class Role:
    """What one kind of hook may do with its node.

    Attributes:
        name: What messages call such a node.
        writes: Whether it may assign to fields.
        draws: Whether it may draw random numbers.
        sees_state: Whether it may read fields that are not constant.
        sees_others: Whether it may read the fields of other nodes.
    """

    name: str
    writes: bool = False
    draws: bool = False
    sees_state: bool = True
    sees_others: bool = True


EVENT = Role("event", writes=True, draws=True)
RATE = Role("rate")
OBSERVABLE = Role("observable")
WAIT = Role("wait", draws=True, sees_state=False, sees_others=False)
MAX_RATE = Role("max_rate", sees_state=False, sees_others=False)
OLD = Role("step's old")
PREVIOUS = Role("step's previous", sees_others=False)
NEW = Role("step's new", writes=True, sees_others=False)


class Topology(Protocol):
    """Emits the LLVM instructions that lead from a node to others, on a lattice or on a graph.

    It reads its arrays through `EmittedNode.link`. Its `repr` goes into the digest of a kernel.
    """

    @property
    def ndim(self) -> int:
        """The lattice's number of axes, or 0 on a graph."""

    @property
    def weighted(self) -> bool:
        """Whether edges have weights."""

    @property
    def folded(self) -> bool:
        """Whether some cells are ghosts, of a wall or of the tile's other end."""

    @property
    def has_gaps(self) -> bool:
        """Whether some directions lead to no neighbour."""

    @property
    def crystal(self) -> Crystal | None:
        """The crystal, if the lattice is one."""

    def sublattice(self, emitted: "EmittedNode") -> Any:
        """Emit the number of a node's sublattice."""

    def shell(self, emitted: "EmittedNode") -> Any:
        """Emit the shell of the bond that led to a node, or 0 if none did."""

    def displacement(self, emitted: "EmittedNode") -> list[Any]:
        """Emit the Cartesian vector of the bond that led to a node, or zeros if none did."""

    def place(self, emitted: "EmittedNode") -> list[Any]:
        """Emit a node's coordinates in the whole lattice, or its number in the whole graph."""

    def home(self, emitted: "EmittedNode") -> Any:
        """Emit the index at which a node's fields are stored. For a ghost, that may be the node that it shows."""

    def outside(self, emitted: "EmittedNode") -> Any:
        """Emit a test of whether a node lies beyond a wall."""

    def loses_writes(self, emitted: "EmittedNode") -> Any:
        """Emit a test of whether an assignment to a node is dropped, as it is beyond a fixed wall."""

    def directions(self, emitted: "EmittedNode") -> Any:
        """Emit the number of directions that lead from a node, with or without a neighbour at their end."""

    def neighbour(self, emitted: "EmittedNode", direction: Any) -> "EmittedNode":
        """Emit the node one step away, in the direction of this number."""

    def missing(self, emitted: "EmittedNode") -> Any:
        """Emit a test of whether a node that `neighbour` gave is a gap, and so no neighbour."""

    def shifted(self, emitted: "EmittedNode", offset: list[Any]) -> "EmittedNode":
        """Emit the node at an offset on a lattice."""


@dataclass(frozen=True, eq=False)
class KernelSpec:
    """Everything about a kernel that is fixed at compile time.

    Attributes:
        digest: Names all of it.
        rule: The rule.
        topology: How to get from a node to others.
        defers_checks: Whether a stencil only flags a value that a field cannot hold, and does not stop at it.
    """

    digest: str
    rule: Rule
    topology: Topology
    defers_checks: bool


class NodeType(types.Type):
    """The Numba type of a node, in one role of one kernel.

    Attributes:
        spec: What is fixed about the kernel.
        role: What the hook may do with the node.
        cells: The Numba type of the tile's cells.
        slots: The number of each field, by name.
        is_inland: Whether the node is known to be far from every seam and wall. Its last link is then None.
    """

    def __init__(self, spec: KernelSpec, role: Role, cells: Any) -> None:
        self.spec = spec
        self.role = role
        self.cells = cells
        self.slots = {field.name: slot for slot, field in enumerate(spec.rule.fields)}
        self.is_inland = cells[LINKS][-1] == types.none
        label = f"{role.name}, inland" if self.is_inland else role.name
        super().__init__(f"node_{spec.digest}[{label}]")

    def field(self, name: str) -> FieldSpec:
        """Return the rule's field of this name."""
        return self.spec.rule.fields[self.slots[name]]

    def stored_type(self, name: str) -> Any:
        """Return the Numba type in which a field is stored."""
        return self.cells[FIELDS][self.slots[name]].dtype


@register_model(NodeType)
class _NodeLayout(models.StructModel):
    """Lays a node out in memory."""

    def __init__(self, manager: Any, kind: NodeType) -> None:
        by_axis = types.UniTuple(types.int64, max(kind.spec.topology.ndim, 1))
        limited_fields = [field for field in kind.spec.rule.fields if field.has_limits]
        members = [
            ("cells", types.CPointer(kind.cells)),
            ("scratch", types.CPointer(types.uint64)),
            ("index", types.int64),  # into the tile's flat arrays
            ("place", by_axis),  # its `position`; unused on a graph
            ("offset", by_axis),  # the sum of the offsets given to `at` on the way here; unused on a graph
            ("hops", types.int64),  # the steps through `neighbours` on the way here
            ("bond", types.int64),  # on a lattice, the one that led here, from 1
            ("time", types.float64),
            ("weight", types.float64),
            ("limits", types.UniTuple(types.int64, 2 * len(limited_fields) + 1)),  # as `Compiler.constants` has them
        ]
        super().__init__(manager, kind, members)


class EmittedNode:
    """A node while its code is being emitted. Without a `value`, it is a new one that is all zeros.

    Attributes:
        context: Numba's context.
        builder: LLVM's builder, to which every method adds instructions.
        kind: The node's Numba type.
        rule: The kernel's rule.
        topology: The kernel's topology.
        node: The node's struct. Reading or assigning one of its members emits a load or a store.
    """

    def __init__(self, context: Any, builder: Any, kind: NodeType, value: Any = None) -> None:
        self.context = context
        self.builder = builder
        self.kind = kind
        self.rule = kind.spec.rule
        self.topology = kind.spec.topology
        self.node = context.make_helper(builder, kind, value)

    def value(self) -> Any:
        """Emit the whole struct as one value, to pass or to return."""
        return self.node._getvalue()

    def copy(self) -> "EmittedNode":
        """Emit a copy of the node, which can be moved without moving this one."""
        return EmittedNode(self.context, self.builder, self.kind, self.value())

    def part(self, group: int, slot: int) -> Any:
        """Emit a read of one member of the cells: a number, or the address of an array's data."""
        address = cgutils.gep_inbounds(self.builder, self.node.cells, 0, group, slot)
        value = self.builder.load(address)
        kind = self.kind.cells[group][slot]
        if isinstance(kind, types.Array):
            return self.context.make_helper(self.builder, kind, value).data
        return value

    def link(self, slot: int, index: Any = None) -> Any:
        """Emit a read of one of the topology's links; or with an `index`, of one entry of a link that is an array."""
        value = self.part(LINKS, slot)
        if index is None:
            return value
        return self.builder.load(self.builder.gep(value, [index]))

    def scratch_word(self, number: int) -> Any:
        """Emit the address of one word of the node's scratch space."""
        return self.builder.gep(self.node.scratch, [I64(number)])

    @property
    def flag(self) -> Any:
        """The address of the word in which a stencil that defers its checks notes a failure."""
        return self.scratch_word(2 * len(self.kind.slots))

    def address(self, name: str) -> tuple[Any, Any]:
        """Emit the address of this node's value of a field. Return it with the Numba type that is stored there."""
        slot = self.kind.slots[name]
        stored = self.kind.stored_type(name)
        if self.kind.role is NEW:
            word = self.scratch_word(2 * slot)
        elif self.kind.role is PREVIOUS:
            word = self.scratch_word(2 * slot + 1)
        else:
            data = self.part(FIELDS, slot)
            return self.builder.gep(data, [self.topology.home(self)], inbounds=True), stored
        pointer_type = self.context.get_data_type(stored).as_pointer()
        return self.builder.bitcast(word, pointer_type), stored

    def _is_beyond(self, limit: int) -> Any:
        """Emit a test of whether this node is more than `limit` steps from the one that the hook was given."""
        builder = self.builder
        distance = I64(0)
        beyond_on_one_axis = cgutils.false_bit  # tested apart, since the sum of huge offsets might wrap around
        for step in cgutils.unpack_tuple(builder, self.node.offset):
            is_negative = builder.icmp_signed("<", step, I64(0))
            size = builder.select(is_negative, builder.neg(step), step)
            if self.rule.moore:
                is_larger = builder.icmp_signed(">", size, distance)
                distance = builder.select(is_larger, size, distance)
            else:
                distance = builder.add(distance, size)
            beyond_on_one_axis = builder.or_(beyond_on_one_axis, builder.icmp_unsigned(">", size, I64(limit)))
        steps = builder.add(distance, self.node.hops)
        return builder.or_(beyond_on_one_axis, builder.icmp_signed(">", steps, I64(limit)))

    def refuse_beyond(self, limit: int, what: str) -> None:
        """Emit a stop if this node is more than `limit` steps away. `what` says what the hook does, as "reads a node".

        That is free for a constant offset, as most are.
        """
        advice = "Declare a larger reach or write_reach." if self.kind.role.sees_others else "It cannot."
        problem = f"{what} more than {limit} steps away, {{where}}. {advice}"
        fail_if(self.context, self.builder, self._is_beyond(limit), problem)

    def refuse_if(self, condition: Any, problem: str, *values: Any, hook: str = "") -> None:
        """Emit a stop at a value that a field cannot hold, or only flag it if checks are deferred.

        Outside a hook, nothing else would note the place, so give the `hook` to blame.
        """
        builder = self.builder
        if self.kind.spec.defers_checks:
            flagged = builder.or_(builder.load(self.flag), builder.zext(condition, I64))
            builder.store(flagged, self.flag)
        elif hook:
            with cgutils.if_unlikely(builder, condition):
                self.stop(hook, problem, *values)
        else:
            fail_if(self.context, builder, condition, problem, *values)

    def note_place(self, hook: str) -> None:
        """Emit the notes that tell Python which hook failed, at which node and time."""
        # The place is worked out again here, so that no division is left on the path of a sound event.
        place = self.topology.place(self)
        time = self.node.time
        note(self.context, self.builder, "hook", hook)
        note(self.context, self.builder, "time", time)
        for coordinate in place:
            note(self.context, self.builder, "place", coordinate)

    def stop(self, hook: str, problem: str, *values: Any) -> None:
        """Emit a return from the function with a fault of `hook` at this node."""
        self.note_place(hook)
        fail(self.context, self.builder, problem, *values)


def new_node(context: Any, builder: Any, kind: NodeType, cells: Any, index: Any, time: Any) -> EmittedNode:
    """Emit a node at a flat `index`, with its cells and scratch space on the stack."""
    emitted = EmittedNode(context, builder, kind)
    packed = context.data_model_manager[kind.cells].as_data(builder, cells)
    emitted.node.cells = cgutils.alloca_once_value(builder, packed)
    emitted.node.scratch = cgutils.alloca_once(builder, I64, size=2 + 2 * len(kind.slots))
    emitted.node.index = index
    emitted.node.time = time
    emitted.node.weight = ir.DoubleType()(1.0)
    emitted.node.place = cgutils.pack_array(builder, emitted.topology.place(emitted), I64)
    return emitted


def node_maker(spec: KernelSpec, role: Role) -> Any:
    """Return a compiled function (cells, index, time, stream, first draw) that makes a node of an event model.

    The node lives on its maker's stack, so a compiled function must not return one that it has made.
    """

    @intrinsic
    def make(_: Any, cells: Any, index: Any, time: Any, stream: Any, first: Any) -> Any:
        """Return the node at `index` and `time`. Its first draw is `first`, and later ones go on from `stream`."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            """Emit the node, and store its random stream in its scratch space."""
            cells, index, time, stream, first_draw = args
            emitted = new_node(context, builder, signature.return_type, cells, index, time)
            builder.store(stream, emitted.scratch_word(STREAM))
            builder.store(builder.bitcast(first_draw, I64), emitted.scratch_word(NEXT_DRAW))
            return emitted.value()

        kind = NodeType(spec, role, cells)
        return kind(cells, types.int64, types.float64, types.uint64, types.float64), emit

    return make
