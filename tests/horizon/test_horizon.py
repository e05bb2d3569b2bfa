"""The three schemes of gridfas.horizon, against plain references and the paper's numbers."""

import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from support import assert_agrees, serial, workflow

import gridfas
from gridfas.horizon import Conservative, FreezeAndShift, Optimistic, simulate
from gridfas.models import Ising
from gridfas.rules.compiled import draws


def plain_steps(shape, tile, steps, seed, delta=np.inf):
    """The paper's equation in NumPy, with uniform noise: the last surface, and the shares of nodes and PEs busy."""
    keys = draws.node_keys(seed, np.arange(np.prod(shape), dtype=np.uint64).reshape(shape))
    clock, shares = np.zeros(shape), []
    for _ in range(steps):
        sides = [np.roll(clock, step, axis) for axis in range(len(shape)) for step in (1, -1)]
        fires = (clock <= np.min(sides, axis=0)) & (clock <= clock.min() + delta)
        clock = clock + fires * ((draws.mix(keys ^ clock.view(np.uint64)) >> np.uint64(12)) + 0.5) * 2.0**-51
        by_pe = fires.reshape([n for size in shape for n in (size // tile, tile)])
        shares.append((fires.mean(), by_pe.any(axis=tuple(range(1, by_pe.ndim, 2))).mean()))
    return clock, *np.transpose(shares)


@pytest.mark.parametrize(
    ("pes", "tile", "delta"),
    [((2,), 1, None), ((37,), 1, 1.5), ((9,), 3, None), ((5, 7), 1, None), ((3, 2), 3, 0.8), ((2, 3, 4), 2, None)],
)
def test_conservative_steps_follow_the_papers_equation(pes, tile, delta):
    scheme = Conservative(pes=pes, tile=tile, steps=60, noise="uniform", delta=delta)
    run = simulate(scheme, seed=3).isel(run=0)
    clock, nodes_busy, pes_busy = plain_steps(scheme.shape, tile, 60, 3, delta or np.inf)
    np.testing.assert_array_equal(run.lst[-1], clock)
    np.testing.assert_allclose(run.utilisation, nodes_busy)
    np.testing.assert_allclose(run.pe_utilisation, pes_busy)
    assert run.lst_width2[-1] == pytest.approx(clock.var())


def test_sampling_changes_no_conservative_surface():
    scheme = Conservative(pes=50, steps=90, link_chance=0.3)
    often, seldom = simulate(scheme), simulate(scheme.replace(sample_at=[40, 90], profile_at=np.array([7, 90])))
    xr.testing.assert_equal(seldom.lst.sel(profile_step=90), often.lst.sel(profile_step=90))
    assert seldom.utilisation.sel(step=90).item() == pytest.approx(often.utilisation[0, 40:].mean().item())


def test_utilisation_extrapolates_to_the_papers():
    small, large = (
        simulate(Conservative(pes=n, steps=40_000, sample_at=(4000, 40_000)), runs=24, seed=n).utilisation[:, 1].values
        for n in (64, 128)
    )
    assert_agrees(2 * large - small, 0.246410, largest_error=3e-4)


@pytest.mark.parametrize(("noise", "slope"), [("exponential", 1), ("uniform", 2 / 3), ("gaussian", np.pi / 4)])
def test_the_frozen_slope_is_the_renewal_overshoot(noise, slope):
    lst = simulate(FreezeAndShift(pes=200, tile=100, phases=1, noise=noise, kernel="steps")).lst.values
    teeth = lst.reshape(200, 100)
    assert_agrees((teeth[:, 30] - teeth[:, 5]) / 25, slope, largest_error=0.02)


@pytest.mark.parametrize("bound", [{"delta": 5}, {"link_chance": 0.2}])
def test_a_bound_keeps_a_large_ring_narrow_and_moving(bound):
    free = Conservative(pes=2000, steps=3000, sample_at=(1000, 3000))
    bounded, unbounded = (simulate(scheme, runs=6).mean("run") for scheme in (free.replace(**bound), free))
    assert bounded.lst_width2[-1] < unbounded.lst_width2[-1] / 3
    assert 0.15 < bounded.utilisation[-1] < unbounded.utilisation[-1]


@pytest.mark.parametrize(("pes", "tile"), [((3,), 13), ((2, 3), 10)])
def test_both_kernels_freeze_into_the_same_surfaces(pes, tile):
    scheme = FreezeAndShift(pes=pes, tile=tile, phases=7)
    xr.testing.assert_equal(simulate(scheme, seed=5), simulate(scheme.replace(kernel="steps"), seed=5))


@pytest.mark.parametrize("kernel", ["engine", "steps"])
def test_windows_are_kept_and_sampling_changes_nothing(kernel):
    scheme = FreezeAndShift(pes=3, tile=40, phases=6, window=90, kernel=kernel)
    plain, sampled = simulate(scheme), simulate(scheme.replace(inside=(10, 50), sample_at=(2, 5)))
    xr.testing.assert_equal(sampled[list(plain)], plain.sel(phase=[2, 5]))
    assert (plain.pe_events == 90).all() and plain.total_events[0, -1] == 3 * 6 * 90
    assert (sampled.inside_pe_events == sampled.inside).all()
    assert (sampled.inside_lst.diff("inside") >= 0).all() and (sampled.inside_lst <= sampled.lst).all()


def test_unit_steps_build_the_exact_saw():
    run = simulate(FreezeAndShift(pes=2, tile=10, phases=1, noise="constant", kernel="steps"))
    np.testing.assert_array_equal(run.lst[0, 0], [0, 1, 2, 3, 4, 4, 3, 2, 1, 0] * 2)


@pytest.mark.parametrize("pes", [(2, 2), (2, 2, 2)])
def test_the_papers_shift_deadlocks_and_one_more_tiling_than_axes_does_not(pes):
    scheme = FreezeAndShift(pes=pes, tile=12, phases=20, kernel="steps")
    stuck, moving = (simulate(each).isel(run=0, phase=-1) for each in (scheme.replace(tilings=2), scheme))
    assert stuck.pe_events.sum() == 0 and stuck.lst_min == 0
    assert moving.pe_events.min() > 0 and moving.lst_min > 1


@pytest.mark.parametrize(
    ("pes", "tile", "window"), [((3, 2), 8, 1), ((3, 2), 8, 500), ((12, 8), 2, 9), ((24, 16), 1, 3)]
)
def test_optimistic_ising_equals_the_serial_reference(pes, tile, window):
    reference = serial(workflow((24, 16), until=10.0, every=5.0))
    run = simulate(Optimistic(pes=pes, tile=tile, window=window, until=10, model=Ising(temperature=2.5)), seed=1)
    assert run.wasted.sum() > 0
    np.testing.assert_array_equal(run.spin[0], reference.spin[-1], strict=True)
    np.testing.assert_allclose(run.magnetisation[0].sel(time=[0, 5, 10]), reference.magnetisation, atol=1e-12)
    assert (run.fired - run.wasted).sum() == reference.events.sum()


@pytest.mark.parametrize("axes", [1, 3])
def test_rollbacks_give_what_one_uncut_tile_gives(axes):
    model = Ising(temperature=3, field=0.2, dynamics="metropolis")
    cut = Optimistic(pes=(3,) * axes, tile=4, window=40, until=8, model=model)
    many, one = simulate(cut, runs=3), simulate(cut.replace(pes=(1,) * axes, tile=12), runs=3)
    assert one.wasted.sum() == 0 and many.waves.max() > 1
    xr.testing.assert_equal(many[["spin", "magnetisation"]], one[["spin", "magnetisation"]])


def test_in_the_worst_case_no_event_survives_that_passed_a_neighbour():
    run = simulate(Optimistic(pes=4, tile=16, window=200, until=60)).isel(run=0)
    assert (run.lst <= run.lst_ahead).all() and (run.lst < run.lst_ahead).any()
    assert (run.largest_rollback <= run.wasted).all() and (run.rollbacks <= run.wasted).all()
    # Beside a cut each round gains an event a node, as with a conservative exchange; Ising gains more.
    ising = simulate(Optimistic(pes=4, tile=16, window=200, until=60, model=Ising(temperature=1)))
    assert ising.sizes["round"] < 30 < run.sizes["round"]
    assert (ising.fired - ising.wasted).sum() == (run.fired - run.wasted).sum()


def test_an_ensemble_is_the_same_over_dask_and_run_by_run():
    scheme = Conservative(pes=4000, steps=9000, sample_at=(9000,))  # large enough to be split into tasks
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp://", n_workers=1, **loopback) as client:
        spread = simulate(scheme, runs=3, seed=7, client=client)
    xr.testing.assert_identical(spread, simulate(scheme, runs=3, seed=7))
    xr.testing.assert_equal(spread.isel(run=[2]), simulate(scheme, seed=9))
    assert len(np.unique(spread.lst_mean)) == 3


SMALL = Conservative(pes=8, steps=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SMALL.replace(pes=0), "pes"),
        (lambda: SMALL.replace(pes=(4, 1)), "2 nodes or more"),
        (lambda: SMALL.replace(pes=(2, 2, 2, 2)), "1, 2 or 3 sizes"),
        (lambda: SMALL.replace(pes=(10**6,) * 3), "nodes, and the limit"),
        (lambda: SMALL.replace(steps=10**15), "shorter run"),
        (lambda: SMALL.replace(steps=2.5), "steps: must be a whole number"),
        (lambda: SMALL.replace(step=5), "Did you mean 'steps'"),
        (lambda: SMALL.replace(noise="pink"), "noise: must be 'exponential'"),
        (lambda: SMALL.replace(delta=float("nan")), "delta"),
        (lambda: SMALL.replace(link_chance=2), "link_chance"),
        (lambda: SMALL.replace(sample_at=(3, 2)), "sample_at: must be rising"),
        (lambda: SMALL.replace(sample_at=()), "at least one"),
        (lambda: SMALL.replace(sample_at=range(10**30)), "a million"),
        (lambda: SMALL.replace(profile_at=(6,)), "from 1 to 5"),
        (lambda: Conservative(pes=10**6, steps=999, profile_at=range(1, 999)), "fewer samples or profiles"),
        (lambda: FreezeAndShift(pes=(1, 2), tile=9, phases=1), "no cut"),
        (lambda: FreezeAndShift(pes=(2, 2), tile=5, phases=1), "tile: must be 6 or more"),
        (lambda: FreezeAndShift(pes=2, tile=9, phases=1, tilings=1), "tilings"),
        (lambda: FreezeAndShift(pes=2, tile=9, phases=1, window=4, inside=(5,)), "inside"),
        (lambda: FreezeAndShift(pes=2, tile=10**6, phases=1000), "shorter run"),
        (lambda: Optimistic(pes=4, window=4, until=1e12), "earlier until"),
        (lambda: Optimistic(pes=4, window=4, until=1, model="ising"), "models.Ising"),
        (lambda: simulate("conservative"), "scheme: must be"),
        (lambda: simulate(SMALL, runs=0), "runs"),
        (lambda: simulate(SMALL, seed=-1), "seed"),
        (lambda: simulate(SMALL, client="local"), "client"),
        (lambda: simulate(SMALL.replace(pes=10**6), runs=5000), "at most"),
    ],
)
def test_bad_arguments_are_refused_at_once(call, message):
    began = time.process_time()
    with pytest.raises(gridfas.InputError, match=message):
        call()
    assert time.process_time() - began < 2
