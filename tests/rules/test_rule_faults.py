"""A rule that goes wrong late in a run stops it, and the error names the cause, the node and the time."""

import enum
import math
import re

import numpy as np
import pytest
from support import assert_same_states, run_here, serial, workflow

import gridfas
from gridfas import Field

LATE, CULPRIT = 3.0, 13
GRID = np.ones((2, 3))


class Shade(enum.IntEnum):
    DARK = 7


def halved(count):
    return 10 // count


class Faulty(gridfas.EventModel):
    """Sound, but for one node from time LATE on. One compilation serves every fault."""

    fault: int = 0
    top: int = 3
    table = np.ones(4)

    culprit = Field("int8", constant=True)
    height = Field("int8")
    colour = Field(values=(0, 1, 5))
    level = Field(values=lambda model: range(model.top))
    radius = Field("float32")

    def due(self, node):
        return self.fault if node.culprit and node.time > LATE else 0

    def rate(self, node):
        fault = self.due(node)
        if fault != 20:
            return (math.nan, -0.25, 1.5, math.inf)[fault - 21] if 20 < fault < 25 else 1.0

    def wait(self, node):
        fault = self.due(node)
        return (-1.0, math.nan, 0.0)[fault - 30] if 30 <= fault < 33 else node.exponential()

    def event(self, node):
        fault = self.due(node)
        node.height = 128 if fault == 1 else -128
        node.height = -1e30 if fault == 2 else 127.5
        node.colour = 2 if fault == 3 else 5
        if fault == 4:
            node.colour = Shade.DARK
        node.level = self.top - (fault != 5)
        node.radius = math.sqrt(-1.0 * (fault == 6)) + 1e39 * (fault == 7)
        node.radius = self.table[10**13 if fault == 8 else -5 if fault == 9 else -4]
        node.radius = GRID[1, 3 if fault == 10 else 2]
        node.radius = node.integer(0 if fault == 11 else 1) + node.integer(2.5 if fault == 12 else 2.0)
        node.radius = halved(1 - (fault == 13)) + int(math.inf if fault == 14 else 0.5)
        if fault == 15:
            raise ValueError("too {late}")

    @gridfas.observable
    def looked_up(self, node):
        return math.nan if self.due(node) == 17 else self.table[4 * (self.due(node) == 16)]


FAULTS = {
    1: r"event sets height to 128 {}, which does not fit its type: int8 holds -128 to 127",
    2: r"event sets height to -1e\+30 {}, which does not fit",
    3: r"event sets colour to 2 {}, which is not among its declared values: 0, 1, 5",
    4: r"event sets colour to 7 {}",
    5: r"event sets level to 3 {}, which is not among its declared values, 0 to 2",
    6: r"event sets radius to NaN {}",
    7: r"event sets radius to 1e\+39 {}.* float32 ends at",
    8: r"event uses index 10000000000000 {}, outside the table table, which has 4 entries \(.*faults.py, line \d+",
    9: r"event uses index -5 {}",
    10: r"event uses index 3 {}, outside the table GRID, which has 3 entries along axis 1",
    11: r"event draws integer\(0\) {}",
    12: r"event draws integer\(2.5\) {}",
    13: r"event divides a whole number by 0 {}",
    14: r"event cannot make a whole number of infinity {}",
    15: r"event raised ValueError\('too {{late}}'\) {}",
    16: r"looked_up uses index 4 {}",
    20: r"rate returned no number {}",
    21: r"rate gave NaN {}, but a rate must be a finite number\.$",
    22: r"rate gave -0.25 {}, but a rate cannot be negative\.$",
    23: r"rate gave 1.5 {}, which is above its max_rate of 1\. Raise max_rate",
    24: r"rate gave infinity {}",
    30: r"wait gave -1 {}",
    31: r"wait gave NaN {}",
    32: r"wait is always 0 {}",
}


@pytest.fixture
def places(tmp_path):
    """Workflow keys, and the name of the node that goes wrong. Walls let tiled and serial runs share their code."""
    (tmp_path / "ring.txt").write_text("".join(f"n{i:02} n{(i + 1) % 40:02}\n" for i in range(40)))
    graph = {"shape": None, "graph__file": str(tmp_path / "ring.txt")}
    return {
        "lattice": (
            {"shape": (40,), "boundary": "no-flux", "initial__culprit": np.arange(40) == CULPRIT},
            rf"\({CULPRIT},\)",
        ),
        "graph": (graph | {"initial__culprit": {"default": 0, "nodes": {f"n{CULPRIT}": 1}}}, f"'n{CULPRIT}'"),
    }


def assert_stops(flow, message, node):
    with pytest.raises(gridfas.RunError) as stop:
        run_here(flow)
    found = re.search(message.format(rf"at node {node} and time (\d+(?:\.\d+)?)"), str(stop.value))
    assert found, str(stop.value)
    assert LATE <= float(found[1]) <= flow.until


@pytest.mark.slow
def test_every_fault_of_an_event_model_is_named(places):
    keys, node = places["lattice"]
    for fault, message in FAULTS.items():
        assert_stops(workflow(until=20, model=Faulty(fault=fault), tile=20, **keys), message, node)
    sound = run_here(workflow(until=20, model=Faulty(top=9), tile=20, **keys)).isel(time=-1)
    assert [np.unique(sound[name]).tolist() for name in ("height", "level", "radius")] == [[127], [8], [10]]


@pytest.mark.slow
@pytest.mark.parametrize(("place", "schedule"), [("lattice", {"scheme": "serial"}), ("graph", {"tile": 20})])
def test_the_other_event_kernels_check_too(places, place, schedule):
    keys, node = places[place]
    for fault in (1, 8, 21):
        assert_stops(workflow(until=20, model=Faulty(fault=fault), **schedule, **keys), FAULTS[fault], node)


def test_a_store_stays_whole_and_resumable_after_a_fault(places, store):
    keys = places["lattice"][0] | {"model": Faulty(fault=8), "tile": 20, "every": 0.01, "window": 30}
    for _ in range(2):
        with pytest.raises(gridfas.RunError, match="outside the table"):
            run_here(workflow(until=20, store=store, **keys), resume=True)
    kept = gridfas.open_dataset(store).load()
    assert 1 < kept.sizes["time"] < 2001
    sound = run_here(workflow(until=20, **keys | {"model": Faulty()}))
    np.testing.assert_array_equal(kept.colour, sound.colour[: kept.sizes["time"]])


class FaultyStencil(gridfas.StencilModel):
    """Each fault lasts for one step, so a look at the last state would miss it."""

    fault: int = 0

    culprit = Field("int8", constant=True)
    age = Field("uint8")
    u = Field()

    def step(self, old, new):
        fault = self.fault if old.culprit and old.time == LATE else 0
        new.age = -1 if fault == 1 else 255
        new.u = math.nan if fault == 2 else 0.0


@pytest.mark.parametrize(("place", "scheme"), [("lattice", "fas"), ("lattice", "serial"), ("graph", "fas")])
def test_every_stencil_kernel_checks_every_step(places, place, scheme):
    keys, node = places[place]
    for fault, message in ((1, "step sets age to -1 {}, which does not fit"), (2, "step sets u to NaN {}")):
        flow = workflow(until=20, model=FaultyStencil(dt=1, fault=fault), tile=20, scheme=scheme, **keys)
        assert_stops(flow, message, node)


class Stuck(gridfas.EventModel):
    wild: bool

    full = Field(values=(0, 1), initial=1)

    def event(self, node):
        if self.wild and node.time > LATE:
            node.full = node.at(-(2**63) * node.full).full
        other = node.random_neighbour()
        while other.full and not self.wild:
            other = node.random_neighbour()


@pytest.mark.slow
def test_an_endless_loop_and_a_wild_offset_neither_hang_nor_crash():
    for wild, message in ((False, "never leaves a while loop"), (True, "more than 1 steps away")):
        with pytest.raises(gridfas.RunError, match=message):
            run_here(workflow((40,), model=Stuck(wild=wild), tile=20))


class Dimers(gridfas.EventModel):
    """They land on two empty nodes, but never across a wall nor on a node that is `shut`."""

    write_reach = 1

    shut = Field("int8", constant=True)
    half = Field(values=(0, 1, 2), initial=0)

    def max_rate(self, node):
        return 1 - node.shut

    def event(self, node):
        other = node.at(1)
        if not other.outside and node.half == 0 and other.half == 0:
            node.half, other.half = 1, 2


@pytest.mark.parametrize("boundary", ["no-flux", "open", pytest.param("fixed", marks=pytest.mark.slow)])
def test_outside_is_true_beyond_every_wall(boundary):
    half = run_here(workflow((3,), 30, Dimers(), boundary=boundary)).half[-1].values.tolist()
    assert half in ([1, 2, 0], [0, 1, 2])


def test_a_node_whose_max_rate_is_0_never_fires(store):
    keys = {"shape": (60,), "model": Dimers(), "tile": 20, "every": 5, "initial__shut": np.arange(60) % 2}
    keys["boundary"] = "no-flux"
    run_here(workflow(until=10, store=store, **keys))
    found = run_here(workflow(until=40, store=store, **keys), resume=True)
    assert found.half[-1].values.tolist() == [1, 2] * 30
    assert found.lst.max() < 100
    assert_same_states(found, serial(workflow(until=40, **keys)))
    idle = run_here(workflow((60,), model={"name": "asep", "right": 0}, tile=20, boundary="no-flux"))
    assert idle.events.sum() == 0
    np.testing.assert_array_equal(idle.occupied[-1], idle.occupied[0])
    assert (idle.lst == 10).all()


@pytest.mark.parametrize(
    "model",
    [
        {"name": "ising"},
        pytest.param({"name": "ising", "dynamics": "metropolis"}, marks=pytest.mark.slow),
        {"name": "potts"},
        {"name": "kawasaki"},
    ],
)
def test_at_temperature_0_the_energy_never_rises(model):
    energy = run_here(workflow(model=model | {"temperature": 0}, every=0.05, tile=(12, 24))).energy.values
    assert (np.diff(energy) <= 0).all()
    assert energy[-1] < energy[0] - 0.3


def test_an_observable_that_is_not_a_number_gets_a_warning(places, caplog):
    assert np.isnan(run_here(workflow(until=5, model=Faulty(fault=17), tile=20, **places["lattice"][0])).looked_up[-1])
    assert "looked_up is NaN or infinite" in caplog.text
