"""A rate function sees a pair from its first node, whichever node changes."""

import networkx as nx
import numpy as np
import pytest
from support import Shuffled, assert_same_states, run_here, serial, workflow

from gridfas.compat.corrections import corrections
from gridfas.planning.setup import Setup

EMPTY, A, B = range(3)
METHODS = ["rejection-free", "thinning"]


def rightwards(model, first, second):
    is_from_first = first.shell == 0 and first.displacement[0] == 0
    return 1.0 if is_from_first and second.shell == 1 and second.displacement[0] > 0.5 else 0.0


def heavy(model, first, second):
    return 1.0 if first.weight == 1 and second.weight == 3 else 0.0


def reactions(change, rate=rightwards):
    process = {"name": "p", "change": change, "rate": rate, "max_rate": 1, "reach": 0}
    return {"name": "reactions", "species": ["*", "A", "B"], "process": [process]}


@pytest.mark.parametrize("change", ["A + * -> B + *", "A + * -> A + B", "A + * -> B + B"])
@pytest.mark.parametrize(
    ("lattice", "start"),
    [
        ({"shape": 4}, [0, 1, 0, 0]),
        ({"shape": 4, "cell": [[2]], "basis": {"a": [0], "b": [0.5]}}, [[0, 0], [1, 0], [0, 0], [0, 0]]),
    ],
)
def test_the_trial_sees_one_bond_from_the_first_node(change, lattice, start):
    setup = Setup(workflow(None, model=reactions(change), lattice=lattice, initial__state=np.array(start)))
    trial = setup.domain.trial(setup.rule, setup.initial_state)
    assert sum(trial.model.rate(trial._node(place)) for place in trial.places()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("change", "rate", "end"),
    [
        ("A + * -> A + B", rightwards, [EMPTY, A, B]),
        ("A + * -> B + *", rightwards, [EMPTY, B, EMPTY]),
        ("* + A -> B + A", rightwards, [B, A, EMPTY]),
        ("* + A -> * + B", rightwards, [EMPTY, B, EMPTY]),
        ("A + B <-> A + *", [0, rightwards], [EMPTY, A, B]),
    ],
)
def test_a_process_goes_the_same_way_whichever_node_changes(method, change, rate, end):
    start = np.tile([EMPTY, A, EMPTY], 20)
    flow = workflow(60, 40, reactions(change, rate), initial__state=start, method=method, tile=30)
    run = run_here(flow, Shuffled(1))
    assert run.state[-1].values.tolist() == end * 20
    if change == "A + * -> A + B":
        assert_same_states(run, serial(flow))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_reservoir_beside_a_crystal_is_a_first_node_like_any_other(method):
    """On a honeycomb, an A node has one nearest neighbour to its left: the B node of the cell before."""
    lattice = {"kind": "honeycomb", "shape": [4, 5], "shells": 2, "boundary": [{"fixed": "A"}, "periodic"]}
    run = run_here(workflow(None, 40, reactions("A + * -> * + B"), lattice=lattice, method=method))
    expected = np.zeros((4, 5, 2))
    expected[0, :, 0] = B
    np.testing.assert_array_equal(run.state[-1], expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_the_weight_of_an_edge_is_on_the_second_node(kind):
    graph = kind([(0, 1, {"weight": 3}), (0, 2, {"weight": 2})])
    start = {"default": "*", "nodes": {0: "A"}}
    run = run_here(workflow(None, 40, reactions("A + * -> A + B", heavy), graph=graph, initial__state=start))
    assert run.state[-1].sel(node=[0, 1, 2]).values.tolist() == [A, B, EMPTY]


def by_state(model, first, second):
    return first.state / 2


def through_a_helper(model, first, second):
    return rightwards(model, first, second)


@pytest.mark.parametrize(
    ("model", "keys", "is_touched"),
    [
        (reactions("A + * -> A + B"), {}, True),
        (reactions("A + * -> A + B", through_a_helper), {}, True),
        (reactions("A + B <-> A + *", [1, rightwards]), {}, True),
        (reactions("A + * -> * + A"), {"boundary": {"fixed": "A"}}, True),
        (reactions("A + * -> A + B", heavy), {"shape": None, "graph": nx.path_graph(3)}, True),
        (reactions("A + * -> * + A"), {}, False),
        (reactions("A + * -> B + *"), {}, False),
        (reactions("A + * -> A + B", by_state), {}, False),
        (reactions("A + * -> A + B", heavy), {}, False),
        ({"name": "ising", "temperature": 1}, {}, False),
    ],
)
def test_which_models_release_0_2_0_ran_with_other_rates(model, keys, is_touched):
    found = corrections(Setup(workflow(model=model, **keys)))
    assert any("process 'p" in correction.fault for correction in found) == is_touched
