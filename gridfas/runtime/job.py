"""Everything that a worker needs to know of a run. It is sent once to each."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from gridfas.geometry.graph_tiling import GraphTiling
from gridfas.geometry.lattice_tiling import LatticeTiling
from gridfas.initial.recipes import Recipe
from gridfas.kernels.base import Kernel
from gridfas.kernels.events import EventKernel, SerialEventKernel
from gridfas.kernels.graph_events import GraphEventKernel, SerialGraphEventKernel
from gridfas.kernels.graph_stencils import GraphStencilKernel
from gridfas.kernels.stencils import SerialStencilKernel, StencilKernel
from gridfas.models.rule import Rule
from gridfas.store.graph import node_name
from gridfas.store.layout import Layout
from gridfas.timeline import Timeline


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
