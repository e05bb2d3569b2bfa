"""Measuring a link, on a fake clock."""

import math
from types import SimpleNamespace

import pytest

from gridfas.store import link


@pytest.mark.parametrize("bandwidth", [1e5, 1.25e6, 12.5e6])
@pytest.mark.parametrize("slow_start", [False, True])
def test_a_link_is_measured_within_a_factor_of_two_in_spite_of_tcps_slow_start(monkeypatch, bandwidth, slow_start):
    now, round_trip = [0.0], 0.1

    def put(objects):
        (size,) = map(len, objects.values())
        doublings = math.log2(max(min(size, bandwidth * round_trip) / 15_000, 1))
        now[0] += round_trip * (1 + slow_start * doublings) + size / bandwidth

    monkeypatch.setattr(link, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    speed = link.measure_link(SimpleNamespace(put=put, delete_objects=lambda keys: None))
    assert speed.round_trip == pytest.approx(round_trip, rel=1e-3)
    assert (0.5 if slow_start else 0.99) < speed.bandwidth / bandwidth < 1.01
