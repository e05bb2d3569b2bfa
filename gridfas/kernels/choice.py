"""Choose the class of kernel that suits a rule, on a lattice or on a graph."""

from gridfas.geometry.graph.network import Subgraph
from gridfas.geometry.lattice.boxes import Box
from gridfas.geometry.timeline import Timeline
from gridfas.kernels.base import Kernel
from gridfas.kernels.events.graph import GraphEventKernel
from gridfas.kernels.events.lattice import InOrderKernel, SweepKernel, goes_in_order
from gridfas.kernels.events.serial import SerialEventKernel
from gridfas.kernels.graph import GraphKernelSpace
from gridfas.kernels.lattice.space import LatticeKernelSpace
from gridfas.kernels.rejection_free.kernel import RejectionFreeKernel
from gridfas.kernels.rejection_free.serial import SerialRejectionFreeKernel
from gridfas.kernels.stencils.graph import GraphStencilKernel
from gridfas.kernels.stencils.lattice import StencilKernel
from gridfas.kernels.stencils.serial import SerialStencilKernel


def lattice_kernel(space: LatticeKernelSpace, seed: int, timeline: Timeline, *, serial: bool) -> Kernel[Box]:
    """Make the kernel for a rule on a lattice, or with `serial` its reference."""
    rule = space.rule
    kernel_class: type[Kernel[Box]]
    if rule.is_stencil:
        kernel_class = SerialStencilKernel if serial else StencilKernel
    elif rule.rejection_free:
        kernel_class = SerialRejectionFreeKernel if serial else RejectionFreeKernel
    elif serial:
        kernel_class = SerialEventKernel
    elif goes_in_order(rule, space.grid):
        kernel_class = InOrderKernel
    else:
        kernel_class = SweepKernel
    return kernel_class(space, seed, timeline)


def graph_kernel(space: GraphKernelSpace, seed: int, timeline: Timeline, *, serial: bool) -> Kernel[Subgraph]:
    """Make the kernel for a rule on a graph, or with `serial` its reference."""
    rule = space.rule
    kernel_class: type[Kernel[Subgraph]]
    if rule.is_stencil:
        kernel_class = GraphStencilKernel  # on one tile it is its own reference
    elif rule.rejection_free:
        kernel_class = SerialRejectionFreeKernel if serial else RejectionFreeKernel
    elif serial:
        kernel_class = SerialEventKernel
    else:
        kernel_class = GraphEventKernel
    return kernel_class(space, seed, timeline)
