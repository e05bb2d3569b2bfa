"""Saved states that lie so far apart that no node's clock has reached the next one when a task begins."""

import pytest
from support import assert_same_states, run_here, serial, workflow


@pytest.mark.long
def test_the_kernel_that_fires_in_order_saves_the_serial_states():
    flow = workflow((16, 16), 60, {"name": "kawasaki", "temperature": 3}, every=20)
    assert_same_states(run_here(flow), serial(flow))
