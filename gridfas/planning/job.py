"""Everything that a worker needs to know of a run. It is sent once to each."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridfas.geometry.graph.tiling import GraphTiling
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.geometry.timeline import Timeline
from gridfas.inputs.initial.recipes import Recipe
from gridfas.kernels.base import Kernel
from gridfas.kernels.events.graph import GraphEventKernel
from gridfas.kernels.events.lattice import EventKernel, InOrderKernel, goes_in_order
from gridfas.kernels.events.serial import SerialEventKernel, SerialGraphEventKernel
from gridfas.kernels.lattice.kernel import LatticeKernel
from gridfas.kernels.rejection_free.kernel import RejectionFreeGraphKernel, RejectionFreeKernel
from gridfas.kernels.rejection_free.serial import SerialRejectionFreeGraphKernel, SerialRejectionFreeKernel
from gridfas.kernels.stencils.graph import GraphStencilKernel
from gridfas.kernels.stencils.lattice import SerialStencilKernel, StencilKernel
from gridfas.rules.rule import Rule
from gridfas.store.graph import node_name
from gridfas.store.layout import Layout


@dataclass(frozen=True)
class Job:
    """A run as its workers see it: the rule, the nodes and their tiles, the times to save, and the store.

    A field without a recipe starts from values that are staged in the store.
    """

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
    near: dict[str, str] | None = field(default=None, kw_only=True)  # as `links.near_places` gives them
    run_ids: tuple[str, ...] = field(default=("",), kw_only=True)  # its own, and that of a run which it replaces
    probes: tuple[int, ...] = ()  # by the ids of `space.node_ids`
    node_ids: np.ndarray | None = None  # the user's ids of a graph's nodes, if there is no store to read them from

    def _node_name(self, node: int) -> Any:
        return node_name(self.location, self.layout, node) if self.node_ids is None else self.node_ids.tolist()[node]

    def _graph_kernel(self) -> Kernel:
        shared = (self.rule, self.space.weighted, self.seed, self.timeline, self._node_name)
        if self.rule.is_stencil:
            return GraphStencilKernel(*shared)
        if self.rule.rejection_free:
            return (SerialRejectionFreeGraphKernel if self.serial else RejectionFreeGraphKernel)(*shared)
        return (SerialGraphEventKernel if self.serial else GraphEventKernel)(*shared)

    def kernel(self) -> Kernel:
        if isinstance(self.tiling, GraphTiling):
            return self._graph_kernel()
        kinds: tuple[type[LatticeKernel], ...] = (EventKernel, SerialEventKernel)
        if self.rule.is_stencil:
            kinds = (StencilKernel, SerialStencilKernel)
        elif self.rule.rejection_free:
            kinds = (RejectionFreeKernel, SerialRejectionFreeKernel)
        elif goes_in_order(self.rule, self.space):
            kinds = (InOrderKernel, SerialEventKernel)
        return kinds[self.serial](self.rule, self.space, self.seed, self.timeline, self.tiling.has_seams)
