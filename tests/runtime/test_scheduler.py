"""Scheduling logic on a fake clock. Every task takes one unit of time."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridfas import Latency
from gridfas.forecast.virtual import Remembered, Timing, simulate
from gridfas.geometry.lattice.boxes import Grid
from gridfas.geometry.lattice.tiling import LatticeTiling
from gridfas.planning.delays import Conditions, Policy
from gridfas.runtime.scheduling.scheduler import Scheduler

PHASES = 60


def tiling(counts, halo=0):
    return LatticeTiling(Grid(tuple(60 * n for n in counts), (None,) * len(counts)), counts, halo=halo)


def play(counts, slowdowns=(1, 1), barrier=False, halo=0, phases=PHASES, **latency):
    conditions = Conditions(Policy(Latency(**latency), 0).delay, tuple(latency.get("sites", ())), barrier)
    return simulate(Remembered(tiling(counts, halo)), phases, Timing(lambda *_: 1.0), conditions, slowdowns, True)


def busy_share(counts, slowdowns=(1, 1), **keys):
    schedule = play(counts, slowdowns, **keys)
    return PHASES * tiling(counts).tiles(0) / schedule.phase_ends[-1] / sum(1 / factor for factor in slowdowns)


@pytest.mark.parametrize(("counts", "delay"), [((16,), 4), ((4, 4), 4), ((8, 8), 16)])
def test_spare_tiles_hide_a_delay(counts, delay):
    assert busy_share(counts, delay=delay) > 0.98


@pytest.mark.parametrize("delay", [1, 4, 16])
def test_one_tile_a_worker_pays_every_delay_in_full(delay):
    assert busy_share((2,), delay=delay) == pytest.approx(1 / (1 + delay), rel=0.02)


def test_past_the_bound_the_delay_sets_the_pace():
    assert 0.85 * 8 / 17 < busy_share((4, 4), delay=16) <= 8 / (1 + 16 * 59 / 60)


def test_a_barrier_pays_every_delay_in_full():
    assert busy_share((4, 4), barrier=True, delay=4) == pytest.approx(8 / 12, rel=0.01)


@pytest.mark.parametrize("keys", [{}, {"barrier": True}, {"halo": 1}])
def test_no_task_starts_before_each_input_has_paid_its_delay(keys):
    tasks = [task for task in play((3, 4), delay=2.5, jitter=1, phases=8, **keys).tasks if task[0].key[0] < 8]
    ends, shape = {ticket.key: end for ticket, _, end in tasks}, tiling((3, 4), keys.get("halo", 0))
    assert len(ends) == 8 * 12
    for ticket, worker, _ in tasks:
        phase, tile = ticket.key
        sources = {piece.source for piece in shape.inputs(phase, tile)} - ({tile} if shape.halo else set())
        assert not phase or ticket.copies[worker] >= max(ends[phase - 1, source] for source in sources) + 2.5


@settings(max_examples=300)
@given(
    counts=st.lists(st.integers(2, 4), min_size=1, max_size=2).map(tuple),
    slowdowns=st.lists(st.sampled_from([1, 1, 3, 50]), min_size=1, max_size=5),
    scheme=st.sampled_from([{}, {"barrier": True}, {"halo": 1}]),
    delay=st.sampled_from([0, 0.5, 7]),
    jitter=st.sampled_from([0, 2]),
    link=st.sampled_from([None, 0, 3]),
    seed=st.integers(0, 999),
)
def test_any_cluster_finishes_each_task_once_and_starts_none_early(
    counts, slowdowns, scheme, delay, jitter, link, seed
):
    phases, shape = 4, tiling(counts, scheme.get("halo", 0))
    sites = {} if link is None else {"sites": ["a", "b"], "links": [{"between": ["a", "b"], "delay": link}]}
    schedule = play(counts, slowdowns, phases=phases, delay=delay, jitter=jitter, seed=seed, **scheme, **sites)
    tasks = [task for task in schedule.tasks if task[0].key[0] < phases]
    assert sorted(ticket.key for ticket, _, _ in tasks) == [
        (p, t) for p in range(phases) for t in range(shape.tiles(p))
    ]
    made = {ticket.key: (int(worker), end) for ticket, worker, end in tasks}
    for ticket, worker, _ in tasks:
        (phase, tile), submitted = ticket.key, ticket.copies[worker]
        for source in {piece.source for piece in shape.inputs(phase, tile)} if phase else ():
            origin, end = made[phase - 1, source]
            stays = shape.halo and source == tile  # a tile that never shifts sends itself nothing
            crosses = origin % 2 != int(worker) % 2  # workers are dealt to the sites in turn
            assert submitted >= end + (0 if stays else delay + (link or 0) * crosses) - 1e-9
        assert not (phase and "barrier" in scheme) or submitted >= schedule.phase_ends[phase - 1]


def test_tiles_flow_to_the_faster_worker():
    assert busy_share((4, 4), (1, 4)) > 0.97


def test_released_tiles_go_out_lowest_phase_first():
    scheduler = Scheduler(tiling((4,)), 0, 0.0, Conditions(lambda transfer: 0.0))
    scheduler.add_worker("a", 2)
    assert [key for key, _ in scheduler.assign(0.0)] == [(0, 0), (0, 1), (0, 2), (0, 3)]
    for tile in (0, 1):
        scheduler.finish((0, tile), "a", 0.1, {(tile - 1) % 4: 1, tile: 1}, 1, 0.1, 0.0)
    scheduler.remove_worker("a")
    scheduler.add_worker("b", 2)
    assert [key for key, _ in scheduler.assign(0.2)] == [(0, 2), (0, 3), (1, 0)]


def test_a_task_stuck_on_a_straggler_runs_again_elsewhere():
    schedule = play((4, 4), (1, 1, 1e6), phases=10)
    assert schedule.phase_ends[-1] < 10 * 8 + 15
    assert sum(len(ticket.copies) > 1 for ticket, _, _ in schedule.tasks) == 2


def test_even_workers_get_no_spare_copies():
    assert all(len(ticket.copies) == 1 for ticket, _, _ in play((4, 4), delay=12).tasks)


SITES = {"sites": ["lab", "cloud"], "links": [{"between": ["lab", "cloud"], "delay": 3}]}


def test_neighbouring_tiles_stay_on_a_site():
    schedule = play((32,), **SITES)
    at_home = [(ticket.key[1] >= 16) == (worker == "1") for ticket, worker, _ in schedule.tasks]
    assert sum(at_home) > 0.98 * len(at_home)
    assert busy_share((32,), **SITES) > 0.98


def test_unless_that_starves_the_other_site():
    assert busy_share((32,), (1, 4), **SITES) > 0.9
    assert busy_share((32,), (1,), **SITES) > 0.99  # a site without a worker


def test_only_data_that_crosses_sites_pays_the_link():
    schedule = play((8,), phases=12, **SITES)
    made = {ticket.key: (worker, end) for ticket, worker, end in schedule.tasks}
    for ticket, worker, _ in schedule.tasks[8:]:
        sources = [made[ticket.key[0] - 1, each.source] for each in ticket.inputs]
        due = max((end + 3 * (origin != worker) for origin, end in sources), default=0)
        assert ticket.copies[worker] >= due == ticket.released[SITES["sites"][int(worker)]]


def test_a_newcomer_takes_over_from_a_worker_that_never_answers():
    scheduler = Scheduler(tiling((2,)), 0, 0.0, Conditions(lambda transfer: 0.0))
    scheduler.add_worker("silent", 1)
    assert len(list(scheduler.assign(0.0))) == 2
    scheduler.add_worker("new", 2)
    assert list(scheduler.assign(5.0)) == []
    assert list(scheduler.assign(60.0)) == [((0, 0), "new"), ((0, 1), "new")]
