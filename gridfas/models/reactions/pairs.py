"""Show a pair to a rate function from its first node, although the second works out the rate.

A node knows the bond that led to it: its `shell`, `displacement` and `weight`. Where a process belongs to its second
node, that bond leads to the first. A rate function must not be able to tell, so the bond is turned round.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from gridfas.rules.compiled.faults import I64
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.node_type import EmittedNode, NodeType
from gridfas.rules.trial_node import with_reversed_bond


def _bond_back(neighbour: EmittedNode) -> Any:
    """Emit a search for the bond from a neighbour back to the node that it was reached from, and return its number.

    That is the neighbour's bond whose displacement is the opposite of the one that led to it. The search has no side
    effect, so LLVM may drop it if the rate function reads neither `shell` nor `displacement`.
    """
    builder = neighbour.builder
    topology = neighbour.topology
    way_there = topology.displacement(neighbour)
    start = neighbour.copy()
    start.node.hops = I64(0)  # no field is read, so the search is no step towards the rule's reach
    found = cgutils.alloca_once_value(builder, I64(0))
    with cgutils.for_range(builder, topology.directions(start)) as loop:
        candidate = topology.neighbour(start, loop.index)
        is_opposite = cgutils.true_bit
        for there, back in zip(way_there, topology.displacement(candidate), strict=True):
            cancels = builder.fcmp_ordered("==", back, builder.fneg(there))
            is_opposite = builder.and_(is_opposite, cancels)
        bond = builder.select(is_opposite, candidate.node.bond, builder.load(found))
        builder.store(bond, found)
    return builder.load(found)


@intrinsic
def _turned_in_a_kernel(_: Any, node: NodeType, neighbour: NodeType) -> Any:
    """Return the compiled nodes (neighbour, node), with the bond between them turned round to lead to `node`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit copies of both nodes, in which the second has the bond and its weight, and the first has none."""
        second = EmittedNode(context, builder, node, args[0])
        first = EmittedNode(context, builder, neighbour, args[1])
        if first.topology.ndim:
            second.node.bond = _bond_back(first)
            first.node.bond = I64(0)
        second.node.weight = first.node.weight
        first.node.weight = ir.DoubleType()(1.0)
        return context.make_tuple(builder, signature.return_type, [first.value(), second.value()])

    return types.UniTuple(node, 2)(node, neighbour), emit


class _Turned:
    """Turns a pair of nodes round, in a trial or in a kernel. Its one instance is `turned`.

    It is a class because a plain function would be compiled from its Python, as a helper of the rule.
    """

    __name__ = "turned"

    def __call__(self, node: Any, neighbour: Any) -> tuple[Any, Any]:
        """Return the neighbour as the first of a pair, and the node as the second, which is reached from it."""
        return with_reversed_bond(neighbour, node), with_reversed_bond(node, neighbour)

    def __reduce__(self) -> str:
        """Travel to a worker by name, since Numba knows only the one instance."""
        return self.__name__


turned = _Turned()


@overload(turned, jit_options=INLINE, strict=False)
def _compile_turned(node: NodeType, neighbour: NodeType) -> Any:
    """Give compiled code its own `turned`."""
    return lambda node, neighbour: _turned_in_a_kernel(node, neighbour)
