"""The checks that other tests lean on can fail."""

import numpy as np
import pytest
from support import assert_agrees, assert_cut_and_run, assert_same_states, run_here, workflow


@pytest.mark.parametrize("name", ["spin", "energy", "spin_at", "time", "measured", "probe"])
def test_a_difference_in_any_variable_or_label_is_seen(name):
    run = run_here(workflow(until=1, tile=24, output__measure={"every": 0.5}, output__probes={"a": [1, 2]}))
    assert_same_states(run, run)
    values = run[name].values.copy()
    values.flat[-1] = "b" if name == "probe" else values.flat[-1] + 1
    with pytest.raises(AssertionError, match=name):
        assert_same_states(run.assign({name: (run[name].dims, values)}), run)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tile": 24}, "one tile"),
        ({"tile": 12, "until": 1e-9}, "no two phases"),
        ({"tile": 12, "until": 1, "model__temperature": 0, "initial__spin": 1}, "no field has changed"),
    ],
)
def test_a_run_that_could_show_no_fault_in_tiling_is_refused(keys, message):
    with pytest.raises(AssertionError, match=message):
        assert_cut_and_run(run_here(workflow(**keys)))


def test_samples_must_agree_and_be_precise():
    samples = np.tile([-1, 1], 50)  # their standard error is 0.1
    assert_agrees(samples, 0.3, largest_error=0.11)
    with pytest.raises(AssertionError, match=r"is not 0\.5"):
        assert_agrees(samples, 0.5, largest_error=0.11)
    with pytest.raises(AssertionError, match="is not below"):
        assert_agrees(samples, 0, largest_error=0.09)
