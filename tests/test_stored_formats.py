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
