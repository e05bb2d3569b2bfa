"""Everything that a worker needs to know of a run. It is sent once to each."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from gridfas.geometry.graph.tiling import GraphTiling
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.recipes import Recipe
from gridfas.kernels.base import Kernel
from gridfas.kernels.events.graph import GraphEventKernel, SerialGraphEventKernel
from gridfas.kernels.events.lattice import EventKernel, SerialEventKernel
from gridfas.kernels.stencils.graph import GraphStencilKernel
from gridfas.kernels.stencils.lattice import SerialStencilKernel, StencilKernel
from gridfas.rules.rule import Rule
from gridfas.store.graph import node_name
from gridfas.store.layout import Layout


@dataclass(frozen=True)
class Job:
    """A field without a recipe starts from values that are staged in the store."""

    rule: Rule
    space: Any  # a Grid or a GraphSpace
    tiling: LatticeTiling | GraphTiling
    timeline: Timeline
    seed: int
    serial: bool
    window: int
    recipes: dict[str, Recipe]
    location: str
    layout: Layout
    probes: tuple[int, ...] = ()  # by the ids of `space.node_ids`

    def _graph_kernel(self) -> Kernel:
        shared = (self.rule, self.space.weighted, self.seed, self.timeline)
        if self.rule.is_stencil:
            return GraphStencilKernel(*shared, partial(node_name, self.location, self.layout))
        return (SerialGraphEventKernel if self.serial else GraphEventKernel)(*shared)

    def kernel(self) -> Kernel:
        if isinstance(self.tiling, GraphTiling):
            return self._graph_kernel()
        kinds = (StencilKernel, SerialStencilKernel) if self.rule.is_stencil else (EventKernel, SerialEventKernel)
        return kinds[self.serial](self.rule, self.space, self.seed, self.timeline, self.tiling.has_seams)
