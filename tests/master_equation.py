"""The exact evolution of a tiny system, from transition rates that each test writes out by itself."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply


def ring_neighbours(shape):
    """For each node of a periodic lattice, its neighbours, by flat index."""
    ids = np.arange(np.prod(shape)).reshape(shape)
    return np.stack([np.roll(ids, step, axis).ravel() for axis in range(len(shape)) for step in (1, -1)], axis=1)


def generator(values, nodes, transitions):
    """`transitions(state)` yields (rate, {node: new value}). Returns the states and the rate matrix."""
    states = list(itertools.product(values, repeat=nodes))
    number = {state: i for i, state in enumerate(states)}
    rates = defaultdict(float)
    for state in states:
        for rate, changes in transitions(state):
            target = tuple(changes.get(node, value) for node, value in enumerate(state))
            rates[number[state], number[target]] += rate
            rates[number[state], number[state]] -= rate
    return number, sparse.csr_array((list(rates.values()), tuple(zip(*rates, strict=True))), shape=(len(states),) * 2)


def assert_follows(starts, ends, time, values, transitions, significance=1e-3):
    """A χ² test of pairs of states, `time` apart, against the master equation.

    By the Markov property, the pairs may come from one trajectory.
    """
    number, rates = generator(values, starts[0].size, transitions)
    before, after = (np.array([number[tuple(state.ravel().tolist())] for state in each]) for each in (starts, ends))
    seen, rows = np.unique(before, return_inverse=True)
    chances = expm_multiply(rates.T * time, np.eye(len(number))[:, seen]).T
    counts = np.zeros_like(chances)
    np.add.at(counts, (rows, after), 1)
    assert counts[chances < 1e-13].sum() == 0, "an impossible transition happened"

    chi2 = freedom = 0
    for observed, chance in zip(counts, chances, strict=True):
        expected = chance * observed.sum()
        order = np.argsort(expected)
        bins = np.unique((np.cumsum(expected[order]) // 10).astype(int), return_inverse=True)[1]  # pool rare ends
        pooled = [np.bincount(bins, each[order]) for each in (observed, expected)]
        kept = pooled[1] >= 5
        if kept.sum() > 1:
            rest = [[each[~kept].sum()] if pooled[1][~kept].sum() > 0 else [] for each in pooled]
            found, wanted = (np.append(each[kept], more) for each, more in zip(pooled, rest, strict=True))
            if wanted[-1] < 5:
                found, wanted = (np.append(each[:-2], each[-2:].sum()) for each in (found, wanted))
            chi2 += ((found - wanted) ** 2 / wanted).sum()
            freedom += len(wanted) - 1
    assert freedom >= 8, "too few samples to tell"
    assert stats.chi2.sf(chi2, freedom) > significance, (chi2, freedom)
