"""Every built-in event model and every boundary: against the serial reference, and the master equation."""

import math

import numpy as np
import pytest
from event_models import GRAINS, MODELS, Traders, model, transitions_of
from hypothesis import given, settings
from hypothesis import strategies as st
from master_equation import assert_follows
from strategies import Edges, tilings
from support import (
    Shuffled,
    assert_agrees,
    assert_tiles_give_the_serial_states,
    run_here,
    workflow,
)

import gridfas
from gridfas.planning.setup import Setup

LIKE_SIS = ("contact", "sir")  # they take the same branches of the same kernel


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in LIKE_SIS else []) for name in MODELS]
)
@settings(max_examples=4)
@given(data=st.data())
def test_each_model_over_random_tilings(name, data):
    flow = workflow(**data.draw(tilings([(40, 70), (2, 60)], Edges.TABLES, **model(name))))
    assert_tiles_give_the_serial_states(flow, Shuffled(flow.seed))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "sizes"),
    [
        pytest.param({}, [(8, 50), (1, 30)], id="ising"),
        pytest.param(model("asep") | {"until": 6}, [(2, 150)], id="asep"),
        pytest.param({"model": Traders(), "until": 0.8}, [(26, 50), (2, 50)], id="traders"),
        pytest.param({}, [(8, 30), (2, 30), (1, 20)], id="3D"),
        pytest.param(model("kawasaki"), [(40, 70), (1, 60)], id="kawasaki"),
    ],
)
@settings(max_examples=7)
@given(data=st.data())
def test_each_boundary_over_random_tilings(keys, sizes, data):
    assert_tiles_give_the_serial_states(workflow(**data.draw(tilings(sizes, Edges.GAPS, **keys))))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "field", "values", "start"),
    [
        ("potts", "spin", (0, 1, 2), [[0, 1, 2], [0, 0, 1]]),
        ("kawasaki", "spin", (-1, 1), [[1, 1, -1], [-1, 1, -1], [1, -1, -1]]),
        ("asep", "occupied", (0, 1), [[1, 1], [0, 1], [1, 0], [0, 0]]),
    ],
)
def test_a_long_run_follows_the_master_equation(name, field, values, start):
    shape = np.shape(start)
    keys = model(name) | {"initial": {field: start}}
    states = run_here(workflow(shape, until=25_000, every=0.5, **keys))[field].values
    assert_follows(states[:-1], states[1:], 0.5, values, transitions_of(name, shape))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "field", "values"),
    [
        ("sis", "state", (0, 1)),
        pytest.param("contact", "active", (0, 1), marks=pytest.mark.slow),
        pytest.param("sir", "state", (0, 1, 2), marks=pytest.mark.slow),
    ],
)
def test_many_short_epidemics_follow_the_master_equation(name, field, values):
    """These die out, so each sample is a run of its own, through the kernel alone."""
    start = np.array([[1, 0, 0], [0, 1, 0]], np.int8)
    setup = Setup(workflow((2, 3), until=0.8, **model(name)))
    job, ends = setup.job(setup.workload(1), ""), []
    kernel, box = job.kernel(), job.space.whole
    for kernel.seed in range(2500):
        ends.append(kernel.advance(box, kernel.start(box, {field: start}), 10**9)[0].frames[field][1])
    assert_follows([start] * len(ends), ends, 0.8, values, transitions_of(name, (2, 3)))


@pytest.mark.long
def test_kawasaki_conserves_magnetisation_and_lowers_the_energy():
    found = run_here(workflow((80, 80), until=30, every=3, tile=40, **model("kawasaki")))
    assert len(set(found.spin.sum(["x", "y"]).values.tolist())) == 1
    assert found.energy[-1] < found.energy[0] - 0.4


def test_the_ring_current_of_the_totally_asymmetric_process():
    """From the particles' real displacement: 4,000 rings of 200 nodes, for too short a time to lap."""
    start = {"occupied": {"choice": [0, 1], "weights": [0.7, 0.3]}}
    found = run_here(workflow((200, 4000), until=2, every=1, model={"name": "asep"}, initial=start, tile=(50, 4000)))
    moved = (found.occupied.astype(int) * np.arange(200)[:, None]).sum("x").diff("time") % 200
    assert_agrees(moved.sum("time") / (200 * 2), 0.3 * 0.7, largest_error=1e-3)
    assert float(found.current[-1]) == pytest.approx(0.21, abs=4 * math.sqrt(0.21 / 800_000))


def test_reservoirs_give_the_known_open_chain_current():
    """With both rates 1, n sites carry (n + 2) / (2(2n + 1)): Derrida, Domany and Mukamel's exact solution."""
    walls = [{"low": {"fixed": 1}, "high": {"fixed": 0}}, "periodic"]  # three chains side by side
    found = run_here(workflow((5, 3), until=20_000, every=1, model={"name": "asep"}, boundary=walls))
    assert_agrees(found.occupied[1:, -1].values.reshape(40, -1).mean(axis=1), 7 / 22, largest_error=0.004)


@pytest.mark.parametrize(("boundary", "change"), [("no-flux", 0), ("open", -1)])
def test_particles_leave_through_open_ends_only(boundary, change):
    density = run_here(workflow((30,), until=50, model={"name": "asep"}, boundary=boundary)).density
    assert np.sign(density[-1] - density[0]) == change


def test_a_free_ising_chain_has_independent_bonds():
    found = run_here(workflow((3, 1), until=40_000, every=2, boundary="open"))
    assert_agrees(
        found.energy[1:].values.reshape(40, -1).mean(axis=1), -2 / 3 * math.tanh(1 / 2.5), largest_error=0.005
    )


@pytest.mark.long
def test_grain_growth_is_exact():
    flow = workflow((40, 40, 40), 3, GRAINS, tile=(20, 40, 20))
    assert_tiles_give_the_serial_states(flow)


@pytest.mark.slow
def test_grain_growth_is_parabolic():
    gains = []  # of the squared grain size, in two equal spans after the faster growth of the start
    for seed in range(8):
        spin = run_here(workflow((64, 64, 64), 130, GRAINS, seed=seed, output__times=[30, 80])).spin.values
        grains = np.array([len(np.unique(state)) for state in spin])
        assert grains[0] > 0.999 * 64**3
        gains.append(np.diff((64**3 / grains[1:]) ** (2 / 3)))
    assert_agrees([later / earlier for earlier, later in gains], 1, largest_error=0.05)  # a cubic law would give 0.79


@pytest.mark.slow
@pytest.mark.parametrize("method", ["thinning", "rejection-free"])
def test_the_grain_growth_move_follows_the_master_equation(method):
    """On a chain whose walls keep two of the spins alive."""

    def transitions(state):
        chain = (1, *state, 2)
        for i, own in enumerate(state):
            near = [chain[i], chain[i + 2]]
            unlike = [spin for spin in near if spin != own]
            for spin in unlike:
                yield min(1, math.exp((near.count(spin) - near.count(own)) / 1.5)) / len(unlike), {i: spin}

    walls = [{"low": {"fixed": 1}, "high": {"fixed": 2}}]
    keys = {"boundary": walls, "every": 0.5, "method": method, "initial__spin": 0}
    states = run_here(workflow((6,), 5000, GRAINS | {"q": 3}, **keys)).spin.values
    assert_follows(states[:-1], states[1:], 0.5, (0, 1, 2), transitions)


def test_a_long_run_of_values_is_drawn_as_a_choice_among_them_would_be():
    for q in (21, 49, 29_999):
        potts = {"name": "potts", "q": q, "temperature": 1}
        setups = [Setup(workflow((300, 300), model=potts, initial__spin=s)) for s in ("random", {"choice": range(q)})]
        np.testing.assert_array_equal(*(setup.initial_state(setup.space.whole)["spin"] for setup in setups))


def test_a_subclass_may_still_set_a_spin_models_neighbourhood():
    class Wide(gridfas.models.Ising):
        neighbourhood = "moore"

    class Wider(Wide):
        pass

    assert [Setup(workflow(model=kind(temperature=1))).rule.moore for kind in (Wide, Wider)] == [True, True]
    assert not Setup(workflow()).rule.moore
