"""Each kernel variant, as the planner chooses it for users, gives the states of the serial reference.

A variant is a kernel's class together with what its compiled code branches on: the axes, the edges of a tile, a crystal
or weights. `planted_faults.py` shows that these cases and their neighbours see a fault in each.
"""

import inspect
from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest
from event_models import GRAINS, UNEVEN, Drifters, Traders, model
from strategies import Edges
from support import ISING, Shuffled, assert_tiles_give_the_serial_states, workflow

from gridfas.kernels.base import Kernel
from gridfas.kernels.events.graph import GraphEventKernel
from gridfas.kernels.events.lattice import InOrderKernel, SweepKernel
from gridfas.kernels.rejection_free.kernel import RejectionFreeKernel
from gridfas.kernels.stencils.graph import GraphStencilKernel
from gridfas.kernels.stencils.lattice import StencilKernel
from gridfas.planning.setup import Setup

pytestmark = pytest.mark.long

FREE = {"method": "rejection-free"}
HEAT = {"model": {"name": "heat", "dt": 0.05}, "initial": {"u": "random"}, "until": 0.6, "every": 0.25}
KAWASAKI = model("kawasaki")
SIS = model("sis")
DRIFTERS = {"model": Drifters()} | UNEVEN
HONEYCOMB = KAWASAKI | {"lattice__kind": "honeycomb"}


class Variant(NamedTuple):
    """A workflow's keys, and what they must compile: `edges` is None on a graph."""

    kernel: type
    edges: Edges | None
    is_weighted: bool
    keys: dict


def cut(kernel, shape, keys):
    """Make a case whose axes are all periodic and cut in two."""
    return Variant(kernel, Edges.NONE, False, {"shape": shape, "tile": [size // 2 for size in shape]} | keys)


def seams(kernel, shape, keys):
    """Make a periodic case in which only the first axis is cut."""
    return Variant(kernel, Edges.TABLES, False, {"shape": shape, "tile": [shape[0] // 2, *shape[1:]]} | keys)


def fixed(kernel, shape, keys):
    """Make a case between fixed walls."""
    return cut(kernel, shape, {"boundary": {"fixed": 1}} | keys)._replace(edges=Edges.TABLES)


def gaps(kernel, shape, keys):
    """Make a case whose first axis has an open and a no-flux wall, and whose others have seams."""
    boundary = [{"low": "open", "high": "no-flux"}] + ["periodic"] * (len(shape) - 1)
    edges = Edges.TABLES if kernel is StencilKernel else Edges.GAPS  # a stencil fills the ghosts beyond every wall
    return seams(kernel, shape, {"boundary": boundary} | keys)._replace(edges=edges)


def graph(kernel, keys, is_weighted=False):
    """Make a case on a geometric graph in three parts."""
    network = nx.random_geometric_graph(600, 0.055, seed=1)
    if is_weighted:
        weights = np.random.default_rng(1).choice([0.5, 1.25], network.number_of_edges())
        nx.set_edge_attributes(network, dict(zip(network.edges, weights, strict=True)), "weight")
    return Variant(kernel, None, is_weighted, {"shape": None, "graph": network, "tile": 200} | keys)


VARIANTS = {
    "sweep-1d-cut": cut(SweepKernel, (90,), {"until": 9}),
    "sweep-1d-fixed": fixed(SweepKernel, (90,), {"until": 9}),
    "sweep-2d-cut": cut(SweepKernel, (30, 34), {}),
    "sweep-2d-seams": seams(SweepKernel, (30, 34), {}),
    "sweep-2d-fixed": fixed(SweepKernel, (30, 34), {}),
    "sweep-2d-gaps": gaps(SweepKernel, (30, 34), {}),
    "sweep-3d-cut": cut(SweepKernel, (16, 18, 20), {}),
    "sweep-3d-seams": seams(SweepKernel, (16, 9, 7), {}),
    "sweep-3d-fixed": fixed(SweepKernel, (16, 18, 20), {}),
    "sweep-pairs-seams": seams(SweepKernel, (40, 30), model("asep")),
    "sweep-pairs-short-seam": seams(SweepKernel, (80, 3), model("asep")),
    "sweep-max-rate-by-node": seams(SweepKernel, (30, 34), SIS),
    "sweep-crystal-seams": seams(SweepKernel, (30, 34), {"lattice__kind": "triangular"}),
    "sweep-crystal-gaps": gaps(SweepKernel, (40, 9), DRIFTERS),
    "in-order-2d-cut": cut(InOrderKernel, (64, 64), KAWASAKI),
    "in-order-2d-seams": seams(InOrderKernel, (64, 30), KAWASAKI),
    "in-order-2d-fixed": fixed(InOrderKernel, (64, 64), KAWASAKI),
    "in-order-2d-gaps": gaps(InOrderKernel, (40, 20), {"model": Traders(), "until": 1}),
    "in-order-3d-seams": seams(InOrderKernel, (24, 14, 12), {"model": GRAINS}),
    # A wrong conflict shows at few nodes of a cut, so this one is long.
    "in-order-crystal-seams": seams(InOrderKernel, (40, 200), HONEYCOMB | {"until": 4}),
    "free-2d-cut": cut(RejectionFreeKernel, (30, 34), FREE),
    "free-2d-seams": seams(RejectionFreeKernel, (30, 34), FREE | {"until": 8}),
    "free-2d-fixed": fixed(RejectionFreeKernel, (30, 34), FREE),
    "free-3d-gaps": gaps(RejectionFreeKernel, (16, 9, 7), FREE),
    "free-pairs-seams": seams(RejectionFreeKernel, (64, 30), KAWASAKI | FREE),
    "free-crystal-gaps": gaps(RejectionFreeKernel, (40, 9), DRIFTERS | FREE),
    "stencil-1d-cut": cut(StencilKernel, (90,), HEAT),
    "stencil-1d-gaps": gaps(StencilKernel, (90,), HEAT),
    "stencil-2d-cut": cut(StencilKernel, (30, 70), HEAT),
    "stencil-2d-seams": seams(StencilKernel, (30, 70), HEAT),
    "stencil-2d-fixed": fixed(StencilKernel, (30, 70), HEAT),
    "stencil-3d-cut": cut(StencilKernel, (16, 18, 40), HEAT),
    "stencil-3d-gaps": gaps(StencilKernel, (16, 9, 40), HEAT),
    "graph-events": graph(GraphEventKernel, SIS),
    "graph-events-weighted": graph(GraphEventKernel, {"model": ISING}, is_weighted=True),
    "graph-pairs-weighted": graph(GraphEventKernel, KAWASAKI, is_weighted=True),
    "graph-free-weighted": graph(RejectionFreeKernel, SIS | FREE, is_weighted=True),
    "graph-stencil": graph(GraphStencilKernel, HEAT),
    "graph-stencil-weighted": graph(GraphStencilKernel, HEAT, is_weighted=True),
}

# These combine branches that the cases above already take, and each costs a further compilation.
COMBINATIONS = {
    "sweep-1d-gaps": gaps(SweepKernel, (90,), {"until": 9}),
    "sweep-3d-gaps": gaps(SweepKernel, (16, 9, 7), {}),
    "sweep-pairs-cut": cut(SweepKernel, (40, 30), model("asep")),
    "sweep-crystal-cut": cut(SweepKernel, (52, 52), DRIFTERS),
    "in-order-3d-cut": cut(InOrderKernel, (20, 18, 16), {"model": GRAINS}),
    "in-order-3d-gaps": gaps(InOrderKernel, (24, 14, 12), {"model": GRAINS}),
    "in-order-crystal-cut": cut(InOrderKernel, (40, 40), HONEYCOMB),
    "free-3d-cut": cut(RejectionFreeKernel, (16, 18, 20), FREE),
    "free-pairs-cut": cut(RejectionFreeKernel, (64, 64), KAWASAKI | FREE),
    "free-crystal-cut": cut(RejectionFreeKernel, (52, 52), DRIFTERS | FREE),
    "graph-free": graph(RejectionFreeKernel, SIS | FREE),
}
CASES = [pytest.param(variant, id=name) for name, variant in VARIANTS.items()]
CASES += [pytest.param(variant, id=name, marks=pytest.mark.slow) for name, variant in COMBINATIONS.items()]


def flow_of(variant):
    return workflow(**{"until": 1.5, "every": 0.5} | variant.keys)


def edges_of(topology):
    if not topology.ndim:
        return None
    if topology.has_gaps:
        return Edges.GAPS
    return Edges.TABLES if topology.folded else Edges.NONE


@pytest.mark.parametrize("variant", CASES)
def test_against_the_serial_reference(variant):
    executor = Shuffled()
    assert_tiles_give_the_serial_states(flow_of(variant), executor)
    kernel = executor.runner.kernel
    topology = kernel.compiler.spec.topology
    assert type(kernel) is variant.kernel
    assert edges_of(topology) == variant.edges
    assert topology.weighted == variant.is_weighted


def kernels_below(base):
    """Yield the package's classes of kernel that can be made."""
    for kind in base.__subclasses__():
        if kind.__module__.startswith("gridfas.") and not inspect.isabstract(kind):
            yield kind
        yield from kernels_below(kind)


def test_every_class_of_kernel_has_a_case_or_is_the_reference_of_one():
    compared = set()
    for variant in VARIANTS.values():
        reference = Setup(flow_of(variant).replace(schedule={"scheme": "serial"}))
        compared.add(variant.kernel)
        compared.add(type(reference.job(reference.workload(1), "").kernel()))
    assert compared == set(kernels_below(Kernel))
