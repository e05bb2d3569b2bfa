"""The Ising and horizon models against values from outside this code."""

import math

import numpy as np
import pytest
from master_equation import assert_follows, ring_neighbours
from scipy import special, stats
from support import assert_agrees, run_here, workflow

from gridfas import maths


def onsager_energy(temperature):
    double = 2 / temperature
    modulus = 2 * math.sinh(double) / math.cosh(double) ** 2
    return -(1 + 2 / math.pi * (2 * math.tanh(double) ** 2 - 1) * special.ellipk(modulus**2)) / math.tanh(double)


@pytest.mark.long
@pytest.mark.parametrize("dynamics", ["glauber", pytest.param("metropolis", marks=pytest.mark.slow)])
def test_onsagers_energy(dynamics):
    assert onsager_energy(3.0) == pytest.approx(-0.8173, abs=5e-5)
    model = {"name": "ising", "temperature": 3.0, "dynamics": dynamics}
    energy = run_here(workflow((256, 256), until=1100, model=model, tile=128, every=5, lst_every=0)).energy
    blocks = energy.sel(time=slice(101, None)).values.reshape(20, -1).mean(axis=1)  # each far longer than τ
    assert_agrees(blocks, onsager_energy(3.0), largest_error=1e-3)


def test_glaubers_decay_of_magnetisation():
    model = {"name": "ising", "temperature": 2.0}
    found = run_here(workflow((400_000,), until=6, model=model, tile=50_000, every=1.5, initial__spin=1))
    blocks = found.spin[1:].values.reshape(4, 200, -1).mean(axis=2).T
    assert_agrees(blocks, np.exp(-(1 - math.tanh(2 / 2.0)) * found.time[1:].values), largest_error=4e-3)


def ising_transitions(shape, temperature, field, dynamics):
    neighbours = ring_neighbours(shape)

    def transitions(state):
        for node, spin in enumerate(state):
            cost = 2 * spin * (sum(state[other] for other in neighbours[node]) + field) / temperature
            yield (
                (1 / (1 + math.exp(cost)) if dynamics == "glauber" else min(1, math.exp(-cost))),
                {node: -spin},
            )

    return transitions


@pytest.mark.long
@pytest.mark.parametrize("dynamics", ["glauber", pytest.param("metropolis", marks=pytest.mark.slow)])
def test_three_by_three_follows_its_master_equation(dynamics):
    model = {"name": "ising", "temperature": 4.0, "field": 0.3, "dynamics": dynamics}
    spin = run_here(workflow((3, 3), until=50_000, model=model, every=0.5)).spin.values
    assert_follows(spin[:-1], spin[1:], 0.5, (-1, 1), ising_transitions((3, 3), 4.0, 0.3, dynamics))
    with pytest.raises(AssertionError):  # the test can tell a temperature that is 8% off
        assert_follows(spin[:-1], spin[1:], 0.5, (-1, 1), ising_transitions((3, 3), 3.7, 0.3, dynamics))


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("exponential", stats.expon()),
        pytest.param("uniform", stats.uniform(0, 2), marks=pytest.mark.slow),
        pytest.param("gaussian", stats.halfnorm(scale=1.2533141), marks=pytest.mark.slow),
    ],
)
def test_each_noise_has_its_law_and_mean_one(noise, law):
    found = run_here(workflow((200_000,), until=1e-9, model={"name": "horizon", "noise": noise}, tile=100_000))
    first_waits = found.lst[-1].values
    assert law.mean() == pytest.approx(1)
    assert stats.kstest(first_waits, law.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(first_waits[1:], first_waits[:-1])[0, 1]) < 4 / math.sqrt(200_000)


def test_unit_steps_build_the_papers_triangle():
    found = run_here(workflow((400,), until=500, model={"name": "horizon", "noise": "constant"}, tile=100))
    np.testing.assert_array_equal(found.lst[0, :100], np.minimum(np.arange(100), np.arange(100)[::-1]))
    assert found.events[2] == pytest.approx(4 * 100**2 / 2, rel=0.05)


@pytest.mark.long
def test_event_counts_are_poisson():
    counts = [int(run_here(workflow((12, 12), until=5, seed=seed, tile=12)).events.sum()) for seed in range(30)]
    assert_agrees(counts, 12 * 12 * 5, largest_error=7)  # √(720 / 30) is 4.9
    assert 1e-3 < stats.chi2.cdf(np.var(counts) * 30 / 720, 29) < 1 - 1e-3


def test_portable_exp_and_log_are_as_accurate_as_they_say():
    for x in np.random.default_rng(0).uniform(-700, 700, 3000).tolist():
        assert abs(maths.exp(x) - math.exp(x)) <= 2 * math.ulp(math.exp(x))
        for y in (math.exp(x), 1 + x / 1000):
            assert abs(maths.log(y) - math.log(y)) <= 4 * math.ulp(math.log(y))
    assert [maths.exp(x) for x in (-1e9, 0, 1e9)] == [0, 1, math.inf]
    assert [maths.log(x) for x in (0, 1, math.inf)] == [-math.inf, 0, math.inf]
    assert maths.log(5e-324) == pytest.approx(math.log(5e-324))
