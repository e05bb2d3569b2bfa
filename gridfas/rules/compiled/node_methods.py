"""The methods of a compiled `node`: its draws, and the ways to other nodes."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import (
    intrinsic,
    overload_method,
)

from gridfas.maths import log_of_normal
from gridfas.rules.compiled.draws import GAMMA, bits_of, float_of, mix, uniform
from gridfas.rules.compiled.faults import failure
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.node_type import EmittedNode, NodeType
from gridfas.rules.rule import NEEDS_LATTICE, NO_OFFSETS

_refuse_count = failure("draws integer({0}) {where}, but integer(n) needs a whole n of 1 or more.")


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
    if node.spec.topology.crystal:
        raise TypingError(NO_OFFSETS)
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
    def draw(node: Any, count: Any) -> int:
        _refuse_count(not (count >= 1 and count < 2.0**63 and count == np.int64(count)), count)
        return int(node.random() * count)

    _require_dice(node)
    return draw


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
        remaining = int(node.random() * node.degree)
        for other in node.neighbours:
            if remaining == 0:
                return other
            remaining -= 1
        return node

    def by_direction(node: Any) -> Any:
        pick = int(node.random() * node.degree)
        return _towards(node, pick) if node.degree else node

    _require_dice(node)
    return among_present if node.spec.topology.has_gaps else by_direction
