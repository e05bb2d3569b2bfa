"""Counting the marks that clocks have passed."""

import numpy as np
import pytest

from gridfas.kernels.measuring import backlog


@pytest.mark.parametrize("marks", [np.arange(50) / 10, np.geomspace(0.01, 9, 40), np.array([2.0]), np.array([99.0])])
def test_the_count_of_passed_marks_is_that_of_a_plain_search(marks):
    clock = np.concatenate([np.random.default_rng(0).uniform(0, 10, 500), marks[:40], np.nextafter(marks[:40], 0)])
    clock = clock.reshape(2, -1).T
    np.testing.assert_array_equal(backlog.passed(marks, clock), np.searchsorted(marks, clock, "right"))
