import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from strategies import schedules
from support import Shuffled, assert_same_states, assert_tiles_give_the_serial_states, run_here, serial, workflow

import gridfas
from gridfas import Latency, Transfer
from gridfas.planning.delays import Policy
from gridfas.planning.setup import Setup


def delays(count=1, seed=0, sent=0.0, **latency):
    policy = Policy(Latency(**latency), seed)
    return [policy.delay(Transfer(phase, 1, 2, 5_000_000, sent)) for phase in range(count)]


def test_the_parts_of_a_delay_add_up():
    assert delays(delay="250ms") == [0.25]
    assert delays(bandwidth="100Mbit/s") == [0.4]
    assert delays(delay=1, bandwidth="10 MB/s") == [1.5]


@pytest.mark.parametrize(
    ("shape", "law"),
    [("uniform", stats.uniform(0, 0.2)), ("exponential", stats.expon(0, 0.1)), ("pareto", stats.lomax(1.5, 0, 0.05))],
)
def test_jitter_is_seeded_and_has_its_law(shape, law):
    drawn = delays(5000, jitter="100ms", jitter_shape=shape)
    assert law.mean() == pytest.approx(0.1)
    assert stats.kstest(drawn, law.cdf).pvalue > 1e-3
    assert drawn[:9] == delays(9, jitter=0.1, jitter_shape=shape) != delays(9, 1, jitter=0.1, jitter_shape=shape)


def test_a_closed_link_holds_data_until_it_opens():
    nightly = {"open": [["1h", "2h"], ["22h", "23h"]], "period": "1d"}
    assert [delays(sent=hour * 3600, **nightly)[0] / 3600 for hour in (0, 1.5, 2, 23.5, 25)] == [1, 0, 20, 1.5, 0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("rtt_ms\n12.5\n40\n", {}),
        ("\ufeffPing to the cloud\r\n\r\nseq;time;RTT (ms)\r\n1;10:00;12,5\r\n2;10:01;40\r\n", {}),
        ("12.5 ms\n0.04 s\n", {}),
        ("0.0125\n0.04", {"replay_unit": "s"}),
        ("a_us,b_us\n1,12500\n2,40000\n", {"replay_column": "b_us"}),
    ],
)
def test_replay_draws_from_the_measured_round_trips(tmp_path, text, keys):
    (tmp_path / "ping.csv").write_text(text, encoding="utf-8", newline="")
    assert sorted(set(np.round(delays(50, replay=tmp_path / "ping.csv", **keys), 9))) == [0.0125, 0.04]


@pytest.mark.parametrize(
    ("latency", "message"),
    [
        ({"delay": -1}, "latency.delay: must be finite and not negative"),
        ({"delay": "-5ms"}, "latency.delay: must be finite and not negative"),
        ({"delay": "soon"}, 'such as "250ms"'),
        ({"bandwidth": 0}, "no data would ever arrive"),
        ({"open": [], "period": 5}, "would never open"),
        ({"open": [[3, 3]], "period": 5}, "would never open"),
        ({"open": [[0, 1]]}, "would close for good"),
        ({"sites": ["lab"], "links": [{"between": ["lab", "lba"], "delay": 1}]}, "'lba' is not in latency.sites"),
        (
            {"sites": ["lab", "cloud", "moon"], "links": [{"between": ["lab", "moon"], "delay": 1}]},
            'needs { between = ["lab", "cloud"]',
        ),
        ({"slowdown": [0.5]}, "latency.slowdown[0]: must be greater than or equal to 1"),
        ({"policy": 3}, "must have a method delay"),
        ({"replay": "missing.csv"}, "latency.replay: missing.csv: there is no such file"),
        ({"replay": b"12\n40\n"}, "does not give its unit"),
        ({"replay": b"rtt_ms\n12\ntimeout\n"}, "line 3: 'timeout' is not a round trip"),
        ({"replay": b"rtt_ms\n-1\n"}, "line 2"),
        ({"replay": b"rtt_ms\n1\n#N/A\n"}, "line 3"),
        ({"replay": b"a,b\n1,2\n"}, "several columns (a, b)"),
        ({"replay": b"rtt_ms\n"}, "no round trips"),
    ],
)
def test_a_bad_policy_is_refused_up_front(tmp_path, latency, message):
    if isinstance(latency.get("replay"), bytes):
        (tmp_path / "ping.csv").write_bytes(latency["replay"])
        latency = {"replay": tmp_path / "ping.csv"}
    with pytest.raises(gridfas.InputError, match=re.escape(message)):
        Setup(workflow(latency=latency))


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["barrier", "conservative"])
@settings(max_examples=6)
@given(data=st.data(), ndim=st.integers(1, 3))
def test_rival_schemes_give_the_same_states(scheme, data, ndim):
    flow = workflow(**data.draw(schedules(ndim)) | {"until": 2.0}, scheme=scheme)
    assert_tiles_give_the_serial_states(flow, Shuffled(ndim))


def test_conservative_refuses_pair_events_by_name():
    with pytest.raises(gridfas.InputError, match="events change their neighbours"):
        run_here(workflow(model={"name": "asep"}, scheme="conservative"))


def test_on_a_real_cluster_every_exchange_pays_and_states_stay_the_same(client, store):
    class SlowOddPhases:
        def delay(self, transfer):
            return 0.03 * (transfer.phase % 2)

    sites = {"sites": ["a", "b"], "links": [{"between": ["a", "b"], "delay": "10ms"}], "slowdown": [1, 3]}
    flow = workflow(
        (48, 48), tile=16, every=2, store=store, latency={"delay": 0.02, "policy": SlowOddPhases(), **sites}
    )
    assert_same_states(gridfas.run(flow, client).dataset, serial(flow))
    trace = gridfas.open_dataset(store, "trace").to_dataframe().query("kind == 0 and phase > 0")
    assert (trace.released - trace.ready >= 0.02 + 0.03 * ((trace.phase - 1) % 2) - 1e-9).all()
    assert (trace.submitted >= trace.released).all()
    assert (trace.finished - trace.submitted >= trace.read + trace.wait + trace.compute_wall + trace.write).all()
    assert (trace[["bytes_read", "bytes_written", "compute_wall"]] > 0).all(axis=None)
    assert set(trace.worker) == {0, 1}


def test_a_policy_that_returns_nonsense_stops_the_run():
    class Broken:
        def delay(self, transfer):
            return float("nan")

    with pytest.raises(gridfas.RunError, match=r"Broken\.delay must return"):
        run_here(workflow(tile=12, latency={"policy": Broken}))


def test_the_default_tile_allows_for_workers_and_delay():
    def counts(cores, delay):
        return Setup(workflow((4096, 4096), 2000, latency={"delay": delay})).workload(cores).tiling.counts[0]

    assert counts(64, 0) > counts(2, 0)
    assert counts(16, 0) > counts(16, 5)
