"""Sum a rule's observables over nodes, in an order that no tiling or CPU changes."""

from typing import Any

from gridfas.kernels.tile_data import Array
from gridfas.rules.compiled.compiler import Compiler
from gridfas.rules.compiled.node_type import LOOK, node_maker


def sum_observables(compiler: Compiler) -> Any:
    as_model, look_node = compiler.model_maker(), node_maker(compiler.spec, LOOK)

    def adding(slot: int, add_earlier: Any) -> Any:
        measure = compiler.function(compiler.rule.observables[slot])

        @compiler.inline
        def add(model: Any, cells: Any, time: float, rows: Array, length: int, sums: Array) -> None:
            add_earlier(model, cells, time, rows, length, sums)
            total = 0.0
            for first in rows:
                row = 0.0
                for index in range(first, first + length):
                    row += measure(model, look_node(cells, index, time, 0, 0))
                total += row
            sums[slot] = total

        return add

    add_all = compiler.inline(lambda model, cells, time, rows, length, sums: None)
    for slot in range(len(compiler.rule.observables)):
        add_all = adding(slot, add_all)

    @compiler.inline
    def kernel(constants: Any, cells: Any, time: float, rows: Array, length: int, sums: Array) -> None:
        """Over `length` cells from each of `rows`."""
        add_all(as_model(constants), cells, time, rows, length, sums)

    return kernel
