"""Calls on several threads keep to their order, and an error neither hangs nor is lost."""

import threading
from functools import partial

import pytest

from gridfas.common.threads import side_by_side


def test_free_calls_overlap_and_others_wait():
    both, ended = threading.Barrier(2), []

    def call(number):
        if number < 2:
            both.wait(60)
        ended.append(number)
        return number

    assert side_by_side([partial(call, number) for number in range(4)], 3, [[], [], [0, 1], [2]]) == [0, 1, 2, 3]
    assert ended[2:] == [2, 3]


def test_an_error_stops_the_calls_that_wait_for_it():
    ran = []
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: 1 / 0, lambda: ran.append(1)], 3, [[], [0]])
    assert not ran
