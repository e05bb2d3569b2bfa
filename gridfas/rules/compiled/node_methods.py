"""Compile the methods of a `node`: its draws, and the ways to other nodes.

Each function under `_method` is a typer: it checks that the call is allowed, and returns the function to compile.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, overload_method

from gridfas.maths import log_of_normal
from gridfas.rules.compiled.draws import GAMMA, bits_of, float_of, mix, uniform
from gridfas.rules.compiled.faults import failure
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.node_type import NEXT_DRAW, STREAM, EmittedNode, NodeType
from gridfas.rules.rule import NEEDS_LATTICE, NO_OFFSETS

_refuse_count = failure("draws integer({0}) {where}, but integer(n) needs a whole n of 1 or more.")


@intrinsic
def _scratch(_: Any, node: NodeType) -> Any:
    """Return a pointer to a node's scratch space, which holds its random stream."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit a read of the node's member `scratch`."""
        return context.make_helper(builder, node, args[0]).scratch

    return types.CPointer(types.uint64)(node), emit


@intrinsic
def _shifted(_: Any, node: NodeType, offset: Any) -> Any:
    """Return the node at a tuple of offsets from `node`."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit the move by these offsets, as the topology makes it."""
        emitted = EmittedNode(context, builder, node, args[0])
        steps = cgutils.unpack_tuple(builder, args[1])
        return emitted.topology.shifted(emitted, steps).value()

    return node(node, types.UniTuple(types.int64, len(offset))), emit


@intrinsic
def _neighbour(_: Any, node: NodeType, direction: Any) -> Any:
    """Return a node's neighbour in the direction of this number."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit the step in this direction, as the topology makes it."""
        emitted = EmittedNode(context, builder, node, args[0])
        return emitted.topology.neighbour(emitted, args[1]).value()

    return node(node, types.int64), emit


def _method(name: str) -> Any:
    """Return a decorator that makes a function the typer of the node's method `name`."""
    return overload_method(NodeType, name, jit_options=INLINE, strict=False)


def _require_draws(node: NodeType) -> None:
    """Refuse to compile a draw in a hook that has no random numbers."""
    if not node.role.draws:
        raise TypingError(f"A {node.role.name} node has no random numbers: only event and wait may draw them.")


@_method("at")
def _at(node: NodeType, *offset: Any) -> Any:
    """Compile `node.at(*offset)`."""
    ndim = node.spec.topology.ndim
    if not ndim:
        raise TypingError(NEEDS_LATTICE.format("at()"))
    if node.spec.topology.crystal:
        raise TypingError(NO_OFFSETS)
    steps = offset
    if len(offset) == 1 and isinstance(offset[0], types.BaseTuple):  # Numba may hand over all arguments as one tuple
        steps = offset[0]
    are_whole = all(isinstance(step, types.Integer) for step in steps)
    if not (are_whole and 0 < len(steps) <= ndim):
        raise TypingError(f"at() takes a whole number for each axis of a lattice; there are {ndim} axes here.")
    return lambda node, *offset: _shifted(node, offset)


@_method("random")
def _random(node: NodeType) -> Any:
    """Compile `node.random()`, which returns the draw that is ready and prepares the next."""
    _require_draws(node)

    def draw(node: Any) -> float:
        """Return the uniform number that is ready, and work out the next one of the stream."""
        scratch = _scratch(node)
        drawn = float_of(scratch[NEXT_DRAW])
        scratch[STREAM] += GAMMA
        scratch[NEXT_DRAW] = bits_of(uniform(mix(scratch[STREAM])))  # dropped by the compiler after the last draw
        return drawn

    return draw


@_method("integer")
def _integer(node: NodeType, count: Any) -> Any:
    """Compile `node.integer(count)`, which stops the run unless `count` is whole and at least 1."""
    _require_draws(node)

    def draw(node: Any, count: Any) -> int:
        """Draw a whole number from 0 to `count - 1`."""
        is_allowed = count >= 1 and count < 2.0**63 and count == np.int64(count)
        _refuse_count(not is_allowed, count)
        return int(node.random() * count)

    return draw


@_method("exponential")
def _exponential(node: NodeType) -> Any:
    """Compile `node.exponential()`."""
    _require_draws(node)
    return lambda node: -log_of_normal(node.random())


@_method("normal")
def _normal(node: NodeType) -> Any:
    """Compile `node.normal()`, by the polar method."""
    _require_draws(node)

    def draw(node: Any) -> float:
        """Draw points in a square until one lies in the unit circle, and make a normal number of that one."""
        while True:
            x = 2 * node.random() - 1
            y = 2 * node.random() - 1
            square = x * x + y * y
            if square < 1:
                return x * math.sqrt(-2 * log_of_normal(square) / square)

    return draw


@_method("random_neighbour")
def _random_neighbour(node: NodeType) -> Any:
    """Compile `node.random_neighbour()`. Where a direction may lead to no node, it must count through the others."""
    _require_draws(node)

    def by_counting(node: Any) -> Any:
        """Draw a neighbour's number, and go through the neighbours up to it. A node that has none gives itself."""
        remaining = int(node.random() * node.degree)
        for other in node.neighbours:
            if remaining == 0:
                return other
            remaining -= 1
        return node

    def by_direction(node: Any) -> Any:
        """Draw a direction, and return the neighbour there. A node that has none gives itself."""
        direction = int(node.random() * node.degree)
        return _neighbour(node, direction) if node.degree else node

    return by_counting if node.spec.topology.has_gaps else by_direction
