"""Stores that released versions wrote. They are never regenerated."""

import shutil

import pytest
import xarray
from support import ROOT, assert_same_states, command_here, run_here, serial, workflow

DATA = ROOT / "tests/data"
STORES = {
    "format-1.zarr": {"shape": (12, 14), "tile": 6},
    "format-1-graph.zarr": {"shape": None, "tile": 8, "graph__file": str(DATA / "ring.txt")},
}


@pytest.mark.parametrize(("name", "keys"), STORES.items())
def test_a_format_1_store_opens_reports_and_extends(store, capsys, name, keys):
    shutil.copytree(DATA / name, store)
    before = xarray.open_zarr(store).load()
    assert before.attrs["format_version"] == 1
    assert_same_states(before, serial(workflow(until=4, every=2, **keys)))
    assert command_here(capsys, "status", store, "--verify")[0] == 0
    assert command_here(capsys, "report", store)[0] == 0
    after = run_here(workflow(until=8, every=2, store=store, **keys), resume=True)
    assert_same_states(after, serial(workflow(until=8, every=2, **keys)))
    xarray.testing.assert_equal(after.lst[: before.sizes["lst_phase"]], before.lst)
    assert after.events[: before.sizes["phase"]].equals(before.events)


def users(name, **parameters):
    return {"name": f"data.released_rules:{name}", **parameters}


GAS = {"shape": (26, 12), "model": users("StickyGas"), "tile": 13}
USERS_STORES = {
    "event-rule": GAS | {"every": 2},
    "stencil-rule": {
        "shape": (12, 14),
        "model": users("Fisher", dt=0.2),
        "boundary": [{"fixed": 1}, "periodic"],
        "every": 2,
    },
    "subclass": {"shape": (12, 14), "model": users("Staggered", temperature=2.5), "every": 2},
    "interrupted": GAS | {"every": 1, "initial__occupied": lambda x, y: (x + y) % 3 == 0},
}


@pytest.mark.long
@pytest.mark.parametrize(("name", "keys"), USERS_STORES.items(), ids=USERS_STORES)
def test_a_format_1_store_of_a_users_rule_opens_reports_and_goes_on(store, capsys, name, keys):
    shutil.copytree(DATA / f"format-1-{name}.zarr", store)
    before = xarray.open_zarr(store).load()
    assert before.attrs["complete"] == (name != "interrupted")
    assert command_here(capsys, "status", store, "--verify")[0] == 0
    assert command_here(capsys, "report", store)[0] == 0
    for until in (8, 10):  # the second time, from the digest that the first has stored
        after = run_here(workflow(until=until, store=store, **keys), resume=True)
    assert_same_states(after, serial(workflow(until=10, **keys)))
    for variable in (each for each in before.data_vars if "time" in before[each].dims):
        xarray.testing.assert_equal(after[variable].sel(time=before.time), before[variable])
