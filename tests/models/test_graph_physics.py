"""Models on graphs against the master equation and EoN. Many copies of a graph in one run are the samples."""

import math

import networkx as nx
import numpy as np
import pytest
from master_equation import assert_follows
from scipy import sparse, stats
from support import assert_agrees, run_here, workflow

INFECTION, RECOVERY = 0.7, 0.9
KITE = np.array([[0, 1, 0, 0], [1, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]])
ARROWS = np.array([[0, 2.0, 0, 0], [0, 0, 0.5, 1.25], [0.75, 1.5, 0, 0], [0, 0, 1.0, 0]])  # [i, j]: i influences j


def copies_of(matrix, copies, model, until, start):
    """The first and last states, by copy and node."""
    graph = {"data": sparse.kron(sparse.identity(copies), sparse.csr_array(matrix)), "directed": True}
    field = "spin" if model["name"] == "ising" else "state"
    initial = {field: start if isinstance(start, str) else np.tile(start, copies)}
    dataset = run_here(workflow(None, until, model, graph=graph, tile=copies * len(matrix) // 3, initial=initial))
    return dataset[field].values.reshape(2, copies, len(matrix))


def epidemic(name):
    return {"name": name, "infection": INFECTION, "recovery": RECOVERY}


@pytest.mark.parametrize(("name", "matrix", "recovered"), [("sis", KITE, 0), ("sir", ARROWS, 2)])
def test_epidemics_follow_the_master_equation(name, matrix, recovered):
    def transitions(infection):
        def of(state):
            for node, value in enumerate(state):
                if value == 1:
                    yield RECOVERY, {node: recovered}
                elif value == 0:
                    yield infection * sum(matrix[other, node] for other in range(4) if state[other] == 1), {node: 1}

        return of

    starts, ends = copies_of(matrix, 30_000, epidemic(name), 0.8, "random")
    values = range(max(recovered, 1) + 1)
    assert_follows(starts, ends, 0.8, values, transitions(INFECTION))
    with pytest.raises(AssertionError):  # so the test can tell
        assert_follows(starts, ends, 0.8, values, transitions(1.2 * INFECTION))


def test_ising_with_signed_weights_follows_the_master_equation():
    matrix = ARROWS * [1, -1, 1, 24]  # pulls that are whole, fractional, and beyond the model's table

    def transitions(state):
        for node, spin in enumerate(state):
            yield 1 / (1 + math.exp(2 * spin * np.dot(state, matrix[:, node]) / 6.0)), {node: -spin}

    starts, ends = copies_of(matrix, 20_000, {"name": "ising", "temperature": 6.0}, 1.0, "random")
    assert_follows(starts, ends, 1.0, (-1, 1), transitions)


@pytest.mark.parametrize("name", ["sis", "sir"])
def test_epidemics_agree_with_eon_in_distribution(name):
    eon, club, runs, until = pytest.importorskip("EoN"), nx.karate_club_graph(), 1500, 1.0
    for *_, data in club.edges(data=True):
        data["weight"] = data["weight"] / 4 if name == "sir" else 1
    _, ends = copies_of(nx.to_numpy_array(club), runs, epidemic(name), until, np.arange(34) == 0)
    simulate, dice = getattr(eon, f"fast_{name.upper()}"), np.random.default_rng(1)
    options = {"initial_infecteds": [0], "tmax": until, "transmission_weight": "weight", "rng": dice}
    theirs = np.array(
        [[counts[-1] for counts in simulate(club, INFECTION, RECOVERY, **options)[1:3]] for _ in range(runs)]
    )
    ours = np.stack([(ends == state).sum(axis=1) for state in (0, 1)], axis=1)
    assert_agrees(ours - theirs, 0, largest_error=0.4)
    assert all(stats.ks_2samp(ours[:, state], theirs[:, state]).pvalue > 1e-3 for state in (0, 1))
