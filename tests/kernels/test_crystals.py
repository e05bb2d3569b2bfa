"""Event models on crystals and pair events on graphs: against the serial reference and exact results."""

import math

import networkx as nx
import numpy as np
import pytest
from event_models import UNEVEN, Drifters
from hypothesis import given, settings
from hypothesis import strategies as st
from master_equation import assert_follows
from scipy import sparse
from strategies import Edges, tilings
from support import (
    Shuffled,
    assert_agrees,
    assert_cut_and_run,
    assert_same_states,
    assert_tiles_give_the_serial_states,
    run_here,
    serial,
    workflow,
)

import gridfas
from gridfas import Field
from gridfas.planning.setup import Setup

pytestmark = pytest.mark.long
slow = pytest.mark.slow
METHODS = ["thinning", pytest.param("rejection-free", marks=slow)]
TRIANGULAR = {"model": Drifters(), "lattice__kind": "triangular", "lattice__shells": 2}
DIAMOND = {"model": {"name": "kawasaki", "temperature": 2}, "lattice__kind": "diamond"}
FCC = {"model": {"name": "ising", "temperature": 30}, "lattice__kind": "fcc", "lattice__shells": 3}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("keys", "sizes", "edges"),
    [
        pytest.param({"model": Drifters()} | UNEVEN, [(5, 52)] * 2, Edges.GAPS, id="uneven"),
        pytest.param({"model": Drifters()} | UNEVEN, [(5, 52)] * 2, Edges.TABLES, id="uneven-tables"),
        pytest.param(TRIANGULAR, [(5, 52)] * 2, Edges.GAPS, id="triangular"),
        pytest.param(DIAMOND, [(5, 26), (5, 24), (5, 5)], Edges.GAPS, id="diamond"),
        pytest.param(FCC, [(5, 26), (5, 18), (5, 5)], Edges.GAPS, id="fcc"),
    ],
)
@settings(max_examples=5)
@given(data=st.data())
def test_any_tiling_and_boundary(method, keys, sizes, edges, data):
    measure = data.draw(st.sampled_from([None, {"every": 0.25}]))
    flow = workflow(**data.draw(tilings(sizes, edges, until=0.5, method=method, output__measure=measure, **keys)))
    found = run_here(flow, Shuffled(flow.seed))
    expected = serial(flow)
    assert_cut_and_run(found)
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


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "temperatures"), [("triangular", (3.0, 5.0)), ("honeycomb", (1.25, 2.0))])
def test_the_exact_ising_energies(kind, temperatures):
    for temperature in temperatures:
        keys = {"lattice__kind": kind, "every": 5, "initial__spin": 1, "lst_every": 0}
        energy = run_here(workflow((96, 96), 2100, {"name": "ising", "temperature": temperature}, **keys)).energy
        assert_agrees(
            energy[21:].values.reshape(20, -1).mean(axis=1), exact_energy(kind, temperature), largest_error=3e-3
        )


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


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_kawasaki_on_a_weighted_graph(method):
    kawasaki = {"model": {"name": "kawasaki", "temperature": 3.0}, "method": method}
    matrix = sparse.triu(nx.to_scipy_sparse_array(nx.random_geometric_graph(900, 0.042, seed=1), dtype=float))
    matrix.data = np.random.default_rng(1).choice([0.5, 2.0], matrix.nnz)
    flow = workflow(None, 2, graph={"data": matrix + matrix.T}, tile=300, every=0.5, **kawasaki)
    assert_tiles_give_the_serial_states(flow)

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
