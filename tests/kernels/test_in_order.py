"""Thinning in the order of time, which rules with many conflicts use."""

import numpy as np
import pytest
from event_models import model
from support import Shuffled, assert_same_states, run_here, serial, workflow

import gridfas
from gridfas.kernels.events import lattice
from gridfas.planning.setup import Setup


class TiedSwaps(gridfas.EventModel):
    """Every clock starts at 0 and every wait is `least` or one more, so thousands are equal. Pace differs by node."""

    least: float = 1.0
    reach, write_reach, starts_at_zero = 2, 1, True

    label = gridfas.Field("float32", initial={"uniform": [-1, 1]})
    pace = gridfas.Field("float64", constant=True, initial={"choice": [0, 1, 2, 64], "weights": [5, 60, 34, 1]})

    def max_rate(self, node):
        return node.pace

    def wait(self, node):
        return self.least + node.integer(2)

    def event(self, node):
        other = node.random_neighbour()
        node.label, other.label = other.label, -node.label


def kernel_of(flow):
    setup = Setup(flow)
    return setup.job(setup.workload(1), "").kernel()


def test_only_rules_with_many_conflicts_and_a_state_use_it():
    cases = [({}, (9, 9, 9)), (model("kawasaki"), (99,)), (model("kawasaki"), (30, 30))]
    used = [isinstance(kernel_of(workflow(shape, **keys)), lattice.InOrderKernel) for keys, shape in cases]
    assert used == [False, False, True]


@pytest.mark.long
@pytest.mark.parametrize(
    ("least", "tile", "window"),
    [(1, 90, None), (1, (45, 90), 3000), (0, (30, 90), None), pytest.param(1, 45, 3000, marks=pytest.mark.slow)],
)
def test_equal_clocks_and_uneven_rates(least, tile, window):
    flow = workflow((90, 80), until=3, every=1, model=TiedSwaps(least=least), tile=tile, window=window)
    assert isinstance(kernel_of(flow), lattice.InOrderKernel)
    assert_same_states(run_here(flow), serial(flow))


MANY_HANDS = {"shape": (240, 150), "until": 4, "every": 0.7, "tile": (120, 150)} | model("kawasaki")


def test_a_tile_of_many_hands():
    flow = workflow(**MANY_HANDS)
    assert_same_states(run_here(flow), serial(flow))


@pytest.mark.slow
def test_a_tile_freezes_where_a_sweep_leaves_it(monkeypatch):
    found = run_here(workflow(**MANY_HANDS))
    monkeypatch.setattr(lattice, "_MOST_SWEPT", 1000)
    np.testing.assert_array_equal(found.lst, run_here(workflow(**MANY_HANDS)).lst)


@pytest.mark.long
def test_a_window_ends_at_the_same_event_whatever_is_saved():
    keys = {"until": 3, "tile": (60, 100), "window": 2500} | model("kawasaki")
    rare, often = (run_here(workflow((120, 100), every=every, **keys), Shuffled(3)) for every in (1.5, 0.05))
    assert_same_states(often.sel(time=rare.time), rare)
    np.testing.assert_array_equal(often.lst, rare.lst)
    assert rare.events.max() == 2 * 2500
