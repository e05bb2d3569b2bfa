"""Every built-in event model and every boundary: against the serial reference, and the master equation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from master_equation import assert_follows, ring_neighbours
from support import Shuffled, assert_agrees, assert_same_states, run_here, serial, workflow

from gridfas import EventModel, Field, observable

MODELS = {
    "potts": {"q": 3, "temperature": 1.2},
    "contact": {"infection": 2.5},
    "sis": {"infection": 0.7, "recovery": 1.3},
    "sir": {"infection": 0.7, "recovery": 0.4},
    "kawasaki": {"temperature": 3.0},
    "asep": {"right": 1.0, "left": 0.3},
}
RANDOM_START = {"contact": {"active": "random"}, "sis": {"state": "random"}, "sir": {"state": "random"}}
SIDES = st.sampled_from(["no-flux", "open", {"fixed": 1}])
BOUNDARIES = st.just("periodic") | SIDES | st.fixed_dictionaries({"low": SIDES, "high": SIDES})


def model(name):
    return {"model": {"name": name, **MODELS[name]}, "initial": RANDOM_START.get(name, {})}


class Traders(EventModel):
    """Typed fields, fixed data, a rate for each node, diagonal pair events and several draws."""

    wealth = Field("float32", initial={"uniform": [0, 1]})
    trades = Field("uint16")
    zeal = Field(initial=lambda x, y: 1 + (x + y) % 3, constant=True)
    neighbourhood, write_reach = "moore", 1

    def max_rate(self, node):
        return node.zeal

    def rate(self, node):
        return node.zeal if node.time < 0.4 or node.position[0] % 2 else 0.5

    def event(self, node):
        other = node.random_neighbour()
        gift = node.wealth * node.random() / (1 + abs(node.normal()))
        node.wealth -= gift
        other.wealth += gift
        other.trades += 1

    @observable
    def corner(self, node):
        return node.wealth * node.at(1, -1).wealth


@st.composite
def tiled(draw, sizes):
    shape = tuple(draw(st.integers(*size)) for size in sizes)
    return {
        "shape": shape,
        "tile": tuple(draw(st.integers(max(7, size // 3), max(7, size * 2 // 3))) for size in shape),
        "window": draw(st.none() | st.integers(math.prod(shape) // 2, 2 * math.prod(shape))),
        "seed": draw(st.integers(0, 999)),
        "every": draw(st.sampled_from([0.25, 0.75])),
        "until": 2,
    }


@pytest.mark.usefixtures("one_compilation")
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(keys=tiled([(40, 70), (2, 60)]))
def test_each_model_over_random_tilings(name, keys):
    flow = workflow(**model(name), **keys)
    assert_same_states(run_here(flow, Shuffled(keys["seed"])), serial(flow))


@pytest.mark.long
@pytest.mark.usefixtures("one_compilation")
@pytest.mark.parametrize(
    ("keys", "sizes"),
    [
        ({}, [(8, 30), (2, 30), (1, 20)]),
        (model("kawasaki"), [(40, 70), (1, 60)]),
        (model("asep"), [(2, 150)]),
        ({"model": Traders(), "until": 0.8}, [(26, 50), (2, 50)]),
    ],
    ids=["ising", "kawasaki", "asep", "traders"],
)
@settings(max_examples=7)
@given(data=st.data())
def test_each_boundary_over_random_tilings(keys, sizes, data):
    boundary = [{"low": "open", "high": data.draw(SIDES)}, *(data.draw(BOUNDARIES) for _ in sizes[1:])]
    flow = workflow(**data.draw(tiled(sizes)) | keys, boundary=data.draw(st.permutations(boundary)))
    assert_same_states(run_here(flow), serial(flow))


def transitions_of(name, shape):
    around = ring_neighbours(shape)

    def spin_energy(state):
        return -sum(state[i] * state[j] for i, others in enumerate(around) for j in others) / 2

    def transitions(state):
        for i, own in enumerate(state):
            near = [state[j] for j in around[i]]
            if name == "potts":
                for new in {0, 1, 2} - {own}:
                    yield min(1, math.exp((near.count(new) - near.count(own)) / 1.2)) / 2, {i: new}
            elif name == "contact":
                yield (1 if own else 2.5 * sum(near) / 4), {i: 1 - own}
            elif name in ("sis", "sir") and own < 2:
                rate = MODELS[name]["recovery"] if own else 0.7 * near.count(1)
                yield rate, {i: own + 1 if name == "sir" else 1 - own}
            elif name == "kawasaki":
                for j in around[i]:
                    swap = {i: state[j], j: own}
                    cost = spin_energy([swap.get(k, s) for k, s in enumerate(state)]) - spin_energy(state)
                    yield min(1, math.exp(-cost / 3.0)) / 4, swap
            elif name == "asep" and own:
                yield from (
                    (rate, {i: 0, j: 1}) for rate, j in zip((0.3, 1.0), around[i], strict=False) if not state[j]
                )

    return transitions


@pytest.mark.long
@pytest.mark.usefixtures("one_compilation")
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
@pytest.mark.usefixtures("one_compilation")
@pytest.mark.parametrize(
    ("name", "field", "values"), [("contact", "active", (0, 1)), ("sis", "state", (0, 1)), ("sir", "state", (0, 1, 2))]
)
def test_many_short_epidemics_follow_the_master_equation(name, field, values):
    """These die out, so each sample is a run of its own, through the kernel alone."""
    from gridfas.planning.setup import Setup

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


@pytest.mark.usefixtures("one_compilation")
def test_the_ring_current_of_the_totally_asymmetric_process():
    """From the particles' real displacement: 4,000 rings of 200 nodes, for too short a time to lap."""
    start = {"occupied": {"choice": [0, 1], "weights": [0.7, 0.3]}}
    found = run_here(workflow((200, 4000), until=2, every=1, model={"name": "asep"}, initial=start, tile=(100, 2000)))
    moved = (found.occupied.astype(int) * np.arange(200)[:, None]).sum("x").diff("time") % 200
    assert assert_agrees(moved.sum("time") / (200 * 2), 0.3 * 0.7) < 1e-3
    assert float(found.current[-1]) == pytest.approx(0.21, abs=4 * math.sqrt(0.21 / 800_000))


@pytest.mark.usefixtures("one_compilation")
def test_reservoirs_give_the_known_open_chain_current():
    """With both rates 1, n sites carry (n + 2) / (2(2n + 1)): Derrida, Domany and Mukamel's exact solution."""
    walls = [{"low": {"fixed": 1}, "high": {"fixed": 0}}]
    found = run_here(workflow((5,), until=40_000, every=1, model={"name": "asep"}, boundary=walls))
    assert_agrees(found.occupied[1:, -1].values.reshape(40, -1).mean(axis=1), 7 / 22)


@pytest.mark.usefixtures("one_compilation")
@pytest.mark.parametrize(("boundary", "change"), [("no-flux", 0), ("open", -1)])
def test_particles_leave_through_open_ends_only(boundary, change):
    density = run_here(workflow((30,), until=50, model={"name": "asep"}, boundary=boundary)).density
    assert np.sign(density[-1] - density[0]) == change


@pytest.mark.usefixtures("one_compilation")
def test_a_free_ising_chain_has_independent_bonds():
    found = run_here(workflow((3, 1, 1), until=40_000, every=2, boundary="open"))
    assert_agrees(found.energy[1:].values.reshape(40, -1).mean(axis=1), -2 / 3 * math.tanh(1 / 2.5))
