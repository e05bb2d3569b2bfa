"""Event models on crystals and pair events on graphs: against the serial reference and exact results."""

import math

import networkx as nx
import numpy as np
import pytest
from event_models import BOUNDARIES
from hypothesis import given, settings
from hypothesis import strategies as st
from master_equation import assert_follows
from scipy import sparse
from support import Shuffled, assert_agrees, assert_same_states, run_here, serial, workflow

import gridfas
from gridfas import Field
from gridfas.planning.setup import Setup

pytestmark = [pytest.mark.usefixtures("one_compilation"), pytest.mark.long]
METHODS = ["thinning", "rejection-free"]
slow = pytest.mark.slow
# Its sublattices have 4, 5 and 5 neighbours, in several shells, and one bond crosses two cells.
UNEVEN = {"cell": [[1, 0], [1.1, 1]], "basis": {"a": [0, 0], "b": [0.5, 0], "c": [-0.45, 0.45]}, "cutoff": 0.75}


def on(crystal, **keys):
    return {f"lattice__{key}": value for key, value in crystal.items()} | keys


class Drifters(gridfas.EventModel):
    """Pair events that use all that a node knows of a crystal."""

    load = Field("int16", initial={"choice": [0, 3]})
    write_reach, max_rate = 1, 4.0

    def rate(self, node):
        crowd = 0
        for other in node.neighbours:
            crowd += other.load * other.shell
        return (node.load > 0) * (1 + node.sublattice + crowd % 2)

    def event(self, node):
        other = node.random_neighbour()
        if other.displacement[0] > 0 or (other.position[1] + other.sublattice) % 3 == 0:
            node.load, other.load = node.load - 1, other.load + 1

    @gridfas.observable
    def pairs(self, node):
        total = 0
        for other in node.neighbours:
            total += node.load * other.load
        return total


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("crystal", "model", "side"),
    [
        (UNEVEN, Drifters(), 52),
        pytest.param({"kind": "triangular", "shells": 2}, Drifters(), 52, marks=slow),
        pytest.param({"kind": "diamond"}, {"name": "kawasaki", "temperature": 2}, 24, marks=slow),
        pytest.param({"kind": "fcc", "shells": 3}, {"name": "ising", "temperature": 30}, 18, marks=slow),
    ],
    ids=["uneven", "triangular", "diamond", "fcc"],
)
@settings(max_examples=5)
@given(data=st.data())
def test_any_tiling_and_boundary(method, crystal, model, side, data):
    shape = (side, data.draw(st.integers(5, side)), 5)[: 2 if side > 30 else 3]
    keys = {"tile": side // 2, "boundary": [data.draw(BOUNDARIES) for _ in shape], "every": 0.5, "method": method}
    keys |= data.draw(st.sampled_from([{}, {"window": 900}, {"output__measure": {"every": 0.25}}]))
    flow = workflow(shape, 1, model, **on(crystal, **keys))
    found, expected = run_here(flow, Shuffled(shape[1])), serial(flow)
    assert_same_states(found, expected)
    assert found.drop_dims(["phase", "lst_phase"]).equals(expected.drop_dims(["phase", "lst_phase"]))


def exact_energy(kind, temperature):
    """From Houtappel's free energies (Physica 16, 425), as −d ln Z / dK for each node."""
    a, b = np.meshgrid(*[(np.arange(400) + 0.5) * math.tau / 400] * 2)
    waves = np.cos(a) + np.cos(b) + np.cos(a + b)

    def log_z(coupling):
        c, s = math.cosh(2 * coupling), math.sinh(2 * coupling)
        if kind == "triangular":
            return np.log(c**3 + s**3 - s * waves).mean() / 2
        return np.log(1 + c**3 - s**2 * waves).mean() / 4

    return -(log_z(1 / temperature + 1e-5) - log_z(1 / temperature - 1e-5)) / 2e-5


@pytest.mark.parametrize(
    ("kind", "temperatures"), [("triangular", (3.0, 5.0)), pytest.param("honeycomb", (1.25, 2.0), marks=slow)]
)
def test_the_exact_ising_energies(kind, temperatures):
    for temperature in temperatures:
        keys = on({"kind": kind}, every=5, initial__spin=1, lst_every=0)
        energy = run_here(workflow((96, 96), 2100, {"name": "ising", "temperature": temperature}, **keys)).energy
        assert assert_agrees(energy[21:].values.reshape(20, -1).mean(axis=1), exact_energy(kind, temperature)) < 3e-3


class Shifter(gridfas.EventModel):
    s = Field(values=(0, 1))

    def event(self, node):
        node.s = node.at(1).s


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"name": "heat", "dt": 0.1}, "heat cannot run on a crystal, since a stencil"),
        ({"name": "asep"}, "asep cannot run on a crystal"),
        (Shifter(), r"line \d+: at\(\) needs a square or cubic lattice"),
    ],
)
def test_what_cannot_run_on_a_crystal_is_refused(model, message):
    with pytest.raises(gridfas.InputError, match=message):
        Setup(workflow((9, 9), model=model, lattice__kind="kagome")).check_start()


@pytest.mark.parametrize("method", ["thinning", pytest.param("rejection-free", marks=slow)])
def test_kawasaki_on_a_weighted_graph(method):
    kawasaki = {"model": {"name": "kawasaki", "temperature": 3.0}, "method": method}
    matrix = sparse.triu(nx.to_scipy_sparse_array(nx.random_geometric_graph(900, 0.042, seed=1), dtype=float))
    matrix.data = np.random.default_rng(1).choice([0.5, 2.0], matrix.nnz)
    flow = workflow(None, 2, graph={"data": matrix + matrix.T}, tile=300, every=0.5, **kawasaki)
    assert_same_states(run_here(flow), serial(flow))

    kite, copies = np.array([[0, 2, 0, 0], [2, 0, 1, 1], [0, 1, 0, 0.5], [0, 1, 0.5, 0]]), 10_000

    def transitions(state):
        for i, j in zip(*np.nonzero(kite), strict=True):
            swap = {i: state[j], j: state[i]}
            before, after = (-np.dot(s, kite @ s) / 2 for s in (state, [swap.get(k, s) for k, s in enumerate(state)]))
            yield min(1, math.exp((before - after) / 3.0)) / np.count_nonzero(kite[i]), swap

    graph = {"data": sparse.kron(sparse.identity(copies), sparse.csr_array(kite))}
    starts, ends = run_here(workflow(None, 1, graph=graph, **kawasaki)).spin.values.reshape(2, copies, 4)
    assert_follows(starts, ends, 1, (-1, 1), transitions)


def test_pair_events_are_refused_on_a_directed_graph_and_beside_huge_hubs():
    for graph, message in ((nx.DiGraph([(0, 1)]), "must go both ways"), (nx.star_graph(20_000), "smaller hubs")):
        with pytest.raises(gridfas.InputError, match=message):
            Setup(workflow(None, model={"name": "kawasaki", "temperature": 1}, graph=graph)).check_start()
