"""The tiled event kernel for graphs.

Each node counts the rivals whose clocks precede its own. Those whose count is 0 are ready, and no two of
them are rivals, so they fire in batches. A batch's edges are then laid end to end and gone through in a few
flat loops: a loop for each node would mispredict its end, and wait for each cache miss in turn.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridfas.geometry.network import Rows
from gridfas.kernels.batch import BATCH, Batch, Saving, batch_firer
from gridfas.kernels.compiler import Compiler, compiled_once
from gridfas.kernels.firing import Array
from gridfas.kernels.scan import flag_bits, lowest_bit

_STRIDE = 16  # edges that are copied at once
u64 = np.uint64


class Waiting(NamedTuple):
    starts: Array  # with the next, each node's rivals
    rivals: Array
    ahead: Array  # the rivals that precede a node; more if it is frozen or has reached `stop`
    stack: Array  # of ready nodes. Taking the newest keeps the work in one place, and in cache.
    height: Array
    stop: float

    @classmethod
    def of(cls, rivals: Rows, frozen: Array, clock: Array, keys: Array, stop: float) -> "Waiting":
        size = len(clock)
        waiting = cls(*rivals, np.empty(size, np.int32), np.empty(size + 1, np.uint32), np.zeros(1, np.int64), stop)
        _count_ahead(waiting, frozen, clock, keys)
        return waiting


class Arcs(NamedTuple):
    """Room for the edges of one batch."""

    firsts: Array  # by node of the batch: where its row begins among all rivals,
    bounds: Array  # and in the arrays below
    others: Array
    dues: Array  # the new clock of the node that fired
    flags: Array
    totals: Array

    @classmethod
    def of(cls, rivals: Rows) -> "Arcs":
        room = min(len(rivals.entries), BATCH * int(rivals.lengths.max())) + 128
        by_node = (np.zeros(BATCH + 1, u64) for _ in range(2))
        return cls(*by_node, *(np.zeros(room, kind) for kind in (np.uint32, float, bool, np.int32)))


@compiled_once
def _count_ahead(waiting: Waiting, frozen: Array, clock: Array, keys: Array) -> None:
    starts, rivals = waiting.starts, waiting.rivals
    for node in range(len(clock)):
        now, ahead = clock[node], 0
        if frozen[node] or now >= waiting.stop:
            ahead = 1 + starts[node + 1] - starts[node]  # more than its rivals can ever take off
        else:
            for arc in range(u64(starts[node]), u64(starts[node + 1])):
                ahead += clock[rivals[arc]] < now
                if clock[rivals[arc]] == now:
                    ahead += keys[rivals[arc]] < keys[node]
        waiting.ahead[node] = ahead
    ready = np.flatnonzero(waiting.ahead == 0)
    for at in range(len(ready)):
        waiting.stack[at] = ready[at]
    waiting.height[0] = len(ready)


@intrinsic
def _copy_stride(_: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        def address(kind: Any, array: Any, index: Any) -> Any:
            pointer = builder.gep(context.make_helper(builder, kind, array).data, [index])
            return builder.bitcast(pointer, ir.VectorType(ir.IntType(32), _STRIDE).as_pointer())

        builder.store(builder.load(address(source, *args[:2]), align=4), address(target, *args[2:]), align=4)

    return types.void(source, types.uint64, target, types.uint64), emit


def fire_ready(compiler: Compiler) -> Any:
    key_of = compiler.inline(lambda keys, index: keys[index])
    home_of = compiler.inline(lambda cells, index: u64(index))
    as_model, fire_batch = compiler.model_maker(), batch_firer(compiler, key_of, home_of)

    @compiler.inline
    def lay_out(waiting: Waiting, arcs: Arcs, ready: Array, count: int) -> None:
        total, rivals = u64(0), waiting.rivals
        for i in range(u64(count)):
            arcs.firsts[i], arcs.bounds[i] = waiting.starts[ready[i]], total
            total += u64(waiting.starts[ready[i] + u64(1)] - waiting.starts[ready[i]])
        arcs.bounds[u64(count)] = total
        for i in range(u64(count)):
            first, at, end = arcs.firsts[i], arcs.bounds[i], arcs.bounds[i + u64(1)]
            if first + (end - at) + u64(_STRIDE) > u64(len(rivals)):  # a stride would read past the last row
                for k in range(end - at):
                    arcs.others[at + k] = rivals[first + k]
                continue
            while at < end:  # what a stride writes too much, the next row overwrites
                _copy_stride(rivals, first, arcs.others, at)
                first, at = first + u64(_STRIDE), at + u64(_STRIDE)

    @compiler.inline
    def flag_overtaken(clock: Array, keys: Array, arcs: Arcs, batch: Batch, count: int) -> None:
        """Which rivals now precede the node that fired."""
        _, bounds, others, dues, flags, _ = arcs
        for i in range(u64(count)):
            at, end, due = bounds[i], bounds[i + u64(1)], batch.later[i]
            while at < end:
                for k in range(u64(_STRIDE)):
                    dues[at + k] = due
                at += u64(_STRIDE)
        tied = False
        for k in range(bounds[u64(count)]):
            theirs = clock[others[k]]
            flags[k], tied = theirs < dues[k], tied | (theirs == dues[k])
        for i in range(u64(count if tied else 0)):
            for k in range(bounds[i], bounds[i + u64(1)]):
                flags[k] |= clock[others[k]] == dues[k] and keys[others[k]] < keys[batch.ready[i]]

    @compiler.inline
    def release(waiting: Waiting, arcs: Arcs, batch: Batch, count: int, height: int) -> int:
        """Bring the counts up to date, and stack the nodes that are now ready. Returns the stack's height."""
        (_, bounds, others, _, flags, totals), ahead, stack = arcs, waiting.ahead, waiting.stack
        total, overtaken = bounds[u64(count)], 0
        a, b, c = others[0], others[1], others[2]  # fetched ahead, so that no load waits for a store's address
        for k in range(total):
            other, a, b, c = a, b, c, others[k + u64(3)]
            flag = flags[k]
            left = ahead[other] - flag
            ahead[other], flags[k], totals[k] = left, left == 0, overtaken
            overtaken += flag
        totals[total] = overtaken
        for i in range(u64(count)):
            left = totals[bounds[i + u64(1)]] - totals[bounds[i]] + (batch.later[i] >= waiting.stop)
            ahead[batch.ready[i]] = left
            if left == 0:
                stack[u64(height)], height = batch.ready[i], height + 1
        for first in range(u64(0), total, u64(64)):
            pending = flag_bits(flags, first) & (~u64(0) >> (u64(64) - min(total - first, u64(64))))
            while pending:
                stack[u64(height)], height = others[u64(first) + lowest_bit(pending)], height + 1
                pending &= pending - u64(1)
        return height

    @compiler.inline
    def kernel(
        constants: Any,
        cells: Any,
        clock: Array,
        keys: Array,
        saving: Saving,
        batch: Batch,
        waiting: Waiting,
        arcs: Arcs,
        budget: int,
    ) -> tuple[int, bool]:
        """Returns the events fired, and False if it must be called again with room for more frames."""
        model, height, events = as_model(constants), waiting.height[0], 0
        while height and events < budget:
            count = min(height, BATCH, budget - events)
            for i in range(count):
                batch.ready[u64(i)] = waiting.stack[u64(height - count + i)]
            lay_out(waiting, arcs, batch.ready, count)  # first, since it also brings the rule's rows into cache
            if not fire_batch(model, cells, clock, keys, saving, batch, count):
                waiting.height[0] = height
                return events, False
            for i in range(u64(count)):
                clock[batch.ready[i]] = batch.later[i]
            flag_overtaken(clock, keys, arcs, batch, count)
            height, events = release(waiting, arcs, batch, count, height - count), events + count
        return events, True

    return kernel
