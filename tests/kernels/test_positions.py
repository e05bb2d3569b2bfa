"""`position` wraps around a periodic axis and runs on beyond a wall, in every kernel and in the trial."""

import numpy as np
import pytest
from support import run_here, workflow

import gridfas
from gridfas import Field
from gridfas.planning.resuming import check_resumable, stored_identity
from gridfas.planning.setup import Setup
from gridfas.store.manifest import Checkpoint, Manifest

SHAPE = (14, 12)
WALLS = ["fixed", "no-flux", "open"]
SCHEDULES = [{"scheme": "serial"}, {"tile": 7}, {"tile": 7, "scheme": "conservative"}, {"tile": 14}]


def code(node):
    return 100 * node.position[0] + node.position[1]


class Stencil(gridfas.StencilModel):
    low = Field()
    high = Field()
    reach = 2

    def step(self, old, new):
        new.low = code(old.at(-2, 0)) + 10_000 * code(old.at(0, -1))
        new.high = code(old.at(1, 1))


class Event(gridfas.EventModel):
    low = Field()
    high = Field()
    reach = 2

    def rate(self, node):
        return 1.0

    def event(self, node):
        node.low = code(node.at(-2, 0)) + 10_000 * code(node.at(0, -1))
        node.high = code(node.at(1, 1))

    @gridfas.observable
    def behind(self, node):
        return node.at(-1, 0).position[0]


def assert_positions(state, x_wraps=False):
    x, y = np.indices(state["low"].shape)

    def expected(dx, dy):
        return 100 * ((x + dx) % SHAPE[0] if x_wraps else x + dx) + (y + dy) % SHAPE[1]

    np.testing.assert_array_equal(state["low"], expected(-2, 0) + 10_000 * expected(0, -1))
    np.testing.assert_array_equal(state["high"], expected(1, 1))


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param({"model": Stencil(dt=10), "until": 20}, marks=pytest.mark.slow),
        pytest.param({"model": Event(), "until": 20}, marks=pytest.mark.slow),
        pytest.param({"model": Event(), "until": 20, "method": "rejection-free"}, marks=pytest.mark.slow),
    ],
    ids=["stencil", "thinning", "rejection-free"],
)
def test_kernels(keys):
    for wall in WALLS:
        for schedule in SCHEDULES:
            found = run_here(workflow(SHAPE, boundary=[{"low": wall, "high": wall}, "periodic"], **keys, **schedule))
            assert_positions(found.isel(time=-1))
            if "behind" in found:
                assert found.behind[-1] == np.arange(-1, SHAPE[0] - 1).mean()


@pytest.mark.parametrize("wall", [*WALLS, "periodic"])
@pytest.mark.parametrize("model", [Stencil(dt=1), Event()], ids=["stencil", "event"])
def test_the_trial(model, wall):
    trial = Setup(workflow(SHAPE, model=model, boundary=[wall, "periodic"]))._trial()
    trial.run(1.0)
    assert_positions(trial.state, x_wraps=wall == "periodic")


@pytest.mark.parametrize("walls", [("open", "no-flux"), ({"fixed": 0.5}, "open"), ("no-flux", {"fixed": 2})])
def test_the_trial_finds_the_values_that_kernels_find_beyond_walls(walls):
    boundary = [{"low": walls[0], "high": walls[1]}, walls[0]]
    flow = workflow((5, 6), 0.125, {"name": "heat", "dt": 0.125}, boundary=boundary, initial__u="random")
    trial = Setup(flow)._trial()
    np.testing.assert_array_equal(trial.stepped(trial.places())["u"], run_here(flow).u[-1])


class Extent(gridfas.EventModel):
    least = Field()
    most = Field()

    def event(self, node):
        node.least = node.most = node.position[0]
        for other in node.neighbours:
            node.least = min(node.least, other.position[0])
            node.most = max(node.most, other.position[0])


@pytest.mark.parametrize("kind", ["triangular", "honeycomb"])
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_crystals(kind, compiled):
    def ends(wall, size):
        flow = workflow((size, 6), 20, Extent(), lattice__kind=kind, boundary=[wall, "periodic"], tile=6)
        if compiled:
            state = run_here(flow).isel(time=-1)
        else:
            trial = Setup(flow)._trial()
            trial.run(1.0)
            state = trial.state
        return state["least"].min(), state["most"].max()

    size = 12 if compiled else 6
    assert ends("fixed", size) == (-1, size)
    assert ends("no-flux", size) == (0, size - 1)


class Uphill(gridfas.EventModel):
    """Its rate would be negative if a neighbour's position wrapped around."""

    spin = Field(values=(-1, 1))

    def rate(self, node):
        return (node.position[0] - node.at(-1).position[0]) * (node.at(1).position[0] - node.position[0])

    def event(self, node):
        node.spin = -node.spin


def test_the_trial_does_not_refuse_a_rule_that_relies_on_it():
    Setup(workflow(model=Uphill(), boundary="open")).check_start()
    with pytest.raises(gridfas.InputError, match="rate gave -23"):
        Setup(workflow(model=Uphill())).check_start()


class OwnPosition(gridfas.models.Ising):
    @gridfas.observable
    def column(self, node):
        return node.position[0] * node.at(1).spin


@pytest.mark.parametrize(
    ("model", "boundary", "release", "warns"),
    [
        (Uphill(), "open", "0.2.0", True),
        (Extent(), "fixed", "0.1.0", True),
        (Extent(), "fixed", "0.3.0", False),
        (Extent(), "periodic", "0.2.0", False),
        (Extent(), "no-flux", "0.2.0", False),
        (OwnPosition(temperature=1), {"fixed": 1}, "0.2.0", False),
    ],
)
def test_resuming_a_run_that_may_have_wrapped(caplog, model, boundary, release, warns):
    setup = Setup(workflow(model=model, boundary=boundary))
    manifest = Manifest(setup.workflow.describe(), setup.layout(), [10.0], [1, 1], stored_identity(setup, None))
    manifest.checkpoints = [Checkpoint()]
    manifest.began_under = release
    check_resumable(setup, manifest, "run.zarr")
    assert f"began under gridfas {release}, where the `position`" in caplog.text if warns else not caplog.text
