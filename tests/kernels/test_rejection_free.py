"""Rejection-free events: the same bits as the serial reference and the stated stream, and the right kinetics."""

import math
import struct
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from event_models import MODELS, Traders, model, transitions_of
from hypothesis import given, settings
from hypothesis import strategies as st
from master_equation import assert_follows, ring_neighbours
from scipy import sparse
from strategies import Edges, tilings
from support import (
    Shuffled,
    StopAfter,
    assert_agrees,
    assert_same_states,
    assert_tiles_give_the_serial_states,
    run_here,
    serial,
    workflow,
)

import gridfas
from gridfas.kernels.rejection_free import agenda, kernel, stream
from gridfas.planning.setup import Setup

METROPOLIS = {"name": "ising", "dynamics": "metropolis"}
slow = pytest.mark.slow
WALLS = {"boundary": "fixed"}  # so that tiles share the kernel of an uncut chain


def flow_of(*args, **keys):
    return workflow(*args, method="rejection-free", **keys)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "sizes", "edges"),
    [
        pytest.param({}, [(8, 60), (2, 40)], Edges.NONE, id="ising-cut"),
        pytest.param({}, [(8, 60), (2, 40)], Edges.TABLES, id="ising-tables"),
        pytest.param({}, [(8, 30), (2, 20), (1, 12)], Edges.GAPS, id="3D", marks=slow),
        pytest.param(model("kawasaki"), [(40, 70), (3, 40)], Edges.TABLES, id="kawasaki-tables"),
        pytest.param({}, [(8, 60), (1, 40)], Edges.GAPS, id="ising-gaps", marks=slow),
        pytest.param(model("kawasaki"), [(40, 70), (3, 40)], Edges.GAPS, id="kawasaki-gaps", marks=slow),
        pytest.param({"model": Traders(), "until": 0.8}, [(26, 50), (2, 30)], Edges.GAPS, id="traders", marks=slow),
        pytest.param(model("asep") | {"until": 9}, [(2, 150)], Edges.GAPS, id="asep", marks=slow),
        pytest.param(model("potts"), [(20, 50), (2, 40)], Edges.TABLES, id="potts", marks=slow),
        pytest.param(model("contact"), [(20, 50), (2, 40)], Edges.GAPS, id="contact", marks=slow),
        pytest.param(model("sir"), [(20, 50), (2, 40)], Edges.GAPS, id="sir", marks=slow),
    ],
)
@settings(max_examples=5)
@given(data=st.data())
def test_any_tiling_window_boundary_and_order(keys, sizes, edges, data):
    flow = flow_of(**data.draw(tilings(sizes, edges, **keys)))
    assert_tiles_give_the_serial_states(flow, Shuffled(flow.seed))


@pytest.mark.parametrize("scheme", ["barrier", "conservative"])
def test_the_other_schemes(scheme):
    flow = flow_of((30, 32), 6, every=0.5, tile=10, scheme=scheme)
    assert_same_states(run_here(flow), serial(flow))


@pytest.mark.parametrize("scheme", ["fas", "serial"])
def test_a_crash_an_extension_and_measurements_change_nothing(store, scheme):
    keys = {"shape": (30, 32), "tile": 15, "window": 400, "every": 2, "scheme": scheme}
    keys |= {"output__measure": {"every": 0.25}}
    with pytest.raises(KeyboardInterrupt):
        run_here(flow_of(until=8, store=store, **keys), StopAfter(9))
    run_here(flow_of(until=8, store=store, **keys), resume=True)
    found = run_here(flow_of(until=12, store=store, **keys), resume=True)
    expected = serial(flow_of((30, 32), 12, every=0.25))
    np.testing.assert_array_equal(found.energy, expected.energy)
    np.testing.assert_array_equal(found.spin, expected.spin[::8])
    assert found.attrs["format_version"] == 2
    with pytest.raises(gridfas.InputError, match="method was 'rejection-free' and is now 'thinning'"):
        run_here(workflow(until=14, store=store, **keys), resume=True)


def test_an_agenda_that_overflows_and_a_task_that_runs_out_of_frames(monkeypatch):
    flow = flow_of((150, 160), 3, every=0.02, tile=75)
    expected, empty = serial(flow), agenda.Agenda.empty
    monkeypatch.setattr(agenda.Agenda, "empty", lambda cells, heap: empty(cells, 8))
    monkeypatch.setattr(kernel, "_FRAME_BYTES", 1)
    assert_same_states(run_here(flow), expected)


class Copycat(gridfas.EventModel):
    """The order of two neighbours' events matters."""

    value = gridfas.Field("int32", initial=lambda x: x % 7)
    write_reach = 1

    def rate(self, node):
        return (1 + (node.at(-1).value + node.at(1).value) % 4) / 4

    def event(self, node):
        other = node.random_neighbour()
        node.value, other.value = (2 * other.value + 1) % 1000, (node.value + node.integer(3)) % 1000


@pytest.mark.slow
@pytest.mark.parametrize("begin", [2.0**50, 2.0**52 - 10])
def test_ties(monkeypatch, begin):
    """So late that a unit of time holds four floats; and then across the point where every float is a base point."""
    monkeypatch.setattr(stream, "MOST_WAITS", math.inf)
    start = kernel.RejectionFree.start

    def late(self, region, state):
        data = start(self, region, state)
        data.clock += begin
        return data

    monkeypatch.setattr(kernel.RejectionFree, "start", late)
    expected = serial(flow := flow_of((400,), begin + 30, Copycat()))
    assert expected.events.sum() > 20 * 120  # far more events than there are times
    for schedule in ({"tile": 400}, {"tile": 40}, {"tile": 100, "window": 150}):
        assert_same_states(run_here(flow.replace(schedule=schedule)), expected)


@pytest.mark.long
@pytest.mark.parametrize(("name", "directed"), [("sis", False), pytest.param("sir", True, marks=slow)])
def test_graphs_with_hubs(name, directed):
    matrix = sparse.triu(nx.to_scipy_sparse_array(nx.barabasi_albert_graph(400, 2, seed=1), dtype=float))
    matrix.data = np.random.default_rng(1).choice([0.5, 1.0, 2.0], matrix.nnz)
    graph = {"data": matrix if directed else matrix + matrix.T, "directed": directed}
    flow = flow_of(None, 3, graph=graph, every=0.5, **model(name))
    expected = serial(flow)
    for schedule in ({}, {"tile": 100, "window": 90}, {"tile": 130, "scheme": "conservative"}):
        assert_same_states(run_here(flow.replace(schedule=schedule)), expected)


def test_the_stream_is_as_the_manual_states_it():
    """Every node is examined at every base point, in plain Python, with no queue and no waking."""
    gamma, mask, seed, shape, until, temperature = 0x9E3779B97F4A7C15, 2**64 - 1, 5, (3, 4), 30.0, 2.5

    def mix(z):
        z &= mask
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        return z ^ z >> 31

    def uniform(bits):
        return ((bits >> 12) + 0.5) / 2**52

    def base_points(key):
        for cell in range(int(until)):
            cell_seed = mix(key ^ (0xFFF << 52 | cell))
            sums = np.cumsum([Fraction(1, math.factorial(n)) for n in range(40)])
            count = next(n for n in range(40) if cell_seed <= 2**64 * sums[n] / sums[-1])
            yield from (cell + uniform(mix(cell_seed + k * gamma)) for k in range(1, count + 1))

    def rate(node):
        return min(1.0, gridfas.exp(-2 * spins[node] * sum(spins[other] for other in around[node]) / temperature))

    keys = [(node * gamma + mix(seed + gamma)) & mask for node in range(12)]
    spins, around, events = [1] * 12, ring_neighbours(shape), 0
    bound, due = [0.0] * 12, [math.inf] * 12
    points = sorted((time, keys[node], node) for node in range(12) for time in base_points(keys[node]))
    while (earliest := min([*points[:1], *zip(due, keys, range(12), strict=True)]))[0] < until:
        now, key, node = earliest
        points, is_due = [point for point in points if point != earliest], due[node] == now
        if is_due or rate(node) > bound[node]:
            event_seed = mix(key ^ struct.unpack("<Q", struct.pack("<d", now))[0])
            chance = uniform(mix(event_seed + gamma))
            if chance * bound[node] < rate(node) if is_due else chance * 1.0 < rate(node) - bound[node]:
                spins[node], events = -spins[node], events + 1
            mantissa, exponent = math.frexp(rate(node))
            bound[node] = math.ldexp(math.ceil(mantissa * 2**14), exponent - 14)
            due[node] = now - gridfas.log(uniform(event_seed)) / bound[node]
    found = run_here(flow_of(shape, until, METROPOLIS | {"temperature": temperature}, seed=seed, initial__spin=1))
    assert (found.spin[-1].values.ravel().tolist(), found.events.sum()) == (spins, events)
    assert events > 30


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "field", "values", "start"),
    [
        ("kawasaki", "spin", (-1, 1), [[1, 1, -1], [-1, 1, -1], [1, -1, -1]]),
        pytest.param("potts", "spin", (0, 1, 2), [[0, 1, 2], [0, 0, 1]], marks=slow),
        pytest.param("asep", "occupied", (0, 1), [[1, 1], [0, 1], [1, 0], [0, 0]], marks=slow),
    ],
)
def test_built_in_models_follow_the_master_equation_of_their_thinning(name, field, values, start):
    keys = model(name) | {"initial": {field: start}}
    states = run_here(flow_of(np.shape(start), until=15_000, every=0.5, **keys))[field].values
    assert_follows(states[:-1], states[1:], 0.5, values, transitions_of(name, np.shape(start)))


@pytest.mark.long
def test_an_epidemic_on_a_graph_follows_the_master_equation():
    kite, copies = np.array([[0, 2, 0, 0], [2, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]]), 20_000

    def transitions(state):
        for node, infected in enumerate(state):
            rates = MODELS["sis"]
            yield (
                rates["recovery"] if infected else rates["infection"] * np.dot(kite[node], state),
                {node: 1 - infected},
            )

    graph = {"data": sparse.kron(sparse.identity(copies), sparse.csr_array(kite))}
    starts, ends = run_here(flow_of(None, 0.8, graph=graph, **model("sis"))).state.values.reshape(2, copies, 4)
    assert_follows(starts, ends, 0.8, (0, 1), transitions)


@slow
@pytest.mark.parametrize(
    "keys",
    [
        {"name": "potts", "q": 9, "temperature": 0.6},
        METROPOLIS | {"temperature": 2, "field": 0.3},
    ],
)
def test_a_quench_agrees_with_thinning(keys):
    energies = [
        run_here(workflow((100, 100), 4, keys, seed=seed, method=method)).energy[-1]
        for method in ("thinning", "rejection-free")
        for seed in range(10)
    ]
    assert_agrees(np.subtract(energies[:10], energies[10:]), 0, largest_error=0.01)


def test_the_ordered_ising_model_has_onsagers_magnetisation_and_few_events():
    found = run_here(flow_of((64, 64), 4000, METROPOLIS | {"temperature": 1.5}, every=10, initial__spin=1))
    exact = (1 - math.sinh(2 / 1.5) ** -4) ** 0.125
    assert_agrees(found.magnetisation[1:].values.reshape(40, -1).mean(axis=1), exact, largest_error=3e-4)
    assert found.events.sum() < 0.02 * 64 * 64 * 4000


class Chain(gridfas.EventModel):
    """A slow step, and then a race between two fast ones."""

    slow: float
    fast: float

    stage = gridfas.Field(values=range(4), initial=0)

    @property
    def max_rate(self):
        return max(self.slow, 4 * self.fast)

    def rate(self, node):
        return (self.slow, 4 * self.fast, 0.0, 0.0)[node.stage]

    def event(self, node):
        node.stage = 1 if node.stage == 0 else 2 + (node.random() < 0.25)


@pytest.mark.slow
def test_rates_far_apart_follow_the_closed_form_or_are_refused():
    stage = run_here(flow_of((40_000,), 1, Chain(slow=1, fast=1e11))).stage[-1].values
    done = 1 - math.exp(-1)
    assert_agrees(stage[:, None] == [0, 2, 3], [1 - done, 0.75 * done, 0.25 * done], largest_error=0.003)
    with pytest.raises(gridfas.RunError, match=r"rate gave 4e\+16 at node .* cannot tell such short waits apart"):
        run_here(flow_of((100,), 1, Chain(slow=1, fast=1e16)))


@pytest.mark.long
@pytest.mark.parametrize("tile", [200, 20])
def test_a_system_in_which_nothing_can_happen_jumps_to_the_end(tile):
    found = run_here(flow_of((200,), 1e18, Chain(slow=1, fast=1), tile=tile, every=2.5e17, **WALLS))
    assert found.events.sum() == 400
    assert (found.stage[1:] >= 2).all()
    assert found.sizes["phase"] < 30


class Ramp(gridfas.EventModel):
    count = gridfas.Field("int32")
    max_rate = 4.0

    def rate(self, node):
        return node.time

    def event(self, node):
        node.count += 1


@pytest.mark.long
def test_a_rate_that_depends_on_time():
    counts = assert_tiles_give_the_serial_states(flow_of((20_000,), 4, Ramp(), every=2, tile=5000, **WALLS))["count"]
    assert_agrees(counts[1:].T, [2, 8], largest_error=[0.011, 0.022])  # a Poisson count's variance is its mean
    with pytest.raises(gridfas.RunError, match=r"rate gave 4\.\d+ at node .* above its max_rate"):
        run_here(flow_of((200,), 5, Ramp()))


class OwnEvent(gridfas.models.Ising):
    def chance_up(self, spin, pull):
        return 0.5


class NoRate(gridfas.EventModel):
    def event(self, node):
        pass


@pytest.mark.parametrize(
    ("given_model", "advice"),
    [
        ({"name": "horizon"}, "needs Poisson clocks"),
        ({"name": "heat", "dt": 0.1}, "Leave method out"),
        (NoRate(), r"Add rate\(self, node\)"),
        (OwnEvent(temperature=1), "it changes chance_up. Define real_rate and real_event"),
    ],
)
def test_a_model_that_cannot_use_the_method_is_told_why(given_model, advice):
    with pytest.raises(gridfas.InputError, match=advice):
        Setup(flow_of(model=given_model))


def test_kawasaki_is_refused_where_two_neighbours_are_one_node():
    with pytest.raises(gridfas.InputError, match="periodic axis of 2 nodes"):
        Setup(flow_of((9, 2), **model("kawasaki")))


def test_the_default_tile_follows_the_share_of_real_events():
    def planned(temperature, **keys):
        setup = Setup(flow_of((2048, 2048), 10_000, METROPOLIS | {"temperature": temperature}, initial__spin=1, **keys))
        setup.check_start()
        return setup.rule.real_share, setup.domain.describe(setup.workload(2))

    share, tiles = planned(1.0)
    assert share == pytest.approx(2 * math.exp(-8), rel=0.15)  # a spin flips, and flips back
    assert "One tile. That is fastest, since only about 0.0" in tiles
    assert "One tile would be faster" in planned(1.0, tile=100)[1]
    assert ". Tile " in planned(3.0)[1]


@pytest.mark.parametrize(("temperature", "suggested"), [(1.0, True), (3.0, False)])
def test_thinning_that_rejects_nearly_everything_suggests_the_method(
    store, caplog, monkeypatch, temperature, suggested
):
    monkeypatch.setattr("gridfas.api._WORTH_ADVICE_SECONDS", 0)
    caplog.set_level("INFO", "gridfas")
    keys = {"store": store, "scheme": "serial", "initial__spin": 1}
    gridfas.run(workflow(model=METROPOLIS | {"temperature": temperature}, **keys), progress=False)
    assert ('With method = "rejection-free"' in caplog.text) == suggested
